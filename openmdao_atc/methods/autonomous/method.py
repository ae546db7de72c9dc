"""The method that sees only the links."""

from dataclasses import dataclass
from typing import ClassVar

from openmdao_atc.methods.autonomous.rounds import AutonomousRounds
from openmdao_atc.methods.base import Method
from openmdao_atc.methods.course import Rounds, Setting
from openmdao_atc.methods.state import State


@dataclass(frozen=True, kw_only=True)
class Autonomous(Method):
    """A filter SQP method on the links alone, whose trial points the elements find.

    Each element solves its relaxed subproblem with its own optimizer, and nothing else moves its
    variables. It replies with its responses, its share of the objective, and if it can, a quadratic
    model over its links and its nearest limits. Otherwise a model is fitted to its past answers.
    One QP over those models gives the next targets and multipliers, as in ALADIN (Houska, Frasch
    and Diehl, 2016). A filter (Fletcher and Leyffer, 2002) accepts the answers or takes them back.
    """

    schedule: str = "jacobi"

    _schedules: ClassVar[tuple[str, ...]] = ("jacobi",)

    def update(self, state: State) -> None:
        """Its rounds have already set the multipliers and the weights, with the next targets."""

    def _coordinate(self, setting: Setting) -> Rounds:
        return AutonomousRounds(self, setting)
