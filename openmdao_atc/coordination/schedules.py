"""The order in which elements solve within a round."""

from collections.abc import Iterator

import numpy as np

from openmdao_atc.methods.state import State
from openmdao_atc.numerics.network import Network


def waves(state: State, schedule: str) -> Iterator[list[int]]:
    """Groups of elements that solve at once. Each group sees the results of those before it."""
    network = state.network
    everyone = list(range(len(network.slots)))
    levels = [
        np.flatnonzero(network.levels == depth).tolist() for depth in np.unique(network.levels)
    ]
    if schedule == "jacobi":
        yield everyone
    elif schedule == "gauss_seidel":
        yield from ([e] for level in levels for e in level)
    elif len(levels) == 1:
        yield from _unlinked_groups(network)
    else:
        yield from ([e for level in levels[parity::2] for e in level] for parity in (0, 1))


def _unlinked_groups(network: Network) -> list[list[int]]:
    """Without a hierarchy: few groups, in none of which two elements share a row."""
    groups: list[tuple[list[int], set[int]]] = []
    for e, slots in enumerate(network.slots):
        rows = set(network.rows_of(slots).tolist())
        group = next((g for g in groups if g[1].isdisjoint(rows)), None)
        if group is None:
            groups.append(group := ([], set()))
        group[0].append(e)
        group[1].update(rows)
    return [members for members, _ in groups]
