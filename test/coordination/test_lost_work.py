"""A run that ends badly loses nothing, and says why."""

import numpy as np
import openmdao.api as om
import pytest

from helpers import model, run, tug_of_war
from openmdao_atc import ATCDriver, read_history
from openmdao_atc.reporting import plugin


class Bowl(om.ExplicitComponent):
    """Raises `trouble` from its call number `calls` on."""

    def __init__(self, trouble=None, calls=0):
        super().__init__()
        self.trouble, self.calls = trouble, calls

    def setup(self):
        self.add_input("x")
        self.add_output("u")
        self.declare_partials("u", "x", method="cs")

    def compute(self, inputs, outputs):
        self.calls -= 1
        if self.trouble and self.calls < 0:
            raise self.trouble
        outputs["u"] = inputs["x"] ** 2 + 0.1 * inputs["x"] ** 4


def bowl(part, **options):
    prob = model(
        {"a": part, "b": ["f = u + (y - 2)**2 + (y - u)**2", "g = y + x"]},
        {"x": (3, -9, 9), "y": (3, -9, 9)},
        constraints={"g": {"lower": 3.0}},
    )
    prob.driver = ATCDriver(subsystems=["a", "b"], disp=False, **options)
    prob.driver.add_recorder(om.SqliteRecorder("./cases.sql"))
    return prob.setup()


def run_and_close(prob):
    try:
        return prob.run_driver()
    finally:
        prob.cleanup()


def test_ctrl_c_early_in_a_restart_keeps_the_earlier_rounds():
    run_and_close(bowl(Bowl(), maxiter=3))
    with pytest.raises(KeyboardInterrupt):
        run_and_close(bowl(Bowl(KeyboardInterrupt()), restart="./cases.sql"))
    run_and_close(bowl(Bowl(), restart="./cases.sql", maxiter=1))
    assert read_history("cases.sql").rounds.tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("calls", [0, 4, 10, 16])
def test_the_start_comes_back_after_an_exception(calls):
    prob = bowl(Bowl(RuntimeError("no licence"), calls))
    with pytest.raises(RuntimeError, match="no licence"):
        run_and_close(prob)
    assert (prob.get_val("x"), prob.get_val("y")) == (3, 3)
    assert read_history("cases.sql").status == "UNFINISHED"


def test_a_report_that_cannot_be_written_is_a_warning():
    with pytest.warns(om.OpenMDAOWarning, match="disk full"), plugin.tolerated("the report"):
        raise OSError("disk full")


@pytest.mark.parametrize("limits", [{"upper": np.nan}, {"lower": np.inf}, {"equals": np.nan}])
def test_a_limit_that_nothing_meets_is_refused_before_any_analysis(limits):
    prob = model({"a": Bowl(RuntimeError("ran")), "b": "f = u"}, {"x": (3, -9, 9)})
    prob.model.add_constraint("u", **limits)
    with pytest.raises(ValueError, match="constraint 'u' has the limits"):
        run(prob, subsystems=["a", "b"])


def test_a_tolerance_below_rounding_still_finds_the_optimum():
    prob = tug_of_war(a="fa = exp(x)", b="fb = exp(2 - x)")
    assert run(prob, subsystems=["a", "b"], tol=1e-18).success
    assert prob.get_val("x") == pytest.approx(1.0, abs=1e-6)


@pytest.mark.parametrize("start", [0.5, 1.5])
def test_an_inactive_entry_of_a_ks_function_gets_a_sane_scale(start):
    loads = np.array([1.0, 4.0, 9.0])
    ones = np.ones((1, 3))
    formulas = {
        "stress": om.ExecComp("g = loads / x - 1", x=ones, g=ones, loads=loads * ones),
        "ks": om.KSComp(width=3, rho=50.0),
        "mass": om.ExecComp("f = sum(x)", x=ones),
    }
    prob = model(formulas, {"x": (start * ones, 0.1, 50)}, constraints={"KS": {"upper": 0.0}})
    assert run(prob, subsystems=list(formulas)).success
    # At the optimum, each bar's weight in the KS function is in proportion to `x**2 / load`.
    x = prob.get_val("x").ravel()
    weights = np.exp(50 * (loads / x - 1))
    np.testing.assert_allclose(weights, (x**2 / loads) / (x**2 / loads).sum(), rtol=2e-2)
