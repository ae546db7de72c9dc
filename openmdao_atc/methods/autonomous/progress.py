"""What `autonomous` keeps from round to round, and the rules for its radius and its penalty."""

from dataclasses import dataclass

import numpy as np

from openmdao_atc.methods.autonomous.blocks import restiffened
from openmdao_atc.numerics.arrays import Indices, Matrix, Vector, largest

#: ρ, in levels per size squared. Near 1, nonconvex subproblems run away.
STIFFNESS = 10.0
#: Limits on a step, in sizes.
FIRST_RADIUS, _LARGEST_RADIUS = 0.5, 4.0
# The penalty stays this many times above the most concave element's curvature.
_OVER_CONCAVE = 4.0
# In one round, the level falls and rises by no more than these factors.
_FALL, _RISE, _FORGETTING = 3.0, 10.0, 0.8


@dataclass
class MasterState:
    """Arrays are over the network's values, or over its slots."""

    #: The next round's, and the prices at which the elements should meet them.
    targets: Vector
    slot_multipliers: Vector
    scales: Vector
    #: What the objective changes by over one size of the dearest link.
    objective_scale: float
    #: The last answers that were accepted, and the slopes of the elements' optimal objectives.
    values: Vector
    slopes: Vector
    #: Their objective, the bounds' reactions, and the multipliers that they answered.
    objective: float
    reactions: Vector
    multipliers: Vector
    #: Per element, at the penalty that `level` and `sizes` give.
    blocks: list[Matrix]
    radius: float = FIRST_RADIUS
    #: Of the last step: its length, and the merit where it began and where it should end.
    length: float = 1.0
    merit: float = np.inf
    promised: float = np.inf
    #: The first answers come at no prices, so the first step does little but close the gaps.
    damping: float = 1.0
    #: How often running the answers have been rejected.
    rejections: int = 0
    is_first: bool = True
    #: A weaker penalty has let the elements tear the links apart. It is forgotten slowly.
    least_objective_scale: float = 0.0

    @property
    def rho(self) -> Vector:
        return STIFFNESS * self.objective_scale / self.scales**2

    def reduction_ratio(self, merit: float, noise: float) -> float:
        """The share of its promise that the last step has kept."""
        if self.merit == np.inf:
            return 0.3
        noise += 1e-13 * max(abs(merit), self.objective_scale)
        return (self.merit - merit + noise) / (abs(self.merit - self.promised) + noise)

    def follow(self, ratio: float) -> None:
        """Let the radius follow the length over which the master problem's promises hold."""
        if ratio < 0.1:
            self.radius = max(self.length / 2, self.radius / 4)
        elif ratio > 0.5 and self.length > 0.7 * self.radius:
            self.radius = min(self.radius * (4 if self.radius < 0.1 else 2), _LARGEST_RADIUS)

    def rescale(self, scales: Vector, slots: list[Indices], least: float) -> None:
        """The penalty follows the prices, so that no price can push an element far off."""
        before, self.scales = self.rho, scales
        concavity = 1 - 1 / max(1.0, *(largest(np.linalg.eigvalsh(b)) for b in self.blocks))
        wanted = max(
            largest(self.slot_multipliers * scales[: self.slot_multipliers.size]),
            self.objective_scale * _OVER_CONCAVE * concavity,
            self.least_objective_scale,
            least,
        )
        self.least_objective_scale *= _FORGETTING
        objective_scale = float(
            np.clip(wanted, self.objective_scale / _FALL, self.objective_scale * _RISE)
        )
        self.damping, self.objective_scale = (
            self.damping * self.objective_scale / objective_scale,
            objective_scale,
        )
        ratios = self.rho / before
        self.blocks = [
            restiffened(block, ratios[own]) if own.size else block
            for block, own in zip(self.blocks, slots)
        ]
