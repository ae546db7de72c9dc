"""What stands behind the wire: anything that optimizes itself against a penalty on its links.

Nothing here is scaled. Vectors run over its inputs and then its outputs. A token names a design.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from openmdao_atc.numerics.arrays import Mask, Matrix, Vector
from openmdao_atc.protocol.effort import Effort
from openmdao_atc.protocol.element import Assessment, Question, Sensitivity, Task
from openmdao_atc.protocol.network import Penalty
from openmdao_atc.protocol.snapshot import TeamAnswer


@dataclass(frozen=True)
class Occasion:
    """What any request may come with."""

    #: The design to start from, which is empty for the team's own, and the token for the result.
    design: str
    token: str
    #: Of the inputs. Where they are infinite, those of `start` hold.
    lower: Vector
    upper: Vector
    #: It belongs to a side study, which no recorder sees.
    is_aside: bool
    #: The run won't go on from its answer.
    is_probe: bool
    #: The next request may go to another process, which is to know all that this one does.
    may_pause: bool
    #: The most runs of any one code, and what to call after each.
    runs_left: int | None
    on_run: Callable[[], None]


@dataclass(frozen=True)
class Opening:
    answer: TeamAnswer
    #: The worst violation among the constraints that nothing moves.
    fixed_violation: float
    scales: Vector
    origins: Vector
    #: None without an objective.
    objective_scale: float | None


@dataclass(frozen=True)
class Answered:
    answer: TeamAnswer
    #: As in a `Reply`.
    scales: Vector
    #: Over only the inputs and outputs that are linked.
    sensitivity: Sensitivity | None


@dataclass(frozen=True)
class Alternative:
    answer: TeamAnswer
    #: In the penalized objective. Minus infinity where the present choices are infeasible.
    change: float
    is_neighbour: bool


@dataclass(frozen=True)
class Ending:
    status: str
    rounds: int
    #: The targets, the responses and the multipliers, as rows. NaN where there is no link.
    sheet: Matrix


class Served(Protocol):
    """Its analysis may raise `AnalysisFailure`, and a request that it refuses `LinkError`."""

    @property
    def folder(self) -> Path:
        """Where its log goes."""

    @property
    def sizes(self) -> tuple[int, int]:
        """Of its inputs, and of its inputs and outputs together."""

    @property
    def runs(self) -> int:
        """The most that it has run any one code."""

    @property
    def effort(self) -> Effort | None:
        """Since `start`, and None before."""

    def attending(self, occasion: Occasion) -> AbstractContextManager[None]:
        """Wraps every call below but `describe`."""

    def describe(self) -> dict[str, Any]:
        """As it is now: the fields that `Interface` reads."""

    def evaluate(self, inputs: Vector, is_interim: bool) -> tuple[TeamAnswer, bool]:
        """And whether its variables are still those that the design was stored with."""

    def start(self, inputs: Vector, is_linked: Mask, resumed: str, is_warm: bool) -> Opening:
        """With a token, an earlier process has had this request and has come to that design.

        If it `is_warm`, all that has been learned since the last `start` still holds.
        """

    def solve(self, task: Task) -> Answered: ...

    def check(self, question: Question) -> tuple[TeamAnswer, Assessment]:
        """The question's point has only the inputs."""

    def choose(
        self, penalty: Penalty, refused: list[str], objective_reference: float
    ) -> Alternative | None:
        """A design with other choices than its own, and than those of the refused ones."""

    def end(self, ending: Ending) -> None:
        """Its problem is at the final design."""
