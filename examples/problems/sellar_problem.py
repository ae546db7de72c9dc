"""The two coupled disciplines of Sellar, Batill and Renaud (1996)."""

from typing import Any

import numpy as np
import openmdao.api as om

from ._formulas import add_variable
from .case import Case


class Discipline1(om.ExplicitComponent):
    """y1 = z1**2 + z2 + x - 0.2 y2."""

    def setup(self) -> None:
        for name in ("z1", "z2", "x", "y2"):
            self.add_input(name)
        self.add_output("y1")
        self.declare_partials("y1", "z1")
        self.declare_partials("y1", ["z2", "x"], val=1.0)
        self.declare_partials("y1", "y2", val=-0.2)

    def compute(self, inputs: Any, outputs: Any) -> None:
        outputs["y1"] = inputs["z1"] ** 2 + inputs["z2"] + inputs["x"] - 0.2 * inputs["y2"]

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        partials["y1", "z1"] = 2 * inputs["z1"]


class Discipline2(om.ExplicitComponent):
    """y2 = sqrt(|y1|) + z1 + z2."""

    def setup(self) -> None:
        for name in ("z1", "z2", "y1"):
            self.add_input(name)
        self.add_output("y2")
        self.declare_partials("y2", "y1")
        self.declare_partials("y2", ["z1", "z2"], val=1.0)

    def compute(self, inputs: Any, outputs: Any) -> None:
        y1 = inputs["y1"]
        outputs["y2"] = np.sqrt(np.sign(y1.real) * y1) + inputs["z1"] + inputs["z2"]

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        y1 = inputs["y1"].real
        # The slope is infinite at y1 = 0, where an optimizer's trial point can land.
        partials["y2", "y1"] = np.sign(y1) / (2 * np.sqrt(np.maximum(np.abs(y1), 1e-16)))


def _build() -> om.Problem:
    prob = om.Problem(reports=False)
    model = prob.model

    cycle = model.add_subsystem("cycle", om.Group(), promotes=["*"])
    cycle.add_subsystem("d1", Discipline1(), promotes=["*"])
    cycle.add_subsystem("d2", Discipline2(), promotes=["*"])
    cycle.nonlinear_solver = om.NonlinearBlockGS(atol=1e-13, rtol=1e-15, maxiter=60, iprint=-1)
    cycle.linear_solver = om.DirectSolver()

    for name, formula in {
        "objective": "f = x**2 + z2 + y1 + exp(-y2)",
        "constraint1": "g1 = 3.16 - y1",
        "constraint2": "g2 = y2 - 24",
    }.items():
        model.add_subsystem(name, om.ExecComp(formula), promotes=["*"])

    add_variable(model, "z1", 5.0, lower=-10.0, upper=10.0)
    add_variable(model, "z2", 2.0, lower=0.0, upper=10.0)
    add_variable(model, "x", 1.0, lower=0.0, upper=10.0)
    model.add_objective("f")
    model.add_constraint("g1", upper=0.0)
    model.add_constraint("g2", upper=0.0)
    return prob


def sellar() -> Case:
    """Two disciplines in a solver loop, with the objective and constraints outside both."""
    return Case(
        name="sellar",
        build=_build,
        subsystems=["cycle.d1", "cycle.d2"],
        optimum=3.183393952,
        design={"z1": 1.9776389, "z2": 0.0, "x": 0.0},
    )
