"""What users of OpenMDAO's own drivers expect of any driver."""

import sqlite3
from contextlib import closing

import numpy as np
import openmdao.api as om
import pytest

from helpers import assert_optimal, model, run, tug_of_war
from openmdao_atc import ATCDriver, read_history, verify

CUT = ["a", "b"]


class Plain(om.ExplicitComponent):
    """`output = function(value)`, with differenced partials."""

    def __init__(self, output, reads, function):
        super().__init__()
        self.output, self.reads, self.function, self.flags = output, reads, function, set()

    def setup(self):
        self.add_input(self.reads)
        self.add_output(self.output)
        self.declare_partials("*", "*", method="fd")

    def compute(self, inputs, outputs):
        self.flags.add(self.under_finite_difference)
        outputs[self.output] = self.function(inputs[self.reads].item())


@pytest.mark.parametrize("settings", [{}, {"step": 1e-3, "form": "central"}], ids=str)
@pytest.mark.parametrize("size", [1e-7, 1.0, 1e11])
def test_approx_totals_gives_a_link_a_step_of_its_own_size(size, settings):
    source = Plain("y", "x", lambda x: size * x**2)
    formulas = {"a": source, "b": Plain("f", "y", lambda y: y / size + 9 * size / y)}
    prob = model(formulas, {"x": (4, 0.5, 9)})
    prob.model.approx_totals(**settings)
    assert_optimal(prob, run(prob, subsystems=CUT), 6.0)
    assert source.flags == {False, True}


def test_approx_totals_steps_forward_by_default():
    seen = []
    formulas = {"a": Plain("y", "x", lambda x: seen.append(x) or x + 2), "b": "f = y**2"}
    prob = model(formulas, {"x": (1, 0, 9)})
    prob.model.approx_totals()
    assert_optimal(prob, run(prob, subsystems=CUT), 4.0)
    assert min(seen) == 0


@pytest.mark.parametrize("error", [RuntimeError, AssertionError, LookupError])
def test_a_guard_that_only_a_copy_can_trip_backs_off(error):
    tripped = []

    def guarded(y):
        if y <= 0:
            tripped.append(y)
            raise error("y must be positive")
        return y + 0.01 / y

    prob = model({"a": "y = 0.2 + x**2", "b": Plain("f", "y", guarded)}, {"x": (3, -5, 5)})
    assert_optimal(prob, run(prob, subsystems=CUT), 0.25)
    assert not tripped  # Outside a loop, a copy has its response's value.
    assert_optimal(prob, run(prob, subsystems=CUT, method="alternating_directions"), 0.25, 1e-4)
    assert tripped


def fenced(error, fence, start):
    """The optimum is at `x = 1`, on a linear constraint. The code raises beyond the fence."""
    tripped = []

    def guarded(x):
        if x > fence:
            tripped.append(x)
            raise error("out of range")
        return (x - 3) ** 2

    formulas = {"a": "g = 2 * x", "b": Plain("f", "x", guarded)}
    return model(formulas, {"x": (start, -5, 50)}, constraints={"g": {"upper": 2.0}}), tripped


@pytest.mark.parametrize(
    ("fence", "start"),
    [(1.00001, 0.999), (1.002, 0.999), (1.002, 0.5)],
    ids=["for noise", "for scales", "for the check"],
)
@pytest.mark.parametrize("error", [RuntimeError, AssertionError, LookupError])
def test_a_guard_that_only_a_probe_trips_does_not_end_the_run(error, fence, start):
    prob, tripped = fenced(error, fence, start)
    assert_optimal(prob, run(prob, subsystems={"all": CUT}), 4.0)
    assert tripped


@pytest.mark.parametrize("fence", [0.50001, 0.502], ids=["for noise", "for the check"])
def test_a_guard_that_stops_the_probes_lets_no_poor_design_pass(fence):
    prob, tripped = fenced(RuntimeError, fence, start=0.5)
    prob.setup()
    assert not verify(prob)
    assert tripped


def test_a_constant_objective_solves_the_constraints():
    formulas = {"a": "u = x**2", "b": "g = u * y", "dummy": om.IndepVarComp("f", 0.0)}
    constraints = {"u": {"equals": 4.0}, "g": {"equals": 12.0}}
    prob = model(formulas, dict.fromkeys("xy", (1, 0, 9)), constraints=constraints)
    with pytest.warns(om.DriverWarning, match="only seeks a design that meets the constraints"):
        assert run(prob, subsystems=CUT).success
    assert [prob.get_val("x").item(), prob.get_val("y").item()] == pytest.approx([2, 3], rel=1e-5)


def test_debug_print_shows_the_start_and_every_round_and_the_result_has_times(capsys):
    result = run(tug_of_war(), subsystems=CUT, debug_print=["desvars", "objs"])
    assert capsys.readouterr().out.count("Design Vars") == 1 + result.iter_count
    assert result.model_time > 0
    assert result.deriv_time > 0


def test_it_claims_no_support_for_what_it_refuses():
    prob = tug_of_war()
    run(prob, subsystems=CUT)
    assert not prob.driver.supports["integer_design_vars"]
    assert not prob.driver.supports["distributed_design_vars"]


def test_find_feasible_withdraws_the_verdict():
    prob = model({"a": "u = 2 * x", "b": "f = u**2"}, {"x": (1, -9, 9)}, ["f"], {"u": {"lower": 1}})
    if not hasattr(prob, "find_feasible"):
        pytest.skip("this OpenMDAO has no find_feasible")
    assert run(prob, subsystems=CUT).success
    prob.find_feasible(iprint=0)
    assert (prob.driver.get_exit_status(), prob.driver.result.message) == ("NOT_RUN", "")


def test_the_scaling_report_is_written(monkeypatch):
    monkeypatch.delenv("OPENMDAO_REPORTS", raising=False)
    monkeypatch.delenv("TESTFLO_RUNNING", raising=False)
    prob = om.Problem(tug_of_war().model, reports=["scaling"])
    run(prob, subsystems=CUT)
    assert (prob.get_reports_dir() / "driver_scaling_report.html").is_file()


def test_options_as_people_type_them():
    assert run(tug_of_war(), subsystems=CUT, tol=np.float32(1e-6)).success
    with pytest.raises(ValueError, match="is the text '1e-6'"):
        ATCDriver(tol="1e-6")
    with pytest.raises(ValueError, match=r"Give a list: \['a', 'b'\]"):
        run(tug_of_war(), subsystems="a, b")


def test_an_input_left_as_nan_is_named():
    formulas = {"a": om.ExecComp("y = rho * x", rho=np.nan), "b": "f = y**2"}
    with pytest.raises(ValueError, match="'rho' is NaN"):
        run(model(formulas, {"x": (1, -9, 9)}), subsystems=CUT)


def test_a_recording_at_home_restarts_and_a_locked_one_is_not_called_damaged(tmp_path, monkeypatch):
    path, prob = tmp_path / "first.sql", tug_of_war(a="fa = (x - 1)**4")
    prob.driver = ATCDriver(subsystems=CUT, disp=False, maxiter=1)
    prob.driver.add_recorder(om.SqliteRecorder(path))
    prob.setup().run_driver()
    prob.cleanup()
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    assert run(tug_of_war(a="fa = (x - 1)**4"), subsystems=CUT, restart="~/first.sql").success
    with closing(sqlite3.connect(path)) as other:
        other.execute("BEGIN EXCLUSIVE")
        with pytest.raises(ValueError, match="is locked"):
            read_history(path)
