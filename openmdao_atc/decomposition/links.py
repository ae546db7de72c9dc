"""Who must agree with whom. This is where the three drivers differ."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from openmdao_atc.decomposition.hierarchy import ancestry
from openmdao_atc.decomposition.layout import Layout
from openmdao_atc.model.structure import Structure
from openmdao_atc.numerics.arrays import Indices, split
from openmdao_atc.numerics.network import COORDINATOR, Network

#: From the holders of a value to pairs of (who sets a target, who responds to it).
Pairing: TypeAlias = Callable[[list[int]], Iterator[tuple[int, int]]]


def through_master(holders: list[int]) -> Iterator[tuple[int, int]]:
    """Every holder answers to one master copy in the centre."""
    return ((COORDINATOR, holder) for holder in holders)


def directly(holders: list[int]) -> Iterator[tuple[int, int]]:
    """Each holder answers to the next, so that no element is a hub."""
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
class Link:
    """Rows of the network that concern one variable and one pair of parties."""

    variable: str
    #: Who sets the target and who responds: an element, or `COORDINATOR`.
    setter: int
    responder: int
    rows: Indices
    #: Per row, the entry of the model that it concerns.
    entries: Indices
    #: For a constraint that spans several elements: its rows among the model's constraints.
    constraints: Indices


@dataclass(frozen=True)
class Linkage:
    network: Network
    links: list[Link]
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

    terms: list[tuple[int, int, float]] = []
    subjects: list[int] = []
    grouped: dict[tuple[str, int, int], list[tuple[int, int, int]]] = {}

    def add_row(
        key: tuple[str, int, int], entry: int, constraint: int, plus: list[int], minus: int
    ) -> None:
        row = len(subjects)
        terms.extend([*((row, column, 1.0) for column in plus), (row, minus, -1.0)])
        subjects.append(entry if constraint < 0 else -1 - constraint)
        grouped.setdefault(key, []).append((row, entry, constraint))

    for entry, holders in layout.holders.items():
        name = structure.variables[structure.variable_of[entry]].name
        for setter, responder in pairing(holders):
            add_row((name, setter, responder), entry, -1, [at(setter, entry)], at(responder, entry))
    for row, carriers in layout.spanning.items():
        entry, name = constrained[row], structure.constraints.names[row].partition("[")[0]
        shares = [at(e, entry, row) for e in carriers]
        add_row((name, COORDINATOR, COORDINATOR), entry, row, shares, at(COORDINATOR, entry, row))

    rows, columns, signs = np.array(terms).reshape(-1, 3).T
    hosts, entries, constraints = np.array(list(position), int).reshape(-1, 3).T
    sizes = [element.linked.size + element.shares.size for element in layout.elements]
    depths = [len(ancestry(parents, e)) - 1 if parents else 0 for e in range(len(sizes))]
    unbounded = np.full(len(position) - slot_count, np.inf)
    network = Network(
        matrix=sp.csr_matrix(
            (signs, (rows.astype(int), columns.astype(int))), (len(subjects), len(position))
        ),
        slots=split(np.arange(slot_count), sizes),
        hosts=hosts[slot_count:],
        lower=-unbounded,
        upper=unbounded,
        subjects=np.unique(np.array(subjects, int), return_inverse=True)[1],
        levels=np.array(depths),
    )
    links = []
    for (name, setter, responder), members in grouped.items():
        own_rows, own_entries, own_constraints = np.array(members).T
        spanned = own_constraints[own_constraints >= 0]
        links.append(Link(name, setter, responder, own_rows, own_entries, spanned))
    return Linkage(network, links, entries, constraints, parents)
