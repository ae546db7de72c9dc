"""Teams agree, or are shown not to, as surely as one model."""

import json

import numpy as np
import openmdao.api as om
import pytest

from helpers import model, run
from openmdao_atc import PrivateElement
from openmdao_atc.protocol import wire
from openmdao_atc.protocol.element import most_margins
from openmdao_atc.teams.problem import ServedProblem
from openmdao_atc.teams.team import Team
from problems import teams
from problems.wide_links import wide_links

PLANE = {"x": (1.0, -5, 5), "y": (1.0, -5, 5)}


def team(formulas, variables, inputs, outputs=(), objectives=(), constraints=None):
    own = model({"calc": formulas}, variables, objectives, constraints)
    return PrivateElement(own, list(inputs), list(outputs))


def test_a_ratio_is_maximized_without_passing_its_pole():
    """5a / (0.02 + a²/2) is largest at a = 0.2."""
    drag = "drag = 0.02 + 0.5 * a**2 + 0.01 * (c - 1)**2"
    parts = {
        "wing": team("lift = 5 * a", {}, "a", ["lift"]),
        "body": team(drag, {"c": (2.0, 0, 3)}, "a", ["drag"]),
        "top": "f = -lift / drag",
    }
    assert run(prob := model(parts, {"a": (0.1, 0.01, 0.4)})).success
    assert prob.get_val("f") == pytest.approx(-25, rel=1e-5)


def test_an_element_without_links_reaches_a_distant_optimum():
    prob = model({"c": "f = (x - 30)**2 / 900 + 1"}, {"x": (1.0, 0, 1e4)})
    assert run(prob, method="autonomous").success
    assert prob.get_val("x") == pytest.approx(30, rel=1e-2)


@pytest.mark.parametrize(("least", "status"), [(3.0, "INFEASIBLE"), (1.4, "SUCCESS")])
def test_a_half_plane_and_a_disc(least, status):
    """They meet up to x + y = √2."""
    one = team(["f = x**2 + y**2", "g = x + y"], PLANE, "xy", (), "f", {"g": {"lower": least}})
    two = team("h = x**2 + y**2", PLANE, "xy", constraints={"h": {"upper": 1.0}})
    result = run(model({"one": one, "two": two}, {}, ()))
    assert result.exit_status == status
    assert result.iter_count <= 15
    assert result.success or "over the links 'x', 'y'" in result.message


def test_a_start_at_the_violations_maximum_is_no_conflict():
    """The point of a circle that is nearest to (20, -20), from the centre."""
    circle = team("h = (x**2 + y**2) / 100", {}, "xy", constraints={"h": {"equals": 1.0}})
    parts = {"cost": team("f = (x - 20)**2 + (y + 20)**2", {}, "xy", (), "f"), "circle": circle}
    prob = model(parts, dict.fromkeys("xy", (0.0, None, None)), ())
    assert run(prob).success
    assert prob.get_val("x") == pytest.approx(50**0.5, rel=1e-3)


def test_a_link_in_tiny_units_is_not_left_at_its_start():
    """(x/1e6 - 1)² + (x/1e6 - 3)² + 1 is least at x = 2e6, and its slope at zero is only 8e-6."""
    parts = {
        name: team(
            f"f = (x / 1e6 - {centre})**2 + (u - 1)**2 + 0.5", {"u": (0.0, -5, 5)}, "x", (), "f"
        )
        for name, centre in (("a", 1), ("b", 3))
    }
    assert run(prob := model(parts, {"x": (0.0, None, None)}, ())).success
    assert prob.get_val("x") == pytest.approx(2e6, rel=1e-2)


def test_wider_links_take_hardly_more_rounds():
    rounds = []
    for entries in (8, 35):
        prob, optimum = wide_links(entries)
        result = run(prob)
        assert result.success
        assert prob.driver.history.final_objective == pytest.approx(optimum, rel=1e-5)
        rounds.append(result.iter_count)
    assert rounds[1] <= min(2 * rounds[0], 16)


class _FixedTolerance(om.ScipyOptimizeDriver):
    """Stands for an optimizer whose tolerance can't be set from outside."""

    def run(self):
        self.options["tol"] = 1e-6
        return super().run()


@pytest.mark.parametrize("driver", [om.ScipyOptimizeDriver, _FixedTolerance])
def test_teams_agree_with_their_own_optimizers(driver):
    def with_own(name):
        own, inputs, outputs = getattr(teams, name)()
        own.driver = driver(optimizer="SLSQP", disp=False)
        return PrivateElement(own, inputs, outputs)

    result = run(prob := teams.sellar(with_own))
    assert result.success
    assert result.iter_count <= 15
    assert prob.driver.history.final_objective == pytest.approx(teams.SELLAR_OPTIMUM, rel=1e-5)


def test_teams_that_know_no_margins_still_agree(monkeypatch):
    """They answer with a block over their links alone, after a full solve."""
    answer = Team.answer
    newer = (
        "margins accuracy slopes shift change violation_cost curvature margin_lower margin_upper"
    )

    def without(line):
        return wire.encode(**{k: v for k, v in json.loads(line).items() if k not in newer.split()})

    monkeypatch.setattr(Team, "answer", lambda own, line: without(answer(own, without(line))))
    assert run(prob := teams.chain(teams.in_this_process, 3, 5)).success
    reference = teams.chain(teams.in_the_open, 3, 5)
    assert run(reference).success
    optimum = reference.driver.history.final_objective
    assert prob.driver.history.final_objective == pytest.approx(optimum, rel=1e-5)


def test_a_reply_has_the_same_size_however_many_limits_the_team_has():
    sizes = []
    for inside in (3, 60):
        served = Team(ServedProblem(*teams.member(0, inside)))
        served.answer(wire.encode(ask="start", inputs=[1, 1]))
        penalty = {"targets": np.ones(3), "multipliers": np.zeros(3), "weights": np.ones(3)}
        request = wire.encode(ask="solve", round=1, margins=most_margins(3), **penalty)
        sizes.append({k: np.size(v) for k, v in json.loads(served.answer(request)).items()})
    assert sizes[0] == sizes[1]
    assert sizes[0]["block"] == (3 + most_margins(3)) ** 2
