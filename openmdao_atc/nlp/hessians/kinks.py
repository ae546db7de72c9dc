"""Kinks, such as a linear table's breakpoints, from slopes that jump between nearby points.

No curvature describes a kink. The tangent from beyond it does, as in Kelley's (1960) method.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from openmdao_atc.nlp.hessians.secants import Secants
from openmdao_atc.numerics.arrays import Indices, Mask, Matrix, Vector, join
from openmdao_atc.numerics.triplets import Triplets

# Over a longer scaled step, a smooth function can pass for a kink.
_NEAR = 0.05
# A kink changes the slope this many times faster than a smooth function of unit scaled curvature.
_ABRUPT = 3.0
# A parabola's tangents meet halfway. A kink's meet at least this far from there, but by chance.
_OFF_CENTRE = 0.1
_ROUNDING = 1e3 * np.finfo(float).eps


@dataclass(frozen=True)
class Kinks:
    """Beyond each kink, a step adds `slopes @ step - gaps` to what the tangent here predicts."""

    slopes: Triplets
    gaps: Vector

    @classmethod
    def gathered(cls, parts: Sequence[tuple[Indices, "Kinks"]], size: int) -> "Kinks":
        """Each part comes with the places of its variables among all `size`."""
        slopes, gaps = Triplets.blocks([p.slopes for _, p in parts]), join(p.gaps for _, p in parts)
        columns = join((places for places, _ in parts), int)[slopes.columns]
        return cls(Triplets(slopes.rows, columns, slopes.values, (gaps.size, size)), gaps)

    @classmethod
    def none(cls, size: int) -> "Kinks":
        return cls(Triplets.placed([], (0, size)), np.zeros(0))

    def cost(self, step: Vector) -> float:
        return float(np.maximum(self.slopes @ step - self.gaps, 0.0).sum())


def find_kinks(secants: Secants, weights: Vector) -> tuple[Kinks, Mask | None]:
    """Each weighted function's nearest upward kink, and per entry, the secants that cross any."""
    steps, rows, size = secants.steps, secants.rows, secants.scales.size
    is_near = (secants.lengths < _NEAR) & (secants.lengths > 0)
    near = np.flatnonzero(is_near.any(axis=0))
    if not (near.size and rows.size):
        return Kinks.none(size), None
    moves = (steps[:, near] * secants.scales[:, None])[secants.columns]
    here, there = secants.slopes[:, -1:] * moves, secants.slopes[:, near] * moves

    def by_row(terms: Matrix) -> Matrix:
        starts = np.flatnonzero(np.diff(rows, prepend=-1))
        sums = np.zeros((weights.size, near.size))
        sums[rows[starts]] = np.add.reduceat(terms, starts)
        return sums

    values, lengths = secants.values, secants.lengths[:, near][secants.owners]
    jump, gaps = by_row(there - here), by_row(there) - (values[:, near] - values[:, -1:])
    is_abrupt = np.abs(jump) > _ABRUPT * lengths * by_row(np.abs(here) + np.abs(there))
    is_abrupt &= np.abs(jump) > _ROUNDING * np.abs(values[:, -1:])
    is_abrupt &= is_near[:, near][secants.owners]
    if not is_abrupt.any():
        return Kinks.none(size), None
    where = gaps / np.where(is_abrupt, jump, 1.0)
    crosses = is_abrupt & (np.abs(where - 0.5) > _OFF_CENTRE) & (np.abs(where - 0.5) < 0.5001)
    if not crosses.any():
        return Kinks.none(size), None
    crossing = np.zeros((rows.size, steps.shape[1]), bool)
    crossing[:, near] = crosses[rows]
    upward = crosses & (weights[:, None] * jump > 0)
    nearest, kinked = np.where(upward, lengths, np.inf).argmin(axis=1), upward.any(axis=1)
    changes = secants.slopes[np.arange(rows.size), near[nearest[rows]]] - secants.slopes[:, -1]
    slopes = Triplets(rows, secants.columns, changes, (weights.size, size)).scaled(
        weights, secants.scales
    )
    gaps = np.maximum(weights * gaps[np.arange(weights.size), nearest], 0.0)
    return Kinks(slopes.with_rows(kinked), gaps[kinked]), crossing
