"""What is kept of an element's past: its linearizations, and the designs of earlier rounds."""

from collections.abc import Iterator, Set
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np

from openmdao_atc.nlp.hessians.secants import REMEMBERED
from openmdao_atc.numerics.triplets import Triplets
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


class Journal:
    """An element's checkpoints. Each has only the linearizations that the earlier ones lack."""

    def __init__(self) -> None:
        self._written: list[Sample] = []

    def write(self, sample: Sample, history: list[Sample], moved: float) -> dict[str, Any]:
        known = {id(written) for written in self._written}
        new = [s for s in history if id(s) not in known]
        self._written = list(history)
        return {
            "point": sample.x,
            "moved": moved,
            "history_length": len(history),
            "linearizations": [
                {"x": s.x, "values": s.values, "jacobian": vars(s.jacobian)} for s in new
            ],
        }


def recall(stored: dict[str, Any], sample: Sample, history: list[Sample]) -> Sample:
    """Put a checkpoint's linearizations, if it has any, into `history`. Returns the sample."""
    if not stored.get("linearizations"):
        return sample
    history[:] = [
        Sample(
            s["x"],
            s["values"],
            Triplets(**{**s["jacobian"], "shape": tuple(s["jacobian"]["shape"])}),
            constraint_count=sample.constraint_count,
        )
        for s in stored["linearizations"]
    ]
    # A sample that was linearized must be so again, or the next solve would differ.
    return history[-1] if np.array_equal(history[-1].x, sample.x) else sample
