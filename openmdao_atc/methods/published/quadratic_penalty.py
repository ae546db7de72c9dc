"""The quadratic penalty, with growing weights or the weighting update."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from openmdao_atc.methods.published.weighted import Weighted
from openmdao_atc.methods.schedules import NESTED, ONE_PASS
from openmdao_atc.methods.state import State
from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.protocol.network import Network

# The weighting update only approaches θ, so this close counts as met.
_NEAR_ENOUGH = 1.001
# The least |c| / θ in an update, or a link that happens to agree would lose its penalty.
_LEAST_RATIO = 0.01


@dataclass(frozen=True, kw_only=True)
class QuadraticPenalty(Weighted):
    """No multipliers: only weights, updated once the inner loop converges.

    With finite weights the elements never quite agree, unless the top-level targets can be met.
    Weights on those targets are part of the model's objective, and stay as they are.

    Parameters
    ----------
    wanted_inconsistency : float or dict, optional
        θ, in the model's units, for all links or by link name. If given, the weighting update
        `w <- w sqrt(|c| / θ)` (Michalek and Papalambros, 2004) replaces `w <- β w`, and the run
        ends once every θ is met. For a variable that siblings share, `|c|` is their largest
        difference. A link that the dict leaves out keeps its weight.
    """

    schedule: str = "top_down"
    weight_growth: float = 2.0
    wanted_inconsistency: float | Mapping[str, float] | None = None

    drivers: ClassVar[tuple[str, ...]] = ("ATCDriver", "ALCDriver")
    _schedules: ClassVar[tuple[str, ...]] = NESTED + ONE_PASS
    _has_inner_loop: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        wanted = self.wanted_inconsistency
        values = wanted.values() if isinstance(wanted, Mapping) else [wanted]
        self._require(all(v is None or v > 0 for v in values), "wanted_inconsistency", "positive")

    def _objection(self, network: Network) -> str | None:
        wanted = self.wanted_inconsistency
        for name in wanted if isinstance(wanted, Mapping) else ():
            if name not in network.names:
                links = ", ".join(map(repr, dict.fromkeys(network.names)))
                return f"wanted_inconsistency names {name!r}, but the links are {links}"
        return None

    def _update_multipliers(self, state: State) -> None:
        """They stay at zero."""

    def _update_weights(self, state: State) -> None:
        wanted = self.wanted_inconsistency
        if wanted is None:
            return super()._update_weights(state)
        names = state.network.names
        theta = np.array(
            [wanted.get(n, np.nan) if isinstance(wanted, Mapping) else wanted for n in names]
        )
        ratio = np.nan_to_num(_deviations(state) * state.meaning.scales / theta, nan=1.0)
        if (ratio <= _NEAR_ENOUGH).all():
            state.memory["finished"] = np.array(True)
        elif not self.is_finished(state):
            state.weights = np.minimum(
                state.weights * np.sqrt(np.maximum(ratio, _LEAST_RATIO)), self.max_weight
            )


def _deviations(state: State) -> Vector:
    """Per row, `|c|`, or where a target is only passed among holders, their largest difference."""
    network, deviations = state.network, np.abs(state.inconsistency)
    for subject in np.unique(network.subjects[network.rows_of(network.free)]):
        rows = np.flatnonzero((network.subjects == subject) & ~network.spans & ~network.tied)
        if rows.size:
            holders = np.setdiff1d(network.matrix[rows].indices, network.free)
            deviations[rows] = np.ptp(state.values[holders])
    return deviations
