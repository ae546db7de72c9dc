"""A variable's size is a large but plausible change of it. Four rules set it, none with a unit.

1. A variable is at least as large as its value, and no larger than its bounds allow.
2. Its *context* is the move that would make it the largest term of some function, or of the
   Lagrangian. A size far below its context is raised toward it, and one far above is lowered.
3. A copy of an output is as large as that output, or as what the design moves it by.
4. A variable is not much smaller than the move that the violated constraints demand of it.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from openmdao_atc.numerics.arrays import Vector, peaks
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.protocol.joint import Joint
from openmdao_atc.scaling.influence import contexts, distances

# A variable that ends near its origin is still this share of the way that it has come.
_OF_MOVED = 1e-4
# No variable stays below this share of its context.
_OF_CONTEXT = 0.03
# A copy counts as this share of its output's swing, and as zero far below its readers' notice.
_OF_SWING, _UNNOTICED = 0.3, 1e-6
# A few steps must cover what the constraints demand.
_OF_DEMAND = 0.3
# Its context raises no variable beyond this many times what an equality's other terms can balance.
_UNBALANCED = 3.0
# In one round a size follows its variable down, or its context up, by no more than these factors.
_SHRINK, _GROW = 0.1, 10.0
# Sizes spread from the variables that have one to those that start at zero, in so many sweeps.
_SWEEPS = 6
# A variable that must move this many sizes to matter is one that the violation doesn't feel.
_UNFELT = 1e8
# A start below this share of its context is a zero, and so is such a constant beside the terms.
_NOISE, _HOMOGENEOUS = 1e-10, 1e-6
# The rounds soon mend a first size that is less than this many times too large.
_DOUBTED = 1e4


class Sizing:
    """The joint problem at one point, with all the unknowns of a kin taken as one."""

    def __init__(
        self,
        joint: Joint,
        point: Vector,
        values: Vector,
        jacobian: Triplets,
        moved: Vector | float = 0.0,
    ) -> None:
        self._kin, self._count = joint.kin, int(joint.kin.max(initial=-1)) + 1
        shape = values.size, self._count
        slopes = abs(
            Triplets(jacobian.rows, joint.kin[jacobian.columns], jacobian.values, shape).merged()
        )
        # A link says how large its copy is, but nothing of how much that matters.
        self._slopes = slopes.holding(
            slopes.values * (joint.row_kin[slopes.rows] != slopes.columns)
        )
        self._row_kin, self._links = joint.row_kin[joint.links], joint.links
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
        """At the start. `hints` are the user's sizes, or 0. `fallbacks` serve where all is zero."""
        self._constants[0] = abs(objective)
        context = np.nan_to_num(self._context(self._own), posinf=0.0)
        sizes = np.maximum(self._own * (self._own > _NOISE * context), self._most(hints))
        fallbacks = np.minimum(self._most(fallbacks), self._span)
        for sweep in range(_SWEEPS):
            reach, unknown = self._context(sizes), (sizes == 0) & ~self._follows
            found = unknown & np.isfinite(reach)
            sizes[found] = np.minimum(reach, self._span)[found]
            if not found.any() or sweep == _SWEEPS - 2:
                sizes[unknown & ~found] = fallbacks[unknown & ~found]
            sizes = self._follow(
                sizes, sizes if sweep < 3 else np.where(self._follows, self._own, sizes)
            )
        # A copy that its readers would never notice is a zero with rounding errors.
        unnoticed = np.minimum(_UNNOTICED * context, fallbacks)
        sizes = np.maximum(sizes, np.where(self._follows, unnoticed, _OF_CONTEXT * context))
        sizes = np.minimum(sizes, self._span)
        sizes = self._follow(sizes, np.where(self._follows, self._own, sizes))
        return np.where(sizes > 0, sizes, np.where(fallbacks > 0, fallbacks, 1.0))[self._kin]

    def next(self, sizes: Vector, weights: Vector, curvatures: Vector) -> Vector:
        """From the last round's `sizes`, and the Lagrangian's weights and diagonal curvature."""
        own, sizes = self._own, self._most(sizes)
        slopes, bends = np.abs(weights) @ self._slopes, np.bincount(self._kin, curvatures)
        largest_term = np.max((slopes + bends * own) * own, initial=0.0)
        effects = slopes + np.sqrt(largest_term * bends)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            priced = np.where(effects * largest_term > 0, largest_term / effects, np.inf)
        context = np.minimum(priced, self._context(own, without_objective=True))
        # Prices can run away, so they raise no size far beyond what the objective bears out.
        borne = _GROW**2 * np.max(self._slopes.row(0) * own, initial=0.0)
        if weights[0] and borne < largest_term:
            priced_low = np.where(np.isfinite(priced), priced, 0.0) * borne / largest_term
            least = np.where(np.isfinite(priced), np.minimum(context, priced_low), context)
        else:
            least = context
        if not weights[0]:  # The violation alone says nothing of a variable that it doesn't feel.
            least = least * (priced < _UNFELT * sizes)
        least = _OF_CONTEXT * np.nan_to_num(least, posinf=0.0) * ~self._follows
        least = np.minimum(least, _UNBALANCED * self._balanced(sizes))
        least = self._follow(least, np.where(self._follows, own, sizes))
        most = np.minimum(priced, context / _OF_CONTEXT)
        # What its bounds keep positive, like a thickness, acts through its ratio to itself.
        most = np.where(self._is_positive, np.minimum(most, np.maximum(2.0 * own, least)), most)
        settled = np.minimum(np.maximum(sizes, least), most)
        # One that rests at its own stationary point has no slope, and would grow without end.
        has_moved = (own > _NOISE * sizes) | (own == 0) | self._follows
        settled = np.clip(settled, _SHRINK * sizes, np.where(has_moved, _GROW, 1.0) * sizes)
        return np.minimum(np.maximum(settled, own), self._span)[self._kin]

    def _context(self, sizes: Vector, without_objective: bool = False) -> Vector:
        slopes = self._slopes
        terms = slopes.scaled(1.0, sizes)
        magnitudes = np.maximum(terms.row_peaks(), self._constants)
        magnitudes[0] *= not without_objective
        # In a function with no constant, like x - y, the main terms could all be any size.
        is_free = (self._constants < _HOMOGENEOUS * magnitudes)[slopes.rows]
        is_free &= terms.values >= 0.1 * magnitudes[slopes.rows]
        return contexts(slopes.holding(slopes.values * ~is_free), 0 * sizes, magnitudes)

    def _balanced(self, sizes: Vector) -> Vector:
        """Per kin, the longest move that the other terms of each equality could make up for."""
        slopes, found = self._slopes, np.full(sizes.size, np.inf)
        at = self._is_equality[slopes.rows] & (slopes.values > 0)
        columns, totals = slopes.columns[at], (slopes @ sizes + self._constants)[slopes.rows[at]]
        with np.errstate(over="ignore"):
            np.minimum.at(found, columns, totals / slopes.values[at] - sizes[columns])
        return found

    def _follow(self, least: Vector, sizes: Vector) -> Vector:
        of_rows = self._slopes.scaled(1.0, sizes).row_peaks()
        swings = peaks(self._row_kin, of_rows[self._links], sizes.size)
        return np.where(self._follows, np.maximum(least, _OF_SWING * swings), least)

    def _most(self, values: Vector) -> Vector:
        """Per kin, the largest of these values of the unknowns."""
        return peaks(self._kin, values, self._count)


def in_doubt(sizes: Vector, point: Vector, hints: Vector, fallbacks: Vector) -> Vector:
    """Per unknown whose first size may rest on a slope that vanishes just here, its apparent size.

    That is so where it starts at its own best value. The slopes nearby tell.
    """
    apparent = np.where(np.abs(point) > _NOISE * fallbacks, np.abs(point), fallbacks)
    return np.where(sizes > _DOUBTED * np.maximum(apparent, hints), apparent, 0.0)


def as_demanded(
    joint: Joint, sizes: Vector, demand: Vector, curvatures: Vector, at_stake: float
) -> Vector:
    """The sizes, raised where the unknowns must move much further than those.

    A slope that all but vanishes demands a move that its curvature would never let pay. So none
    counts far beyond where the Lagrangian's `curvatures` cost what the violation has `at_stake`.
    """
    demand, bends = peaks(joint.kin, np.abs(demand), sizes.size), np.zeros(sizes.size)
    np.add.at(bends, joint.kin, curvatures)
    if at_stake:
        demand = np.minimum(demand, _GROW * np.sqrt(at_stake / np.maximum(bends, 1e-300)))
    return np.maximum(sizes, _OF_DEMAND * demand[joint.kin])


def objective_size(
    slopes: list[Vector], value: float, curvatures: Callable[[], list[float]]
) -> float:
    """What a typical element's objective changes by over one size, given each one's `slopes`."""
    size = _rms([np.linalg.norm(own) for own in slopes])
    if size <= 0.01 * abs(value):  # The start may be near a stationary point.
        size = max(size, _rms(curvatures()))
    return size or abs(value) or 1.0


def power_of_two(sizes: Vector) -> Vector:
    """A scale that changes no digit of what it scales."""
    return np.exp2(np.round(np.log2(sizes)))


def _rms(values: ArrayLike) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
