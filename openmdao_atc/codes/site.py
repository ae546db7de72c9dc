"""A code at one point, and the runs near it. Every run keeps to the bounds."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from openmdao_atc.codes.noise import POSITIONS, scatter
from openmdao_atc.errors import AnalysisFailure, probing
from openmdao_atc.numerics.arrays import Mask, Vector
from openmdao_atc.numerics.retry import retry

#: The outputs at these inputs, or None where the code fails.
Run: TypeAlias = Callable[[Vector], Vector | None]
# The longest step, as a share of the range between the bounds. A longer one may fit neither way.
_LONGEST = 0.4


@dataclass(frozen=True)
class Site:
    run: Run
    x: Vector
    y: Vector
    lower: Vector
    upper: Vector

    def inward(self, lengths: Vector) -> Vector:
        """A move of every input by about so much. No two are in a simple ratio."""
        shares = np.random.default_rng(0).uniform(0.5, 0.9, self.x.size)
        above, below = self.upper - self.x, self.x - self.lower
        room = np.maximum(above, below) / POSITIONS[-1]
        return shares * np.minimum(lengths, room) * np.where(above >= below, 1.0, -1.0)

    def along(self, move: Vector) -> tuple[Vector, Vector]:
        """That move as it could be made, and the outputs' change."""
        return self._retried(probing()(self.run), move, (1.0, -1.0))

    def far(self, move: Vector) -> Vector | None:
        """The outputs after a move that may trip any guard of the code. None if it does."""
        with suppress(AnalysisFailure), probing():
            return self.run(np.clip(self.x + move, self.lower, self.upper))
        return None

    def noise_along(self, move: Vector) -> tuple[Vector, Vector]:
        """Per output: its noise, and how far it ranged, over a few such moves."""
        found = [self.along(position * move) for position in POSITIONS[1:]]
        positions = np.r_[0.0, [taken @ move / (move @ move) for taken, _ in found]]
        changes = np.array([0 * self.y, *(change for _, change in found)])
        return scatter(positions, changes), np.ptp(changes, axis=0)

    def step(
        self, k: int, step: float, sides: tuple[float, float] = (1.0, -1.0)
    ) -> tuple[float, Vector]:
        """Input `k`'s step as it could be taken, and the outputs' change."""
        move = np.zeros(self.x.size)
        move[k] = np.sign(step) * min(abs(step), _LONGEST * (self.upper[k] - self.lower[k]))
        taken, change = self._retried(self.run, move, sides)
        return float(taken[k]), change

    def slope(self, k: int, step: float) -> Vector:
        taken, change = self.step(k, step)
        return change / taken

    def parabola(self, k: int, step: float) -> tuple[Vector, Vector, list[Vector]]:
        """The outputs' slopes and curvatures in input `k`, and the changes that gave those."""
        a, first = self.step(k, step)
        b, second = self.step(k, a, sides=(-1.0, 2.0))
        curvature = 2 * (first / a - second / b) / (a - b)
        return first / a - curvature * a / 2, curvature, [first, second]

    def _retried(self, run: Run, move: Vector, sides: tuple[float, float]) -> tuple[Vector, Vector]:
        def attempt(multiple: float) -> Vector | None:
            x = self.x + multiple * move
            is_inside = ((self.lower <= x) & (x <= self.upper)).all()
            return run(x) if is_inside and (x != self.x).any() else None

        multiple, y = retry(attempt, sides)
        return (self.x + multiple * move) - self.x, y - self.y


def is_still(change: Vector, watched: Mask) -> Mask:
    return watched & (change == 0)
