"""Teams' processes end, and their files stay."""

import json
import os
import sqlite3
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from shutil import rmtree

import openmdao.api as om
import psutil
import pytest

from helpers import eventually, is_alive, model, run
from openmdao_atc import ATCDriver, PrivateElement

pytestmark = [
    pytest.mark.processes,
    pytest.mark.skipif(os.name != "posix", reason="It sends signals."),
]
OPENMDAO = str(Path(sys.executable).with_name("openmdao"))

SCRIPT = """
import ctypes, os, subprocess, sys, time
from pathlib import Path
import openmdao.api as om
from openmdao_atc import serve

def note(pid):
    with open("pids", "a") as file:
        print(pid, file=file)

def once():
    is_first = not Path("happened").exists()
    Path("happened").touch()
    return is_first

def start_solver():
    note(subprocess.Popen(["sleep", "600"], start_new_session=True).pid)

class Part(om.ExplicitComponent):
    runs = 0
    def setup(self):
        self.add_input("u"), self.add_input("x"), self.add_output("f"), self.add_output("y")
        self.declare_partials("*", "*", method="cs")
    def compute(self, inputs, outputs):
        self.runs += 1
        with open("runs", "a") as file:
            file.write("x")
        {each_run}
        outputs["f"], outputs["y"] = (inputs["u"] - 1) ** 2, inputs["u"] + inputs["x"]

note(os.getpid())
prob = om.Problem(reports=False)
prob.model.add_subsystem("part", Part(), promotes=["*"])
prob.model.add_design_var("u", lower=-5, upper=5)
prob.model.add_objective("f")
{before}
serve(prob, inputs=["x"], outputs=["y"])
prob.cleanup()
Path("final").write_text(repr(prob.get_val("u").item()))
"""
RECORDER = """
prob.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False)
prob.driver.add_recorder(om.SqliteRecorder("./team.sql"))
"""
CRASH = "if self.runs == 20 and once(): os._exit(139)"


def script(before="", each_run=""):
    Path("team.py").write_text(SCRIPT.format(before=before, each_run=each_run))
    return [sys.executable, "team.py"]


def programme(command, timeout=None, **options):
    """(u - 1)**2 + (u + x - 9)**2 + x**2 with u + x <= 5 is 24, at u = 3 and x = 2."""
    parts = {"team": PrivateElement(command=command, timeout=timeout)}
    parts["top"] = ["h = (y - 9)**2 + x**2", "g = y"]
    prob = model(parts, {"x": (1.0, 0, 5)}, ["h"], {"g": {"upper": 5.0}})
    prob.driver = ATCDriver(disp=False, **options)
    return prob


def assert_solved(prob):
    result = prob.run_driver()
    assert result.success, result.message
    assert prob.driver.history.final_objective == pytest.approx(24, rel=1e-5)


def living():
    return list(filter(is_alive, map(int, Path("pids").read_text().split())))


def cases(path):
    with closing(sqlite3.connect(path)) as file:
        return set(file.execute("SELECT timestamp, iteration_coordinate FROM driver_iterations"))


@pytest.mark.parametrize("shell", [False, True], ids=["itself", "in a pipeline"])
def test_a_crash_is_seen_and_its_orphans_end_before_the_retry(shell):
    """A forked helper holds the pipe, and a solver has a session of its own."""
    before = """
        import psutil
        earlier = [int(pid) for pid in Path("pids").read_text().split()[:-1]]
        alive = [p for p in psutil.process_iter() if p.pid in earlier and p.status() != "zombie"]
        Path("alive").write_text(str(len(alive)))
        def crash():
            start_solver()
            if not (helper := os.fork()):
                time.sleep(600)
            note(helper)
            os._exit(139)
    """
    command = script(textwrap.dedent(before), "if self.runs == 20 and once(): crash()")
    command = ["sh", "-c", '"$0" "$1" | cat', *command] if shell else command
    assert_solved(programme(command).setup())
    assert len(Path("pids").read_text().split()) == 4
    assert Path("alive").read_text() == "0"
    assert not living()


def test_a_launcher_is_asked_to_end_and_may_clean_up():
    launcher = "trap 'sleep 1; touch freed; exit' TERM; while :; do sleep 0.1; done"
    with pytest.raises(ValueError, match="no answer within its timeout"):
        programme(["sh", "-c", launcher], timeout=0.5).setup()
    assert Path("freed").exists()


def test_serve_ends_with_its_input_even_in_compiled_code():
    command = script(each_run="start_solver(); once(); ctypes.PyDLL(None).sleep(600)")
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL) as team:
        team.stdin.write(b'{"atc": 1, "ask": "evaluate", "inputs": [1.0]}\n')
        team.stdin.flush()
        eventually(Path("happened").exists)
        team.stdin.close()
        eventually(lambda: not living())


def test_a_killed_coordinator_leaves_nothing_of_a_program_that_is_no_python():
    program = "sleep 600 & echo $$ $! > half; mv half pids; wait"
    text = (
        "import openmdao.api as om; from openmdao_atc import PrivateElement; p = om.Problem(); "
        f"p.model.add_subsystem('t', PrivateElement(command=['sh', '-c', {program!r}])); p.setup()"
    )
    with subprocess.Popen([sys.executable, "-c", text]) as coordinator:
        eventually(Path("pids").exists)
        eventually(lambda: len(psutil.Process(coordinator.pid).children()) == 2)
        coordinator.kill()
    eventually(lambda: not living())


def test_a_teams_recording_survives_a_crash_attainable_and_a_restart():
    first = programme(command := script(RECORDER, CRASH), maxiter=4)
    first.driver.add_recorder(om.SqliteRecorder("./run.sql"))
    first.setup().run_driver()
    before = {path: cases(path) for path in Path().glob("team*.sql")}
    assert len(before) == 2
    assert all(before.values())
    first.driver.options["maxiter"] = 100
    assert first.driver.attainable("g") == pytest.approx(-5, rel=1e-5)
    first.cleanup()
    assert_solved(programme(command, restart="./run.sql").setup())
    assert {path: cases(path) for path in before} == before
    assert len(list(Path().glob("team*.sql"))) == 3


def test_a_recording_survives_a_script_that_starts_its_recorder_itself():
    before = "prob.model.add_recorder(om.SqliteRecorder('./team.sql')); prob.setup().run_model()"
    assert_solved(programme(script(before, CRASH)).setup())
    kept = {path.stat().st_ino: path for path in Path().glob("team*.sql")}
    assert len(kept) == 2
    assert all(om.CaseReader(path).list_cases(out_stream=None) for path in kept.values())


def test_a_new_study_takes_the_recordings_name_and_keeps_the_old_file():
    """The recorders of a system and of a solver wait for the first request too."""
    Path("team.sql").write_text("An earlier study")
    own = model({"calc": ["f = (u - 1)**2", "y = u + x"]}, {"u": (0.0, -5, 5)})
    own.model.nonlinear_solver = om.NonlinearBlockGS(iprint=-1)
    own.model.add_recorder(om.SqliteRecorder("./team.sql"))
    own.model.nonlinear_solver.add_recorder(om.SqliteRecorder("./solver.sql"))
    parts = {"team": PrivateElement(own, ["x"], ["y"]), "top": "h = (y - 9)**2 + x**2"}
    assert run(model(parts, {"x": (1.0, 0, 5)}, ["h"])).success
    own.cleanup()
    assert Path("team.1.sql").read_text() == "An earlier study"
    final = pytest.approx(own.get_val("y"))
    assert om.CaseReader("team.sql").get_case(-1)["y"] == final
    # A solver records only where it iterates, and the last run starts converged.
    assert any(case["y"] == final for case in om.CaseReader("solver.sql").get_cases())


def test_two_programmes_share_a_script_and_a_folder():
    """Each team waits in mid-run until the other has begun to record."""
    wait = "while self.runs > 20 and len(list(Path().glob('team*.sql'))) < 2: time.sleep(0.05)"
    command = script(RECORDER, wait)
    text = "from test_processes import *; assert_solved(programme(sys.argv[1:], 100).setup())"
    paths = [Path(__file__).parent, *sys.path]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths))}

    def study(_):
        return subprocess.run([sys.executable, "-c", text, *command], env=environment).returncode

    with ThreadPoolExecutor() as pool:
        assert list(pool.map(study, range(2))) == [0, 0]
    first, second = map(cases, Path().glob("team*.sql"))
    assert len(first) == len(second) > 0
    assert not living()


def test_a_design_that_is_gone_is_an_error_that_names_the_folder():
    first = programme(command := script(), maxiter=2)
    first.driver.add_recorder(om.SqliteRecorder("./run.sql"))
    first.setup().run_driver()
    first.cleanup()
    rmtree("team_out/atc_designs")
    result = programme(command, restart="./run.sql").setup().run_driver()
    assert result.exit_status == "SUBPROBLEM_FAILED"
    assert str(Path("team_out/atc_designs").resolve()) in result.message
    assert not living()


@pytest.mark.parametrize("before", ["", RECORDER], ids=["its designs", "its recorder"])
def test_a_disk_that_fills_under_a_team_ends_the_run_and_a_restart_goes_on(before):
    limit = """
        import resource
        def fill_disk():
            resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
    """
    before += textwrap.dedent(limit)
    command = script(before, "if self.runs == 20 and once(): fill_disk()")
    first = programme(command)
    first.driver.add_recorder(om.SqliteRecorder("./run.sql"))
    result = first.setup().run_driver()
    first.cleanup()
    assert result.exit_status == "SUBPROBLEM_FAILED"
    assert "Make room" in result.message
    assert "team_out" in result.message
    assert not living()
    assert_solved(programme(command, restart="./run.sql").setup())


def test_a_disk_that_fills_under_the_recorder_is_named_and_a_restart_goes_on():
    class Filling(om.SqliteRecorder):
        def record_iteration_driver(self, *arguments):
            if self._counter == 3:  # SQLite keeps the limit at the pages that it has already.
                self.connection.execute("PRAGMA max_page_count = 1")
            super().record_iteration_driver(*arguments)

    first = programme(command := script())
    first.driver.add_recorder(Filling("./run.sql"))
    with pytest.raises(OSError, match="disk is full.*restart"):
        first.setup().run_driver()
    assert not living()
    first.cleanup()
    assert_solved(again := programme(command, restart="./run.sql").setup())
    assert list(again.driver.history.objective[:2]) == list(first.driver.history.objective[:2])


def test_a_budget_counts_the_runs_of_a_process_that_died():
    command = script(each_run="if self.runs == 12: os._exit(1)")
    prob = programme(command, max_evaluations={"team": 15})
    assert prob.setup().run_driver().exit_status == "MAX_ITER"
    assert 12 < len(Path("runs").read_text()) <= 15


def test_output_that_nobody_asked_for_is_dropped():
    flood = (
        """read line; echo '{"atc": 1, "outputs": [{"name": "k"}]}'; """
        'yes "$(printf %01000d 0)" | head -n 200000 | tee /dev/stderr; touch flooded; cat'
    )
    prob, before = om.Problem(), psutil.Process().memory_info().rss
    prob.model.add_subsystem("team", PrivateElement(command=["sh", "-c", flood]))
    prob.setup()
    eventually(Path("flooded").exists)
    assert psutil.Process().memory_info().rss - before < 1e8  # Each stream had twice that.
    prob.cleanup()


EARLY = """
print("secret from Python")
print("secret on the error output", file=sys.stderr)
ctypes.CDLL(None).puts(b"secret from C")
subprocess.run(["sh", "-c", "echo secret of a child; cat"])
om.issue_warning("secret warning")
"""


@pytest.mark.parametrize("end", ["", "raise KeyError('secret')", "sys.exit('secret')", "secret("])
def test_under_atc_serve_nothing_early_leaves_the_team(end):
    script(EARLY + end)
    request = b'{"atc": 1, "ask": "describe"}\n'
    done = subprocess.run([OPENMDAO, "atc_serve", "team.py"], input=request, capture_output=True)
    log = Path("team_out/atc_team.log").read_text()
    assert b"secret" not in done.stdout + done.stderr
    assert b"Traceback" not in done.stdout + done.stderr
    assert log.count("secret") >= (1 if end == "secret(" else 5)
    assert done.returncode == bool(end)
    if end:
        assert not done.stdout
        assert b"atc_team.log" in done.stderr
    else:
        assert json.loads(done.stdout)["has_objective"]


def test_a_script_under_atc_serve_is_a_team_like_any_other():
    script("assert sys.argv[1:] == ['--fine'] and __name__ == '__main__'")
    prob = programme([OPENMDAO, "atc_serve", "team.py", "--", "--fine"]).setup()
    assert_solved(prob)
    u = prob.get_val("y") - prob.get_val("x")
    assert float(Path("final").read_text()) == pytest.approx(u, rel=1e-12)


@pytest.mark.parametrize("name", ["dry-mass", "L/D", "Δ mass (kg)", "=a<b>"])
def test_a_link_has_any_name_that_openmdao_allows(name):
    own = om.Problem(reports=False)
    part = om.ExecComp(["f = (u - 1)**2", "y = u"])
    own.model.add_subsystem("part", part, promotes=["u", "f", ("y", name)])
    own.model.add_design_var("u")
    own.model.add_objective("f")
    prob = om.Problem(reports=["atc"])
    prob.model.add_subsystem("team", PrivateElement(own, outputs=[name]), promotes=[name])
    prob.model.add_subsystem("top", om.ExecComp("h = (y - 3)**2"), promotes=[("y", name), "h"])
    prob.model.add_objective("h")
    assert run(prob).success
    assert prob.driver.history.target_sheet("team")[name].target == pytest.approx(2, rel=1e-3)
    assert prob.driver.coordination
