"""How far a variable must move before it matters, read from slopes. No unit enters."""

import numpy as np

from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.numerics.triplets import Triplets

# A variable that makes up less than this share of a row tells nothing of its scale by its value.
_MINOR = 0.1


def distances(values: Vector, lower: Vector, upper: Vector) -> Vector:
    """From the nearer bound, inside or outside. Zero where there is no bound."""
    return np.nan_to_num(np.minimum(np.abs(values - lower), np.abs(values - upper)), posinf=0.0)


def contexts(jacobian: Triplets, x: Vector, magnitudes: Vector) -> Vector:
    """Per variable, the shortest move that changes some row by that row's magnitude.

    Only rows in which the variable is now a minor part count, so this is infinite for a variable
    whose own value is the best guide to its scale.
    """
    slopes, columns = np.abs(jacobian.values), jacobian.columns
    of_rows = magnitudes[jacobian.rows]
    minor = (slopes > 0) & (slopes * np.abs(x[columns]) < _MINOR * of_rows)
    found = np.full(x.size, np.inf)
    with np.errstate(over="ignore"):
        np.minimum.at(found, columns[minor], of_rows[minor] / slopes[minor])
    return found


def least_curvatures(step: Vector, change: Vector) -> Vector:
    """Per variable, a lower bound on its curvature, from a gradient's `change` over a `step`.

    It is the Cauchy-Schwarz inequality, and holds wherever the function is convex.
    """
    energy = np.abs(step) @ np.abs(change)
    return change**2 / energy if energy > 0 else np.zeros(step.size)
