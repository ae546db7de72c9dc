"""The units in which coordination measures everything."""

from dataclasses import dataclass

import numpy as np

from openmdao_atc.model.structure.description import Structure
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
    def raw(cls, structure: Structure) -> "Scales":
        """No scaling but the user's own, of the objective and the constraints."""
        ones = np.ones(structure.producer.size)
        constraints = 1 / np.abs(structure.constraints.scaler)
        return cls(ones, ones, constraints, 1.0, 0 * ones, 0 * constraints)
