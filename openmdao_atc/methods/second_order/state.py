"""A run in which the coordinator holds every element's point and derivatives."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from openmdao_atc.methods.state import State
from openmdao_atc.numerics.arrays import Indices, Mask, Vector
from openmdao_atc.numerics.graphs import depths
from openmdao_atc.protocol.element import Element
from openmdao_atc.protocol.executor import Executor
from openmdao_atc.protocol.joint import Joint
from openmdao_atc.protocol.memory import remember
from openmdao_atc.protocol.sample import Domain, Sample

# A longer chain of elements runs side by side, as a loop does, or it would run in series.
_DEEPEST = 8


@dataclass(frozen=True)
class Wave:
    """Elements that run together, with their copies of earlier waves' outputs and of their own."""

    elements: list[int]
    fed: Indices
    inner: Indices


@dataclass(kw_only=True)
class JointState(State):
    executor: Executor
    #: Per element: its bounds, where it stands, and where it was linearized, oldest first.
    domains: list[Domain]
    samples: list[Sample]
    histories: list[list[Sample]]
    #: Per joint unknown, a large but plausible change.
    scales: Vector
    #: The elements that run a code.
    expensive: frozenset[int]

    @cached_property
    def joint(self) -> Joint:
        return Joint(self.network, self.domains)

    @cached_property
    def is_expensive(self) -> Mask:
        """Per joint unknown, whether it is such an element's."""
        mask = np.zeros(self.joint.lower.size, bool)
        for element in self.expensive:
            mask[self.joint.spans[element]] = True
        return mask

    @cached_property
    def waves(self) -> list[Wave]:
        joint, ends = self.joint, np.cumsum([sample.slots.size for sample in self.samples])
        writers, readers = (
            np.searchsorted(ends, at, "right") for at in (joint.sources, joint.copies)
        )
        level = depths(set(zip(writers.tolist(), readers.tolist())), ends.size + 1)
        if level[:-1].max() >= _DEEPEST and not self.expensive:
            level[:-1] = 0
        level[-1] = level[:-1].max()  # The coordinator's own copies.
        waves = []
        for depth in range(level[-1] + 1):
            is_own, is_fed = level[readers] == depth, level[writers] < depth
            parts = level[:-1] == depth, is_own & is_fed, is_own & ~is_fed
            elements, fed, inner = map(np.flatnonzero, parts)
            waves.append(Wave(elements.tolist(), fed, inner))
        return waves

    def evaluate(self, points: list[Vector], linearized: bool = False) -> list[Sample | None]:
        messages = {e: (x, linearized) for e, x in enumerate(points)}
        return list(self.executor.send(Element.sample, messages).values())

    def accept(self, element: int, visited: list[Sample]) -> None:
        """Move the element to the last of these samples, and keep their derivatives."""
        for sample in visited:
            if sample.is_linearized:
                remember(self.histories[element], sample)
        self.samples[element], self.objectives[element] = visited[-1], visited[-1].objective
        self.values[self.network.slots[element]] = visited[-1].slots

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
            for element, found in enumerate(self.evaluate([s.x for s in self.samples], True)):
                if found:
                    self.accept(element, [found])
        return all(sample.is_linearized for sample in self.samples)
