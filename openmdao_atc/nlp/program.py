"""A nonlinear program: minimize the first function, with the others and `x` within their limits."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from openmdao_atc.numerics.arrays import Vector, signed_violation
from openmdao_atc.numerics.triplets import Triplets

#: Two noisy values, or a value and a local model's, may differ by this many times the noise.
NOISES = 3.0


@dataclass(frozen=True)
class Limits:
    """Bounds on the variables, and on the functions. The objective's are infinite."""

    lower: Vector
    upper: Vector
    row_lower: Vector
    row_upper: Vector
    #: Per variable: `ref - ref0`, and the same where the user gave both, or else infinity.
    nominal: Vector | float = 1.0
    stated: Vector | float = np.inf

    @property
    def width(self) -> Vector:
        return np.minimum(self.upper - self.lower, self.stated)

    def signed_violations(self, values: Vector) -> Vector:
        return signed_violation(values, self.row_lower, self.row_upper)


@dataclass(frozen=True)
class Point:
    """The functions at `x`."""

    x: Vector
    values: Vector
    #: The Jacobian. None where the functions were only evaluated.
    slopes: Triplets | None = None
    #: Per function, how far its value may be off. It is measured along with the Jacobian.
    noise: Vector = field(default_factory=lambda: np.zeros(()))

    def __post_init__(self) -> None:
        if np.shape(self.noise) != self.values.shape:
            object.__setattr__(self, "noise", self.noise + np.zeros(self.values.size))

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


class Program(Protocol):
    """Both methods raise `AnalysisFailure` where the functions have no answer."""

    @property
    def limits(self) -> Limits: ...

    def evaluate(self, x: Vector) -> Point:
        """At `x`, except that variables which follow from others may take other values."""

    def linearize(self, point: Point) -> Point:
        """One of its own points, with the Jacobian and the noise."""
