"""The filter of Fletcher and Leyffer (2002): no point may be dominated by an earlier one."""

from dataclasses import dataclass

import numpy as np

from openmdao_atc.numerics.arrays import Matrix, Vector

# A point must beat each entry by this share of that entry's violation, or iterates could converge
# to an infeasible entry.
_MARGIN = 1e-4
# Each entry holds every function's violation, so only so many of the latest are kept.
_LENGTH = 40
# A scaled violation that is only rounding.
_ROUNDING = 1e-14


def total_violation(signed_violations: Vector, row_scales: Vector) -> Vector:
    """The scaled 1-norm, of one vector or of each row of a matrix."""
    beyond = np.abs(signed_violations) / row_scales - _ROUNDING
    return np.maximum(beyond, 0.0).sum(axis=-1)


@dataclass(frozen=True)
class Filter:
    """An entry keeps each function's violation, so that it can be measured in later scales."""

    objectives: Vector
    signed_violations: Matrix

    @classmethod
    def empty(cls, rows: int) -> "Filter":
        return cls(np.zeros(0), np.zeros((0, rows)))

    def adding(self, objective: float, signed_violations: Vector) -> "Filter":
        return Filter(
            np.r_[self.objectives, objective][-_LENGTH:],
            np.vstack([self.signed_violations, np.abs(signed_violations)])[-_LENGTH:],
        )

    def admits(
        self,
        objective: float,
        signed_violations: Vector,
        objective_scale: float,
        row_scales: Vector,
    ) -> bool:
        theirs = total_violation(self.signed_violations, row_scales)
        is_lower = objective <= self.objectives - _MARGIN * objective_scale * theirs
        is_nearer = total_violation(signed_violations, row_scales) < (1 - _MARGIN) * theirs
        return bool((is_lower | is_nearer).all())
