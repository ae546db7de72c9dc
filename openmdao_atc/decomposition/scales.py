"""The units in which coordination measures everything."""

from dataclasses import dataclass

import numpy as np

from openmdao_atc.model.structure import Structure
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

    @classmethod
    def raw(cls, structure: Structure) -> "Scales":
        """No scaling but the user's own, of the objective and the constraints."""
        ones = np.ones(structure.producer.size)
        return cls(ones, ones, 1 / np.abs(structure.constraints.scaler), 1.0)


def power_of_two(values: Vector) -> Vector:
    return np.exp2(np.round(np.log2(values)))


def peaks(structure: Structure, values: Vector) -> Vector:
    """Per entry, the largest magnitude among the moving entries of its variable."""
    largest = np.zeros(len(structure.variables))
    np.maximum.at(largest, structure.variable_of, np.where(structure.moves, np.abs(values), 0.0))
    return largest[structure.variable_of]


def design_sizes(structure: Structure, values: Vector) -> Vector:
    """Per design row, the size of a large but plausible change."""
    design = structure.design
    magnitude, span = peaks(structure, values)[design.entries], design.upper - design.lower
    # A start at zero tells nothing. Bounds do, unless they are only nominal.
    guess = np.where(magnitude > 0, magnitude, np.where(np.isfinite(span), np.minimum(span, 10), 1))
    sizes = np.where(design.scaled, 1 / np.abs(design.scaler), guess)
    return np.where(span > 0, np.minimum(sizes, 2 * span), np.maximum(magnitude, 1.0))
