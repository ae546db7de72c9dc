"""The command that reruns the published experiments."""

import subprocess
import sys
from pathlib import Path

import pytest

import problems
from reproduce import command, michalek, tosserams, wang
from reproduce.runs import trace


@pytest.fixture(autouse=True)
def _in_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.processes
def test_quick_mode_reports_every_experiment():
    folder = Path(command.__file__).parent
    done = subprocess.run([sys.executable, folder, "--quick"], capture_output=True, text=True)

    assert done.returncode == 0, done.stderr
    for name in command.EXPERIMENTS:
        assert f"## {name}: " in done.stdout


def test_one_experiment_with_its_plot(tmp_path, capsys):
    pytest.importorskip("matplotlib")
    command.main(["tosserams-1", "--quick", "--jobs", "1", "--plots", "plots"])

    assert capsys.readouterr().out.count("## ") == 1
    assert [path.name for path in (tmp_path / "plots").iterdir()] == ["tosserams-1.png"]


def test_an_unknown_name_lists_the_experiments(capsys):
    with pytest.raises(SystemExit):
        command.main(["michalek"])

    assert "michalek-2" in capsys.readouterr().err


def test_unit_weights_leave_the_inconsistencies_of_michaleks_table_1():
    result = trace(michalek.fixed_weights(problems.michalek_two_level()))

    for name, (published, _) in michalek.TWO_LEVELS.items():
        assert michalek.inconsistency(result, name) == pytest.approx(published, abs=2e-3), name


def test_consensus_on_the_reducer_meets_the_last_tolerance_of_wangs_table_6_2():
    [run] = wang.EXPERIMENTS["wang-ntc-reducer"].series["NTC"]

    assert (wang._unsettled(trace(run))[:70] < 1e-6).any()


def test_the_error_is_the_rounds_even_where_the_driver_returns_to_the_start():
    """The start is less violated than the penalty's end, but 2.1 from the optimum."""
    run = tosserams.EXPERIMENTS["tosserams-3"].series["quadratic_penalty"][0]

    assert trace(run).errors()[-1] < 0.2
