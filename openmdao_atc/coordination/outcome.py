"""What a run tells those who watch it, in the user's units."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from enum import StrEnum
from typing import TYPE_CHECKING, Protocol

from openmdao_atc.numerics.arrays import Vector

if TYPE_CHECKING:
    from openmdao_atc.coordination.run import Run


class Status(StrEnum):
    SUCCESS = "SUCCESS"
    MAX_ITER = "MAX_ITER"
    NOT_OPTIMAL = "NOT_OPTIMAL"
    INFEASIBLE = "INFEASIBLE"
    SUBPROBLEM_FAILED = "SUBPROBLEM_FAILED"
    INTERRUPTED = "INTERRUPTED"


@dataclass(frozen=True)
class Verdict:
    status: Status
    message: str


@dataclass(frozen=True)
class Round:
    number: int
    objective: float
    #: The largest of each, scaled as `tol` is.
    inconsistency: float
    violation: float
    seconds: float
    #: Per row of the network.
    targets: Vector
    responses: Vector
    scaled_inconsistencies: Vector
    multipliers: Vector
    weights: Vector
    #: Per position in the network's values.
    values: Vector
    #: Per element, since the run began.
    evaluations: Vector
    gradients: Vector
    solves: Vector
    element_seconds: Vector


class Watcher(Protocol):
    def began(self, run: "Run") -> None:
        """The scales are set, and no round has started."""

    def during(self, round_number: int) -> AbstractContextManager[None]:
        """Wraps all the work of a round."""

    def round_ended(self, run: "Run", summary: Round, verdict: Verdict | None) -> None:
        """With a verdict, this was the last round and the model holds the final design."""

    def stopped(self, verdict: Verdict) -> None:
        """The run ends between or in the middle of rounds."""
