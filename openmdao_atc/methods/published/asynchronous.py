"""Consensus in which no element waits for another.

Each holder of a link keeps `s = y + v / ρ` and tells it to the ranks that hold the same link. The
consensus `z` is the mean of the latest `s` that a rank has heard. An element solves against that
`z` with `v = ρ (s - z)`, then adds `y - z` to its `s`. If all do so at once, that is the consensus
method. One at a time, it is the randomized ADMM of Iutzeler, Bianchi, Ciblat and Hachem (2013).
"""

import numpy as np

from openmdao_atc.methods.rounds import LinkRounds
from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.protocol.element import Reply, Task


class AsynchronousRounds(LinkRounds):
    """On a single rank, each element in turn uses the latest values."""

    def _solve(self) -> None:
        state, network = self.state, self.state.network
        # A consensus has one row per slot.
        rho, targets = 2 * state.weights**2, network.matrix.indices[network.matrix.data > 0]
        rows = [network.rows_of(slots) for slots in network.slots]
        s, subjects = state.values[targets] - state.multipliers / rho, network.subjects

        def agree() -> None:
            z = (np.bincount(subjects, rho * s) / np.bincount(subjects, rho))[subjects]
            state.values[targets], state.multipliers = z, rho * (z - s)

        def pose(e: int) -> Task:
            agree()
            return self._task(e)

        def digest(e: int, reply: Reply) -> tuple[Reply, Vector, Vector]:
            multipliers = state.penalty(e).gradient(reply.responses)
            return reply, multipliers, s[rows[e]] + reply.responses - state.values[targets[rows[e]]]

        def hear(e: int, news: tuple[Reply, Vector, Vector]) -> None:
            reply, multipliers, s[rows[e]] = news
            self._accept(e, reply, multipliers)

        neighbours = {
            e: set(network.responders[np.isin(subjects, subjects[own])].tolist())
            for e, own in enumerate(rows)
        }
        self.executor.gossip(neighbours, pose, digest, hear)
        agree()
