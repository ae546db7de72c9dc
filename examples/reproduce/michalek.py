"""Michalek and Papalambros (2004), Table 1: the weighting update on two and three levels."""

from functools import partial

import numpy as np

import problems
from openmdao_atc.methods import QuadraticPenalty
from problems import Case

from .report import Experiment, Report, Results
from .runs import Run, Trace, changes

_THETA = 0.01
# The paper gives no tolerance for its inner loop.
_TAU = 1e-4

# By link: the inconsistency at w = 1, and the last weight.
TWO_LEVELS = {"z3": (0.688, 14.534), "z6": (0.649, 16.561), "z11": (0.961, 27.572)}
THREE_LEVELS = {
    "z1": (1.47, 99.34),
    "z2": (1.26, 103.59),
    "z3": (0.78, 85.96),
    "z5": (0.80, 109.70),
    "z6": (1.05, 98.05),
}


def fixed_weights(case: Case) -> Run:
    return Run(case, QuadraticPenalty(weight=1.0, weight_growth=1.0, stop_tolerance=1e-6), 200)


def weighting_update(case: Case, cap: int) -> Run:
    method = QuadraticPenalty(weight=1.0, wanted_inconsistency=_THETA, stop_tolerance=_TAU)
    return Run(case, method, cap)


def inconsistency(trace: Trace, name: str) -> float:
    """In the last round. For a variable that two siblings share, it is their difference."""
    c = trace.history.links[name].inconsistencies[-1]
    return float(np.ptp(c) if c.size > 1 else abs(c[0]))


def weight(trace: Trace, name: str) -> float:
    return float(trace.history.links[name].weights[-1].max())


def _report(
    title: str, table: dict[str, tuple[float, float]], updates: int, results: Results
) -> Report:
    report = Report(f"Michalek and Papalambros (2004), Table 1, {title}")
    [fixed], [updated] = results["fixed"], results["updated"]
    for name, (published, _) in table.items():
        ours = inconsistency(fixed, name)
        report.add(f"{name}: inconsistency at w = 1", f"{published}", f"{ours:.3f}")
    for name, (_, published) in table.items():
        ours = f"{weight(updated, name):.2f} (inconsistency {inconsistency(updated, name):.4f})"
        report.add(f"{name}: last weight", f"{published}", ours)
    moved = changes(updated.of_links("weights"))[1:].any(axis=1)
    report.add(
        "weight updates",
        f"{updates}",
        f"{moved.sum()} in {updated.rounds} rounds{', the cap' if updated.is_capped else ''}, "
        f"{updated.evaluations[-1]:.0f} evaluations",
    )
    return report


def _experiment(
    title: str, case: Case, table: dict[str, tuple[float, float]], updates: int, cap: int
) -> Experiment:
    series = {"fixed": [fixed_weights(case)], "updated": [weighting_update(case, cap)]}
    return Experiment(series, partial(_report, title, table, updates))


EXPERIMENTS = {
    "michalek-2": _experiment("two levels", problems.michalek_two_level(), TWO_LEVELS, 4, 1000),
    "michalek-3": _experiment(
        "three levels", problems.michalek_three_level(), THREE_LEVELS, 5, 600
    ),
}
