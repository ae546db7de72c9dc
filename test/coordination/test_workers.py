"""Local processes in the place of MPI ranks."""

import multiprocessing
import os
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import openmdao.api as om
import psutil
import pytest
from scipy.optimize import linprog

import problems
from helpers import assert_optimal, eventually, is_alive, recorded, run, solve, tug_of_war
from openmdao_atc import ATCDriver, NTCDriver, read_history
from openmdao_atc.executors import deadlock
from openmdao_atc.numerics.highs import call_highs

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="The platform can't fork.")


@pytest.mark.parametrize("method", ["second_order", "autonomous", "alternating_directions"])
def test_the_answer_is_that_of_a_serial_run(method, tmp_path):
    """Elements may move to another worker before rounds 1, 2 and 4."""
    case, options = problems.geometric(2), {"method": method, "maxiter": 6}
    one, _ = solve(case, **options)
    three, _ = recorded(case, tmp_path / "run.sql", ATCDriver, workers=3, **options)
    assert three.driver.history.objective == pytest.approx(one.driver.history.objective, rel=1e-9)
    assert read_history(tmp_path / "run.sql") == three.driver.history
    three.driver.options["maxiter"] = 1
    assert three.run_driver().iter_count


def test_asynchronous_consensus():
    case = problems.geometric_small()
    assert_optimal(
        *solve(case, NTCDriver, asynchronous=True, workers=2, tol=1e-4), case.optimum, 1e-3
    )


def in_a_worker(action, distance=0.2):
    parent = os.getpid()

    class Acting(om.ExecComp):
        def compute(self, inputs, outputs):
            if os.getpid() != parent and abs(inputs["x"] - 0.5) > distance:
                action(parent)
            super().compute(inputs, outputs)

    return tug_of_war(Acting("fa = (x - 1)**2"), Acting("fb = (x - 3)**2"))


def test_a_workers_error_is_raised_with_its_traceback():
    prob = in_a_worker(lambda _: {}["missing"])
    with pytest.raises(KeyError, match="(?s)missing.*Raised on rank 1"):
        run(prob, subsystems=["a", "b"], workers=2)
    assert prob.get_val("x") == 0.5


def test_a_workers_death_ends_the_run():
    prob = in_a_worker(lambda _: os.kill(os.getpid(), signal.SIGKILL))
    with pytest.raises(RuntimeError, match="Worker 1 has died, with exit code -9"):
        run(prob, subsystems=["a", "b"], workers=2)


@pytest.fixture
def client(monkeypatch):
    """It has a thread of its own, which no forked process gets."""
    monkeypatch.setattr(deadlock, "_PATIENCE", 0.6)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()
        yield pool


@pytest.mark.parametrize("distance", [-1.0, 1.2], ids=["at the start", "in a round"])
def test_a_worker_that_waits_for_a_lost_thread_gives_way_to_a_serial_run(client, distance):
    prob = in_a_worker(lambda _: client.submit(int).result(), distance)
    with pytest.warns(om.DriverWarning, match="Worker 1 waits for a thread.*mpiexec"):
        assert_optimal(prob, run(prob, subsystems=["a", "b"], workers=2), 2.0)


def fail(_):
    raise om.AnalysisError("no licence")


@pytest.mark.parametrize(
    ("action", "cause"),
    [(fail, "no licence"), (lambda _: {}["gpu"], "gpu"), (lambda _: os._exit(7), "exit code 7")],
)
def test_a_model_that_cannot_start_in_a_fork_gets_the_serial_answer(action, cause):
    prob = in_a_worker(action, distance=-1.0)
    with pytest.warns(om.DriverWarning, match=f"{cause}.*one process"):
        assert_optimal(prob, run(prob, subsystems=["a", "b"], workers=2), 2.0)


@pytest.mark.skipif(not Path("/proc/self/wchan").exists(), reason="Only Linux tells the two apart.")
@pytest.mark.filterwarnings("error::openmdao.utils.om_warnings.DriverWarning")
def test_a_worker_that_is_only_slow_is_left_alone(client):
    waits = [lambda: time.sleep(2), lambda: subprocess.run(["sleep", "2"])]
    prob = in_a_worker(lambda _: waits and waits.pop()())
    assert_optimal(prob, run(prob, subsystems=["a", "b"], workers=2), 2.0)


def test_highs_leaves_no_thread():
    def threads():
        return {thread.id for thread in psutil.Process().threads()}

    before = threads()
    with pytest.warns(Warning, match="passed to HiGHS"):
        assert call_highs(linprog, [1.0], bounds=[(2, 3)], options={"threads": 4}).fun == 2
    eventually(lambda: threads() <= before)


def test_a_dead_workers_program_is_stopped():
    def crash(_):
        program = subprocess.Popen(["sleep", "600"], start_new_session=True)
        Path("pid").write_text(str(program.pid))
        os._exit(1)

    with pytest.raises(RuntimeError, match="Worker 1 has died"):
        run(in_a_worker(crash), subsystems=["a", "b"], workers=2)
    eventually(lambda: not is_alive(int(Path("pid").read_text())))


def test_ctrl_c_leaves_the_best_design():
    sent, handler = [], signal.signal(signal.SIGINT, signal.default_int_handler)
    prob = in_a_worker(lambda parent: sent or sent.append(os.kill(parent, signal.SIGINT)))
    try:
        with pytest.raises(KeyboardInterrupt):
            run(prob, subsystems=["a", "b"], workers=2)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert prob.driver.get_exit_status() == "INTERRUPTED"


def test_a_platform_without_fork_is_told_what_to_use(monkeypatch):
    monkeypatch.setattr(multiprocessing, "get_all_start_methods", lambda: ["spawn"])
    with pytest.raises(ValueError, match="workers needs fork.*run_parallel"):
        run(tug_of_war(), subsystems=["a", "b"], workers=2)


def test_run_parallel_outside_mpiexec_points_to_workers():
    with pytest.warns(om.DriverWarning, match="Set workers=N"):
        run(tug_of_war(), subsystems=["a", "b"], run_parallel=True)
