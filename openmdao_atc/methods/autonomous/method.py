"""The method that sees only the links."""

from dataclasses import dataclass
from typing import ClassVar

from openmdao_atc.methods.autonomous.rounds import AutonomousRounds
from openmdao_atc.methods.base import Method
from openmdao_atc.methods.course import Rounds, Setting
from openmdao_atc.methods.state import State


@dataclass(frozen=True, kw_only=True)
class Autonomous(Method):
    """Newton's method on the elements' answers to their targets.

    Each element solves its relaxed subproblem with its own optimizer, and nothing else moves its
    variables. It replies with its responses, its share of the objective, and if it can, how the
    responses would follow the targets. Otherwise that is fitted to its past answers. The next
    targets and multipliers come from one sparse QP over the links, in a trust region, as in
    condensed ALADIN (Engelmann et al., 2020). Where that fails, the step is one of ADMM.
    """

    schedule: str = "jacobi"

    _schedules: ClassVar[tuple[str, ...]] = ("jacobi",)

    def update(self, state: State) -> None:
        """Its rounds have already set the multipliers and the weights, with the next targets."""

    def _coordinate(self, setting: Setting) -> Rounds:
        return AutonomousRounds(self, setting)
