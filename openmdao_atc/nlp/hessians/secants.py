"""Elements' past linearizations, laid side by side."""

from collections import defaultdict
from collections.abc import Sequence
from copy import copy

import numpy as np

from openmdao_atc.nlp.hessians.fitting import WIDE
from openmdao_atc.nlp.program import Point
from openmdao_atc.numerics.arrays import Indices, Matrix, Vector, distinct, join, spans
from openmdao_atc.numerics.triplets import Triplets

#: The most linearizations that are drawn on.
REMEMBERED = 30
# More elements at once would take more memory, and no less time.
_TOGETHER = 50


def alike(histories: Sequence[Sequence[Point]]) -> list[list[int]]:
    """The elements, in sets that can share one `Secants`. A small one's time is all overhead."""
    sets = defaultdict(list)
    for element, history in enumerate(histories):
        width = history[-1].x.size
        sets[width, len(history), element if width > WIDE else -1].append(element)
    return [own[k : k + _TOGETHER] for own in sets.values() for k in range(0, len(own), _TOGETHER)]


class Secants:
    """Of elements that are `alike`, one below the other.

    Each array has a column per sample. The last is the present one.
    """

    def __init__(self, histories: Sequence[Sequence[Point]], scales: Vector) -> None:
        histories, self.scales = [history[-REMEMBERED:] for history in histories], scales
        #: How many elements there are, and the variables of each.
        self.count, self.width = len(histories), histories[0][-1].x.size
        self.points = np.hstack([[sample.x for sample in history] for history in histories]).T
        self.values = np.hstack([[sample.values for sample in history] for history in histories]).T
        heights = [history[-1].values.size for history in histories]
        #: Per function, its element.
        self.owners = np.repeat(np.arange(self.count), heights)
        parts = [_on_one_pattern([sample.jacobian for sample in history]) for history in histories]
        #: The Jacobians' entries, sorted by row.
        self.rows = join((part[0] + at.start for part, at in zip(parts, spans(heights))), int)
        self.columns = join((part[1] + k * self.width for k, part in enumerate(parts)), int)
        self.slopes = np.vstack([part[2] for part in parts]) if self.count > 1 else parts[0][2]
        self._measure_steps()

    def before(self) -> "Secants":
        """As they were without the present sample."""
        earlier = copy(self)
        earlier.points, earlier.values = self.points[:, :-1], self.values[:, :-1]
        earlier.slopes = self.slopes[:, :-1]
        earlier._measure_steps()
        return earlier

    def _measure_steps(self) -> None:
        #: From the present point to each earlier one, scaled, and each element's longest move.
        self.steps = (self.points[:, :-1] - self.points[:, -1:]) / self.scales[:, None]
        by_element = self.steps.reshape(self.count, self.width, self.steps.shape[1])
        self.lengths = np.abs(by_element).max(axis=1, initial=0.0)


def _on_one_pattern(jacobians: list[Triplets]) -> tuple[Indices, Indices, Matrix]:
    """The rows and columns where any has an entry, and a column of values for each."""
    last, width = jacobians[-1], jacobians[-1].shape[1]
    odd = [k for k, jacobian in enumerate(jacobians) if not jacobian.has_pattern_of(last)]
    if not odd:
        return last.rows, last.columns, np.array([jacobian.values for jacobian in jacobians]).T
    keys = {k: jacobians[k].rows * width + jacobians[k].columns for k in [*odd, -1]}
    pattern = distinct(*keys.values())
    places = {k: np.searchsorted(pattern, own) for k, own in keys.items()}
    values = np.zeros((pattern.size, len(jacobians)), order="F")
    for k, jacobian in enumerate(jacobians):
        values[places.get(k, places[-1]), k] = jacobian.values
    return pattern // width, pattern % width, values
