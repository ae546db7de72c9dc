"""How large things are in this round. The scales from the start go stale as the design moves."""

import numpy as np

from openmdao_atc.methods.copies import Copies
from openmdao_atc.methods.state import State
from openmdao_atc.numerics import curvature, qp
from openmdao_atc.numerics.arrays import Vector, join

# An error in a copy matters once, at its price, it comes to this many levels.
_PRICEY = 3.0
# A positive variable's size follows it down to this, or it would take many rounds to come back.
LEAST_SIZE = 0.02


class Measure:
    def __init__(self, state: State) -> None:
        self._state, self.copies = state, Copies(state)
        copies, x = self.copies.variables, state.point
        #: What its bounds keep positive, like a thickness, acts through its ratio to itself.
        self.positive = join((domain.lower > 0 for domain in state.elements.domains), bool)
        #: Per variable, a large but plausible change from here.
        self.sizes = np.maximum(1.0, np.abs(x))
        self.sizes[self.positive] = np.clip(2 * x, LEAST_SIZE, self.sizes)[self.positive]
        self.sizes[copies] = state.memory["sizes"][copies]
        self.sizes[copies] = self.copies.sizes(state, self.sizes)
        #: The objective's slope in a typical element, or near a minimum, some of its curvature.
        #: All weights and curvatures of the second-order method are multiples of it.
        self.level = self._level()

    def precisions(self, multipliers: Vector) -> Vector:
        """Per copy, the error that matters: its size, or less where its price is high."""
        network, sizes = self._state.network, self.sizes[self.copies.variables]
        prices = np.abs(network.matrix.T @ multipliers[: network.rows])[self.copies.slots]
        return sizes / np.maximum(1.0, prices * sizes / (_PRICEY * self.level))

    def of_rows(self, rows: qp.Rows, multipliers: Vector) -> Vector:
        """A link is measured against its value, a constraint against its slope or its slack."""
        state, copies = self._state, self.copies
        slopes = np.sqrt(rows.matrix.power(2) @ np.r_[self.sizes**2, np.ones(state.free.size)])
        slack = np.minimum(np.abs(rows.values - rows.lower), np.abs(rows.values - rows.upper))
        sizes = np.maximum(np.maximum(slopes, np.nan_to_num(slack, posinf=1.0)), 1e-6)
        sizes[: state.network.rows] = np.maximum(1.0, np.abs(state.values[state.network.responses]))
        of_sources = np.ones(state.values.size)
        of_sources[copies.sources] = self.precisions(multipliers)
        computed = np.flatnonzero(copies.row_sources >= 0)
        sizes[computed] = of_sources[copies.row_sources[computed]]
        return sizes

    def _level(self) -> float:
        state, last = self._state, float(self._state.memory["level"])
        if not state.round:
            return last
        slopes = []
        for history, span in zip(state.histories, state.variable_spans):
            sizes, objective = self.sizes[span], np.eye(1, history[-1].values.size)[0]
            bend = curvature.typical(curvature.secants(history[-4:], objective), sizes) or 0.0
            slopes.append(max(float(np.linalg.norm(history[-1].jacobian[0] * sizes)), 0.1 * bend))
        return float(np.clip(np.sqrt(np.mean(np.square(slopes))), max(last / 10, 1e-30), last * 10))
