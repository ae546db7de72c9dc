"""A scale is a large but plausible change, of a variable or of a function."""

import numpy as np

from openmdao_atc.numerics.arrays import Indices, Vector, peaks
from openmdao_atc.numerics.triplets import Triplets

# A scale is at least this share of the move to feasibility, or that would take many steps.
_OF_DEMAND = 0.3
# A nearly flat constraint demands a huge move. It counts up to this many times the move whose
# curvature would cost as much as the violation does.
_BEYOND_BREAK_EVEN = 10.0


def function_scales(jacobian: Triplets, scales: Vector, signed_violations: Vector) -> Vector:
    """Per function, the 2-norm of its gradient in scaled variables, or its violation if larger."""
    norms = jacobian.scaled(1.0, scales).row_norms()
    return positive(np.maximum(norms, np.abs(signed_violations)))


def as_demanded(
    quantities: Indices, scales: Vector, demand: Vector, curvatures: Vector, violation_cost: float
) -> Vector:
    """The scales, raised where feasibility `demand`s a much longer move.

    Variables with the same number in `quantities` keep one scale.
    """
    demand = peaks(quantities, np.abs(demand), scales.size)
    if violation_cost:
        totals = np.bincount(quantities, curvatures, scales.size)
        break_even = np.sqrt(violation_cost / np.maximum(totals, 1e-300))
        demand = np.minimum(demand, _BEYOND_BREAK_EVEN * break_even)
    return np.maximum(scales, _OF_DEMAND * demand[quantities])


def positive(scales: Vector) -> Vector:
    """A function that nothing moves has the scale 1."""
    return np.where(scales > 1e-150, scales, 1.0)
