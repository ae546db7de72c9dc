"""One sparse QP that joins the elements' local quadratic models."""

from dataclasses import dataclass

import numpy as np
import piqp
import scipy.sparse as sp

from openmdao_atc.numerics.arrays import Matrix, Sparse, Vector, join
from openmdao_atc.numerics.curvature import Hessian
from openmdao_atc.numerics.local import Domain, Sample
from openmdao_atc.numerics.network import Network


@dataclass(frozen=True)
class Rows:
    """All that must hold, linearized: the network's rows, then each element's constraints.

    The unknowns are the elements' steps, then the steps of the network's free values.
    """

    matrix: Sparse
    values: Vector
    lower: Vector
    upper: Vector


@dataclass(frozen=True)
class Solution:
    step: Vector
    #: Per row: its multiplier, and by how much the step leaves its linear model unmet.
    multipliers: Vector
    unmet: Vector


def blocks(matrices: list[Matrix]) -> Sparse:
    matrix = sp.block_diag(matrices, format="csr")
    matrix.eliminate_zeros()
    return sp.csr_matrix(matrix)


def row_values(network: Network, samples: list[Sample], free: Vector) -> Vector:
    values = np.r_[join(sample.slots for sample in samples), free]
    return np.r_[network.matrix @ values, join(sample.constraints for sample in samples)]


def linearize(network: Network, domains: list[Domain], samples: list[Sample], free: Vector) -> Rows:
    slots = sp.block_diag([blocks([s.slot_jacobian for s in samples]), sp.eye(free.size)])
    constraints = blocks([*(s.constraint_jacobian for s in samples), np.zeros((0, free.size))])
    agreed = np.zeros(network.rows)
    return Rows(
        matrix=sp.vstack([network.matrix @ slots, constraints], format="csr"),
        values=row_values(network, samples, free),
        lower=np.r_[agreed, join(domain.constraint_lower for domain in domains)],
        upper=np.r_[agreed, join(domain.constraint_upper for domain in domains)],
    )


def step_bounds(
    network: Network, domains: list[Domain], samples: list[Sample], free: Vector, radius: Vector
) -> tuple[Vector, Vector]:
    """The steps that keep every bound, and move no element's variable by more than `radius`."""
    at = np.r_[join(sample.x for sample in samples), free]
    reach = np.r_[radius, np.full(free.size, np.inf)]
    lower = np.r_[join(domain.lower for domain in domains), network.lower] - at
    upper = np.r_[join(domain.upper for domain in domains), network.upper] - at
    return np.clip(lower, -reach, reach), np.clip(upper, -reach, reach)


class Program:
    """Minimize a convex quadratic, paying `ceiling` per unit by which a row is left unmet.

    So there is always a solution, and no multiplier exceeds the ceiling. The solver's tolerances
    are relative to `length`, the expected size of the step, and to `slope`, that of the gradient.
    """

    def __init__(
        self,
        gradient: Vector,
        rows: Rows,
        bounds: tuple[Vector, Vector],
        ceiling: Vector | float,
        length: float = 1.0,
        slope: float = 1.0,
    ) -> None:
        self._rows, self._bounds, self._length, self._slope = rows, bounds, length, slope
        count = rows.values.size
        self._equal = rows.lower == rows.upper
        self._unequal = ~self._equal & (np.isfinite(rows.lower) | np.isfinite(rows.upper))
        over, under = (
            np.flatnonzero(np.isfinite(rows.upper)),
            np.flatnonzero(np.isfinite(rows.lower)),
        )
        elastic, signs = np.r_[over, under], np.r_[-np.ones(over.size), np.ones(under.size)]
        self._give = sp.csr_matrix(
            (signs, (elastic, np.arange(elastic.size))), (count, elastic.size)
        )
        self._matrix = sp.hstack([rows.matrix, self._give], format="csr")
        self._cost = np.r_[gradient, np.broadcast_to(ceiling, count)[elastic]] / slope

    def solve(self, hessian: Hessian, shift: Vector | float = 0.0) -> Solution | None:
        """`shift` is added to the rows' values. None if the solver fails."""
        rows, length, equal, unequal = self._rows, self._length, self._equal, self._unequal
        size, rank = hessian.left.shape
        elastic = self._give.shape[1]
        lower, upper = (
            (bound - rows.values - shift) / length for bound in (rows.lower, rows.upper)
        )

        # The unknowns: the step, the rows' give, and `right.T @ step`.
        mix = sp.hstack([sp.eye(size), sp.csr_matrix((size, elastic)), hessian.left], format="csr")
        matrix = sp.hstack([self._matrix, sp.csr_matrix((equal.size, rank))], format="csr")
        definition = sp.csr_matrix(
            np.hstack([hessian.right.T, np.zeros((rank, elastic)), -np.eye(rank)])
        )
        solver = piqp.SparseSolver()
        solver.settings.eps_abs, solver.settings.eps_rel = 1e-9, 1e-11
        solver.settings.eps_duality_gap_abs, solver.settings.eps_duality_gap_rel = 1e-10, 1e-10
        solver.settings.max_iter = 80
        solver.setup(
            _for_piqp(mix.T @ (hessian.blocks * (length / self._slope)) @ mix),
            np.r_[self._cost, np.zeros(rank)],
            _for_piqp(sp.vstack([matrix[equal], definition])),
            np.r_[lower[equal], np.zeros(rank)],
            _for_piqp(matrix[unequal]),
            lower[unequal],
            upper[unequal],
            np.r_[self._bounds[0] / length, np.zeros(elastic), np.full(rank, -np.inf)],
            np.r_[self._bounds[1] / length, np.full(elastic + rank, np.inf)],
        )
        status, result = solver.solve(), solver.result
        residual = max(result.info.primal_res, result.info.dual_res)
        if status != piqp.PIQP_SOLVED and not (
            status == piqp.PIQP_MAX_ITER_REACHED and residual < 1e-6
        ):
            return None
        multipliers = np.zeros(equal.size)
        multipliers[equal] = result.y[: np.count_nonzero(equal)]
        multipliers[unequal] = result.z_u - result.z_l
        return Solution(
            step=np.clip(result.x[:size] * length, *self._bounds),
            multipliers=multipliers * self._slope,
            unmet=-length * (self._give @ result.x[size : size + elastic]),
        )


def _for_piqp(matrix: Sparse) -> sp.csc_matrix:
    """piqp silently misreads a matrix whose indices are not sorted."""
    return sp.csc_matrix(matrix).sorted_indices()
