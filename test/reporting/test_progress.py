import problems
from helpers import solve


def test_a_run_prints_the_partition_a_line_per_round_and_the_verdict(capsys):
    _, result = solve(problems.sellar(), disp=True)
    lines = capsys.readouterr().out.splitlines()
    assert lines[0] == "ATCDriver: 3 elements, 5 links, method second_order"
    assert [line.split()[0] for line in lines[2:5]] == ["cycle.d1", "cycle.d2", "system"]
    rounds = [int(line.split()[0]) for line in lines if line.split()[0].isdigit()]
    assert rounds == list(range(1, result.iter_count + 1))
    assert lines[-1].startswith(f"SUCCESS after {result.iter_count} rounds. Checked on the whole")


def test_disp_false_is_silent(capsys):
    solve(problems.geometric(3))
    assert capsys.readouterr() == ("", "")
