"""The units in which coordination measures everything."""

from dataclasses import dataclass

import numpy as np

from openmdao_atc.numerics.arrays import Vector


@dataclass(frozen=True)
class Scales:
    #: Per entry. Powers of two, so that scaling a point and unscaling it changes no digit.
    entries: Vector
    #: Per entry that is a handed-over state, the scale of its residual.
    residuals: Vector
    #: Per constraint row, in the model's units.
    constraints: Vector
    #: In the units of the driver's scaled objective.
    objective: float
    #: Per entry, and per constraint row that spans elements: the value that is scaled to zero.
    origins: Vector
    constraint_origins: Vector

    @classmethod
    def raw(cls, entries: int, constraint_scalers: Vector) -> "Scales":
        """No scaling but the user's own, of the objective and the constraints."""
        ones, constraints = np.ones(entries), 1 / np.abs(constraint_scalers)
        return cls(ones, ones, constraints, 1.0, 0 * ones, 0 * constraints)
