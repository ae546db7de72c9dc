"""Recorders, `driver.history` and `read_history`."""

import json
import sqlite3
import subprocess
import sys
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest

import problems
from helpers import DRIVERS, model, recorded, run
from openmdao_atc import ATCDriver, read_history

SELLAR = problems.sellar()


@pytest.mark.parametrize("kind", [str, Path])
def test_a_stock_reader_lists_a_dymos_run_without_this_package(kind, tmp_path):
    case, path = problems.trajectory(), tmp_path / "mes données é" / "cas 1.sql"
    path.parent.mkdir()
    prob, result = recorded(case, kind(path))
    script = (
        "import sys, json; sys.modules['openmdao_atc'] = None\n"
        "import openmdao.api as om\n"
        "cases = om.CaseReader(sys.argv[1]).get_cases('driver')\n"
        "last = cases[-1]\n"
        "[objective] = last.get_objectives(scaled=False).values()\n"
        "names = [*last.get_design_vars()], [*last.get_constraints()]\n"
        "print(json.dumps([len(cases), objective.item(), *names]))"
    )
    output = subprocess.run(
        [sys.executable, "-c", script, path], capture_output=True, text=True, check=True
    )
    count, objective, design, constraints = json.loads(output.stdout.splitlines()[-1])
    assert count == result.iter_count
    assert objective == pytest.approx(case.optimum, rel=1e-5)
    assert set(design) == set(prob.driver.get_design_var_values())
    assert set(constraints) == set(prob.driver.get_constraint_values())
    assert read_history(kind(path)) == prob.driver.history


@pytest.mark.parametrize("driver", DRIVERS)
def test_each_case_holds_its_rounds_objective(driver):
    prob, _ = recorded(SELLAR, "./cases.sql", driver)
    cases = om.CaseReader("cases.sql").get_cases("driver")
    history = read_history("cases.sql")
    assert history == prob.driver.history
    assert history.rounds.tolist() == list(range(1, len(cases) + 1))
    np.testing.assert_allclose([case["f"].item() for case in cases], history.objective, rtol=1e-5)
    assert history.elements["cycle.d1"].solves.tolist() == history.rounds.tolist()


def test_recording_options_are_honoured_and_the_history_needs_none_of_them():
    prob = SELLAR.setup(ATCDriver(subsystems=SELLAR.subsystems, disp=False))
    prob.driver.add_recorder(om.SqliteRecorder("./cases.sql", record_viewer_data=False))
    prob.driver.recording_options.set(
        includes=["y1"], record_desvars=False, record_constraints=False
    )
    prob.run_driver()
    prob.cleanup()
    assert set(om.CaseReader("cases.sql").get_cases("driver")[-1].outputs) == {"f", "y1"}
    assert read_history("cases.sql") == prob.driver.history


def test_derivatives_are_recorded_for_the_final_design():
    prob = SELLAR.setup(ATCDriver(subsystems=SELLAR.subsystems, disp=False))
    prob.driver.add_recorder(om.SqliteRecorder("./cases.sql"))
    prob.driver.recording_options["record_derivatives"] = True
    prob.run_driver()
    prob.cleanup()
    totals = om.CaseReader("cases.sql").get_cases("driver")[-1].derivatives
    assert totals["f", "z1"] == pytest.approx(prob.compute_totals()["f", "z1"])


def test_prices_are_in_objective_units_per_unit_of_the_link():
    """The parent minimizes 5 z^2 and the child needs z >= 2 m, so a metre less is worth 20."""
    cost = om.ExecComp("f = 5 * z**2", z={"units": "m", "desc": "Span"}, f={"units": "kg"})
    limit = om.ExecComp("g = z", z={"units": "m"})
    prob = model({"top": cost, "bottom": limit}, {"z": (7, 0, 99)}, (), {"g": {"lower": 2}})
    prob.model.add_objective("f", ref=300.0, ref0=100.0)
    run(prob, subsystems=["top", "bottom"])
    history = prob.driver.history
    link = history.links["z"]
    assert (link.units, link.description, history.objective_units) == ("m", "Span", "kg")
    assert (link.setters, link.responders) == (["top"], ["bottom"])
    assert history.objective[-1] == pytest.approx(20)
    assert link.targets[-1] == pytest.approx(2)
    assert link.multipliers[-1] == pytest.approx(-20, rel=1e-3)


@pytest.mark.parametrize("owner", ["problem", "driver", "model"])
@pytest.mark.parametrize("driver", DRIVERS)
def test_the_coordination_problem_records_each_round(owner, driver):
    prob = SELLAR.setup(driver(subsystems=SELLAR.subsystems, disp=False))
    prob.final_setup()
    coordination = prob.driver.coordination
    requester = coordination if owner == "problem" else getattr(coordination, owner)
    requester.add_recorder(om.SqliteRecorder("./links.sql"))
    prob.run_driver()
    prob.cleanup()
    cases = om.CaseReader("links.sql").get_cases("root" if owner == "model" else owner)
    history = prob.driver.history
    link = history.links["y2"]
    column = link.responders.index("cycle.d2")
    assert [case["coordinator.round"] for case in cases] == history.rounds.tolist()
    for name, values in [
        ("cycle_d2.y2:response", link.responses),
        ("coordinator.y2:inconsistency:cycle_d2", link.inconsistencies),
        ("coordinator.y2:multiplier:cycle_d2", link.multipliers),
        ("coordinator.y2:weight:cycle_d2", link.weights),
        (f"{link.setters[column] or 'coordinator'}.y2:target:cycle_d2", link.targets),
    ]:
        np.testing.assert_array_equal([case[name].item() for case in cases], values[:, column])


def test_inner_iterations_and_the_users_own_recorders_are_traceable_to_their_round():
    case = problems.mikulecka_2()
    prob = case.build()
    prob.driver = ATCDriver(subsystems=case.subsystems, disp=False)
    prob.add_recorder(om.SqliteRecorder("./problem.sql"))
    prob.model.plant.unit1.add_recorder(om.SqliteRecorder("./unit.sql"))
    prob.setup()
    prob.final_setup()
    prob.driver.subproblems["plant.unit2"].driver.add_recorder(om.SqliteRecorder("./inner.sql"))
    result = prob.run_driver()
    prob.record("final")
    prob.cleanup()

    inner = om.CaseReader("inner.sql").get_cases("driver")
    assert {case["round"].item() for case in inner} == set(range(1, result.iter_count + 1))
    assert all(case.name.startswith(f"round{case['round'].item():.0f}_") for case in inner)
    assert inner[-1]["c21"] == pytest.approx(prob.get_val("c21"), abs=1e-2)
    names = om.CaseReader("unit.sql").list_cases("root.plant.unit1", out_stream=None)
    assert all(any(f"ATCDriver|{k}|" in name for name in names) for k in range(result.iter_count))
    assert om.CaseReader("problem.sql").get_case("final")["Q1"] == prob.get_val("Q1")


def test_a_solver_inside_an_element_keeps_recording():
    prob = SELLAR.build()
    prob.driver = ATCDriver(subsystems=["cycle"], disp=False)
    prob.model.cycle.nonlinear_solver.add_recorder(om.SqliteRecorder("./solver.sql"))
    prob.setup()
    prob.run_driver()
    prob.cleanup()
    names = om.CaseReader("solver.sql").list_cases(out_stream=None)
    assert any(name.startswith("rank0:ATCDriver|0|cycle._solve_nonlinear") for name in names)


def test_the_last_of_two_runs_is_read():
    prob = SELLAR.setup(ATCDriver(subsystems=SELLAR.subsystems, disp=False, maxiter=1))
    prob.driver.add_recorder(om.SqliteRecorder("./cases.sql"))
    prob.run_driver()
    assert read_history("cases.sql").status == "MAX_ITER"
    prob.driver.options["maxiter"] = 50
    prob.run_driver(case_prefix="second")
    assert read_history("cases.sql") == prob.driver.history
    assert prob.driver.history.status == "SUCCESS"


def another_drivers(path):
    prob = SELLAR.setup(om.ScipyOptimizeDriver(disp=False))
    prob.driver.add_recorder(om.SqliteRecorder(path))
    prob.run_driver()
    prob.cleanup()


def truncated(share):
    def make(path):
        recorded(SELLAR, path)
        path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])

    return make


def from_the_future(path):
    recorded(SELLAR, path)
    with sqlite3.connect(path) as database:
        database.execute("""UPDATE driver_iterations SET msg = '{"openmdao_atc": 99}'""")


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: None, "does not exist"),
        (Path.touch, "is empty"),
        (Path.mkdir, "is a folder"),
        (lambda path: path.write_text("x, y\n1, 2\n"), "not an OpenMDAO recording"),
        (
            lambda path: sqlite3.connect(path).execute("CREATE TABLE t(x)"),
            "not an OpenMDAO recording",
        ),
        (truncated(0.0002), "truncated"),
        (truncated(0.5), "truncated"),
        (truncated(0.999), "truncated"),
        (another_drivers, "another driver's"),
        (from_the_future, "version 99.*Upgrade"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(make, cause, tmp_path):
    path = tmp_path / "odd one.sql"
    make(path)
    existed = path.exists()
    with pytest.raises((ValueError, FileNotFoundError), match=f"odd one.sql.*{cause}"):
        read_history(path)
    with pytest.raises((ValueError, FileNotFoundError), match=f"odd one.sql.*{cause}"):
        SELLAR.setup(ATCDriver(restart=path)).run_driver()
    assert path.exists() == existed
