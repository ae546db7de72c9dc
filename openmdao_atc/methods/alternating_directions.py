"""The alternating direction method of multipliers."""

from dataclasses import dataclass

from openmdao_atc.methods.base import Method
from openmdao_atc.methods.state import State


@dataclass(frozen=True, kw_only=True)
class AlternatingDirections(Method):
    weight: float = 1.5
    weight_growth: float = 1.0

    def start(self, state: State) -> None:
        state.weights[:] = self.weight

    def update(self, state: State) -> None:
        state.multipliers += 2 * state.weights**2 * state.inconsistency
        state.weights = (state.weights * self.weight_growth).clip(max=1e8)
