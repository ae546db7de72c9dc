"""The limit on an element's width, which is known before anything runs."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from openmdao_atc.model.structure.description import Structure
from openmdao_atc.numerics.arrays import Indices, join

#: The most variables, responses and constraints that one element may have in all. Each takes
#: about 7 kB during a run.
LIMIT = 500_000


def _interfaces(structure: Structure, members: Mapping[str, frozenset[int]]) -> dict[str, Indices]:
    """Per element, the entries that it moves, or computes for a constraint or another element."""
    reads = {name: structure.reads_of(components) for name, components in members.items()}
    wanted = np.zeros(structure.producer.size, bool)
    wanted[join([*reads.values(), structure.constraints.entries], int)] = True
    outputs = {name: structure.outputs_of(components) for name, components in members.items()}
    return {name: np.r_[reads[name], outputs[name][wanted[outputs[name]]]] for name in members}


def widths(structure: Structure, members: Mapping[str, frozenset[int]]) -> dict[str, int]:
    return {name: entries.size for name, entries in _interfaces(structure, members).items()}


def describe_too_wide(
    structure: Structure, members: Mapping[str, frozenset[int]]
) -> tuple[str, list[str]] | None:
    """What is too wide, if anything, and the elements that hold its widest variable."""
    interfaces = _interfaces(structure, members)
    name = max(interfaces, key=lambda name: interfaces[name].size)
    if interfaces[name].size <= LIMIT:
        return None
    variables, counts = np.unique(structure.variable_of[interfaces[name]], return_counts=True)
    widest = Counter(dict(zip(variables.tolist(), counts.tolist()))).most_common(3)
    listing = ", ".join(f"'{structure.variables[k].name}' ({count:,})" for k, count in widest)
    holders = [
        n for n, entries in interfaces.items() if widest[0][0] in structure.variable_of[entries]
    ]
    return (
        f"element '{name}' would have {interfaces[name].size:,} variables, links and constraints, "
        f"and the limit is {LIMIT:,}. The widest are {listing}.",
        holders,
    )
