"""Each element's variables, results, terms of the objective and constraints, and links."""

from collections import defaultdict
from collections.abc import Set
from dataclasses import dataclass

import numpy as np

from openmdao_atc.decomposition.partition import Partition
from openmdao_atc.model.structure.description import Structure
from openmdao_atc.model.structure.sequence import Sequence, sequence
from openmdao_atc.numerics.arrays import Indices, join


@dataclass(frozen=True)
class ElementLayout:
    name: str
    sequence: Sequence
    #: Entries that its optimizer moves: design variables, copies, and states that it can't solve.
    variables: Indices
    #: Entries that it computes and that an objective, a constraint or a link needs.
    results: Indices
    #: Entries whose terms in the objective and the constraints are its to evaluate.
    carried: Indices
    #: Entries on which it must agree with others.
    linked: Indices
    #: Rows of the model's constraints that are its own, and those that it has a share in.
    constraints: Indices
    shares: Indices
    has_objective: bool
    is_private: bool


@dataclass(frozen=True)
class Layout:
    elements: list[ElementLayout]
    #: Linked entry -> the elements that hold it. The one that computes it, if any, is first.
    holders: dict[int, list[int]]
    #: Constraint row that spans several elements -> those elements.
    spanning: dict[int, list[int]]
    sums: Sequence
    remainder: int | None
    #: The remainder, where it is no more than coupling functions of the others' values.
    coupler: int | None

    @property
    def names(self) -> list[str]:
        return [element.name for element in self.elements]


def lay_out(structure: Structure, partition: Partition, singular: Set[int] = frozenset()) -> Layout:
    teams = set(structure.private)
    is_private = [not teams.isdisjoint(members) for members in partition.members.values()]
    sequences = [sequence(structure, members, singular) for members in partition.members.values()]
    variables = [
        set(np.r_[structure.reads_of(s.members), structure.outputs_of(s.handed_over)].tolist())
        for s in sequences
    ]
    computer: dict[int, int] = {}
    movers = defaultdict(list)
    for e, own in enumerate(sequences):
        for component in own.members - own.handed_over:
            computer.setdefault(component, e)
        for entry in variables[e]:
            movers[entry].append(e)

    def carrier(entry: int) -> int:
        if structure.producer[entry] in computer:
            return computer[structure.producer[entry]]
        if not movers[entry]:  # A design variable that only a sum or its own constraint reads.
            variables[first := is_private.index(False)].add(entry)
            movers[entry].append(first)
        return movers[entry][0]

    terms_of = _TermFinder(structure, partition.sums)
    carried: list[set[int]] = [set() for _ in sequences]
    constraints: list[list[int]] = [[] for _ in sequences]
    shares: list[list[int]] = [[] for _ in sequences]
    spanning = {}

    def host(term: int) -> int:
        """A team knows only its own objective, so the remainder takes a copy of other terms."""
        if not is_private[e := carrier(term)] or term in structure.teams_objectives:
            return e
        if term not in variables[-1]:
            variables[-1].add(term)
            movers[term].append(len(sequences) - 1)
        return len(sequences) - 1

    def carry(response: int) -> list[int]:
        for term in terms_of(response):
            carried[host(term)].add(term)
        return sorted({host(term) for term in terms_of(response)})

    remainder = len(sequences) - 1 if partition.remainder else None
    coupler = None
    # Every element evaluates the coupling functions, on its own ranks.
    is_plain = remainder and not (sequences[remainder].handed_over or sequences[remainder].ranks)
    if remainder and is_plain and partition.relaxes_coupling and not teams:
        held_by_others = all(carrier(entry) != remainder for entry in variables[remainder])
        feeds_others = any(computer.get(structure.producer[entry]) == remainder for entry in movers)
        coupler = remainder if held_by_others and not feeds_others else None

    with_objective = {e for entry in structure.goals.entries.tolist() for e in carry(entry)}
    for row, entry in enumerate(structure.constraints.entries.tolist()):
        carriers = carry(entry)
        if len(carriers) > 1 or coupler in carriers:
            spanning[row] = carriers
        for e in carriers:
            (shares if row in spanning else constraints)[e].append(row)

    holders = {}
    linked: list[list[int]] = [[] for _ in sequences]
    for entry in sorted({*movers, *partition.exposed}):
        holding = list(dict.fromkeys([carrier(entry), *movers[entry]]))
        if len(holding) > 1 or entry in partition.exposed:
            holders[entry] = holding
            for e in holding:
                linked[e].append(entry)

    elements = [
        ElementLayout(
            name,
            sequences[e],
            variables=_sorted(variables[e]),
            results=_sorted(carried[e].union(linked[e]) - variables[e]),
            carried=_sorted(carried[e]),
            linked=np.array(linked[e], int),
            constraints=np.array(constraints[e], int),
            shares=np.array(shares[e], int),
            has_objective=e in with_objective,
            is_private=is_private[e],
        )
        for e, name in enumerate(partition.members)
    ]
    return Layout(
        elements, holders, spanning, sequence(structure, partition.sums), remainder, coupler
    )


class _TermFinder:
    """Splits a response into the entries that it sums. Most responses are a single term."""

    def __init__(self, structure: Structure, sums: frozenset[int]) -> None:
        self.structure, self.sums = structure, sums
        self._found: dict[int, list[int]] = {}

    def __call__(self, entry: int) -> list[int]:
        structure = self.structure
        if structure.producer[entry] not in self.sums:
            return [entry] if structure.moves[entry] else []
        variable = int(structure.variable_of[entry])
        if variable not in self._found:
            component = structure.components[structure.producer[entry]]
            used = [wrt for of, wrt in component.dependencies if of == variable]
            reads = component.reads[np.isin(structure.variable_of[component.reads], used)]
            self._found[variable] = np.unique(join(map(self, reads.tolist()), int)).tolist()
        return self._found[variable]


def _sorted(entries: set[int]) -> Indices:
    return np.array(sorted(entries), int)
