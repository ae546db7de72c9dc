"""The default method: targets and multipliers from the elements' joint quadratic model."""

from dataclasses import dataclass
from typing import ClassVar

from openmdao_atc.methods.base import Method
from openmdao_atc.methods.course import Rounds, Setting
from openmdao_atc.methods.second_order.coordinator import Coordinator
from openmdao_atc.methods.second_order.rounds import CoordinatedState, JointRounds
from openmdao_atc.methods.state import State


@dataclass(frozen=True, kw_only=True)
class SecondOrder(Method):
    """An all-in-one filter SQP method with a Hessian per element.

    The coordinator sees every variable. Each round takes one step of a sparse QP over the elements'
    quadratic models, which a filter (Fletcher and Leyffer, 2002) judges. Where it takes no length
    of that step, the rounds seek feasibility alone until it does.
    """

    schedule: str = "jacobi"

    _schedules: ClassVar[tuple[str, ...]] = ("jacobi",)
    _opens_elements: ClassVar[bool] = True

    def start(self, state: State) -> None:
        assert isinstance(state, CoordinatedState)
        state.coordinator = Coordinator(state)
        # The derivatives at the start were needed for scaling, so this first step is free.
        state.coordinator.step()

    def update(self, state: State) -> None:
        assert isinstance(state, CoordinatedState)
        state.coordinator.update()

    def _coordinate(self, setting: Setting) -> Rounds:
        return JointRounds(self, setting)
