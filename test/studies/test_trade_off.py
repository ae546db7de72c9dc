"""Trade-offs, against curves in closed form."""

import csv
import sys
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest

from helpers import DRIVERS, model, words
from openmdao_atc import ATCDriver, PrivateElement, read_history
from openmdao_atc.errors import SetupError
from problems import teams
from problems.codes import Code, Flaws

METHODS = ["second_order", "autonomous"]


def driven(prob, driver=ATCDriver, **options):
    prob.driver = driver(**{"subsystems": ["a", "b"], "disp": False, **options})
    return prob.setup()


def beam(b="modulus = w * h**2 / 6", **limit):
    """The depth grows until it is 6, and from then on the width."""
    return model(
        {"a": "mass = w * h", "b": b},
        {"w": (2.0, 0.5, 5.0), "h": (3.0, 0.5, 6.0)},
        ["mass"],
        {"modulus": limit or {"lower": 4.0}},
    )


def least_mass(modulus):
    return np.where(modulus < 3, np.sqrt(3 * modulus), modulus)


def two_objectives(first, second, variables, **constraints):
    formulas = {"a": f"first = {first}", "b": second if isinstance(second, list) else [second]}
    return model(formulas, variables, ["first", "second"], constraints)


def unevenness(curve):
    steps = [np.diff(own) / np.ptp(own) for own in (curve.limits, curve.objectives)]
    gaps = np.hypot(*steps)[~np.array(curve.gaps)]
    return gaps.max() / gaps.mean()


def state(prob):
    return prob.model._outputs.asarray().tolist(), prob.model._inputs.asarray().tolist()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("driver", DRIVERS)
def test_a_curve_with_a_corner_has_its_values_slopes_and_designs(driver, method):
    prob = driven(beam(), driver, method=method)
    prob.final_setup()
    before = state(prob)
    curve = prob.driver.trade_off("modulus", between=(8.0, 0.25), points=7)
    assert state(prob) == before
    assert prob.driver.history is None
    assert (curve.limits.size, curve.limits[0], curve.limits[-1]) == (7, 0.25, 8.0)
    assert curve.objectives == pytest.approx(least_mass(curve.limits), rel=2e-5)
    slopes = np.where(curve.limits < 3, 1.5 / np.sqrt(3 * curve.limits), 1.0)
    assert curve.slopes == pytest.approx(slopes, rel=5e-3)
    assert curve.active == [[f"bound on {'w' if at < 3 else 'h'}"] for at in curve.limits]
    assert unevenness(curve) < 1.2
    assert not any(curve.gaps)
    for name, value in curve.designs[3].items():
        prob.set_val(name, value)
    prob.run_model()
    assert prob.get_val("mass") == pytest.approx(curve.objectives[3])


@pytest.mark.parametrize("method", METHODS)
def test_it_finds_its_own_ends(method):
    curve = driven(beam(), method=method).driver.trade_off("modulus", points=5)
    assert curve.limits[[0, -1]] == pytest.approx([0.5**3 / 6, 30], rel=1e-3)
    assert curve.objectives == pytest.approx(least_mass(curve.limits), rel=1e-4)
    assert curve.limits.size == 5


@pytest.mark.parametrize("method", METHODS)
def test_a_limit_that_cannot_be_met_is_reported_and_the_rest_is_swept(method, capsys):
    driver = driven(beam(), method=method, disp=True).driver
    with pytest.warns(om.DriverWarning, match="'modulus' at 50"):
        curve = driver.trade_off("modulus", between=(0.001, 50), points=5)
    assert list(curve.unmet) == [50]
    assert "no nearer than 30" in curve.unmet[50]
    # The loosest limit is idle, so the curve begins at what the lightest beam has anyway.
    assert curve.limits[[0, -1]] == pytest.approx([0.5**3 / 6, 30], rel=1e-3)
    assert curve.limits.size == 5
    lines = capsys.readouterr().out.splitlines()
    assert all(any(line.split()[0] == f"{at:.8g}" for line in lines) for at in curve.limits)
    assert lines[-1] == "The curve has 5 points, and 1 limit not met."


def test_a_range_with_no_limit_that_can_be_met_gives_no_point():
    with pytest.warns(om.DriverWarning, match="no verified optimum"):
        curve = driven(beam()).driver.trade_off("modulus", between=(40, 50))
    assert sorted(curve.unmet) == [40, 50]
    assert not curve.limits.size


def test_a_curve_without_an_end_asks_for_a_range():
    prob = model({"a": "f = -x - y", "b": "g = x**2 + y**2"}, dict.fromkeys("xy", (1, None, None)))
    prob.model.add_constraint("g", upper=4.0)
    with pytest.raises(RuntimeError, match="give them with between"):
        driven(prob).driver.trade_off("g")


def test_scalers_units_and_a_maximized_objective_change_nothing():
    meters = om.ExecComp("modulus = w * h**2 / 6", modulus={"units": "m"})
    prob = model({"a": "gain = 7 - w * h", "b": meters}, {"w": (2, 0.5, 5), "h": (3, 0.5, 6)}, ())
    prob.model.add_objective("gain", scaler=-1e3, adder=5.0)
    prob.model.add_constraint("modulus", lower=400.0, units="cm", ref=50.0, alias="stiff")
    curve = driven(prob).driver.trade_off("stiff", between=(4, 8), points=3)
    assert (curve.units, curve.objective_name) == ("m", "gain")
    assert curve.objectives == pytest.approx(7 - curve.limits, abs=1e-4)
    assert curve.slopes == pytest.approx(-1, rel=1e-3)


def test_a_maximized_objective_is_held_from_below():
    prob = model({"a": "mass = w * h", "b": "modulus = w * h**2 / 6"}, {"w": (2, 0.5, 5)}, ["mass"])
    prob.model.set_input_defaults("h", 3.0)
    prob.model.add_design_var("h", lower=0.5, upper=6.0)
    prob.model.add_objective("modulus", ref=-10.0)
    curve = driven(prob).driver.trade_off("modulus", points=4)
    assert curve.limits[-1] == pytest.approx(30, rel=1e-3)
    assert curve.objectives == pytest.approx(least_mass(curve.limits), rel=1e-4)


def test_an_equality_is_followed_through_its_least():
    prob = model(
        {"a": "f = (x - 1)**2 + y**2", "b": "s = x + y"},
        dict.fromkeys("xy", (0.3, -2, 2)),
        constraints={"s": {"equals": 2.0}},
    )
    driver = driven(prob).driver
    curve = driver.trade_off("s", between=(-1, 2.5), points=6)
    assert curve.objectives == pytest.approx((curve.limits - 1) ** 2 / 2, abs=1e-5)
    assert curve.slopes == pytest.approx(curve.limits - 1, abs=1e-2)
    assert (curve.limits.size, curve.limits[0], curve.limits[-1]) == (6, -1, 2.5)
    assert driver.trade_off("s", points=3).limits[[0, -1]] == pytest.approx([1, 4], abs=5e-3)


def test_one_limit_holds_for_all_entries_of_an_array():
    """Two loads that add up to 2 can't both be below 1."""
    loads = om.ExecComp("g = x * k + (2 - x) * (1 - k)", g=np.ones(2), k=np.array([1.0, 0.0]))
    prob = model({"a": "f = (x - 3)**2", "b": loads}, {"x": (1.5, -9, 9)}, ["f"])
    prob.model.add_constraint("g", upper=2.0)
    curve = driven(prob).driver.trade_off("g", points=4)
    assert curve.limits[[0, -1]] == pytest.approx([1, 3], abs=0.04)
    assert curve.objectives == pytest.approx((curve.limits - 3) ** 2, abs=1e-4)


def test_a_sum_that_was_an_objective_is_held_and_targets_stay():
    formulas = {"a": "u = x**2", "b": "v = y**2", "total": "cost = u + v"}
    prob = model(formulas, dict.fromkeys("xy", (0.5, -5, 5)), ["cost"])
    targets = {"x": (3.0, 1.0), "y": (4.0, 1.0)}
    curve = driven(prob, targets=targets).driver.trade_off("cost", between=(1, 16), points=4)
    assert curve.objectives == pytest.approx((5 - np.sqrt(curve.limits)) ** 2, rel=1e-4)


def concave(is_private):
    """Fonseca and Fleming (1995), in two parts of two variables."""
    parts = {}
    for k, name in enumerate("ab"):
        formulas = [f"near{k} = sum((x{k} - 0.5)**2)", f"far{k} = sum((x{k} + 0.5)**2)"]
        part = om.ExecComp(formulas, **{f"x{k}": np.zeros(2)})
        own = model({"c": part}, {f"x{k}": ([0.1, -0.2 * k], -4, 4)}, ())
        parts[name] = PrivateElement(own, [], [f"near{k}", f"far{k}"]) if is_private else own.model
    parts["both"] = ["first = 1 - exp(-near0 - near1)", "second = 1 - exp(-far0 - far1)"]
    return model(parts, {}, ["first", "second"])


@pytest.mark.parametrize("is_private", [False, True])
def test_a_concave_front_is_spread_evenly(is_private):
    curve = driven(concave(is_private)).driver.trade_off("second", points=9)
    first = 1 - np.exp(-((2 - np.sqrt(-np.log(1 - curve.limits))) ** 2))
    assert curve.objectives == pytest.approx(first, abs=1e-4)
    assert max(curve.limits[0], curve.objectives[-1]) < 1e-3
    assert curve.limits.size == 9
    assert unevenness(curve) < 1.5


def test_a_flat_end_is_no_gap():
    """ZDT2 (Zitzler, Deb and Thiele, 2000)."""
    second = "second = (1 + 9 * y) * (1 - (x / (1 + 9 * y))**2)"
    prob = two_objectives("1.0 * x", second, dict.fromkeys("xy", (0.5, 0, 1)))
    curve = driven(prob).driver.trade_off("first")
    assert curve.objectives == pytest.approx(1 - curve.limits**2, abs=1e-5)
    assert not any(curve.gaps)
    assert unevenness(curve) < 1.45


def non_dominated(first, second):
    order = np.argsort(first)
    is_kept = second[order] <= np.minimum.accumulate(second[order])
    return first[order][is_kept], second[order][is_kept]


@pytest.mark.parametrize("between", [None, (0.0, 1.0)])
@pytest.mark.parametrize("method", METHODS)
def test_a_front_in_five_pieces_has_points_on_each_and_none_between(method, between):
    """ZDT3 (Zitzler, Deb and Thiele, 2000), clear of the root's pole at zero."""
    second = "second = (1 + y) * (1 - (x / (1 + y))**0.5 - x / (1 + y) * sin(10 * pi * x))"
    prob = two_objectives("1.0 * x", second, {"x": (0.3, 0.001, 1), "y": (0.5, 0, 1)})
    between = between and (0.002, 1.0)
    curve = driven(prob, method=method).driver.trade_off("first", between, points=20)
    x = np.linspace(0.001, 1, 400_001)
    x, least = non_dominated(x, 1 - x**0.5 - x * np.sin(10 * np.pi * x))
    best = least[np.searchsorted(x, curve.limits + 1e-5) - 1]
    assert curve.objectives == pytest.approx(best, abs=1e-3)
    assert set(np.searchsorted([0.1, 0.3, 0.5, 0.7], curve.limits)) == set(range(5))
    assert (sum(curve.gaps), curve.limits.size) == (4, 20)
    assert unevenness(curve) < 1.8


@pytest.mark.parametrize("between", [None, (0.05, 1.0)])
def test_a_local_dip_of_the_quantity_is_not_taken_for_the_end(between):
    """Tanaka et al. (1995): the front is a wavy arc, whose least `x` is 0.0417."""
    limits = [
        "wave = 1 + 0.1 * cos(16 * arctan(x / y)) - x**2 - y**2",
        "disk = (x - 0.5)**2 + (y - 0.5)**2 - 0.5",
    ]
    variables, upper = dict.fromkeys("xy", (0.8, 0.001, 3.14)), {"upper": 0.0}
    prob = two_objectives(
        "1.0 * x", ["second = 1.0 * y", *limits], variables, wave=upper, disk=upper
    )
    curve = driven(prob).driver.trade_off("first", between)
    assert curve.limits[0] == pytest.approx(0.05 if between else 0.0417, abs=3e-4)
    assert not curve.unmet


def test_of_two_branches_that_cross_each_stretch_gets_the_better():
    """`y` settles at 0 or at 1, where the objective is `2 - x` and `3 - 3x`.

    The first is the only optimum at the tight end, and the second at the loose end.
    """
    second = "second = (1 - y) * (2 - x) + y * (3 - 3 * x) + 0.9 * y * (1 - y)"
    prob = two_objectives("1.0 * x", second, {"x": (0.9, 0, 1), "y": (0.9, 0, 1)})
    curve = driven(prob).driver.trade_off("first", (0.0, 1.0), points=7)
    right = np.minimum(2 - curve.limits, 3 - 3 * curve.limits)
    assert curve.objectives == pytest.approx(right, abs=1e-4)
    # At 0 the limit meets the bound on x, so that any multiplier above 1 is valid.
    assert curve.slopes[:2] == pytest.approx(-1, rel=1e-3)
    assert curve.limits.size == 7


@pytest.mark.parametrize("method", METHODS)
def test_each_point_has_the_best_choice(method):
    widths = [0.5, 1.0, 2.0]
    driver = driven(beam(), method=method, choices={"w": widths}).driver
    curve = driver.trade_off("modulus", between=(1, 11), points=6)
    best = [min(w for w in widths if 6 * w >= at * (1 - 1e-5)) for at in curve.limits]
    assert [own["w"].item() for own in curve.designs] == best
    assert curve.objectives == pytest.approx(np.sqrt(6 * curve.limits * best), rel=1e-4)
    assert set(best) == set(widths)
    assert curve.limits.size == 6


def test_a_front_of_choices_alone_has_each_step_once():
    prob = beam()
    prob.driver = ATCDriver(disp=False, choices={"w": [0.5, 1, 2], "h": [2, 4, 6]})
    curve = prob.setup().driver.trade_off("modulus", between=(0.1, 12))
    # Of the nine, the shallower beams lose to deeper, narrower ones.
    assert curve.objectives == pytest.approx([1, 2, 3, 6, 12])
    assert curve.limits == pytest.approx([1 / 3, 4 / 3, 3, 6, 12])


@pytest.mark.parametrize("method", METHODS)
def test_a_noisy_code_is_swept(method):
    code = Code(lambda w, h: [w * h**2 / 6], "w h", "modulus", Flaws(digits=5))
    curve = driven(beam(code), method=method).driver.trade_off("modulus", (0.5, 8), points=5)
    assert curve.limits.size == 5
    assert curve.objectives == pytest.approx(least_mass(curve.limits), rel=2e-3)


def test_a_predicted_point_costs_less_than_half_of_a_run():
    flaws = Flaws()
    prob = driven(beam(Code(lambda w, h: [w * h**2 / 6], "w h", "modulus", flaws), lower=2.0))
    prob.driver.trade_off("modulus", (1, 2.5), points=21)
    swept = len(flaws.runs)
    assert prob.run_driver().success
    assert swept / 21 < (len(flaws.runs) - swept) / 2


def test_a_spent_budget_keeps_the_points_so_far():
    flaws = Flaws()
    code = Code(lambda w, h: [w * h**2 / 6], "w h", "modulus", flaws)
    with pytest.warns(om.DriverWarning, match="max_evaluations is spent"):
        curve = driven(beam(code), max_evaluations=120).driver.trade_off("modulus", (1, 8), 30)
    assert len(flaws.runs) <= 120
    assert 2 <= curve.limits.size < 30
    assert not curve.unmet
    assert curve.objectives == pytest.approx(least_mass(curve.limits), rel=1e-4)


def sellar_curve(wrap):
    prob = teams.sellar(wrap)
    prob.model.add_constraint("y2", lower=4.0)
    prob.driver = ATCDriver(disp=False)
    prob.setup().run_model()
    before = state(prob)
    curve = prob.driver.trade_off("y2", between=(4, 6), points=4)
    prob.run_model()
    assert np.ravel(state(prob)[0]) == pytest.approx(before[0], rel=1e-9)
    prob.cleanup()
    return curve


def all_in_one_sellar(limit):
    prob = teams.sellar(teams.in_the_open)
    prob.model.add_subsystem("total", om.ExecComp("f = f1 + f2"))
    for name, term in (("first", "f1"), ("second", "f2")):
        getattr(prob.model, name)._static_responses.pop("f_own")
        prob.model.connect(f"{name}.f_own", f"total.{term}")
    prob.model.add_objective("total.f")
    prob.model.add_constraint("y2", lower=limit)
    prob.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-10, disp=False)
    assert prob.setup().run_driver().success
    return prob.get_val("total.f").item()


def as_command(team):
    script = Path(__file__).parents[1] / "teams" / "team_script.py"
    return PrivateElement(command=[sys.executable, str(script), team])


@pytest.mark.parametrize(
    "wrap", [teams.in_this_process, pytest.param(as_command, marks=pytest.mark.processes)]
)
def test_private_teams_are_swept_and_left_as_they_were(wrap):
    curve = sellar_curve(wrap)
    assert curve.objectives == pytest.approx(list(map(all_in_one_sellar, curve.limits)), rel=2e-5)
    assert curve.limits.size == 4
    assert not [name for name in curve.designs[0] if "own" in name]


@pytest.mark.processes
def test_workers_find_the_same_curve():
    curve = driven(beam(), workers=2).driver.trade_off("modulus", points=4)
    assert curve.objectives == pytest.approx(least_mass(curve.limits), rel=1e-4)
    assert curve.limits.size == 4


def reported(prob):
    html = (prob.get_reports_dir() / "atc_report.html").read_text(encoding="utf-8")
    with (prob.get_reports_dir() / "atc_trade_off.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.reader(file))
    return html, words(html), rows


def with_reports(plain):
    return om.Problem(plain.model, reports=["atc"])


def test_cases_the_report_and_the_csv_have_the_points_beside_the_last_run():
    prob = driven(with_reports(beam()))
    prob.driver.add_recorder(om.SqliteRecorder("./run.sql"))
    assert prob.run_driver().success
    curve = prob.driver.trade_off("modulus", between=(1, 8), points=4)
    prob.cleanup()
    assert read_history("run.sql") == prob.driver.history
    cases = [own for own in om.CaseReader("run.sql").get_cases("driver") if "trade_off" in own.name]
    assert [own["mass"].item() for own in cases] == pytest.approx(curve.objectives)
    assert [own["modulus"].item() for own in cases] == pytest.approx(curve.limits, rel=1e-4)

    html, text, rows = reported(prob)
    assert text.index("Trade-off: mass against modulus") < text.index("SUCCESS after")
    assert f"2 bound on h bound on w {curve.limits[1]:.6g}" in text
    assert html.count("<title>Point ") == 4
    assert rows[0] == ["limit on modulus", "mass", "slope", "active", "not met", "w", "h"]
    assert [float(row[1]) for row in rows[1:]] == curve.objectives.tolist()
    assert driven(beam(), restart="run.sql").run_driver().success


def test_a_users_name_stays_text():
    name = "=<script>alert(1)</script>"
    prob = with_reports(beam())
    prob.model.add_constraint("h", upper=5.0, alias=name)
    driven(prob).driver.trade_off("modulus", between=(1, 8), points=3)
    html, text, rows = reported(prob)
    assert "<script>" not in html
    assert name in text
    assert rows[-1][3] == f"'{name}"


def test_an_interrupt_keeps_the_points_so_far_and_the_model():
    def modulus(w, h):
        if len(flaws.runs) == 100 and not stops:
            stops.append(True)
            raise KeyboardInterrupt
        return [w * h**2 / 6]

    flaws, stops = Flaws(), []
    prob = driven(with_reports(beam(Code(modulus, "w h", "modulus", flaws))))
    with pytest.raises(KeyboardInterrupt):
        prob.driver.trade_off("modulus", between=(1, 8), points=30)
    assert (prob.get_val("w"), prob.get_val("h")) == (2, 3)
    assert 2 <= len(reported(prob)[2]) - 1 < 30


@pytest.mark.parametrize(
    ("arguments", "limit", "advice"),
    [
        (["modulos"], {}, "Did you mean 'modulus'"),
        (["w"], {}, "declare it with add_constraint"),
        (["mass"], {}, "only objective"),
        ([3], {}, "takes a response's name"),
        (["modulus"], {"lower": 1, "upper": 9}, "both a lower and an upper.*alias"),
        (["modulus", 4.0], {}, "must be two numbers"),
        (["modulus", ("1", "2")], {}, "must be two numbers"),
        (["modulus", (1, 2, 3)], {}, "must be two numbers"),
        (["modulus", (2, 2)], {}, "two different, finite"),
        (["modulus", (2, np.inf)], {}, "two different, finite"),
        (["modulus", None, 1], {}, "at least 2"),
        (["modulus", None, 4.5], {}, "whole number"),
    ],
)
def test_nonsense_is_refused_before_any_analysis(arguments, limit, advice):
    flaws = Flaws()
    code = Code(lambda w, h: [w * h**2 / 6], "w h", "modulus", flaws)
    with pytest.raises((TypeError, ValueError, SetupError), match=advice):
        driven(beam(code, **limit)).driver.trade_off(*arguments)
    assert not flaws.runs
