"""What a run tells those who watch it, in the user's units."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from openmdao_atc.numerics.arrays import Vector


class Status(StrEnum):
    SUCCESS = "SUCCESS"
    MAX_ITER = "MAX_ITER"
    NOT_OPTIMAL = "NOT_OPTIMAL"
    INFEASIBLE = "INFEASIBLE"
    UNBOUNDED = "UNBOUNDED"
    SUBPROBLEM_FAILED = "SUBPROBLEM_FAILED"
    INTERRUPTED = "INTERRUPTED"
    WAITING = "WAITING"


@dataclass(frozen=True)
class Verdict:
    status: Status
    message: str
    #: What the run has learned of the final design, as plain data.
    findings: dict[str, Any] = field(default_factory=dict)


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
    #: Per element, its share of the objective.
    objectives: Vector
    #: Per element, since the run began.
    evaluations: Vector
    gradients: Vector
    runs: Vector
    products: Vector
    linear_solves: Vector
    solves: Vector
    element_seconds: Vector
    #: Per choice, its option, or None while it is relaxed.
    choices: list[float | str | None]
    #: The trial of choices that it belongs to, from 1. Zero without choices.
    trial: int
