"""An element as the coordinator sees it: scaled values and derivatives at points."""

from dataclasses import dataclass

import numpy as np

from openmdao_atc.nlp.program import Point
from openmdao_atc.numerics.arrays import Indices, Mask, Vector, signed_violation
from openmdao_atc.numerics.triplets import Triplets

# The share of its scale by which noise may take a function beyond its limit.
_HARMLESS = 7e-4


def inside(lower: Vector, upper: Vector, noise: Vector, scales: Vector) -> tuple[Vector, Vector]:
    """Limits to aim at, so that the true values keep these although they are noisy."""
    margin = np.clip(noise - _HARMLESS * scales, 0.0, (upper - lower) / 2)
    return lower + margin, upper - margin


@dataclass(frozen=True)
class Domain:
    """An element's bounds, and what else an optimizer must know of it."""

    lower: Vector
    upper: Vector
    is_design: Mask
    constraint_lower: Vector
    constraint_upper: Vector
    #: Per slot, the variable whose value it is, or -1 where it is computed.
    slot_variables: Indices
    #: It has solvers, so its values cost about as much as its derivatives.
    iterates: bool

    def violation(self, constraints: Vector) -> Vector:
        return signed_violation(constraints, self.constraint_lower, self.constraint_upper)


@dataclass(frozen=True, kw_only=True)
class Sample(Point):
    """An element's functions at `x`, stacked: its objective, its constraints, its slots."""

    constraint_count: int

    @property
    def constraints(self) -> Vector:
        return self.values[1 : 1 + self.constraint_count]

    @property
    def slots(self) -> Vector:
        return self.values[1 + self.constraint_count :]

    @property
    def slot_jacobian(self) -> Triplets:
        return self.jacobian.with_rows(np.arange(self.values.size) > self.constraint_count)

    def relaxed_gradient(self, multipliers: Vector) -> Vector:
        """Of the objective, plus the slots at these multipliers."""
        return np.r_[1.0, 0 * self.constraints, multipliers] @ self.jacobian
