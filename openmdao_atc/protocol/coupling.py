"""Functions of several elements, as one of those elements sees them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from openmdao_atc.numerics.arrays import Indices, Matrix, Vector
from openmdao_atc.protocol.network import Penalty
from openmdao_atc.protocol.sample import Sample


@dataclass(frozen=True)
class CouplingTerms:
    """The coupling objective and relaxed constraints, with the others held fixed."""

    penalty: Penalty
    #: The functions' arguments, and those of them that are this element's slots `own`.
    arguments: Vector
    replaced: Indices
    own: Indices


@dataclass(frozen=True)
class Coupling(CouplingTerms):
    """With the functions themselves, which every element that feeds them may evaluate."""

    sample: Callable[[Vector, bool], Sample]

    def value(self, slots: Vector) -> float:
        sample = self._at(slots, linearized=False)
        return sample.objective + self.penalty.value(sample.slots)

    def gradient(self, slots: Vector) -> Vector:
        gradient = np.zeros(slots.size)
        sample = self._at(slots, linearized=True)
        slopes = sample.relaxed_gradient(self.penalty.gradient(sample.slots))
        gradient[self.own] = slopes[self.replaced]
        return gradient

    def stiffness(self, slots: Vector) -> Matrix:
        """A Hessian over the slots: the penalty's own part, and unit curvature for the rest."""
        slopes = self._at(slots, linearized=True).slot_jacobian.toarray()[:, self.replaced]
        hessian = np.zeros((slots.size, slots.size))
        penalty = slopes.T @ (2 * self.penalty.weights[:, None] ** 2 * slopes)
        hessian[np.ix_(self.own, self.own)] = penalty + np.eye(self.own.size)
        return hessian

    def _at(self, slots: Vector, linearized: bool) -> Sample:
        arguments = self.arguments.copy()
        arguments[self.replaced] = slots[self.own]
        return self.sample(arguments, linearized)
