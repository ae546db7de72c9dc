"""Top-level targets. `s = x + y` and `d = x - y` can't both be large on the unit disk."""

from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from scipy.optimize import minimize

from helpers import DRIVERS, model, words
from openmdao_atc import ATCDriver, PrivateElement, read_history, verify
from openmdao_atc.errors import SetupError
from openmdao_atc.reporting.page import write_report
from problems.codes import Code, Flaws

STRETCH = {"s": 2.0, "d": (1.0, 0.5)}


def disk(targets, driver=ATCDriver, objectives=(), a="s = x + y", **options):
    prob = model(
        {"a": a, "b": ["d = x - y", "size = x**2 + y**2", "cost = 3 * y**2"], "c": "far = z**2"},
        {"x": (0.3, -5, 5), "y": (0.1, -5, 5), "z": (3.0, -5, 5)},
        objectives,
        {"size": {"upper": 1.0}, "far": {"lower": 1.0}},
    )
    options = {"subsystems": ["a", "b", "c"], "disp": False, **options}
    prob.driver = driver(targets=targets, **options)
    return prob.setup()


def least(weight=0.0):
    def misses(p):
        return ((p[0] + p[1]) / 2 - 1) ** 2 + ((p[0] - p[1] - 1) / 0.5) ** 2 + weight * p[1] ** 2

    inside = {"type": "ineq", "fun": lambda p: 1 - p @ p}
    return minimize(misses, [0.3, 0.1], constraints=inside, method="SLSQP", tol=1e-13)


def reported(history):
    write_report(history, Path("report.html"))
    html = Path("report.html").read_text(encoding="utf-8")
    return words(html.partition("</style>")[2])


@pytest.mark.parametrize("method", ["second_order", "autonomous"])
@pytest.mark.parametrize("driver", DRIVERS)
def test_targets_out_of_reach_are_missed_least(driver, method):
    prob, right = disk(STRETCH, driver, method=method), least()
    assert prob.run_driver().success
    assert prob.driver.history.final_objective == pytest.approx(right.fun, rel=1e-5)
    assert prob.get_val("s") == pytest.approx(right.x.sum(), rel=1e-3)
    assert verify(prob).success


def test_a_stock_subdriver_and_a_published_method_see_the_targets():
    slsqp = lambda: om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False)  # noqa: E731
    prob = disk(STRETCH, method="alternating_directions", subdriver=slsqp, tol=1e-5)
    assert prob.run_driver().success
    assert prob.driver.history.final_objective == pytest.approx(least().fun, rel=1e-4)


def test_the_misses_are_added_to_an_objective():
    prob = disk(STRETCH, objectives=["cost"])
    assert prob.run_driver().success
    assert prob.driver.history.final_objective == pytest.approx(least(3.0).fun, rel=1e-5)
    assert prob.driver.history.objective_name == "cost + squared misses"


@pytest.mark.parametrize("method", ["second_order", "autonomous"])
def test_targets_within_reach_are_met(method):
    prob = disk({"s": 0.8, "d": (0.0, 0.1), "z": 2.0}, method=method)
    assert prob.run_driver().success
    found = [prob.get_val(name).item() for name in "xyz"]
    assert found == pytest.approx([0.4, 0.4, 2.0], abs=1e-3)


def test_a_noisy_code_has_a_target():
    code = Code(lambda x, y: [x + y], "x y", "s", Flaws(digits=5))
    prob = disk(STRETCH, a=code)
    assert prob.run_driver().success
    assert prob.driver.history.final_objective == pytest.approx(least().fun, rel=1e-3)


@pytest.mark.parametrize(
    ("targets", "right"),
    [
        ({"v": [[1.0, 2.0], [3.0, 40.0]]}, [1, 2, 3, 10]),
        ({"v": (np.array([1.0, 0.0, 3.0, 4.0]), 0.5)}, [1, 0, 3, 4]),
        ({"v": 3}, [3, 3, 3, 3]),
        ({"v[1]": 4.0, "v[2]": (30.0, 1.0)}, [2, 4, 10, 2]),
    ],
)
def test_arrays_and_their_entries_have_targets_in_the_variables_units(targets, right):
    shape = {"shape": (2, 2)}
    twice = om.ExecComp("v = 2 * u", u=shape, v=shape | {"units": "km"})
    prob = model({"a": twice}, {"u": (np.ones((2, 2)), -5, 5)}, ())
    prob.driver = ATCDriver(targets=targets, disp=False)
    assert prob.setup().run_driver().success
    assert prob.get_val("v").ravel() == pytest.approx(right, abs=2e-3)
    assert prob.driver.history.targets["v"].units == "km"


@pytest.mark.parametrize("whose", ["integrator", "team"])
def test_a_teams_output_has_a_target(whose):
    formulas = ["s = x + y", "d = x - y", "size = x**2 + y**2"]
    own = model({"a": formulas}, {"y": (0.1, -5, 5)}, (), {"size": {"upper": 1.0}})
    own.driver = ATCDriver(targets={"s": 2.0} if whose == "team" else None)
    prob = model({"team": PrivateElement(own, ["x"], ["s", "d"])}, {"x": (0.3, -5, 5)}, ())
    prob.driver = ATCDriver(targets={"d": (1.0, 0.5)} if whose == "team" else STRETCH, disp=False)
    assert prob.setup().run_driver().success
    assert prob.driver.history.final_objective == pytest.approx(least().fun, rel=1e-5)
    assert "any limits within team" in reported(prob.driver.history)


@pytest.mark.parametrize("warm_start", [False, True])
def test_other_targets_hold_in_the_next_run(warm_start):
    prob = disk({"s": 0.5, "d": 0.3}, warm_start=warm_start)
    assert prob.run_driver().success
    prob.driver.options["targets"] = STRETCH
    assert prob.run_driver().success
    assert prob.driver.history.final_objective == pytest.approx(least().fun, rel=1e-5)


def test_a_recording_has_the_targets_and_restarts_with_others(monkeypatch):
    monkeypatch.setenv("OPENMDAO_REPORTS", "1")
    prob = disk({"s": 3.0, "d": 0.3})
    prob.driver.add_recorder(om.SqliteRecorder("./run.sql"))
    prob.driver.recording_options["record_derivatives"] = True
    assert prob.run_driver().success
    prob.cleanup()
    assert read_history("run.sql") == prob.driver.history
    assert prob.driver.history.targets["s"].misses == pytest.approx(prob.get_val("s") / 3 - 1)
    assert (later := disk(STRETCH, restart="run.sql")).run_driver().success
    assert later.driver.history.final_objective == pytest.approx(least().fun, rel=1e-5)


def test_attainable_ignores_the_targets():
    assert disk(STRETCH).driver.attainable("far") == pytest.approx(25, rel=1e-5)


def test_the_report_leads_with_each_target_and_what_holds_it_back():
    prob = disk(STRETCH | {"z": 2.0})
    prob.run_driver()
    text = reported(prob.driver.history)
    assert text.index("Top-level targets") < text.index("Constraint")
    assert f"s missed size 2 {least().x.sum():.3f}"[:-1] in text
    assert "z met 2 2" in text
    prob = disk({"s": 2.0, "z": 9.0})
    prob.run_driver()
    assert "z missed the bound on z 9 5 9 -0.444" in reported(prob.driver.history)


@pytest.mark.parametrize(
    ("targets", "advice"),
    [
        ([("s", 1.0)], "must be a dict"),
        ({"s": 0.0}, "'s' a target of zero.*Give it a tolerance"),
        ({"s": (1.0, 0.0)}, "must be positive"),
        ({"s": (1.0, -2.0)}, "must be positive"),
        ({"s": (1.0, 2.0, 3.0)}, "as a list"),
        ({"s": "1200"}, "needs a number"),
        ({"s": True}, "needs a number"),
        ({"s": [[1.0], [1.0, 2.0]]}, "needs a number"),
        ({"s": float("nan")}, "must be finite"),
        ({3: 1.0}, "variables' names"),
        ({"sise": 1.0}, "not a variable.*Did you mean 'size'"),
        ({"s": [1.0, 2.0]}, "shape.*go in a tuple"),
        ({"s[1]": 1.0}, "only 1 entries"),
        ({"s": 1.0, "a.s": 2.0}, "two values"),
        ({"a.x": 1.0}, "Name its source, 'x'"),
        ({"k": 2.0}, "no design variable reaches 'k'"),
    ],
)
def test_nonsense_is_refused_before_any_analysis(targets, advice):
    flaws = Flaws()
    code = Code(lambda x, y, k: [x + y], "x y k", "s", flaws)
    with pytest.raises((TypeError, ValueError, SetupError), match=advice):
        disk(targets, a=code).run_driver()
    assert not flaws.runs
