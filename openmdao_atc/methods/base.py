"""What a coordination method is."""

import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from openmdao_atc.methods.state import State
from openmdao_atc.numerics.local import Request
from openmdao_atc.numerics.network import Network

SCHEDULES = ("top_down", "bottom_up", "level_by_level", "odd_even", "gauss_seidel", "jacobi")

# An inner solve is posed no finer than this, or its objective is all rounding error.
SHORTEST_REACH = 1e-4
# In one solve, no variable moves by more than this many times its size. A nonconvex subproblem
# with a small weight would otherwise run away.
_MOVE_LIMIT = 10.0


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """A rule that updates multipliers and weights. Subclass it and write `update`.

    A method holds parameters only. What changes during a run lives in the `State`.

    Parameters
    ----------
    schedule : str
        The order in which elements solve within a round.
    """

    schedule: str = "odd_even"

    #: The drivers that take this method.
    drivers: ClassVar[tuple[str, ...]] = ("ATCDriver", "ALCDriver", "NTCDriver")
    #: The schedules that it can follow.
    schedules: ClassVar[tuple[str, ...]] = SCHEDULES
    needs_gradients: ClassVar[bool] = False
    #: By what factor `update` is expected to improve on the point where derivatives were taken.
    foresight: ClassVar[float] = 1.0

    def __post_init__(self) -> None:
        if self.schedule not in self.schedules:
            raise ValueError(
                f"{type(self).__name__}: schedule is {self.schedule!r}, but must be one of "
                f"{', '.join(map(repr, self.schedules))}."
            )

    @property
    def name(self) -> str:
        """The class's name in snake case."""
        return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(self).__name__).lower()

    def objection(self, network: Network) -> str | None:
        """Why the method can't coordinate this decomposition, if it can't."""
        return None

    def start(self, state: State) -> None:  # noqa: B027
        """Set the first multipliers and weights. They arrive as zeros and ones."""

    @abstractmethod
    def update(self, state: State) -> None:
        """Set `state.multipliers` and `state.weights` for the next round."""

    def is_finished(self, state: State) -> bool:
        """Whether the method's own stopping rule is met. The check still decides success."""
        return False

    def request(self, state: State, element: int) -> Request:
        """The subproblem that this element solves next."""
        x = state.samples[element].x
        return Request(
            start=x,
            pull=state.pull(element),
            reach=float(np.clip(state.moved[element], SHORTEST_REACH, 1.0)),
            move_limit=_MOVE_LIMIT * np.maximum(1.0, np.abs(x)),
        )
