"""The BFGS update, step by step along an element's path."""

import numpy as np

from openmdao_atc.numerics.arrays import Matrix

# A secant whose step and change are this near to orthogonal is skipped, as is usual for BFGS.
_SKIPPED = 1e-8
# The share of the mean that stands in for a variable which has not moved.
_UNMOVED = 1e-12


def along_path(steps: Matrix, changes: Matrix) -> Matrix | None:
    """The Hessian from these steps and gradient changes, a column each. None if none is convex.

    It starts from the diagonal that gives each variable's steps and changes the same norm.
    """
    curvatures = (steps * changes).sum(axis=0)
    norms = np.linalg.norm(steps, axis=0) * np.linalg.norm(changes, axis=0)
    is_convex = curvatures > _SKIPPED * norms
    if not is_convex.any():
        return None
    steps, changes = (
        both[:, is_convex] / np.sqrt(curvatures[is_convex]) for both in (steps, changes)
    )
    moved, felt = (steps**2).sum(axis=1), (changes**2).sum(axis=1)
    moved, felt = moved + _UNMOVED * moved.mean(), felt + _UNMOVED * felt.mean()
    hessian = np.diag(np.sqrt(felt / moved))
    for step, change in zip(steps.T, changes.T):
        expected = hessian @ step
        hessian += np.outer(change, change) - np.outer(expected, expected / (step @ expected))
    return hessian if np.isfinite(hessian).all() else None
