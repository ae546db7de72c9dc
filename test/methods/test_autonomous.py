"""The method that sees only the links."""

import pickle

import numpy as np
import openmdao.api as om
import pytest

import problems
from helpers import DRIVERS, assert_optimal, model, recorded, run, solve
from openmdao_atc.executors.executor import RankExecutor
from problems import teams


def slsqp():
    return om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False)


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize(
    "case", [problems.geometric(4), problems.sellar(), problems.speed_reducer()]
)
def test_it_needs_about_a_dozen_rounds(case, driver):
    prob, result = solve(case, driver, method="autonomous")
    assert_optimal(prob, result, case.optimum)
    assert result.iter_count <= 15


def test_targets_that_can_be_met_leave_no_objective_and_no_prices():
    prob, result = solve(problems.geometric_three_level(attainable=True), method="autonomous")
    assert result.success, result.message
    assert [prob.get_val("z1")[0], prob.get_val("z2")[0]] == pytest.approx([2.9, 3.1], abs=1e-5)


def test_a_subdriver_sees_the_names_bounds_and_scaling_as_declared(tmp_path):
    formulas = {"a": "fa = (x - 1)**2", "b": ["fb = (x - 3)**2 + (y - 2)**2", "g = x + y"]}
    prob = model(formulas, {"x": (0.5, -9, 9)}, ("fa", "fb"), {"g": {"upper": 2.5}})
    prob.model.add_design_var("y", lower=-1.0, upper=1.0, ref=4.0)

    def recording():
        driver = slsqp()
        driver.add_recorder(om.SqliteRecorder(tmp_path / "b.sql"))
        return driver

    result = run(prob, subsystems=["a", "b"], method="autonomous", subdriver={"b": recording})
    assert_optimal(prob, result, 3.5)
    prob.cleanup()
    last = om.CaseReader(tmp_path / "b.sql").get_cases("driver")[-1]
    assert last.get_design_vars(scaled=False)["y"] == pytest.approx(1.0)
    driver = prob.driver.subproblems["b"].driver
    assert driver.get_design_var_values()["y"] == pytest.approx(0.25)
    assert last.get_constraints(scaled=False)["g"] == pytest.approx(2.5, abs=1e-4)


def test_only_its_own_optimizer_moves_an_element():
    class Idle(om.ScipyOptimizeDriver):
        def run(self):
            self._problem().model.run_solve_nonlinear()
            return False

    prob = teams.chain(teams.in_the_open, 3, 4)
    options = {"method": "autonomous", "subdriver": {"team1": Idle}, "maxiter": 30}
    assert not run(prob, subsystems="team*", **options).success
    assert (prob.get_val("team1.x_own") == 1).all()


@pytest.mark.parametrize("method", ["autonomous", "alternating_directions", "multipliers"])
def test_the_bytes_per_round_do_not_grow_with_an_elements_inside(method, monkeypatch):
    send, sizes = RankExecutor.send, []

    def counting(self, verb, messages):
        replies = send(self, verb, messages)
        name = verb.__name__
        if name == "solve" or (sizes and name not in ("designs", "outputs", "scales", "snapshot")):
            sizes.append(len(pickle.dumps((messages, replies))))
        return replies

    monkeypatch.setattr(RankExecutor, "send", counting)

    def largest(inside):
        sizes.clear()
        run(teams.chain(teams.in_the_open, 2, inside), subsystems="team*", method=method, maxiter=4)
        return max(sizes)

    assert largest(100) <= 1.05 * largest(5)


def test_a_restart_takes_the_steps_of_an_unbroken_run(tmp_path):
    case = problems.geometric(3)
    whole, _ = solve(case, method="autonomous")
    recorded(case, tmp_path / "run.sql", method="autonomous", maxiter=3)
    prob, result = solve(case, method="autonomous", restart=tmp_path / "run.sql")
    assert_optimal(prob, result, case.optimum)
    assert prob.driver.history.objective[:4] == pytest.approx(
        whole.driver.history.objective[:4], 1e-4
    )


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("origin", [0.0, 1e6])
def test_any_units_and_origin(unit, origin):
    x = f"(x / {unit} - {origin})"
    formulas = {
        "a": [f"fa = ({x} - 1)**2", f"u = {unit} * {x}**2"],
        "b": f"fb = (u / {unit} - 3)**2",
    }
    start, lower, upper = unit * (origin + np.array([0.5, 0.0, 9.0]))
    prob = model(formulas, {"x": (start, lower, upper)}, ("fa", "fb"))
    best = np.roots([4, 0, -10, -2]).real.max()
    result = run(prob, subsystems=["a", "b"], method="autonomous")
    assert_optimal(prob, result, (best - 1) ** 2 + (best**2 - 3) ** 2)
    assert result.iter_count <= 15


def test_a_constraint_that_spans_the_elements():
    formulas = {"a": "fa = (x - 2)**2", "b": "fb = (y - 2)**2", "total": "g = x + y"}
    prob = model(formulas, {"x": (0, -9, 9), "y": (0, -9, 9)}, ("fa", "fb"), {"g": {"upper": 2}})
    for driver in DRIVERS:
        assert_optimal(prob, run(prob, driver, subsystems=["a", "b"], method="autonomous"), 2.0)
