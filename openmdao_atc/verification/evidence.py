"""What has been measured at and near a design, and the sizes that follow from it."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from openmdao_atc.numerics import influence
from openmdao_atc.numerics.arrays import Vector, excess
from openmdao_atc.numerics.influence import contexts, distances, least_curvatures
from openmdao_atc.numerics.triplets import Triplets

# A variable near zero counts as this share of the move that would make it matter.
_NEAR_ZERO = 1e-3
# Curvature ends a reach where it has changed the objective by one part in this many.
_TAKEN_BACK = 100.0
#: The relative length of the first probe. Curvature is never extrapolated from a shorter one.
STRIDE = 1e-3
ROUNDING = 8 * np.finfo(float).eps


@dataclass(frozen=True)
class Limits:
    """Bounds on the variables, and on the functions. The first function is the objective."""

    lower: Vector
    upper: Vector
    row_lower: Vector
    row_upper: Vector
    #: Per variable, the size that the user's scaling suggests.
    nominal: Vector


@dataclass(frozen=True)
class Point:
    x: Vector
    values: Vector
    jacobian: Triplets


@dataclass(frozen=True)
class Cut:
    """What a probe says of the Lagrangian: where it is convex, it lies above this plane."""

    step: Vector
    #: The change of its gradient, and how far below the design's value the plane passes.
    change: Vector
    error: float


@dataclass
class Evidence:
    limits: Limits
    base: Point
    #: The relative gain that may remain.
    allowed: float
    probes: list[Point] = field(default_factory=list)

    @cached_property
    def gradient(self) -> Vector:
        return self.base.jacobian.row(0)

    @cached_property
    def excesses(self) -> Vector:
        return excess(self.base.values, self.limits.row_lower, self.limits.row_upper)

    @cached_property
    def magnitudes(self) -> Vector:
        """Per variable, its value, unless that is negligible beside the others in every row."""
        base, limits, own = self.base, self.limits, np.abs(self.base.x)
        of_rows = abs(base.jacobian) @ own
        of_rows += distances(base.values, limits.row_lower, limits.row_upper)
        context = np.nan_to_num(contexts(base.jacobian, base.x, of_rows), posinf=0.0)
        unknown = (own == 0) & (context == 0)
        context[unknown] = contexts(base.jacobian, base.x, np.abs(base.values))[unknown]
        floor = np.minimum(np.minimum(context, limits.nominal), limits.upper - limits.lower)
        return np.maximum(own, _NEAR_ZERO * floor)

    @cached_property
    def yardsticks(self) -> Vector:
        """Per function, what it changes by when every variable moves by its magnitude."""
        return abs(self.base.jacobian) @ self.magnitudes

    @cached_property
    def violations(self) -> Vector:
        beyond = np.maximum(np.abs(self.excesses) - ROUNDING * np.abs(self.base.values), 0.0)
        # A row that nothing moves is measured against its own value.
        sizes = np.where(self.yardsticks > 0, self.yardsticks, np.abs(self.base.values) + beyond)
        return beyond / np.maximum(sizes, np.finfo(float).tiny)

    def cuts(self, weights: Vector) -> list[Cut]:
        """Of the Lagrangian `weights @ functions`."""
        base, found = self.base, []
        slope = weights @ base.jacobian
        for probe in self.probes:
            step, there = probe.x - base.x, weights @ probe.jacobian
            error = there @ step - weights @ (probe.values - base.values)
            # Noise in the values may hide what the slopes show, and the reverse.
            error = min(abs(error), abs((there - slope) @ step))
            found.append(Cut(step, there - slope, error))
        return found

    def swing(self) -> float:
        """What the objective's slope changes it by, over the design's own size.

        A slope that doesn't last as far as a probe, as near a pole, counts over no more than its
        variable's value.
        """
        slopes, lasts = np.abs(self.gradient), np.ones(self.gradient.size, bool)
        for probe in self.probes:
            lasts &= np.abs(probe.jacobian.row(0) - self.gradient) <= 0.5 * slopes
        return float(slopes @ np.where(lasts, self.magnitudes, np.abs(self.base.x)))

    def variation(self, cuts: list[Cut]) -> float:
        """What the objective changes by over the design's own size: by slope and by curvature."""
        bends = [0.0]
        for cut in cuts:
            whole = least_curvatures(cut.step, cut.change) @ self.base.x**2
            bends.append(min(whole, np.abs(cut.step) @ np.abs(cut.change) / STRIDE**2))
        return self.swing() + float(max(bends))

    def worth(self, weights: Vector, cuts: list[Cut]) -> float:
        priced = float(np.abs(weights[1:]) @ self.yardsticks[1:])
        value, swing = self.base.values[0], self.swing()
        return influence.worth(value, swing, self.variation(cuts), priced, self.allowed)

    def reaches(self, weights: Vector, cuts: list[Cut], worth: float) -> Vector:
        """Per variable, how far it might have to move to show what it is worth.

        That is its magnitude, or for one that has hardly any effect yet, the distance over which
        its slopes would change the objective wholly, or its curvature take back what they gain.
        """
        slopes = np.abs(weights) @ abs(self.base.jacobian)
        for cut in cuts:
            curvatures = _TAKEN_BACK * least_curvatures(cut.step, cut.change)
            slopes = np.maximum(slopes, np.sqrt(worth * curvatures))
        with np.errstate(divide="ignore", over="ignore"):
            return np.maximum(self.magnitudes, worth / slopes)
