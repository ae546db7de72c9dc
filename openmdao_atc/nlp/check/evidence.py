"""What has been measured at and near a design, and the scales that follow from it."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from openmdao_atc.nlp.check.approach import Approach
from openmdao_atc.nlp.check.tolerances import GAIN_ALLOWED, VIOLATION_ALLOWED
from openmdao_atc.nlp.influence import contexts, distances, least_curvatures
from openmdao_atc.nlp.lengths import Functions, measure_lengths
from openmdao_atc.nlp.program import NOISES, Limits, Point
from openmdao_atc.nlp.reference import (
    FLOOR_OF_MEASURED,
    has_vanished,
    most_total_change,
    objective_reference,
    total_change_of,
)
from openmdao_atc.numerics.arrays import Vector, largest, signed_violation

# A variable near zero counts as this share of the move that would make it matter.
_NEAR_ZERO = 1e-3
# No length is below these shares of the distance moved, and of the variable's `ref`.
_OF_MOVED, _OF_NOMINAL = 1e-3, 1e-12
# The most by which a constraint's scale exceeds its terms and its unit.
_OVER_TERMS = 10.0
# A radius ends where curvature has changed the objective by one part in this many.
_TAKEN_BACK = 100.0
# The bound grants at most this share of a measured curvature, since the cuts count it too.
_GRANTED = 0.25
# A slope that nothing explains counts in proportion to its square, and uses up the allowance once
# it comes to this many allowances over a variable's radius.
_SLOPE_ALLOWED = 30.0
#: The relative length of the first probe. Curvature is never extrapolated from a shorter one.
STRIDE = 1e-3
ROUNDING = 8 * np.finfo(float).eps


@dataclass(frozen=True)
class CuttingPlane:
    """What a probe says of the Lagrangian: where it is convex, it lies above this plane."""

    step: Vector
    #: The change of its gradient, and how far below the design's value the plane passes.
    change: Vector
    error: float


@dataclass(frozen=True)
class LimitMultipliers:
    """What the objective would fall by, per unit by which a limit rose. NaN is not known."""

    constraints: Vector
    bounds: Vector


@dataclass(frozen=True)
class Extent:
    """How far things range, by the strictest account."""

    #: Per variable, a large but plausible change.
    lengths: Vector
    #: Per variable, and for the objective: how far it has come, or else its `ref`.
    travel: Vector
    fall: float

    @classmethod
    def measured(
        cls,
        functions: Functions,
        limits: Limits,
        base: Point,
        approach: Approach | None,
        violation: float,
    ) -> "Extent":
        """`violation` is the share that is allowed."""
        own, value = np.abs(base.x), base.values[0]
        moved = np.abs(base.x - approach.designs[0]) if approach else 0 * own
        fall = max(abs(approach.first_objective - value) if approach else 0.0, 1.0)
        of_rows = abs(base.jacobian) @ own
        of_rows += distances(base.values, limits.row_lower, limits.row_upper)
        context = np.nan_to_num(contexts(base.jacobian, base.x, of_rows), posinf=0.0)
        unknown = (own == 0) & (context == 0)
        context[unknown] = contexts(base.jacobian, base.x, np.abs(base.values))[unknown]
        least = np.maximum(_OF_MOVED * moved, _OF_NOMINAL * limits.nominal)
        guesses = np.max([own, least, _NEAR_ZERO * np.minimum(context, limits.nominal)], axis=0)
        guesses = np.minimum(guesses, limits.width)
        scale = fall if has_vanished(value, fall) else abs(value)
        lengths = measure_lengths(
            functions, limits, base, guesses, _OF_MOVED * moved, scale, guesses > 0, violation
        )
        lengths = np.maximum(lengths, np.minimum(_OF_NOMINAL * limits.nominal, guesses))
        travel = np.where(moved > _OF_MOVED * lengths, moved, limits.nominal)
        return cls(lengths, np.minimum(travel, limits.width), fall)


@dataclass
class Evidence:
    limits: Limits
    base: Point
    extent: Extent
    #: The relative gain that may remain.
    allowed: float
    probes: list[Point] = field(default_factory=list)
    #: For a part of a problem: what its gains are relative to.
    given_reference: float = 0.0
    #: What that may be lowered to, for a variable that has not settled. Zero if it stands.
    least_reference: float = 0.0
    #: The relative violation that may remain.
    violation_allowed: float = np.inf
    #: Per function, the least that its terms count as.
    row_units: Vector | float = 1.0

    @classmethod
    def gathered(
        cls,
        functions: Functions,
        limits: Limits,
        base: Point,
        approach: Approach | None,
        tol: float,
    ) -> "Evidence":
        """With the variables' lengths measured, and no probe yet."""
        violation = VIOLATION_ALLOWED * tol
        extent = Extent.measured(functions, limits, base, approach, violation)
        return cls(limits, base, extent, GAIN_ALLOWED * tol, violation_allowed=violation)

    @property
    def stiffness(self) -> float:
        """The curvature that the bound assumes, in references per radius squared."""
        return _SLOPE_ALLOWED**2 * self.allowed / 2

    @cached_property
    def gradient(self) -> Vector:
        return self.base.jacobian.row(0)

    @cached_property
    def signed_violations(self) -> Vector:
        return self.limits.signed_violations(self.base.values)

    @property
    def lengths(self) -> Vector:
        return self.extent.lengths

    @cached_property
    def row_scales(self) -> Vector:
        """Per function, what it changes by when every variable moves by its length."""
        return abs(self.base.jacobian) @ self.lengths

    @cached_property
    def terms(self) -> Vector:
        """Per function, what it changes by when every variable moves by its value."""
        return abs(self.base.jacobian) @ np.abs(self.base.x)

    @cached_property
    def rounding(self) -> Vector:
        """Per function, what its noise, its last digits and the variables' change it by."""
        digits = np.abs(self.base.values) + self.terms
        return ROUNDING * digits + NOISES * self.base.noise

    @cached_property
    def violations(self) -> Vector:
        beyond = np.maximum(np.abs(self.signed_violations) - self.rounding, 0.0)
        # A variable that has dwindled keeps a length. Times one that has run away, that would
        # excuse any violation, so a function's own terms, or its unit, cap its scale.
        scales = np.minimum(self.row_scales, _OVER_TERMS * np.maximum(self.terms, self.row_units))
        return beyond / np.where(scales > 0, scales, unmoved(self.base.values))

    @cached_property
    def bound_violations(self) -> Vector:
        """Per variable, relative to its length."""
        x = self.base.x
        outside = np.abs(signed_violation(x, self.limits.lower, self.limits.upper))
        return np.maximum(outside - np.spacing(np.abs(x)), 0.0) / np.maximum(self.lengths, 1e-150)

    @property
    def violation(self) -> float:
        return max(largest(self.violations), largest(self.bound_violations))

    @property
    def is_feasible(self) -> bool:
        return bool(self.violation <= self.violation_allowed)

    def cuts(self, weights: Vector) -> list[CuttingPlane]:
        """Of the Lagrangian `weights @ functions`."""
        base, found = self.base, []
        slope = weights @ base.jacobian
        for probe in self.probes:
            step, there = probe.x - base.x, weights @ probe.jacobian
            error = there @ step - weights @ (probe.values - base.values)
            # Noise in the values may hide what the slopes show, and the reverse.
            error = min(abs(error), abs((there - slope) @ step))
            found.append(CuttingPlane(step, there - slope, error))
        return found

    def multipliers(self, weights: Vector, objective_reference: float) -> LimitMultipliers:
        """From the weights of a Lagrangian that is stationary, but for the bounds."""
        base, limits = self.base, self.limits
        rows = base.values, limits.row_lower, limits.row_upper
        variables = base.x, limits.lower, limits.upper
        return LimitMultipliers(
            where_active(weights, *rows, self.row_scales, objective_reference)[1:],
            where_active(-(weights @ base.jacobian), *variables, self.lengths, objective_reference),
        )

    def linear_change(self) -> float:
        """What the objective's slope changes it by, over the variables' lengths.

        A slope that doesn't last as far as a probe, as near a pole, counts over no more than its
        variable's value.
        """
        slopes, lasts = np.abs(self.gradient), np.ones(self.gradient.size, bool)
        for probe in self.probes:
            lasts &= np.abs(probe.jacobian.row(0) - self.gradient) <= 0.5 * slopes
        nearer = np.minimum(self.lengths, np.abs(self.base.x))
        terms = slopes * np.where(lasts, self.lengths, nearer)
        # The least length is only a floor. Over it, a pole's slope would excuse any gain.
        is_floor = self.lengths <= _OF_NOMINAL * self.limits.nominal
        return float(np.minimum(terms, np.where(is_floor, self.extent.fall, np.inf)).sum())

    def variation(self, cuts: list[CuttingPlane]) -> float:
        """What the objective changes by over those lengths: by slope and by curvature."""
        curvatures = [0.0]
        for cut in cuts:
            whole = least_curvatures(cut.step, cut.change) @ self.lengths**2
            curvatures.append(min(whole, np.abs(cut.step) @ np.abs(cut.change) / STRIDE**2))
        return self.linear_change() + float(max(*curvatures, self.given_reference))

    def objective_reference(self, weights: Vector, cuts: list[CuttingPlane]) -> float:
        far = np.maximum(self.extent.travel, self.lengths)
        slopes, curvatures = (np.abs(weights) @ abs(self.base.jacobian)) * far, 0 * far
        for cut in cuts[:1]:  # The first probe moves every variable.
            curvatures = np.abs(cut.change) * far**2 / np.where(cut.step, np.abs(cut.step), np.inf)
        felt = self.gradient != 0
        whole = min(total_change_of(slopes * felt, curvatures * felt), self.extent.fall)
        value, linear_change = self.base.values[0], self.linear_change()
        reference = self.given_reference or objective_reference(
            value,
            linear_change,
            floor=FLOOR_OF_MEASURED,
            variation=self.variation(cuts),
            total_change=whole,
            tol=self.allowed,
        )
        if self.least_reference:
            most = FLOOR_OF_MEASURED * most_total_change(slopes * felt, curvatures * felt)
            reference = min(reference, max(most, self.least_reference))
        # A gain that takes a move within the variables' last digits is none.
        return max(reference, float(np.abs(weights) @ self.rounding) / self.allowed)

    def radii(
        self, weights: Vector, cuts: list[CuttingPlane], objective_reference: float
    ) -> Vector:
        """Per variable, how far it might have to move to show what it can gain.

        That is its length, or for one that has hardly any effect yet, the distance over which
        its slopes would change the objective wholly, or its curvature take back what they gain.

        A loose tolerance lengthens both. Otherwise the bound would excuse a slope that nothing
        opposes, or grant more curvature than the probes have shown.
        """
        slopes = np.abs(weights) @ abs(self.base.jacobian)
        slopes /= max(1.0, 1.5 * _SLOPE_ALLOWED * self.allowed)
        for cut in cuts:
            curvatures = least_curvatures(cut.step, cut.change)
            curvatures *= min(_TAKEN_BACK, _GRANTED / self.stiffness)
            slopes = np.maximum(slopes, np.sqrt(objective_reference * curvatures))
        with np.errstate(divide="ignore", over="ignore"):
            return np.maximum(self.lengths, objective_reference / slopes)


def where_active(
    multipliers: Vector,
    values: Vector,
    lower: Vector,
    upper: Vector,
    scales: Vector,
    objective_reference: float,
) -> Vector:
    """Of a multiplier and its slack, one is zero at an optimum: the one that is relatively less."""
    slack = np.where(multipliers > 0, upper - values, values - lower)
    return np.where(np.abs(multipliers) * scales**2 > objective_reference * slack, multipliers, 0.0)


def unmoved(values: Vector) -> Vector:
    """The scale of functions that no variable moves: their value, or 1 if that is stricter."""
    return np.clip(np.abs(values), 1e-150, np.maximum(1.0, 1e-6 * np.abs(values)))
