"""Codes that pass data in files, where no connection shows it."""

import os
import shutil
from pathlib import Path

import openmdao.api as om
import pytest

from helpers import assert_optimal, model, run
from openmdao_atc import verify
from problems.codes import Code, Flaws

# The notes on replaced steps and on jumps are asserted where they are the subject.
pytestmark = pytest.mark.filterwarnings("ignore:The (difference steps|outputs) of")
# With u = x + 2 y, the least of (u - 4)**2 + x**2 + y**2 is 8 / 3.
REST, OPTIMUM = {"miss": "g = (u - 4)**2", "total": "f = g + x**2 + y**2"}, 8 / 3
START = {"x": (0.3, -5, 5), "y": (0.2, -5, 5)}
FORKS = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
WAYS = [{}, {"method": "autonomous"}, pytest.param({"workers": 2}, marks=FORKS)]
NEEDS_AWK = pytest.mark.skipif(not shutil.which("awk"), reason="needs awk")


def write_mesh(x, y):
    Path("mesh.txt").write_text(repr(x + 2 * y))
    return [0.0]


def read_mesh(*_):
    return [float(Path("mesh.txt").read_text())]


class Executable(om.ExternalCodeComp):
    """A line of awk on `x`, `y` and the number in the file it `reads`. It prints six digits."""

    def initialize(self):
        for name in ("formula", "reads", "writes", "result"):
            self.options.declare(name, None)

    def setup(self):
        options = self.options
        self.add_input("x")
        self.add_input("y")
        self.add_output(options["result"])
        self.declare_partials("*", "*", method="fd")
        self.deck, self.stdout = f"{self.name}.deck", options["writes"]
        self.stderr = f"{self.name}.errors"
        files = [*filter(None, [options["reads"]]), self.deck]
        options["external_input_files"], options["external_output_files"] = files, [self.stdout]
        program = f'NF == 1 {{ given = $1 }} NF == 2 {{ printf "%.6g", {options["formula"]} }}'
        options["command"], options["poll_delay"] = ["awk", program, *files], 1e-3

    def compute(self, inputs, outputs):
        deck = f"{inputs['x'].item()!r} {inputs['y'].item()!r}"
        Path(self.deck).write_text(deck)
        with Path(f"{self.name}.runs").open("a") as runs:
            print(deck, file=runs)
        super().compute(inputs, outputs)
        outputs[self.options["result"]] = float(Path(self.stdout).read_text())


def assert_near_optimum(prob, result):
    assert result.success, result.message
    x, y = prob.get_val("x").item(), prob.get_val("y").item()
    assert (x + 2 * y - 4) ** 2 + x**2 + y**2 == pytest.approx(OPTIMUM, rel=1e-4)


@pytest.mark.parametrize("options", WAYS, ids=str)
def test_under_approx_totals_an_undeclared_file_keeps_its_writer_and_reader_together(options):
    mesher = Code(write_mesh, "x y", "meshed", Flaws())
    solver = Code(read_mesh, "meshed x y", "u", Flaws())
    prob = model({"mesher": mesher, "solver": solver, **REST}, START)
    prob.model.approx_totals()
    assert_optimal(prob, run(prob, **options), OPTIMUM)


@NEEDS_AWK
@pytest.mark.parametrize("options", WAYS, ids=str)
def test_executables_that_declare_a_file_run_in_order(options):
    mesher = Executable(formula="$1 + 2 * $2", writes="mesh.txt", result="meshed")
    solver = Executable(formula="given", reads="mesh.txt", writes="u.txt", result="u")
    prob = model({"mesher": mesher, "solver": solver, **REST}, START)
    prob.model.approx_totals()
    assert_near_optimum(prob, run(prob, **options))


@NEEDS_AWK
@FORKS
def test_workers_neither_race_on_a_codes_files_nor_repeat_its_runs():
    code = Executable(formula="$1 + 2 * $2", writes="u.txt", result="u")
    prob = model({"code": code, **REST}, START)
    assert_near_optimum(prob, run(prob, workers=2, subsystems=["code", "miss"]))
    *runs, last = Path("code.runs").read_text().splitlines()
    assert len(runs) == len(set(runs))
    assert last == f"{prob.get_val('x').item()!r} {prob.get_val('y').item()!r}"


def in_a_loop(flaws):
    """With u = x + v / 2 and v = u / 2 + y."""
    parts = {"code": Code(lambda x, v: [x + v / 2], "x v", "u", flaws), "back": "v = u / 2 + y"}
    solver = om.NonlinearBlockGS(maxiter=50, atol=1e-12, rtol=1e-12, iprint=-1)
    return model(parts | REST, START, nonlinear_solver=solver, linear_solver=om.DirectSolver())


@pytest.mark.parametrize("options", [{}, {"maxiter": 1}, {"max_evaluations": 30}], ids=str)
def test_the_last_run_of_a_code_in_a_loop_is_at_the_final_design(options):
    prob = in_a_loop(flaws := Flaws())
    run(prob, **options)
    assert flaws.runs[-1][0] == prob.get_val("x").item()
    assert flaws.runs[-1][1] == pytest.approx(prob.get_val("code.v").item(), rel=1e-3)


@pytest.mark.parametrize("most", [2, 5, 9, 20, 1000])
def test_a_budget_keeps_a_run_for_the_final_design(most):
    code = Code(lambda x, y: [x + 2 * y], "x y", "u", flaws := Flaws(digits=6))
    prob = model({"code": code, **REST}, START)
    run(prob, max_evaluations=most)
    assert len(flaws.runs) <= most
    assert flaws.runs[-1] == (prob.get_val("x").item(), prob.get_val("y").item())


@pytest.mark.parametrize("ask", [verify, lambda prob: prob.driver.attainable("u")])
def test_a_question_leaves_the_code_at_the_design(ask):
    code = Code(lambda x, y: [x + 2 * y], "x y", "u", flaws := Flaws())
    prob = model({"code": code, **REST}, START, constraints={"u": {"upper": 3.0}})
    assert run(prob).success
    ask(prob)
    assert flaws.runs[-1] == (prob.get_val("x").item(), prob.get_val("y").item())


class Noting(Executable):
    """It leaves the error file at OpenMDAO's default, or names `errors`, and declares paths."""

    def __init__(self, errors=None, **options):
        super().__init__(**options)
        self.errors = errors or self.stderr

    def setup(self):
        super().setup()
        self.stderr, self.stdout = self.errors, str(Path(self.stdout).resolve())
        for key in ("external_input_files", "external_output_files"):
            self.options[key] = list(map(Path, self.options[key]))

    def compute(self, inputs, outputs):
        with Path("processes").open("a") as file:
            print(os.getpid(), self.stderr, file=file)
        super().compute(inputs, outputs)


@NEEDS_AWK
def test_files_that_are_declared_as_paths_count():
    mesher = Noting(formula="$1 + 2 * $2", writes="mesh.txt", result="meshed")
    solver = Noting(formula="given", reads="mesh.txt", writes="u.txt", result="u")
    prob = model({"mesher": mesher, "solver": solver, **REST}, START)
    assert_near_optimum(prob, run(prob, subsystems=["mesher", "solver"]))


@FORKS
@NEEDS_AWK
@pytest.mark.parametrize(("errors", "processes"), [(None, 2), ("both.errors", 1)])
def test_unrelated_codes_run_side_by_side_and_never_write_one_error_file(errors, processes):
    a = Noting(errors, formula="$1", writes="a.txt", result="p")
    b = Noting(errors, formula="2 * $2", writes="b.txt", result="q")
    prob = model({"a": a, "b": b, "sum": "u = p + q", **REST}, START)
    assert_near_optimum(prob, run(prob, subsystems=["a", "b"], workers=2))
    noted = {tuple(line.split()) for line in Path("processes").read_text().splitlines()}
    assert len(noted) == len({pid for pid, _ in noted}) == len({f for _, f in noted}) == processes
