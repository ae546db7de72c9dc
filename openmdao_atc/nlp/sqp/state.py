"""What the SQP method carries from one iteration to the next."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np

from openmdao_atc.nlp.sqp.filter import Filter
from openmdao_atc.nlp.sqp.radius import FIRST_RADIUS
from openmdao_atc.numerics.arrays import Vector

# A QP is scaled for a step of at least this length, or a long one would lose all its digits.
_SHORTEST_GUESS = 1e-4


def expected_length(last: float) -> float:
    return float(np.clip(last, _SHORTEST_GUESS, 1.0))


class Phase(StrEnum):
    OPTIMALITY = "descent"
    #: Only feasibility is sought.
    RESTORATION = "restoration"


@dataclass
class SQPState:
    start: Vector
    #: Of the variables, and of the functions.
    scales: Vector
    row_scales: Vector
    #: The Lagrangian's: the functions' weights, the objective's first, and its Hessian's diagonal.
    multipliers: Vector
    curvatures: Vector
    filter: Filter
    #: What the objective changes by over one scale of a variable.
    objective_scale: float = 1.0
    radius: float = FIRST_RADIUS
    #: Of the last step, all scaled: its length, the decrease that it predicted for the Lagrangian,
    #: and that decrease per unit of its 1-norm.
    length: float = 1.0
    gain: float = 1.0
    slope: float = np.inf
    phase: Phase = Phase.OPTIMALITY
    #: The violation that restoration must halve.
    to_halve: float = 0.0
    #: How often it has restarted from an infeasible stationary point, and whether it just has.
    restarts: int = 0
    has_restarted: bool = False
    #: Consecutive steps in which restoration has hardly gained.
    stalls: int = 0
    #: Iterations so far, and consecutive ones that have found no step.
    iterations: int = 0
    failures: int = 0

    @classmethod
    def first(cls, start: Vector, scales: Vector, multipliers: Vector) -> "SQPState":
        rows = multipliers.size
        return cls(start, scales, np.ones(rows), multipliers, 0 * scales, Filter.empty(rows))

    @classmethod
    def of(cls, stored: dict[str, Any]) -> "SQPState":
        state = cls(**stored)
        state.filter, state.phase = Filter(**stored["filter"]), Phase(stored["phase"])
        return state

    def plain(self) -> dict[str, Any]:
        """As numbers and arrays, for a recording."""
        return vars(self) | {"filter": vars(self.filter)}

    def carried_to(self, start: Vector) -> "SQPState":
        """For a changed problem: the scales and the multipliers, but no filter and no radius."""
        state = SQPState.first(start, self.scales, self.multipliers)
        state.row_scales, state.objective_scale = self.row_scales, self.objective_scale
        state.curvatures, state.slope = self.curvatures, self.slope
        return state

    @property
    def expected_length(self) -> float:
        """Of the next step."""
        return expected_length(self.length)

    @property
    def is_restoring(self) -> bool:
        return self.phase is Phase.RESTORATION

    def restore_until(self, violation: float) -> None:
        """Seek only feasibility, until the violation is half of this."""
        self.phase = Phase.RESTORATION
        self.to_halve = violation

    def end_restoration(self) -> None:
        self.phase = Phase.OPTIMALITY
        self.slope = np.inf
        self.stalls = 0
        self.multipliers = np.eye(1, self.multipliers.size)[0]

    def clear_filter(self) -> None:
        self.filter = Filter.empty(self.multipliers.size)
