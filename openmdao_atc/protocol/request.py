"""What an element is asked to solve."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.protocol.coupling import Coupling
from openmdao_atc.protocol.network import Penalty
from openmdao_atc.protocol.sample import Sample


@dataclass(frozen=True)
class Request:
    """One relaxed subproblem: minimize `objective + penalty(slots) + coupling(slots)`."""

    start: Vector
    penalty: Penalty
    coupling: Coupling | None = None
    #: Where the element was linearized before, oldest first.
    history: Sequence[Sample] = ()
    #: Per variable, a large but plausible change, and what the objective changes by over that.
    scales: Vector | float = 1.0
    objective_scale: float = 1.0
    #: Those of the element's constraints, where the method has an estimate.
    multipliers: Vector | None = None
    #: 0 while a method seeks only feasibility.
    objective_weight: float = 1.0
    #: How far the solution is likely to lie from `start`, in scales, and how far it may.
    step_length: float = 1.0
    move_limit: Vector | float = np.inf
    #: A gain in the relaxed objective that isn't worth another iteration. 0 solves it fully.
    negligible: float = 0.0
    iterations: int = 100
    #: The share of its move that the answer may be off by. Above 0, the targets and multipliers
    #: are those of a joint step, so the answer is expected to meet them.
    accuracy: float = 0.0
    #: Otherwise a solve ends with a step of this share of its move, and has no derivatives there.
    last_step: float = 0.0

    def weights(self, multipliers: Vector, slots: Vector) -> Vector:
        """Of the element's functions, in the Lagrangian."""
        return np.concatenate([[self.objective_weight], multipliers, self.slope(slots)])

    def relaxed(self, sample: Sample) -> float:
        """The objective that is to be minimized."""
        value = self.objective_weight * sample.objective + self.penalty.value(sample.slots)
        return value + (self.coupling.value(sample.slots) if self.coupling else 0.0)

    def slope(self, slots: Vector) -> Vector:
        """The penalty's gradient."""
        return self.penalty.gradient(slots) + (
            self.coupling.gradient(slots) if self.coupling else 0.0
        )

    def stiffness(self, slots: Vector) -> Triplets:
        """A convex Hessian of the penalty."""
        own = Triplets.diagonal(2 * self.penalty.weights**2)
        return own + Triplets.of(self.coupling.stiffness(slots)) if self.coupling else own
