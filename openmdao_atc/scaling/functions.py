"""The scales of the joint program's functions: the 2-norms of their scaled total derivatives.

Partial derivatives in the copies can overstate those a thousandfold, as where a stress is the small
difference of two displacements. So the copies move as the linearized links dictate, and a link's
scale is the least gap that would change one of its readers by that reader's scale.
"""

import numpy as np
from scipy.sparse.linalg import splu

from openmdao_atc.nlp.scales import function_scales, positive
from openmdao_atc.numerics.arrays import Matrix, Vector, peaks
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.protocol.joint import Joint

# Random directions from which the norm is estimated (Hutchinson, 1989). Each costs a linear solve.
_MOVES = 6
# The longest chain of links along which a gap's effect is followed.
_RELAYS = 2
# A total derivative counts as at least this share of the partial one, or a scale could be zero.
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
    """Shrink each link's scale to the gap that changes some function by its own scale."""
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
    """Random steps of the unknowns, scaled, that keep the links. None if those are singular."""
    count = joint.quantities.max() + 1
    copied = np.bincount(joint.quantities, is_copy) > 0
    by_quantity = Triplets(
        jacobian.rows,
        joint.quantities[jacobian.columns],
        jacobian.values * is_link[jacobian.rows],
        (is_link.size, count),
    )
    # Of a quantity's links, only the one that has the response is left once the copies are one.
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
