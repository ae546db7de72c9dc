"""A function's size is what it changes by when the design moves by its own size.

Copies count as the design would move them. Taken one by one they can overstate that a thousandfold,
as where a stress is the small difference of two displacements. A link is then as small as the error
that its readers would notice.
"""

import numpy as np
from scipy.sparse.linalg import splu

from openmdao_atc.nlp.scales import function_scales, positive
from openmdao_atc.numerics.arrays import Matrix, Vector, peaks
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.protocol.joint import Joint

# Random moves of the design, from which a change through the links is estimated.
_MOVES = 6
# The longest chain of links along which an error is followed.
_RELAYS = 2
# Terms never count as cancelling to less than this share of themselves.
_CANCELLED = 1e-6


def joint_scales(
    joint: Joint, jacobian: Triplets, scales: Vector, signed_violations: Vector
) -> Vector:
    """Per function of the joint problem."""
    plain = function_scales(jacobian, scales, 0 * signed_violations)
    is_copy = np.zeros(scales.size, bool)
    is_copy[joint.unknowns[joint.copies]] = True
    is_link = np.isin(joint.row_quantities, joint.quantities[is_copy])
    readings = jacobian.scaled(1.0 * ~is_link, scales * is_copy)
    reads = readings.row_norms() > 0
    if (
        reads[1:].any()
        and (moves := _moves(joint, jacobian.scaled(1.0, scales), is_copy, is_link)) is not None
    ):
        changes = np.array([jacobian @ (scales * move) for move in moves])
        through = np.clip(np.sqrt(np.mean(changes**2, axis=0)), _CANCELLED * plain, plain)
        plain = np.where(reads, through, plain)
        plain = _as_noticed(
            joint, jacobian.scaled(1.0, scales * is_copy), plain, signed_violations, is_link
        )
    return positive(np.maximum(plain, np.abs(signed_violations)))


def _as_noticed(
    joint: Joint, on_copies: Triplets, plain: Vector, signed_violations: Vector, is_link: Vector
) -> Vector:
    """Shrink each link to the error that a function would notice, also by way of other links."""
    rows, quantities = on_copies.rows, joint.quantities[on_copies.columns]
    is_read, scales = (rows > 0) & (joint.row_quantities[rows] != quantities), plain.copy()
    for _ in range(_RELAYS):
        shares = np.abs(on_copies.values) / np.maximum(scales, np.abs(signed_violations))[rows]
        felt = np.maximum(peaks(quantities[is_read], shares[is_read], joint.quantities.size), 1.0)
        scales[is_link] = plain[is_link] / np.minimum(
            felt[joint.row_quantities[is_link]], 1 / _CANCELLED
        )
    return scales


def _moves(joint: Joint, jacobian: Triplets, is_copy: Vector, is_link: Vector) -> Matrix | None:
    """Random steps of the unknowns, in sizes, that keep the links. None if those are singular."""
    count = joint.quantities.max() + 1
    copied = np.bincount(joint.quantities, is_copy) > 0
    by_quantity = Triplets(
        jacobian.rows,
        joint.quantities[jacobian.columns],
        jacobian.values * is_link[jacobian.rows],
        (is_link.size, count),
    )
    # Of a kin's links, only the one that has the response is left once the copies are one.
    signs = np.sign(
        by_quantity.holding(
            by_quantity.values * (joint.row_quantities[by_quantity.rows] == by_quantity.columns)
        )
        @ np.ones(count)
    )
    links = Triplets(
        np.maximum(joint.row_quantities[by_quantity.rows], 0),
        by_quantity.columns,
        by_quantity.values * signs[by_quantity.rows],
        (count, count),
    )
    moves = np.random.default_rng(0).choice([-1.0, 1.0], (count, _MOVES))
    moves[np.bincount(joint.quantities, joint.follows) > 0] = 0.0
    try:
        square = links.with_rows(copied).with_columns(copied).tocsc()
        moves[copied] = (
            -splu(square).solve(links.with_rows(copied).tocsr() @ moves)
            if square.diagonal().all()
            else np.nan
        )
    except RuntimeError:
        return None
    return moves[joint.quantities].T if np.isfinite(moves).all() else None
