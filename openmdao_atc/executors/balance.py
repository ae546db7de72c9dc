"""Share the elements among ranks by their cost."""

from collections.abc import Mapping, Set

import numpy as np

from openmdao_atc.numerics.arrays import Indices, Vector

# Moving elements must shorten the slowest rank's time by this much, or timing noise would do it.
_WORTH_MOVING = 0.9


def share_out(costs: Vector, ranks: int, pinned: Mapping[int, Set[int]]) -> Indices:
    """Per element, its rank: the costliest first, each to the least loaded.

    A `pinned` element loads all of its ranks, and is given as the first of them.
    """
    owners, loads = np.zeros(costs.size, int), np.zeros(ranks)
    for element, crew in pinned.items():
        owners[element] = min(crew)
        loads[list(crew)] += costs[element]
    for element in np.argsort(-costs, kind="stable"):
        if element not in pinned:
            owners[element] = loads.argmin()
            loads[owners[element]] += costs[element]
    return owners


def is_better(costs: Vector, proposed: Indices, present: Indices) -> bool:
    return bool(
        np.bincount(proposed, costs).max() < _WORTH_MOVING * np.bincount(present, costs).max()
    )
