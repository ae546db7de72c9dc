"""Show that no design nearby lessens every violation: the definition of infeasible."""

from dataclasses import dataclass

import numpy as np

from openmdao_atc.nlp.check.evidence import Evidence, Extent
from openmdao_atc.nlp.check.inquiry import Budget, Inquiry
from openmdao_atc.nlp.lengths import Functions
from openmdao_atc.nlp.program import Limits, Point
from openmdao_atc.numerics.arrays import Indices, Vector, largest
from openmdao_atc.numerics.triplets import Triplets

# The share by which the violations may still be able to shrink together.
_SHRINKABLE = 1e-3
# A smaller relative violation may be rounding, or what a solver left.
_LEAST_CONFLICT = 1e-9
#: A constraint is flat if it is violated by this many times what the design changes it by.
FLAT = 1e3


@dataclass(frozen=True)
class Conflict:
    #: The functions that can't be met together, and the variables whose bounds have a part in it.
    rows: Indices
    bounds: Indices


class _Violation:
    """Minimize `t`, the share of its present violation that each constraint may keep."""

    def __init__(self, functions: Functions, signed_violations: Vector) -> None:
        self._functions, self._signed_violations = functions, signed_violations

    def evaluate(self, x: Vector) -> Vector:
        return self.values(self._functions.evaluate(x[:-1]), x[-1])

    def linearize(self) -> Triplets:
        return self.jacobian(self._functions.linearize())

    def values(self, values: Vector, share: float) -> Vector:
        return np.r_[share, (values - share * self._signed_violations)[1:]]

    def jacobian(self, jacobian: Triplets) -> Triplets:
        height, width = jacobian.shape
        on_share = Triplets.of(np.r_[1.0, -self._signed_violations[1:]][:, None])
        constraints = jacobian.scaled(1.0 * (np.arange(height) > 0))
        return Triplets.placed([(0, 0, constraints), (0, width, on_share)], (height, width + 1))


def find_conflict(
    functions: Functions, evidence: Evidence, scales: Vector | None, budget: Budget
) -> Conflict | None:
    """It is the test of first order, on the program that minimizes the violation."""
    base, limits = evidence.base, evidence.limits
    if largest(evidence.violations) <= _LEAST_CONFLICT:
        return None
    # A row that is all but met need not improve.
    signed_violations = evidence.signed_violations * (
        evidence.violations > 1e-3 * largest(evidence.violations)
    )
    violation, slight = (
        _Violation(functions, signed_violations),
        evidence.signed_violations - signed_violations,
    )
    relaxed = Evidence(
        Limits(
            np.r_[limits.lower, 0.0],
            np.r_[limits.upper, np.inf],
            limits.row_lower + np.minimum(slight, 0),
            limits.row_upper + np.maximum(slight, 0),
            np.r_[limits.nominal, 1.0],
            np.r_[limits.stated, np.inf],
        ),
        Point(
            np.r_[base.x, 1.0],
            violation.values(base.values, 1.0),
            violation.jacobian(base.jacobian),
            base.noise * (np.arange(base.values.size) > 0),
        ),
        Extent(np.r_[evidence.lengths, 1.0], np.r_[evidence.extent.travel, 1.0], 1.0),
        _SHRINKABLE,
    )
    inquiry = Inquiry(violation, relaxed, None if scales is None else np.r_[scales, 1.0])
    inquiry.run(budget)
    if inquiry.optimality > _SHRINKABLE or inquiry.suspects_slopes:
        return None
    weights = np.r_[0.0, inquiry.bound.weights[1:]]
    effects = np.abs(weights) * (evidence.row_scales + np.abs(signed_violations))
    weights *= effects > 1e-3 * largest(effects)  # The rest are the QP's noise.
    pull, opposed = weights @ base.jacobian, np.abs(weights) @ abs(base.jacobian)
    room = np.where(pull > 0, base.x - limits.lower, limits.upper - base.x)
    is_pulled = np.abs(pull) > 0.01 * opposed
    holding = is_pulled & (room <= 1e-3 * evidence.lengths)
    # Neither a bound nor another constraint holds these. They merely have next to no effect yet.
    loose = (is_pulled & ~holding) | (opposed == 0) | (largest(evidence.violations) > FLAT)
    if loose.any() and not inquiry.is_convex_in(np.r_[loose, loose.all()], budget):
        return None
    return Conflict(np.flatnonzero(weights), np.flatnonzero(holding))
