"""Who must agree with whom. This is where the three drivers differ."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from openmdao_atc.decomposition.hierarchy import ancestry
from openmdao_atc.decomposition.layout import Layout
from openmdao_atc.model.structure.description import Structure
from openmdao_atc.numerics.arrays import Indices, split
from openmdao_atc.protocol.network import COORDINATOR, Network

#: From the holders of a value to pairs of (who sets a target, who responds to it).
Pairing: TypeAlias = Callable[[list[int]], Iterator[tuple[int, int]]]


def through_master(holders: list[int]) -> Iterator[tuple[int, int]]:
    """One master copy sets the target of every holder."""
    return ((COORDINATOR, holder) for holder in holders)


def directly(holders: list[int]) -> Iterator[tuple[int, int]]:
    """The holders form a chain, so that no element is a hub."""
    return ((later, earlier) for earlier, later in pairwise(holders))


def along_tree(parents: list[int]) -> Pairing:
    """Targets come down from the holders' nearest common ancestor, one level at a time."""

    def pairing(holders: list[int]) -> Iterator[tuple[int, int]]:
        lines = [ancestry(parents, holder) for holder in holders]
        common = set(lines[0]).intersection(*lines)
        below = sorted({e for line in lines for e in line} - common)
        return ((parents[child], child) for child in below)

    return pairing


@dataclass(frozen=True)
class Linkage:
    network: Network
    #: Per position in the network's values: its entry, and its constraint row or -1.
    entries: Indices
    constraints: Indices
    parents: list[int] | None


def link(
    structure: Structure, layout: Layout, pairing: Pairing, parents: list[int] | None = None
) -> Linkage:
    # A position is keyed by (party, entry, constraint row or -1).
    position: dict[tuple[int, int, int], int] = {}
    constrained = structure.constraints.entries.tolist()

    def at(party: int, entry: int, constraint: int = -1) -> int:
        return position.setdefault((party, entry, constraint), len(position))

    for e, element in enumerate(layout.elements):
        for entry in element.linked.tolist():
            at(e, entry)
        for row in element.shares.tolist():
            at(e, constrained[row], row)
    slot_count = len(position)

    # A row is (name, setter, responder, the targets' positions, the response's position).
    rows: list[tuple[str, int, int, list[int], int]] = []
    for entry, holders in layout.holders.items():
        name = structure.variables[structure.variable_of[entry]].name
        solving = [e for e in holders if e != layout.coupler]
        pairs = list(pairing(solving)) if len(solving) > 1 or len(holders) == 1 else []
        if layout.coupler is not None and layout.coupler in holders:
            pairs.append((layout.coupler, solving[0]))
        rows += [(name, a, b, [at(a, entry)], at(b, entry)) for a, b in pairs]
    linked = {row[0] for row in rows}
    for row, carriers in layout.spanning.items():
        entry, name = constrained[row], structure.constraints.names[row].partition("[")[0]
        shares = [at(e, entry, row) for e in carriers]
        name += " (constraint)" if name in linked else ""
        rows.append((name, COORDINATOR, COORDINATOR, shares, at(COORDINATOR, entry, row)))

    terms = [(k, column, 1) for k, row in enumerate(rows) for column in row[3]]
    terms += [(k, row[4], -1) for k, row in enumerate(rows)]
    i, j, signs = np.array(terms, int).reshape(-1, 3).T
    hosts, entries, constraints = np.array(list(position), int).reshape(-1, 3).T
    sizes = [element.linked.size + element.shares.size for element in layout.elements]
    unbounded = np.full(len(position) - slot_count, np.inf)
    subjects = np.where(constraints < 0, entries, -1 - constraints)[[row[4] for row in rows]]
    network = Network(
        matrix=sp.csr_matrix((signs.astype(float), (i, j)), (len(rows), len(position))),
        slots=split(np.arange(slot_count), sizes),
        hosts=hosts[slot_count:],
        lower=-unbounded,
        upper=unbounded,
        subjects=np.unique(subjects, return_inverse=True)[1],
        levels=np.array(
            [len(ancestry(parents, e)) - 1 if parents else 0 for e in range(len(sizes))]
        ),
        has_objective=np.array([element.has_objective for element in layout.elements]),
        names=[row[0] for row in rows],
        setters=np.array([row[1] for row in rows], int),
        responders=np.array([row[2] for row in rows], int),
        coupler=layout.coupler,
    )
    return Linkage(network, entries, constraints, parents)
