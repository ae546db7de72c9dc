"""How far a variable must move before it matters, read from slopes. No unit enters."""

import numpy as np

from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.numerics.triplets import Triplets

# A variable that makes up less than this share of a row tells nothing of its size by its value.
_MINOR = 0.1
# An objective near zero counts as this share of what it varies by.
_NEAR_ZERO = 1e-4
# No relative accuracy can be had of a minimum of zero. Below this share, the objective has met it.
_VANISHED = 1e-12
# A variable has settled once its Newton step is this share of the way that it has come.
_SETTLED = 1e-3


def distances(values: Vector, lower: Vector, upper: Vector) -> Vector:
    """From the nearer bound, inside or outside. Zero where there is no bound."""
    return np.nan_to_num(np.minimum(np.abs(values - lower), np.abs(values - upper)), posinf=0.0)


def contexts(jacobian: Triplets, x: Vector, magnitudes: Vector) -> Vector:
    """Per variable, the shortest move that changes some row by that row's magnitude.

    Only rows in which the variable is now a minor part count, so this is infinite for a variable
    whose own value is the best guide to its size.
    """
    slopes, columns = np.abs(jacobian.values), jacobian.columns
    of_rows = magnitudes[jacobian.rows]
    minor = (slopes > 0) & (slopes * np.abs(x[columns]) < _MINOR * of_rows)
    found = np.full(x.size, np.inf)
    with np.errstate(over="ignore"):
        np.minimum.at(found, columns[minor], of_rows[minor] / slopes[minor])
    return found


def has_vanished(value: float, whole: float) -> bool:
    """Whether an objective is zero, beside what it comes to `whole`."""
    return abs(value) <= _VANISHED * whole


def whole_of(by_slope: Vector, by_curvature: Vector) -> float:
    """What the objective changes by, from each variable's parts.

    A steep variable hides no other that is still on its way.
    """
    parts = by_slope + by_curvature
    least = parts.min(initial=np.inf, where=by_slope > _SETTLED * by_curvature)
    return float(min(parts.sum(), least / _VANISHED**0.5))


def objective_reference_of(
    value: float, linear_change: float, variation: float, whole: float, allowed: float
) -> float:
    """What a gain is relative to: the objective's `value`, unless that is near 0 or a constant.

    Over the variables' lengths the objective changes by `swing` through its slope, and by
    `variation` in all. Over the way that they have come, it changes by `whole`.
    """
    value = abs(value)
    size = max(min(value, variation), _NEAR_ZERO * linear_change)
    if has_vanished(value, whole):
        size = max(size, _NEAR_ZERO * whole)
    # A gain that the objective's last digit can't show is none.
    return float(max(size or value or 1.0, np.finfo(float).eps * value / allowed))


def least_curvatures(step: Vector, change: Vector) -> Vector:
    """Per variable, a lower bound on its curvature, from a gradient's `change` over a `step`.

    It is the Cauchy-Schwarz inequality, and holds wherever the function is convex.
    """
    energy = np.abs(step) @ np.abs(change)
    return change**2 / energy if energy > 0 else np.zeros(step.size)
