"""The commands, the N2s and the report among OpenMDAO's own."""

import subprocess
import sys
from pathlib import Path

import openmdao.api as om
import pytest

import problems
from helpers import DRIVERS, recorded

SCRIPT = """
import openmdao.api as om
from openmdao_atc import ATCDriver

prob = om.Problem(name="demo")
for name, formula in [("wing", "y = (x - 1)**2"), ("tail", "f = y**2 + y + (x - 3)**2")]:
    prob.model.add_subsystem(name, om.ExecComp(formula), promotes=["*"])
prob.model.add_design_var("x")
prob.model.add_objective("f")
prob.driver = {driver}
prob.driver.add_recorder(om.SqliteRecorder("./cases.sql"))
prob.setup()
prob.run_driver()
print("optimized")
"""


def openmdao(*arguments):
    command = Path(sys.executable).with_name("openmdao")
    return subprocess.run([command, *arguments], capture_output=True, text=True)


def write_script(driver='ATCDriver(subsystems=["wing", "tail"])'):
    Path("script.py").write_text(SCRIPT.format(driver=driver))


@pytest.mark.parametrize(
    "driver", ['ATCDriver(subsystems=["wing", "tail"])', "om.ScipyOptimizeDriver()"]
)
def test_atc_show_prints_the_partition_and_leaves_earlier_results(driver):
    write_script(driver)
    Path("cases.sql").write_text("an earlier run")
    shown = openmdao("atc_show", "script.py", "-o", "n 2.html", "--no_browser")
    assert shown.returncode == 0, shown.stderr
    rows = [line.split() for line in shown.stdout.splitlines()]
    assert ["wing", "1", "1", "0", "tail"] in rows
    assert ["y", "1", "wing,", "tail"] in rows
    assert "optimized" not in shown.stdout
    assert Path("cases.sql").read_text() == "an earlier run"
    assert sorted(path.name for path in Path().iterdir()) == ["cases.sql", "n 2.html", "script.py"]


def test_the_commands_name_their_bad_input_without_a_traceback():
    write_script('ATCDriver(subsystems=["wing", "tale"])')
    recorded(problems.michalek_toy(), "./toy.sql")
    for arguments, message in [
        (["atc_show", "script.py"], "Did you mean 'tail'"),
        (["atc_show", "nothing.py"], "'nothing.py' does not exist"),
        (["atc_report", "script.py"], "'script.py' is not an OpenMDAO recording"),
        (["atc_report", "toy.sql", "-o", "toy.sql"], "the recording 'toy.sql' itself"),
    ]:
        failed = openmdao(*arguments, "--no_browser")
        assert failed.returncode == 1
        assert message in failed.stderr
        assert "Traceback" not in failed.stderr


def test_a_recording_gives_a_report_and_an_n2():
    recorded(problems.sellar(), "./my cases.sql")
    assert (
        openmdao("atc_report", "my cases.sql", "-o", "out/r.html", "--no_browser").returncode == 0
    )
    assert "Requirements" in Path("out/r.html").read_text(encoding="utf-8")
    assert '"cycle.d1","y1"' in Path("out/r_sheets.csv").read_text(encoding="utf-8")
    assert openmdao("n2", "my cases.sql", "-o", "./n2.html", "--no_browser").returncode == 0
    assert Path("n2.html").stat().st_size > 100_000


@pytest.mark.parametrize(
    ("switch", "reports"),
    [
        ("1", {"atc_report.html", "n2.html"}),
        ("atc", {"atc_report.html"}),
        ("n2", {"n2.html"}),
        ("0", set()),
    ],
)
def test_the_report_obeys_openmdaos_switches_and_leaves_no_stray_folders(
    switch, reports, monkeypatch
):
    monkeypatch.setenv("OPENMDAO_REPORTS", switch)
    write_script()
    ran = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, check=True)
    assert "report" not in ran.stderr
    written = {path.name for path in Path().glob("demo_out/reports/*")}
    assert written & {"atc_report.html", "n2.html"} == reports
    assert {path.name for path in Path().rglob("*_out") if path.is_dir()} <= {"demo_out"}


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("case", [problems.mikulecka_1(), problems.trajectory()], ids=str)
def test_every_problem_has_an_n2_before_a_run(driver, case):
    prob = case.setup(driver(subsystems=case.subsystems))
    prob.final_setup()
    ours = prob.driver
    for k, problem in enumerate([prob, ours.coordination, *ours.subproblems.values()]):
        om.n2(problem, outfile=f"./{k}.html", show_browser=False)
        assert Path(f"{k}.html").stat().st_size > 100_000
    names = [system.name for system in ours.coordination.model.system_iter(recurse=False)]
    assert {"coordinator", *(name.replace(".", "_") for name in ours.subproblems)} <= set(names)
    assert not list(Path().glob("*/*_out/"))
