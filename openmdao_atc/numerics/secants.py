"""An element's past linearizations, laid side by side."""

from collections.abc import Sequence

import numpy as np

from openmdao_atc.numerics.arrays import Indices, Matrix, Vector, distinct
from openmdao_atc.numerics.local import Sample
from openmdao_atc.numerics.triplets import Triplets

#: The most linearizations that are drawn on.
REMEMBERED = 30


class Secants:
    """Each array has a column per sample. The last is the present one."""

    def __init__(self, history: Sequence[Sample], sizes: Vector) -> None:
        history, self.sizes = history[-REMEMBERED:], sizes
        self.points = np.array([sample.x for sample in history]).T
        self.values = np.array([sample.values for sample in history]).T
        #: The Jacobians' entries, sorted by row.
        self.rows, self.columns, self.slopes = _on_one_pattern([s.jacobian for s in history])
        #: From the present point to each earlier one, in sizes.
        self.steps = (self.points[:, :-1] - self.points[:, -1:]) / sizes[:, None]


def _on_one_pattern(jacobians: list[Triplets]) -> tuple[Indices, Indices, Matrix]:
    """The rows and columns where any has an entry, and a column of values for each."""
    last, width = jacobians[-1], jacobians[-1].shape[1]
    if all(
        np.array_equal(other.columns, last.columns) and np.array_equal(other.rows, last.rows)
        for other in jacobians[:-1]
    ):
        return last.rows, last.columns, np.array([jacobian.values for jacobian in jacobians]).T
    keys = [jacobian.rows * width + jacobian.columns for jacobian in jacobians]
    pattern = distinct(*keys)
    values = np.zeros((pattern.size, len(jacobians)))
    for k, (own, jacobian) in enumerate(zip(keys, jacobians)):
        values[np.searchsorted(pattern, own), k] = jacobian.values
    return pattern // width, pattern % width, values
