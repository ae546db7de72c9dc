"""The default method: targets and multipliers from the elements' joint quadratic model."""

from dataclasses import dataclass
from typing import ClassVar

from openmdao_atc.methods.base import Method
from openmdao_atc.methods.second_order.coordinator import Coordinator
from openmdao_atc.methods.state import State
from openmdao_atc.protocol.request import Request


@dataclass(frozen=True, kw_only=True)
class SecondOrder(Method):
    """An augmented Lagrangian method in the family of ALADIN (Houska, Frasch and Diehl, 2016).

    Elements solve the usual relaxed subproblems. The next targets and multipliers then come from
    one sparse QP over their quadratic models, built from gradients that were already paid for.
    A filter (Fletcher and Leyffer, 2002) judges the elements' solutions and the QP's step. Where
    it takes no length of that step, the rounds seek feasibility alone until it does.
    """

    schedule: str = "jacobi"

    _schedules: ClassVar[tuple[str, ...]] = ("jacobi",)

    def start(self, state: State) -> None:
        state.coordinator = Coordinator(state)
        # The derivatives at the start were needed for scaling, so this first step is free.
        state.coordinator.step()

    def update(self, state: State) -> None:
        state.coordinator.update()

    def _request(self, state: State, element: int) -> Request:
        coordinator: Coordinator = state.coordinator
        return coordinator.targets.request(element)
