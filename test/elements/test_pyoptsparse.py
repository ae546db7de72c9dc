"""pyOptSparse's optimizers as inner drivers."""

import signal

import openmdao.api as om
import pytest

import problems
from helpers import DRIVERS, assert_optimal, solve

pytest.importorskip("pyoptsparse")
pytestmark = pytest.mark.parametrize("optimizer", ["IPOPT", "SLSQP"])
CASE = problems.sellar()


@pytest.fixture(autouse=True)
def _pythons_own_handler():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def inner(optimizer, disturbances=()):
    """Each disturbance comes once, in the midst of a solve."""
    pending = list(disturbances)

    class Inner(om.pyOptSparseDriver):
        def _compute_totals(self, *args, **kwargs):
            if pending and self._in_user_function:
                pending.pop()()
            return super()._compute_totals(*args, **kwargs)

    def make():
        driver = Inner(optimizer=optimizer, print_results=False)
        driver.opt_settings.update({"print_level": 0} if optimizer == "IPOPT" else {})
        return driver

    return make


@pytest.mark.parametrize("driver", DRIVERS)
def test_it_reaches_the_optimum(optimizer, driver):
    assert_optimal(*solve(CASE, driver, subdriver=inner(optimizer)), CASE.optimum)


def test_ctrl_c_ends_the_whole_run(optimizer):
    subdriver = inner(optimizer, [lambda: signal.raise_signal(signal.SIGINT)])
    prob = CASE.setup(DRIVERS[0](subsystems=CASE.subsystems, subdriver=subdriver, disp=False))
    with pytest.raises(KeyboardInterrupt):
        prob.run_driver()
    assert prob.driver.get_exit_status() == "INTERRUPTED"
    assert_optimal(prob, prob.run_driver(), CASE.optimum)


def test_ctrl_c_is_pythons_again_after_a_failed_gradient(optimizer):
    def fail():
        raise om.AnalysisError("no derivatives here")

    assert_optimal(*solve(CASE, subdriver=inner(optimizer, [fail])), CASE.optimum)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
