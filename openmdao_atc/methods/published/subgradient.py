"""Subgradient ascent on the dual."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from openmdao_atc.methods.published.weighted import Weighted
from openmdao_atc.methods.state import State

# A smaller inconsistency is rounding, which a normalized step would take for a direction.
_ROUNDING = 1e-9


@dataclass(frozen=True, kw_only=True)
class Subgradient(Weighted):
    """`v <- v + s c` after round k, with a prescribed step s (Wang, 2012, section 4.4).

    Parameters
    ----------
    step : {'K', 'M', 'O'}
        K: `s = 1 / (k |c|)` (Lassiter, Wiecek and Andrighetti, 2005). M: `s = 6 / ((k + 5) |c|)`
        (Bertsekas, 2003). Each child has its own step, from the norm of its own links.
        O: `s = a (ψ* - ψ) / (5 |c|^2)` (Gasimov, 2002). Here the norm is of all links, as the gap
        in ψ is of all elements.
    optimum : float, optional
        ψ*, the optimal objective, which the O step needs.
    overshoot : float
        a, between 1 and 2, for the O step.
    """

    step: Literal["K", "M", "O"] = "M"
    optimum: float | None = None
    overshoot: float = 1.5
    weight_growth: float = 1.1
    required_decrease: float | None = 0.25
    max_weight: float = 8.0

    drivers: ClassVar[tuple[str, ...]] = ("ATCDriver",)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(self.step in ("K", "M", "O"), "step", "'K', 'M' or 'O'")
        self._require(self.step != "O" or self.optimum is not None, "optimum", "given for step 'O'")
        self._require(1 < self.overshoot < 2, "overshoot", "between 1 and 2")

    def _update_multipliers(self, state: State) -> None:
        c, k = state.inconsistency, int(state.memory["updates"])
        if self.step == "O" and self.optimum is not None:
            best = (self.optimum - state.meaning.objective_offset) / state.meaning.objective_factor
            # One pass overestimates ψ, and a negative gap would send the step the wrong way.
            length, norms = self.overshoot * max(best - state.relaxed_objective, 0) / 5, c @ c
        else:
            children = state.network.responders
            length = 1 / k if self.step == "K" else 6 / (k + 5)
            norms = np.sqrt(np.bincount(children, c**2))[children]
        c = np.where(np.abs(c) > _ROUNDING, c, 0.0)
        state.multipliers = state.multipliers + length * c / np.maximum(norms, 1e-300)
