"""All the elements and links as one set of functions, for those who coordinate them.

The unknowns are the elements' variables, then the network's free values. The functions are the
objective, the network's rows, and then each element's constraints.
"""

import numpy as np
import scipy.sparse as sp

from openmdao_atc.numerics.arrays import Sparse, Vector, join, signed_violation, spans, without
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.protocol.network import Network
from openmdao_atc.protocol.sample import Domain, Sample, inside

# A link counts as this many constraints, so that what can't be met shows on the constraints.
_LINK_PRIORITY = 10.0


class Joint:
    def __init__(self, network: Network, domains: list[Domain]) -> None:
        self.network, free = network, network.free.size
        self.spans = spans(domain.lower.size for domain in domains)
        self.lower = np.r_[join(domain.lower for domain in domains), network.lower]
        self.upper = np.r_[join(domain.upper for domain in domains), network.upper]
        self.free = slice(self.lower.size - free, self.lower.size)
        agreed = np.zeros(network.rows)
        self.row_lower = np.r_[-np.inf, agreed, join(d.constraint_lower for d in domains)]
        self.row_upper = np.r_[np.inf, agreed, join(d.constraint_upper for d in domains)]
        self._limits = self.row_lower, self.row_upper
        self.links = slice(1, 1 + network.rows)
        #: Per function, how much its violation counts.
        self.priorities = np.ones(self.row_lower.size)
        self.priorities[self.links][~network.spans] = _LINK_PRIORITY
        local = spans(domain.constraint_lower.size for domain in domains)
        self.constraints = [
            slice(self.links.stop + s.start, self.links.stop + s.stop) for s in local
        ]

        # The functions are sums of the elements' own, stacked, and of the free values.
        self._stacks = spans(1 + d.constraint_lower.size + d.slot_variables.size for d in domains)
        height = self._stacks[-1].stop
        slots = (
            np.arange(s.stop - d.slot_variables.size, s.stop) for s, d in zip(self._stacks, domains)
        )
        self._of_values = np.r_[join(slots, int), height + np.arange(free)]
        own = without(np.arange(height), self._of_values)
        is_objective = np.isin(own, [stack.start for stack in self._stacks])
        links = network.matrix.tocoo()
        rows = np.where(is_objective, 0, network.rows + np.cumsum(~is_objective))
        self._sums = sp.csr_matrix(
            (
                np.r_[np.ones(own.size), links.data],
                (np.r_[rows, 1 + links.row], np.r_[own, self._of_values[links.col]]),
            ),
            (self.row_lower.size, height + free),
        )

        held = join(
            (
                np.where(d.slot_variables < 0, -1, d.slot_variables + s.start)
                for d, s in zip(domains, self.spans)
            ),
            int,
        )
        #: Per position in the network's values, the unknown that it is, or -1 where it is computed.
        self.unknowns = np.r_[held, np.arange(self.free.start, self.free.stop)]
        subjects, is_held = network.value_subjects, self.unknowns >= 0
        quantities = network.rows + np.arange(self.lower.size)
        quantities[self.unknowns[is_held]] = subjects[is_held]
        #: Per unknown, a number that it shares with all that stand for the same quantity.
        names, self.quantities = np.unique(quantities, return_inverse=True)
        #: Per function, the quantity whose link it is, or -1.
        self.row_quantities = np.full(self.row_lower.size, -1)
        self.row_quantities[self.links] = np.searchsorted(names, network.subjects)
        sources = np.full(network.rows, -1)
        sources[subjects[~is_held]] = np.flatnonzero(~is_held)
        sources[network.subjects[network.spans]] = -1
        #: The positions in the network's values that copy an output, and those of the outputs.
        self.copies = np.flatnonzero(is_held & (sources[subjects] >= 0))
        self.sources = sources[subjects[self.copies]]
        #: Per copy, a function that is one of its links.
        self.copy_links = (
            1 + network.rows_of(self.copies)[np.cumsum(network.row_counts[self.copies]) - 1]
        )
        #: The unknowns that follow from others: copies of outputs, and slacks.
        self.follows = np.zeros(self.lower.size, bool)
        self.follows[self.unknowns[np.r_[self.copies, network.responses[network.spans]]]] = True

    def point(self, samples: list[Sample], free: Vector) -> Vector:
        return join([*(sample.x for sample in samples), free])

    def values(self, samples: list[Sample], free: Vector) -> Vector:
        return self._sums @ join([*(sample.values for sample in samples), free])

    def noise(self, samples: list[Sample]) -> Vector:
        """Per function, how far its value may be off."""
        stacked = join(sample.noise for sample in samples)
        return np.sqrt(abs(self._sums) @ np.r_[stacked**2, np.zeros(self.network.free.size)])

    def keep_inside(self, noise: Vector, scales: Vector) -> None:
        self.row_lower, self.row_upper = inside(*self._limits, noise, scales)

    def jacobian(self, samples: list[Sample]) -> Triplets:
        free = Triplets.diagonal(np.ones(self.network.free.size))
        stacked = Triplets.blocks([*(sample.jacobian for sample in samples), free])
        # A variable whose bounds meet has no effect that counts.
        return Triplets.of(self._sums @ stacked.tocsr()).scaled(
            1.0, 1.0 * (self.lower < self.upper)
        )

    def feedback(self, samples: list[Sample]) -> Sparse:
        """Per copy of an output, the slopes of its response in all such copies."""
        stacked = Triplets.blocks([sample.jacobian for sample in samples]).tocsr()
        stacked.resize(stacked.shape[0], self.lower.size)
        return stacked[self._of_values[self.sources]][:, self.unknowns[self.copies]]

    def signed_violation(self, values: Vector) -> Vector:
        return signed_violation(values, self.row_lower, self.row_upper)

    def own_weights(self, weights: Vector) -> list[Vector]:
        """Per element, the weights of its own functions in `weights @ functions`."""
        stacked = weights @ self._sums
        return [stacked[stack] for stack in self._stacks]
