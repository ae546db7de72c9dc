"""Elements spread over MPI ranks."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest

import problems
from helpers import assert_optimal, recorded, solve
from openmdao_atc import NTCDriver, read_history
from openmdao_atc.executors.balance import share_out

pytestmark = pytest.mark.processes
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent)
GEOMETRIC = problems.geometric(4)


@pytest.fixture
def launch(monkeypatch):
    if MPIEXEC is None:
        pytest.skip("needs the mpich and mpi4py packages")
    monkeypatch.setenv("PYTHONPATH", str(Path(problems.__file__).parents[1]), prepend=":")

    def run(scenario, ranks=2):
        launcher = [MPIEXEC, "-launcher", "fork", "-hosts", "127.0.0.1", "-n", str(ranks)]
        script = Path(__file__).with_name("parallel_script.py")
        done = subprocess.run(
            [*launcher, sys.executable, script, scenario],
            capture_output=True,
            text=True,
            timeout=240,
        )
        assert done.returncode == 0, done.stderr
        return [json.loads(Path(f"rank{k}.json").read_text()) for k in range(ranks)], done.stdout

    return run


def test_two_ranks_share_the_work_and_get_one_ranks_answer(launch, monkeypatch):
    [alone], _ = launch("plain", ranks=1)
    for openmdao_uses_mpi in (False, True):
        if openmdao_uses_mpi:
            monkeypatch.delenv("OPENMDAO_USE_MPI")
        Path("cases.sql").unlink()
        ranks, printed = launch("plain")
        for seen in ranks:
            assert seen["outcome"] == "SUCCESS"
            assert seen["objective"] == pytest.approx(GEOMETRIC.optimum, rel=1e-5)
            np.testing.assert_allclose(seen["design"], alone["design"], rtol=1e-9)
            assert 0 < len(seen["solved"]) < len(alone["solved"])
        assert sorted(ranks[0]["solved"] + ranks[1]["solved"]) == sorted(alone["solved"])
        assert printed.count("SUCCESS") == 1
        assert read_history("cases.sql").status == "SUCCESS"


@pytest.mark.parametrize(
    ("scenario", "outcome"),
    [("bug", "KeyError"), ("asynchronous bug", "KeyError"), ("interrupt", "KeyboardInterrupt")],
)
def test_a_failure_on_one_rank_ends_the_run_on_all(launch, scenario, outcome):
    ranks, _ = launch(scenario)
    assert [seen["outcome"] for seen in ranks] == [outcome] * 2
    assert ranks[0]["design"] == ranks[1]["design"]


def test_a_recorder_that_fails_on_the_first_rank_leaves_none_waiting(launch):
    first, second = launch("no folder")[0]
    assert first["outcome"] == second["outcome"] != "SUCCESS"


@pytest.mark.parametrize("scenario", ["own comm", "pyoptsparse"])
def test_problems_and_inner_drivers_keep_to_their_own_communicator(launch, scenario):
    if scenario == "pyoptsparse":
        pytest.importorskip("pyoptsparse")
    for seen in launch(scenario)[0]:
        assert seen["outcome"] == "SUCCESS"
        assert seen["objective"] == pytest.approx(GEOMETRIC.optimum, rel=1e-5)


def test_a_parallel_run_restarts_onto_its_own_recording(launch):
    with pytest.warns(om.DriverWarning, match="holds its start"):
        recorded(GEOMETRIC, "./cases.sql", maxiter=2)
    ranks, printed = launch("restart")
    assert [seen["outcome"] for seen in ranks] == ["SUCCESS"] * 2
    assert "restarting after round 2" in printed


def test_asynchronous_elements_do_not_wait_for_the_slow_one(launch):
    """The script holds one back, and fails unless the others go on without it."""
    ranks, _ = launch("asynchronous")
    for seen in ranks:
        assert seen["outcome"] == "SUCCESS"
        assert seen["objective"] == pytest.approx(GEOMETRIC.optimum, rel=1e-3)
    assert Path("fifth turn").exists()


def test_ranks_share_the_runs_of_the_whole_model_too(launch):
    ranks, _ = launch("fields")
    for rank, seen in enumerate(ranks):
        assert seen["outcome"] == "SUCCESS"
        assert seen["objective"] == pytest.approx(
            problems.objective(problems.sails(cells=50).solve_all_in_one()), rel=1e-5
        )
        # Only the last run, which leaves each rank's model at the optimum, is repeated.
        assert seen["solved"].count(f"w{1 - rank}") == 1 < seen["solved"].count(f"w{rank}")


def test_outside_mpiexec_it_runs_serially(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    case = problems.sellar()
    assert_optimal(*solve(case, run_parallel=True), case.optimum)
    case = problems.geometric_small()
    assert_optimal(*solve(case, NTCDriver, run_parallel=True, asynchronous=True), case.optimum)
    monkeypatch.setenv("PMI_SIZE", "2")
    with pytest.raises(ValueError, match=r"needs mpi4py.*openmdao_atc\[mpi\]"):
        solve(case, run_parallel=True)


def test_only_consensus_can_be_asynchronous():
    with pytest.raises(ValueError, match="'second_order' waits.*'consensus'"):
        solve(GEOMETRIC, NTCDriver, asynchronous=True, method="second_order")


def test_elements_are_shared_out_by_cost():
    costs = np.array([1.0, 5.0, 1.0, 1.0, 2.0])
    assert np.bincount(share_out(costs, 2, {}), costs).tolist() == [5, 5]
    assert share_out(costs, 2, {0: {0}, 4: {0}})[[0, 4, 1]].tolist() == [0, 0, 1]
