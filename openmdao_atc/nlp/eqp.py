"""A step of a quadratic model that need not be convex.

A convex QP finds the constraints that hold the step. Conjugate gradients then follow the true
curvature along those (Morales, Nocedal and Wu, 2012), which no QP solver would take.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.linalg import splu

from openmdao_atc.nlp.hessians.curvature import Curvature
from openmdao_atc.nlp.qp import QP, Solution
from openmdao_atc.numerics.arrays import Mask, Matrix, Vector, largest
from openmdao_atc.numerics.factors import panels
from openmdao_atc.numerics.triplets import Triplets

# Up to this size, a dense factorization is quicker.
_DENSE = 200
# Regularization, for constraints that repeat each other: with pivoting, and without.
_REGULARIZATION = 1e-11, 1e-9
# Conjugate gradients stop when they have cut their residual by this much, or after so many steps.
_ACCURACY, _ITERATIONS = 1e-3, 30
# How often a limit that blocks them is added to those held.
_BLOCKERS = 4
# Limits within this factor of the nearest block together, as symmetric ones do.
_TIED = 1.001


class WorkingSet:
    """The steps that keep some rows and unknowns where they are."""

    def __init__(self, program: QP, active: Mask, pinned: Mask) -> None:
        self.active, self.pinned, self._free = active, pinned, ~pinned
        rows = program.matrix.with_rows(active).with_columns(self._free)
        count, size = rows.shape
        hessian = program.hessian.with_rows(self._free).with_columns(self._free)
        parts = [(0, 0, hessian), (size, 0, rows), (0, size, rows.transposed())]
        self._matrix = Triplets.placed(parts, (size + count, size + count))
        shift = np.repeat([1.0, -1.0], [size, count]) * _REGULARIZATION[size + count > _DENSE]
        self._solve = _factorize(self._matrix + Triplets.diagonal(shift))

    def step(self, gradient: Vector, shift: Vector | None = None) -> tuple[Vector, Vector]:
        """The convex model's best step that moves the rows by `shift`, and their multipliers."""
        size = np.count_nonzero(self._free)
        step, multipliers = np.zeros(self._free.size), np.zeros(self.active.size)
        wanted = np.r_[
            -gradient[self._free], (multipliers if shift is None else shift)[self.active]
        ]
        if wanted.size:
            found = self._solve(wanted)
            found += self._solve(wanted - self._matrix @ found)
            if np.isfinite(found).all():
                step[self._free], multipliers[self.active] = found[:size], found[size:]
        return step, multipliers

    def responses(self, forces: Matrix) -> tuple[Matrix, Matrix]:
        """The same for many gradients at once, which are the columns of `-forces`."""
        size, count = np.count_nonzero(self._free), forces.shape[1]
        steps, multipliers = np.zeros(forces.shape), np.zeros((self.active.size, count))
        wanted = np.vstack([forces[self._free], multipliers[self.active]])
        if wanted.size:
            found = self._solve(wanted)
            found += self._solve(wanted - self._matrix.tocsr() @ found)
            steps[self._free], multipliers[self.active] = found[:size], found[size:]
        return steps, multipliers


@dataclass(frozen=True)
class Quadratic:
    """`program` has the convex stand-in of `curvature` for its Hessian."""

    program: QP
    curvature: Curvature

    def change(self, step: Vector) -> float:
        """In the objective."""
        return float(step @ (self.program.gradient + 0.5 * (self.curvature @ step)))

    def working_set(self, solution: Solution) -> WorkingSet:
        return WorkingSet(self.program, solution.active & (solution.unmet == 0), solution.pinned)

    def refine(self, solution: Solution) -> tuple[Solution, WorkingSet | None]:
        """Go on from the convex QP's solution. Returns the working set too, if it was needed."""
        program, step, multipliers = self.program, solution.step, solution.multipliers
        ignored = self.curvature @ step - program.hessian @ step
        if largest(ignored) <= _ACCURACY * largest(program.hessian @ step):
            return solution, None
        working_set = self.working_set(solution)
        gradient = program.gradient + multipliers @ program.matrix
        for attempt in range(_BLOCKERS + 1):
            step, blocked = self._descend(working_set, gradient, step, solution.unmet != 0)
            if blocked is None or attempt == _BLOCKERS:
                break
            held = working_set.active | blocked[0], working_set.pinned | blocked[1]
            del working_set  # Its factors are the largest thing that a run allocates.
            working_set = WorkingSet(program, *held)
        multipliers = multipliers + working_set.step(gradient + self.curvature @ step)[1]
        rows = program.matrix @ step
        presses_up = program.upper - rows <= rows - program.lower
        is_allowed = (program.lower == program.upper) | ((multipliers > 0) == presses_up)
        multipliers = np.clip(multipliers * is_allowed, -program.ceiling, program.ceiling)
        active = working_set.active | solution.active
        return replace(
            solution, step=step, multipliers=multipliers, active=active, pinned=working_set.pinned
        ), working_set

    def least_multipliers(self, solution: Solution, working_set: WorkingSet) -> Vector:
        """Where rows repeat each other, piqp gives them large multipliers that only cancel."""
        program, found, held = self.program, solution.multipliers, working_set
        slope = program.gradient + self.curvature @ solution.step
        is_signed = np.r_[program.lower < program.upper, program.least < program.most]
        for _ in range(_BLOCKERS):
            own = found * held.active
            change = held.step(-(own @ program.matrix))[1] - own
            lost = largest((change @ program.matrix) * ~held.pinned)
            if largest(change) < 1 or lost > _ACCURACY * largest(slope):
                break  # Rows that are merely close to parallel need their large multipliers.
            # Those of the bounds change too, and none may change its sign.
            now = np.r_[found, (slope + found @ program.matrix) * held.pinned]
            rate = np.r_[change, (change @ program.matrix) * held.pinned]
            blocks = is_signed & (now * rate < 0) & (np.abs(rate) > np.maximum(np.abs(now), 1.0))
            if not blocks.any():
                return found + change
            shares = np.where(blocks, -now / np.where(blocks, rate, 1.0), np.inf)
            found, released = found + shares.min() * change, shares <= 1.001 * shares.min()
            rows, unknowns = np.split(~released, [found.size])
            held = WorkingSet(program, held.active & rows, held.pinned & unknowns)
        return found

    def _descend(
        self, working_set: WorkingSet, gradient: Vector, step: Vector, unmet: Mask
    ) -> tuple[Vector, tuple[Mask, Mask] | None]:
        """Conjugate gradients on the working set. Returns the limits that block them too."""
        residual = gradient + self.curvature @ step
        direction, last, enough = 0 * step, np.inf, None
        for _ in range(_ITERATIONS):
            downhill, multipliers = working_set.step(residual)
            residual = residual + multipliers @ self.program.matrix
            slope = -residual @ downhill
            enough = _ACCURACY**2 * slope if enough is None else enough
            if slope <= enough or largest(downhill) <= _ACCURACY**2 * largest(step):
                break
            direction, last = downhill + slope / last * direction, slope
            hessian_product = self.curvature @ direction
            curvature = direction @ hessian_product
            # Curvature that is negative may be an error of the fit, so it only doubles the step.
            length = slope / curvature if curvature > 0 else largest(step) / largest(direction)
            room, blockers = self._room(working_set, step, direction, unmet)
            step = step + min(length, room) * direction
            if room < length:
                return step, blockers
            if curvature <= 0:
                break
            residual = residual + length * hessian_product
        return step, None

    def _room(
        self, working_set: WorkingSet, step: Vector, direction: Vector, unmet: Mask
    ) -> tuple[float, tuple[Mask, Mask]]:
        program = self.program
        at = np.r_[program.matrix @ step, step]
        rate = np.r_[(program.matrix @ direction) * ~working_set.active, direction]
        lower, upper = np.r_[program.lower, program.least], np.r_[program.upper, program.most]
        # An unmet row's penalty is linear until the row meets its limit.
        above, below = np.r_[unmet, 0 * working_set.pinned] * np.array([at > upper, at < lower]) > 0
        lower, upper = (
            np.where(above, upper, np.where(below, -np.inf, lower)),
            np.where(below, lower, np.where(above, np.inf, upper)),
        )
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            rooms = np.where(rate != 0, (np.where(rate > 0, upper, lower) - at) / rate, np.inf)
        room = max(float(rooms.min(initial=np.inf)), 0.0)
        blocks = rooms <= _TIED * room
        return room, (blocks[: unmet.size], blocks[unmet.size :])


def _factorize(matrix: Triplets) -> Callable[[Vector], Vector]:
    if not matrix.shape[0]:
        return np.copy
    if matrix.shape[0] <= _DENSE:
        lu, pivots, _ = dgetrf(matrix.toarray())
        return lambda wanted: dgetrs(lu, pivots, wanted)[0]
    try:
        # Pivoting would fill the factors in. The matrix is quasi-definite, so it needs none.
        compressed = matrix.tocsc()
        options = {"SymmetricMode": True, "DiagPivotThresh": 0.0, **panels(compressed)}
        solve: Callable[[Vector], Vector] = splu(compressed, options=options).solve
    except RuntimeError:
        return np.zeros_like
    return solve
