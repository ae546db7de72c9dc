"""Functions of several elements, as one of those elements sees them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from openmdao_atc.numerics.arrays import Indices, Vector
from openmdao_atc.numerics.network import Pull

if TYPE_CHECKING:
    from openmdao_atc.numerics.local import Sample


@dataclass(frozen=True)
class Coupling:
    """The coupling objective and relaxed constraints, with the others held fixed."""

    sample: Callable[[Vector, bool], "Sample"]
    pull: Pull
    #: The functions' arguments, and those of them that are this element's slots `own`.
    arguments: Vector
    replaced: Indices
    own: Indices

    def value(self, slots: Vector) -> float:
        sample = self._at(slots, linearized=False)
        return sample.objective + self.pull.value(sample.slots)

    def gradient(self, slots: Vector) -> Vector:
        gradient = np.zeros(slots.size)
        gradient[self.own] = self._at(slots, linearized=True).relaxed_gradient(self.pull)[
            self.replaced
        ]
        return gradient

    def _at(self, slots: Vector, linearized: bool) -> "Sample":
        arguments = self.arguments.copy()
        arguments[self.replaced] = slots[self.own]
        return self.sample(arguments, linearized)
