"""Directed graphs over the numbers from zero."""

from collections.abc import Iterable, Set
from graphlib import TopologicalSorter

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from openmdao_atc.numerics.arrays import Indices, Sparse


def adjacency(edges: set[tuple[int, int]], size: int) -> Sparse:
    rows, columns = np.array(list(edges), int).reshape(-1, 2).T
    return sp.csr_matrix((np.ones(rows.size), (rows, columns)), (size, size))


def reachable(
    start: Iterable[int], edges: list[set[int]], within: Set[int] | None = None
) -> set[int]:
    """`start` and all that its edges lead to, never stepping outside `within`."""
    found = set(start)
    frontier = list(found)
    while frontier:
        for other in edges[frontier.pop()]:
            if other not in found and (within is None or other in within):
                found.add(other)
                frontier.append(other)
    return found


def strongly_connected(edges: set[tuple[int, int]], size: int) -> list[list[int]]:
    """The loops and the lone nodes, each after all that lead to it."""
    count, found = connected_components(adjacency(edges, size), connection="strong")
    labels = found.tolist()
    order: TopologicalSorter[int] = TopologicalSorter({label: [] for label in labels})
    for source, target in sorted(edges):
        if labels[source] != labels[target]:
            order.add(labels[target], labels[source])
    groups: list[list[int]] = [[] for _ in range(count)]
    for node, label in enumerate(labels):
        groups[label].append(node)
    return [groups[label] for label in order.static_order()]


def depths(edges: set[tuple[int, int]], size: int) -> Indices:
    """Per node, the longest path that leads to it. A loop counts as one node."""
    sources: list[list[int]] = [[] for _ in range(size)]
    for source, target in edges:
        sources[target].append(source)
    found = np.full(size, -1)
    for group in strongly_connected(edges, size):
        found[group] = 1 + max((found[s] for node in group for s in sources[node]), default=-1)
    return found
