"""An element's block `sqrt(ρ) dy/ds / sqrt(ρ)`, where `y` answers the shifted target `s`.

Its eigenvalues are `ρ / (ρ + curvature)`: 0 where a constraint holds the element, 1 where it is
indifferent, and above 1 where its optimal objective is concave.
"""

import numpy as np

from openmdao_atc.numerics.arrays import Matrix, Vector

# The largest eigenvalue that a fit may claim.
_MOST_FITTED = 1.2


def restiffened(block: Matrix, ratios: Vector) -> Matrix:
    """The same element's block, once each slot's ρ has been multiplied by its ratio."""
    values, axes = np.linalg.eigh(block)
    roots = np.sqrt(ratios)[:, None] * axes * np.sqrt(np.maximum(values, 0.0))
    # The curvature in the unknowns that `roots` maps to responses, now with the new penalty.
    total = np.diag(np.maximum(1 - values, 0.0)) + roots.T @ roots
    return roots @ np.linalg.solve(total, roots.T)


def refitted(block: Matrix, shift: Vector, move: Vector) -> Matrix:
    """The symmetric rank-one update, after a `shift` of the targets has caused a `move`."""
    miss = move - block @ shift
    if abs(miss @ shift) <= 1e-6 * np.linalg.norm(miss) * np.linalg.norm(shift):
        return block
    values, axes = np.linalg.eigh(block + np.outer(miss, miss) / (miss @ shift))
    return (axes * np.clip(values, 0.0, _MOST_FITTED)) @ axes.T
