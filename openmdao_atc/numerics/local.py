"""An element as the coordinator sees it: scaled values and derivatives at points."""

from dataclasses import dataclass
from typing import Protocol

from openmdao_atc.numerics.arrays import Indices, Mask, Matrix, Vector, excess
from openmdao_atc.numerics.network import Pull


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
    #: No rows, where the element was only evaluated.
    jacobian: Matrix

    @property
    def is_linearized(self) -> bool:
        return len(self.jacobian) > 0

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
    def constraint_jacobian(self) -> Matrix:
        return self.jacobian[1 : 1 + self.constraint_count]

    @property
    def slot_jacobian(self) -> Matrix:
        return self.jacobian[1 + self.constraint_count :]

    def relaxed_gradient(self, pull: Pull) -> Vector:
        return self.jacobian[0] + pull.gradient(self.slots) @ self.slot_jacobian

    def predict(self, step: Vector) -> "Sample":
        """The linear model's values after this step."""
        values = self.values + self.jacobian @ step
        return Sample(self.x + step, values, self.constraint_count, self.jacobian)


class Elements(Protocol):
    """The elements, wherever they run. A point where one fails gives None."""

    @property
    def domains(self) -> list[Domain]: ...

    def sample(self, element: int, x: Vector, linearized: bool) -> Sample:
        """One element, here and now. Raises `AnalysisFailure` where it fails."""

    def evaluate(self, points: list[Vector]) -> list[Sample | None]: ...

    def linearize(self, points: list[Vector]) -> list[Sample | None]: ...
