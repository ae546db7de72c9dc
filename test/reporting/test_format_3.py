"""Recordings of format 3, written by the release that had it. They are never regenerated.

Each is of the model of the same name below, stopped by `maxiter` before the optimum.
"""

import shutil
from pathlib import Path

import openmdao.api as om
import pytest
from scipy.optimize import minimize

import problems
from openmdao_atc import ATCDriver, PrivateElement, read_history

HERE = Path(__file__).parent
GAUGES, WIDTHS = [2.0, 2.5, 3.0, 4.0, 6.0], [20.0, 30.0, 45.0, 60.0, 80.0, 100.0]


def second_order(**options):
    case = problems.geometric_small()
    return case.setup(ATCDriver(subsystems=case.subsystems, disp=False, **options))


def choices(**options):
    prob = om.Problem()
    model = prob.model
    tie = ["cost = gauge * width + 5 * gauge + 40 * pin", "use = 170 / (gauge * width)"]
    model.add_subsystem("tie", om.ExecComp(tie, gauge=6.0, width=100.0), promotes=["*"])
    lug = om.ExecComp("lug = (width - 40)**2 / 5 + width / pin", width=100.0)
    model.add_subsystem("joint", lug, promotes=["*"])
    model.add_design_var("gauge", lower=2.0, upper=6.0)
    model.add_design_var("width", lower=20.0, upper=100.0)
    model.add_design_var("pin", lower=0.1, upper=10.0)
    model.add_constraint("use", upper=1.0)
    model.add_objective("cost")
    model.add_objective("lug")
    lists = {"gauge": GAUGES, "width": WIDTHS}
    prob.driver = ATCDriver(subsystems=["tie", "joint"], choices=lists, disp=False, **options)
    return prob.setup()


def team(side, fee=0.0, **options):
    """The team's `side` has equal optima at -1 and 1, and stays by the one that it starts near."""
    own = om.Problem(name="supplier")
    formulas = [f"cost = (side**2 - 1)**2 + size**2 + load**2 + {fee}", "supply = size**3 + load"]
    own.model.add_subsystem("part", om.ExecComp(formulas, side=side, size=2.0), promotes=["*"])
    own.model.add_design_var("side", lower=-2.0, upper=2.0)
    own.model.add_design_var("size", lower=0.5, upper=3.0)
    own.model.add_objective("cost")
    prob = om.Problem()
    element = PrivateElement(problem=own, inputs=["load"], outputs=["supply"])
    prob.model.add_subsystem("supplier", element, promotes=["*"])
    demand = om.ExecComp("shortfall = (supply - 5 / 3)**2 * 1.5 + (load - 2)**2 * 1.5")
    prob.model.add_subsystem("buyer", demand, promotes=["*"])
    prob.model.add_design_var("load", lower=0.0, upper=3.0)
    prob.model.add_objective("shortfall")
    prob.driver = ATCDriver(disp=False, **options)
    return prob.setup(), own


def opened(name, method, rounds):
    shutil.copy(HERE / f"{name}.sql", "old.sql")
    history, cases = read_history("old.sql"), om.CaseReader("old.sql").get_cases("driver")
    assert (history.driver, history.status, history.method) == ("ATCDriver", "MAX_ITER", method)
    assert history.rounds.tolist() == list(range(1, rounds + 1))
    assert len(cases) >= rounds
    return history


def assert_restarts(prob, before, optimum):
    assert before.objective[-1] != pytest.approx(optimum, rel=1e-4)
    result = prob.run_driver()
    after = prob.driver.history
    assert result.success, result.message
    assert after.objective[-1] == pytest.approx(optimum, rel=1e-5)
    assert after.objective[: before.rounds.size].tolist() == before.objective.tolist()
    assert after.rounds.size == before.rounds.size + result.iter_count


def test_a_run_of_second_order_restarts():
    before = opened("format_3", "second_order", 2)
    assert before.links["z5"].multipliers.shape == (2, 1)
    assert_restarts(second_order(restart="old.sql"), before, problems.geometric_small().optimum)


def test_a_search_over_choices_restarts():
    before = opened("format_3_choices", "second_order", 10)
    # The pin's share, 40 pin + width / pin, is at least 2 sqrt(40 width).
    optimum, gauge, width = min(
        (g * w + 5 * g + (w - 40) ** 2 / 5 + 2 * (40 * w) ** 0.5, g, w)
        for g in GAUGES
        for w in WIDTHS
        if g * w >= 170
    )
    assert_restarts(prob := choices(restart="old.sql"), before, optimum)
    assert (prob.get_val("gauge"), prob.get_val("width")) == (gauge, width)


def test_a_team_without_its_stored_designs_names_their_folder():
    opened("format_3_team", "autonomous", 2)
    prob, _ = team(side=-1.5, restart="old.sql")
    assert prob.run_driver().exit_status == "SUBPROBLEM_FAILED"
    assert "atc_designs" in prob.driver.result.message


def test_a_team_restarts_from_its_stored_design():
    """The recorded team began at `side=1.5`. Only its stored design can bring this one there."""
    before = opened("format_3_team", "autonomous", 2)
    prob, own = team(side=-1.5, restart="old.sql")
    shutil.copytree(HERE / "format_3_team_designs", Path(own.get_outputs_dir(), "atc_designs"))

    def total(x):
        size, load = x
        return size**2 + load**2 + 1.5 * (size**3 + load - 5 / 3) ** 2 + 1.5 * (load - 2) ** 2

    optimum = minimize(total, [2.0, 1.0], bounds=[(0.5, 3.0), (0.0, 3.0)], tol=1e-12).fun
    assert_restarts(prob, before, optimum)
    assert own.get_val("side") == pytest.approx(1.0, abs=1e-3)


def test_a_team_that_has_changed_since_goes_on_from_its_stored_design():
    opened("format_3_team", "autonomous", 2)
    prob, own = team(side=-1.5, fee=7.0, restart="old.sql")
    shutil.copytree(HERE / "format_3_team_designs", Path(own.get_outputs_dir(), "atc_designs"))
    with pytest.warns(om.DriverWarning, match="differs from the recording"):
        assert prob.run_driver().success
    assert own.get_val("side") == pytest.approx(1.0, abs=1e-3)
