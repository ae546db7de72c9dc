"""The method of multipliers."""

from dataclasses import dataclass
from typing import ClassVar

from openmdao_atc.methods.published.weighted import Weighted
from openmdao_atc.methods.schedules import NESTED, ONE_PASS
from openmdao_atc.methods.state import State


@dataclass(frozen=True, kw_only=True)
class Multipliers(Weighted):
    """`v <- v + 2 w^2 c` once the inner loop converges (Tosserams et al., 2006).

    The paper doubles every weight at each update: `weight_growth=2, required_decrease=None`. By
    default only the weights of links that close slowly grow, since a stiff inner loop crawls.
    """

    schedule: str = "top_down"
    weight_growth: float = 2.0
    required_decrease: float | None = 0.8

    drivers: ClassVar[tuple[str, ...]] = ("ATCDriver", "ALCDriver")
    _schedules: ClassVar[tuple[str, ...]] = NESTED + ONE_PASS
    _has_inner_loop: ClassVar[bool] = True

    def _update_multipliers(self, state: State) -> None:
        state.multipliers = state.multipliers + 2 * state.weights**2 * state.inconsistency
