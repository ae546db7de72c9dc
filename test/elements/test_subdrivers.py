"""Inner drivers other than the default."""

import numpy as np
import openmdao.api as om
import pytest
from openmdao.core.driver import Driver
from scipy.optimize import minimize

import problems
from helpers import DRIVERS, assert_optimal, model, run, solve

# OpenMDAO's and SciPy's own notes on their optimizers, and on a model without partials.
pytestmark = [
    pytest.mark.filterwarnings(f"ignore:(?s).*{text}")
    for text in (
        "`disp` and `iprint`",
        "Unknown solver options",
        "Driver` is deprecated",
        "random_state is deprecated",
        "cannot be impacted",
        "do not depend on any design variables",
    )
]
WITH_GRADIENTS = [
    "SLSQP",
    "trust-constr",
    "L-BFGS-B",
    "TNC",
    "BFGS",
    "CG",
    "Newton-CG",
    "basinhopping",
    "shgo",
]
WITHOUT = ["COBYLA", "COBYQA", "Nelder-Mead", "Powell", "differential_evolution", "dual_annealing"]
# Enough for a global search of one or two variables.
SETTINGS = {
    "shgo": {"n": 2, "maxiter": 1},
    "COBYQA": {"maxfev": 30},
    "basinhopping": {"niter": 1, "seed": 0},
    "differential_evolution": {"maxiter": 12, "popsize": 5, "seed": 0, "polish": False},
    "dual_annealing": {"maxiter": 10, "seed": 0},
}


def scipy(optimizer):
    def make():
        driver = om.ScipyOptimizeDriver(optimizer=optimizer, disp=False)
        driver.opt_settings.update(SETTINGS.get(optimizer, {}))
        return driver

    return make


def constrained():
    """At the optimum, f = 3.5: x = 1.5 against `g`, and y = 1 against its bound."""
    formulas = {
        "a": "fa = (x - 1)**2",
        "b": ["fb = (x - 3)**2 + (y - 2)**2", "g = x + y", "roomy = x - y"],
    }
    constraints = {"g": {"upper": 2.5}, "roomy": {"upper": 7.0}}
    return model(formulas, {"x": (0.5, -9, 9), "y": (0, -1, 1)}, ("fa", "fb"), constraints)


@pytest.mark.parametrize("optimizer", WITH_GRADIENTS + WITHOUT)
def test_any_scipy_optimizer(optimizer, capsys):
    prob, tol = constrained(), 1e-6 if optimizer in WITH_GRADIENTS else 1e-3
    result = run(
        prob, subsystems=["a", "b"], subdriver={"b": scipy(optimizer)}, tol=tol, maxiter=80
    )
    assert_optimal(prob, result, 3.5, rel=10 * tol)
    expected = "second_order" if optimizer in WITH_GRADIENTS else "autonomous"
    assert prob.driver.history.method == expected
    assert prob.driver.subproblems["b"].driver.options["optimizer"] == optimizer
    assert capsys.readouterr().out == ""


def test_differential_evolution_driver():
    def evolution():
        return om.DifferentialEvolutionDriver(max_gen=15, pop_size=10)

    prob = constrained()
    result = run(prob, subsystems=["a", "b"], subdriver={"b": evolution}, tol=1e-3, maxiter=80)
    assert_optimal(prob, result, 3.5, rel=1e-2)


class Blind(om.ExplicitComponent):
    def setup(self):
        self.add_input("x")
        self.add_output("fb")

    def compute(self, inputs, outputs):
        outputs["fb"] = (inputs["x"] - 3) ** 2


@pytest.mark.parametrize("driver", DRIVERS)
def test_cobyla_on_a_model_with_no_partials(driver):
    prob = model({"a": "fa = (x - 1)**2", "b": Blind()}, {"x": (0.5, -9, 9)}, ("fa", "fb"))
    assert_optimal(
        prob,
        run(prob, driver, subsystems=["a", "b"], subdriver=scipy("COBYLA"), tol=1e-5),
        2.0,
        1e-4,
    )
    assert prob.driver.history.method == "autonomous"


def test_cobyla_with_equalities():
    case = problems.geometric_small()
    prob, result = solve(case, subdriver={"right": scipy("COBYLA")}, tol=1e-3)
    assert_optimal(prob, result, case.optimum, rel=1e-2)


def test_a_driver_that_has_only_the_public_interface():
    class Plain(Driver):
        def __init__(self):
            super().__init__()
            self.supports["optimization"] = self.supports["gradients"] = True

        def run(self):
            prob, names = self._problem(), list(self.get_design_var_values())

            def value_and_slope(point):
                for name, value in zip(names, point):
                    prob.set_val(name, value)
                prob.model.run_solve_nonlinear()
                totals = prob.compute_totals("objective", names, return_format="array")
                return prob.get_val("objective").item(), np.ravel(totals)

            start = np.concatenate([prob.get_val(name) for name in names])
            found = minimize(value_and_slope, start, jac=True)
            value_and_slope(found.x)
            return not found.success

    prob = constrained()
    assert_optimal(prob, run(prob, subsystems=["a", "b"], subdriver=Plain), 3.5)


def test_a_run_cut_short_does_not_blame_partials_that_were_never_given():
    prob = model({"a": "fa = (x - 1)**2", "b": Blind()}, {"x": (-7, -9, 9)}, ("fa", "fb"))
    result = run(prob, subsystems=["a", "b"], subdriver=scipy("COBYLA"), maxiter=1)
    assert result.exit_status == "MAX_ITER"
    assert "contradict" not in result.message


@pytest.mark.parametrize("method", ["second_order", "autonomous", "alternating_directions"])
def test_slsqp_at_its_defaults_needs_no_scaling_from_the_user(method):
    """`constrained`, with x in thousandths, y in millions and g in millionths."""
    formulas = {
        "a": "fa = (x / 1e3 - 1)**2",
        "b": ["fb = (x / 1e3 - 3)**2 + (1e6 * y - 2)**2", "g = 1e3 * x + 1e12 * y"],
    }
    design = {"x": (500, -9e3, 9e3), "y": (2e-7, -1e-6, 1e-6)}
    prob = model(formulas, design, ("fa", "fb"), {"g": {"upper": 2.5e6}})
    result = run(prob, subsystems=["a", "b"], method=method, subdriver=scipy("SLSQP"))
    assert result.success, result.message
    assert problems.objective(prob) == pytest.approx(3.5, rel=1e-5)
    assert set(prob.driver.subproblems["b"].driver.get_design_var_values()) == {"x", "y"}


def test_a_global_search_gets_bounds_for_a_copy():
    """The optimum of (x - 1)**2 + (2 x - 3)**2 is 0.2, at x = 1.4."""
    formulas = {"a": ["fa = (x - 1)**2", "u = 2 * x"], "b": "fb = (u - 3)**2"}
    prob = model(formulas, {"x": (0.5, -9, 9)}, ("fa", "fb"))
    options = {"method": "autonomous", "subdriver": {"b": scipy("basinhopping")}}
    assert_optimal(prob, run(prob, subsystems=["a", "b"], **options), 0.2)


def test_bits_for_no_design_variable_do_not_turn_all_into_integers():
    def genetic():
        return om.SimpleGADriver(bits={"step": 16})

    with pytest.raises(ValueError, match="'step', which is no design variable"):
        run(constrained(), subsystems=["a", "b"], subdriver=genetic)
