"""What the default method keeps from round to round, and the rule for its radius."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np

from openmdao_atc.methods.second_order import constants
from openmdao_atc.methods.second_order.filter import Filter
from openmdao_atc.methods.second_order.joint_model import Found
from openmdao_atc.numerics.arrays import Vector


class Phase(StrEnum):
    DESCENT = "descent"
    #: Only feasibility is sought.
    RESTORATION = "restoration"


@dataclass
class Progress:
    """Arrays are over the joint unknowns or the joint functions."""

    start: Vector
    scales: Vector
    row_scales: Vector
    #: The Lagrangian's: the functions' multipliers, and its curvature in each unknown.
    multipliers: Vector
    curvatures: Vector
    filter: Filter
    #: What the objective changes by over one size.
    objective_scale: float = 1.0
    radius: float = constants.FIRST_RADIUS
    #: Of the last step: its length, its slope, and the gain that it promised, in levels.
    length: float = 1.0
    slope: float = np.inf
    gain: float = 1.0
    #: The optimality that the check is expected to find now.
    forecast: float = np.inf
    phase: Phase = Phase.DESCENT
    #: The violation that restoration must halve.
    to_halve: float = 0.0
    #: How often it has restarted from an infeasible stationary point, and whether it just has.
    restarts: int = 0
    has_restarted: bool = False
    #: Steps running in which it has hardly gained.
    stalls: int = 0
    #: Rounds running in which no step was found.
    failures: int = 0

    @classmethod
    def first(cls, start: Vector, scales: Vector, multipliers: Vector) -> "Progress":
        rows = multipliers.size
        return cls(start, scales, np.ones(rows), multipliers, 0 * scales, Filter.empty(rows))

    @classmethod
    def of(cls, stored: dict[str, Any]) -> "Progress":
        return cls(
            **{**stored, "filter": Filter(**stored["filter"]), "phase": Phase(stored["phase"])}
        )

    def carried_to(self, start: Vector) -> "Progress":
        """For a changed problem: the scales and the multipliers, but no filter and no radius."""
        kept = self.scales, self.row_scales, self.multipliers, self.curvatures
        return Progress(
            start,
            *kept,
            Filter.empty(self.multipliers.size),
            self.objective_scale,
            slope=self.slope,
        )

    def plain(self) -> dict[str, Any]:
        """As numbers and arrays, for a recording."""
        return vars(self) | {"filter": vars(self.filter)}

    @property
    def guess(self) -> float:
        """At the next step's length."""
        return float(np.clip(self.length, 1e-4, 1.0))

    @property
    def is_restoring(self) -> bool:
        return self.phase is Phase.RESTORATION

    def restore_until(self, violation: float) -> None:
        """Seek only feasibility, until the violation is half of this."""
        self.phase, self.to_halve = Phase.RESTORATION, violation

    def descend(self) -> None:
        self.phase, self.slope, self.stalls = Phase.DESCENT, np.inf, 0
        self.multipliers = np.eye(1, self.multipliers.size)[0]

    def clear_filter(self) -> None:
        self.filter = Filter.empty(self.multipliers.size)

    def shrink_to(self, radius: float) -> None:
        self.radius = max(min(self.radius, radius), constants.SMALLEST_RADIUS)

    def took(self, found: Found) -> None:
        """Let the radius follow the length over which the model holds."""
        if found.fraction < 1:
            self.shrink_to(max(2 * found.length, self.radius / 4))
        elif found.ratio < 0.1:
            self.shrink_to(max(found.length / 2, self.radius / 4, 1.0))
        elif found.ratio > 0.3 and found.length > 0.7 * self.radius:
            # A model that is exact may be of a linear program whose answer is far away.
            is_exact = abs(found.ratio - 1) < 0.05
            grown = self.radius * (4 if is_exact or self.radius < 0.2 else 2)
            self.radius = min(grown, constants.LARGEST_RADIUS * (8 if is_exact else 1))
        self.shrink_to(max(constants.LARGEST_RADIUS, 4 * found.length))
        self.length, self.failures = found.length / min(1.0, 10 * found.fraction), 0
