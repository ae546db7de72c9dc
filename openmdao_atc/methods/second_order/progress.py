"""What the default method keeps from round to round, and the rule for its radius."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from openmdao_atc.methods.second_order.filter import Filter
from openmdao_atc.methods.second_order.joint_model import Found
from openmdao_atc.numerics.arrays import Vector

#: Limits on a step, in sizes.
FIRST_RADIUS, _SMALLEST_RADIUS, _LARGEST_RADIUS = 0.5, 1e-8, 4.0


@dataclass
class Progress:
    """Arrays are over the joint unknowns or the joint functions."""

    start: Vector
    sizes: Vector
    row_sizes: Vector
    #: The Lagrangian's: its weights, and its curvature in each unknown.
    weights: Vector
    curvatures: Vector
    filter: Filter
    #: What the objective changes by over one size.
    level: float = 1.0
    radius: float = FIRST_RADIUS
    #: Of the last step: its length, its slope, and the gain that it promised, in levels.
    length: float = 1.0
    slope: float = np.inf
    gain: float = 1.0
    #: The optimality that the check is expected to find now.
    forecast: float = np.inf
    #: While only feasibility is sought, the violation that must be halved. Otherwise 0.
    restoring: float = 0.0
    #: How often that search has come to rest, and whether it has just done so.
    rests: int = 0
    has_rested: bool = False
    #: Steps running in which it has hardly gained.
    creeps: int = 0
    #: Rounds running in which no step was found.
    failures: int = 0

    @classmethod
    def first(cls, start: Vector, sizes: Vector, weights: Vector) -> "Progress":
        rows = weights.size
        return cls(start, sizes, np.ones(rows), weights, 0 * sizes, Filter.empty(rows))

    @classmethod
    def of(cls, stored: dict[str, Any]) -> "Progress":
        return cls(**{**stored, "filter": Filter(**stored["filter"])})

    def plain(self) -> dict[str, Any]:
        """As numbers and arrays, for a recording."""
        return vars(self) | {"filter": vars(self.filter)}

    @property
    def guess(self) -> float:
        """At the next step's length."""
        return float(np.clip(self.length, 1e-4, 1.0))

    def clear_filter(self) -> None:
        self.filter = Filter.empty(self.weights.size)

    def shrink_to(self, radius: float) -> None:
        self.radius = max(min(self.radius, radius), _SMALLEST_RADIUS)

    def took(self, found: Found) -> None:
        """Let the radius follow the length over which the model holds."""
        if found.share < 1:
            self.shrink_to(max(2 * found.length, self.radius / 4))
        elif found.quality < 0.1:
            self.shrink_to(max(found.length / 2, self.radius / 4, 1.0))
        elif found.quality > 0.3 and found.length > 0.7 * self.radius:
            # A model that is exact may be of a linear program whose answer is far away.
            is_exact = abs(found.quality - 1) < 0.05
            grown = self.radius * (4 if is_exact or self.radius < 0.2 else 2)
            self.radius = min(grown, _LARGEST_RADIUS * (8 if is_exact else 1))
        self.shrink_to(max(_LARGEST_RADIUS, 4 * found.length))
        self.length, self.failures = found.length / min(1.0, 10 * found.share), 0
