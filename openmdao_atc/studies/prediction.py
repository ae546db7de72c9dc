"""The predictor of a continuation method (Allgower and Georg, 1990)."""

from collections.abc import Sequence

import numpy as np

from openmdao_atc.numerics.arrays import Vector

# A cubic at most. Higher orders mostly magnify the solutions' own errors.
_MOST_POINTS = 4
# The sum of the weights' magnitudes is that magnification. One even step by a cubic has 15.
_MOST_MAGNIFIED = 30.0


def prediction_weights(levels: Sequence[float], level: float) -> Vector:
    """Lagrange's, for the polynomial through the first few of these levels."""
    weights = np.eye(1, len(levels))[0]
    for count in range(2, min(len(levels), _MOST_POINTS) + 1 if np.isfinite(level) else 0):
        known = np.array(levels[:count])
        found = np.array(
            [np.prod((level - known[known != own]) / (own - known[known != own])) for own in known]
        )
        if np.abs(found).sum() <= _MOST_MAGNIFIED:
            weights[:count] = found
    return weights
