"""With default options, every driver reaches every known optimum."""

import numpy as np
import openmdao.api as om
import pytest

import problems
from helpers import DRIVERS, assert_optimal, solve
from openmdao_atc import ATCDriver

PAPERS = [*(problems.geometric(split) for split in (1, 2, 3, 4)), problems.speed_reducer()]
OTHERS = [
    problems.geometric_small(),
    problems.geometric_three_level(),
    problems.geometric_three_level(attainable=True),
    problems.michalek_toy(),
    problems.mikulecka_1(),
    problems.mikulecka_2(),
    problems.sellar(),
    problems.network(),
]
LIBRARIES = [problems.trajectory(), problems.multipoint_wing(), problems.aerostructural_wing()]


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("case", PAPERS, ids=str)
def test_the_papers_problems_take_few_rounds(driver, case):
    prob, result = solve(case, driver)
    assert_optimal(prob, result, case.optimum)
    assert result.iter_count <= 15
    for name, value in case.design.items():
        assert prob.get_val(name) == pytest.approx(value, rel=2e-3)


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("case", OTHERS + LIBRARIES, ids=str)
def test_reaches_the_all_in_one_optimum(driver, case):
    prob, result = solve(case, driver)
    assert_optimal(prob, result, case.optimum)


@pytest.mark.parametrize("case", [problems.geometric(2), problems.sellar()], ids=str)
def test_alternating_directions_reaches_it_too(case):
    prob, result = solve(case, method="alternating_directions")
    assert_optimal(prob, result, case.optimum)


@pytest.mark.parametrize("driver", DRIVERS)
def test_reaches_one_of_the_beams_two_local_optima(driver):
    case = problems.beams_and_rods()
    prob, result = solve(case, driver)
    is_second = prob.get_val("F3") > 300
    assert_optimal(prob, result, 7.0240 if is_second else case.optimum)


def test_a_given_hierarchy_is_used(capsys):
    case = problems.geometric_three_level()
    prob, result = solve(case, hierarchy=case.hierarchy, disp=True)
    assert_optimal(prob, result, case.optimum)
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    for parent, children in case.hierarchy.items():
        for child in children:
            assert any(line[0] == child and line[-1] == parent for line in lines)


@pytest.mark.parametrize("case", [problems.sellar(), *LIBRARIES], ids=str)
def test_the_model_behaves_like_a_fresh_one_afterwards(case):
    prob, _ = solve(case)
    fresh = case.setup()
    fresh.final_setup()
    for meta in prob.model.get_design_vars().values():
        fresh.set_val(meta["source"], prob.get_val(meta["source"]))
    left = problems.objective(prob)
    prob.run_model()
    fresh.run_model()
    assert left == pytest.approx(problems.objective(fresh), rel=1e-7)
    assert problems.objective(prob) == pytest.approx(problems.objective(fresh), rel=1e-7)
    ours, theirs = (p.compute_totals(return_format="array") for p in (prob, fresh))
    np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6 * np.abs(theirs).max())


def test_it_can_be_assigned_after_setup_run_twice_and_replaced():
    case = problems.sellar()
    prob = case.setup()
    prob.run_model()
    prob.driver = ATCDriver(subsystems=case.subsystems, disp=False)
    assert_optimal(prob, prob.run_driver(), case.optimum)
    assert_optimal(prob, prob.run_driver(), case.optimum)
    prob.set_val("x", 7.0)
    assert_optimal(prob, prob.run_driver(), case.optimum)
    prob.setup()
    assert_optimal(prob, prob.run_driver(), case.optimum)
    prob.set_val("x", 7.0)
    prob.driver = om.ScipyOptimizeDriver(tol=1e-9, disp=False)
    assert_optimal(prob, prob.run_driver(), case.optimum)


@pytest.mark.parametrize("method", ["second_order", "alternating_directions"])
@pytest.mark.parametrize("maxiter", [2, 500])
def test_the_whole_model_is_solved_at_most_twelve_times(method, maxiter):
    case = problems.sellar()
    prob = case.build()
    prob.driver = ATCDriver(subsystems=case.subsystems, method=method, maxiter=maxiter, disp=False)
    prob.model.add_recorder(om.SqliteRecorder("./root.sql"))
    prob.setup()
    prob.run_driver()
    prob.cleanup()
    assert 2 <= len(om.CaseReader("root.sql").list_cases("root", out_stream=None)) <= 12
