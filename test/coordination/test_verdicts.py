"""Each exit status, and that success is never claimed for a poor design."""

import numpy as np
import openmdao.api as om
import pytest

import problems
from helpers import DRIVERS, assert_optimal, model, run, solve, tug_of_war
from openmdao_atc.methods import AlternatingDirections


class Flaky(om.ExplicitComponent):
    """`fb = (x - 3)**4`, until it has been called `calls` times."""

    def __init__(self, calls, error, once=False):
        super().__init__()
        self.calls, self.error, self.once = calls, error, once

    def setup(self):
        self.add_input("x")
        self.add_output("fb")
        self.declare_partials("fb", "x")

    def compute(self, inputs, outputs):
        self.calls -= 1
        if self.calls == -1 or (self.calls < 0 and not self.once):
            raise self.error()
        outputs["fb"] = (inputs["x"] - 3) ** 4

    def compute_partials(self, inputs, partials):
        partials["fb", "x"] = 4 * (inputs["x"] - 3) ** 3


@pytest.mark.parametrize("maxiter", [1, 3])
@pytest.mark.parametrize("method", ["second_order", "alternating_directions"])
def test_a_run_cut_short_says_so_and_leaves_a_solved_model(maxiter, method):
    case = problems.geometric(4)
    prob, result = solve(case, maxiter=maxiter, method=method)
    assert (result.success, result.exit_status, result.iter_count) == (False, "MAX_ITER", maxiter)
    left = problems.objective(prob)
    prob.run_model()
    assert problems.objective(prob) == left <= 50  # It starts at 50.


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("method", ["second_order", "alternating_directions"])
def test_a_conflict_is_named(driver, method):
    prob = model(
        {"a": ["f = (x - 1)**2 + y**2", "at_least = x", "roomy = y"], "b": "at_most = x"},
        {"x": (5, -10, 10), "y": (1, -10, 10)},
        constraints={"at_least": {"lower": 2}, "at_most": {"upper": 1}, "roomy": {"upper": 9}},
    )
    if method == "alternating_directions" and driver.__name__ == "NTCDriver":
        method = "consensus"
    result = run(prob, driver, subsystems=["a", "b"], method=method)
    assert (result.success, result.exit_status) == (False, "INFEASIBLE")
    for name in ("'x'", "'at_least'", "'at_most'"):
        assert name in result.message
    assert "roomy" not in result.message
    assert 1 - 1e-6 <= prob.get_val("x") <= 2 + 1e-6
    assert result.iter_count < 40


@pytest.mark.parametrize("driver", DRIVERS)
def test_disks_that_do_not_touch_are_a_conflict(driver):
    prob = model(
        {"a": ["f = x + y", "g = x**2 + y**2"], "b": "h = (x - 4)**2 + y**2"},
        {"x": (0.5, None, None), "y": (3, None, None)},
        constraints={"g": {"upper": 1}, "h": {"upper": 1}},
    )
    result = run(prob, driver, subsystems=["a", "b"], maxiter=60)
    assert result.exit_status == "INFEASIBLE"
    assert "'g'" in result.message
    assert "'h'" in result.message


@pytest.mark.parametrize("method", ["second_order", "autonomous"])
def test_one_of_two_separate_conflicts_is_named(method):
    prob = model(
        {
            "a": ["f = x + y + u + v", "disk = x**2 + y**2", "ball = u**2 + v**2"],
            "b": ["far = 3*x + 4*y", "high = u * v"],
        },
        dict.fromkeys("xyuv", (0.5, -9, 9)),
        constraints={
            "disk": {"upper": 4},
            "far": {"lower": 15},
            "ball": {"upper": 2},
            "high": {"lower": 3},
        },
    )
    result = run(prob, subsystems=["a", "b"], method=method, maxiter=100)
    assert result.exit_status == "INFEASIBLE", result.message
    pairs = [("'disk'", "'far'"), ("'ball'", "'high'")]
    assert any(all(name in result.message for name in pair) for pair in pairs)


@pytest.mark.parametrize("method", ["second_order", "autonomous"])
@pytest.mark.parametrize("start", [4.0, 6.0])
def test_a_plateau_is_no_conflict(method, start):
    """The constraint holds around zero, and has next to no slope where the objective leads."""
    prob = tug_of_war("fa = (x - 6)**2", ["fb = (x - 7)**2", "g = 1 + exp(-x**2)"], start)
    prob.model.add_constraint("g", lower=1.5)
    result = run(prob, subsystems=["a", "b"], method=method, maxiter=40)
    assert result.exit_status != "INFEASIBLE", result.message


def test_the_wrong_side_of_a_gap_is_no_proof_of_a_conflict():
    """`gap` leaves y >= 2 or y <= -2. The run starts above, and `low` holds only below."""
    prob = model(
        {"a": ["f = (x - 1)**2 + (y - 3)**2", "gap = y**2 - 2 * x**2"], "b": "low = x + y"},
        {"x": (1, None, None), "y": (3, None, None)},
        constraints={"gap": {"lower": 4}, "low": {"upper": -8}},
    )
    result = run(prob, subsystems=["a", "b"], method="autonomous", maxiter=60)
    assert result.exit_status != "INFEASIBLE", result.message


@pytest.mark.parametrize("method", ["autonomous", "alternating_directions"])
@pytest.mark.parametrize("start", [1.0, 1.2])
def test_a_dip_of_the_violation_is_no_proof_of_a_conflict(method, start):
    """Each variable is -1, 0 or 1, and only x = y = -1 meets `total`."""
    prob = model(
        {"a": ["f = x + y", "wx = x**3 - x", "wy = y**3 - y"], "b": "total = x + 2 * y"},
        dict.fromkeys("xy", (start, -9, 9)),
        constraints={"wx": {"equals": 0}, "wy": {"equals": 0}, "total": {"equals": -3}},
    )
    result = run(prob, subsystems=["a", "b"], method=method, maxiter=100)
    assert result.exit_status != "INFEASIBLE", result.message


@pytest.mark.parametrize("method", ["autonomous", "alternating_directions"])
def test_a_convex_conflict_stands_although_a_trade_would_violate_far_less(method):
    """Nine rows ask for x >= 2 and one for x <= 1, so x = 1 misses by 3 and x = 1.9 by 0.95."""
    many = om.ExecComp("at_least = x * ones(9)", at_least=np.ones(9))
    prob = model(
        {"a": ["f = x**2", "at_most = x"], "b": many},
        {"x": (1, -10, 10)},
        constraints={"at_least": {"lower": 2}, "at_most": {"upper": 1}},
    )
    result = run(prob, subsystems=["a", "b"], method=method, maxiter=100)
    assert result.exit_status == "INFEASIBLE", result.message


@pytest.mark.parametrize("driver", DRIVERS)
def test_an_unbounded_objective_names_the_variable_that_runs_away(driver):
    prob = model(
        {"a": "fa = y**2 - x", "b": "fb = (y - 1)**2 - x"},
        {"x": (1, None, None), "y": (0, None, None)},
        ("fa", "fb"),
    )
    result = run(prob, driver, subsystems=["a", "b"], maxiter=50)
    assert result.exit_status == "UNBOUNDED"
    assert "'x' has grown to" in result.message


def test_a_constraint_beyond_a_bound_is_named():
    prob = tug_of_war(b=["fb = (x - 3)**2", "g = x**3"])
    prob.model.add_constraint("g", lower=2000)
    result = run(prob, subsystems=["a", "b"])
    assert result.exit_status == "INFEASIBLE"
    assert "'g'" in result.message
    assert "bounds of 'x'" in result.message


@pytest.mark.parametrize("growth", [2.0, 3.0, 10.0])
@pytest.mark.parametrize("case", [problems.geometric(2), problems.sellar()], ids=str)
def test_agreement_on_a_poor_design_is_no_success(case, growth):
    method = AlternatingDirections(weight=10.0, weight_growth=growth)
    prob, result = solve(case, method=method, maxiter=100)
    assert abs(problems.objective(prob) / case.optimum - 1) > 1e-2, "the test needs a poor design"
    assert (result.success, result.exit_status) == (False, "NOT_OPTIMAL")


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_the_verdict_does_not_depend_on_the_objectives_unit(factor):
    prob = tug_of_war(f"fa = {factor} * (x - 1)**2", f"fb = {factor} * (x - 3)**2")
    assert_optimal(prob, run(prob, subsystems=["a", "b"]), 2 * factor)
    prob = tug_of_war(f"fa = {factor} * (x - 1)**2", f"fb = {factor} * (x - 3)**2")
    stiff = AlternatingDirections(weight=30.0, weight_growth=10.0)
    assert not run(prob, subsystems=["a", "b"], method=stiff).success


def test_a_steep_start_does_not_loosen_the_check():
    prob = tug_of_war("fa = exp(2*x) + exp(-2*x)", "fb = x**2", start=10.0)
    assert_optimal(prob, run(prob, subsystems=["a", "b"]), 2.0)


def test_a_start_at_an_interior_optimum_is_recognized():
    prob = tug_of_war(start=2.0)
    result = run(prob, subsystems=["a", "b"])
    assert_optimal(prob, result, 2.0)
    assert result.iter_count == 1


@pytest.mark.parametrize("calls", [0, 3])
def test_an_element_that_keeps_failing_is_named(calls):
    prob = tug_of_war(b=Flaky(calls, lambda: om.AnalysisError("no license")))
    result = run(prob, subsystems={"steady": "a", "flaky": "b"})
    assert (result.success, result.exit_status) == (False, "SUBPROBLEM_FAILED")
    assert "'flaky'" in result.message
    assert "no license" in result.message
    assert np.isfinite(prob.get_val("x")).all()


@pytest.mark.parametrize("once", [True, False])
def test_an_interrupt_goes_on_after_the_best_design_is_restored(once):
    prob = tug_of_war(b=Flaky(4, KeyboardInterrupt, once), start=-5.0)
    with pytest.raises(KeyboardInterrupt):
        run(prob, subsystems=["a", "b"])
    assert prob.driver.result.exit_status == "INTERRUPTED"
    assert not prob.driver.result.success
    assert -5.0 < prob.get_val("x") < 4.0
