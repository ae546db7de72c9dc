"""Cutting-plane maximization of the dual."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
from scipy.optimize import linprog

from openmdao_atc.methods.published.weighted import Weighted
from openmdao_atc.methods.state import State
from openmdao_atc.nlp.qp import QP
from openmdao_atc.numerics.arrays import Matrix, Vector
from openmdao_atc.numerics.highs import call_highs
from openmdao_atc.numerics.triplets import Triplets

# Keeps a long run's cost per round bounded. Cuts this old are no longer active.
_CUTS_KEPT = 500


@dataclass(frozen=True, kw_only=True)
class CuttingPlane(Weighted):
    """`v` maximizes the least of all cuts `ψ(v_k) + (v - v_k) c_k` (Wang, 2012, section 4.4).

    Parameters
    ----------
    variant : {'proximal', 'linear'}
        Linear solves an LP. Proximal subtracts `|v - v_k|^2 / (2 μ)`, which steadies the steps.
    proximity : float
        μ, for the proximal variant.
    multiplier_bound : float
        The linear variant keeps each multiplier within this of zero, or its LP is unbounded.
    """

    variant: Literal["proximal", "linear"] = "proximal"
    proximity: float = 2.0
    multiplier_bound: float = 3.0
    weight_growth: float = 1.1
    required_decrease: float | None = 0.25
    max_weight: float = 2.0

    drivers: ClassVar[tuple[str, ...]] = ("ATCDriver",)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(self.variant in ("proximal", "linear"), "variant", "'proximal' or 'linear'")
        self._require(self.proximity > 0, "proximity", "positive")
        self._require(self.multiplier_bound > 0, "multiplier_bound", "positive")

    def _update_multipliers(self, state: State) -> None:
        v, c = state.multipliers, state.inconsistency
        cut = np.r_[state.relaxed_objective - v @ c, c]
        cuts = np.vstack([state.memory.get("cuts", np.zeros((0, cut.size))), cut])[-_CUTS_KEPT:]
        state.memory["cuts"] = cuts
        # In the unknowns (step of v, increase of the model): increase - c_k @ step <= height_k.
        heights = cuts @ np.r_[1.0, v]
        matrix = np.column_stack([-cuts[:, 1:], np.ones(len(cuts))])
        solve = self._linear if self.variant == "linear" else self._proximal
        state.multipliers = v + solve(matrix, heights - heights.min(), v)

    def _linear(self, matrix: Matrix, heights: Vector, v: Vector) -> Vector:
        box = [(-self.multiplier_bound - at, self.multiplier_bound - at) for at in v]
        costs = np.r_[0 * v, -1.0]
        result = call_highs(linprog, costs, matrix, heights, bounds=[*box, (None, None)])
        return result.x[:-1] if result.success else 0 * v

    def _proximal(self, matrix: Matrix, heights: Vector, v: Vector) -> Vector:
        anywhere = np.full(v.size + 1, np.inf)
        # The cuts' multipliers sum to 1, so an elastic penalty of 2 is exact.
        solution = QP(
            gradient=np.r_[0 * v, -1.0],
            hessian=Triplets.diagonal(np.r_[np.ones(v.size) / self.proximity, 0.0]),
            matrix=Triplets.of(matrix),
            lower=heights - np.inf,
            upper=heights,
            least=-anywhere,
            most=anywhere,
            ceiling=np.full(heights.size, 2.0),
        ).solve()
        return solution.step[:-1] if solution else 0 * v
