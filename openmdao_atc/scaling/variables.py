"""A variable's scale is a large but plausible change of it. Three rules set it, free of units.

1. A scale is at least the variable's magnitude, and at most the width of its bounds.
2. Its *context* is the move that would make it the largest term of some function's linear model, or
   of the Lagrangian's. A scale far below its context is raised, and one far above is lowered.
3. A copy of an output has that output's magnitude, or the change that the design can cause in it.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from openmdao_atc.nlp.influence import contexts, distances
from openmdao_atc.numerics.arrays import Vector, peaks
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.protocol.joint import Joint

# A variable that converges to its origin keeps this share of the way that it has come as its scale.
_OF_MOVED = 1e-4
#: The least share of its context, or a variable that starts near zero would creep.
OF_CONTEXT = 0.03
# A copy's least scale: this share of its output's linear change, and this share of its context.
_OF_LINEAR_CHANGE, _UNNOTICED = 0.3, 1e-6
# A context counts up to this many times the move that an equality's other terms can balance.
_UNBALANCED = 3.0
# The most that a scale changes by in one round, or one odd linearization would ruin it.
_SHRINK, _GROW = 0.1, 10.0
# Scales spread from the variables that have one to those that start at zero, in so many sweeps.
_SWEEPS = 6
# In restoration, a context beyond this many scales means that the violation ignores the variable.
_UNFELT = 1e8
# A start below this share of its context is a zero, and so is such a constant beside the terms.
_NOISE, _HOMOGENEOUS = 1e-10, 1e-6
# A term of at least this share of its function's largest is a main term.
_MAIN_TERM = 0.1
# The rounds soon mend a first scale that is less than this many times too large.
_SUSPECT = 1e4
# An objective whose slopes are below this share of its value may be near a stationary point.
_NEARLY_STATIONARY = 0.01


class Unlinked:
    """In the place of a `Joint`: one element's variables and functions, with no links."""

    def __init__(self, lower: Vector, upper: Vector, row_lower: Vector, row_upper: Vector) -> None:
        self.lower, self.upper = lower, upper
        self.row_lower, self.row_upper = row_lower, row_upper
        self.quantities, self.row_quantities = np.arange(lower.size), np.full(row_lower.size, -1)
        self.links, self.follows = slice(0), np.zeros(lower.size, bool)


class ScaleRules:
    """The joint program at one point, with all the copies of a quantity taken as one."""

    def __init__(
        self,
        joint: Joint | Unlinked,
        point: Vector,
        values: Vector,
        jacobian: Triplets,
        moved: Vector | float = 0.0,
    ) -> None:
        self._quantities, self._count = joint.quantities, int(joint.quantities.max(initial=-1)) + 1
        shape = values.size, self._count
        slopes = abs(
            Triplets(
                jacobian.rows, joint.quantities[jacobian.columns], jacobian.values, shape
            ).merged()
        )
        # A link's slope in its own copy is always 1, and gives no context.
        self._slopes = slopes.holding(
            slopes.values * (joint.row_quantities[slopes.rows] != slopes.columns)
        )
        self._row_quantities, self._links = joint.row_quantities[joint.links], joint.links
        self._is_equality = joint.row_lower == joint.row_upper
        self._is_equality[joint.links] = False
        self._own = self._most(np.maximum(np.abs(point), _OF_MOVED * np.abs(moved)))
        span = self._most(joint.upper - joint.lower)
        self._span = np.where(span > 0, span, np.inf)
        self._follows = self._most(1.0 * joint.follows) > 0
        self._is_positive = self._most(1.0 * (joint.lower > 0)) > 0
        # What each function's tangent is off its limit by, where all the unknowns are zero.
        self._constants = distances(values - jacobian @ point, joint.row_lower, joint.row_upper)

    def first(self, hints: Vector, fallbacks: Vector, objective: float) -> Vector:
        """At the start. `hints` are the user's scales, or 0. `fallbacks` serve where all is 0."""
        self._constants[0] = abs(objective)
        context = np.nan_to_num(self._context(self._own), posinf=0.0)
        scales = np.maximum(self._own * (self._own > _NOISE * context), self._most(hints))
        fallbacks = np.minimum(self._most(fallbacks), self._span)
        for sweep in range(_SWEEPS):
            found_context, unknown = self._context(scales), (scales == 0) & ~self._follows
            found = unknown & np.isfinite(found_context)
            scales[found] = np.minimum(found_context, self._span)[found]
            if not found.any() or sweep == _SWEEPS - 2:
                scales[unknown & ~found] = fallbacks[unknown & ~found]
            scales = self._follow(
                scales, scales if sweep < 3 else np.where(self._follows, self._own, scales)
            )
        # A copy that its readers would never notice is a zero with rounding errors.
        unnoticed = np.minimum(_UNNOTICED * context, fallbacks)
        scales = np.maximum(scales, np.where(self._follows, unnoticed, OF_CONTEXT * context))
        scales = np.minimum(scales, self._span)
        scales = self._follow(scales, np.where(self._follows, self._own, scales))
        return np.where(scales > 0, scales, np.where(fallbacks > 0, fallbacks, 1.0))[
            self._quantities
        ]

    def next(self, scales: Vector, weights: Vector, curvatures: Vector) -> Vector:
        """From the last round's scales, and the Lagrangian's weights and diagonal curvature."""
        own, scales = self._own, self._most(scales)
        slopes, totals = np.abs(weights) @ self._slopes, np.bincount(self._quantities, curvatures)
        largest_term = np.max((slopes + totals * own) * own, initial=0.0)
        effects = slopes + np.sqrt(largest_term * totals)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            weighted = np.where(effects * largest_term > 0, largest_term / effects, np.inf)
        context = np.minimum(weighted, self._context(own, without_objective=True))
        # Multipliers may diverge, so a context from them is capped by one from the objective.
        borne = _GROW**2 * np.max(self._slopes.row(0) * own, initial=0.0)
        if weights[0] and borne < largest_term:
            weighted_low = np.where(np.isfinite(weighted), weighted, 0.0) * borne / largest_term
            least = np.where(np.isfinite(weighted), np.minimum(context, weighted_low), context)
        else:
            least = context
        if not weights[0]:  # Restoration.
            least = least * (weighted < _UNFELT * scales)
        least = OF_CONTEXT * np.nan_to_num(least, posinf=0.0) * ~self._follows
        least = np.minimum(least, _UNBALANCED * self._balanced(scales))
        least = self._follow(least, np.where(self._follows, own, scales))
        most = np.minimum(weighted, context / OF_CONTEXT)
        # A variable with a positive lower bound, like a thickness, acts through its logarithm.
        most = np.where(self._is_positive, np.minimum(most, np.maximum(2.0 * own, least)), most)
        settled = np.minimum(np.maximum(scales, least), most)
        # One that rests at its own stationary point has no slope, and would grow without end.
        has_moved = (own > _NOISE * scales) | (own == 0) | self._follows
        settled = np.clip(settled, _SHRINK * scales, np.where(has_moved, _GROW, 1.0) * scales)
        return np.minimum(np.maximum(settled, own), self._span)[self._quantities]

    def _context(self, scales: Vector, without_objective: bool = False) -> Vector:
        slopes = self._slopes
        terms = slopes.scaled(1.0, scales)
        magnitudes = np.maximum(terms.row_peaks(), self._constants)
        magnitudes[0] *= not without_objective
        # In a function with no constant, like x - y, the main terms could have any scale.
        is_free = (self._constants < _HOMOGENEOUS * magnitudes)[slopes.rows]
        is_free &= terms.values >= _MAIN_TERM * magnitudes[slopes.rows]
        return contexts(slopes.holding(slopes.values * ~is_free), 0 * scales, magnitudes)

    def _balanced(self, scales: Vector) -> Vector:
        """Per quantity, the longest move that the other terms of each equality could balance."""
        slopes, found = self._slopes, np.full(scales.size, np.inf)
        at = self._is_equality[slopes.rows] & (slopes.values > 0)
        columns, totals = slopes.columns[at], (slopes @ scales + self._constants)[slopes.rows[at]]
        with np.errstate(over="ignore"):
            np.minimum.at(found, columns, totals / slopes.values[at] - scales[columns])
        return found

    def _follow(self, least: Vector, scales: Vector) -> Vector:
        of_rows = self._slopes.scaled(1.0, scales).row_peaks()
        linear_changes = peaks(self._row_quantities, of_rows[self._links], scales.size)
        return np.where(self._follows, np.maximum(least, _OF_LINEAR_CHANGE * linear_changes), least)

    def _most(self, values: Vector) -> Vector:
        """Per quantity, the largest of these values of the unknowns."""
        return peaks(self._quantities, values, self._count)


def in_doubt(scales: Vector, point: Vector, hints: Vector, fallbacks: Vector) -> Vector:
    """Per unknown whose first scale far exceeds its magnitude, that magnitude, and otherwise 0.

    A variable that starts at its own stationary point has no slope there, and so a vast context.
    """
    apparent = np.where(np.abs(point) > _NOISE * fallbacks, np.abs(point), fallbacks)
    return np.where(scales > _SUSPECT * np.maximum(apparent, hints), apparent, 0.0)


def first_objective_scale(
    slopes: list[Vector], value: float, curvatures: Callable[[], list[float]]
) -> float:
    """What a typical element's objective changes by over one scale, given each one's `slopes`."""
    scale = _rms([np.linalg.norm(own) for own in slopes])
    if scale <= _NEARLY_STATIONARY * abs(value):
        scale = max(scale, _rms(curvatures()))
    return scale or abs(value) or 1.0


def power_of_two(scales: Vector) -> Vector:
    """A scale that changes no digit of what it scales."""
    return np.exp2(np.round(np.log2(scales)))


def _rms(values: ArrayLike) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
