"""Wang (2012): dual updates (section 4.6), the biobjective method (4.7) and NTC (6.2, 6.3)."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import problems
from openmdao_atc import NTCDriver
from openmdao_atc.methods import (
    AlternatingDirections,
    Biobjective,
    Consensus,
    CuttingPlane,
    Subgradient,
)
from problems import Case

from .report import Experiment, Point, Report, Results
from .runs import Run, Trace, changes, first

_DUAL_TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
_ACHIEVABILITY = 0.999
_NTC_TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6)

# Tables 6.1 and 6.2: rounds at each tolerance, and the error at the last.
_Row = tuple[str, str]
_GEOMETRIC: dict[int, dict[str, _Row]] = {
    1: {"NTC": ("13, 18, 21, 25", "5e-07"), "ATC": ("21, 35, 98, 151", "9e-04")},
    2: {"NTC": ("40, 52, 68, 84", "1e-06"), "ATC": ("21, 30, 112, 152", "1e-03")},
    3: {"NTC": ("40, 52, 68, 84", "1e-06"), "ATC": ("20, 49, 134, 164", "5e-04")},
    4: {"NTC": ("46, 73, 99, 121", "1e-06"), "ATC": ("21, 39, 114, 162", "8e-04")},
}
_REDUCER = {"NTC": ("19, 24, 28, 35", "8e-08"), "ATC": ("26, 35, 46, 58", "1e-07")}


def _duals(
    case: Case, weight: float, proximity: float, bound: float, control: bool = True
) -> Experiment:
    """The dissertation gives no box for the linear cutting plane, so `bound` is our choice.

    The control repeats each run with its first weight held fixed.
    """
    shared: dict[str, Any] = {
        "weight": weight,
        "weight_growth": 1.1,
        "required_decrease": 0.25,
        "max_weight": 1e6,
    }
    methods = {
        "K": Subgradient(step="K", **shared),
        "M": Subgradient(step="M", **shared),
        "O": Subgradient(step="O", optimum=case.optimum, **shared),
        "linear": CuttingPlane(variant="linear", multiplier_bound=bound, **shared),
        "proximal": CuttingPlane(variant="proximal", proximity=proximity, **shared),
    }
    series = {name: [Run(case, m, 50, min(_DUAL_TOLERANCES))] for name, m in methods.items()}
    if control:
        for name, method in methods.items():
            fixed = replace(method, weight_growth=1.0)
            series[f"{name}, fixed"] = [Run(case, fixed, 100, min(_DUAL_TOLERANCES))]
    return Experiment({**series, "second_order": [Run(case)]}, partial(_report_duals, case))


def _report_duals(case: Case, results: Results) -> Report:
    report = Report(f"Wang (2012), section 4.6, {case}")
    for name in ("K", "M", "O", "linear", "proximal"):
        [trace] = results[name]
        apart = np.abs(trace.of_links("inconsistencies")).max(axis=1)
        points = [Point.at(trace, first(apart < tolerance)) for tolerance in _DUAL_TOLERANCES]
        report.curves[name] = list(dict.fromkeys(points))
        report.add(
            f"{name}: rounds (error) from 1e-2 down",
            "slower" if len(name) == 1 else "faster",
            ", ".join(f"{p.show(p.rounds)} ({p.error:.0e})" for p in report.curves[name]),
        )
        report.add(f"{name}: largest last weight", "", f"{trace.of_links('weights')[-1].max():.0f}")
        for fixed in results.get(f"{name}, fixed", []):
            end = Point.at_end(fixed)
            ours = f"{end.rounds} ({end.error:.0e})"
            report.add(f"{name}: rounds (error) with fixed weights", "", ours)
    report.add_default(results["second_order"][0])
    return report


def _report_biobjective(results: Results) -> Report:
    report = Report("Wang (2012), Table 4.3")
    [trace] = results["biobjective"]
    c = trace.of_links("inconsistencies")[-1]
    over = "over " if trace.is_capped else ""
    report.add("iterations after the first", "8", f"{over}{trace.rounds - 1}")
    report.add("objective (the optimum is 7.0016)", "6.6602", f"{trace.history.objective[-1]:.4f}")
    report.add("squared inconsistency", "3e-09", f"{c @ c:.1e}")
    eighth = min(8, trace.rounds - 1)
    early = trace.of_links("inconsistencies")[eighth]
    report.add(
        "objective and squared inconsistency after 8 iterations",
        "6.6602, 3e-09",
        f"{trace.history.objective[eighth]:.4f}, {early @ early:.1e}",
    )
    # At rest, the penalty's slope 2 w^2 c is the links' price, so c saves about 2 w^2 |c|^2.
    slope = 2 * _ACHIEVABILITY / (1 - _ACHIEVABILITY)
    saved = f"{slope * (c @ c):.0e}"
    report.add("objective that the inconsistency saves", f"{slope * 3.2604e-9:.0e}", saved)
    report.add_default(results["second_order"][0])
    return report


def _network(
    title: str, case: Case, rho: float, table: dict[str, _Row], weights: tuple[float, ...] = (1.0,)
) -> Experiment:
    """ATC runs from its estimated first weight, and as a control from each of `weights`."""
    admm = AlternatingDirections(weight="estimate", weight_growth=1.1, required_decrease=0.9)
    series = {
        "NTC": [Run(case, Consensus(weight=(rho / 2) ** 0.5), 200, 3e-8, NTCDriver)],
        "ATC": [Run(case, admm, 200, 3e-7)],
        **{f"ATC, w = {w:g}": [Run(case, replace(admm, weight=w), 200, 3e-7)] for w in weights},
        "autonomous": [Run(case, "autonomous")],
        "second_order": [Run(case)],
    }
    return Experiment(series, partial(_report_network, title, table))


def _unsettled(trace: Trace) -> np.ndarray:
    """Equations 6.2 and 6.3: the larger of the relative inconsistency and its change."""
    c, sizes = trace.of_links("inconsistencies"), 1 + np.abs(trace.of_links("responses"))
    return (np.maximum(np.abs(c), changes(c)) / sizes).max(axis=1)


def _report_network(title: str, table: dict[str, _Row], results: Results) -> Report:
    report = Report(f"Wang (2012), {title}")
    for name, [trace] in results.items():
        if isinstance(trace.run.method, str):
            report.add_default(trace, relative=True)
            continue
        rounds, error = table.get(name, ("", ""))
        points = [Point.at(trace, first(_unsettled(trace) < t), True) for t in _NTC_TOLERANCES]
        ours = ", ".join(point.show(point.rounds) for point in points)
        report.add(f"{name}: rounds from 1e-3 to 1e-6", rounds, ours)
        report.add(f"{name}: relative error at 1e-6", error, f"{points[-1].error:.0e}")
        if name != "NTC":
            weights = trace.of_links("weights")[: points[-1].rounds].max(axis=1)
            ours = f"{weights[min(1, len(weights) - 1)]:.2g}, {weights[-1]:.2g}"
            report.add(f"{name}: largest weight in round 2 and at 1e-6", "", ours)
    return report


_BEAMS = problems.beams_two_level()

EXPERIMENTS = {
    "wang-duals-geometric": _duals(problems.geometric(2), 2.0, 2.0, 10.0),
    "wang-duals-reducer": _duals(problems.speed_reducer(), 5.0, 1.1, 100.0, control=False),
    "wang-duals-beams": _duals(problems.beams_scaled(), 1.0, 2.0, 3.0),
    "wang-biobjective": Experiment(
        {
            "biobjective": [
                Run(_BEAMS, Biobjective(achievability=_ACHIEVABILITY, stop_tolerance=1e-8))
            ],
            "second_order": [Run(_BEAMS)],
        },
        _report_biobjective,
    ),
    **{
        f"wang-ntc-{split}": _network(
            f"Table 6.1, split {split}",
            problems.geometric(split),
            10.0,
            table,
            (1.0, 3.0) if split == 2 else (1.0,),
        )
        for split, table in _GEOMETRIC.items()
    },
    "wang-ntc-reducer": _network("Table 6.2", problems.speed_reducer(), 100.0, _REDUCER),
}
