"""Each variable's origin: zero, unless its magnitude far exceeds its plausible changes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from openmdao_atc.errors import AnalysisFailure, probing
from openmdao_atc.nlp.lengths import is_overstated, measure_lengths
from openmdao_atc.nlp.program import Limits, Point
from openmdao_atc.numerics.arrays import Vector, peaks
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.protocol.joint import Joint
from openmdao_atc.protocol.sample import Sample

Sampler = Callable[[Vector, bool], list[Sample | None]]

# A function this near to its limit is on it. At an earlier run's optimum, what is left of each
# violation would otherwise pass for a length, and all scales would shrink to a ten-thousandth.
_ON_LIMIT = 1e-4


class _Merged:
    """The joint problem, with all the unknowns that stand for one quantity moved as one."""

    def __init__(self, joint: Joint, base: Point, sample: Sampler) -> None:
        self._joint, self._given, self._sample = joint, base.x, sample
        self.firsts = np.unique(joint.quantities, return_index=True)[1]
        self.base = replace(base, x=base.x[self.firsts], slopes=self._merged(base.jacobian))

    def evaluate(self, x: Vector) -> Vector:
        self._at = self._given + (x - self.base.x)[self._joint.quantities]
        return self._joint.values(self._samples(False), self._at[self._joint.free])

    def linearize(self) -> Triplets:
        return self._merged(self._joint.jacobian(self._samples(True)))

    @probing()
    def _samples(self, linearized: bool) -> list[Sample]:
        found = [sample for sample in self._sample(self._at, linearized) if sample]
        if len(found) < len(self._joint.spans):
            raise AnalysisFailure("an element fails there")
        return found

    def _merged(self, jacobian: Triplets) -> Triplets:
        shape = jacobian.shape[0], self.firsts.size
        columns = self._joint.quantities[jacobian.columns]
        return Triplets(jacobian.rows, columns, jacobian.values, shape).merged()


def find_origins(
    joint: Joint, base: Point, sample: Sampler, nominal: Vector, stated: Vector, objective: float
) -> tuple[Vector, Vector]:
    """Per unknown, its origin and its length. An origin other than zero is a bound or the start."""
    merged = _Merged(joint, base, sample)
    at, x = merged.firsts, merged.base.x
    limits = Limits(
        joint.lower[at], joint.upper[at], joint.row_lower, joint.row_upper, nominal[at], stated[at]
    )
    guesses = np.minimum(np.abs(x), limits.width)
    # Copies aren't probed: a stiffness matrix with one entry changed may be singular.
    lengths = measure_lengths(
        merged, limits, merged.base, guesses, 0 * x, objective, ~joint.follows[at], _ON_LIMIT
    )
    # An output's range is the change that its inputs can cause.
    linear_changes = abs(merged.base.jacobian) @ lengths
    links = np.flatnonzero(joint.row_quantities >= 0)
    linear_changes = peaks(joint.row_quantities[links], linear_changes[links], x.size)
    ranges = np.maximum(_spreads(merged.base, lengths), linear_changes)
    nearest = np.where(x - limits.lower <= limits.upper - x, limits.lower, limits.upper)
    origins = np.where(np.abs(x - nearest) <= lengths, nearest, x)
    is_moved = is_overstated(np.abs(x), np.maximum(lengths, ranges))
    return np.where(is_moved, origins, 0.0)[joint.quantities], lengths[joint.quantities]


def _spreads(base: Point, lengths: Vector) -> Vector:
    """Per variable, the range of the values that lie on one scale with it.

    A node of a mesh can move only a little on its own, but far together with its neighbours.
    """
    x, jacobian = base.x, base.jacobian
    order = np.lexsort((x[jacobian.columns], jacobian.rows))
    rows, columns = jacobian.rows[order], jacobian.columns[order]
    left, right = columns[:-1], columns[1:]
    is_near = ~is_overstated(np.abs(x[left] - x[right]), np.minimum(lengths[left], lengths[right]))
    is_near &= rows[:-1] == rows[1:]
    pairs = sp.coo_matrix((np.ones(is_near.sum()), (left[is_near], right[is_near])), 2 * x.shape)
    count, groups = connected_components(pairs, directed=False)
    offsets = x - x[np.unique(groups, return_index=True)[1]][groups]
    return (peaks(groups, offsets, count) + peaks(groups, -offsets, count))[groups]
