"""Sellar's problem and the geometric program as plain functions, one per element."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import problems

from ..measure import Source


@dataclass(frozen=True)
class Element:
    """`function` maps the inputs to the objective, the response, then each constraint g <= 0."""

    inputs: tuple[str, ...]
    response: str | None
    function: Callable[..., Sequence[Any]]

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.inputs, self.response) if self.response else self.inputs


@dataclass(frozen=True)
class Split:
    """`variables` gives lower bound, start and upper bound. `source` is the OpenMDAO model."""

    source: Source
    variables: Mapping[str, tuple[float, float, float]]
    elements: tuple[Element, ...]

    def judge(self, design: Mapping[str, float]) -> tuple[float, float]:
        """The objective and the violation with consistent responses, as after `run_model`."""
        values = dict(design)
        for _ in range(100):
            outputs = []
            for element in self.elements:
                outputs.append(element.function(*(values[name] for name in element.inputs)))
                if element.response:
                    values[element.response] = outputs[-1][1]
        return sum(out[0] for out in outputs), max(0.0, *(g for out in outputs for g in out[2:]))


def _first(x: Any, z1: Any, z2: Any, y2: Any) -> list[Any]:
    y1 = z1**2 + z2 + x - 0.2 * y2
    return [x**2 + z2 + y1 + np.exp(-y2), y1, 3.16 - y1]


def _second(z1: Any, z2: Any, y1: Any) -> list[Any]:
    y2 = (y1**2) ** 0.25 + z1 + z2
    return [0.0, y2, y2 - 24.0]


def _top(z3: Any, z4: Any, z5: Any, z6: Any, z7: Any) -> list[Any]:
    cost = z3**2 + z4**-2 + 2 * z5**2 + z6**2 + z7**2
    return [cost, 0.0, (z3**-2 + z4**2) / z5**2 - 1, (z5**2 + z6**-2) / z7**2 - 1]


def _left(z8: Any, z9: Any, z10: Any, z11: Any) -> list[Any]:
    z3 = (z8**2 + z9**-2 + z10**-2 + z11**2) ** 0.5
    return [0.0, z3, (z8**2 + z9**2) / z11**2 - 1, (z8**-2 + z10**2) / z11**2 - 1]


def _right(z11: Any, z12: Any, z13: Any, z14: Any) -> list[Any]:
    z6 = (z11**2 + z12**2 + z13**2 + z14**2) ** 0.5
    return [0.0, z6, (z11**2 + z12**-2) / z13**2 - 1, (z11**2 + z12**2) / z14**2 - 1]


SELLAR = Split(
    problems.sellar,
    {
        "x": (0.0, 1.0, 10.0),
        "z1": (-10.0, 5.0, 10.0),
        "z2": (0.0, 2.0, 10.0),
        # The tools need bounds on the responses. These start at the model's own solution.
        "y1": (1.0, 25.59, 50.0),
        "y2": (0.0, 12.06, 50.0),
    },
    (Element(("x", "z1", "z2", "y2"), "y1", _first), Element(("z1", "z2", "y1"), "y2", _second)),
)

_START = (2.76, 0.25, 1.26, 4.64, 1.39, 0.67, 0.76, 1.7, 2.26, 1.41, 2.71, 2.66)
GEOMETRIC = Split(
    problems.michalek_two_level,
    {f"z{i}": (0.1, start, 10.0) for i, start in enumerate(_START, start=3)},
    (
        Element(("z3", "z4", "z5", "z6", "z7"), None, _top),
        Element(("z8", "z9", "z10", "z11"), "z3", _left),
        Element(("z11", "z12", "z13", "z14"), "z6", _right),
    ),
)
