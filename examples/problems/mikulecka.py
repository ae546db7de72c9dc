"""The two steady-state control problems of Mikulecká (1987), written as minimizations."""

import openmdao.api as om

from ._formulas import add_element, add_variable
from .case import Case

# What each unit would like to draw, which is also the most that it may draw.
_WANTED = {
    1: {"c11": 1.0, "c12": 2.0, "c13": 3.0},
    2: {"c21": 2.0, "c22": 2.5, "c23": 3.5},
    3: {"c31": 1.0, "c32": 1.5, "c33": 2.5},
}
# Upper bounds on the draws that bring no benefit.
_SPILLS = {1: {"c14": 8.0}, 2: {"c24": 4.0}, 3: {}}
_SUPPLY = 8.0 + 4.0 + 2.0

_PLANT = {
    "unit1": [
        "y1 = c11 - c12 + 2 * y21",
        "Q1 = (y21 - 1)**4 + 5 * (c11 + c12 - 2)**2",
        "g11 = c11**2 + c12**2 - 1",
        "u1 = y21",
    ],
    "unit2": [
        "y21 = c21 - c22 + y1 - 3 * y3",
        "y22 = 2 * c22 - c23 - y1 + y3",
        "Q2 = 2 * (c21 - 2)**2 + c22**2 + 3 * c23**2 + 4 * y1**2 + y3**2",
        "g21 = 0.5 * c21 + c22 + 2 * c23 - 1",
        "g22 = 4 * c21**2 + 2 * c21 * y1 + 0.4 * y1 + c21 * c23 + 0.5 * c23**2 + y1**2 - 4",
    ],
    "unit3": [
        "y3 = c31 + 2.5 * c32 - 4 * y22",
        "Q3 = (c31 + 1)**2 + (y22 - 1)**2 + 2.5 * c32**2",
        "g31 = -(c31 + y22 + 0.5)",
    ],
}


def _build_allocation() -> om.Problem:
    prob = om.Problem(reports=False)
    model = prob.model
    for i, wanted in _WANTED.items():
        limits = wanted | _SPILLS[i]
        shortfall = " + ".join(f"({amount} - {name})**2" for name, amount in wanted.items())
        add_element(model, f"unit{i}", [f"Q{i} = {shortfall}", f"use{i} = {' + '.join(limits)}"])
        for name, upper in limits.items():
            add_variable(model, name, 0.5, lower=0.0, upper=upper)
        model.add_objective(f"Q{i}")
    model.add_subsystem("resource", om.ExecComp("use = use1 + use2 + use3"), promotes=["*"])
    model.add_constraint("use", upper=_SUPPLY)
    return prob


def mikulecka_1() -> Case:
    """Three units want 19 of a resource and have 14, so nine demands each fall 5/9 short.

    In the paper each unit passes its remainder to the next, and the last may not overdraw.
    Here those flows are substituted out, which leaves one constraint summed over the units.
    """
    draws = {name: amount - 5 / 9 for unit in _WANTED.values() for name, amount in unit.items()}
    return Case(
        name="mikulecka_1",
        build=_build_allocation,
        subsystems=[f"unit{i}" for i in _WANTED],
        optimum=25 / 9,
        design=draws | {"c14": 0.0, "c24": 0.0},
    )


def _build_plant() -> om.Problem:
    prob = om.Problem(reports=False)
    model = prob.model
    plant = model.add_subsystem("plant", om.Group(), promotes=["*"])
    for name, formulas in _PLANT.items():
        add_element(plant, name, formulas)
    # The loop gains exceed one, so Gauss-Seidel would diverge.
    plant.nonlinear_solver = om.NewtonSolver(
        solve_subsystems=False, atol=1e-13, rtol=1e-15, maxiter=10, iprint=-1
    )
    plant.linear_solver = om.DirectSolver()

    for name in ("c11", "c12", "c21", "c22", "c23", "c31"):
        add_variable(model, name, 0.1)
    add_variable(model, "c32", 0.1, lower=0.0, upper=1.0)
    for name in ("Q1", "Q2", "Q3"):
        model.add_objective(name)
    for name in ("g11", "g21", "g22", "g31"):
        model.add_constraint(name, upper=0.0)
    model.add_constraint("u1", lower=0.0, upper=0.5)
    return prob


def mikulecka_2() -> Case:
    """Three units joined by two feedback loops.

    This is a reconstruction: the available scan of the example is damaged, and the paper
    gives no optimum to check the reading against.
    """
    return Case(
        name="mikulecka_2",
        build=_build_plant,
        subsystems=[f"plant.{name}" for name in _PLANT],
        optimum=6.100753953,
    )
