"""What an element is asked about its choices."""

from dataclasses import dataclass
from typing import Any, Literal, Protocol

from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.numerics.sample import Sample
from openmdao_atc.protocol.network import Penalty


@dataclass(frozen=True)
class Options:
    """Points with other choices. Trying them doesn't move the element."""

    #: From each of these, it takes so many steps on its relaxed subproblem, and is linearized.
    starts: list[Vector]
    steps: int
    penalty: Penalty
    objective_scale: float
    #: At these it only runs.
    others: list[Vector]
    #: In levels, a gain that isn't worth another step.
    negligible: float = 1e-3


@dataclass(frozen=True)
class Offer:
    """A team's best design with other choices, which it keeps to itself."""

    #: Names that design, and restores the element to it.
    design: str
    stored: dict[str, Any]
    #: The change in its relaxed objective. Minus infinity where only that design is feasible.
    change: float
    #: It differs by one step or one name in one choice, so a success must wait for its trial.
    is_neighbour: bool = False


class ChoosingElement(Protocol):
    def hold(self, values: Vector) -> None:
        """Per choice of its own, an unscaled value, or NaN to let it move between its options."""

    def try_options(self, options: Options) -> list[Sample | None]:
        """For an open element: a sample per start, and then per other point."""

    def offer(
        self,
        stored: dict[str, Any],
        penalty: Penalty,
        refused: list[str],
        objective_reference: float,
    ) -> Offer | Literal[False] | None:
        """For a private element: from that design, and with none of the choices of those.

        False if no other choice is left. None, as from an analysis that fails, says nothing.
        """
