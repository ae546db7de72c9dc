"""What the coordinator knows of an element: a quadratic model over its links and its margins.

Its *block* is `sqrt(ρ) dz/ds / sqrt(ρ)`, where `z` answers the shifted target `s`. The eigenvalues
are `ρ / (ρ + curvature)`: 0 where a constraint holds the element, 1 where it is indifferent, and
above 1 where its optimal objective is concave.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from openmdao_atc.numerics.arrays import Matrix, Vector, largest
from openmdao_atc.protocol.element import Sensitivity
from openmdao_atc.protocol.network import Penalty

# The largest eigenvalue that a fit may claim. One bad secant would otherwise look very concave.
_MOST_FITTED = 1.2
# A rank-one update whose denominator is this small is skipped (Nocedal and Wright, 2006, 6.26).
_SKIPPED = 1e-6
# A direction with a smaller eigenvalue is one in which the element is held.
_RIGID = 1e-9
# A slot can be moved back along the modes that move it by this share of the most.
_YIELDS = 1e-2


@dataclass(frozen=True)
class ElementModel:
    """It is expanded about the element's best point near its answer."""

    #: Per slot and margin: the penalty `ρ` that the block refers to, and the objective's slope.
    stiffness: Vector
    slopes: Vector
    block: Matrix
    #: From the answer to that point: per slot, and in the objective with its violation's cost.
    shift: Vector
    change: float
    #: Per margin, how far it may fall and rise.
    lower: Vector
    upper: Vector
    #: The largest along one of its variables. Infinite if it isn't known.
    curvature: float
    #: Per slot, that along its copy.
    diagonal: Vector
    is_fitted: bool

    @classmethod
    def told(cls, told: Sensitivity, penalty: Penalty, objective_scale: float) -> "ElementModel":
        margins = np.zeros(told.lower.size)
        return cls(
            stiffness=2 * np.r_[penalty.weights**2, margins + objective_scale],
            slopes=told.slopes,
            block=told.block,
            shift=told.shift,
            change=told.change - told.violation_cost,
            lower=told.lower,
            upper=told.upper,
            curvature=told.curvature,
            diagonal=told.diagonal,
            is_fitted=False,
        )

    @classmethod
    def guessed(cls, responses: Vector, penalty: Penalty, curvatures: Vector) -> "ElementModel":
        """For an element that tells only its answer, which is then taken to be exact."""
        stiffness, none = 2 * penalty.weights**2, np.zeros(0)
        block = np.diag(stiffness / (stiffness + curvatures))
        slopes = -penalty.gradient(responses)
        unknown = np.inf, slopes + np.inf
        return cls(stiffness, slopes, block, 0 * slopes, 0.0, none, none, *unknown, is_fitted=True)

    def refitted(self, other: "ElementModel", move: Vector) -> "ElementModel":
        """By the symmetric rank-one update, with `other` at an answer that is `move` from ours."""
        block, root = self._block_at(other.stiffness), np.sqrt(other.stiffness)
        shift = root * move + (other.slopes - self.slopes) / root
        miss = root * move - block @ shift
        if abs(miss @ shift) > _SKIPPED * np.linalg.norm(miss) * np.linalg.norm(shift):
            values, axes = np.linalg.eigh(block + np.outer(miss, miss) / (miss @ shift))
            block = (axes * np.clip(values, 0.0, _MOST_FITTED)) @ axes.T
        return replace(self, stiffness=other.stiffness, block=block)

    @cached_property
    def modes(self) -> tuple[Matrix, Vector]:
        """The ways in which its values can move, as columns, and the curvature of each."""
        values, axes = np.linalg.eigh(self.block)
        yields = values > _RIGID
        moves = axes[:, yields] * np.sqrt(values[yields]) / np.sqrt(self.stiffness)[:, None]
        # The trust region limits only the slots, so only they may follow negative curvature.
        of_slots = np.sum(axes[: self.shift.size, yields] ** 2, axis=0)
        return moves, (1 - values[yields]) * np.where(values[yields] > 1, of_slots, 1.0)

    def own_decrease(self) -> float:
        """What it expects to gain with its slots where they are, as far as they can stay there."""
        moves, curvatures = self.modes
        roots = np.sqrt(self.stiffness[: self.shift.size])
        back = np.linalg.lstsq(roots[:, None] * moves[: roots.size], -roots * self.shift, _YIELDS)[
            0
        ]
        return max(
            -float(self.change + back @ (self.slopes @ moves + 0.5 * curvatures * back)), 0.0
        )

    def concavity(self, scales: Vector) -> float:
        """The most negative curvature along its slots, per scale squared, or zero."""
        slots = slice(scales.size)
        most = largest(np.linalg.eigvalsh(self.block[slots, slots]))
        return (1 - 1 / max(most, 1.0)) * largest(self.stiffness[slots] * scales**2)

    def felt_moves(self, objective_scale: float) -> Vector:
        """Per slot, the move at which its slope or its curvature makes up the objective's scale.

        The curvature is under the penalty on the other values, so it tells of the limits too.
        """
        slots = slice(self.shift.size)
        if self.is_fitted:
            return 0 * self.shift
        yields = np.maximum(np.diag(self.block)[slots], _RIGID)
        curvatures = self.stiffness[slots] * np.abs(1 - yields) / yields
        effects = np.maximum(np.abs(self.slopes[slots]), np.sqrt(curvatures * objective_scale))
        with np.errstate(divide="ignore"):
            return objective_scale / effects

    def _block_at(self, stiffness: Vector) -> Matrix:
        values, axes = np.linalg.eigh(self.block)
        ratios = stiffness / self.stiffness
        roots = np.sqrt(ratios)[:, None] * axes * np.sqrt(np.maximum(values, 0.0))
        # The curvature in the unknowns that `roots` maps to responses, with the new penalty.
        total = np.diag(np.maximum(1 - values, 0.0)) + roots.T @ roots
        return roots @ np.linalg.solve(total, roots.T)
