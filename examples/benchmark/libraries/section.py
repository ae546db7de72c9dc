"""Run each example whose library is installed, under a stock driver and under ours."""

import math
import time
from collections.abc import Iterator
from functools import partial
from importlib.metadata import PackageNotFoundError, version

import openmdao.api as om

import problems

from .. import ipopt
from ..measure import DRIVERS
from ..processes import OutOfTime, isolated, limited
from ..settings import Settings
from ..tables import show, table
from .examples import EXAMPLES

_CPU_SECONDS = 200
_COLUMNS = ("library", "model", "stock driver", "its result", "time (s)")
_COLUMNS += ("our result", "elements", "rounds", "time (s)", "objective less the stock one's")


def _attempt(index: int, solver: str | None) -> dict:
    example = EXAMPLES[index]
    if solver:
        driver = DRIVERS[solver](disp=False)
    elif example.is_sparse:
        driver = ipopt.IpoptDriver(colours=True)
    else:
        driver = om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False)
    prob = example.problem(driver)
    found = {"objective": math.nan, "elements": "", "rounds": ""}
    began = time.process_time()
    try:
        with limited(_CPU_SECONDS):
            result = prob.run_driver()
        found["status"] = result.exit_status if solver else ("FAIL", "SUCCESS")[result.success]
        found["objective"] = problems.objective(prob)
    except OutOfTime:
        found["status"] = "out of time"
    except Exception as error:
        found["status"] = f"{type(error).__name__}: {' '.join(str(error).split())[:60]}"
    if history := getattr(prob.driver, "history", None):
        found |= {"elements": str(len(history.elements)), "rounds": str(history.rounds.size)}
    return found | {"seconds": time.process_time() - began}


def report(settings: Settings) -> Iterator[str]:
    rows, missing = [], set()
    for index, example in enumerate(EXAMPLES[:1] if settings.quick else EXAMPLES):
        if settings.libraries and example.package not in settings.libraries:
            continue
        try:
            library = f"{example.package} {version(example.package)}"
        except PackageNotFoundError:
            missing.add(example.package)
            continue
        if example.is_sparse and not ipopt.is_available():
            missing.add("cyipopt-wheels")
            continue
        stock, ours = (
            isolated(partial(_attempt, index, solver)) for solver in (None, settings.drivers[0])
        )
        rows.append(
            [
                *(library, example.name, "IPOPT" if example.is_sparse else "SLSQP"),
                *(stock["status"], show(stock["seconds"], ".1f"), ours["status"]),
                *(ours["elements"], ours["rounds"], show(ours["seconds"], ".1f")),
                show((ours["objective"] - stock["objective"]) / abs(stock["objective"]), ".0e"),
            ]
        )
    yield table(_COLUMNS, rows)
    yield f"Times are CPU seconds, of at most {_CPU_SECONDS}. Differences are relative."
    if missing:
        yield f"Skipped: what needs {', '.join(sorted(missing))}."
