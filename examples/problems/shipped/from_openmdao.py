"""Problems on the models of OpenMDAO's test suite (Gray et al., 2019)."""

import openmdao.api as om
from openmdao.test_suite.components.sellar import SellarStateConnection
from openmdao.test_suite.scripts.circuit_analysis import Circuit
from openmdao.test_suite.test_examples.beam_optimization.beam_group import BeamGroup
from openmdao.test_suite.test_examples.beam_optimization.multipoint_beam_group import (
    MultipointBeamGroup,
)

from ..case import Case

_BEAM = {"E": 1.0, "L": 1.0, "b": 0.1, "volume": 0.01}


def _silence_solvers(prob: om.Problem) -> None:
    prob.set_solver_print(level=-1)


def _build_sellar() -> om.Problem:
    """Sellar's problem, with an implicit state that only the top Newton solver converges."""
    model = SellarStateConnection(nonlinear_solver=om.NewtonSolver(solve_subsystems=False))
    model.add_design_var("z", lower=[-10.0, 0.0], upper=10.0)
    model.add_design_var("x", lower=0.0, upper=10.0)
    model.add_objective("obj")
    model.add_constraint("con1", upper=0.0)
    model.add_constraint("con2", upper=0.0)
    return om.Problem(model, reports=False)


def _build_circuit() -> om.Problem:
    """Choose a battery for the most diode current, less a price on the power that it supplies.

    The objective and the battery's internal resistance are ours; the circuit is only an analysis.
    """
    prob = om.Problem(reports=False)
    model = prob.model
    volts, amperes = {"units": "V"}, {"units": "A"}
    battery = model.add_subsystem("battery", om.Group(), promotes=["*"])
    battery.add_subsystem(
        "cell", om.ExecComp("V = emf - 2 * I", V=volts, emf=volts, I=amperes), promotes=["*"]
    )
    battery.add_subsystem(
        "balance", om.BalanceComp("I", val=0.01, units="A", eq_units="V"), promotes=["*"]
    )
    model.add_subsystem("circuit", Circuit())
    model.add_subsystem(
        "merit",
        om.ExecComp("cost = emf * I - 500 * lit", emf=volts, I=amperes, lit=amperes),
        promotes=["*"],
    )
    model.connect("V", "rhs:I")
    model.connect("I", "circuit.I_in")
    model.connect("circuit.n1.V", "lhs:I")
    model.connect("circuit.D1.I", "lit")
    model.set_input_defaults("emf", 1.5, units="V")
    model.nonlinear_solver = om.NewtonSolver(solve_subsystems=False, maxiter=50, atol=1e-13)
    model.linear_solver = om.DirectSolver()

    model.add_design_var("emf", lower=1.0, upper=9.0)
    model.add_objective("cost", ref=0.01)
    return prob


def _start_circuit(prob: om.Problem) -> None:
    _silence_solvers(prob)
    prob.set_val("circuit.Vg", 0.0)
    prob.set_val("circuit.n1.V", 1.5)
    prob.set_val("circuit.n2.V", 0.7)


def _build_cantilever() -> om.Problem:
    """Distribute a cantilever's volume for the least compliance. Nothing is scaled."""
    return om.Problem(BeamGroup(num_elements=5, **_BEAM), reports=False)


def _build_multipoint_beam() -> om.Problem:
    """The cantilever under two distributed loads, with a B-spline for its height."""
    model = MultipointBeamGroup(num_elements=8, num_cp=4, num_load_cases=2, **_BEAM)
    return om.Problem(model, reports=False)


CASES = [
    Case(
        name="sellar_implicit_state",
        build=_build_sellar,
        subsystems=["sub.d1", "sub.d2"],
        optimum=3.183393952,
        initialize=_silence_solvers,
    ),
    Case(
        name="battery_circuit",
        build=_build_circuit,
        subsystems=["battery", "circuit"],
        optimum=-0.02733827161,
        initialize=_start_circuit,
    ),
    Case(
        name="cantilever",
        build=_build_cantilever,
        subsystems={
            "section": ["I_comp", "volume_comp"],
            "structure": ["local_stiffness_matrix_comp", "states_comp", "compliance_comp"],
        },
        optimum=25348.84408,
    ),
    Case(
        name="multipoint_beam",
        build=_build_multipoint_beam,
        subsystems={
            "shape": ["interp", "I_comp", "volume_comp"],
            "structure": ["local_stiffness_matrix_comp", "parallel", "obj_sum"],
        },
        optimum=82652.24419,
    ),
]
