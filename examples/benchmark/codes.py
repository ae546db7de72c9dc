"""The section on external codes: few digits, no derivatives, and runs that fail."""

import math
import multiprocessing
import signal
from collections.abc import Callable, Iterator
from functools import cache, partial
from importlib.util import find_spec
from statistics import median
from typing import Any

import numpy as np
import openmdao.api as om
from scipy.optimize import Bounds, NonlinearConstraint, minimize

import problems
from problems.codes import Flaws, dear_and_cheap

from . import cutest
from .measure import ALL_IN_ONE, DRIVERS
from .processes import OutOfTime, isolated, limited, quietly
from .settings import Settings
from .tables import ratio, show, table

_CPU_SECONDS, _MOST_RUNS = 10, 1000
_MOST_VARIABLES = 8
# Digits printed, and the share of runs that fail.
_FLAWS = ((6, 0.0), (4, 0.0), (6, 0.1))
# SLSQP's steps, as multiples of the textbook's: the root of the relative noise.
_STEPS = (10, 1, 0.1)
# What the judge allows: the violation, and the share of the objective that is left to gain.
_ALLOWED = 1e-3, 1e-2
_OUTCOMES = ("solved", "false success", "right, not claimed", "gave up", "over the limit")
_NOTE = f"""\
- Each problem's objective, inequalities and equalities are a code each. **Runs** are those of the
  code that ran most, as a median over the problems solved. The limit is {_MOST_RUNS:,} runs, and
  {_CPU_SECONDS} CPU seconds.
- The judge knows the exact functions. A design is right if it is feasible to {_ALLOWED[0]:g}, and
  exact SLSQP gains under {_ALLOWED[1]:.0%} from there.
- Our driver gets OpenMDAO's default step. SLSQP gets whichever of three relative steps solves the
  most. A failed run ends it, and gives COBYQA a NaN."""


class _Printed(om.ExplicitComponent):
    """A part of a problem as a code. It prints each value plus a limit, which we take off again.

    Without the limit, an active constraint would be zero, and exact with any number of digits.
    """

    def __init__(
        self, function: Callable, size: int, limits: Any, flaws: Flaws, step: float | None
    ) -> None:
        super().__init__()
        self.function, self.size, self.limits = function, size, limits
        self.flaws, self.step = flaws, step

    def setup(self) -> None:
        self.add_input("x", shape=self.size)
        self.add_output("y", shape=self.limits.size)
        chosen = {"step": self.step, "minimum_step": self.step, "step_calc": "rel_element"}
        self.declare_partials("y", "x", method="fd", **(chosen if self.step else {}))

    def printed(self, x: np.ndarray) -> np.ndarray:
        if len(self.flaws.runs) >= _MOST_RUNS:
            raise OutOfTime
        return self.flaws.spoil(x.tolist(), self.function(x) + self.limits) - self.limits

    def compute(self, inputs: Any, outputs: Any) -> None:
        outputs["y"] = self.printed(inputs["x"])


def _cobyqa(problem: cutest.Problem) -> tuple[bool, np.ndarray]:
    # SciPy drops a fixed variable from what it hands to the constraints, so it gets none.
    lower, upper = problem.source.xl, problem.source.xu
    free = lower < upper

    def whole(x: Any) -> np.ndarray:
        design = problem.start.copy()
        design[free] = x
        return design

    def values(code: _Printed) -> Callable[[np.ndarray], np.ndarray]:
        @cache
        def run(*x: float) -> np.ndarray:
            try:
                return code.printed(whole(x))
            except om.AnalysisError:
                return np.full(code.limits.size, np.nan)

        return lambda x: run(*x)

    limits = [
        NonlinearConstraint(values(problem.parts[kind]), 0.0 if kind == "equals" else -np.inf, 0.0)
        for kind in problem.constraints
    ]
    found = minimize(
        values(problem.parts["cost"]),
        problem.start[free],
        method="COBYQA",
        bounds=Bounds(lower[free], upper[free]),
        constraints=limits,
        options={"final_tr_radius": 1e-4, "feasibility_tol": 1e-4, "maxfev": _MOST_RUNS},
    )
    return found.success, whole(found.x)


def _attempt(
    name: str, solver: str, step: float | None, digits: int, failing: float
) -> tuple[str, int]:
    """The outcome, and the most runs of any code."""
    problem = cutest.Problem(name, None)
    start = problem.start
    for kind, part in problem.parts.items():
        terms = np.abs(np.atleast_2d(part.slopes(start))) @ np.maximum(np.abs(start), 1.0)
        limits = np.zeros(1) if kind == "cost" else 0.1 * terms
        flaws = Flaws(digits=digits, failing=failing)
        problem.parts[kind] = _Printed(part.function, start.size, limits, flaws, step)
    prob = problem.build()
    if solver in DRIVERS:
        prob.driver = DRIVERS[solver](subsystems=list(problem.parts), disp=False)
    else:
        prob.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-4, maxiter=200, disp=False)
    try:
        with limited(_CPU_SECONDS):
            if solver == "COBYQA":
                claimed, x = _cobyqa(problem)
            else:
                claimed, x = prob.setup().run_driver().success, prob.get_val("x")
    except OutOfTime:
        return "over the limit", 0
    except om.AnalysisError:
        return "gave up", 0
    runs = max(len(part.flaws.runs) for part in problem.parts.values())
    if problem.is_optimal(x, *_ALLOWED):
        return "solved" if claimed else "right, not claimed", runs
    return "false success" if claimed else "gave up", runs


def _solved(found: list[tuple[str, int]]) -> list[int]:
    return [runs for outcome, runs in found if outcome == "solved"]


def _black_boxes(settings: Settings) -> Iterator[str]:
    names = [name for name in cutest.names(_MOST_VARIABLES) if name.startswith("HS")]
    names = ["HS71"] if settings.quick else names[:: settings.every]
    driver, rows, doubted = settings.drivers[0], [], []
    with multiprocessing.get_context("fork").Pool(1 if settings.quick else None) as pool:

        def survey(*arguments: Any) -> list[tuple[str, int]]:
            jobs = [partial(_attempt, name, *arguments) for name in names]
            return pool.map(quietly, jobs, chunksize=1)

        for digits, failing in _FLAWS[:1] if settings.quick else _FLAWS:
            found = {solver: survey(solver, None, digits, failing) for solver in (driver, "COBYQA")}
            steps = [factor * 10 ** (-digits / 2) for factor in _STEPS]
            by_step = {step: survey(ALL_IN_ONE, step, digits, failing) for step in steps}
            step = max(by_step, key=lambda step: len(_solved(by_step[step])))
            found[f"{ALL_IN_ONE}, step {step:g}"] = by_step[step]
            for solver, own in found.items():
                counts = [sum(outcome == kind for outcome, _ in own) for kind in _OUTCOMES]
                runs = show(median(_solved(own) or [math.nan]), ".0f")
                rows.append([str(digits), f"{failing:.0%}", solver, *map(str, counts), runs])
            doubted += [
                f"{name} with {digits} digits and {failing:.0%} failing"
                for name, (outcome, _) in zip(names, found[driver])
                if outcome == "false success"
            ]
    yield f"### {len(names)} problems of Hock and Schittkowski, as codes"
    yield table(["digits", "runs that fail", "solver", *_OUTCOMES, "runs"], rows)
    if doubted:
        yield f"Our successes that the judge rejects: {', '.join(doubted)}."
    yield _NOTE


def _beside_a_hard_element(solver: str, size: int) -> tuple[str, int, float]:
    """The status, the dear code's runs, and the objective."""
    prob = dear_and_cheap(flaws := Flaws(), size)
    if solver in DRIVERS:
        prob.driver = DRIVERS[solver](subsystems=["dear", "cheap"], disp=False)
    else:
        prob.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-8, maxiter=500, disp=False)
    result = prob.setup().run_driver()
    status = result.exit_status if solver in DRIVERS else ("FAIL", "SUCCESS")[result.success]
    return status, len(flaws.runs), problems.objective(prob)


def report(settings: Settings) -> Iterator[str]:
    size = 3 if settings.quick else 30
    yield f"### A dear code of two inputs, beside a cheap and hard element of {size} variables"
    found = {
        solver: isolated(partial(_beside_a_hard_element, solver, size), fork=True)
        for solver in (ALL_IN_ONE, settings.drivers[0])
    }
    rows = [
        [solver, status, str(runs), show(ratio(runs, found[ALL_IN_ONE][1])), show(objective, ".7f")]
        for solver, (status, runs, objective) in found.items()
    ]
    yield table(["solver", "status", "runs of the code", "runs ÷ SLSQP", "objective"], rows)
    if not (find_spec("optiprofiler") and hasattr(signal, "setitimer")):
        yield 'Skipped: the rest needs Linux or macOS, and `pip install ".[benchmark]"`.'
    else:
        yield from _black_boxes(settings)
