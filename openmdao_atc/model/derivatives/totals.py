"""Total derivatives from the partials of some components, as sparse as those allow."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.model.derivatives.partials import Partials
from openmdao_atc.numerics.arrays import (
    Indices,
    Mask,
    Matrix,
    Sparse,
    compress,
    distinct,
    locate,
    rows_of,
)
from openmdao_atc.numerics.factors import Singular, factorize

# Up to this many entries, building sparse matrices costs more than a dense solve.
_SMALL = 100
# With no more variables or results than this, a solve for each beats sparse products.
_FEW = 64
# An element may compute millions of entries on the way, so solves go in batches of this size.
_BATCH_ENTRIES = 2**23


class TooDense(Exception):
    """The totals have more nonzero entries than they may."""


class Totals:
    """Of the entries `results`, then the residuals of `states`, with respect to `variables`."""

    def __init__(
        self,
        variables: Indices,
        computed: Indices,
        results: Indices,
        states: Indices,
        most_entries: float = np.inf,
    ) -> None:
        self._most = most_entries
        self._variables, self._computed, self._states = variables, computed, states
        self._results = locate(results, computed)
        self._all = distinct(variables, computed)
        self._places = (
            [locate(entries, self._all) for entries in (variables, computed, states)]
            if self._all.size <= _SMALL
            else None
        )

    def __call__(self, partials: Partials) -> Sparse:
        if self._places:
            totals = compress(self._dense(partials, *self._places))
        else:
            totals = self._sparse(partials.only(partials.values != 0))
        if not np.isfinite(totals.data).all():
            raise AnalysisFailure("a derivative is NaN or infinite")
        return totals

    def _dense(
        self, partials: Partials, variables: Indices, computed: Indices, states: Indices
    ) -> Matrix:
        size = self._all.size
        rows, columns = locate(partials.rows, self._all), locate(partials.columns, self._all)
        keep = (rows >= 0) & (columns >= 0)
        matrix = np.bincount((rows * size + columns)[keep], partials.values[keep], size**2).reshape(
            size, size
        )
        try:
            changes = -np.linalg.solve(
                matrix[computed][:, computed], matrix[computed][:, variables]
            )
        except np.linalg.LinAlgError as error:
            raise Singular from error
        of_states = matrix[states][:, variables] + matrix[states][:, computed] @ changes
        return np.vstack([changes[self._results], of_states])

    def _sparse(self, partials: Partials) -> Sparse:
        variables, computed, states = self._variables, self._computed, self._states
        count = self._results.size
        seeds = sp.csr_matrix(
            (np.ones(count), self._results, np.arange(count + 1)), (count, computed.size)
        )
        totals = sp.csr_matrix((count, variables.size))
        if states.size:
            seeds = sp.vstack([seeds, partials.block(states, computed)], format="csr")
            totals = sp.vstack([totals, partials.block(states, variables)], format="csr")
        if not (computed.size and variables.size and seeds.shape[0]):
            return totals
        square, direct = partials.block(computed, computed), partials.block(computed, variables)
        if min(totals.shape) <= _FEW:
            totals = totals - _by_solves(seeds, square, direct, self._most)
        else:
            hard = abs(seeds) @ _follow_a_loop(square) > 0
            easy = sp.diags(1.0 * ~hard) @ seeds if hard.any() else seeds
            totals = totals - _by_products(easy, square, direct, self._most)
            if hard.any():
                placing = sp.eye(hard.size, format="csc")[:, hard]
                totals = totals - placing @ _by_solves(seeds[hard], square, direct, self._most)
        return totals.tocsr().sorted_indices()


def _by_solves(seeds: Sparse, square: Sparse, direct: Sparse, most: float) -> Sparse:
    """`seeds @ inverse(square) @ direct`, by a solve per row or per column, whichever are fewer."""
    lu, batch = factorize(square), max(1, _BATCH_ENTRIES // square.shape[0])
    rows, columns = seeds.shape[0], direct.shape[1]
    if rows < columns:
        solved = (lu.solve(seeds[k : k + batch].toarray().T, "T") for k in range(0, rows, batch))
        return sp.vstack(_within(most, ((direct.T @ part).T for part in solved)), format="csr")
    solved = (lu.solve(direct[:, k : k + batch].toarray()) for k in range(0, columns, batch))
    return sp.hstack(_within(most, (seeds @ part for part in solved)), format="csr")


def _within(most: float, parts: Iterable[Matrix]) -> list[Sparse]:
    kept = []
    for part in parts:
        kept.append(compress(part))
        if (most := most - kept[-1].nnz) < 0:
            raise TooDense
    return kept


def _by_products(seeds: Sparse, square: Sparse, direct: Sparse, most: float) -> Sparse:
    """The same for rows that depend on no loop, by the chain rule, one step upstream at a time."""
    first, given, diagonal = seeds, direct, square.diagonal()
    inverse = 1 / np.where(diagonal != 0, diagonal, np.inf)
    upstream, direct = square.tocsr(copy=True), direct.tocsr(copy=True)
    rows = rows_of(upstream)
    upstream.data *= -inverse[rows] * (rows != upstream.indices)
    upstream.eliminate_zeros()
    direct.data *= inverse[rows_of(direct)]
    totals = sp.csr_matrix((seeds.shape[0], direct.shape[1]))
    while seeds.nnz:
        if totals.nnz + _most_entries(seeds, direct) + _most_entries(seeds, upstream) > most:
            return _by_solves(first, square, given, most)  # It counts nonzeros before allocating.
        totals, seeds = totals + seeds @ direct, seeds @ upstream
    return totals


def _most_entries(left: Sparse, right: Sparse) -> float:
    """An upper bound on the nonzeros of their product."""
    paths = np.bincount(rows_of(left), np.diff(right.indptr)[left.indices])
    return float(np.minimum(paths, right.shape[1]).sum())


def _follow_a_loop(square: Sparse) -> Mask:
    """The entries that depend on a loop, or on a residual with a zero diagonal."""
    size, labels = square.shape[0], connected_components(square, connection="strong")[1]
    looped = (np.bincount(labels)[labels] > 1) | (square.diagonal() == 0)
    found = np.zeros(size + 1, bool)
    if looped.any():
        # One more node, which leads to every loop.
        graph = sp.vstack([square.T, compress(1.0 * looped[None, :])], format="csr")
        graph.resize(size + 1, size + 1)
        found[breadth_first_order(graph, size, return_predecessors=False)] = True
    return found[:size]
