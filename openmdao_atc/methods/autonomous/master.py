"""The master problem: the SQP step of the joint program, with each element condensed.

That is ALADIN's coupled QP (Houska, Frasch and Diehl, 2016), in a trust region and with the
elements' nearest limits kept as inequalities.
"""

from dataclasses import dataclass

import numpy as np

from openmdao_atc.methods.autonomous.models import ElementModel
from openmdao_atc.nlp.eqp import Quadratic
from openmdao_atc.nlp.hessians.curvature import Curvature
from openmdao_atc.nlp.qp import QP
from openmdao_atc.nlp.sqp.state import expected_length
from openmdao_atc.nlp.sqp.step import ElasticStep, elastic_penalty, elastic_step
from openmdao_atc.numerics.arrays import Indices, Mask, Vector, join, largest
from openmdao_atc.numerics.triplets import Triplets

# Per unit change of its multiplier, a link stays open by this share of the last step or `_NEAR`.
_STABILIZATION, _NEAR = 1e-3, 1e-2
# It gives way no further beyond this change, or a conflict would be hidden.
_MOST_STABILIZED = 10.0


@dataclass(frozen=True)
class MasterStep:
    """It is scaled, as the master problem is."""

    #: Per position in the network's values, and per row.
    move: Vector
    multipliers: Vector
    #: Per slot, the multiplier at which its element would answer with that move.
    slot_multipliers: Vector
    #: The decrease of the objective that it predicts, and the gaps that it leaves.
    decrease: float
    gaps: Vector
    #: What the elements expect to gain besides, by their own variables alone.
    own_decrease: float
    #: It can hardly narrow the gaps.
    is_hopeless: bool
    qp: ElasticStep


class Master:
    """Values are divided by their `scales`, and the objective by its scale.

    The unknowns are the values' moves, and the amplitudes of the elements' modes. The rows are the
    links, one per slot that ties it to the modes, and the margins.
    """

    def __init__(
        self,
        links: Triplets,
        gaps: Vector,
        models: list[ElementModel],
        slots: list[Indices],
        scales: Vector,
        objective_scale: float,
        outside: tuple[Vector, Vector],
    ) -> None:
        """`outside` has a further slope and curvature per value, which are not yet scaled."""
        self._links, self._gaps = links, gaps
        self._pull = outside[0] * scales / objective_scale
        self._stiffness = outside[1] * scales**2 / objective_scale
        of_slots, of_margins, curvatures, mode_slopes, lower, upper = [], [], [], [], [], []
        for model, own in zip(models, slots):
            moves, curvature = model.modes
            # In these amplitudes, no mode moves a slot by more than its scale.
            stiffness = largest(model.stiffness[: own.size] * scales[own] ** 2)
            slot_moves, margin_moves = np.split(moves * np.sqrt(stiffness), [own.size])
            norms = np.linalg.norm(margin_moves, axis=1)
            is_moved = norms > 0
            of_slots.append(Triplets.of(slot_moves / scales[own, None]))
            of_margins.append(Triplets.of(margin_moves[is_moved] / norms[is_moved, None]))
            lower.append(model.lower[is_moved] / norms[is_moved])
            upper.append(model.upper[is_moved] / norms[is_moved])
            curvatures.append(curvature * stiffness / objective_scale)
            mode_slopes.append(model.slopes[own.size :] @ margin_moves / objective_scale)
        self._of_slots, self._of_margins = Triplets.blocks(of_slots), Triplets.blocks(of_margins)
        self._lower, self._upper = join(lower), join(upper)
        self._curvatures, self._mode_slopes = join(curvatures), join(mode_slopes)
        self._shift = join(model.shift for model in models) / scales[: self._of_slots.shape[0]]
        slopes = join(model.slopes[: own.size] for model, own in zip(models, slots))
        self.slopes = slopes * scales[: slopes.size] / objective_scale
        self._own_decrease = sum(model.own_decrease() for model in models) / objective_scale
        self._change = sum(model.change for model in models) / objective_scale + self._own_decrease

    def solve(
        self,
        bounds: tuple[Vector, Vector],
        box: tuple[Vector, Vector],
        damping: float,
        multipliers: Vector,
        length: float,
    ) -> MasterStep | None:
        """The moves keep to the values' `bounds` and the trust region's `box`.

        `multipliers` and `length` are the last step's. None if the QP solver fails.
        """
        (rows, size), slots = self._links.shape, self._shift.size
        shift = np.r_[self._shift, np.zeros(size - slots)]
        # The elements' exact answers are always within reach, so the QP has a solution.
        least = np.minimum(np.maximum(bounds[0], box[0]), np.minimum(shift, 0.0))
        most = np.maximum(np.minimum(bounds[1], box[1]), np.maximum(shift, 0.0))
        error = min(max(largest(self._gaps), length), _NEAR)
        quadratic = self._pose(least, most, damping, multipliers, error)
        if not (
            found := elastic_step(quadratic, rows, expected_length(length), may_be_hopeless=True)
        ):
            return None
        solution = found.solution
        move, amplitudes, _ = np.split(solution.step, [size, size + self._curvatures.size])
        multipliers, ties = np.split(solution.multipliers, [rows, rows + slots])[:2]
        # The trust region's force is not passed on, or the element would overshoot. A bound's is.
        is_bounded: Mask = solution.pinned[:size] & np.where(
            move - least < most - move, bounds[0] >= box[0], bounds[1] <= box[1]
        )
        slot_multipliers = np.where(
            is_bounded[:slots], -(multipliers @ self._links)[:slots], self.slopes + ties
        )
        change = self._change + self.slopes @ (move[:slots] - self._shift)
        change += amplitudes @ (self._mode_slopes + 0.5 * self._curvatures * amplitudes)
        change += move @ (self._pull + 0.5 * self._stiffness * move)
        return MasterStep(
            move=move,
            multipliers=multipliers,
            slot_multipliers=slot_multipliers,
            decrease=-float(change),
            gaps=self._gaps + self._links @ move,
            own_decrease=self._own_decrease,
            is_hopeless=found.is_hopeless,
            qp=found,
        )

    def _pose(
        self, least: Vector, most: Vector, damping: float, multipliers: Vector, error: float
    ) -> Quadratic:
        """Each link has one more unknown, which keeps its multiplier near the last one.

        That is stabilized SQP (Wright, 1998). Where two elements are both held in one direction,
        any multiplier would do, and a distant one would release limits that are no margins.
        """
        (rows, size), (slots, modes) = self._links.shape, self._of_slots.shape
        margins, give = self._lower.size, np.sqrt(_STABILIZATION * error)
        parts = [
            (0, 0, self._links),
            (0, size + modes, Triplets.diagonal(np.full(rows, -give))),
            (rows, 0, Triplets.diagonal(np.ones(slots))),
            (rows, size, self._of_slots.scaled(-1.0)),
            (rows + slots, size, self._of_margins),
        ]
        of_moves = damping * (np.arange(size) < slots) + self._stiffness
        true = np.r_[of_moves, self._curvatures, np.ones(rows)]
        convex = Triplets.diagonal(np.maximum(true, 0.0))
        others = np.r_[np.full(modes, np.inf), np.full(rows, _MOST_STABILIZED * give)]
        qp = QP(
            gradient=np.r_[self.slopes, self._pull[slots:], self._mode_slopes, give * multipliers],
            hessian=convex,
            matrix=Triplets.placed(parts, (rows + slots + margins, true.size)),
            lower=np.r_[-self._gaps, self._shift, self._lower],
            upper=np.r_[-self._gaps, self._shift, self._upper],
            least=np.r_[least, -others],
            most=np.r_[most, others],
            ceiling=np.r_[elastic_penalty(multipliers), np.full(slots + margins, np.inf)],
        )
        none = Curvature.of(convex).left
        return Quadratic(qp, Curvature(Triplets.diagonal(true), none, none, convex))
