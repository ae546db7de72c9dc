"""An element as the coordinator sees it: scaled values and derivatives at points."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from openmdao_atc.numerics.arrays import Indices, Mask, Vector, excess
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.protocol.network import Penalty


@dataclass(frozen=True)
class Domain:
    """Bounds on an element's variables and constraints."""

    lower: Vector
    upper: Vector
    is_design: Mask
    constraint_lower: Vector
    constraint_upper: Vector
    #: Per slot, the variable whose value it is, or -1 where it is computed.
    slot_variables: Indices

    def violation(self, constraints: Vector) -> Vector:
        return excess(constraints, self.constraint_lower, self.constraint_upper)


@dataclass(frozen=True)
class Sample:
    """An element's functions at `x`, stacked: its objective, its constraints, its slots."""

    x: Vector
    values: Vector
    constraint_count: int
    #: None where the element was only evaluated.
    slopes: Triplets | None = None

    @property
    def is_linearized(self) -> bool:
        return self.slopes is not None

    @property
    def jacobian(self) -> Triplets:
        assert self.slopes is not None
        return self.slopes

    @property
    def objective(self) -> float:
        return float(self.values[0])

    @property
    def constraints(self) -> Vector:
        return self.values[1 : 1 + self.constraint_count]

    @property
    def slots(self) -> Vector:
        return self.values[1 + self.constraint_count :]

    @property
    def slot_jacobian(self) -> Triplets:
        return self.jacobian.with_rows(np.arange(self.values.size) > self.constraint_count)

    def relaxed_gradient(self, penalty: Penalty) -> Vector:
        return np.r_[1.0, 0 * self.constraints, penalty.gradient(self.slots)] @ self.jacobian


class Elements(Protocol):
    """The elements, wherever they run. A point where one fails gives None."""

    @property
    def domains(self) -> list[Domain]: ...

    def sample(self, element: int, x: Vector, linearized: bool) -> Sample:
        """One element, here and now. Raises `AnalysisFailure` where it fails."""

    def evaluate(self, points: list[Vector]) -> list[Sample | None]: ...

    def linearize(self, points: list[Vector]) -> list[Sample | None]: ...

    def insist(self, element: int, x: Vector) -> None:
        """The element has failed at a consistent point. If that was a bug, raise it."""
