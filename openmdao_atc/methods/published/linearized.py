"""Hierarchical control by a linearized augmented Lagrangian."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from openmdao_atc.methods.published.weighted import Weighted
from openmdao_atc.methods.state import State
from openmdao_atc.numerics.arrays import Vector, signed_violation
from openmdao_atc.protocol.element import Task
from openmdao_atc.protocol.network import NO_WEIGHT


@dataclass(frozen=True, kw_only=True)
class Linearized(Weighted):
    """Cross terms are expanded about the last round, so all solve at once (Mikulecká, 1987).

    Multipliers move by the inconsistency at that point of expansion. Those of inequalities that
    span several elements are projected onto their sign, and such a constraint has no penalty while
    it is slack. The paper's weights grow by `weight_growth`, its γ, up to `max_weight`.

    The paper's iteration is `damping=1`. That is at best neutrally stable where the weights
    outweigh the objective's curvature, so by default it is damped.
    """

    schedule: str = "jacobi"
    weight: float | Literal["auto", "estimate"] = "auto"

    drivers: ClassVar[tuple[str, ...]] = ("ALCDriver",)
    _schedules: ClassVar[tuple[str, ...]] = ("jacobi",)

    def _damping(self, state: State) -> float:
        return self.damping or 1 / max(2, state.network.crowding)

    def _task(self, state: State, element: int) -> Task:
        network, values = state.network, state.memory["seen"].copy()
        lower, upper = network.row_bounds
        totals, v = _totals(state, values), state.multipliers
        binding = np.where(v != 0, v, signed_violation(totals, lower, upper))
        limits = np.where(
            binding > 0, upper, np.where(binding < 0, lower, np.clip(totals, lower, upper))
        )
        values[network.responses[network.spans]] = limits[network.spans]
        weights = np.where((binding == 0) & (lower < upper), NO_WEIGHT, state.weights)
        return self._task_against(state, element, values, weights)

    def _update_multipliers(self, state: State) -> None:
        step = self._damping(state) * 2 * state.weights**2
        shifted = _totals(state, state.memory["expanded_about"]) + state.multipliers / step
        state.multipliers = step * signed_violation(shifted, *state.network.row_bounds)


def _totals(state: State, values: Vector) -> Vector:
    """Per row: a link's inconsistency, or the sum that a spanning constraint limits."""
    network = state.network
    return network.matrix @ values + network.spans * values[network.responses]
