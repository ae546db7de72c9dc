"""What the published penalty methods share: weight rules, an inner loop and a stopping rule."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from openmdao_atc.methods.base import Method
from openmdao_atc.methods.published.balancing import balance
from openmdao_atc.methods.state import State
from openmdao_atc.numerics.arrays import Vector, largest
from openmdao_atc.protocol.element import Task
from openmdao_atc.protocol.network import COORDINATOR

# The first weight. An estimate needs a small one, so that the first round's `c` is not suppressed.
_FIRST = {"auto": 1.5, "estimate": 0.03}


@dataclass(frozen=True, kw_only=True)
class Weighted(Method):
    """A method with penalty weights.

    Parameters
    ----------
    weight : float, 'auto' or 'estimate'
        The first `w`. `'estimate'` solves one round with a small weight and then takes
        `w = sqrt(0.1 |f| / |c|^2)` (Tosserams, Etman and Rooda, 2008). With `'auto'` and no
        `weight_growth`, each link's weight rises and falls so that its inconsistency and its
        drift shrink together (He, Yang and Wang, 2000).
    weight_growth : float
        β in `w <- β w`, at each update. 1 keeps the weights fixed.
    required_decrease : float, optional
        γ. If given, a weight grows only where `|c| > γ |previous c|`.
    max_weight : float
        No weight grows beyond this.
    stop_tolerance : float, optional
        τ, for reproducing the papers: stop when `c` changes by less than τ between updates, and
        end an inner loop when the relaxed objective changes by less than τ/10.
    damping : float, optional
        Under the Jacobi schedule, the share of each round's move that the other elements get to
        see. By default, one over the most elements that meet in one row (Ruszczyński, 1995).
    """

    weight: float | Literal["auto", "estimate"] = 1.0
    weight_growth: float = 1.0
    required_decrease: float | None = None
    max_weight: float = 1e6
    stop_tolerance: float | None = None
    damping: float | None = None

    #: It updates only once the elements have converged for fixed multipliers and weights.
    _has_inner_loop: ClassVar[bool] = False
    #: An estimated weight makes the penalty this share of the objective.
    _penalty_share: ClassVar[float] = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        positive = not isinstance(self.weight, str) and self.weight > 0
        self._require(positive or self.weight in _FIRST, "weight", "positive, 'auto' or 'estimate'")
        self._require(self.weight_growth >= 1, "weight_growth", "at least 1")
        self._require(self.max_weight > 0, "max_weight", "positive")
        self._require(
            self.stop_tolerance is None or self.stop_tolerance > 0, "stop_tolerance", "positive"
        )
        for name in ("required_decrease", "damping"):
            share = getattr(self, name)
            self._require(share is None or 0 < share <= 1, name, "above 0 and at most 1")

    def start(self, state: State) -> None:
        state.weights[:] = _FIRST[self.weight] if isinstance(self.weight, str) else self.weight
        state.memory.update(
            seen=state.values.copy(),
            updates=np.array(0),
            finished=np.array(False),
            previous=np.full(state.network.rows, np.inf),
            relaxed_objective=np.array(np.inf),
        )

    def update(self, state: State) -> None:
        memory, c = state.memory, state.inconsistency
        memory["expanded_about"] = memory["seen"]
        memory["seen"] = memory["seen"] + self._damping(state) * (state.values - memory["seen"])
        if self._damping(state) < 1:
            state.network.settle(COORDINATOR, memory["seen"], state.multipliers, state.weights)
        if self.weight == "estimate" and state.round == 1:
            self._estimate_weights(state)
        elif not self._has_inner_loop or self._inner_loop_ended(state):
            memory["updates"] = memory["updates"] + 1
            stopped = self.stop_tolerance and largest(c - memory["previous"]) < self.stop_tolerance
            memory["finished"] = np.array(bool(stopped))
            self._update_multipliers(state)
            self._update_weights(state)
            memory["previous"] = c

    def is_finished(self, state: State) -> bool:
        return bool(state.memory["finished"])

    @abstractmethod
    def _update_multipliers(self, state: State) -> None: ...

    def _update_weights(self, state: State) -> None:
        if self.weight == "auto" and self.weight_growth == 1:
            return balance(state, state.memory["seen"] - state.memory["expanded_about"])
        grows = np.ones(state.network.rows, bool)
        if self.required_decrease:
            c = np.abs(state.inconsistency)
            # Within the tolerance, only rounding would ask for a stiffer penalty.
            grows = (c > self.required_decrease * np.abs(state.memory["previous"])) & (
                c > state.tol
            )
        grown = np.minimum(
            self.weight_growth * state.weights, np.maximum(self.max_weight, state.weights)
        )
        state.weights = np.where(grows, grown, state.weights)

    def _task(self, state: State, element: int) -> Task:
        values = state.memory["seen"] if self.schedule == "jacobi" else state.values
        return self._task_against(state, element, values, state.weights)

    def _inner_tolerance(self, state: State) -> float:
        return (self.stop_tolerance or state.tol) / 10

    def _inner_loop_ended(self, state: State) -> bool:
        if not state.swept:
            return False
        now, before = state.relaxed_objective, state.memory["relaxed_objective"]
        ended = abs(now - before) < self._inner_tolerance(state)
        state.memory["relaxed_objective"] = np.array(np.inf if ended else now)
        return bool(ended)

    def _damping(self, state: State) -> float:
        return (self.damping or 1 / state.network.crowding) if self.schedule == "jacobi" else 1.0

    def _seen_inconsistency(self, state: State) -> Vector:
        return state.network.matrix @ state.memory["seen"]

    def _estimate_weights(self, state: State) -> None:
        meaning, squared = state.meaning, float(state.inconsistency @ state.inconsistency)
        objective = abs(state.objective + meaning.objective_offset / meaning.objective_factor)
        estimate = (
            np.sqrt(self._penalty_share * objective / squared) if squared * objective else 1.0
        )
        state.weights[:] = min(estimate, self.max_weight)
