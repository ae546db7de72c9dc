"""Hessian estimates from gradients that were already paid for.

A function of a sparse model is nonlinear in a few variables, so a few secants give its curvature,
however large the element is (Griewank and Toint, 1982). Functions with the same nonlinear variables
are fitted together. The fit is Powell's (1970) symmetric update, taken over all secants at once,
each weighed by how near it is. Whole Jacobians are kept, so old steps count at today's prices.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from openmdao_atc.numerics.arrays import Indices, Mask, Matrix, Vector
from openmdao_atc.numerics.secants import Secants
from openmdao_atc.numerics.triplets import Triplets

# Functions are fitted in batches up to these widths. A wider one is a diagonal plus low rank.
_WIDTHS = (4, 12, 48)
# How far a secant one size long is believed, against the diagonal that the fit starts from.
_TRUST = 10.0
# The relative error of a gradient, below which its change is noise.
_NOISE = 1e-10
# A variable that has moved less than this share of the others takes on their curvature.
_EXPLORED = 0.02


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
        return cls(*(Triplets.blocks([vars(p)[name] for p in parts]) for name in vars(parts[0])))

    def __matmul__(self, step: Vector) -> Vector:
        product = self.sparse @ step
        if self.left.shape[1]:
            product += self.left @ (step @ self.right) + self.right @ (step @ self.left)
        return product

    def scaled(self, factor: float, sizes: Vector | float = 1.0) -> "Curvature":
        """Of `factor` times the function, in variables divided by `sizes`."""
        return Curvature(
            self.sparse.scaled(factor * sizes, sizes),
            self.left.scaled(factor * sizes),
            self.right.scaled(sizes),
            self.convex.scaled(factor * sizes, sizes),
        )

    def plus(self, convex: Triplets) -> "Curvature":
        return Curvature(self.sparse + convex, self.left, self.right, self.convex + convex)


def estimate(secants: Secants, weights: Vector, crossing: Mask | None = None) -> Curvature:
    """Of `weights @ functions`, in variables divided by their sizes.

    `crossing` marks, per entry, the secants that say nothing of curvature.
    """
    rows, columns, slopes = secants.rows, secants.columns, secants.slopes
    sizes, size = secants.sizes, secants.sizes.size
    if crossing is not None:
        slopes = np.where(np.c_[crossing, 0 * rows], slopes[:, -1:], slopes)
    bends = (np.abs(slopes - slopes[:, -1:]) > _NOISE * np.abs(slopes[:, -1:])).any(axis=1)
    bends &= weights[rows] != 0
    if not bends.any():
        return Curvature.of(Triplets.placed([], (size, size)))
    # A constant slope shows that a variable is linear only once the others have moved.
    distances, furthest = np.abs(secants.steps), np.zeros(weights.size)
    moves = distances.max(axis=1)[columns]
    np.maximum.at(furthest, rows, moves)
    bends |= np.bincount(rows, bends & (moves < 0.03 * furthest[rows]), weights.size)[rows] > 0
    rows, columns = rows[bends], columns[bends]
    # One more variable, which never moves, pads the batches.
    steps = _both_ways(secants.points, 3.0) / sizes[:, None]
    steps, lengths = np.vstack([steps, 0 * steps[0]]), distances.max(axis=0)
    changes = _both_ways(slopes[bends], 10.0) * (weights[rows] * sizes[columns])[:, None]

    sparse, convex, left, right = [], [], [], []
    for places, own in _batches(rows, columns, changes, size):
        diagonal, basis, mix = _fit(*_more_consistent(steps[places], own, lengths))
        if places.shape[1] > _WIDTHS[-1]:
            sparse.append(Triplets(places[0], places[0], diagonal[0], (size, size)))
            convex.append(abs(sparse[-1]))
            left.append(_spread(basis[0], places[0], size))
            right.append(_spread(mix[0], places[0], size))
            continue
        blocks = basis @ _flip(mix)
        blocks += _flip(blocks) + diagonal[:, :, None] * np.eye(places.shape[1])
        sparse.append(_scatter(blocks, places, size))
        if size > _WIDTHS[-1]:
            convex.append(_scatter(_positive_part(blocks), places, size))
    total = Triplets.placed(((0, 0, part) for part in sparse), (size, size))
    if size <= _WIDTHS[-1]:  # Summed first, the functions' curvatures may cancel.
        dense = total.toarray()
        total, convex = Triplets.of(dense), [Triplets.of(_positive_part(dense))]
    return Curvature(
        total,
        Triplets.side_by_side(left, size),
        Triplets.side_by_side(right, size),
        Triplets.placed(((0, 0, part) for part in convex), (size, size)),
    )


@cache
def _marks(size: int) -> Vector:
    """Random whole numbers, whose exact sum tells one set of variables from another."""
    return np.random.default_rng(0).integers(1, 2**53 // (size + 1), size).astype(float)


def _batches(
    rows: Indices, columns: Indices, changes: Matrix, size: int
) -> Iterator[tuple[Indices, Mask, Matrix]]:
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
        yield places, own


def _both_ways(values: Matrix, most: float) -> Matrix:
    """The changes from the last column: plain, and then as a power law would have them there.

    Engineering formulas are full of powers, whose curvature varies too fast for a plain secant.
    """
    earlier, now = values[:, :-1], values[:, -1:]
    with np.errstate(all="ignore"):
        by_ratio = now * np.log(earlier / now)
    return np.hstack(
        [earlier - now, np.where(np.abs(by_ratio) < most * np.abs(now), by_ratio, earlier - now)]
    )


def _more_consistent(steps: Matrix, changes: Matrix, lengths: Vector) -> tuple[Matrix, Matrix]:
    """Per group, the way of `_both_ways` that better fits one symmetric matrix, weighed by belief."""
    count, width, kept = *steps.shape[:2], 2 * steps.shape[1] + 4
    steps, changes = (
        both.reshape(count, width, 2, -1)[..., -kept:].transpose(2, 0, 1, 3)
        for both in (steps, changes)
    )
    # A secant errs by its length, since curvature varies, and by the noise over its length.
    belief = 1 / (np.abs(steps[0]).max(axis=1, keepdims=True) ** 2 / _TRUST + _NOISE)
    # A change over next to no step has another cause: a variable whose own slope is still zero.
    belief *= np.abs(steps[0]).max(axis=1, keepdims=True) > 1e-4 * lengths[-kept:]
    steps, changes = steps * belief, changes * belief
    if 1:
        # One that is much steeper than the nearest errs by that much more.
        steepness = np.linalg.norm(changes, axis=2, keepdims=True) / (
            np.linalg.norm(steps, axis=2, keepdims=True) + 1e-300
        )
        nearest = np.argmax(belief * steps[0].any(axis=1, keepdims=True), axis=2)[None, ..., None]
        usual = np.take_along_axis(steepness, nearest, axis=3)
        usual = np.maximum(usual, np.median(steepness, axis=3, keepdims=True))
        doubt = np.maximum(1.0, steepness / (3 * usual + 1e-300))
        steps, changes = steps / doubt, changes / doubt
    products = _flip(steps) @ changes
    skew = np.linalg.norm(products - _flip(products), axis=(2, 3))
    norms = np.linalg.norm(steps, axis=(2, 3)), np.linalg.norm(changes, axis=(2, 3))
    relative = skew / (np.linalg.norm(_flip(np.abs(steps)) @ np.abs(changes), axis=(2, 3)) + 1e-300)
    way = 1 * (relative[1] < 0.7 * relative[0]), np.arange(count)
    # Secants that agree better than was assumed, as a quadratic's do, are believed that much more.
    pairs = np.count_nonzero(belief, axis=(1, 2))
    agreement = norms[1][way] * np.sqrt(2 * pairs) / (skew[way] + 1e-300)
    sure = np.where(pairs > 2, np.clip(0.3 * agreement, 1.0, 1e5), 1.0)[:, None, None]
    return sure * steps[way], sure * changes[way]


def _fit(steps: Matrix, changes: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """Per group, `diag(d) + basis @ mix.T + mix @ basis.T` that best maps steps to changes."""
    squares, products = (steps**2).sum(axis=2), (steps * changes).sum(axis=2)
    total = squares.sum(axis=1, keepdims=True) + 1e-300
    mean = total / np.maximum(np.count_nonzero(squares, axis=1, keepdims=True), 1)
    typical = products.sum(axis=1, keepdims=True) / total
    # The less a diagonal explains, the more each variable takes on the typical curvature.
    explained = (products**2 / (squares + 1e-300)).sum(axis=1, keepdims=True)
    unexplained = 1 - explained / ((changes**2).sum(axis=(1, 2))[:, None] + 1e-300)
    ridge = (_EXPLORED + 3.0 * np.maximum(unexplained, 0)) * mean
    diagonal = (products + ridge * typical) / (squares + ridge)
    basis, singular, mixing = np.linalg.svd(steps, full_matrices=False)
    steps, changes = basis * singular[:, None, :], changes @ _flip(mixing)
    left = right = steps[:, :, :0]
    if 1 and steps.shape[1] > 2:
        diagonal, left, right = _bfgs(steps, changes, diagonal, typical)
    missed = changes - diagonal[:, :, None] * steps - 2 * left @ (_flip(right) @ steps)
    missed *= singular[:, None, :]
    inside, power = _flip(basis) @ missed, singular[:, None, :] ** 2
    core = (inside + _flip(inside)) / (power + _flip(power) + 2)
    mix = (missed - basis @ inside) / (power + 2) + basis @ core / 2
    return diagonal, np.concatenate([basis, left], axis=2), np.concatenate([mix, right], axis=2)


def _bfgs(
    steps: Matrix, changes: Matrix, diagonal: Matrix, typical: Matrix
) -> tuple[Matrix, Matrix, Matrix]:
    """The BFGS update of the diagonal, in the form of `_fit`, for the groups that bend one way.

    Powell's update alone would make a convex function look like a saddle where it is unexplored.
    """
    sign, products = np.sign(typical)[:, :, None], _flip(steps) @ changes
    bends, rotation = np.linalg.eigh(sign * (products + _flip(products)) / 2)
    steps, changes = steps @ rotation, changes @ rotation
    squares = (steps**2).sum(axis=1)
    is_definite = (bends > -0.1 * np.abs(typical) * (squares + 1)).all(axis=1, keepdims=True)
    is_used = is_definite & (bends**2 > 1e-4 * squares * (changes**2).sum(axis=1)) & (bends > 0)
    diagonal = np.where(
        is_definite,
        typical * np.maximum(diagonal / np.where(typical, typical, 1.0), 0.01),
        diagonal,
    )
    steps, changes = steps * is_used[:, None, :], changes * is_used[:, None, :]
    prior, expected = np.abs(typical) + 1e-150, np.abs(diagonal)[:, :, None] * steps
    inner = _flip(steps) @ expected + (
        prior + 1e-13 * np.abs(diagonal).max(axis=1, keepdims=True) * squares
    )[:, :, None] * np.eye(steps.shape[2])
    removed = _flip(np.linalg.solve(inner, _flip(expected)))
    added = changes / (np.abs(bends) + prior)[:, None, :]
    return (
        diagonal,
        np.concatenate([changes, expected], axis=2),
        sign / 2 * np.concatenate([added, -removed], axis=2),
    )


def _positive_part(blocks: Matrix) -> Matrix:
    values, vectors = np.linalg.eigh(blocks)
    return (vectors * np.maximum(values, -0.0 * values)[..., None, :]) @ _flip(vectors)


def _scatter(blocks: Matrix, places: Indices, size: int) -> Triplets:
    group, i, j = np.nonzero((places[:, :, None] < size) & (places[:, None, :] < size))
    return Triplets(places[group, i], places[group, j], blocks[group, i, j], (size, size))


def _spread(matrix: Matrix, places: Indices, size: int) -> Triplets:
    own = Triplets.of(matrix)
    return Triplets(places[own.rows], own.columns, own.values, (size, matrix.shape[1]))


def _flip(matrices: Matrix) -> Matrix:
    return matrices.swapaxes(-1, -2)
