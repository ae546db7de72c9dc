"""Tosserams, Etman, Papalambros and Rooda (2006), section 4: three methods on four examples."""

from dataclasses import replace
from functools import partial

import numpy as np

import problems
from openmdao_atc.methods import AlternatingDirections, Multipliers, QuadraticPenalty
from problems import Case

from .report import Experiment, Point, Report, Results
from .runs import Run, Trace, changes, first

# Each τ, with the inconsistency that the quadratic penalty aims for.
_TOLERANCES = {1e-2: 1e-2, 1e-3: 10**-2.5, 1e-4: 1e-3, 1e-5: 10**-3.5}


def _experiment(
    number: int, case: Case, cap: int, saving: str, depths: tuple[int, int] = (4, 4)
) -> Experiment:
    """`depths` says how many tolerances the penalty and the multipliers try, as both are slow."""
    penalty = [
        QuadraticPenalty(weight=1.0, wanted_inconsistency=theta, stop_tolerance=tau)
        for tau, theta in _TOLERANCES.items()
    ]
    multipliers = [
        Multipliers(weight=1.0, weight_growth=2.0, required_decrease=None, stop_tolerance=tau)
        for tau in _TOLERANCES
    ]
    # Its iterates don't depend on τ, so one run serves for all four.
    alternating = AlternatingDirections(weight=1.0, stop_tolerance=min(_TOLERANCES))
    series = {
        "quadratic_penalty": [Run(case, method, cap) for method in penalty[: depths[0]]],
        "multipliers": [Run(case, method, cap) for method in multipliers[: depths[1]]],
        "alternating_directions": [Run(case, alternating, cap)],
        "autonomous": [Run(case, "autonomous")],
        "second_order": [Run(case)],
    }
    return Experiment(series, partial(_report, number, saving))


def _report(number: int, saving: str, results: Results) -> Report:
    report = Report(f"Tosserams et al. (2006), example {number}")
    [alternating], [default] = results["alternating_directions"], results["second_order"]
    moves = changes(alternating.of_links("inconsistencies")).max(axis=1)
    report.curves = {
        "quadratic_penalty": [Point.at_end(trace) for trace in results["quadratic_penalty"]],
        "multipliers": [Point.at_end(trace) for trace in results["multipliers"]],
        "alternating_directions": [Point.at(alternating, first(moves < t)) for t in _TOLERANCES],
    }
    published = {"quadratic_penalty": "about 1000", "alternating_directions": "about 20"}
    for name, points in report.curves.items():
        report.add(
            f"{name}: redesigns (error) from tau = 1e-2 down",
            published.get(name, "") if number == 1 else "",
            ", ".join(f"{p.show(p.redesigns)} ({p.error:.0e})" for p in points),
        )
    report.add(
        "evaluations (redesigns) at equal error, penalty / alternating",
        saving,
        ", ".join(_saving(point, alternating) for point in report.curves["quadratic_penalty"]),
    )
    report.add(
        "evaluations per solve, penalty and alternating",
        "",
        ", ".join(
            f"{t.evaluations[-1] / t.redesigns[-1] / len(t.history.elements):.1f}"
            for t in (results["quadratic_penalty"][-1], alternating)
        ),
    )
    ours, exact = (trace.of_links("multipliers")[-1] for trace in (alternating, default))
    report.add(
        "alternating_directions: multipliers off the optimal ones by",
        "they converge",
        f"{np.abs(ours - exact).max():.0e} (the largest is {np.abs(exact).max():.3f})",
    )
    report.add_default(results["autonomous"][0])
    report.add_default(default)
    return report


def _saving(penalty: Point, alternating: Trace) -> str:
    """Against the round from which alternating directions stays at least as accurate."""
    if not penalty.is_met:
        return "unknown at the cap"
    worst_to_come = np.maximum.accumulate(alternating.errors()[::-1])[::-1]
    index = first(worst_to_come <= penalty.error)
    if index is None:
        return "not as accurate"
    evaluations = penalty.evaluations / alternating.evaluations[index]
    return f"{evaluations:.1f} ({penalty.redesigns / alternating.redesigns[index]:.1f})"


# Only z1 and z2 are unique, so the error is measured on them.
_ATTAINABLE = replace(
    problems.geometric_three_level(attainable=True), design={"z1": 2.9, "z2": 3.1}
)

EXPERIMENTS = {
    "tosserams-1": _experiment(1, problems.geometric_small(), 1500, "10-100"),
    "tosserams-2": _experiment(2, problems.geometric_three_level(), 4000, "10-1000", depths=(2, 2)),
    "tosserams-3": _experiment(3, _ATTAINABLE, 600, "10-20"),
    "tosserams-4": _experiment(4, problems.beams_scaled(), 1200, "10-100"),
}
