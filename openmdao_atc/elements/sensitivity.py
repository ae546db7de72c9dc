"""An element's quadratic model, condensed onto its links and its nearest limits.

It comes from the KKT equations of its subproblem's QP, and costs no analysis. The limits that are
kept are its *margins*. Of the others, the active ones are held and the slack ones are ignored.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from openmdao_atc.elements.optimizer import model_damping, quadratic_model
from openmdao_atc.nlp.eqp import WorkingSet
from openmdao_atc.nlp.sqp.step import QPStep
from openmdao_atc.numerics.arrays import Indices, Mask, Matrix, Sparse, Vector, largest
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.protocol.element import Sensitivity
from openmdao_atc.protocol.network import Penalty
from openmdao_atc.protocol.request import Request
from openmdao_atc.protocol.sample import Domain, Sample
from openmdao_atc.protocol.subproblem import slot_scales

# The model's trust radius, in the variables' scales.
_RADIUS = 2.0
# Krylov steps toward the true curvature, and the least share of the convex one that it keeps.
_DEPTH, _LEAST_CURVATURE = 2, 0.1
# A Krylov direction this much shorter than the longest is rounding.
_DEPENDENT = 1e-10
# A smaller negative curvature, over the penalty's, gains less than `tol` within a probe's step.
_CONCAVE = 1e-4
# The Hessian is weighed anew if the multipliers have changed by more than this share.
_CHANGED = 0.1
# Every limit counts as moving at this share of the fastest one's rate.
_UNMOVED = 0.01


def sensitivity(
    request: Request, domain: Domain, history: Sequence[Sample], multipliers: Vector, margins: int
) -> tuple[Sensitivity, QPStep] | None:
    """At the last sample of `history`, from a guess at multipliers. The QP has better ones."""
    sample, penalty = history[-1], request.penalty
    if margins:
        # A target that it can't meet would inflate its multipliers, and with them its Hessian.
        penalty = replace(penalty, targets=sample.slots)
        request = replace(request, penalty=penalty)
    for _ in range(2):
        step, guess = quadratic_model(request, domain, history, multipliers), multipliers
        damping = model_damping(request) / step.objective_scale
        if not step.solve(_RADIUS, damping, request.step_length):
            return None
        multipliers = step.weights[1:]
        if largest(multipliers - guess) <= _CHANGED * largest(multipliers):
            break
    shift = sample.slot_jacobian @ (step.direction * step.model.scales)
    relaxed_change = -step.predicted_decrease(step.direction) * step.objective_scale
    change = relaxed_change - penalty.value(sample.slots + shift) + penalty.value(sample.slots)
    condensed = _Condensed(step, request, domain, sample)
    chosen = condensed.nearest_limits(margins if shift.size else 0)
    block, unused = condensed.block(chosen), np.zeros(margins - chosen.size)
    if not np.isfinite(block).all():
        return None
    limits = condensed.limits
    of_slots = condensed.slot_reactions - penalty.gradient(sample.slots + shift)
    told = Sensitivity(
        block=np.pad(block, (0, unused.size)),
        slopes=np.r_[of_slots, limits.reactions[chosen], unused],
        reactions=condensed.slot_reactions,
        shift=shift,
        change=change,
        curvature=largest(step.diagonal),
        diagonal=np.r_[step.diagonal / step.model.scales**2, 0.0][domain.slot_variables],
        violation_cost=float(step.weights @ step.model.signed_violations),
        lower=np.r_[limits.lower[chosen], unused],
        upper=np.r_[limits.upper[chosen], unused],
    )
    return told, step


def concave_direction(told: Sensitivity, penalty: Penalty) -> Vector | None:
    """The change of the slots along which the element's optimal objective is most concave."""
    values, axes = np.linalg.eigh(told.block)
    return axes[:, -1] / penalty.weights if values[-1] > 1 + _CONCAVE else None


@dataclass(frozen=True)
class _Limits:
    """The QP's rows, and then the bounds of its unknowns, at its solution."""

    matrix: Triplets
    #: How far each may fall and rise.
    lower: Vector
    upper: Vector
    is_active: Mask
    #: The slope of the relaxed objective that each holds back.
    reactions: Vector

    @classmethod
    def of(cls, step: QPStep) -> "_Limits":
        qp, solution = step.quadratic.program, step.solution
        rows, size = qp.matrix.shape
        identity = Triplets.diagonal(np.ones(size))
        matrix = Triplets.placed([(0, 0, qp.matrix), (rows, 0, identity)], (rows + size, size))
        at = matrix @ solution.step
        slopes = qp.gradient + step.quadratic.curvature @ solution.step
        slopes = (slopes + solution.multipliers @ qp.matrix) * solution.pinned
        return cls(
            matrix=matrix,
            lower=np.minimum(np.r_[qp.lower, qp.least] - at, 0.0),
            upper=np.maximum(np.r_[qp.upper, qp.most] - at, 0.0),
            is_active=np.r_[solution.active & (solution.unmet == 0), solution.pinned],
            reactions=np.r_[-solution.multipliers, slopes] * step.objective_scale,
        )


class _Condensed:
    """All is in the QP's unknowns: the variables, and then one for each slot."""

    def __init__(self, step: QPStep, request: Request, domain: Domain, sample: Sample) -> None:
        self._quadratic, qp = step.quadratic, step.quadratic.program
        self.limits = _Limits.of(step)
        self._rows, size = qp.matrix.shape
        scales, held = step.model.scales, domain.slot_variables
        slots = np.arange(held.size)
        #: Per slot, the force of a unit shift of its target, over the root of the penalty.
        self._pulls = np.zeros((size, held.size))
        self._pulls[scales.size + slots, slots] = np.sqrt(2 / step.objective_scale) * (
            request.penalty.weights * slot_scales(sample, scales)
        )
        #: The same for a margin, whose weight is the root of the objective's scale.
        self._margin_pull = np.sqrt(2 * request.objective_scale / step.objective_scale)

        # The coordinator keeps the links within their bounds and its own trust region.
        is_unbounded = np.isinf(domain.lower) & np.isinf(domain.upper)
        is_its = (domain.is_design | is_unbounded) & (domain.lower < domain.upper)
        slots = slots[np.r_[is_its, False][held]]
        bounds = self._rows + held[slots]
        self.slot_reactions = np.zeros(held.size)
        self.slot_reactions[slots] = self.limits.reactions[bounds] / scales[held[slots]]
        self._is_held = self.limits.is_active.copy()
        self._is_held[bounds] = False
        lower, upper = np.r_[qp.lower, qp.least], np.r_[qp.upper, qp.most]
        self._may_be_margin = (lower < upper) & (np.isfinite(lower) | np.isfinite(upper))
        self._may_be_margin[bounds] = False

    def nearest_limits(self, count: int) -> Indices:
        """The active ones that the least shift of the targets would release, and the slack ones
        that it would reach. Each kind gets half of the places, if it needs them.
        """
        limits, candidates = self.limits, np.flatnonzero(self._may_be_margin)
        if candidates.size <= count or not count:
            return candidates[:count]
        active, slack = (candidates[limits.is_active[candidates] == own] for own in (True, False))
        working_set, forces, convex = self._working_set(np.zeros(0, int))
        steps, multipliers = working_set.responses(forces)
        of_bounds = forces - convex @ steps - self._quadratic.program.matrix.tocsr().T @ multipliers
        rates = np.vstack([multipliers, of_bounds])[active]
        places = max(count // 2, count - slack.size)
        active = _nearest(active, np.abs(limits.reactions[active]), rates, places)

        working_set, forces, _ = self._working_set(active)
        steps = working_set.responses(forces)[0][: limits.matrix.shape[1]]
        room = np.minimum(-limits.lower, limits.upper)[slack]
        slack = _nearest(slack, room, limits.matrix.tocsr()[slack] @ steps, count - active.size)
        return np.sort(np.r_[active, slack])

    def block(self, margins: Indices) -> Matrix:
        """`forces.T @ inverse(Hessian) @ forces` on the working set.

        The working set has the convex stand-in of the Hessian. The true one is projected onto a
        block Krylov space, which a small element's few steps exhaust.
        """
        working_set, forces, convex = self._working_set(margins)
        if not forces.size:
            return np.zeros((0, 0))
        size = self._pulls.shape[0]
        curvature = self._quadratic.curvature
        steps, ignored = [working_set.responses(forces)[0]], []
        for depth in range(_DEPTH + 1):
            own = curvature.beyond_convex(steps[-1][:size])
            ignored.append(np.vstack([own, np.zeros((margins.size, own.shape[1]))]))
            if depth == _DEPTH or largest(steps[-1].T @ ignored[-1]) < _DEPENDENT:
                break
            steps.append(working_set.responses(ignored[-1])[0])
        basis = np.hstack(steps)
        if not np.isfinite(basis).all():
            return np.full((forces.shape[1],) * 2, np.nan)
        lengths, axes = np.linalg.eigh(basis.T @ (convex @ basis))
        is_kept = lengths > _DEPENDENT * max(1.0, lengths[-1])
        axes = axes[:, is_kept] / np.sqrt(lengths[is_kept])
        shifts, modes = np.linalg.eigh(axes.T @ (basis.T @ np.hstack(ignored)) @ axes)
        felt = forces.T @ basis @ axes @ modes
        return (felt / np.maximum(np.abs(1 + shifts), _LEAST_CURVATURE)) @ felt.T

    def _working_set(self, margins: Indices) -> tuple[WorkingSet, Matrix, Sparse]:
        """With the margins released and penalized as the slots are, by one more unknown each.

        Returns the forces of the slots and the margins too, and the convex Hessian.
        """
        qp, count = self._quadratic.program, margins.size
        rows, size = qp.matrix.shape
        is_margin = np.zeros(rows + size, bool)
        is_margin[margins] = True
        parts = [
            (0, 0, qp.matrix),
            (rows, 0, self.limits.matrix.with_rows(is_margin)),
            (rows, size, Triplets.diagonal(-np.ones(count))),
        ]
        penalty = Triplets.diagonal(np.full(count, self._margin_pull**2))
        lifted = replace(
            qp,
            matrix=Triplets.placed(parts, (rows + count, size + count)),
            hessian=Triplets.blocks([qp.hessian, penalty]),
        )
        active, pinned = np.split(self._is_held & ~is_margin, [rows])
        lifts = np.ones(count, bool)
        working_set = WorkingSet(lifted, np.r_[active, lifts], np.r_[pinned, ~lifts])
        forces = block_diag(self._pulls, self._margin_pull * np.eye(count))
        return working_set, forces, lifted.hessian.tocsr()


def _nearest(limits: Indices, distances: Vector, rates: Matrix, count: int) -> Indices:
    speeds = np.linalg.norm(rates, axis=1)
    # One that the targets don't move now may move once another limit is reached.
    order = np.argsort(distances / (speeds + _UNMOVED * largest(speeds) + 1e-300), kind="stable")
    return np.sort(limits[order[:count]])
