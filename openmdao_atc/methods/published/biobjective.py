"""The biobjective method: trade optimality for achievability."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from openmdao_atc.methods.base import Method
from openmdao_atc.methods.state import State
from openmdao_atc.protocol.element import Task
from openmdao_atc.protocol.network import Network


@dataclass(frozen=True, kw_only=True)
class Biobjective(Method):
    """Two levels negotiate with fixed weights (Gardenghi et al., 2012; Wang, 2012, section 4.5).

    In the first round the parent solves alone. From then on the children minimize `|c|^2`, and
    the parent `(1 - α) f + α |c|^2`. Each round is a point on the trade-off between the objective
    and consistency, so the end is an achievable design, and seldom the optimum.

    Parameters
    ----------
    achievability : float
        α, just below 1.
    stop_tolerance : float
        ε: stop when `|c|^2 < ε`.
    """

    schedule: str = "level_by_level"
    achievability: float = 0.999
    stop_tolerance: float = 1e-5

    drivers: ClassVar[tuple[str, ...]] = ("ATCDriver",)
    _schedules: ClassVar[tuple[str, ...]] = ("level_by_level",)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(0 < self.achievability < 1, "achievability", "between 0 and 1")
        self._require(self.stop_tolerance > 0, "stop_tolerance", "positive")

    def start(self, state: State) -> None:
        # The parent's objective, divided by 1 - α, is f plus a penalty with this weight.
        state.weights[:] = np.sqrt(self.achievability / (1 - self.achievability))

    def update(self, state: State) -> None:
        """Nothing changes: that is what sets the method apart from a penalty method."""

    def is_finished(self, state: State) -> bool:
        return bool(state.inconsistency @ state.inconsistency < self.stop_tolerance)

    def _objection(self, network: Network) -> str | None:
        if network.levels.max() != 1:
            return f"it needs two levels, and the hierarchy has {network.levels.max() + 1}"
        if network.has_objective[network.levels == 1].any():
            return "it needs the whole objective in the top element, and a child has a part of it"
        return None

    def _task(self, state: State, element: int) -> Task:
        task = super()._task(state, element)
        if state.round == 1 and state.network.levels[element] == 0:
            return replace(task, penalty=replace(task.penalty, weights=0 * task.penalty.weights))
        return task
