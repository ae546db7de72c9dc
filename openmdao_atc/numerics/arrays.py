"""Array types and the few helpers that every package needs."""

from collections.abc import Iterable
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

Vector: TypeAlias = NDArray[Any]
Matrix: TypeAlias = NDArray[Any]
Indices: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[Any]
Sparse: TypeAlias = sp.spmatrix


def join(parts: Iterable[ArrayLike], dtype: type = float) -> NDArray[Any]:
    """Concatenate flat arrays, of which there may be none."""
    return np.concatenate([np.zeros(0, dtype), *parts], axis=None, dtype=dtype, casting="unsafe")


def split(vector: Vector, sizes: Iterable[int]) -> list[Vector]:
    """Undo `join`."""
    return np.split(vector, np.cumsum(list(sizes), dtype=int)[:-1])


def spans(sizes: Iterable[int]) -> list[slice]:
    """Where each part lies after `join`."""
    return [slice(start, stop) for start, stop in pairwise(accumulate(sizes, initial=0))]


def peaks(groups: Indices, values: Vector, count: int) -> Vector:
    """Per group, the largest of its values, or zero if that is more."""
    found = np.zeros(count)
    np.maximum.at(found, groups, values)
    return found


def ranges(starts: Indices, counts: Indices) -> Indices:
    """The runs of whole numbers with these starts and lengths, joined."""
    return np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())


def rows_of(matrix: Sparse) -> Indices:
    """The row of each stored entry of a CSR matrix."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def largest(values: ArrayLike) -> float:
    """The infinity norm, which is zero for an empty array."""
    return float(np.abs(values).max(initial=0.0))


def signed_violation(values: Vector, lower: Vector, upper: Vector) -> Vector:
    """How far each value lies above its upper bound (positive) or below its lower (negative)."""
    return values - np.clip(values, lower, upper)


def locate(entries: Indices, within: Indices) -> Indices:
    """The position of each entry in the sorted array `within`, or -1 where it is absent."""
    if not within.size:
        return np.full(len(entries), -1)
    at = np.minimum(np.searchsorted(within, entries), within.size - 1)
    return np.where(within[at] == entries, at, -1)


def distinct(*parts: Indices) -> Indices:
    """All their entries, sorted and once each. NumPy's own hashes them, which is far slower."""
    entries = np.sort(join(parts, int))
    return entries[np.diff(entries, prepend=entries[:1] - 1) != 0]


def without(entries: Indices, others: Indices) -> Indices:
    """The `distinct` entries that are not among the others."""
    return distinct(entries[locate(entries, np.sort(others)) < 0])


def common(entries: Indices, others: Indices) -> Indices:
    """The `distinct` entries that are among the others."""
    return distinct(entries[locate(entries, np.sort(others)) >= 0])


def compress(matrix: Matrix) -> Sparse:
    """A dense matrix in CSR form, at a fraction of the cost of SciPy's own conversion."""
    rows, columns = np.nonzero(matrix)
    starts = np.searchsorted(rows, np.arange(len(matrix) + 1))
    return sp.csr_matrix(
        (matrix[rows, columns], columns.astype(np.int32), starts.astype(np.int32)), matrix.shape
    )
