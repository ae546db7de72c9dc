"""What a coordination method is."""

import re
from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass
from typing import ClassVar

from openmdao_atc.methods.course import Rounds, Setting
from openmdao_atc.methods.rounds import LinkRounds
from openmdao_atc.methods.schedules import ONE_PASS
from openmdao_atc.methods.state import State
from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.protocol.element import Task
from openmdao_atc.protocol.network import Network


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """A rule that updates multipliers and weights. Subclass it and write `update`.

    A method holds parameters only. What changes during a run lives in the `State`.

    Parameters
    ----------
    schedule : str
        The order in which elements solve: `'odd_even'`, `'level_by_level'`, `'gauss_seidel'` or
        `'jacobi'`, and for methods with an inner loop also `'top_down'` or `'bottom_up'`.
    """

    schedule: str = "odd_even"

    #: The drivers that take this method, and the schedules that it can follow.
    drivers: ClassVar[tuple[str, ...]] = ("ATCDriver", "ALCDriver", "NTCDriver")
    _schedules: ClassVar[tuple[str, ...]] = ONE_PASS
    #: It moves the elements' variables itself, by their gradients.
    _opens_elements: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._require(self.schedule in self._schedules, "schedule", f"one of {self._schedules}")

    @property
    def name(self) -> str:
        """The class's name in snake case."""
        return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(self).__name__).lower()

    def start(self, state: State) -> None:  # noqa: B027
        """Set the first multipliers and weights. They arrive as zeros and ones."""

    @abstractmethod
    def update(self, state: State) -> None:
        """Set `state.multipliers` and `state.weights` for the next round."""

    def is_finished(self, state: State) -> bool:
        """Whether the method's own stopping rule is met. The check still decides success."""
        return False

    def _objection(self, network: Network) -> str | None:
        """Why the method can't coordinate this decomposition, if it can't."""
        return None

    def _inner_tolerance(self, state: State) -> float:
        """The change in the relaxed objective at which an inner loop has converged."""
        return state.tol / 10

    def _coordinate(self, setting: Setting) -> Rounds:
        return LinkRounds(self, setting)

    def _task(self, state: State, element: int) -> Task:
        """The subproblem that this element solves next."""
        return self._task_against(state, element, state.values, state.weights)

    def _task_against(self, state: State, element: int, values: Vector, weights: Vector) -> Task:
        seen = copy(state)
        seen.values, seen.weights = values, weights
        return Task(state.round, seen.penalty(element), seen.coupling(element))

    def _require(self, holds: bool, parameter: str, wanted: str) -> None:
        if not holds:
            value = getattr(self, parameter)
            raise ValueError(
                f"{type(self).__name__}: {parameter} is {value!r}, but must be {wanted}."
            )
