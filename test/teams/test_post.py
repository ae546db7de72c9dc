"""Teams that answer through a folder. Each day, both sides build their problems anew."""

import json
import shutil
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import openmdao.api as om
import pytest
from openmdao.core.problem import _clear_problem_names

import problems
from helpers import eventually, model, run
from openmdao_atc import ATCDriver, PrivateElement, serve
from problems import teams
from problems.supply_chain import CELL_LINKS, PACK_LINKS, all_in_one, boat, cells, pack

FIXTURE = Path(__file__).with_name("exchange_1")


def maker(own=1.0):
    """(u - 1)² + (u + x - 9)² + x² with u + x <= 5 and u <= 2.5 is 24.5, at u = x = 2.5."""
    _clear_problem_names()
    formulas = [f"f_own = {own} * (u_own - 1)**2", "y = u_own + x", "g_own = 2 * u_own"]
    return model({"part": formulas}, {"u_own": (1.0, -5, 5)}, ["f_own"], {"g_own": {"upper": 5.0}})


def answer(folder="post"):
    return serve(maker(), ["x"], ["y"], folder=folder)


def ask(element=None, most=5.0, **options):
    _clear_problem_names()
    parts = {
        "team": element or PrivateElement(folder="post"),
        "top": ["h = (y - 9)**2 + x**2", "g = y"],
    }
    prob = model(parts, {"x": (1.0, 0, 5)}, ["h"], {"g": {"upper": most}})
    return prob, run(prob, **options)


def days(team=answer, integrator=ask, between=lambda: None, most=60):
    for day in range(1, most):
        team()
        between()
        prob, result = integrator()
        if result.exit_status != "WAITING":
            return prob, result, day
    raise AssertionError(result.message)


def assert_optimal(prob, result, optimum=24.5):
    assert result.success, result.message
    assert prob.driver.history.final_objective == pytest.approx(optimum, rel=1e-5)


def after_days(count):
    """Returns the answer that the integrator is about to read."""
    for _ in range(count):
        answer()
        assert ask()[1].exit_status == "WAITING"
    answer()
    return max(Path("post").glob("*-answer.json"))


def questions(folder="post"):
    return sorted(Path(folder).glob("*question*.json"))


@pytest.fixture
def gradients(monkeypatch):
    counts, linearize = Counter(), om.ExecComp.compute_partials

    def counted(own, *arguments):
        counts[own.name] += 1
        return linearize(own, *arguments)

    monkeypatch.setattr(om.ExecComp, "compute_partials", counted)
    return counts


def test_it_takes_the_rounds_of_a_live_team_and_few_more_days(gradients):
    def integrator(element=None):
        _clear_problem_names()
        prob = boat(pack(element or PrivateElement(folder="post")).model)
        return prob, run(prob)

    def team():
        _clear_problem_names()
        return serve(cells(), *CELL_LINKS, folder="post")

    _, live = integrator(PrivateElement(cells(), *CELL_LINKS))
    of_live, written = gradients.pop("cell_own"), {}

    def nothing_is_rewritten():
        for path in Path("post").iterdir():
            assert written.setdefault(path, path.read_bytes()) == path.read_bytes()

    prob, result, count = days(team, integrator, nothing_is_rewritten)
    assert_optimal(prob, result, all_in_one())
    assert result.iter_count <= live.iter_count + 1
    assert count <= result.iter_count + 8
    assert gradients["cell_own"] <= of_live + count + 2
    assert not [path for path, content in written.items() if b"_own" in content]
    assert team().success


def test_a_message_has_the_links_names_and_units():
    serve(cells(), *CELL_LINKS, folder="post")
    assert run(pack(PrivateElement(folder="post"))).exit_status == "WAITING"
    serve(cells(), *CELL_LINKS, folder="post")
    text = Path("post/0001-start-answer.json").read_text()
    assert text.count("\n") > 20
    assert json.loads(text)["units"]["energy"] == "kW*h"
    assert json.loads(text)["message"]["outputs"]["energy"] == 3


def test_the_team_learns_its_targets_and_costs_and_a_rerun_asks_nothing():
    prob, result, _ = days()
    assert_optimal(prob, result)
    own = maker()
    _clear_problem_names()
    own = om.Problem(own.model, reports=["atc"])
    heard = serve(own, ["x"], ["y"], folder="post")
    assert heard.success
    assert heard.target_sheet["y"].target == pytest.approx(5, rel=1e-5)
    assert (
        heard.target_sheet["y"].multiplier
        == prob.driver.history.target_sheet("team")["y"].multiplier
    )
    assert own.get_val("u_own") == pytest.approx(2.5, rel=1e-5)
    # With u = b / 2 and x = 5 - u, the objective's slope is (u - 1) - (5 - u) = -1 per unit of b.
    page = (own.get_reports_dir() / "atc_report.html").read_text()
    row = page[page.index("g_own") :].partition("</tr>")[0]
    assert "active" in row
    assert float(row.rpartition('<td class="n">')[2].partition("<")[0]) == pytest.approx(
        1, rel=1e-2
    )
    before = questions()
    assert_optimal(*ask())
    assert questions() == before


def test_a_late_answer_is_waited_for_and_not_asked_for_again():
    answer()
    for _ in range(2):
        _, result = ask()
        assert result.exit_status == "WAITING"
        assert "'team'" in result.message
        assert [path.name for path in questions()] == ["0001-start-question.json"]


def test_the_same_problem_can_be_run_again():
    answer()
    prob, _ = ask()
    assert_optimal(*days(integrator=lambda: (prob, prob.run_driver()))[:2])


def test_a_timeout_waits_for_the_answer():
    answer()
    with ThreadPoolExecutor(1) as pool:
        element = PrivateElement(folder="post", timeout=600)
        running = pool.submit(ask, element, maxiter=1)
        eventually(lambda: answer() and running.done())
    assert running.result()[1].exit_status == "MAX_ITER"


@pytest.mark.parametrize(
    ("damage", "said"),
    [
        (lambda text: text[: len(text) // 2], "is incomplete"),
        (lambda text: "", "is incomplete"),
        (lambda text: text.replace('"objective": ', '"objective": 1'), "has been changed"),
        (lambda text: text.replace('"atc_exchange": 1', '"atc_exchange": 2'), "is not of format 1"),
        (
            lambda text: Path("post/0001-start-answer.json").read_text(),
            "is the answer to question 1",
        ),
    ],
    ids=["half", "empty", "edited", "newer", "stale"],
)
def test_a_bad_answer_is_named_and_never_used(damage, said):
    path = after_days(2)
    path.write_text(damage(path.read_text()))
    _, result = ask()
    assert result.exit_status == "WAITING"
    assert f"'{path.name}' {said}" in result.message
    assert len(questions()) == 2
    assert "'0002-solve-answer.2.json'" in answer().message
    ask()
    assert len(questions()) == 3


def test_an_answer_from_another_run_is_named_and_never_used():
    other = after_days(1).read_bytes()
    shutil.rmtree("post")
    after_days(1).write_bytes(other)
    assert "answers a question that is not in this folder" in ask()[1].message
    assert len(questions()) == 1


def test_two_answers_that_differ_are_refused():
    answer(), ask()
    shutil.copytree("post", "copy")
    answer()
    serve(maker(own=2.0), ["x"], ["y"], folder="copy")
    shutil.copy("copy/0001-start-answer.json", "post/again.json")
    assert "differently" in ask()[1].message


def test_a_damaged_old_question_is_named_and_not_asked_again():
    after_days(2)
    Path("post/0001-start-question.json").write_text("{")
    assert "0001-start-question.json' is incomplete" in ask()[1].message


def test_files_that_are_saved_again_or_copied_are_read_as_they_were():
    def whole(text):
        return (
            int(float(text))
            if float(text).is_integer() and abs(float(text)) < 1e15
            else float(text)
        )

    def save_again():
        for k, path in enumerate(sorted(Path("post").glob("0*.json"))):
            text = json.dumps(
                json.loads(path.read_bytes(), parse_float=whole), indent="\t", sort_keys=True
            )
            path.write_text(text, encoding=["utf-8-sig", "utf-16", "cp1252"][k % 3], newline="\r\n")
            shutil.copy(path, path.with_name(f"Copy of {path.name}"))

    prob, result, _ = days(between=save_again)
    assert_optimal(prob, result)


def test_a_changed_requirement_goes_on_with_new_questions():
    after_days(3)
    with pytest.warns(om.DriverWarning, match="does not ask what '0003-solve-question.json' asks"):
        ask(most=4.0)
    # With x = 4 - u, the least is at u = 2.5.
    assert_optimal(*days(integrator=lambda: ask(most=4.0))[:2], 29.5)


def test_all_teams_are_asked_at_once_and_a_live_one_no_question_twice():
    solves = []

    class Counted(om.ScipyOptimizeDriver):
        def run(self):
            solves.append(1)
            return super().run()

    def wrap(_, index, size):
        if index < 2:
            return PrivateElement(folder=f"post{index}")
        own, *links = teams.member(index, size)
        own.driver = Counted(optimizer="SLSQP", disp=False)
        return PrivateElement(own, *links)

    def integrator():
        _clear_problem_names()
        result = run(prob := teams.chain(wrap, 3, 3))
        assert len(questions("post0")) == len(questions("post1"))
        assert result.success or ("'team0'" in result.message and "'team1'" in result.message)
        return prob, result

    def both():
        for index in range(2):
            _clear_problem_names()
            serve(*teams.member(index, 3), folder=f"post{index}")

    reference = teams.chain(teams.in_the_open, 3, 3)
    assert run(reference).success
    prob, result, _ = days(both, integrator)
    assert_optimal(prob, result, reference.driver.history.final_objective)
    assert len(solves) == prob.driver.history.elements["team2"].solves[-1]


def test_a_live_team_that_has_changed_gives_no_stale_success():
    def integrator(least):
        _clear_problem_names()
        own = model(
            {"c": ["f = v**2", "g = v"]}, {"v": (1.0, -5, 5)}, ["f"], {"g": {"lower": least}}
        )
        parts = {"team": PrivateElement(folder="post"), "other": PrivateElement(own)}
        parts["top"] = ["h = (y - 9)**2 + x**2", "g = y"]
        prob = model(parts, {"x": (1.0, 0, 5)}, ["h"], {"g": {"upper": 5.0}})
        return prob, run(prob)

    assert_optimal(*days(integrator=lambda: integrator(1.0))[:2], 25.5)
    assert_optimal(*days(integrator=lambda: integrator(2.0))[:2], 28.5)


@pytest.mark.parametrize("by_post", ["cells", "pack"])
def test_either_level_of_three_may_answer_by_post(by_post):
    def team():
        _clear_problem_names()
        if by_post == "cells":
            return serve(cells(work_dir="theirs"), *CELL_LINKS, folder="post")
        own = pack(PrivateElement(cells(work_dir="theirs"), *CELL_LINKS), work_dir="theirs")
        return serve(own, *PACK_LINKS, folder="post")

    def integrator():
        _clear_problem_names()
        element = PrivateElement(folder="post")
        prob = boat(PrivateElement(pack(element), *PACK_LINKS) if by_post == "cells" else element)
        return prob, run(prob)

    prob, result, _ = days(team, integrator)
    assert_optimal(prob, result, all_in_one())
    assert result.iter_count <= 15
    assert team().success


def test_a_teams_catalogue():
    def team():
        own = maker()
        own.driver = ATCDriver(choices={"u_own": [1.0, 2.0, 3.0]})
        serve(own, ["x"], ["y"], folder="post")

    assert_optimal(*days(team)[:2], 26)


def test_run_model_asks_too():
    answer()
    prob = model({"team": PrivateElement(folder="post")}, {"x": (4.0, 0, 5)}, ()).setup()
    with pytest.raises(RuntimeError, match="Waiting for 'team'"):
        prob.run_model()
    answer()
    prob.run_model()
    assert prob.get_val("y") == 5


def test_what_cannot_work_is_refused_by_name():
    with pytest.raises(ValueError, match="'team': its team has published no links"):
        ask()
    answer()
    parts = {name: PrivateElement(folder="post") for name in "ab"}
    with pytest.raises(ValueError, match="'a' and 'b' have the same folder"):
        model(parts, {}, ()).setup()
    with pytest.raises(ValueError, match="is a file"):
        PrivateElement(folder="post/0001-links.json")


def test_format_1_is_read_on_both_sides():
    """The fixture has this file's team, its first question and its answer. Never regenerate it."""
    shutil.copytree(FIXTURE, "post")
    assert "0 answers written" in answer().message
    prob, _ = ask()
    assert [path.name for path in questions()][1:] == ["0002-solve-question.json"]
    assert prob.driver.history.start_objective == 50


@pytest.mark.processes
@pytest.mark.parametrize("side", ["answer", "ask"])
def test_a_side_that_is_killed_while_it_writes_leaves_no_message(side):
    after_days(2)
    if side == "answer":
        ask()
    before = set(Path("post").glob("[!.]*"))
    paths = [
        str(Path(__file__).parent),
        str(Path(__file__).parents[1]),
        str(Path(problems.__file__).parents[1]),
    ]
    script = f"import os, sys; sys.path += {paths}; import test_post\n"
    script += f"os.fsync = lambda _: os.kill(os.getpid(), 9); test_post.{side}()"
    # Under this name, it has the outputs folder that this process has.
    name = maker().setup().get_outputs_dir().name.removesuffix("_out")
    Path(f"{name}.py").write_text(script)
    assert subprocess.run([sys.executable, f"{name}.py"]).returncode == -9
    assert set(Path("post").glob("[!.]*")) == before
    assert_optimal(*days()[:2])
