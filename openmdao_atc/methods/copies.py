"""Copies of outputs: which response each stands for, and how large it is now."""

import numpy as np

from openmdao_atc.methods.state import State
from openmdao_atc.numerics.arrays import Vector, join

# A link's size never falls below these shares of its size at the start, and of its largest entry.
_OF_START, _OF_PEAK = 1e-6, 0.01


class Copies:
    def __init__(self, state: State) -> None:
        network, domains = state.network, state.elements.domains
        starts = [span.start for span in state.variable_spans]
        held = join(
            (
                np.where(d.slot_variables < 0, -1, d.slot_variables + k)
                for d, k in zip(domains, starts)
            ),
            int,
        )
        links = network.matrix[~network.spans].tocoo()
        row_of = np.full(network.matrix.shape[1], -1)
        row_of[links.col] = np.flatnonzero(~network.spans)[links.row]
        linked = np.flatnonzero(row_of[: held.size] >= 0)
        subjects = network.subjects[row_of[linked]]
        source = np.full(network.rows, -1)
        source[subjects[held[linked] < 0]] = linked[held[linked] < 0]
        is_copy = (held[linked] >= 0) & (source[subjects] >= 0)
        #: Per copy: its slot, its place among all the elements' variables, and its response's slot.
        self.slots, self.sources = linked[is_copy], source[subjects[is_copy]]
        self.variables = held[self.slots]
        #: Per row of the network, the slot of the response that it concerns, or -1.
        self.row_sources = source[network.subjects]
        self._links = np.unique(network.names, return_inverse=True)[1][row_of[self.slots]]

    def sizes(self, state: State, of_variables: Vector) -> Vector:
        """Per copy, its response's value or how far a unit step moves that, whichever is more.

        An output such as a moment of inertia can shrink a thousandfold on the way to the optimum.
        Measured by its size at the start, a copy of the wrong sign would then look close enough.
        """
        steps = [of_variables[span] for span in state.variable_spans]
        swings = join(
            np.linalg.norm(s.slot_jacobian * step, axis=1) for s, step in zip(state.samples, steps)
        )
        values = np.maximum(np.abs(state.values[self.sources]), np.abs(state.values[self.slots]))
        sizes = np.maximum(values, 0.3 * swings[self.sources])
        peaks = np.zeros(state.network.rows)
        np.maximum.at(peaks, self._links, sizes)
        floor = np.where(
            peaks[self._links] > 1e-12, np.maximum(_OF_PEAK * peaks[self._links], _OF_START), 1.0
        )
        return np.minimum(np.maximum(sizes, floor), np.maximum(1.0, values))
