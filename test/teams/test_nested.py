"""Teams within teams."""

import re
import sys
from collections import Counter
from pathlib import Path

import openmdao.api as om
import pytest

import problems
from helpers import DRIVERS, is_alive, model, run, tug_of_war
from openmdao_atc import ATCDriver, PrivateElement
from openmdao_atc.reporting.page import write_report
from problems.supply_chain import (
    CELL_LINKS,
    PACK_LINKS,
    all_in_one,
    boat,
    cells,
    in_the_open,
    pack,
    three_levels,
)


def assert_ends_at(prob, optimum, **options):
    result = run(prob, **options)
    assert result.success, result.message
    assert prob.driver.history.final_objective == pytest.approx(optimum, rel=1e-5)
    return result


def chain(depth, least=-10.0):
    """Each level adds its own `u` to what it is supplied, at the cost `u²`."""
    parts = {"below": PrivateElement(chain(depth - 1, least), [], ["y"])} if depth > 1 else {}
    parts["own"] = ["total = y + u" if parts else "total = u", "f = u**2"]
    prob = om.Problem(reports=False)
    for name, part in parts.items():
        if name == "own":
            prob.model.add_subsystem(name, om.ExecComp(part), promotes=[("total", "y"), "u", "f"])
        else:
            prob.model.add_subsystem(name, part)
            prob.model.connect("below.y", "own.y")
    prob.model.add_design_var("u", lower=least, upper=2.0)
    prob.model.add_objective("f")
    return prob


@pytest.mark.parametrize("driver", DRIVERS)
def test_three_levels_reach_the_optimum_and_the_top_sees_only_its_teams_links(driver):
    prob = three_levels()
    prob.driver = driver(disp=False)
    prob.driver.add_recorder(om.SqliteRecorder("./top.sql"))
    result = prob.setup().run_driver()
    prob.cleanup()
    assert result.success
    assert result.iter_count <= 15
    assert prob.driver.history.final_objective == pytest.approx(all_in_one(), rel=1e-5)
    recorded = Path("top.sql").read_bytes()
    assert b"cell_mass" not in recorded
    assert b"_own" not in recorded


def test_a_published_method_takes_a_team_with_a_supplier():
    prob = model({"team": PrivateElement(chain(2), [], ["y"]), "top": "h = (y - 3)**2"}, {}, ["h"])
    assert run(prob, method="alternating_directions", tol=1e-4).success
    assert prob.get_val("y") == pytest.approx(2, rel=1e-2)


def test_a_level_between_costs_the_supplier_few_more_gradients(monkeypatch):
    counts, linearize = Counter(), om.ExecComp.compute_partials

    def counted(own, *arguments):
        counts[own.name] += 1
        return linearize(own, *arguments)

    monkeypatch.setattr(om.ExecComp, "compute_partials", counted)
    assert run(three_levels(in_the_open)).success
    directly = counts.pop("cell_own")
    assert run(three_levels()).success
    assert counts["cell_own"] <= 3 * directly


@pytest.mark.parametrize("depth", [2, 4])
def test_any_depth(depth):
    """Each level gives an equal share of the 3 that is needed."""
    prob = model({"team": PrivateElement(chain(depth), [], ["y"])}, {}, (), {"y": {"lower": 3.0}})
    result = assert_ends_at(prob, 9 / depth)
    assert result.iter_count <= 8


def test_a_requirement_that_the_levels_cannot_meet_is_infeasible():
    prob = model({"team": PrivateElement(chain(2), [], ["y"])}, {}, (), {"y": {"lower": 5.0}})
    assert run(prob).exit_status == "INFEASIBLE"
    assert prob.driver.attainable("y") == pytest.approx(4, rel=1e-5)


def test_a_team_in_conflict_with_its_supplier_is_infeasible():
    middle = model(
        {"below": PrivateElement(chain(1), [], ["y"]), "own": "g = y + 0 * x"},
        {},
        (),
        {"g": {"lower": 3.0}},
    )
    prob = model(
        {"team": PrivateElement(middle, ["x"]), "top": "h = (x - 1)**2"}, {"x": (0.0, -5, 5)}, ["h"]
    )
    result = run(prob)
    assert result.exit_status == "INFEASIBLE"
    assert "'team'" in result.message
    assert "below" not in result.message


def test_a_saddle_between_a_teams_suppliers_is_no_success():
    """x² - 2x² + x⁴/2 is stationary at the start, and is -1/2 at x = ±1."""
    parts = {
        name: PrivateElement(model({"c": formula}, {}), ["x"])
        for name, formula in {"a": "f = x**2", "b": "f = -2 * x**2 + x**4 / 2"}.items()
    }
    middle = model(parts | {"own": "g = (z - 1)**2"}, {"x": (0.0, -3, 3)}, ["g"])
    prob = model(
        {"team": PrivateElement(middle, ["z"]), "top": "h = (z - 1)**2 + 1"},
        {"z": (0.0, -5, 5)},
        ["h"],
    )
    assert_ends_at(prob, 0.5)


def test_choices_at_both_levels_below():
    areas, coolings = [1.0, 1.5, 2.0, 3.0], [0.0, 0.5, 1.0]
    supplier = cells()
    supplier.driver = ATCDriver(choices={"area_own": areas})
    team = pack(PrivateElement(supplier, *CELL_LINKS))
    team.driver = ATCDriver(choices={"cooling_own": coolings})
    best = min((all_in_one(area=a, cooling=c), a, c) for a in areas for c in coolings)
    assert_ends_at(boat(PrivateElement(team, *PACK_LINKS)), best[0])
    assert (supplier.get_val("area_own"), team.get_val("cooling_own")) == best[1:]


def test_a_budget_reaches_the_suppliers_code():
    runs = []

    class Code(om.ExplicitComponent):
        def setup(self):
            self.add_input("u"), self.add_output("y"), self.add_output("f")
            self.declare_partials("*", "*", method="fd")

        def compute(self, inputs, outputs):
            runs.append(1)
            outputs["y"], outputs["f"] = inputs["u"], inputs["u"] ** 4

    supplier = model({"code": Code()}, {"u": (1.0, -5, 5)})
    middle = model({"below": PrivateElement(supplier, [], ["y"]), "own": "z = 2 * y**3"}, {}, ())
    prob = model({"team": PrivateElement(middle, [], ["z"])}, {}, (), {"z": {"lower": 30.0}})
    assert run(prob, max_evaluations={"team": 10}).exit_status == "MAX_ITER"
    assert 5 <= len(runs) <= 10


def test_a_restart_goes_on_from_the_designs_of_all_levels():
    def named():
        team = pack(PrivateElement(cells(work_dir="cells"), *CELL_LINKS), work_dir="pack")
        team._name = team.model.cells._team_problem._name = "study"
        return boat(PrivateElement(team, *PACK_LINKS))

    first = named()
    first.driver = ATCDriver(disp=False, maxiter=5)
    first.driver.add_recorder(om.SqliteRecorder("./first.sql"))
    assert first.setup().run_driver().exit_status == "MAX_ITER"
    first.cleanup()
    whole = run(three_levels()).iter_count
    assert assert_ends_at(named(), all_in_one(), restart="first.sql").iter_count < whole


def test_each_level_has_its_own_report_and_the_top_marks_its_team():
    supplier = cells(name="cells_of_a_test", reports=["atc"])
    team = pack(PrivateElement(supplier, *CELL_LINKS), name="pack_of_a_test", reports=["atc"])
    yard = boat(PrivateElement(team, *PACK_LINKS), name="yard_of_a_test", reports=["atc"])
    assert run(yard).success
    top, middle, bottom = (
        (own.get_reports_dir() / "atc_report.html").read_text() for own in (yard, team, supplier)
    )
    assert "_own" not in top
    assert ">private<" in top
    assert "The start was infeasible" in top
    assert "warming_own" in middle
    assert "cell_mass" in middle
    assert "heat_own" not in middle
    assert "heat_own" in bottom
    assert "usable" not in bottom
    share = yard.driver.history.elements["pack"].objective[-1]
    assert share == pytest.approx(
        team.get_val("fitting_own") + supplier.get_val("price_own"), rel=1e-4
    )


def test_the_n2_and_the_printed_cut_mark_a_private_team(capsys):
    prob = model({"team": PrivateElement(chain(1), [], ["y"]), "top": "h = (y - 1)**2"}, {}, ["h"])
    assert run(prob, disp=True).success
    assert re.search(r"team .* private", capsys.readouterr().out)
    drawn = prob.driver.coordination.model
    assert [type(own).__name__ for own in (drawn.team, drawn.system)] == ["PrivateParty", "Party"]


@pytest.mark.parametrize("method", ["second_order", "autonomous"])
def test_shares_add_up_and_each_trial_is_marked(method):
    prob = tug_of_war()
    assert run(prob, subsystems=["a", "b"], method=method, choices={"x": [0.0, 1.5, 4.0]}).success
    history = prob.driver.history
    assert [history.elements[name].objective[-1] for name in "ab"] == pytest.approx([0.25, 2.25])
    assert history.trials[0] == 1
    assert history.trials.size > 1
    write_report(history, Path("report.html"))
    assert Path("report.html").read_text().count("begins in round") >= 2 * history.trials.size


@pytest.mark.processes
def test_commands_at_every_level_end_with_the_run():
    head = f"import os, sys; sys.path.insert(0, {str(Path(problems.__file__).parents[1])!r})\n"
    head += "from openmdao_atc import *\nfrom problems.supply_chain import *\n"
    tail = "\nprint(os.getpid(), result.exit_status, file=open('ended', 'a'))"
    Path("cells.py").write_text(f"{head}result = serve(cells(), *CELL_LINKS){tail}")
    supplier = "PrivateElement(command=[sys.executable, 'cells.py'])"
    Path("pack.py").write_text(f"{head}result = serve(pack({supplier}), *PACK_LINKS){tail}")
    assert_ends_at(boat(PrivateElement(command=[sys.executable, "pack.py"])), all_in_one())
    pids, verdicts = zip(*(line.split() for line in Path("ended").read_text().splitlines()))
    assert verdicts == ("SUCCESS", "SUCCESS")
    assert not any(is_alive(int(pid)) for pid in pids)
