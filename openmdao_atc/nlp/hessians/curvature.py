"""Hessian estimates from gradients that were already paid for.

A function of a sparse model is nonlinear in a few variables, so a few secants give its curvature,
however large the element is (Griewank and Toint, 1982). Functions with the same nonlinear variables
are fitted together. Whole Jacobians are kept, so old steps count at today's multipliers.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from openmdao_atc.nlp.hessians.bfgs import along_path
from openmdao_atc.nlp.hessians.fitting import NARROW, NOISE, WIDE, both_ways, fit, flip
from openmdao_atc.nlp.hessians.secants import Secants
from openmdao_atc.numerics.arrays import Indices, Mask, Matrix, Vector, peaks
from openmdao_atc.numerics.triplets import Triplets

# Functions are fitted in batches up to these widths. A wider one is a diagonal plus low rank.
_WIDTHS = (4, NARROW, WIDE)
# The most groups in a batch. A fit needs many times the memory of its secants.
_GROUPS = 500
# BFGS is tried after so many linearizations, in up to so many variables, where the fit has missed
# the last change of the gradient by this share. Without it, a chain of Rosenbrock's valleys takes
# thousands of iterations.
_LONG, _DENSE, _MISLED = 8, 300, 0.3
# A variable that has moved less than this share of a function's others isn't known to be linear.
_HARDLY_MOVED = 0.03
# A power law stands in for a change of up to this many times a variable, and a slope.
_MOST_OF_VARIABLE, _MOST_OF_SLOPE = 3.0, 10.0


@dataclass(frozen=True)
class Curvature:
    """`sparse + left @ right.T + right @ left.T`, and a sparse convex stand-in for that."""

    sparse: Triplets
    left: Triplets
    right: Triplets
    convex: Triplets

    @classmethod
    def of(cls, convex: Triplets) -> "Curvature":
        none = Triplets.placed([], (convex.shape[0], 0))
        return cls(convex, none, none, convex)

    @classmethod
    def joined(cls, parts: Sequence["Curvature"]) -> "Curvature":
        """Of the parts' variables, one after the other."""
        return cls(
            Triplets.blocks([part.sparse for part in parts]),
            Triplets.blocks([part.left for part in parts]),
            Triplets.blocks([part.right for part in parts]),
            Triplets.blocks([part.convex for part in parts]),
        )

    def __matmul__(self, step: Vector) -> Vector:
        product = self.sparse @ step
        if self.left.shape[1]:
            product += self.left @ (step @ self.right) + self.right @ (step @ self.left)
        return product

    def beyond_convex(self, steps: Matrix) -> Matrix:
        """Its products with these columns, less those of its convex stand-in."""
        products = (self.sparse + self.convex.scaled(-1.0)).tocsr() @ steps
        if self.left.shape[1]:
            left, right = self.left.tocsr(), self.right.tocsr()
            products += left @ (right.T @ steps) + right @ (left.T @ steps)
        return products

    def scaled(self, factor: float, scales: Vector | float = 1.0) -> "Curvature":
        """Of `factor` times the function, in variables divided by `scales`."""
        return Curvature(
            self.sparse.scaled(factor * scales, scales),
            self.left.scaled(factor * scales),
            self.right.scaled(scales),
            self.convex.scaled(factor * scales, scales),
        )

    def plus(self, convex: Triplets) -> "Curvature":
        return Curvature(self.sparse + convex, self.left, self.right, self.convex + convex)


def estimate(secants: Secants, weights: Vector, crossing: Mask | None = None) -> list[Curvature]:
    """Per element, of `weights @ functions`, in scaled variables.

    `crossing` marks, per entry, the secants that cross a kink, and so say nothing of curvature.
    Along a winding valley, old secants mislead the fit. BFGS forgets them, and is taken where it
    has predicted the last change of the gradient better.
    """
    found, width = _fitted(secants, weights, crossing), secants.width
    if crossing is not None or secants.points.shape[1] < _LONG or not _WIDTHS[0] < width <= _DENSE:
        return found
    gradients = np.zeros(secants.points.shape)
    np.add.at(gradients, secants.columns, weights[secants.rows, None] * secants.slopes)
    scales, earlier = secants.scales[:, None], None
    steps = np.split(np.diff(secants.points) / scales, secants.count)
    changes = np.split(np.diff(gradients) * scales, secants.count)
    for e, (step, change) in enumerate(zip(steps, changes)):
        if (bfgs := along_path(step[:, :-1], change[:, :-1])) is None:
            continue
        last = np.linalg.norm(change[:, -1])
        bfgs_error = np.linalg.norm(bfgs @ step[:, -1] - change[:, -1])
        if bfgs_error > last:
            continue
        earlier = earlier or _fitted(secants.before(), weights, None)
        error = np.linalg.norm(earlier[e] @ step[:, -1] - change[:, -1])
        if (
            error > max(_MISLED * last, bfgs_error)
            and (own := along_path(step, change)) is not None
        ):
            found[e] = Curvature.of(Triplets.of(own))
    return found


def _fitted(secants: Secants, weights: Vector, crossing: Mask | None) -> list[Curvature]:
    rows, columns, slopes = secants.rows, secants.columns, secants.slopes
    scales, size, width = secants.scales, secants.scales.size, secants.width
    if crossing is not None:
        slopes = np.where(np.c_[crossing, 0 * rows], slopes[:, -1:], slopes)
    varies = (np.abs(slopes - slopes[:, -1:]) > NOISE * np.abs(slopes[:, -1:])).any(axis=1)
    varies &= weights[rows] != 0
    if not varies.any():
        return [Curvature.of(Triplets.placed([], (width, width)))] * secants.count
    # A constant slope shows that a variable is linear only once the others have moved.
    moves = np.abs(secants.steps).max(axis=1)[columns]
    furthest = peaks(rows, moves, weights.size)
    is_untried = varies & (moves < _HARDLY_MOVED * furthest[rows])
    varies |= np.bincount(rows, is_untried, weights.size)[rows] > 0
    rows, columns = rows[varies], columns[varies]
    # One more variable, which never moves, pads the batches.
    steps = both_ways(secants.points, _MOST_OF_VARIABLE) / scales[:, None]
    steps = np.vstack([steps, 0 * steps[0]])
    changes = both_ways(slopes[varies], _MOST_OF_SLOPE) * (weights[rows] * scales[columns])[:, None]

    sparse, convex, left, right = [], [], [], []
    for places, own in _batches(rows, columns, changes, size):
        try:
            diagonal, basis, mix = fit(steps[places], own, secants.lengths[places[:, 0] // width])
        except np.linalg.LinAlgError:  # The secants overflow, and tell nothing.
            continue
        if not (np.isfinite(diagonal).all() and np.isfinite(mix).all()):
            continue
        if places.shape[1] > WIDE:
            sparse.append(Triplets(places[0], places[0], diagonal[0], (size, size)))
            convex.append(abs(sparse[-1]))
            left.append(_spread(basis[0], places[0], size))
            right.append(_spread(mix[0], places[0], size))
            continue
        blocks = basis @ flip(mix)
        blocks += flip(blocks) + diagonal[:, :, None] * np.eye(places.shape[1])
        sparse.append(_scatter(blocks, places, size))
        if width > WIDE:
            convex.append(_scatter(_positive_part(blocks), places, size))
    total = Triplets.placed(((0, 0, part) for part in sparse), (size, size))
    if width <= WIDE:  # Summed first, the functions' curvatures may cancel.
        folded = Triplets(total.rows, total.columns % width, total.values, (size, width))
        dense, none = folded.toarray().reshape(-1, width, width), Triplets.placed([], (width, 0))
        return [
            Curvature(Triplets.of(own), none, none, Triplets.of(positive))
            for own, positive in zip(dense, _positive_part(dense))
        ]
    low_rank = Triplets.side_by_side(left, size), Triplets.side_by_side(right, size)
    return [Curvature(total, *low_rank, Triplets.placed(((0, 0, p) for p in convex), total.shape))]


@cache
def _marks(size: int) -> Vector:
    """Random whole numbers, whose exact sum tells one set of variables from another."""
    return np.random.default_rng(0).integers(1, 2**53 // (size + 1), size).astype(float)


def _batches(
    rows: Indices, columns: Indices, changes: Matrix, size: int
) -> Iterator[tuple[Indices, Matrix]]:
    """Per group of functions: its variables, and its gradient's changes. Padded to one width."""
    groups = np.unique(np.bincount(rows, _marks(size)[columns])[rows], return_inverse=True)[1]
    keys = groups * size + columns
    order = np.argsort(keys, kind="stable")
    firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    changes = np.add.reduceat(changes[order], firsts)
    groups, columns = np.divmod(keys[order[firsts]], size)
    widths = np.bincount(groups)
    within = np.arange(groups.size) - (np.cumsum(widths) - widths)[groups]
    batch_of = np.searchsorted(_WIDTHS, widths)
    batch_of += np.arange(widths.size) * (batch_of == len(_WIDTHS))
    for batch in np.unique(batch_of):
        members = batch_of == batch
        at = members[groups]
        where = (np.cumsum(members) - 1)[groups[at]], within[at]
        places = np.full((np.count_nonzero(members), widths[members].max()), size)
        own = np.zeros((*places.shape, changes.shape[1]))
        places[where], own[where] = columns[at], changes[at]
        for first in range(0, len(places), _GROUPS):
            yield places[first : first + _GROUPS], own[first : first + _GROUPS]


def _positive_part(blocks: Matrix) -> Matrix:
    values, vectors = np.linalg.eigh(np.where(np.isfinite(blocks), blocks, 0.0))
    return (vectors * np.maximum(values, 0.0)[..., None, :]) @ flip(vectors)


def _scatter(blocks: Matrix, places: Indices, size: int) -> Triplets:
    group, i, j = np.nonzero((places[:, :, None] < size) & (places[:, None, :] < size))
    return Triplets(places[group, i], places[group, j], blocks[group, i, j], (size, size))


def _spread(matrix: Matrix, places: Indices, size: int) -> Triplets:
    own = Triplets.of(matrix)
    return Triplets(places[own.rows], own.columns, own.values, (size, matrix.shape[1]))
