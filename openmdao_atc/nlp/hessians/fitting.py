"""Fit symmetric matrices to secants, many at once.

Arrays run over groups, then variables, then secants. The fit is Powell's (1970) symmetric update,
by weighted least squares over all secants (Schnabel, 1983). It starts from a diagonal.
"""

import numpy as np

from openmdao_atc.numerics.arrays import Matrix

#: The relative error of a gradient, below which its change is noise.
NOISE = 1e-10
#: A function of more variables has far fewer secants than those, and stays diagonal plus low rank.
WIDE = 48
#: One of no more variables soon has a secant for each.
NARROW = 12
# The weight of a secant of scaled length 1, against the matrix that the fit starts from.
_TRUST = 10.0
# A variable that has moved less than this share of the others takes on their curvature.
_EXPLORED = 0.02
# A diagonal is shown where it explains two blends of secants to one part in this many.
_CLEARLY, _WEIGHINGS = 10.0, 5
# The pull of such a diagonal toward the typical curvature, which may be far from a variable's own.
_PULL = 0.03
# A rank-one update is skipped where it is this small, or its denominator is.
_SKIPPED = 0.03


def both_ways(values: Matrix, most: float) -> Matrix:
    """The changes from the last column: plain, and then as a power law would have them there.

    Engineering formulas are full of powers, whose curvature varies too fast for a plain secant.
    """
    earlier, now = values[:, :-1], values[:, -1:]
    with np.errstate(all="ignore"):
        by_ratio = now * np.log(earlier / now)
    return np.hstack(
        [earlier - now, np.where(np.abs(by_ratio) < most * np.abs(now), by_ratio, earlier - now)]
    )


def _more_consistent(steps: Matrix, changes: Matrix, lengths: Matrix) -> tuple[Matrix, Matrix]:
    """Per group, the one of `both_ways` that better fits a symmetric matrix, weighted."""
    count, width, kept = *steps.shape[:2], 2 * steps.shape[1] + 4
    steps, changes = (
        both.reshape(count, width, 2, -1)[..., -kept:].transpose(2, 0, 1, 3)
        for both in (steps, changes)
    )
    # A weight is the inverse of an error: truncation grows with the step, and noise is constant.
    belief = 1 / (np.abs(steps[0]).max(axis=1, keepdims=True) ** 2 / _TRUST + NOISE)
    # A change over next to no step has another cause: a variable whose own slope is still zero.
    belief *= np.abs(steps[0]).max(axis=1, keepdims=True) > 1e-4 * lengths[:, None, -kept:]
    steps, changes = steps * belief, changes * belief
    # One that is much steeper than the nearest errs by that much more.
    steepness = np.linalg.norm(changes, axis=2, keepdims=True)
    steepness /= np.linalg.norm(steps, axis=2, keepdims=True) + 1e-300
    nearest = np.argmax(belief, axis=2)[None, ..., None]
    usual = np.take_along_axis(steepness, nearest, axis=3)
    usual = np.maximum(usual, np.sort(steepness)[..., [steepness.shape[3] // 2]])
    with np.errstate(over="ignore"):
        error_bound = np.maximum(1.0, steepness / (3 * usual + 1e-300))
    steps, changes = steps / error_bound, changes / error_bound
    products = flip(steps) @ changes
    skew = np.linalg.norm(products - flip(products), axis=(2, 3))
    relative = skew / (np.linalg.norm(flip(np.abs(steps)) @ np.abs(changes), axis=(2, 3)) + 1e-300)
    way = 1 * (relative[1] < 0.7 * relative[0]), np.arange(count)
    # Secants that agree better than was assumed, as a quadratic's do, weigh that much more.
    pairs = np.count_nonzero(belief, axis=(1, 2))
    assumed = 0.3 * np.linalg.norm(changes[way], axis=(1, 2)) * np.sqrt(2 * pairs)
    agreement = assumed / (np.maximum(skew[way], 1e-5 * assumed) + 1e-300)
    sure = np.where(pairs > 2, np.maximum(agreement, 1.0), 1.0)[:, None, None]
    return sure * steps[way], sure * changes[way]


def fit(steps: Matrix, changes: Matrix, lengths: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """Per group, `diag(d) + basis @ mix.T + mix @ basis.T` that best maps steps to changes.

    Both are given `both_ways`. `lengths` are, per group, those of its element's steps.
    """
    steps, changes = _more_consistent(steps, changes, lengths)
    squares, products = (steps**2).sum(axis=2), (steps * changes).sum(axis=2)
    total = squares.sum(axis=1, keepdims=True) + 1e-300
    mean = total / np.maximum(np.count_nonzero(squares, axis=1, keepdims=True), 1)
    typical = products.sum(axis=1, keepdims=True) / total
    # The less a diagonal explains, the more each variable takes on the typical curvature.
    explained = (products**2 / (squares + 1e-300)).sum(axis=1, keepdims=True)
    unexplained = 1 - explained / ((changes**2).sum(axis=(1, 2))[:, None] + 1e-300)
    ridge = (_EXPLORED + 3.0 * np.maximum(unexplained, 0)) * mean
    diagonal = (products + ridge * typical) / (squares + ridge)
    if steps.shape[1] > WIDE:
        # Where the variables' terms nearly cancel, each is no curvature of its own.
        kept = np.abs(typical * total) / (np.abs(products).sum(axis=1, keepdims=True) + 1e-300)
        diagonal = typical + (diagonal - typical) * np.minimum(1, 10 * kept) ** 2
    basis, singular, mixing = np.linalg.svd(steps, full_matrices=False)
    steps, changes = basis * singular[:, None, :], changes @ flip(mixing)
    left = right = steps[:, :, :0]
    if steps.shape[1] > NARROW and steps.shape[2] > 2:
        diagonal, left, right = _aggregates(steps, changes, diagonal, typical)
    if steps.shape[1] > 2:
        rest = changes - 2 * left @ (flip(right) @ steps)
        diagonal, *more = _bfgs(steps, rest, diagonal, typical)
        left, right = (np.concatenate(pair, axis=2) for pair in zip((left, right), more))
    missed = changes - diagonal[:, :, None] * steps - 2 * left @ (flip(right) @ steps)
    missed *= singular[:, None, :]
    inside, power = flip(basis) @ missed, singular[:, None, :] ** 2
    core = (inside + flip(inside)) / (power + flip(power) + 2)
    mix = (missed - basis @ inside) / (power + 2) + basis @ core / 2
    return diagonal, np.concatenate([basis, left], axis=2), np.concatenate([mix, right], axis=2)


def _aggregates(
    steps: Matrix, changes: Matrix, diagonal: Matrix, typical: Matrix
) -> tuple[Matrix, Matrix, Matrix]:
    """A diagonal plus low rank, in the form of `fit`, for the groups whose secants show one.

    Many wide functions are a sum of terms in one variable each, and a function of a few sums. What
    the diagonal misses is then alike in all secants, so generalized least squares (Aitken, 1935)
    finds the diagonal, and a symmetric rank-one update the rest.
    """
    count = np.count_nonzero(steps.any(axis=2), axis=1)[:, None, None]
    # With more secants than these, some diagonal would explain two of them by chance.
    kept = np.arange(steps.shape[2]) < count // 2
    unit = np.where(np.abs(typical) > 1e-100, typical, np.inf)
    # All well-weighted secants count alike, or the diagonal would just repeat the nearest.
    norms = np.sqrt((steps**2).sum(axis=1, keepdims=True) + _CLEARLY**2)
    steps, changes = steps * kept / norms, changes * kept / (norms * unit[:, :, None])
    error_bounds = np.eye(steps.shape[2]) * np.where(kept, norms**-2, 1.0)
    along, found, penalty = steps, changes, _PULL / np.maximum(count[:, 0], 1)
    for _ in range(_WEIGHINGS):
        own = ((along * found).sum(axis=2) + penalty) / ((along**2).sum(axis=2) + penalty)
        missed = changes - own[:, :, None] * steps
        errors, blends = np.linalg.eigh(flip(missed) @ missed + error_bounds)
        # Some diagonal explains any one blend, so the least error counts twice.
        blends /= np.sqrt(np.abs(errors) + np.abs(errors[:, :1]) + 1e-10)[:, None, :]
        along, found = steps @ blends, changes @ blends
    explained = own[:, :, None] * along
    is_shown = np.linalg.eigvalsh(flip(explained) @ explained)[:, -2:-1] > _CLEARLY**2
    products = flip(steps) @ missed
    curvatures, rotation = np.linalg.eigh((products + flip(products)) / 2)
    missed = missed @ rotation
    squares = (missed**2).sum(axis=1)
    is_used = is_shown & (curvatures**2 > _SKIPPED**2 * squares) & (squares > _SKIPPED**2)
    factor = typical / np.where(is_used, 2 * curvatures, np.inf)
    return np.where(is_shown, own * typical, diagonal), missed, missed * factor[:, None, :]


def _bfgs(
    steps: Matrix, changes: Matrix, diagonal: Matrix, typical: Matrix
) -> tuple[Matrix, Matrix, Matrix]:
    """The BFGS update of the diagonal, in the form of `fit`, for the groups that are definite.

    Powell's update alone would make a convex function look like a saddle where it is unexplored.
    """
    sign, products = np.sign(typical)[:, :, None], flip(steps) @ changes
    curvatures, rotation = np.linalg.eigh(sign * (products + flip(products)) / 2)
    steps, changes = steps @ rotation, changes @ rotation
    squares = (steps**2).sum(axis=1)
    is_definite = (curvatures > -0.1 * np.abs(typical) * (squares + 1)).all(axis=1, keepdims=True)
    is_used = (
        is_definite & (curvatures**2 > 1e-4 * squares * (changes**2).sum(axis=1)) & (curvatures > 0)
    )
    diagonal = np.where(
        is_definite,
        typical * np.maximum(diagonal / np.where(typical, typical, 1.0), 0.01),
        diagonal,
    )
    steps, changes = steps * is_used[:, None, :], changes * is_used[:, None, :]
    prior, expected = np.abs(typical) + 1e-150, np.abs(diagonal)[:, :, None] * steps
    inner = flip(steps) @ expected + (
        prior + 1e-13 * np.abs(diagonal).max(axis=1, keepdims=True) * squares
    )[:, :, None] * np.eye(steps.shape[2])
    removed = flip(np.linalg.solve(inner, flip(expected)))
    added = changes / (np.abs(curvatures) + prior)[:, None, :]
    return (
        diagonal,
        np.concatenate([changes, expected], axis=2),
        sign / 2 * np.concatenate([added, -removed], axis=2),
    )


def flip(matrices: Matrix) -> Matrix:
    return matrices.swapaxes(-1, -2)
