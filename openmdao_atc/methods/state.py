"""What the loop carries from round to round, and a method reads and updates."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from openmdao_atc.numerics.arrays import Vector, join, locate
from openmdao_atc.numerics.sample import Elements, Sample
from openmdao_atc.numerics.secants import REMEMBERED
from openmdao_atc.protocol.coupling import Coupling
from openmdao_atc.protocol.joint import Joint
from openmdao_atc.protocol.network import NO_WEIGHT, Network, Penalty

# The most derivatives kept per element. Fewer linearizations are remembered where they are large.
_HISTORY_ENTRIES = 2**24


@dataclass(frozen=True)
class Meaning:
    """How the scaled numbers relate to the user's."""

    #: Per row, the size of one scaled unit in the model's units.
    sizes: Vector
    #: The user's objective is `objective_size * scaled + objective_offset`.
    objective_size: float
    objective_offset: float
    #: What the driver's objective has beyond the elements' own, in their scale.
    constant: float
    #: What a typical element's objective changed by over one size, at the start.
    level: float


@dataclass
class State:
    """A run between rounds. Everything is scaled, unless the driver has `normalize=False`.

    Attributes
    ----------
    round : int
        The round that has just ended, from 1.
    multipliers, weights : ndarray
        `v` and `w` in `f + v @ c + |w * c|^2`, one per row. A method updates them.
    inconsistency : ndarray
        `c`, target less response, one per row.
    objective : float
        The sum of the elements' own objectives, `f`.
    memory : dict of str to ndarray
        Whatever a method keeps between rounds. It is recorded, so a restart gets it back.
    """

    network: Network
    elements: Elements
    meaning: Meaning
    tol: float
    samples: list[Sample]
    #: The network's values: the elements' slots, then the free ones.
    values: Vector
    multipliers: Vector
    weights: Vector
    #: Per element: where it was linearized, oldest first, and how far its last solve moved.
    histories: list[list[Sample]]
    moved: Vector
    round: int = 0
    #: Whether the last round reached every level. A nested schedule's inner passes don't.
    swept: bool = True
    memory: dict[str, Vector] = field(default_factory=dict)
    #: The default method's `Coordinator`, which holds that method's own state.
    coordinator: Any = None
    #: Per joint unknown, a large but plausible change. A method may keep them current.
    sizes: Vector = field(init=False)

    def __post_init__(self) -> None:
        self.sizes = np.maximum(1.0, np.abs(self.joint.point(self.samples, self.free)))

    @cached_property
    def joint(self) -> Joint:
        return Joint(self.network, self.elements.domains)

    @property
    def inconsistency(self) -> Vector:
        return self.network.matrix @ self.values

    @property
    def objective(self) -> float:
        return sum(sample.objective for sample in self.samples)

    @property
    def relaxed_objective(self) -> float:
        c = self.inconsistency
        return float(self.objective + self.multipliers @ c + np.sum((self.weights * c) ** 2))

    @property
    def free(self) -> Vector:
        return self.values[self.network.free]

    @property
    def point(self) -> Vector:
        return join(sample.x for sample in self.samples)

    def penalty(self, element: int) -> Penalty:
        """The penalty that this element sees, with all other values held fixed."""
        network, tied = self.network, self.network.tied
        multipliers, weights = self.multipliers, self.weights
        if network.coupler is not None:  # The coupling functions take the ties' place.
            multipliers, weights = multipliers * ~tied, np.where(tied, NO_WEIGHT, weights)
        return network.penalty(network.slots[element], self.values, multipliers, weights)

    def coupling(self, element: int) -> Coupling | None:
        """The nonlinear coupling functions that this element sees, if it feeds any."""
        network = self.network
        sources = network.responses[network.tied]
        own = locate(sources, network.slots[element])
        if network.coupler is None or (own < 0).all():
            return None
        sample = partial(self.elements.sample, network.coupler)
        fed = np.flatnonzero(own >= 0)
        return Coupling(sample, self.penalty(network.coupler), self.values[sources], fed, own[fed])

    def settle(self, host: int) -> None:
        self.network.settle(host, self.values, self.multipliers, self.weights)

    def accept(self, element: int, visited: list[Sample]) -> None:
        """Move the element to the last of these samples, and keep their derivatives."""
        for sample in visited:
            if sample.is_linearized:
                self.remember(element, sample)
        self.samples[element] = visited[-1]
        self.values[self.network.slots[element]] = visited[-1].slots

    def remember(self, element: int, sample: Sample) -> None:
        """Make this the element's latest linearization."""
        history = self.histories[element]
        if history and np.array_equal(history[-1].x, sample.x):
            return
        if history:  # Indices take twice the memory of values, so they are shared.
            sample = replace(sample, slopes=sample.jacobian.widened_to(history[-1].jacobian))
        others = [known for known in history if not np.array_equal(known.x, sample.x)]
        kept = int(np.clip(_HISTORY_ENTRIES // max(1, sample.jacobian.values.size), 5, REMEMBERED))
        history[:] = [*others, sample][-kept:]

    def move_to(self, samples: list[Sample], free: Vector) -> None:
        for element, sample in enumerate(samples):
            self.accept(element, [sample])
        self.values[self.network.free] = free

    def linearize(self) -> bool:
        """Give every sample its derivatives. False if some element has none there."""
        for element, sample in enumerate(self.samples):
            known = (s for s in self.histories[element] if np.array_equal(s.x, sample.x))
            self.accept(element, [next(known, sample)])
        if not all(sample.is_linearized for sample in self.samples):
            for element, found in enumerate(self.elements.linearize([s.x for s in self.samples])):
                if found:
                    self.accept(element, [found])
        return all(sample.is_linearized for sample in self.samples)
