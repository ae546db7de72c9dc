"""Each element is an ordinary OpenMDAO problem."""

from itertools import product

import numpy as np
import openmdao.api as om
import pytest

import problems
from helpers import DRIVERS, assert_optimal, solve
from openmdao_atc import ATCDriver

CASES = [
    problems.sellar(),
    problems.geometric(2),
    problems.trajectory(),
    problems.multipoint_wing(),
    problems.aerostructural_wing(),
]


def assert_totals_are_right(subproblem):
    subproblem.run_model()
    checked = {}
    for name in subproblem.model.get_design_vars():
        # The variables are in the model's units, where a fixed step may be lost in rounding.
        step = 1e-6 * max(1, np.abs(subproblem.get_val(name)).max())
        checked |= subproblem.check_totals(wrt=[name], form="central", step=step, out_stream=None)
    assert checked
    for totals in checked.values():
        exact = totals["J_fwd"] if "J_fwd" in totals else totals["J_rev"]
        np.testing.assert_allclose(exact, totals["J_fd"], atol=1e-5 * max(1, np.abs(exact).max()))


@pytest.mark.parametrize(
    ("case", "driver"),
    [*product(CASES[:2], DRIVERS), *zip(CASES[2:], DRIVERS)],
    ids=lambda each: getattr(each, "__name__", str(each)),
)
def test_derivatives_pass_check_totals_and_checking_leaves_the_model_alone(driver, case):
    prob, _ = solve(case, driver)
    before = problems.objective(prob), prob.driver.get_design_var_values()
    for subproblem in prob.driver.subproblems.values():
        assert_totals_are_right(subproblem)
    np.testing.assert_equal((problems.objective(prob), prob.driver.get_design_var_values()), before)


def test_subproblems_exist_before_a_run_and_are_the_ones_that_run():
    case = problems.sellar()
    prob = case.setup(ATCDriver(subsystems=case.subsystems, disp=False))
    with pytest.raises(ValueError, match="Call final_setup"):
        _ = prob.driver.subproblems
    prob.final_setup()
    subproblems = prob.driver.subproblems
    assert list(subproblems) == ["cycle.d1", "cycle.d2", "system"]
    for subproblem in subproblems.values():
        assert isinstance(subproblem.driver, om.ScipyOptimizeDriver)
        assert_totals_are_right(subproblem)
    assert_optimal(prob, prob.run_driver(), case.optimum)
    assert prob.driver.subproblems == subproblems

    first = subproblems["cycle.d1"]
    first.run_model()
    for name in ("x", "y1", "y2"):
        assert first.get_val(name) == pytest.approx(prob.get_val(name), abs=1e-3)


def test_each_element_gets_its_own_subdriver_and_uses_it():
    made = []

    def subdriver():
        made.append(om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False))
        return made[-1]

    case = problems.geometric(2)
    prob, result = solve(case, subdriver=subdriver)
    assert_optimal(prob, result, case.optimum)
    assert made == [subproblem.driver for subproblem in prob.driver.subproblems.values()]
    assert all(driver.iter_count > 0 for driver in made)
