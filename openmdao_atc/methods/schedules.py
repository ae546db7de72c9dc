"""The order in which elements solve within a round."""

from collections.abc import Iterator

import numpy as np

from openmdao_atc.methods.state import State
from openmdao_atc.protocol.network import Network

ONE_PASS = ("odd_even", "level_by_level", "gauss_seidel", "jacobi")
ASYNCHRONOUS = "asynchronous"
NESTED = ("top_down", "bottom_up")


def waves(state: State, schedule: str, inner_tolerance: float) -> Iterator[list[int]]:
    """Groups of elements that solve at once. Each group sees the results of those before it."""
    network = state.network
    solving = [e for e in range(len(network.slots)) if e != network.coupler]
    levels = [
        [e for e in solving if network.levels[e] == depth] for depth in np.unique(network.levels)
    ]
    state.swept = True
    if schedule == "jacobi":
        yield solving
    elif schedule == "gauss_seidel":
        yield from ([e] for level in levels for e in level)
    elif len(levels) == 1:
        yield from _unlinked_groups(network, solving)
    elif schedule == "odd_even":
        yield from ([e for level in levels[parity::2] for e in level] for parity in (0, 1))
    elif schedule in NESTED:
        yield from _nested(
            state, levels if schedule == "top_down" else levels[::-1], inner_tolerance
        )
    else:
        yield from levels


def _nested(state: State, levels: list[list[int]], tolerance: float) -> Iterator[list[int]]:
    """A level solves only once those before it have converged (Michelena et al., 2003)."""
    last = state.memory.setdefault("nested_objectives", np.full(len(levels), np.inf))
    yield from levels[:2]
    for depth in range(2, len(levels)):
        now = state.relaxed_objective
        state.swept = bool(abs(now - last[depth]) < tolerance)
        last[depth] = np.inf if state.swept else now
        if not state.swept:
            return
        yield levels[depth]


def _unlinked_groups(network: Network, elements: list[int]) -> list[list[int]]:
    """Without a hierarchy: a greedy colouring, so that no two in a group share a link."""
    groups: list[tuple[list[int], set[int]]] = []
    for e in elements:
        own = network.rows_of(network.slots[e])
        # The coupling functions count as one link among all who feed them.
        rows = set(np.where(network.tied[own], -1, own).tolist())
        group = next((g for g in groups if g[1].isdisjoint(rows)), None)
        if group is None:
            groups.append(group := ([], set()))
        group[0].append(e)
        group[1].update(rows)
    return [members for members, _ in groups]
