"""Analyses that fail, and models that are badly scaled."""

import math
import traceback

import numpy as np
import openmdao.api as om
import pytest

from helpers import DRIVERS, assert_optimal, model, run, tug_of_war


class Logarithm(om.ExplicitComponent):
    """`fb = 20 u - log(u)` with `u = y - 5`: least at u = 0.05, near the edge of its domain."""

    def __init__(self, outside):
        super().__init__()
        self.outside, self.failures = outside, 0

    def setup(self):
        self.add_input("y")
        self.add_output("fb")
        self.declare_partials("fb", "y")

    def compute(self, inputs, outputs):
        y = inputs["y"].item() - 5
        self.failures += y <= 0
        outputs["fb"] = 20 * y - math.log(y) if y > 0 else self.outside(y)

    def compute_partials(self, inputs, partials):
        partials["fb", "y"] = 20 - 1 / (inputs["y"] - 5)


def analysis_error(y):
    raise om.AnalysisError("y must be positive")


@pytest.mark.parametrize("method", ["second_order", "alternating_directions"])
@pytest.mark.parametrize("outside", [analysis_error, math.log, np.log, lambda y: -np.inf])
def test_a_copy_that_leaves_the_domain_backs_off(outside, method):
    component = Logarithm(outside)
    prob = model({"a": "y = 6 + x", "b": component}, {"x": (0.5, -9, 9)}, ("fb",))
    assert_optimal(prob, run(prob, subsystems=["a", "b"], method=method), 1 + math.log(20))
    assert component.failures


@pytest.mark.parametrize("raises", [True, False])
def test_a_solver_that_does_not_converge_backs_off(raises):
    inner = om.Group()
    inner.add_subsystem("square", om.ExecComp("lhs = s**2"), promotes=["*"])
    inner.add_subsystem(
        "root", om.BalanceComp("s", lhs_name="lhs", rhs_name="y", normalize=False), promotes=["*"]
    )
    inner.add_subsystem("cost", om.ExecComp("f = (s - 0.1)**2 + 1"), promotes=["*"])
    inner.nonlinear_solver = om.NewtonSolver(
        solve_subsystems=True, maxiter=20, iprint=-1, err_on_non_converge=raises, atol=1e-13
    )
    inner.linear_solver = om.DirectSolver()
    prob = model({"a": "y = exp(x)", "b": inner}, {"x": (0.5, -9, 9)})
    result = run(prob, subsystems=["a", "b"])
    assert result.success, result.message
    assert prob.get_val("f") == pytest.approx(1.0, rel=1e-5)


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("raises", [True, False])
def test_a_model_whose_own_solver_fails_at_the_start(driver, raises):
    """The loop's gain is x, so Gauss-Seidel diverges at x = 3. At the optimum, x = 0.5."""
    formulas = {
        "a": "p = 1 - x * q",
        "b": "q = k * p",
        "cost": "f = (3*p - 2)**2 + (x - 0.5)**2 + 1",
    }
    solver = om.NonlinearBlockGS(maxiter=80, iprint=-1, err_on_non_converge=raises, atol=1e-12)
    prob = model(formulas, {"x": (3, 0, 4)}, nonlinear_solver=solver)
    assert_optimal(prob, run(prob, driver, subsystems=["a", "b"]), 1.0)


def test_a_start_outside_a_components_domain():
    prob = model({"a": "y = x + 4", "b": Logarithm(analysis_error)}, {"x": (0.5, -9, 9)}, ("fb",))
    assert_optimal(prob, run(prob, subsystems=["a", "b"]), 1 + math.log(20))


def test_a_start_where_the_derivative_is_infinite():
    class SquareRoot(Logarithm):
        def compute(self, inputs, outputs):
            outputs["fb"] = -np.sqrt(inputs["y"])

        def compute_partials(self, inputs, partials):
            partials["fb", "y"] = -0.5 / np.sqrt(inputs["y"])

    prob = model({"a": "fa = y**2 / 4", "b": SquareRoot(None)}, {"y": (0, 0, 9)}, ("fa", "fb"))
    assert_optimal(prob, run(prob, subsystems=["a", "b"]), -0.75)


@pytest.mark.parametrize("start", [0.5, -800.0], ids=["later", "at once"])
def test_a_bug_surfaces_with_its_traceback_and_the_elements_name(start):
    def buggy(y):
        return {}["typo"]

    prob = model({"a": "y = 6 + x", "b": Logarithm(buggy)}, {"x": (start, -900, 9)}, ("fb",))
    with pytest.raises(KeyError, match="element 'wing'.*typo") as caught:
        run(prob, subsystems={"tail": "a", "wing": "b"})
    assert traceback.extract_tb(caught.tb)[-1].name == "buggy"
    assert prob.get_val("x") == start


def test_a_value_error_that_never_ends_is_shown_with_its_traceback():
    class Broken(Logarithm):
        def compute(self, inputs, outputs):
            outputs["fb"] = float("not a number")

    prob = model({"a": "y = exp(x)", "b": Broken(None)}, {"x": (0.5, -9, 9)}, ("fb",))
    result = run(prob, subsystems={"tail": "a", "wing": "b"})
    assert result.exit_status == "SUBPROBLEM_FAILED"
    assert "'wing'" in result.message
    assert 'float("not a number")' in result.message


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("start", [0.0, 1e-9, 0.7, 50.0])
def test_links_many_orders_of_magnitude_apart(driver, start):
    formulas = {
        "a": "big = 1e9 * (x + 0.2e8 * small)",
        "b": "small = 1e-8 * (y - 0.3e-9 * big)",
        "effort": ["fa = x**2", "fb = y**2"],
        "cost": "fc = (1e-9 * big - 2)**2 + (1e8 * small - 1)**2",
    }
    solver = om.NonlinearBlockGS(maxiter=40, iprint=-1, atol=1e-20, rtol=1e-20)
    prob = model(
        formulas,
        dict.fromkeys("xy", (start, None, None)),
        ("fa", "fb", "fc"),
        nonlinear_solver=solver,
    )
    loop = np.linalg.inv([[1, -0.2], [0.3, 1]])
    optimum = np.linalg.lstsq(np.vstack([np.eye(2), loop]), [0, 0, 2, 1], rcond=None)[1].item()
    assert_optimal(prob, run(prob, driver, subsystems=["a", "b"]), optimum)


@pytest.mark.parametrize(
    ("unit", "start"), [(1e6, 0.0), (1e6, 1.0), (1e-6, 0.0), (1e-6, 1e-6), (1, 1e-12), (1, 1e7)]
)
def test_a_design_variable_whose_start_says_nothing_of_its_size(unit, start):
    formulas = {
        "a": f"fa = (x / {unit} - 1)**2 + (y - 2)**2",
        "b": f"fb = (x / {unit} - 3)**2 + y**2",
    }
    prob = model(formulas, {"x": (start, None, None), "y": (3, None, None)}, ("fa", "fb"))
    assert_optimal(prob, run(prob, subsystems=["a", "b"]), 4.0)


@pytest.mark.parametrize("zero", ["0 * x", "(x + 0.1) * 3 - 3 * x - 0.3", "x * (x - 0.5)"])
def test_a_link_that_is_zero_always_or_at_the_start(zero):
    prob = tug_of_war(["fa = (x - 1)**2", f"z = {zero}"], "fb = (x - 3)**2 + (z - 3)**2")
    assert_optimal(prob, run(prob, subsystems=["a", "b"]), 2.0 if "0.5" in zero else 11.0)


@pytest.mark.parametrize("size", [1e-9, 1.0, 1e9])
def test_an_infeasible_start_outside_the_bounds_with_a_constraint_of_any_size(size):
    prob = tug_of_war(b=["fb = (x - 3)**2", f"g = {size} * x**2"], start=40.0)
    prob.model.add_constraint("g", upper=size * 2.25)
    with pytest.warns(om.DriverWarning, match="out of their specified bounds"):
        result = run(prob, subsystems=["a", "b"])
    assert result.success
    assert prob.get_val("x") == pytest.approx(1.5, rel=1e-5)


@pytest.mark.parametrize("method", ["second_order", "alternating_directions"])
def test_equalities_that_repeat_each_other(method):
    formulas = {
        "a": ["fa = (x - 1)**2 + y**2", "h = x + y", "again = 2*x + 2*y", "idle = 0*x"],
        "b": "fb = (x - 3)**2",
    }
    constraints = {"h": {"equals": 1.0}, "again": {"equals": 2.0}, "idle": {"equals": 0.0}}
    prob = model(formulas, dict.fromkeys("xy", (0, -9, 9)), ("fa", "fb"), constraints)
    assert_optimal(prob, run(prob, subsystems=["a", "b"], method=method), 8 / 3)
