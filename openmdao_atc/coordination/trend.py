"""What the last few rounds say: whether a run still gets anywhere."""

from collections import deque
from typing import NamedTuple

import numpy as np

from openmdao_atc.numerics.arrays import Vector, largest

# Rounds without progress after which a run counts as stalled, or is tested for a conflict.
_PATIENCE = 5
_LONG = 25
# A scaled move that is no progress, however loose `tol` is.
_MOTIONLESS = 1e-6
# A scaled move over which linear models stay as they are.
_RESTING = 1e-3


class Observation(NamedTuple):
    point: Vector
    multipliers: Vector
    #: The driver's, which is minimized.
    objective: float
    #: Summed over all links and constraints.
    infeasibility: float
    agreed: bool


class Trend:
    def __init__(self, tol: float) -> None:
        self._tol = tol
        self.rounds: deque[Observation] = deque(maxlen=_LONG)

    def objective_rests(self, rounds: int, share: float) -> bool:
        """Whether it has stayed within this share of `tol` for so many rounds."""
        recent = [seen.objective for seen in self._last(rounds)]
        return bool(recent and np.ptp(recent) <= share * self._tol * abs(recent[-1]))

    def has_long_agreed_in_vain(self) -> bool:
        """Whether the objective has found no new low in a long stretch of agreement."""
        recent = self._last(_LONG)
        if not recent or not all(seen.agreed for seen in recent):
            return False
        objectives = [seen.objective for seen in recent]
        earlier, later = min(objectives[:_PATIENCE]), min(objectives[_PATIENCE:])
        return later >= earlier - 1e-2 * self._tol * abs(earlier)

    def stays_infeasible(self) -> bool:
        recent = [seen.infeasibility for seen in self._last(_PATIENCE + 1)]
        return bool(recent and min(recent[1:]) > 0.9 * recent[0])

    def is_at_rest(self) -> bool:
        return self._moved() <= _RESTING

    def stands_still(self, caution: float) -> bool:
        if not (recent := self._last(_PATIENCE + 1)):
            return False
        last, limit, moved = recent[-1], min(self._tol, _MOTIONLESS), self._moved()
        if max(seen.infeasibility for seen in recent) <= 0.1 * self._tol * last.multipliers.size:
            return moved <= limit * caution
        # Multipliers can take many rounds to push an element off a bound.
        repriced = max(largest(seen.multipliers - last.multipliers) for seen in recent)
        return max(moved, repriced) <= 1e-2 * limit

    def _moved(self) -> float:
        recent = self._last(_PATIENCE + 1)
        return max((largest(seen.point - recent[-1].point) for seen in recent), default=np.inf)

    def _last(self, count: int) -> list[Observation]:
        """Empty until there are so many."""
        return list(self.rounds)[-count:] if len(self.rounds) >= count else []
