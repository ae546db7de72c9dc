"""A mixed-integer linear program, built piece by piece and solved by HiGHS."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

from openmdao_atc.numerics.arrays import Indices, Mask, Sparse, Vector, join
from openmdao_atc.numerics.highs import call_highs
from openmdao_atc.numerics.triplets import Triplets

# A limit on the nodes times the nonzeros. One on the time would give each rank another answer.
_WORK = 2e6
# The relative gap at which branching stops. The linear models are no more exact.
_GAP = 1e-4


class Builder:
    def __init__(self) -> None:
        self.width = 0
        self._columns: list[tuple[Vector, Vector, Vector, Mask]] = []
        self._rows: list[tuple[Triplets, Vector, Vector, Mask]] = []
        self._extra: list[tuple[Indices, Vector]] = []

    def columns(
        self, costs: Vector, lower: Vector | float, upper: Vector | float, is_binary: bool = False
    ) -> Indices:
        none = np.zeros(costs.size)
        self._columns.append((costs, lower + none, upper + none, none + is_binary > 0))
        self.width += costs.size
        return np.arange(self.width - costs.size, self.width)

    def binaries(self, costs: Vector) -> Indices:
        return self.columns(costs, 0.0, 1.0, is_binary=True)

    def add_costs(self, columns: Indices, costs: Vector) -> None:
        self._extra.append((columns, costs))

    def rows(self, terms: Triplets, lower: float, upper: float, is_elastic: bool = False) -> None:
        none = np.zeros(terms.shape[0])
        self._rows.append((terms, lower + none, upper + none, none + is_elastic > 0))

    def sum_is(self, columns: Indices, total: float, less: int | None = None) -> None:
        terms = np.r_[np.ones(columns.size), [-1.0] * (less is not None)]
        columns = np.r_[columns, [less] * (less is not None)].astype(int)
        self.rows(Triplets(0 * columns, columns, terms, (1, self.width)), total, total)

    @property
    def binary_count(self) -> int:
        return int(self._all_columns[3].sum())

    def fractional_count(self, solution: Vector) -> int:
        shares = solution[: self.width][self._all_columns[3]]
        return int(np.count_nonzero(np.abs(shares - 0.5) < 0.499))

    def solve(
        self,
        cuts: Sequence[Sequence[int]],
        elasticity: float,
        window: Triplets | None = None,
        cutoff: float = np.inf,
        is_relaxed: bool = False,
        gap: float = _GAP,
    ) -> tuple[Vector, float] | None:
        """Not all columns of any cut are taken, and no row of the `window` is positive.

        Elastic rows may be violated at a unit cost of `elasticity`, unless that is zero.
        """
        costs, lower, upper, is_binary = self._all_columns
        matrix, least, most, is_elastic = self._all_rows
        sizes = [len(cut) for cut in cuts]
        barring = sp.csr_matrix(
            (np.ones(sum(sizes)), join(cuts, int), np.cumsum([0, *sizes])), (len(cuts), self.width)
        )
        more = window.tocsr() if window else sp.csr_matrix((0, self.width))
        matrix = sp.vstack([matrix, barring, sp.csr_matrix(costs), more], format="csc")
        most = np.r_[most, np.array(sizes) - 1.0, cutoff, np.zeros(more.shape[0])]
        least = np.r_[least, np.full(most.size - least.size, -np.inf)]
        if elasticity:
            over, under = (
                np.flatnonzero(is_elastic),
                np.flatnonzero(is_elastic & (least[: is_elastic.size] == 0)),
            )
            rows, signs = np.r_[over, under], np.repeat([-1.0, 1.0], [over.size, under.size])
            give = sp.csc_matrix((signs, (rows, np.arange(rows.size))), (least.size, rows.size))
            matrix, none = sp.hstack([matrix, give]), np.zeros(rows.size)
            costs, is_binary = np.r_[costs, none + elasticity], np.r_[is_binary, none]
            lower, upper = np.r_[lower, none], np.r_[upper, none + np.inf]
        options = {"node_limit": max(int(_WORK / matrix.nnz), 1), "mip_rel_gap": gap}
        rows = LinearConstraint(matrix, least, most)
        integrality, bounds = is_binary * (not is_relaxed), Bounds(lower, upper)
        found = call_highs(
            milp, costs, integrality=integrality, bounds=bounds, constraints=rows, options=options
        )
        return None if found.x is None else (found.x, found.fun)

    def solve_with(self, taken: Indices, unused: Indices) -> tuple[Vector, float] | None:
        """The linear program in which just these binaries are 1, and the `unused` columns are 0."""
        costs, lower, upper, is_binary = self._all_columns
        matrix, least, most, _ = self._all_rows
        solution, is_free = np.zeros(self.width), ~is_binary
        solution[taken], is_free[np.r_[taken, unused]] = 1.0, False
        fixed, matrix = matrix @ solution, matrix[:, is_free].tocsr()
        least, most, is_open = least - fixed, most - fixed, np.diff(matrix.indptr) > 0
        if (least[~is_open] > 1e-7).any() or (most[~is_open] < -1e-7).any():
            return None
        if is_free.any():
            rows = LinearConstraint(matrix[is_open], least[is_open], most[is_open])
            bounds = Bounds(lower[is_free], upper[is_free])
            found = call_highs(milp, costs[is_free], bounds=bounds, constraints=rows)
            if found.x is None:
                return None
            solution[is_free] = found.x
        return solution, float(costs @ solution)

    @cached_property
    def _all_columns(self) -> tuple[Vector, Vector, Vector, Mask]:
        costs, lower, upper, is_binary = map(np.concatenate, zip(*self._columns))
        for columns, extra in self._extra:
            costs[columns] += extra
        return costs, lower, upper, is_binary

    @cached_property
    def _all_rows(self) -> tuple[Sparse, Vector, Vector, Mask]:
        """Each is divided by its largest term."""
        parts, *others = zip(*self._rows)
        least, most, is_elastic = map(np.concatenate, others)
        firsts = np.cumsum([0, *(part.shape[0] for part in parts)]).tolist()
        matrix = Triplets.placed(zip(firsts, [0] * len(parts), parts), (firsts[-1], self.width))
        sizes = matrix.merged().row_peaks()
        sizes = np.where(sizes > 1e-9, sizes, 1.0)
        return matrix.scaled(1 / sizes).tocsc(), least / sizes, most / sizes, is_elastic
