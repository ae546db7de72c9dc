"""Integers and catalogues, against enumeration."""

from itertools import product

import numpy as np
import openmdao.api as om
import pytest
from scipy.optimize import brentq

from helpers import DRIVERS, assert_optimal, model, run
from openmdao_atc import ALCDriver, ATCDriver, NTCDriver, PrivateElement, read_history
from problems import violation
from problems.catalogues import MATERIALS, Panel, gear_train, panel_loads, panels, vessel
from problems.members import CHOICES, random_problem

pytestmark = pytest.mark.filterwarnings(
    "error:(?s).*cannot be impacted",
    "ignore:The `SimpleGADriver` is deprecated",
    "ignore:Passing a seed or integer to random_state",
)


def run_unsplit(prob, **options):
    with pytest.warns(om.DriverWarning, match="found nothing to split"):
        return run(prob, **options)


def assert_on_lists(prob, choices):
    for name, allowed in choices.items():
        assert all(value in allowed for value in np.ravel(prob.get_val(name))), name


def solve(case, driver=ATCDriver, rel=1e-5, **options):
    prob = case.build()
    assert_optimal(prob, run(prob, driver, choices=case.choices, **options), case.optimum, rel)
    assert_on_lists(prob, case.choices)
    return prob


@pytest.mark.parametrize(
    ("case", "driver"),
    [
        *((vessel(), driver) for driver in DRIVERS),
        (panels(3, "carbon"), ALCDriver),
        (panels(2), NTCDriver),
    ],
    ids=str,
)
def test_finds_the_enumerated_optimum(case, driver):
    message = solve(case, driver).driver.result.message
    assert "Every choice is on its list" in message
    assert "neighbours" in message


def test_choices_under_one_shared_constraint():
    solve(gear_train(), rel=1e-3)


def test_under_autonomous():
    solve(vessel(), method="autonomous")


def test_with_workers():
    solve(panels(3, "carbon"), workers=2)


def test_an_elements_runs_do_not_grow_with_the_number_of_elements():
    def most_runs(count):
        elements = solve(panels(count, "carbon"), rel=5e-3).driver.history.elements
        return max(element.evaluations[-1] for element in elements.values())

    assert most_runs(16) <= 2 * most_runs(4)


@pytest.mark.parametrize("seed", range(3))
def test_counts_and_names_beside_a_shared_variable(seed):
    prob, optimum = random_problem(seed)
    assert_optimal(prob, run(prob, choices=CHOICES), optimum, rel=1e-4)
    assert_on_lists(prob, CHOICES)
    assert violation(prob) < 1e-5


class Stocked(om.ExplicitComponent):
    """Parts cost more the further they are from number 5, but number 33 is on sale."""

    def setup(self):
        self.add_discrete_input("part", 5)
        self.add_input("x", 0.0)
        self.add_output("f")
        self.declare_partials("f", "x")
        self.linearized = set()

    def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
        part = discrete_inputs["part"]
        outputs["f"] = (1 if part == 33 else 2 + (part - 5) ** 2) + (inputs["x"] - 1) ** 2

    def compute_partials(self, inputs, partials, discrete_inputs):
        self.linearized.add(discrete_inputs["part"])
        partials["f", "x"] = 2 * (inputs["x"] - 1)


def test_a_long_list_is_solved_only_where_promising_and_a_lone_good_option_is_found():
    prob = model({"stock": (stock := Stocked())}, {"x": (0, -5, 5)})
    prob.model.add_design_var("part", lower=0, upper=40)
    assert_optimal(prob, run_unsplit(prob), 1.0)
    assert stock.linearized <= {3, 4, 5, 6, 7, 32, 33, 34}


def test_the_estimate_of_a_runner_up_is_exact_on_a_linear_model():
    formulas = {"a": ["fa = 20 * n + x", "g = 8 - x - 3 * n"], "b": "fb = 2 * x + 100"}
    prob = model(formulas, {"n": (0, 0, 5), "x": (9, 0, 10)}, ("fa", "fb"), {"g": {"upper": 0}})
    assert_optimal(prob, run(prob, subsystems=["a", "b"], choices={"n": range(6)}), 124)
    found = prob.driver.history.choices["n"]
    assert (found.runner_up, found.runner_up_is_solved) == (1, False)
    assert found.runner_up_change == pytest.approx(20 - 3 * 3)


def stack(start):
    formulas = {
        "a": om.ExecComp("f = sum((t - w)**2)", t=np.ones(3), w=np.array([1.3, 2.9, 0.2])),
        "b": om.ExecComp("g = sum(t)", t=np.ones(3)),
    }
    return model(formulas, {"t": (start, 0, 5)}, constraints={"g": {"upper": 4.1}})


def test_each_entry_of_an_array_from_a_start_that_is_infeasible_and_off_the_list():
    prob, gauges = stack([4.4, 4.4, 3.7]), [0.5, 1.0, 1.5, 2.0, 3.0]
    fitting = (np.array(t) for t in product(gauges, repeat=3) if sum(t) <= 4.1)
    best = min(np.sum((t - [1.3, 2.9, 0.2]) ** 2) for t in fitting)
    assert_optimal(prob, run_unsplit(prob, choices={"t": gauges}), best)


def test_lists_that_cannot_meet_a_limit_are_no_success():
    prob = stack([2.0, 2.0, 2.0])
    result = run_unsplit(prob, choices={"t": [2.0, 3.0]})
    assert result.exit_status == "INFEASIBLE"
    assert prob.get_val("t").tolist() == [2.0, 2.0, 2.0]


class Counts(om.ExplicitComponent):
    def setup(self):
        self.add_discrete_input("n", np.array([1, 1]))
        self.add_input("x", 0.0)
        self.add_output("f")
        self.declare_partials("f", "x", method="cs")

    def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
        n, x = discrete_inputs["n"], inputs["x"]
        assert n.dtype.kind == "i"
        outputs["f"] = (n[0] - 3.3) ** 2 + (n[1] - 6.8) ** 2 + (x - n[0]) ** 2


def test_an_integer_array_with_bounds_needs_no_list():
    prob = model({"counts": Counts()}, {"x": (0, -10, 10)})
    prob.model.add_design_var("n", lower=0, upper=9)
    assert_optimal(prob, run_unsplit(prob), 0.3**2 + 0.2**2)
    assert prob.get_val("n").tolist() == [3, 7]


class Picker(om.ExplicitComponent):
    def setup(self):
        self.add_discrete_input("grade", "cheap")
        self.add_discrete_output("limit", 1.0)
        self.add_output("price")

    def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
        table = {"cheap": (1.0, 1.0), "fair": (2.0, 4.0), "dear": (5.0, 5.0)}
        outputs["price"], discrete_outputs["limit"] = table[discrete_inputs["grade"]]


class Bar(om.ExplicitComponent):
    def setup(self):
        self.add_discrete_input("limit", 1.0)
        self.add_input("area", 5.0)
        self.add_output("use")
        self.add_output("mass")
        self.declare_partials("*", "area", method="cs")

    def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
        outputs["use"] = 8 / (discrete_inputs["limit"] * inputs["area"])
        outputs["mass"] = inputs["area"]


def test_a_discrete_output_crosses_the_cut():
    parts, limits = {"picker": Picker(), "bar": Bar()}, {"use": {"upper": 1.0}}
    prob = model(parts, {"area": (5, 0.1, 20)}, ("price", "mass"), limits)
    prob.model.add_design_var("grade")
    result = run(prob, subsystems=list(parts), choices={"grade": ["cheap", "fair", "dear"]})
    assert_optimal(prob, result, 2 + 8 / 4)


@pytest.mark.parametrize(
    ("choices", "words"),
    [
        ({"tt": [1.0]}, "'tt', which is not a design variable. Did you mean 't'"),
        ({"t": []}, "'t'"),
        ({"t": [1.0, 7.0]}, "7.0, which is outside its bounds"),
        ({"t": [1.0, np.nan]}, "NaN"),
        ({"t": ["thin", "thick"]}, "add_discrete_input"),
    ],
)
def test_bad_lists_are_refused_before_any_analysis(choices, words):
    prob = stack([1.0, 1.0, 1.0])
    with pytest.raises(ValueError, match=words):
        run(prob, choices=choices)
    assert prob.model.a.iter_count == 0


def test_names_without_a_list_are_refused():
    with pytest.raises(ValueError, match="'panel0.material' is discrete"):
        run(panels(1).build())


def test_the_progress_lines_and_recorders_show_the_choices_and_a_restart_goes_on(capsys):
    case = panels(2)

    def attempt(**options):
        prob = case.build()
        prob.driver = ATCDriver(choices=case.choices, **options)
        prob.driver.add_recorder(om.SqliteRecorder(f"{len(options)}.sql"))
        result = prob.setup().run_driver()
        prob.cleanup()
        return prob, result, prob.get_outputs_dir() / f"{len(options)}.sql"

    first, result, path = attempt(maxiter=8)
    assert result.exit_status == "MAX_ITER"
    assert_on_lists(first, case.choices)
    first.run_model()
    assert violation(first) < 1e-5
    assert "panel0.material" in capsys.readouterr().out

    prob, result, path = attempt(restart=path, disp=False)
    assert_optimal(prob, result, case.optimum)
    recorded = om.CaseReader(path).get_case(-1)
    assert recorded["panel0.material"] == prob.get_val("panel0.material")
    assert read_history(path).choices["panel0.material"].values[-1] == recorded["panel0.material"]


def test_ctrl_c_leaves_the_best_design_so_far(monkeypatch):
    case, calls, compute = panels(2), [], Panel.compute

    def interrupted(self, *arguments):
        calls.append(None)
        if len(calls) == 900:
            raise KeyboardInterrupt
        compute(self, *arguments)

    monkeypatch.setattr(Panel, "compute", interrupted)
    prob = case.build()
    with pytest.raises(KeyboardInterrupt):
        run(prob, choices=case.choices)
    assert_on_lists(prob, case.choices)
    prob.run_model()
    assert violation(prob) < 1e-5


def panel_team(load, lists):
    team = om.Problem(reports=False)
    team.model.add_subsystem("secret", Panel(load=load), promotes=["*"])
    team.model.add_design_var("depth", lower=5.0, upper=60.0)
    team.model.add_constraint("stress", upper=1.0)
    team.model.add_constraint("buckling", upper=1.0)
    team.model.add_objective("cost")
    team.model.add_design_var("plies", lower=4, upper=12)
    team.model.add_design_var("material")
    team.driver = ATCDriver(choices=lists)
    return team


def test_teams_keep_their_choices_private():
    teams = [panel_team(load, {"material": list(MATERIALS)}) for load in panel_loads(2)]
    parts = {f"team{k}": PrivateElement(team, ["pitch"], []) for k, team in enumerate(teams)}
    ribs = om.ExecComp("f = 8 / pitch", pitch={"val": 0.5, "units": "m"})
    prob = model(parts | {"ribs": ribs}, {})
    prob.model.add_design_var("pitch", lower=0.1, upper=1.0)
    prob.driver = ATCDriver(disp=False)
    prob.driver.add_recorder(om.SqliteRecorder("run.sql"))
    result = prob.setup().run_driver()
    prob.cleanup()
    assert result.success, result.message
    total = prob.get_val("f") + sum(team.get_val("cost") for team in teams)
    assert total == pytest.approx(panels(2).optimum, rel=1e-4)
    told = repr(prob.driver.history) + result.message
    assert not any(word in told for word in ("plies", "material", *MATERIALS))


def test_a_shared_choice_is_an_input_of_a_team():
    team = model({"calc": "f = (x - n)**2 + (x - 3.4)**2"}, {"x": (0, -10, 10)})
    parts = {"team": PrivateElement(team, ["n"], []), "other": "g = 0.1 * (n - 5)**2"}
    prob = model(parts, {"n": (1, 0, 8)}, objectives=("g",))
    result = run(prob, choices={"n": range(9)})
    assert result.success, result.message
    assert prob.get_val("n") == min(range(9), key=lambda n: (n - 3.4) ** 2 / 2 + (n - 5) ** 2 / 10)


def genetic():
    return om.SimpleGADriver(max_gen=15, pop_size=20, bits={"x": 10})


def whole_and_real():
    return model({"a": "f = (n - 3.4)**2 + (x - u)**2"}, {"n": (1, 0, 6), "x": (0, -2, 2)})


@pytest.mark.parametrize("choices", [None, {"n": range(7)}])
def test_a_genetic_subdriver_returns_integers(choices):
    prob = whole_and_real()
    assert run_unsplit(prob, subdriver=genetic, choices=choices, tol=1e-3).success
    assert prob.get_val("n") == 3
    assert prob.get_val("x") == pytest.approx(1.0, abs=0.03)


def test_a_teams_genetic_driver_returns_integers():
    team = whole_and_real()
    team.driver = genetic()
    parts = {"team": PrivateElement(team, ["u"], []), "other": "g = (u - 0.5)**2"}
    assert run(model(parts, {"u": (1, -2, 2)}, objectives=("g",)), tol=1e-3).success
    assert team.get_val("n") == 3
    assert team.get_val("x") == pytest.approx(0.5, abs=0.05)


def test_the_default_reports_are_written_beside_names(monkeypatch):
    monkeypatch.setenv("OPENMDAO_REPORTS", "1")
    prob = om.Problem(panels(1).build().model, reports=True)
    assert run(prob, choices=panels(1).choices).success
    assert "panel0.depth" in (prob.get_reports_dir() / "opt_report.html").read_text()
    assert (
        prob.get_val("panel0.material") in (prob.get_reports_dir() / "atc_report.html").read_text()
    )


def test_a_team_leaves_a_first_choice_that_the_others_cannot_meet():
    formulas = ["mass = 300 + 200 * gauge + load", "stress = (600 + load) / gauge", "f = 3 * gauge"]
    body = model({"calc": formulas}, {"gauge": (1, 0.5, 5)}, constraints={"stress": {"upper": 400}})
    body.driver = ATCDriver(choices={"gauge": [1.0, 1.5, 2.0, 2.5, 3.0]})
    parts = {
        "motor": ["thrust = 20 * cells", "load = 40 + 15 * cells", "g = cells**2 / 4"],
        "body": PrivateElement(body, ["load"], ["mass"]),
        "car": "sprint = mass / thrust",
    }
    prob = model(parts, {"cells": (1, 1, 10)}, ("g",), {"sprint": {"upper": 8}})
    assert run(prob).success
    assert body.get_val("gauge") == 2.0
    assert prob.get_val("cells") == pytest.approx(740 / 145, rel=1e-4)


@pytest.mark.parametrize("is_private", [False, True])
def test_bits_are_found_under_the_promoted_name(is_private, monkeypatch):
    monkeypatch.setenv("SimpleGADriver_seed", "0")
    seen = set()

    class Watched(om.SimpleGADriver):
        def run(self):
            seen.update(self.options["bits"][name] for name in self._designvars)
            return super().run()

    def driver():
        return Watched(max_gen=8, pop_size=16, bits={"x": 9})

    prob = model({"own": om.IndepVarComp("x", 2.0), "a": ["f = 1 + (x - 1.5)**2", "y = x"]}, {})
    prob.model.add_design_var("own.x", lower=0, upper=3)
    if is_private:
        prob.driver = driver()
        parts = {"team": PrivateElement(prob, [], ["y"]), "top": "g = (y - 1.5)**2"}
        run(model(parts, {}, objectives=("g",)), tol=1e-2, maxiter=15)
    else:
        run_unsplit(prob, subdriver=driver, method="autonomous", tol=1e-2, maxiter=15)
    assert prob.get_val("x") == pytest.approx(1.5, abs=0.2)
    assert seen == {9}


class Spares(om.ExplicitComponent):
    """So many parts in parallel, each of which fails with the probability `q`."""

    def __init__(self, price):
        super().__init__()
        self.price = price

    def setup(self):
        self.add_discrete_input("n", 4)
        self.add_input("q", 0.3)
        self.add_output("risk")
        self.add_output("cost")
        self.declare_partials("*", "*", method="cs")

    def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
        n, q = discrete_inputs["n"], inputs["q"]
        outputs["risk"], outputs["cost"] = q**n, n * (n + self.price / q**1.5)


def test_options_are_solved_at_the_multiplier_of_a_shared_budget():
    prices, budget, prob = [0.3, 1.0, 2.5], 50.0, om.Problem(reports=False)
    prob.model.add_subsystem("total", om.ExecComp("spent = (c0 + c1 + c2)**1.1"))
    for k, price in enumerate(prices):
        prob.model.add_subsystem(f"s{k}", Spares(price))
        prob.model.add_design_var(f"s{k}.n", lower=1, upper=5)
        prob.model.add_design_var(f"s{k}.q", lower=0.01, upper=0.5)
        prob.model.add_objective(f"s{k}.risk")
        prob.model.connect(f"s{k}.cost", f"total.c{k}")
    prob.model.add_constraint("total.spent", upper=budget**1.1)
    prob.model.set_order(["s0", "s1", "s2", "total"])

    def least_risk(n):
        """Each q follows from the budget's multiplier, which bisection finds."""

        def chances(log_multiplier):
            q = (1.5 * np.exp(log_multiplier) * np.array(prices)) ** (1 / (n + 1.5))
            return np.clip(q, 0.01, 0.5)

        def overspent(log_multiplier):
            return n @ (n + prices / chances(log_multiplier) ** 1.5) - budget

        return np.inf if overspent(5) > 0 else sum(chances(brentq(overspent, -40, 5)) ** n)

    best = min(least_risk(np.array(n)) for n in product(range(1, 6), repeat=3))
    assert_optimal(prob, run(prob), best, rel=1e-4)


def test_a_start_that_is_better_than_the_search_finds_is_kept():
    """Between the listed values, the objective leads into the basin of n = 2."""
    formulas = {"a": "f = 0.3 * (n - 2)**2 - 100 / (1 + (n - 9)**2 * 1e8)"}
    prob = model(formulas, {"n": (9, 0, 12)})
    result = run_unsplit(prob, choices={"n": [0, 1, 2, 3, 4, 5, 6, 7, 9, 12]})
    assert_optimal(prob, result, 0.3 * 49 - 100)
