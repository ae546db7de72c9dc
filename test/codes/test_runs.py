"""A code's runs are the cost: some fail, none is repeated, and a budget holds."""

from functools import cache

import openmdao.api as om
import pytest

from helpers import assert_optimal, model, run
from openmdao_atc import ATCDriver, PrivateElement, verify
from problems import Case, objective, violation
from problems.codes import Code, Flaws, dear_and_cheap, wing
from wing_checks import assert_at_optimum, assert_no_repeats

# The notes on replaced steps and on jumps are asserted where they are the subject.
pytestmark = pytest.mark.filterwarnings("ignore:The (difference steps|outputs) of")
METHODS = ["second_order", "autonomous"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("digits", [17, 6])
def test_runs_that_fail_here_and_there_are_stepped_around(digits, method):
    flaws = Flaws(digits=digits, failing=0.15)
    prob = wing(flaws)
    assert_at_optimum(prob, run(prob, method=method), 5e-5)
    assert_no_repeats(flaws)
    assert verify(prob)


def test_a_difference_turns_back_from_where_the_code_fails():
    """It fails just beyond the start, and beyond -1. The optimum is at 1.5."""

    def fragile(x):
        if not -1 < x <= 3:
            refused.append(x)
            raise om.AnalysisError("no mesh")
        return [1 + x**2]

    refused, code = [], Code(fragile, "x", "u", Flaws())
    prob = model({"code": code, "rest": "f = u + (x - 3)**2"}, {"x": (3.0, -9, 9)})
    result = run(prob)
    assert result.success, result.message
    assert prob.get_val("f") == pytest.approx(5.5, rel=1e-5)
    assert refused


@pytest.mark.parametrize("method", METHODS)
def test_a_code_that_fails_all_around_its_start_is_named(method):
    result = run(wing(Flaws(failing=1.0)), method=method)
    assert result.exit_status == "SUBPROBLEM_FAILED"
    assert "spar" in result.message


@pytest.mark.parametrize("method", METHODS)
def test_a_clean_code_never_runs_twice_at_the_same_inputs(method):
    flaws = Flaws()
    prob = wing(flaws)
    assert_at_optimum(prob, run(prob, method=method), 1e-5)
    assert_no_repeats(flaws)


@pytest.mark.parametrize("digits", [17, 6])
def test_an_input_that_the_design_does_not_move_is_not_differenced(digits):
    flaws = Flaws(digits=digits)
    code = Code(lambda x, fixed: [fixed + x**2], "x fixed", "u", flaws)
    prob = model({"code": code, "rest": "f = u + (x - 3)**2"}, {"x": (3.0, -9, 9)})
    assert run(prob).success
    assert prob.get_val("f") == pytest.approx(5.5, rel=1e-5)
    assert {fixed for _, fixed in flaws.runs} == {1.0}


@cache
def under_slsqp(tol):
    """The objective that it reaches on `dear_and_cheap`, the code's runs, and its success."""
    flaws = Flaws()
    reference = Case("dear", lambda: dear_and_cheap(flaws), None, None).solve_all_in_one(tol)
    return objective(reference), len(flaws.runs), reference.driver.result.success


@pytest.mark.parametrize("cut", [{"subsystems": ["dear", "cheap"]}, {}], ids=["given", "automatic"])
def test_a_dear_code_beside_a_hard_element_runs_half_as_often_as_under_slsqp(cut):
    (optimum, runs, has_succeeded), ours = under_slsqp(1e-6), Flaws()
    assert has_succeeded
    prob = dear_and_cheap(ours)
    assert run(prob, **cut).success
    assert objective(prob) == pytest.approx(optimum, rel=1e-5)
    assert len(ours.runs) <= runs / 2


@pytest.mark.parametrize(
    "options", [{"method": "autonomous"}, {"subsystems": {"all": ["dear", "cheap"]}}], ids=str
)
def test_a_long_valley_beside_a_code_is_followed_to_its_end(options):
    prob = dear_and_cheap(Flaws())
    assert_optimal(prob, run(prob, **options), under_slsqp(1e-8)[0])


def test_the_progress_lines_show_runs(capsys):
    flaws = Flaws(digits=6)
    run(wing(flaws), disp=True)
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    [header] = [words for words in lines if words[:1] == ["round"]]
    last = [words for words in lines if words and words[0].isdigit()][-1]
    assert int(last[header.index("runs")]) == len(flaws.runs)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("most", [1, 2, 7, 25, 40])
def test_a_budget_is_a_hard_limit_and_says_whose_it_was(most, method):
    flaws = Flaws(digits=6)
    result = run(wing(flaws), method=method, max_evaluations={"spar": most})
    assert len(flaws.runs) <= most
    assert result.exit_status == "MAX_ITER"
    assert f"'spar' has spent its budget of {most} runs" in result.message


def test_a_budget_covers_the_check_and_one_that_suffices_changes_nothing():
    free = Flaws(digits=6)
    assert run(wing(free)).success
    for spare in (-3, 2):
        flaws = Flaws(digits=6)
        result = run(wing(flaws), max_evaluations={"spar": len(free.runs) + spare})
        assert result.success == (spare > 0)
        assert len(flaws.runs) <= len(free.runs) + spare
    assert flaws.runs == free.runs


def test_one_number_limits_every_element():
    flaws = Flaws(digits=6)
    result = run(wing(flaws), max_evaluations=12)
    assert len(flaws.runs) <= 12
    assert "its budget of 12 runs" in result.message


def test_a_budget_holds_under_approx_totals():
    flaws = Flaws(digits=6)
    prob = wing(flaws)
    prob.model.approx_totals()
    assert run(prob, max_evaluations={"spar": 20}).exit_status == "MAX_ITER"
    assert len(flaws.runs) <= 20


def test_a_budget_holds_in_a_private_team():
    flaws, prob = Flaws(digits=6), om.Problem(reports=False)
    prob.model.add_subsystem("wing", PrivateElement(wing(flaws), ["span"]), promotes=["*"])
    prob.model.add_subsystem("gate", om.ExecComp("f = (span / 30 - 1)**2"), promotes=["*"])
    prob.model.set_input_defaults("span", 25.0)
    prob.model.add_objective("f")
    result = run(prob, max_evaluations={"wing": 40})
    assert "'wing' has spent its budget of 40 runs" in result.message
    assert len(flaws.runs) <= 40


@pytest.mark.parametrize("method", METHODS)
def test_a_spent_run_leaves_a_better_design_and_is_restarted(method):
    free = Flaws(digits=6)
    assert run(wing(free), method=method).success
    most = 3 * len(free.runs) // 4
    start = wing(Flaws()).setup()
    start.run_model()
    prob = wing(Flaws(digits=6))
    prob.driver = ATCDriver(disp=False, method=method, max_evaluations={"spar": most})
    prob.driver.add_recorder(om.SqliteRecorder("./run.sql"))
    assert prob.setup().run_driver().exit_status == "MAX_ITER"
    prob.cleanup()
    prob.run_model()
    assert violation(prob) < 1e-5
    assert objective(prob) <= (0.8 if method == "second_order" else 1.0) * objective(start)
    again = wing(Flaws(digits=6))
    assert_at_optimum(again, run(again, method=method, restart="./run.sql"), 5e-5)
    before = list(prob.driver.history.objective)
    assert before
    assert list(again.driver.history.objective[: len(before)]) == before


def test_a_spent_run_says_so_where_it_keeps_a_feasible_start():
    prob = wing(Flaws(digits=6))
    with pytest.warns(om.DriverWarning, match="holds its start"):
        run(prob, method="autonomous", max_evaluations={"spar": 50})
    assert prob.get_val("span") == pytest.approx(25.0)


@pytest.mark.parametrize("bad", [0, -5, 2.5, True, "100", [100], {"spar": 0}, {"spar": "9"}])
def test_a_budget_must_be_a_positive_whole_number(bad):
    with pytest.raises(ValueError, match="'max_evaluations'.*positive whole number"):
        ATCDriver(max_evaluations=bad)


def test_a_budget_for_no_element_is_refused_before_any_run():
    flaws = Flaws()
    with pytest.raises(ValueError, match="max_evaluations names 'sparr'.*Did you mean 'spar'"):
        run(wing(flaws), max_evaluations={"sparr": 50})
    assert not flaws.runs
