"""Whether a long stretch of rounds still gets anywhere."""

from collections import deque

import numpy as np

from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.numerics.sample import NOISES

# The rounds that are looked at, and how many of them the later ones must beat.
_LONG, _EARLIER = 25, 5


class Trend:
    def __init__(self, tol: float) -> None:
        self._tol = tol
        #: Per round, the driver's objective and the joint functions' violations.
        self.rounds: deque[tuple[float, Vector]] = deque(maxlen=_LONG)

    def gets_nowhere(self, tolerance_factor: float, row_scales: Vector, noise: float) -> bool:
        """`noise` is the Lagrangian's. Among so many rounds, one would be lower by chance."""
        if len(self.rounds) < _LONG:
            return False
        # The sizes have changed meanwhile, so all rounds are measured in the present ones.
        recent = [
            (f, float(np.abs(signed_violations / row_scales).sum()))
            for f, signed_violations in self.rounds
        ]
        earlier, later = recent[:_EARLIER], recent[_EARLIER:]
        # A lower objective counts only where it wasn't bought with more infeasibility.
        fair = max(self._tol, *(infeasibility for _, infeasibility in earlier))

        def beats(new: tuple[float, float], old: tuple[float, float]) -> bool:
            is_lower = new[0] < old[0] - tolerance_factor * self._tol * abs(old[0]) - NOISES * noise
            return max(new[1], self._tol) < 0.9 * old[1] or (is_lower and new[1] <= fair)

        return not any(all(beats(new, old) for old in earlier) for new in later)
