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


class Observation(NamedTuple):
    point: Vector
    multipliers: Vector
    #: The driver's, which is minimized.
    objective: float
    #: Summed over all links and constraints.
    infeasibility: float
    excesses: Vector


class Trend:
    def __init__(self, tol: float) -> None:
        self._tol = tol
        self.rounds: deque[Observation] = deque(maxlen=_LONG)

    def gets_nowhere(self, caution: float, row_sizes: Vector) -> bool:
        """Whether a long stretch has brought no round that beats those before it."""
        if not (recent := self._last(_LONG)):
            return False
        # The sizes have changed meanwhile, so all rounds are measured in the present ones.
        offsets = (float(np.abs(seen.excesses / row_sizes).sum()) for seen in recent)
        recent = [seen._replace(infeasibility=offset) for seen, offset in zip(recent, offsets)]
        earlier, later = recent[:_PATIENCE], recent[_PATIENCE:]
        # A lower objective counts only where it wasn't bought with more infeasibility.
        fair = max(self._tol, *(seen.infeasibility for seen in earlier))

        def beats(new: Observation, old: Observation) -> bool:
            is_lower = new.objective < old.objective - caution * self._tol * abs(old.objective)
            is_nearer = max(new.infeasibility, self._tol) < 0.9 * old.infeasibility
            return is_nearer or (is_lower and new.infeasibility <= fair)

        return not any(all(beats(new, old) for old in earlier) for new in later)

    def stays_infeasible(self) -> bool:
        recent = [seen.infeasibility for seen in self._last(_PATIENCE + 1)]
        return bool(recent and min(recent[1:]) > 0.9 * recent[0])

    def stands_still(self, caution: float) -> bool:
        if not (recent := self._last(_PATIENCE + 1)):
            return False
        last, limit, moved = recent[-1], min(self._tol, _MOTIONLESS), self.moved()
        if max(seen.infeasibility for seen in recent) <= 0.1 * self._tol * last.multipliers.size:
            return moved <= limit * caution
        # Multipliers can take many rounds to push an element off a bound.
        repriced = max(largest(seen.multipliers - last.multipliers) for seen in recent)
        return max(moved, repriced) <= 1e-2 * limit

    def moved(self) -> float:
        recent = self._last(_PATIENCE + 1)
        return max((largest(seen.point - recent[-1].point) for seen in recent), default=np.inf)

    def _last(self, count: int) -> list[Observation]:
        """Empty until there are so many."""
        return list(self.rounds)[-count:] if len(self.rounds) >= count else []
