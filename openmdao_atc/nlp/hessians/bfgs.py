"""The BFGS update, step by step along an element's path."""

import numpy as np

from openmdao_atc.numerics.arrays import Matrix


def along_path(steps: Matrix, changes: Matrix) -> Matrix | None:
    """The Hessian from these steps and gradient changes, a column each. None if none bends up.

    It starts from the diagonal that gives each variable's steps and changes the same size.
    """
    curvatures = (steps * changes).sum(axis=0)
    is_convex = curvatures > 1e-8 * np.linalg.norm(steps, axis=0) * np.linalg.norm(changes, axis=0)
    if not is_convex.any():
        return None
    steps, changes = (
        both[:, is_convex] / np.sqrt(curvatures[is_convex]) for both in (steps, changes)
    )
    moved, felt = (steps**2).sum(axis=1), (changes**2).sum(axis=1)
    hessian = np.diag(np.sqrt((felt + 1e-12 * felt.mean()) / (moved + 1e-12 * moved.mean())))
    for step, change in zip(steps.T, changes.T):
        expected = hessian @ step
        hessian += np.outer(change, change) - np.outer(expected, expected / (step @ expected))
    return hessian if np.isfinite(hessian).all() else None
