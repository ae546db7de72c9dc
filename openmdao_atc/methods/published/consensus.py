"""Consensus among peers."""

from dataclasses import dataclass
from typing import ClassVar, Literal

from openmdao_atc.methods.course import Rounds, Setting
from openmdao_atc.methods.published.asynchronous import AsynchronousRounds
from openmdao_atc.methods.published.weighted import Weighted
from openmdao_atc.methods.schedules import ASYNCHRONOUS
from openmdao_atc.methods.state import State


@dataclass(frozen=True, kw_only=True)
class Consensus(Weighted):
    """Consensus ADMM, as network target coordination uses it (Wang, 2012, section 5.4).

    All elements solve at once against the consensus `z`. Then each link's `z` becomes the mean of
    `y + v / ρ` over its holders alone, and `v <- v + ρ (y - z)`. So an element needs nothing but
    its neighbours' values, and each link's multipliers sum to zero.

    The dissertation's ρ is `2 * weight**2`, and its first guess, `ρ = 2 |f| / |c|^2`, is
    `weight='estimate'`.
    """

    schedule: str = "jacobi"
    weight: float | Literal["auto", "estimate"] = "auto"

    drivers: ClassVar[tuple[str, ...]] = ("NTCDriver",)
    _schedules: ClassVar[tuple[str, ...]] = ("jacobi", ASYNCHRONOUS)
    _penalty_share: ClassVar[float] = 1.0

    def _coordinate(self, setting: Setting) -> Rounds:
        if self.schedule == ASYNCHRONOUS:
            return AsynchronousRounds(self, setting)
        return super()._coordinate(setting)

    def _update_multipliers(self, state: State) -> None:
        if self.schedule == ASYNCHRONOUS:  # Each element has updated its own.
            return
        # The loop has set z to its closed form, which is that mean. Here c = z - y.
        rho = 2 * state.weights**2
        state.multipliers = state.multipliers + rho * state.inconsistency
