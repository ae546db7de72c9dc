"""The section on the CUTEst problems, in their own units and in others."""

import math
import multiprocessing
import signal
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from itertools import product

import numpy as np
import openmdao.api as om

from . import cutest, ipopt
from .measure import ALL_IN_ONE, DRIVERS, SPARSE
from .processes import OutOfTime, limited, quietly
from .settings import Settings
from .tables import table

_CPU_SECONDS = 15
_OUTCOMES = ("solved", "false success", "gave up", "out of time")


def _attempt(name: str, solver: str, seed: int | None) -> tuple[str, float]:
    """The outcome, and the gradients per component that a solution took."""
    problem = cutest.Problem(name, seed)
    prob = problem.build()
    if solver == ALL_IN_ONE:
        prob.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-8, maxiter=500, disp=False)
    elif solver == SPARSE:
        prob.driver = ipopt.IpoptDriver(colours=False)
    else:
        prob.driver = DRIVERS[solver](subsystems=list(problem.parts), disp=False)
    try:
        with limited(_CPU_SECONDS):
            claimed = prob.setup().run_driver().success
    except OutOfTime:
        return "out of time", math.inf
    except (ValueError, ArithmeticError):
        claimed = False
    if not claimed:
        return "gave up", math.inf
    if not problem.is_optimal(prob.get_val("x") * problem.units):
        return "false success", math.inf
    return "solved", float(np.mean([part.linearizations for part in problem.parts.values()]))


def _draw(settings: Settings, costs: dict[str, dict[str, np.ndarray]]) -> None:
    """The performance profiles of Dolan and Moré (2002)."""
    from matplotlib.figure import Figure

    figure, factors = Figure(figsize=(8, 3.2), layout="constrained"), np.geomspace(1, 32, 200)
    for axes, (units, by_solver) in zip(figure.subplots(1, 2, sharey=True), costs.items()):
        fewest = np.nan_to_num(np.min(list(by_solver.values()), axis=0), posinf=0.0)
        for solver, own in by_solver.items():
            axes.step(factors, [np.mean(own <= f * fewest) for f in factors], label=solver)
        axes.set_xscale("log", base=2)
        axes.set(title=f"in {units} units", xlabel="gradients ÷ the fewest", ylim=(0, 1))
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("share of problems solved")
    figure.axes[0].legend(loc="lower right")
    figure.savefig(settings.plot("performance-profile"), dpi=90)


def report(settings: Settings) -> Iterator[str]:
    if not (find_spec("optiprofiler") and hasattr(signal, "setitimer")):
        yield 'Skipped: this needs Linux or macOS, and `pip install ".[benchmark]"`.'
        return
    names = ["HS71"] if settings.quick else cutest.names()[:: settings.every]
    solvers = [settings.drivers[0], ALL_IN_ONE, *([SPARSE] if ipopt.is_available() else [])]
    seeds, rows, doubted = {"their own": None, "other": settings.seed}, [], []
    costs: dict[str, dict[str, np.ndarray]] = {units: {} for units in seeds}
    with multiprocessing.get_context("fork").Pool(1 if settings.quick else None) as pool:
        for units, solver in product(seeds, solvers):
            jobs = [partial(_attempt, name, solver, seeds[units]) for name in names]
            outcomes, gradients = zip(*pool.map(quietly, jobs, chunksize=1))
            costs[units][solver] = np.array(gradients)
            rows.append([units, solver, *(str(outcomes.count(kind)) for kind in _OUTCOMES)])
            if solver in DRIVERS:
                doubted += [
                    f"{n} in {units} units" for n, o in zip(names, outcomes) if o == "false success"
                ]
    yield f"{len(names)} problems, with {_CPU_SECONDS} CPU seconds for each."
    yield table(["units", "solver", *_OUTCOMES], rows)
    if doubted:
        yield f"Our successes that the judge rejects: {', '.join(doubted)}."
    if settings.plots:
        _draw(settings, costs)
