"""Count a tool's calls of the elements."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from .splits import Element


class OutOfTime(Exception):
    """A setting ran for longer than the search allows."""


class Calls:
    """An element that remembers its results, so that a repeated point counts once."""

    def __init__(self, element: Element, deadline: float) -> None:
        self.element = element
        self.evaluated: dict[tuple[float, ...], np.ndarray] = {}
        self.linearized: dict[tuple[float, ...], np.ndarray] = {}
        #: To and from the element, where a tool's adapter counts them.
        self.bytes = 0
        self._deadline = deadline

    def values(self, x: Sequence[float]) -> np.ndarray:
        if time.process_time() > self._deadline:
            raise OutOfTime
        point = tuple(x)
        if point not in self.evaluated:
            self.evaluated[point] = np.array(self.element.function(*point), dtype=float)
        return self.evaluated[point]

    def jacobian(self, x: Sequence[float]) -> np.ndarray:
        point = tuple(x)
        if point not in self.linearized:
            steps = np.array(point) + 1e-30j * np.eye(len(point))
            self.linearized[point] = np.imag([self.element.function(*s) for s in steps]).T / 1e-30
        return self.linearized[point]

    # DMDO copies and pickles its functions, which must neither split the count nor slow it down.
    def __deepcopy__(self, memo: Any) -> "Calls":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Calls, (self.element, self._deadline)
