"""Where a run measures each variable from: zero, unless that says nothing of its size."""

from collections.abc import Callable

import numpy as np

from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.numerics.joint import Joint
from openmdao_atc.numerics.local import Sample
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.scaling.lengths import Limits, Point, is_overstated, measure_lengths

Sampler = Callable[[Vector, bool], list[Sample | None]]


class _Merged:
    """The joint problem, with all the unknowns that stand for one quantity moved as one."""

    def __init__(self, joint: Joint, base: Point, sample: Sampler) -> None:
        self._joint, self._given, self._sample = joint, base.x, sample
        self.firsts = np.unique(joint.kin, return_index=True)[1]
        self.base = Point(base.x[self.firsts], base.values, self._merged(base.jacobian))

    def evaluate(self, x: Vector) -> Vector:
        self._at = self._given + (x - self.base.x)[self._joint.kin]
        return self._joint.values(self._samples(False), self._at[self._joint.free])

    def linearize(self) -> Triplets:
        return self._merged(self._joint.jacobian(self._samples(True)))

    def _samples(self, linearized: bool) -> list[Sample]:
        found = [sample for sample in self._sample(self._at, linearized) if sample]
        if len(found) < len(self._joint.spans):
            raise AnalysisFailure("an element fails there")
        return found

    def _merged(self, jacobian: Triplets) -> Triplets:
        shape = jacobian.shape[0], self.firsts.size
        columns = self._joint.kin[jacobian.columns]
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
    # Some copies, like a stiffness matrix, are fit to be read only as a design gave them.
    lengths = measure_lengths(
        merged, limits, merged.base, guesses, 0 * x, objective, ~joint.follows[at]
    )
    nearest = np.where(x - limits.lower <= limits.upper - x, limits.lower, limits.upper)
    origins = np.where(np.abs(x - nearest) <= lengths, nearest, x)
    return np.where(is_overstated(np.abs(x), lengths), origins, 0.0)[joint.kin], lengths[joint.kin]
