"""The alternating direction method of multipliers."""

from dataclasses import dataclass
from typing import ClassVar, Literal

from openmdao_atc.methods.published.weighted import Weighted
from openmdao_atc.methods.state import State


@dataclass(frozen=True, kw_only=True)
class AlternatingDirections(Weighted):
    """`v <- v + 2 w^2 c` after every round (Tosserams, Etman, Papalambros and Rooda, 2006).

    Odd levels solve, then even levels. The paper has `weight=1`, which stays fixed.
    """

    weight: float | Literal["auto", "estimate"] = "auto"

    drivers: ClassVar[tuple[str, ...]] = ("ATCDriver", "ALCDriver")

    def _update_multipliers(self, state: State) -> None:
        step = self._damping(state) * 2 * state.weights**2
        state.multipliers = state.multipliers + step * self._seen_inconsistency(state)
