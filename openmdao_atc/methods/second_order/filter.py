"""The filter of Fletcher and Leyffer (2002): no point may return to where an earlier one stood."""

from dataclasses import dataclass

import numpy as np

from openmdao_atc.methods.second_order import constants
from openmdao_atc.numerics.arrays import Matrix, Vector


@dataclass(frozen=True)
class Gauge:
    """How one round measures violations and the objective."""

    row_scales: Vector
    objective_scale: float

    def violation(self, signed_violations: Vector) -> Vector:
        """Of one set of excesses, or of each of several. Rounding errors count as none."""
        beyond = np.abs(signed_violations) / self.row_scales - 1e-14
        return np.maximum(beyond, 0.0).sum(axis=-1)


@dataclass(frozen=True)
class Filter:
    """An entry keeps each row's excess, so that it can be measured in any round's sizes."""

    objectives: Vector
    signed_violations: Matrix

    @classmethod
    def empty(cls, rows: int) -> "Filter":
        return cls(np.zeros(0), np.zeros((0, rows)))

    def adding(self, objective: float, signed_violations: Vector) -> "Filter":
        return Filter(
            np.r_[self.objectives, objective][-constants.FILTER_LENGTH :],
            np.vstack([self.signed_violations, np.abs(signed_violations)])[
                -constants.FILTER_LENGTH :
            ],
        )

    def admits(self, objective: float, signed_violations: Vector, gauge: Gauge) -> bool:
        theirs = gauge.violation(self.signed_violations)
        lower = (
            objective <= self.objectives - constants.FILTER_MARGIN * gauge.objective_scale * theirs
        )
        return bool(
            (
                lower
                | (gauge.violation(signed_violations) < (1 - constants.FILTER_MARGIN) * theirs)
            ).all()
        )
