"""Local processes in the place of MPI ranks."""

import multiprocessing
import os
import signal

import openmdao.api as om
import pytest

import problems
from helpers import assert_optimal, recorded, run, solve, tug_of_war
from openmdao_atc import ATCDriver, NTCDriver, read_history

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="The platform can't fork.")


@pytest.mark.parametrize("method", ["second_order", "autonomous", "alternating_directions"])
def test_the_answer_is_that_of_a_serial_run(method, tmp_path):
    case, options = problems.geometric(2), {"method": method, "maxiter": 12}
    one, _ = solve(case, **options)
    three, _ = recorded(case, tmp_path / "run.sql", ATCDriver, workers=3, **options)
    assert three.driver.history.objective == pytest.approx(one.driver.history.objective, rel=1e-9)
    assert read_history(tmp_path / "run.sql") == three.driver.history
    assert three.run_driver().iter_count


def test_asynchronous_consensus():
    case = problems.geometric_small()
    assert_optimal(
        *solve(case, NTCDriver, asynchronous=True, workers=2, tol=1e-4), case.optimum, 1e-3
    )


def in_a_worker(action):
    parent = os.getpid()

    class Acting(om.ExecComp):
        def compute(self, inputs, outputs):
            if os.getpid() != parent and abs(inputs["x"] - 0.5) > 0.2:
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
