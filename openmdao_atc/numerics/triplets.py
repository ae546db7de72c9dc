"""A sparse matrix as three arrays. Slicing SciPy's costs more than running a small model."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
import scipy.sparse as sp

from openmdao_atc.numerics.arrays import (
    Indices,
    Mask,
    Matrix,
    Sparse,
    Vector,
    join,
    peaks,
    ranges,
    rows_of,
)


@dataclass(frozen=True)
class Triplets:
    """Entries at the same place add up."""

    rows: Indices
    columns: Indices
    values: Vector
    shape: tuple[int, int]

    # So that `vector @ triplets` comes here.
    __array_ufunc__ = None

    @classmethod
    def of(cls, matrix: Sparse | Matrix) -> "Triplets":
        if isinstance(matrix, np.ndarray):
            rows, columns = np.nonzero(matrix)
            return cls(rows, columns, matrix[rows, columns], (matrix.shape[0], matrix.shape[1]))
        matrix = matrix.tocsr()
        return cls(rows_of(matrix), matrix.indices.astype(int), matrix.data, matrix.shape)

    @classmethod
    def diagonal(cls, values: Vector) -> "Triplets":
        at = np.arange(values.size)
        return cls(at, at, values, (values.size, values.size))

    @classmethod
    def placed(
        cls, parts: Iterable[tuple[int, int, "Triplets"]], shape: tuple[int, int]
    ) -> "Triplets":
        """Each part comes with the row and the column of its first corner."""
        parts = list(parts)
        return cls(
            join((part.rows + row for row, _, part in parts), int),
            join((part.columns + column for _, column, part in parts), int),
            join(part.values for _, _, part in parts),
            shape,
        )

    @classmethod
    def blocks(cls, parts: Sequence["Triplets"]) -> "Triplets":
        """The parts along the diagonal."""
        corners = np.cumsum([(0, 0), *(part.shape for part in parts)], axis=0).tolist()
        return cls.placed(
            ((i, j, part) for (i, j), part in zip(corners, parts)), tuple(corners[-1])
        )

    @classmethod
    def side_by_side(cls, parts: Sequence["Triplets"], height: int) -> "Triplets":
        starts = list(accumulate((part.shape[1] for part in parts), initial=0))
        return cls.placed(((0, at, part) for at, part in zip(starts, parts)), (height, starts[-1]))

    def __matmul__(self, vector: Vector) -> Vector:
        return _sums(self.rows, self.values * vector[self.columns], self.shape[0])

    def __rmatmul__(self, vector: Vector) -> Vector:
        return _sums(self.columns, self.values * vector[self.rows], self.shape[1])

    def __abs__(self) -> "Triplets":
        return self.holding(np.abs(self.values))

    def __add__(self, other: "Triplets") -> "Triplets":
        return Triplets.placed([(0, 0, self), (0, 0, other)], self.shape)

    def holding(self, values: Vector) -> "Triplets":
        """The same pattern, with other values."""
        return Triplets(self.rows, self.columns, values, self.shape)

    def has_pattern_of(self, other: "Triplets") -> bool:
        pairs = (self.rows, other.rows), (self.columns, other.columns)
        return all(own is theirs or np.array_equal(own, theirs) for own, theirs in pairs)

    def widened_to(self, other: "Triplets") -> "Triplets":
        """With a zero wherever only the other has an entry. Both must be `merged`."""
        if self.has_pattern_of(other):
            return other.holding(self.values)
        both = (self + other.holding(np.zeros(other.values.size))).merged()
        return other.holding(both.values) if both.values.size == other.values.size else both

    def merged(self) -> "Triplets":
        """With one entry per place, sorted by row and column."""
        keys, places = np.unique(self.rows * self.shape[1] + self.columns, return_inverse=True)
        rows, columns = np.divmod(keys, max(self.shape[1], 1))
        return Triplets(rows, columns, _sums(places, self.values, keys.size), self.shape)

    def times(self, matrix: Sparse) -> "Triplets":
        """The product with a CSR matrix."""
        starts = matrix.indptr[self.columns]
        counts = matrix.indptr[self.columns + 1] - starts
        at = ranges(starts, counts)
        return Triplets(
            np.repeat(self.rows, counts),
            matrix.indices[at].astype(int),
            np.repeat(self.values, counts) * matrix.data[at],
            (self.shape[0], matrix.shape[1]),
        )

    def transposed(self) -> "Triplets":
        return Triplets(self.columns, self.rows, self.values, (self.shape[1], self.shape[0]))

    def scaled(self, of_rows: Vector | float = 1.0, of_columns: Vector | float = 1.0) -> "Triplets":
        by_row = of_rows[self.rows] if isinstance(of_rows, np.ndarray) else of_rows
        by_column = of_columns[self.columns] if isinstance(of_columns, np.ndarray) else of_columns
        return self.holding(self.values * by_row * by_column)

    def with_rows(self, keep: Mask) -> "Triplets":
        kept, place = keep[self.rows], np.cumsum(keep) - 1
        shape = int(np.count_nonzero(keep)), self.shape[1]
        return Triplets(place[self.rows[kept]], self.columns[kept], self.values[kept], shape)

    def with_columns(self, keep: Mask) -> "Triplets":
        return self.transposed().with_rows(keep).transposed()

    def row(self, index: int) -> Vector:
        at = self.rows == index
        return _sums(self.columns[at], self.values[at], self.shape[1])

    def main_diagonal(self) -> Vector:
        at = self.rows == self.columns
        return _sums(self.rows[at], self.values[at], self.shape[0])

    def row_peaks(self) -> Vector:
        return peaks(self.rows, np.abs(self.values), self.shape[0])

    def row_norms(self) -> Vector:
        return np.sqrt(_sums(self.rows, self.values**2, self.shape[0]))

    def toarray(self) -> Matrix:
        height, width = self.shape
        return _sums(self.rows * width + self.columns, self.values, height * width).reshape(
            self.shape
        )

    def tocsr(self) -> Sparse:
        return sp.csr_matrix((self.values, (self.rows, self.columns)), self.shape)

    def tocsc(self) -> Sparse:
        """With sorted indices, without which piqp silently misreads a matrix."""
        matrix = sp.csc_matrix((self.values, (self.rows, self.columns)), self.shape)
        matrix.sort_indices()
        return matrix


def _sums(at: Indices, values: Vector, size: int) -> Vector:
    return np.bincount(at, values, size).astype(float, copy=False)
