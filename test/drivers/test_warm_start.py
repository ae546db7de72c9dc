"""Sweeps by `warm_start` and by `restart`.

The least `sum(c / t)` with `sum(t) <= mass` is `sum(sqrt(c))**2 / mass`.
"""

import numpy as np
import openmdao.api as om
import pytest

from helpers import model
from openmdao_atc import ATCDriver, PrivateElement

METHODS = ["second_order", "autonomous"]
MUCH_DEARER = 1.25


class Panels(om.ExplicitComponent):
    """A code without derivatives."""

    def initialize(self):
        self.options.declare("factor", 1.0)
        self.calls = 0

    def setup(self):
        for name in ("t1", "t2", "load"):
            self.add_input(name)
        self.add_output("sag")
        self.declare_partials("*", "*", method="fd")

    def compute(self, inputs, outputs):
        self.calls += 1
        outputs["sag"] = self.options["factor"] * (inputs["load"] / inputs["t1"] + 4 / inputs["t2"])


def frame(mass=6.0, **options):
    prob = model(
        {"panels": Panels(), "rest": ["f = sag + 9 / t3", "mass = t1 + t2 + t3"]},
        {"t1": (4, 0.01, 50), "t2": (0.5, 0.01, 50), "t3": (1, 0.01, 50)},
        constraints={"mass": {"upper": mass}},
    )
    prob.driver = ATCDriver(subsystems=["panels", "rest"], disp=False, **options)
    return prob.setup()


def solved(prob, mass=6.0, load=1.0, factor=1.0):
    """The calls that it took."""
    prob.model.panels.calls, prob.model.panels.options["factor"] = 0, factor
    prob.model.set_constraint_options("mass", upper=mass)
    prob.set_val("load", load)
    result = prob.run_driver()
    assert result.success, result.message
    best = (factor**0.5 * (load**0.5 + 2) + 3) ** 2 / mass
    assert prob.get_val("f") == pytest.approx(best, rel=1e-5)
    return prob.model.panels.calls


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("changed", ["mass", "load", "factor"])
def test_a_warm_sweep_is_right_and_cheaper(method, changed):
    def sweep(warm_start):
        prob, rounds, calls = frame(method=method, warm_start=warm_start), 0, 0
        solved(prob)
        for share in (1.05, 1.1, 1.15):
            calls += solved(prob, **{changed: share * (6 if changed == "mass" else 1)})
            rounds += prob.driver.iter_count
        return np.array([rounds, calls])

    warm, cold = sweep(True), sweep(False)
    assert warm[0] < cold[0]
    assert warm[1] < cold[1]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("change", [{"mass": 60.0}, {"load": 900.0}, {"factor": 1e-2}], ids=str)
def test_a_large_change_is_not_much_dearer_than_a_cold_run(method, change):
    rounds = []
    for warm_start in (True, False):
        solved(prob := frame(method=method, warm_start=warm_start))
        solved(prob, **change)
        rounds.append(prob.driver.iter_count)
    assert rounds[0] <= 1.5 * rounds[1] + 1


def test_it_starts_from_the_present_design():
    solved(prob := frame(warm_start=True))
    prob.set_val("t1", 40.0)
    prob.driver.options["maxiter"] = 1
    assert not prob.run_driver().success
    assert prob.get_val("t1") > 2


@pytest.mark.parametrize("cause", ["failure", "cut", "objective's scale"])
def test_it_starts_cold_where_nothing_fits(cause):
    courses = []
    for warm_start in (True, False):
        solved(prob := frame(warm_start=False))
        if cause == "failure":
            prob.model.set_constraint_options("mass", upper=0.001)
            assert prob.run_driver().exit_status == "INFEASIBLE"
        elif cause == "cut":
            prob.driver.options["subsystems"] = ["rest", "panels"]
        else:
            prob.model.set_objective_options("f", ref=3.0, ref0=0.0)
        prob.driver.options["warm_start"] = warm_start
        solved(prob, mass=7.0)
        courses.append(prob.driver.history.objective.tolist())
    assert courses[0] == courses[1]


def test_workers_start_as_warm():
    rounds = []
    for workers in (1, 2):
        solved(prob := frame(warm_start=True, method="autonomous", workers=workers))
        solved(prob, mass=6.3)
        rounds.append(prob.driver.iter_count)
    assert rounds[0] == rounds[1]


def test_choices_are_searched_anew():
    prob = frame(warm_start=True, choices={"t3": [1.0, 3.0, 6.0]})
    for mass, t3 in [(6.0, 3.0), (12.0, 6.0)]:
        prob.model.set_constraint_options("mass", upper=mass)
        assert prob.run_driver().success
        assert prob.get_val("f") == pytest.approx(9 / t3 + 9 / (mass - t3), rel=1e-5)


def test_teams_start_warm_unless_the_scales_are_stale():
    def sweep(warm_start):
        own = model({"c": "sag = 1 / t1 + 4 / t2"}, {}, [])
        prob = model(
            {
                "team": PrivateElement(own, inputs=["t1", "t2"], outputs=["sag"]),
                "rest": ["f = k * (sag + 9 / t3)", "mass = t1 + t2 + t3"],
            },
            {"t1": (4, 0.01, 50), "t2": (0.5, 0.01, 50), "t3": (1, 0.01, 50)},
            constraints={"mass": {"upper": 6.0}},
        )
        prob.driver, courses = ATCDriver(disp=False, warm_start=warm_start), []
        prob.setup()
        for mass, k in [(6.0, 1.0), (6.3, 1.0), (7.0, 1e-9)]:
            prob.model.set_constraint_options("mass", upper=mass)
            prob.set_val("k", k)
            assert prob.run_driver().success
            found = [prob.get_val(f"t{i}").item() for i in (1, 2, 3)]
            np.testing.assert_allclose(found, mass / 6 * np.array([1, 2, 3]), rtol=3e-3)
            courses.append(prob.driver.history.inconsistency)
        return courses

    warm, cold = sweep(True), sweep(False)
    assert warm[1].size <= cold[1].size
    assert warm[1][0] < cold[1][0] / 2
    assert warm[2][0] == pytest.approx(cold[2][0], rel=0.01)


@pytest.mark.filterwarnings("ignore:The model's response differs")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("changed", ["mass", "load"])
def test_a_chain_of_restarts_is_not_much_dearer_than_cold_runs(method, changed):
    cold, calls = frame(method=method), np.zeros(2)
    for k, share in enumerate((1.0, 1.05, 1.1, 1.15)):
        prob = frame(method=method, restart="cases.sql" if k else None)
        prob.driver.add_recorder(om.SqliteRecorder("./cases.sql"))
        change = {changed: share * (6 if changed == "mass" else 1)}
        calls += bool(k) * np.array([solved(prob, **change), solved(cold, **change)])
        prob.cleanup()
    assert calls[0] <= MUCH_DEARER * calls[1]
