"""What is kept of an element's past: its linearizations, and the designs of earlier rounds."""

from collections.abc import Iterator, Set
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from openmdao_atc.nlp.hessians.secants import REMEMBERED
from openmdao_atc.protocol.sample import Sample

Design = TypeVar("Design")

#: The latest rounds whose designs can always be asked for.
RECENT = 31
# The most derivatives kept per element. Fewer linearizations are remembered where they are large.
_HISTORY_ENTRIES = 2**24


def remember(history: list[Sample], sample: Sample) -> None:
    """Make this the latest linearization."""
    if history and np.array_equal(history[-1].x, sample.x):
        return
    if history:  # Indices take twice the memory of values, so they are shared.
        sample = replace(sample, slopes=sample.jacobian.widened_to(history[-1].jacobian))
    others = [known for known in history if not np.array_equal(known.x, sample.x)]
    kept = int(np.clip(_HISTORY_ENTRIES // max(1, sample.jacobian.values.size), 5, REMEMBERED))
    history[:] = [*others, sample][-kept:]


class Trail(Generic[Design]):
    """Designs by round. One holds until the next is noted."""

    def __init__(self, start: Design) -> None:
        self._designs = {0: start}

    def note(self, round_number: int, design: Design, keep: Set[int] = frozenset()) -> None:
        self._designs[round_number] = design
        if old := list(self._designs)[1 : -RECENT - 1]:
            for stale in set(old) - {self._holding(kept) for kept in keep}:
                del self._designs[stale]

    def at(self, round_number: int) -> Design:
        return self._designs[self._holding(round_number)]

    def __iter__(self) -> Iterator[Design]:
        return iter(self._designs.values())

    def _holding(self, round_number: int) -> int:
        return next(noted for noted in reversed(self._designs) if noted <= round_number)
