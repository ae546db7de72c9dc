"""A convex QP with elastic rows (Gill, Murray and Saunders, 2005), solved by piqp."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import piqp

from openmdao_atc.numerics.arrays import Mask, Vector, signed_violation
from openmdao_atc.numerics.triplets import Triplets

# A bound this many expected steps away is none: piqp would spend its digits on it.
_FAR = 1e7
# piqp takes ten times this for infinity, and prints a warning of a row with no other limit.
_INFINITE = 1e29
# Up to this many unknowns and rows, dense factors are quicker to set up.
_DENSE = 100
# They are also quicker where this share of the entries is there.
_FULL = 0.1
# The second guess at a step: so many times the first, and at least so long.
_LONGER, _LONG = 100.0, 0.1
# Iterations of the solver: for an attempt that has a fallback, and for the last.
_HASTY, _PATIENT = 30, 80
# A multiplier beyond this share of its ceiling belongs to a row that is left unmet.
_AT_CEILING = 0.99
# piqp's tolerances: absolute, relative, on the duality gap, and where it runs out of iterations.
_ABSOLUTE, _RELATIVE, _GAP, _NEARLY = 1e-9, 1e-11, 1e-10, 1e-6
# An unknown that a bound holds, and that ends this near to it, is put on it.
_ON_BOUND = 1e-7


@dataclass(frozen=True)
class Solution:
    step: Vector
    #: Per row: its multiplier, and by how much the step leaves it unmet.
    multipliers: Vector
    unmet: Vector
    #: The rows and the unknowns that a bound holds.
    active: Mask
    pinned: Mask


@dataclass(frozen=True)
class QP:
    """Minimize `gradient @ d + d @ hessian @ d / 2`, with `lower <= matrix @ d <= upper`.

    A row may be left unmet at its `ceiling` per unit, so there is always a solution, and no
    multiplier exceeds the ceiling. The gradient and the rows should be scaled to about 1.
    """

    gradient: Vector
    hessian: Triplets
    matrix: Triplets
    lower: Vector
    upper: Vector
    #: The bounds on `d`.
    least: Vector
    most: Vector
    ceiling: Vector

    def solve(self, length: float = 1.0) -> Solution | None:
        """`length` is the expected length of the step. None if the solver fails."""
        if self._is_full and self.gradient.size > _DENSE:
            # Dense factors pay for every elastic variable, and usually none is needed.
            firm = replace(self, ceiling=np.full(self.ceiling.size, np.inf))._solve(length, _HASTY)
            if firm and (np.abs(firm.multipliers) <= _AT_CEILING * self.ceiling).all():
                return firm
        return self._solve(length, _PATIENT)

    def solve_near(self, length: float) -> Solution | None:
        """The same. If it fails, the step is taken to be far longer than was expected."""
        return self.solve(length) or self.solve(max(_LONGER * length, _LONG))

    @property
    def _is_full(self) -> bool:
        size, entries = self.gradient.size, self.matrix.values.size + self.hessian.values.size
        return entries > _FULL * size * max(size, self.lower.size)

    def _solve(self, length: float, iterations: int) -> Solution | None:
        far = _FAR * length
        extent = np.minimum(np.maximum(np.abs(self.least), np.abs(self.most)), far)
        within = np.minimum(abs(self.matrix) @ extent, _INFINITE * length)
        # A side that no step can reach is left out.
        lower = np.where((self.lower < -within) & (self.lower < self.upper), -np.inf, self.lower)
        upper = np.where((self.upper > within) & (self.lower < self.upper), np.inf, self.upper)
        least, most = np.where(self.least < -far, -np.inf, self.least), self.most.copy()
        most[most > far] = np.inf

        size, equal = self.gradient.size, lower == upper
        unequal, gives = ~equal & (np.isfinite(lower) | np.isfinite(upper)), self.ceiling < np.inf
        over, under = (np.flatnonzero(gives & np.isfinite(side)) for side in (upper, lower))
        elastic, signs = np.r_[over, under], np.repeat([-1.0, 1.0], [over.size, under.size])
        width = size + elastic.size
        give = Triplets(elastic, np.arange(elastic.size), signs, (lower.size, elastic.size))
        matrix = Triplets.placed([(0, 0, self.matrix), (0, size, give)], (lower.size, width))
        hessian = Triplets.placed([(0, 0, self.hessian.scaled(length))], (width, width))
        result = _run(
            self._is_full or width + np.count_nonzero(equal | unequal) <= _DENSE,
            iterations,
            hessian,
            np.r_[self.gradient, self.ceiling[elastic]],
            matrix.with_rows(equal),
            lower[equal] / length,
            matrix.with_rows(unequal),
            lower[unequal] / length,
            upper[unequal] / length,
            np.r_[least / length, np.zeros(elastic.size)],
            np.r_[most / length, np.full(elastic.size, np.inf)],
        )
        if result is None:
            return None
        x, y, z, on_bounds = result
        multipliers = np.zeros(equal.size)
        multipliers[equal], multipliers[unequal] = y, z
        step = np.clip(x[:size] * length, self.least, self.most)
        rows = self.matrix @ step
        # An interior-point solver ends with both a slack and a multiplier. The larger one tells.
        active = equal | (np.abs(multipliers) * length > np.minimum(rows - lower, upper - rows))
        pinned = np.abs(on_bounds[:size]) * length > np.minimum(step - least, most - step)
        pinned |= least == most
        # It also stops just short of a bound, where an element at rest would seem to move.
        bound = np.where(on_bounds[:size] > 0, self.most, self.least)
        step = np.where(pinned & (np.abs(step - bound) < _ON_BOUND * length), bound, step)
        is_unmet = np.abs(multipliers) > _AT_CEILING * self.ceiling
        unmet = signed_violation(rows, lower, upper) * is_unmet
        return Solution(step, multipliers * active, unmet, active, pinned)


def _run(
    is_dense: bool, iterations: int, *parts: Any
) -> tuple[Vector, Vector, Vector, Vector] | None:
    """piqp's arguments in. Out: the solution, and the multipliers of each kind of limit."""
    solvers: list[Any] = [piqp.DenseSolver] if is_dense else []
    if iterations > _HASTY:
        solvers.append(piqp.SparseSolver)
    for solver in (make() for make in solvers):
        settings = solver.settings
        settings.eps_abs, settings.eps_rel, settings.max_iter = _ABSOLUTE, _RELATIVE, iterations
        settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = _GAP
        form = _fortran if isinstance(solver, piqp.DenseSolver) else Triplets.tocsc
        solver.setup(*(form(part) if isinstance(part, Triplets) else part for part in parts))
        status, result = solver.solve(), solver.result
        nearly = max(result.info.primal_res, result.info.dual_res) < _NEARLY
        if status == piqp.PIQP_SOLVED or (status == piqp.PIQP_MAX_ITER_REACHED and nearly):
            return (
                result.x.copy(),
                result.y.copy(),
                result.z_u - result.z_l,
                result.z_bu - result.z_bl,
            )
    return None


def _fortran(matrix: Triplets) -> Vector:
    return matrix.transposed().toarray().T
