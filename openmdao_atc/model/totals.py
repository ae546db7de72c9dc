"""Total derivatives from the partials of some components."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.model.partials import Partials
from openmdao_atc.numerics.arrays import Indices, Matrix, Sparse, locate

# Up to this many entries, building sparse matrices costs more than a dense solve.
_SMALL = 100
# An element may compute millions of entries on the way, so solves go in batches of this size.
_BATCH_ENTRIES = 2**23


class Singular(AnalysisFailure):
    """The residuals of these implicit components don't determine their states here."""

    def __init__(
        self,
        message: str = "the Jacobian of the residuals is singular",
        components: tuple[int, ...] = (),
    ) -> None:
        super().__init__(message)
        self.components = components


def factorize(matrix: Sparse) -> SuperLU:
    if not np.isfinite(matrix.data).all():
        raise AnalysisFailure("a partial derivative is NaN or infinite")
    try:
        return splu(matrix.tocsc())
    except RuntimeError as error:
        raise Singular from error


class Totals:
    """Of the entries `results`, then the residuals of `states`, with respect to `variables`."""

    def __init__(
        self, variables: Indices, computed: Indices, results: Indices, states: Indices
    ) -> None:
        self._variables, self._computed, self._states = variables, computed, states
        self._results = locate(results, computed)
        self._all = np.union1d(variables, computed)
        self._places = (
            [locate(entries, self._all) for entries in (variables, computed, states)]
            if self._all.size <= _SMALL
            else None
        )

    def __call__(self, partials: Partials) -> Matrix:
        totals = self._dense(partials, *self._places) if self._places else self._sparse(partials)
        if not np.isfinite(totals).all():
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

    def _sparse(self, partials: Partials) -> Matrix:
        """One LU, then a solve per variable or per result, whichever are fewer."""
        variables, computed, states, count = (
            self._variables,
            self._computed,
            self._states,
            self._results.size,
        )
        seeds = sp.csr_matrix(
            (np.ones(count), self._results, np.arange(count + 1)), (count, computed.size)
        )
        totals = np.zeros((count + states.size, variables.size))
        if states.size:
            seeds = sp.vstack([seeds, partials.block(states, computed)], format="csr")
            totals[count:] = partials.block(states, variables).toarray()
        if not (computed.size and totals.size):
            return totals
        lu, direct = (
            factorize(partials.block(computed, computed)),
            partials.block(computed, variables),
        )
        batch = max(1, _BATCH_ENTRIES // computed.size)
        if len(totals) < variables.size:
            for k in range(0, len(totals), batch):
                totals[k : k + batch] -= (
                    direct.T @ lu.solve(seeds[k : k + batch].toarray().T, "T")
                ).T
        else:
            for k in range(0, variables.size, batch):
                totals[:, k : k + batch] -= seeds @ lu.solve(direct[:, k : k + batch].toarray())
        return totals
