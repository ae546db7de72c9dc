"""Teams in processes of their own, and what goes wrong with those."""

import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import openmdao.api as om
import pytest

from helpers import eventually, run
from openmdao_atc import ATCDriver, PrivateElement, read_history
from problems import teams

pytestmark = [
    pytest.mark.processes,
    pytest.mark.skipif(os.name != "posix", reason="It sends signals."),
]
SCRIPT = str(Path(__file__).with_name("team_script.py"))
EXAMPLES = Path(__file__).parents[2] / "examples"


def sellar(*fault, command=None, timeout=None, **options):
    command = command or [sys.executable, SCRIPT, "first", *fault]
    prob = teams.sellar(
        lambda _: PrivateElement(command=command, timeout=timeout), teams.in_the_open
    )
    prob.driver = ATCDriver(disp=False, **options)
    return prob


def assert_solved(prob):
    result = prob.setup().run_driver()
    assert result.success, result.message
    assert prob.driver.history.objective[-1] == pytest.approx(teams.SELLAR_OPTIMUM, rel=1e-5)


def living():
    def is_alive(pid):
        state = subprocess.run(["ps", "-o", "stat=", "-p", pid], capture_output=True, text=True)
        return state.stdout.strip()[:1] not in ("", "Z")

    pids = [path.name.split(".")[1] for path in Path().glob("*.pid")]
    assert pids
    return [pid for pid in pids if is_alive(pid)]


def test_prints_reach_only_the_log_and_serve_returns_at_the_optimum():
    command = ["sh", "-c", f"{shlex.join([sys.executable, SCRIPT, 'first'])} | tee sent"]
    prob = sellar(command=command)
    assert_solved(prob)
    assert not living()
    assert float(Path("first.result").read_text()) == pytest.approx(3.16, rel=1e-4)
    assert "_own" not in Path("sent").read_text()
    [log] = Path().rglob("atc_team.log")
    assert "secret_own from C" in log.read_text()
    # A later run of the model starts the command again, at the final design.
    prob.set_val("z2", 1.0)
    prob.run_model()
    z1, y2 = prob.get_val("z1"), prob.get_val("y2")
    assert prob.get_val("y1") == pytest.approx(z1**2 + 1 - 0.2 * y2, abs=1e-4)
    prob.cleanup()
    assert not living()


@pytest.mark.parametrize("fault", ["kill", "hang", "garble", "cut"])
def test_a_fault_in_mid_round_is_survived(fault):
    assert_solved(sellar(fault, "3", "1", timeout=12 if fault == "hang" else None))
    assert len(list(Path().glob("*.pid"))) == 2
    assert not living()


def test_a_team_that_keeps_failing_ends_the_run_and_a_restart_goes_on():
    prob = sellar("garble", "4", "4")
    prob.driver.add_recorder(om.SqliteRecorder("./run.sql"))
    result = prob.setup().run_driver()
    prob.cleanup()
    assert result.exit_status == "SUBPROBLEM_FAILED"
    assert "'first'" in result.message
    assert "the field 'inputs' must be" in result.message
    assert "secret" not in result.message
    assert not living()
    again = sellar(restart="./run.sql")
    assert_solved(again)
    assert list(again.driver.history.objective[:3]) == list(prob.driver.history.objective)
    assert again.driver.history.rounds.size <= 15


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGKILL] if os.name == "posix" else [])
def test_no_process_outlives_the_coordinator_and_its_run_resumes(sent):
    script = (
        "from test_commands import *; prob = sellar('hang', '4', '1'); "
        "prob.driver.add_recorder(om.SqliteRecorder('./run.sql')); assert_solved(prob)"
    )
    paths = [Path(__file__).parent, Path(__file__).parents[1], EXAMPLES, *sys.path]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths))}
    script = f"import signal; signal.signal(2, signal.default_int_handler); {script}"
    with subprocess.Popen([sys.executable, "-c", script], env=environment) as coordinator:
        eventually(lambda: list(Path().glob("*.fault")))
        coordinator.send_signal(sent)
        assert coordinator.wait(60)
    eventually(lambda: not living())
    before, again = read_history("run.sql"), sellar(restart="./run.sql")
    assert_solved(again)
    assert before.rounds.size == 3
    assert list(again.driver.history.objective[:3]) == list(before.objective)
    assert again.driver.history.rounds.size <= 15


@pytest.mark.parametrize(
    ("command", "said"),
    [
        (["./no_such_program"], "'first': `./no_such_program` doesn't start: it can't be run"),
        ([sys.executable, "-c", "import no_such_module"], "(?s)exit code 1.*no_such_module'$"),
        ([sys.executable, "-c", "print('{\"atc\": 2}')"], "not of version 1"),
    ],
)
def test_a_command_that_cannot_start_is_named(command, said):
    with pytest.raises(ValueError, match=said):
        sellar(command=command).setup()


def test_any_program_can_be_an_element():
    """(k - 3)^2 + 2 k + (k - 1)^2 is least at k = 1.5."""
    prob, command = om.Problem(), [sys.executable, "-S", EXAMPLES / "teams" / "bare_element.py"]
    prob.model.add_subsystem("spring", PrivateElement(command=command), promotes=["*"])
    prob.model.add_subsystem("rest", om.ExecComp("f = spring_mass + (k - 1)**2"), promotes=["*"])
    prob.model.add_objective("f")
    result = run(prob)
    assert result.success
    assert "No check was made of 'spring'" in result.message
    assert prob.get_val("k") == pytest.approx(1.5, abs=1e-3)


def from_environment(variable):
    """`.ci/run` sets these: another environment's Python, and a login with a forced command."""
    if variable not in os.environ:
        pytest.skip(f"{variable} is not set.")
    return shlex.split(os.environ[variable])


@pytest.mark.parametrize("place", ["another environment", "ssh"])
def test_a_team_elsewhere(place):
    if place == "ssh":
        command = [*from_environment("ATC_TEST_SSH"), shlex.quote(os.getcwd())]
    else:
        command = [*from_environment("ATC_TEST_OTHER_PYTHON"), SCRIPT, "first"]
    assert_solved(sellar(command=command))
    assert float(Path("first.result").read_text()) == pytest.approx(3.16, rel=1e-4)
    assert not living()


def test_a_team_elsewhere_that_hangs_ends_itself_and_is_started_again():
    """The coordinator can kill only its ssh client."""
    asked = shlex.join([os.getcwd(), "hang", "3", "1"])
    assert_solved(sellar(command=[*from_environment("ATC_TEST_SSH"), asked], timeout=12))
    assert len(list(Path().glob("*.pid"))) == 2
    eventually(lambda: not living())
