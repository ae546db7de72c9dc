"""The master problem: a QP over the links, in which each element is its block."""

from dataclasses import dataclass, replace

import numpy as np

from openmdao_atc.methods.autonomous.progress import STIFFNESS
from openmdao_atc.nlp.eqp import Quadratic
from openmdao_atc.nlp.hessians.curvature import Curvature
from openmdao_atc.nlp.qp import QP
from openmdao_atc.numerics.arrays import Matrix, Vector, join, largest
from openmdao_atc.numerics.triplets import Triplets

# A direction in which an element yields less than this is one in which it is held.
_RIGID = 1e-9


@dataclass(frozen=True)
class Step:
    #: Per position in the network's values, and per row.
    move: Vector
    multipliers: Vector
    #: Per slot, the price at which its element would answer with that move.
    slot_multipliers: Vector
    #: The change in the objective, and the inconsistencies that are left.
    change: float
    gaps: Vector


@dataclass(frozen=True)
class Master:
    """Values are in their sizes, and the objective in levels."""

    matrix: Triplets
    gaps: Vector
    multipliers: Vector
    #: Per slot, the slope of its element's optimal objective.
    slopes: Vector
    blocks: list[Matrix]
    #: How far each value may move before it meets a bound.
    least: Vector
    most: Vector
    #: How far a slot may fall and rise in one step, whatever the radius.
    most_down: Vector
    most_up: Vector

    def first_order_step(self) -> Step:
        """ADMM's: as if the elements had the penalty for their curvature."""
        blocks = [np.eye(len(block)) / 2 for block in self.blocks]
        step = replace(self, blocks=blocks).newton_step(np.inf, 1e6, 0.0, 1.0)
        return step or Step(np.zeros(self.least.size), self.multipliers, self.slopes, 0, self.gaps)

    def newton_step(
        self, radius: float, dual_radius: float, damping: float, guess: float
    ) -> Step | None:
        """No slot moves beyond `radius`. A link that can't close is repriced by `dual_radius`."""
        (rows, size), slots = self.matrix.shape, self.slopes.size
        roots, curvatures = self._modes()
        modes = curvatures.size
        # The unknowns are the values' moves, the modes' amplitudes, and the gaps that are left,
        # whose cost is that of a stabilized SQP (Wright, 1998).
        give = np.sqrt(max(largest(self.gaps) / dual_radius, 1e-12))
        matrix = Triplets.placed(
            [
                (0, 0, self.matrix),
                (0, size + modes, Triplets.diagonal(np.full(rows, -give))),
                (rows, 0, Triplets.diagonal(np.ones(slots))),
                (rows, size, roots.scaled(-1.0)),
            ],
            (rows + slots, size + modes + rows),
        )
        is_slot, anywhere = np.arange(size) < slots, np.full(modes + rows, np.inf)
        true = np.r_[damping * is_slot, curvatures, np.ones(rows)]
        convex = Triplets.diagonal(np.maximum(true, 0.0))
        step_length, agreed = np.where(is_slot, radius, np.inf), np.r_[-self.gaps, np.zeros(slots)]
        down = np.where(is_slot, np.minimum(step_length, self.most_down), step_length)
        up = np.where(is_slot, np.minimum(step_length, self.most_up), step_length)
        gradient = np.r_[self.slopes, np.zeros(size - slots)] + self.multipliers @ self.matrix
        program = QP(
            np.r_[gradient, np.zeros(modes + rows)],
            convex,
            matrix,
            agreed,
            agreed,
            np.r_[np.clip(self.least, -down, 0.0), -anywhere],
            np.r_[np.clip(self.most, 0.0, up), anywhere],
            np.full(rows + slots, np.inf),
        )
        if not (solution := program.solve(guess) or program.solve(1.0)):
            return None
        none = Curvature.of(convex).left
        curvature = Curvature(Triplets.diagonal(true), none, none, convex)
        solution = Quadratic(program, curvature).refine(solution)[0]
        move, amplitudes = solution.step[:size], solution.step[size : size + modes]
        multipliers = self.multipliers + solution.multipliers[:rows]
        # The trust region's force is not passed on, or the element would overshoot. A bound's is.
        is_bounded = (solution.pinned[:size] & (move > -0.999 * down) & (move < 0.999 * up))[:slots]
        slot_multipliers = np.where(
            is_bounded,
            -(multipliers @ self.matrix)[:slots],
            self.slopes + solution.multipliers[rows:],
        )
        change = self.slopes @ move[:slots] + 0.5 * curvatures @ amplitudes**2
        return Step(
            move, multipliers, slot_multipliers, float(change), self.gaps + self.matrix @ move
        )

    def _modes(self) -> tuple[Triplets, Vector]:
        """The ways in which the elements can move, as columns, and the curvature of each."""
        roots, curvatures = [], []
        for block in self.blocks:
            values, axes = np.linalg.eigh(block)
            yields = values > _RIGID
            roots.append(Triplets.of(axes[:, yields] * np.sqrt(values[yields])))
            curvatures.append(STIFFNESS * (1 - values[yields]))
        return Triplets.blocks(roots), join(curvatures)
