"""A code at one point, and the runs near it. Every run keeps to the bounds."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from openmdao_atc.codes.noise import POSITIONS, scatter
from openmdao_atc.errors import AnalysisFailure, probing
from openmdao_atc.numerics.arrays import Mask, Vector

#: The outputs at these inputs, or None where the code fails.
Run: TypeAlias = Callable[[Vector], Vector | None]
# What a step is multiplied by, in turn, until the code has an answer.
_DETOURS = (1.0, -1.0, 0.83, -0.83, 0.2, -0.2)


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
        """That move, or where the code fails a shorter or opposite one, and the outputs' change."""
        cause = ""
        for share in (1.0, 0.97, 0.93, 0.3, -1.0):
            x = self.x + share * move
            if share < 0 and ((x < self.lower) | (x > self.upper)).any():
                break
            try:
                with probing():
                    if (y := self.run(x)) is not None:
                        return x - self.x, y - self.y
            except AnalysisFailure as failure:
                cause = f" ({failure})"
        raise AnalysisFailure(f"it fails all around these inputs{cause}")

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

    def step(self, k: int, step: float, avoided: float = 0.0) -> tuple[float, Vector]:
        """Input `k`'s step as it could be taken, and the outputs' change.

        It keeps clear of the `avoided` one, so that the two give a curvature.
        """
        room = self.lower[k] - self.x[k], self.upper[k] - self.x[k]
        step = np.sign(step) * min(abs(step), 0.4 * (room[1] - room[0]))
        for factor in (*_DETOURS[:2], -2.0, *_DETOURS[2:], -1.7) if avoided else _DETOURS:
            x = self.x.copy()
            x[k] += factor * step
            taken = x[k] - self.x[k]
            is_new = taken != 0 and abs(taken - avoided) > 0.5 * abs(avoided)
            if is_new and room[0] <= taken <= room[1] and (y := self.run(x)) is not None:
                return float(taken), y - self.y
        raise AnalysisFailure("it fails on both sides of these inputs, so it has no derivatives")

    def slope(self, k: int, step: float) -> Vector:
        taken, change = self.step(k, step)
        return change / taken

    def parabola(self, k: int, step: float) -> tuple[Vector, Vector, list[Vector]]:
        """The outputs' slopes and curvatures in input `k`, and the changes that gave those."""
        a, first = self.step(k, step)
        b, second = self.step(k, -a, avoided=a)
        curvature = 2 * (first / a - second / b) / (a - b)
        return first / a - curvature * a / 2, curvature, [first, second]


def is_still(change: Vector, watched: Mask) -> Mask:
    return watched & (change == 0)
