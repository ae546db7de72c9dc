"""The benchmark command."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import problems
from benchmark import catalogues, command, methods, trade_offs, traffic
from benchmark.counting import Tally
from benchmark.measure import Job, Measurement
from benchmark.parallel import amdahl
from benchmark.settings import Settings
from openmdao_atc.protocol.network import Penalty

FILE = """
import problems

case = problems.michalek_toy()
init, OBJECTIVE, OPTIMUM, SUBSYSTEMS = case.initialize, "f", 1.0, case.subsystems

def build(*size):
    return problems.network(*size).build() if size else case.build()

def subsystems(elements):
    return problems.network(elements).subsystems
"""


def run(*arguments):
    line = [sys.executable, Path(command.__file__).parent, "--quick", *arguments]
    done = subprocess.run(line, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.processes
def test_quick_mode_reports_every_section():
    printed = run()
    for name in command.SECTIONS:
        assert f"## {name}\n" in printed
    for solver in ("SLSQP", "NTC"):
        assert f"| sellar | {solver} | SUCCESS |" in printed
    assert "| michalek_two_level | autonomous | SUCCESS |" in printed
    assert "| vessel | 2 | NTC | SUCCESS | 0.00% |" in printed
    assert "Error" not in printed.partition("## papers")[2]
    assert "mpiexec exited" not in printed


def test_models_come_from_files():
    Path("mine.py").write_text(FILE)
    printed = run(
        "models", "growth", "--model", "mine.py", "--family", "mine.py", "--drivers", "ATC"
    )
    assert "| mine | ATC | SUCCESS |" in printed
    assert "| mine_4x2 | ATC | SUCCESS |" in printed
    assert "| NTC |" not in printed


def test_repeats_take_turns_and_keep_each_jobs_fastest(monkeypatch):
    times = iter([3.0, 5.0, 2.0, 7.0, 4.0, 6.0])
    monkeypatch.setattr(Settings, "run", lambda _, job: Measurement(job, seconds=next(times)))
    settings = Settings([], [], [], 0, [], None, True, None, 1, None, [], repeats=3)
    kept = [(run.status, run.seconds) for run in settings.fastest("one", "other")]
    assert kept == [("one", 2.0), ("other", 5.0)]


def test_every_call_of_a_component_is_counted():
    prob = problems.michalek_toy().setup()
    tally = Tally(prob.model, {})
    prob.run_model()
    prob.model.run_apply_nonlinear()
    prob.compute_totals()
    assert tally.evaluations == {"top.f_comp": 2, "bottom.g_comp": 2}
    assert tally.gradients == {"top.f_comp": 1, "bottom.g_comp": 1}


def test_products_and_linear_solves_are_counted():
    prob = problems.sails(cells=10).setup()
    tally = Tally(prob.model, {})
    prob.run_model()
    prob.compute_totals(["winds.w0.drive"], ["camber"])
    assert tally.products["winds.w0.forces"] == 1
    assert (
        tally.products["winds.w0.coupled.flow"] > tally.linear_solves["winds.w0.coupled.flow"] > 1
    )
    assert "winds.w0.forces" not in tally.linear_solves


def test_a_message_has_eight_bytes_for_each_number():
    penalty = Penalty(np.ones(3), np.ones(3), np.ones(3))
    assert traffic.size(({0: (penalty, 2.0), 1: ("text", None)}, [np.eye(2)])) == 8 * (9 + 1 + 4)


def test_the_meter_sees_that_only_second_order_sends_an_elements_inside():
    def growth(method):
        options = {"method": method, "maxiter": 2}
        jobs = (Job(partial(problems.network, 2, size), "ATC", options) for size in (2, 12))
        small, large = (methods._metered(job).bytes for job in jobs)
        return large / small

    assert growth("autonomous") < 1.1
    assert growth("second_order") > 2


def test_an_infeasible_answer_from_a_catalogue_gets_no_objective():
    """Rounding the vessel's relaxed plates to the nearest gauge leaves them too thin."""
    row = catalogues._attempt(0, "relax and round", catalogues._relax_and_round)
    assert row[:5] == ["vessel", "2", "relax and round", "FAIL", "infeasible"]


def test_amdahls_law():
    assert amdahl(1.6) == pytest.approx((0.25, 64 / 19, 256 / 67, 1024 / 259))
    assert amdahl(2.1) == (0, 16, 64, 256)


@pytest.mark.parametrize(
    "arguments", [["nothing"], ["--rings", "1", "9"], ["--sizes", "1"], ["--model", "absent.py"]]
)
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(SystemExit):
        command.main(arguments)


def test_the_hypervolume_is_the_area_that_the_points_dominate():
    points = np.array([[4.0, 10.0], [2.0, 30.0], [3.0, 20.0], [3.5, 25.0], [9.0, 0.0]])
    found = trade_offs.hypervolume(points, np.array([2.0, 10.0]), np.array([4.0, 30.0]))
    assert found == pytest.approx(0.5 * 0.1 + 0.5 * 0.6 + 0.1 * 1.1)
