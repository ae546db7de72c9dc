"""Find a tool's best settings on a split."""

import math
import time
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from statistics import fmean
from typing import Any

from .. import memory
from ..processes import isolated
from .calls import Calls, OutOfTime
from .splits import Split

SECONDS = 15.0
ACCURATE = 1e-5
# A setting that takes so many times as long as an accurate one won't have fewer calls.
PATIENCE = 4


@dataclass(frozen=True)
class Trial:
    setting: dict[str, Any]
    status: str
    rounds: float = math.nan
    evaluations: float = math.nan
    gradients: float = math.nan
    seconds: float = math.nan
    peak: float = math.nan
    error: float = math.nan
    violation: float = math.nan
    bytes: float = math.nan

    @property
    def is_accurate(self) -> bool:
        return self.error < ACCURATE and self.violation < ACCURATE

    @property
    def rank(self) -> tuple[float, float]:
        """Accurate trials come first, by their calls, and then the others by their accuracy."""
        miss = self.error + self.violation
        if math.isnan(miss):
            return math.inf, math.inf
        return 0.0 if self.is_accurate else miss, self.evaluations + self.gradients


def _try(adapter: str, split: Split, setting: dict[str, Any], limit: float = SECONDS) -> Trial:
    solve = import_module(adapter).solve
    start = time.process_time()
    calls = [Calls(element, start + limit) for element in split.elements]
    try:
        design, rounds, converged = solve(split, calls, **setting)
    except OutOfTime:
        return Trial(setting, f"stopped after {limit:g} s")
    except Exception as error:  # A setting that breaks the tool only loses the search.
        return Trial(setting, f"{type(error).__name__}: {error}")
    seconds = time.process_time() - start
    objective, violation = split.judge(design)
    return Trial(
        setting,
        "converged" if converged else "out of rounds",
        rounds,
        fmean(len(each.evaluated) for each in calls),
        fmean(len(each.linearized) for each in calls),
        seconds,
        memory.peak(),
        abs(objective / (split.source().optimum or math.nan) - 1),
        violation,
        sum(each.bytes for each in calls) or math.nan,
    )


def _search(adapter: str, split: Split, quick: bool) -> tuple[Trial, int]:
    settings = import_module(adapter).SETTINGS
    settings, limit = (settings[:1], 1.0) if quick else (settings, SECONDS)
    trials = []
    for setting in settings:
        trials.append(trial := _try(adapter, split, setting, limit))
        if trial.is_accurate:
            limit = min(limit, PATIENCE * trial.seconds)
    return min(trials, key=lambda trial: trial.rank), len(trials)


def best(adapter: str, split: Split, quick: bool) -> tuple[Trial, int]:
    """The best trial, run again in a process of its own, and the number of settings tried."""
    trial, tried = isolated(partial(_search, adapter, split, quick), fork=quick)
    if not quick and not math.isnan(trial.error):
        trial = isolated(partial(_try, adapter, split, trial.setting))
    return trial, tried
