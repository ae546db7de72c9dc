"""What a change of the objective is relative to. Every tolerance on the objective uses this."""

import numpy as np

from openmdao_atc.numerics.arrays import Vector

#: An objective near zero counts as a share of its scale, or no gain would ever be small enough.
#: The share is larger where the scale is only a run's estimate than where it has been measured.
FLOOR_OF_ESTIMATED, FLOOR_OF_MEASURED = 1e-2, 1e-4
# A minimum of zero has no relative accuracy. Below this share of its total change, it is met.
_VANISHED = 1e-12
# A variable has settled once its Newton step is this share of the distance that it has come.
_SETTLED = 1e-3


def objective_reference(
    value: float,
    scale: float,
    *,
    floor: float = FLOOR_OF_ESTIMATED,
    variation: float = np.inf,
    total_change: float = 0.0,
    tol: float = 1.0,
) -> float:
    """`max(min(abs(value), variation), floor * scale)`, which is the value in most cases.

    Over a large but plausible move of the variables, the objective changes by `scale` to first
    order, and by `variation` with its curvature. So a large constant term excuses nothing. Since
    the start it has changed by `total_change`, which stands in for the scale at a minimum of zero.
    """
    value = abs(value)
    reference = max(min(value, variation), floor * scale)
    if has_vanished(value, total_change):
        reference = max(reference, floor * total_change)
    last_digit = np.finfo(float).eps * value  # A smaller gain can't show, however fine `tol` is.
    return float(max(reference or value or 1.0, last_digit / tol))


def has_vanished(value: float, total_change: float) -> bool:
    """Whether an objective is zero, beside what it has changed by since the start."""
    return abs(value) <= _VANISHED * total_change


def total_change_of(by_slope: Vector, by_curvature: Vector) -> float:
    """The objective's change, from each variable's terms of first and second order."""
    return min(float((by_slope + by_curvature).sum()), most_total_change(by_slope, by_curvature))


def most_total_change(by_slope: Vector, by_curvature: Vector) -> float:
    """A cap, so that a steep variable hides no other that has not yet settled."""
    is_unsettled = by_slope > _SETTLED * by_curvature
    return float((by_slope + by_curvature).min(initial=np.inf, where=is_unsettled) / _VANISHED**0.5)
