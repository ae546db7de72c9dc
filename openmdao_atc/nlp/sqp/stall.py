"""The test for a stall: no late iterate dominates all of some early ones.

That is the filter's test (Fletcher and Leyffer, 2002), over a window of iterations.
"""

from collections import deque

import numpy as np

from openmdao_atc.nlp.program import NOISES
from openmdao_atc.numerics.arrays import Vector

# The iterations that are looked at, and how many early ones a later one must beat. A filter method
# is not monotone, so a shorter window would stop runs that are under way.
_WINDOW, _EARLY = 25, 5
# The share of its violation that an iterate may keep, and still count as more feasible.
_MORE_FEASIBLE = 0.9


class StallTest:
    def __init__(self, tol: float) -> None:
        self._tol = tol
        self._iterates: deque[tuple[float, Vector]] = deque(maxlen=_WINDOW)

    @property
    def objectives(self) -> list[float]:
        return [objective for objective, _ in self._iterates]

    def note(self, objective: float, violations: Vector) -> None:
        self._iterates.append((objective, violations))

    def clear(self) -> None:
        self._iterates.clear()

    def has_stalled(self, tolerance_factor: float, row_scales: Vector, noise: float) -> bool:
        """`noise` is the Lagrangian's. Among so many iterates, one would be lower by chance."""
        if len(self._iterates) < _WINDOW:
            return False
        # The scales have changed meanwhile, so all iterates are measured in the present ones.
        iterates = [(f, float(np.abs(own / row_scales).sum())) for f, own in self._iterates]
        early, late = iterates[:_EARLY], iterates[_EARLY:]
        # A lower objective counts only where it wasn't bought with more violation.
        most_violation = max(self._tol, *(violation for _, violation in early))

        def beats(new: tuple[float, float], old: tuple[float, float]) -> bool:
            margin = tolerance_factor * self._tol * abs(old[0]) + NOISES * noise
            is_lower = new[0] < old[0] - margin and new[1] <= most_violation
            return is_lower or max(new[1], self._tol) < _MORE_FEASIBLE * old[1]

        return not any(all(beats(new, old) for old in early) for new in late)
