"""Resuming a run from its recording."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from scipy.optimize import minimize

import problems
from helpers import assert_optimal, recorded, run, solve, tug_of_war
from openmdao_atc import ALCDriver, ATCDriver, NTCDriver, PrivateElement, read_history
from openmdao_atc.methods import AlternatingDirections
from openmdao_atc.reporting.page import write_report

GEOMETRIC = problems.geometric(4)


@pytest.fixture
def stops_early(recwarn):
    """A run that stops at an infeasible design goes back to its start, and may say only that."""
    yield
    said = [str(own.message) for own in recwarn if own.category is om.DriverWarning]
    assert all("holds its start" in text for text in said), said


@pytest.mark.parametrize(
    ("case", "driver", "options"),
    [
        (GEOMETRIC, ATCDriver, {}),
        (problems.trajectory(), ALCDriver, {}),
        (problems.geometric_small(), ATCDriver, {"method": "autonomous"}),
        (problems.aerostructural_wing(), NTCDriver, {}),
        (problems.geometric(2), ATCDriver, {"method": "alternating_directions", "tol": 1e-4}),
        (problems.geometric_small(), ATCDriver, {"method": "cutting_plane", "tol": 1e-4}),
    ],
    ids=str,
)
@pytest.mark.usefixtures("stops_early")
def test_a_restart_takes_at_most_one_round_more(case, driver, options):
    whole, unbroken = solve(case, driver, **options)
    _, first = recorded(case, "./first.sql", driver, maxiter=3, **options)
    prob, second = recorded(case, "./second.sql", driver, restart="first.sql", **options)
    assert first.exit_status == "MAX_ITER"
    assert_optimal(prob, second, case.optimum, rel=10 * options.get("tol", 1e-6))
    assert 3 + second.iter_count <= unbroken.iter_count + 1
    history = read_history("second.sql")
    assert history == prob.driver.history
    assert history.rounds.tolist() == list(range(1, 4 + second.iter_count))
    np.testing.assert_allclose(history.objective[:4], whole.driver.history.objective[:4], rtol=1e-5)


@pytest.mark.parametrize("path", ["./cases.sql", "cases.sql"])
@pytest.mark.usefixtures("stops_early")
def test_restarting_onto_the_same_path_keeps_the_old_rounds(path):
    def run_once(**options):
        prob = GEOMETRIC.setup(ATCDriver(subsystems=GEOMETRIC.subsystems, disp=False, **options))
        prob.driver.add_recorder(om.SqliteRecorder(path))
        file = (prob.get_outputs_dir(mkdir=True) if path == "cases.sql" else Path()) / path
        if files and file != files[0]:
            shutil.move(files[0], file)
        files[:] = [file]
        before = file.read_bytes() if file.exists() else None
        prob.final_setup()
        if before:
            assert read_history(file).rounds.size >= 2, "already before the first new round"
            assert before in [other.read_bytes() for other in file.parent.glob("cases.*.sql")]
        result = prob.run_driver()
        prob.cleanup()
        return prob, result

    files = []
    run_once(maxiter=2)
    run_once(maxiter=1, restart=path)
    prob, result = run_once(restart=path)
    assert_optimal(prob, result, GEOMETRIC.optimum)
    cases = om.CaseReader(files[0]).get_cases("driver")
    assert len({case.name for case in cases}) == 3 + result.iter_count
    assert read_history(files[0]) == prob.driver.history


@pytest.mark.parametrize(
    ("case", "driver", "options", "difference"),
    [
        (
            problems.sellar(),
            ATCDriver,
            {},
            "design variables differ.*recording has 'z3'.*run has 'x'",
        ),
        (problems.geometric(2), ATCDriver, {}, "elements differ.*recording has 'left', 'right'"),
        (GEOMETRIC, NTCDriver, {}, "drivers differ"),
        (GEOMETRIC, ATCDriver, {"hierarchy": {"left": ["top"]}}, "links differ"),
        (GEOMETRIC, ATCDriver, {"normalize": False}, "normalize=True"),
    ],
)
def test_another_model_or_cut_is_refused_and_the_file_is_untouched(
    case, driver, options, difference
):
    recorded(GEOMETRIC, "./cases.sql", maxiter=1)
    before = Path("cases.sql").read_bytes()
    with pytest.raises(ValueError, match=f"'cases.sql'.*{difference}"):
        recorded(case, "./cases.sql", driver, restart="cases.sql", **options)
    assert Path("cases.sql").read_bytes() == before
    assert list(Path().glob("cases*")) == [Path("cases.sql")]


@pytest.mark.parametrize(
    "methods", [("second_order", "multipliers"), ("multipliers", "second_order")]
)
@pytest.mark.usefixtures("stops_early")
def test_the_method_may_change(methods):
    case = problems.geometric_small()
    recorded(case, "./cases.sql", method=methods[0], maxiter=2)
    prob, result = solve(case, method=methods[1], restart="cases.sql")
    assert_optimal(prob, result, case.optimum)


def test_a_changed_formula_is_warned_of_and_still_solved():
    prob = tug_of_war()
    prob.driver = ATCDriver(subsystems=["a", "b"], disp=False)
    prob.driver.add_recorder(om.SqliteRecorder("./cases.sql"))
    prob.setup().run_driver()
    prob = tug_of_war(b="fb = (x - 5)**2")
    with pytest.warns(om.DriverWarning, match="differs from the recording"):
        assert_optimal(prob, run(prob, subsystems=["a", "b"], restart="cases.sql"), 8.0)


KILLED = """
import os, sys
import openmdao.api as om
import problems
from openmdao_atc import ATCDriver

class Fatal(om.ScipyOptimizeDriver):
    def run(self):
        if self._problem().get_val("round") == int(sys.argv[1]):
            os._exit(9)
        return super().run()

case = problems.geometric(4)
prob = case.setup(ATCDriver(subsystems=case.subsystems, subdriver={"right": Fatal}))
prob.driver.add_recorder(om.SqliteRecorder("./cases.sql"))
prob.run_driver()
"""


@pytest.mark.parametrize("fatal_round", [1, 3])
def test_a_killed_run_opens_reports_and_restarts(fatal_round, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(problems.__file__).parents[1]), prepend=":")
    assert (
        subprocess.run(
            [sys.executable, "-c", KILLED, str(fatal_round)], capture_output=True
        ).returncode
        == 9
    )
    assert len(om.CaseReader("cases.sql").list_cases(out_stream=None)) == fatal_round - 1
    history = read_history("cases.sql")
    assert (history.status, history.rounds.size) == ("UNFINISHED", fatal_round - 1)
    write_report(history, Path("report.html"))
    assert "lower_left" in Path("report.html").read_text()
    assert_optimal(*solve(GEOMETRIC, restart="cases.sql"), GEOMETRIC.optimum)


def test_an_interrupted_run_is_recorded_whole_and_restarts():
    class Impatient(om.ScipyOptimizeDriver):
        def run(self):
            if self._problem().get_val("round") == 3:
                raise KeyboardInterrupt
            return super().run()

    with pytest.raises(KeyboardInterrupt):
        recorded(GEOMETRIC, "./cases.sql", subdriver={"right": Impatient})
    history = read_history("cases.sql")
    assert (history.status, history.rounds.size) == ("INTERRUPTED", 2)
    prob, result = recorded(GEOMETRIC, "./cases.sql", restart="cases.sql")
    assert_optimal(prob, result, GEOMETRIC.optimum)
    assert len(om.CaseReader("cases.sql").get_cases("driver")) == 2 + result.iter_count


@pytest.mark.parametrize(
    ("file", "method"),
    [("format_1", "auto"), ("format_2", "auto"), ("format_2_published", "alternating_directions")],
)
def test_a_recording_of_an_earlier_format_opens_and_restarts(file, method):
    """`problems.geometric_small()` under ATCDriver, stopped after two rounds by that release."""
    shutil.copy(Path(__file__).with_name(f"{file}.sql"), "old.sql")
    history = read_history("old.sql")
    assert (history.driver, history.status, history.rounds.tolist()) == (
        "ATCDriver",
        "MAX_ITER",
        [1, 2],
    )
    assert history.links["z5"].multipliers.shape == (2, 1)
    assert history.elements["right"].parent == "left"
    cases = om.CaseReader("old.sql").get_cases("driver")
    assert history.objective[0] == pytest.approx(cases[0]["f1"] + cases[0]["f2"])
    case = problems.geometric_small()
    prob, result = solve(case, restart="old.sql", method=method)
    assert_optimal(prob, result, case.optimum)
    assert prob.driver.history.rounds.size == 2 + result.iter_count


def wells(size=2, extra=False, start=-1.5, record=None, **options):
    """Each entry of `x` and `y` has optima at -1 and 1, and stays by the nearer one."""
    prob = om.Problem()
    formulas = {
        "a": om.ExecComp("a = sum((x**2 - 1)**2)", x=np.full(size, start)),
        "b": om.ExecComp("b = 1 + (y**2 - 1)**2 + (z - 2)**2", y=start, z=0.0),
    }
    for name, formula in formulas.items():
        prob.model.add_subsystem(name, formula, promotes_inputs=["*"])
        prob.model.add_objective(f"{name}.{name}")
    for name in "xyz" if extra else "xy":
        prob.model.add_design_var(name, lower=-3.0, upper=3.0)
    prob.driver = ATCDriver(subsystems=["a", "b"], disp=False, **options)
    if record:
        prob.driver.add_recorder(om.SqliteRecorder(record))
    return prob.setup()


def record_wells():
    first = wells(start=1.1, record="./run.sql", maxiter=1)
    assert first.run_driver().exit_status == "MAX_ITER"
    first.cleanup()
    return Path("run.sql").read_bytes()


@pytest.mark.parametrize(
    ("change", "x", "b"), [({"extra": True}, [1, 1], 1.0), ({"size": 3}, [-1, -1, -1], 5.0)]
)
def test_a_changed_model_goes_on_from_the_variables_that_still_fit(change, x, b):
    before = record_wells()
    prob = wells(**change, start=-1.1, restart="run.sql", record="./run.sql")
    with pytest.warns(om.DriverWarning, match="has changed since 'run.sql'.*variables differ"):
        result = prob.run_driver()
    prob.cleanup()
    assert result.success
    np.testing.assert_allclose(np.r_[prob.get_val("x"), prob.get_val("y")], [*x, 1], atol=1e-2)
    assert prob.get_val("b.b") == pytest.approx(b, rel=1e-5)
    assert Path("run.1.sql").read_bytes() == before
    assert read_history("run.sql").rounds.size == result.iter_count


@pytest.mark.parametrize("record", [None, "./run.sql"])
def test_a_second_run_keeps_the_later_design(record):
    record_wells()
    prob = wells(restart="run.sql", record=record)
    assert prob.run_driver().success
    prob.driver.options["maxiter"] = 1
    assert prob.run_driver().success
    prob.set_val("y", -1.1)
    prob.driver.options["maxiter"] = 50
    assert prob.run_driver().success
    assert prob.get_val("y") == pytest.approx(-1.0, abs=1e-2)


def test_a_model_that_is_set_up_anew_restarts_again():
    record_wells()
    prob = wells(restart="run.sql")
    for _ in range(2):
        assert prob.setup().run_driver().success
        assert prob.get_val("y") == pytest.approx(1.0, abs=1e-2)


@pytest.mark.usefixtures("stops_early")
def test_runs_of_one_round_onto_the_same_path_add_up():
    recorded(GEOMETRIC, "./cases.sql", maxiter=1)
    options = {"subsystems": GEOMETRIC.subsystems, "maxiter": 1, "restart": "cases.sql"}
    prob = GEOMETRIC.setup(ATCDriver(disp=False, **options))
    prob.driver.add_recorder(om.SqliteRecorder("./cases.sql"))
    for rounds in (2, 3, 4):
        prob.run_driver()
        assert prob.driver.history.rounds.size == rounds


@pytest.mark.parametrize(
    "later", [{"a": 3.0, "b": 2.0, "c": 1.0}, {"d": 9.0, "c": 1.0, "a": 3.0, "b": 2.0}]
)
def test_a_restart_tries_the_choices_anew(later):
    class Part(om.ExplicitComponent):
        def setup(self):
            self.add_discrete_input("grade", "a")
            self.add_input("x", 0.0)
            self.add_output("cost")
            self.declare_partials("*", "*", method="cs")

        def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
            outputs["cost"] = prices[discrete_inputs["grade"]] + (inputs["x"] - 1) ** 2

    earlier = {"a": 3.0, "b": 2.0, "c": 4.0}
    for prices, restart in [(earlier, None), (later, "run.sql")]:
        prob = om.Problem()
        prob.model.add_subsystem("part", Part(), promotes=["*"])
        prob.model.add_design_var("grade")
        prob.model.add_design_var("x", lower=-5.0, upper=5.0)
        prob.model.add_objective("cost")
        prob.driver = ATCDriver(choices={"grade": list(prices)}, restart=restart, disp=False)
        prob.driver.add_recorder(om.SqliteRecorder("./run.sql"))
        with pytest.warns(om.DriverWarning, match="nothing to split|choices differ"):
            assert prob.setup().run_driver().success
        prob.cleanup()
        assert prob.get_val("grade") == min(prices, key=prices.get)


def two_shops(is_reversed, record=None, **options):
    """Reversed, its components, outputs, design variables and constraints are in another order."""

    def listed(*items):
        return list(items[::-1] if is_reversed else items)

    prob = om.Problem()
    first = listed("fa = (x - 3)**2 + 2 * (z - 1)**2 + u**2", "p = x + u + z", "q = 30 * z + u")
    second = listed("fb = (p - 6)**2 + (q / 30 - v)**2 + z**2", "g = v + p", "h = 100 * v * z")
    for name, formulas in listed(("a", first), ("b", second)):
        shop = prob.model.add_subsystem(name, om.Group(), promotes=["*"])
        for k, formula in enumerate(formulas):
            shop.add_subsystem(f"c{k}", om.ExecComp(formula), promotes=["*"])
        prob.model.add_objective(f"f{name}")
    prob.model.options["auto_order"] = True
    for name, upper in listed(("x", 5.0), ("z", 6.0), ("u", 7.0), ("v", 8.0)):
        prob.model.add_design_var(name, lower=0.1, upper=upper)
    for name, upper in listed(("g", 5.0), ("h", 900.0)):
        prob.model.add_constraint(name, upper=upper)
    prob.driver = ALCDriver(subsystems=listed("a", "b"), disp=False, **options)
    if record:
        prob.driver.add_recorder(om.SqliteRecorder(record))
    return prob.setup()


def two_shops_optimum():
    def objective(design):
        x, z, u, v = design
        fa = (x - 3) ** 2 + 2 * (z - 1) ** 2 + u**2
        return fa + (x + u + z - 6) ** 2 + (z + u / 30 - v) ** 2 + z**2

    limit = {"type": "ineq", "fun": lambda design: 5 - design.sum()}  # `h` is far from its own.
    return minimize(objective, np.ones(4), bounds=[(0.1, 5)] * 4, constraints=limit, tol=1e-12).fun


@pytest.mark.parametrize("method", ["second_order", "autonomous", "alternating_directions"])
def test_a_model_in_another_order_goes_on_from_the_recording(method, recwarn):
    first = two_shops(False, "./run.sql", method=method, maxiter=2)
    assert first.run_driver().exit_status == "MAX_ITER"
    first.cleanup()
    recwarn.clear()
    prob = two_shops(True, "./run.sql", method=method, restart="run.sql")
    result = prob.run_driver()
    prob.cleanup()
    assert not [own for own in recwarn if own.category is om.DriverWarning]
    before, after = first.driver.history, prob.driver.history
    assert result.success
    assert after.objective[-1] == pytest.approx(two_shops_optimum(), rel=1e-4)
    assert after.rounds.size == 2 + result.iter_count
    assert list(after.links) != list(before.links)
    for name in "pq":
        for key in ("responses", "multipliers"):
            then, now = (np.sort(getattr(own.links[name], key)[:2]) for own in (before, after))
            np.testing.assert_array_equal(now, then)
    assert after.elements["a"].evaluations[1] == before.elements["a"].evaluations[1]
    assert read_history("run.sql") == after


def test_multipliers_and_weights_keep_to_their_links_in_another_order():
    """This method has no other state, so its next round is that of a run that never stopped."""
    options = {"method": AlternatingDirections(weight=1.0), "maxiter": 4}
    unbroken = two_shops(False, **options)
    unbroken.run_driver()
    first = two_shops(False, "./run.sql", **options | {"maxiter": 3})
    first.run_driver()
    first.cleanup()
    prob = two_shops(True, restart="run.sql", **options | {"maxiter": 1})
    prob.run_driver()
    for name in "pqz":
        now, then = (own.driver.history.links[name] for own in (prob, unbroken))
        np.testing.assert_allclose(np.sort(now.multipliers), np.sort(then.multipliers), rtol=1e-3)


def test_a_team_that_lists_its_links_in_another_order_goes_on(recwarn):
    def programme(inputs, outputs, **options):
        own = om.Problem(name="shop", reports=False)
        formulas = ["cost = (u - x)**2 + (z - 1)**2", "p = u + z", "q = 30 * u"]
        own.model.add_subsystem("part", om.ExecComp(formulas), promotes=["*"])
        own.model.add_design_var("u", lower=-9.0, upper=9.0)
        own.model.add_objective("cost")
        prob = om.Problem()
        prob.model.add_subsystem("shop", PrivateElement(own, inputs, outputs), promotes=["*"])
        buyer = om.ExecComp("f = 1 + (p - 4)**2 + (q / 30 - 3)**2 + (x - 3)**2")
        prob.model.add_subsystem("buyer", buyer, promotes=["*"])
        for name in "xz":
            prob.model.add_design_var(name, lower=-9.0, upper=9.0)
        prob.model.add_objective("f")
        prob.driver = ATCDriver(disp=False, **options)
        prob.driver.add_recorder(om.SqliteRecorder("./run.sql"))
        result = prob.setup().run_driver()
        prob.cleanup()
        return prob.driver.history, result

    assert programme(["x", "z"], ["p", "q"], maxiter=2)[1].exit_status == "MAX_ITER"
    recwarn.clear()
    history, result = programme(["z", "x"], ["q", "p"], restart="run.sql")
    assert not [own for own in recwarn if own.category is om.DriverWarning]
    assert result.success
    assert history.rounds.size == 2 + result.iter_count
    assert history.objective[-1] == pytest.approx(1.0, abs=1e-4)  # Every square can be zero.
