"""Codes with few digits or noisy ones, and the difference steps that suit them."""

import re
from functools import partial
from itertools import product

import numpy as np
import openmdao.api as om
import pytest

from helpers import DRIVERS, model, run
from openmdao_atc import PrivateElement, verify
from problems import objective
from problems.codes import Code, Flaws, spar, wing
from wing_checks import (
    DESIGN,
    assert_at_optimum,
    assert_no_repeats,
    exact_optimum,
    with_step_reports,
)

# The notes on replaced steps and on jumps are asserted where they are the subject.
pytestmark = pytest.mark.filterwarnings("ignore:The (difference steps|outputs) of")
METHODS = ["second_order", "autonomous"]
# The flaw, and the accuracy that it allows: some ten times the noise.
NOISY = {
    "six digits": ({"digits": 6}, 5e-5),
    "four digits": ({"digits": 4}, 3e-3),
    "single precision": ({"precision": np.float32}, 1e-5),
    "random noise": ({"scatter": 1e-5}, 1e-4),
}


def one_code(function, flaws, start=3.0, lower=-9.0):
    """The code's `u`, and a formula that pulls `x` towards 3."""
    code = Code(function, "x", "u", flaws)
    return model({"code": code, "rest": "f = u + (x - 3)**2"}, {"x": (start, lower, 9.0)})


@pytest.mark.parametrize(
    ("kind", "method"),
    [pair for pair in product(NOISY, METHODS) if pair != ("random noise", "autonomous")],
)
def test_it_reaches_the_optimum_as_nearly_as_the_code_allows(kind, method):
    flaws, rel = Flaws(**NOISY[kind][0]), NOISY[kind][1]
    prob = wing(flaws)
    result, reports = with_step_reports(lambda: run(prob, method=method))
    assert_at_optimum(prob, result, rel)
    assert_no_repeats(flaws)
    assert result.iter_count <= 30
    assert "partials" not in result.message
    [report] = reports
    assert "'spar'" in report
    assert "not 1e-06" in report


@pytest.mark.parametrize("seed", range(2))
def test_autonomous_gives_no_false_success_under_random_noise(seed):
    """Whether it succeeds varies with the draw, and each machine's rounding draws anew."""
    scatter, rel = NOISY["random noise"]
    flaws = Flaws(**scatter, seed=seed)
    prob = wing(flaws)
    result, [report] = with_step_reports(partial(run, prob, method="autonomous"))
    assert "'spar'" in report
    assert "not 1e-06" in report
    assert_no_repeats(flaws)
    assert "partials" not in result.message
    if result.success:
        assert_at_optimum(prob, result, rel)


@pytest.mark.parametrize("driver", DRIVERS)
def test_success_states_the_accuracy_and_the_code_that_limits_it(driver):
    prob = wing(Flaws(digits=4))
    result = run(prob, driver)
    stated = re.search(r"noise of 'spar' limits the objective's accuracy to (\S+)", result.message)
    # Half of the mass's last digit is already 2e-4 of the cost.
    assert 1e-4 <= float(stated[1]) <= 1e-2
    assert_at_optimum(prob, result, 3 * float(stated[1]))


def test_a_loose_inner_solver_is_noise():
    def root_by_bisection(x):
        low, high = 0.0, 10.0
        while high - low > 1e-5:
            middle = (low + high) / 2
            low, high = (middle, high) if middle**2 < 1 + x**2 else (low, middle)
        return [low**2]

    prob = one_code(root_by_bisection, Flaws())
    result = run(prob)
    assert result.success, result.message
    x = prob.get_val("x").item()
    assert 1 + x**2 + (x - 3) ** 2 == pytest.approx(5.5, rel=1e-4)


def test_a_clean_code_keeps_its_step_and_pays_two_runs_to_show_it():
    class Rest(om.ExecComp):
        def compute(self, inputs, outputs):
            designs.append(inputs["x"].real.item())
            super().compute(inputs, outputs)

    flaws, designs = Flaws(), []
    code = Code(lambda x: [1 + np.exp(x / 3)], "x", "u", flaws, step=1e-7)
    prob = model({"code": code, "rest": Rest("f = u + (x - 3)**2")}, {"x": (3.0, -9, 9)})
    result, reports = with_step_reports(lambda: run(prob, subsystems={"all": ["code", "rest"]}))
    assert result.success, result.message
    assert "noise" not in result.message
    assert not reports
    offsets = np.array(flaws.runs) - designs
    is_design, is_difference = ((abs(offsets - step) < 1e-13).any(axis=1) for step in (0, 1e-7))
    assert is_difference.sum() >= 3
    assert (~is_design & ~is_difference).sum() <= 2


@pytest.mark.parametrize(
    "differences", [{"step": 1e-4}, {"step": 1e-4, "step_calc": "rel"}], ids=["abs", "rel"]
)
def test_a_step_that_suits_the_noise_is_kept(differences):
    """Through ten digits, these steps give slopes to 1e-4."""
    code = Code(spar, "width depth load", "mass stress sag", Flaws(digits=10), **differences)
    design = {"width": (0.3, 0.02, 1.0), "depth": (0.9, 0.1, 1.5)}
    limits = {"stress": {"upper": 2.0}, "sag": {"upper": 1.0}}
    prob = model({"spar": code, "total": "f = 5 * mass + 300 * depth"}, design, constraints=limits)
    result, reports = with_step_reports(lambda: run(prob))
    assert result.success, result.message
    assert not reports


def test_every_run_keeps_to_the_bounds_with_the_optimum_on_one():
    flaws = Flaws(digits=5)
    prob = one_code(lambda x: [np.pi * x**2], flaws, start=8.9, lower=2.0)
    result = run(prob)
    assert result.success, result.message
    assert prob.get_val("x") == pytest.approx(2.0, abs=1e-4)
    assert 2.0 <= np.min(flaws.runs) < np.max(flaws.runs) <= 9.0


@pytest.mark.parametrize(
    ("flaw", "method"),
    [({"digits": 2}, "auto"), ({"digits": 2}, "autonomous"), ({"scatter": 0.03}, "auto")],
    ids=str,
)
def test_too_much_noise_is_no_success_and_names_the_code(flaw, method):
    result = run(wing(Flaws(**flaw)), method=method)
    assert result.exit_status == "NOT_OPTIMAL"
    assert "noise of 'spar'" in result.message
    assert "partials" not in result.message
    assert result.iter_count <= 150


@pytest.mark.parametrize("method", METHODS)
def test_approx_totals_is_treated_as_a_components_differences_are(method):
    flaws = Flaws(digits=6)
    prob = wing(flaws)
    prob.model.approx_totals()
    result, reports = with_step_reports(lambda: run(prob, method=method))
    assert_at_optimum(prob, result, 5e-5)
    assert_no_repeats(flaws)
    [report] = reports
    assert "steps of 'spar'" in report
    assert "noise of 'spar'" in result.message


@pytest.mark.parametrize("failing", [0.0, 0.1])
def test_a_private_team_may_have_such_a_code(failing):
    flaws = Flaws(digits=6, failing=failing)
    team = wing(flaws)
    prob = om.Problem(reports=False)
    prob.model.add_subsystem("wing", PrivateElement(team, ["span"]), promotes=["*"])
    # This is least at the wing's own best span, so the optimum stays.
    best = exact_optimum().get_val("span").item()
    prob.model.add_subsystem("gate", om.ExecComp(f"f = (span / {best} - 1)**2"), promotes=["*"])
    prob.model.set_input_defaults("span", 25.0)
    prob.model.add_objective("f")
    result = run(prob)
    assert_at_optimum(team, result, 1e-4)
    assert_no_repeats(flaws)
    assert "spar" not in result.message


def at_design(flaws, span_factor=1.0):
    prob = wing(flaws).setup()
    for name in DESIGN:
        prob.set_val(name, exact_optimum().get_val(name))
    # A wider spar carries a wider span's load, so the design stays feasible.
    for name in ("span", "width"):
        prob.set_val(name, span_factor * prob.get_val(name))
    prob.run_model()
    return prob


@pytest.mark.parametrize("kind", NOISY)
def test_verify_passes_the_optimum_through_the_noise(kind):
    found = verify(at_design(Flaws(**NOISY[kind][0])))
    assert found, found.message


def beside_zero(cost, digits, dust):
    """A rounded code, at a design that is zero but for `dust`. It may move along 4x = 3y."""
    code = Code(lambda x, y: [cost(x, y), 0.7 + 4 * x - 3 * y], "x y", "f g", Flaws(digits=digits))
    design = {"x": (-dust, None, None), "y": (1e-3 * dust, None, None)}
    return model({"code": code}, design, constraints={"g": {"equals": 0.7}}).setup()


@pytest.mark.parametrize("digits", [3, 5, 8, 10])
@pytest.mark.parametrize("constant", [0.0, 5.0, 30.0])
def test_verify_sees_a_slope_from_a_design_that_is_almost_zero(constant, digits):
    def cost(x, y):  # It falls by 0.49 on the way to x = -2.9.
        return constant + np.sin(x / 4) * np.cos(y / 5)

    for dust in (0.0, 1e-15, 1e-11, 1e-8, 1e-7):
        found = verify(beside_zero(cost, digits, dust))
        assert not found, (dust, found.message)


@pytest.mark.parametrize("digits", [3, 5, 8, 10])
def test_verify_passes_an_optimum_that_is_almost_zero(digits):
    for dust in (0.0, 1e-15, 1e-11):
        found = verify(beside_zero(lambda x, y: 5 + x**2 + y**2 + 4 * x - 3 * y, digits, dust))
        assert found, (dust, found.message)


@pytest.mark.parametrize("kind", NOISY)
def test_verify_refuses_a_worse_design_whose_differences_vanish(kind):
    prob = at_design(Flaws(**NOISY[kind][0]), span_factor=1.3)
    assert objective(prob) > 1.05 * objective(exact_optimum())
    found = verify(prob)
    assert not found
    assert found.violation <= 1e-5
    assert "partials" not in found.message


@pytest.mark.parametrize(("thinner", "passes"), [(1e-8, True), (3e-7, True), (1e-3, False)])
def test_verify_measures_a_violation_by_the_design_and_not_by_itself(thinner, passes):
    prob = at_design(Flaws())
    prob.set_val("width", (1 - thinner) * prob.get_val("width"))
    found = verify(prob)
    assert found.success == passes, found.message


def test_verify_names_a_code_that_is_too_noisy():
    found = verify(at_design(Flaws(digits=2)))
    assert not found
    assert "noise of 'spar'" in found.message
