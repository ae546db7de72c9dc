"""How a QP's solution answers forces on some of its unknowns, and how its nearest limits move.

The limits that are kept are its *margins*. Of the others, the active ones are held and the slack
ones are ignored.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from openmdao_atc.nlp.eqp import Quadratic, WorkingSet
from openmdao_atc.nlp.qp import Solution
from openmdao_atc.numerics.arrays import Indices, Mask, Matrix, Sparse, Vector, largest
from openmdao_atc.numerics.triplets import Triplets

# Krylov steps toward the true curvature, and the least share of the convex one that it keeps.
_DEPTH, _LEAST_CURVATURE = 2, 0.1
# A Krylov direction this much shorter than the longest is rounding.
_DEPENDENT = 1e-10
# Every limit counts as moving at this share of the fastest one's rate.
_UNMOVED = 0.01


@dataclass(frozen=True)
class Condensed:
    """Unused margins are zeros."""

    #: `forces.T @ inverse(Hessian) @ forces`, for the given forces and then the margins'.
    block: Matrix
    #: Per margin: the objective's slope that it holds back, and how far it may fall and rise.
    reactions: Vector
    lower: Vector
    upper: Vector


@dataclass(frozen=True)
class _Limits:
    """The QP's rows, and then the bounds of its unknowns, at its solution."""

    matrix: Triplets
    #: How far each may fall and rise.
    lower: Vector
    upper: Vector
    is_active: Mask
    #: The slope of the objective that each holds back.
    reactions: Vector

    @classmethod
    def of(cls, quadratic: Quadratic, solution: Solution) -> "_Limits":
        qp = quadratic.program
        rows, size = qp.matrix.shape
        identity = Triplets.diagonal(np.ones(size))
        matrix = Triplets.placed([(0, 0, qp.matrix), (rows, 0, identity)], (rows + size, size))
        at = matrix @ solution.step
        slopes = qp.gradient + quadratic.curvature @ solution.step
        slopes = (slopes + solution.multipliers @ qp.matrix) * solution.pinned
        return cls(
            matrix=matrix,
            lower=np.minimum(np.r_[qp.lower, qp.least] - at, 0.0),
            upper=np.maximum(np.r_[qp.upper, qp.most] - at, 0.0),
            is_active=np.r_[solution.active & (solution.unmet == 0), solution.pinned],
            reactions=np.r_[-solution.multipliers, slopes],
        )


class Condensation:
    def __init__(
        self,
        quadratic: Quadratic,
        solution: Solution,
        pulls: Matrix,
        margin_pull: float,
        unbounded: Indices,
    ) -> None:
        """Each column of `pulls` is the force of a unit shift of a penalty's target, over the root
        of that penalty. `margin_pull` is the same for a margin.

        The bounds of the `unbounded` unknowns are for someone else to keep.
        """
        self._quadratic, qp = quadratic, quadratic.program
        self._pulls, self._margin_pull = pulls, margin_pull
        self._limits = _Limits.of(quadratic, solution)
        bounds = qp.lower.size + unbounded
        #: Per such unknown, the objective's slope that its bound holds back.
        self.reactions = self._limits.reactions[bounds]
        self._is_held = self._limits.is_active.copy()
        self._is_held[bounds] = False
        lower, upper = np.r_[qp.lower, qp.least], np.r_[qp.upper, qp.most]
        self._may_be_margin = (lower < upper) & (np.isfinite(lower) | np.isfinite(upper))
        self._may_be_margin[bounds] = False

    def onto(self, margins: int) -> Condensed | None:
        """With so many margins. None if the KKT equations have no solution."""
        limits, chosen = self._limits, self._nearest_limits(margins if self._pulls.size else 0)
        block, unused = self._block(chosen), (0, margins - chosen.size)
        if not np.isfinite(block).all():
            return None
        of_margins = limits.reactions, limits.lower, limits.upper
        return Condensed(
            np.pad(block, unused), *(np.pad(own[chosen], unused) for own in of_margins)
        )

    def _nearest_limits(self, count: int) -> Indices:
        """The active ones that the least shift of the targets would release, and the slack ones
        that it would reach. Each kind gets half of the places, if it needs them.
        """
        limits, candidates = self._limits, np.flatnonzero(self._may_be_margin)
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

    def _block(self, margins: Indices) -> Matrix:
        """The working set has the convex stand-in of the Hessian. The true one is projected onto a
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
        """With the margins released and penalized by one more unknown each.

        Returns the pulls and the margins' forces too, and the convex Hessian.
        """
        qp, count = self._quadratic.program, margins.size
        rows, size = qp.matrix.shape
        is_margin = np.zeros(rows + size, bool)
        is_margin[margins] = True
        parts = [
            (0, 0, qp.matrix),
            (rows, 0, self._limits.matrix.with_rows(is_margin)),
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
