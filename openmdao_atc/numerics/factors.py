"""Sparse LU factors, of a matrix that may be singular."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import SuperLU, splu

from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.numerics.arrays import Sparse

# With fewer nonzeros per row, SuperLU spends more on its work arrays than on the factors.
_THIN = 30


class Singular(AnalysisFailure):
    """The residuals of these implicit components don't determine their states here."""

    def __init__(
        self,
        message: str = "the Jacobian of the residuals is singular",
        components: tuple[int, ...] = (),
    ) -> None:
        super().__init__(message)
        self.components = components


def panels(matrix: Sparse) -> dict[str, int]:
    """Options for SuperLU, with small panels for a very sparse matrix."""
    return {"PanelSize": 2, "Relax": 1} if matrix.nnz < _THIN * matrix.shape[0] else {}


def factorize(matrix: Sparse) -> SuperLU:
    if not np.isfinite(matrix.data).all():
        raise AnalysisFailure("a partial derivative is NaN or infinite")
    matrix = sp.csc_matrix(matrix, copy=True)
    matrix.eliminate_zeros()
    # SuperLU can crash the interpreter on a matrix that is singular by its pattern.
    if not matrix.diagonal().all() and structural_rank(matrix) < matrix.shape[0]:
        raise Singular
    try:
        return splu(matrix, options=panels(matrix))
    except RuntimeError as error:
        raise Singular from error
