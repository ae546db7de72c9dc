"""The tree of elements for analytical target cascading."""

from collections import Counter, deque
from collections.abc import Mapping, Sequence
from typing import TypeAlias

from openmdao_atc.decomposition.layout import Layout
from openmdao_atc.decomposition.selection import suggestion
from openmdao_atc.errors import SetupError
from openmdao_atc.model.structure.description import Structure

Hierarchy: TypeAlias = Mapping[str, str | Sequence[str]]

TOP = -1


def find_parents(structure: Structure, layout: Layout, given: Hierarchy | None) -> list[int]:
    """Per element, its parent or `TOP`. What `given` leaves open is inferred from the links."""
    parents = _read(given or {}, layout.names)
    given_tops = [e for e in dict.fromkeys(parents.values()) if e not in parents]
    if layout.remainder is not None and layout.remainder not in parents:
        top = layout.remainder
    else:
        top = given_tops[0] if given_tops else _natural_top(structure, layout)
    parents |= dict.fromkeys(given_tops, top) | {top: TOP}

    # Breadth first, so that each element hangs from the highest one that it shares a link with.
    links_of = [element.linked.tolist() for element in layout.elements]
    seen: set[int] = set()
    queue = deque(sorted(parents, key=lambda e: len(ancestry(parents, e))))
    while queue:
        parent = queue.popleft()
        for entry in set(links_of[parent]) - seen:
            seen.add(entry)
            children = [e for e in layout.holders[entry] if e not in parents]
            parents |= dict.fromkeys(children, parent)
            queue.extend(children)
    return [parents.get(e, top) for e in range(len(layout.elements))]


def ancestry(parents: Mapping[int, int] | Sequence[int], element: int) -> list[int]:
    """The element, its parent, and so on up to the top."""
    line = [element]
    while parents[line[-1]] != TOP:
        line.append(parents[line[-1]])
    return line


def _natural_top(structure: Structure, layout: Layout) -> int:
    """An element with a part of the objective, and of those the one that reads most from others."""
    copies = Counter(
        e
        for entry, holding in layout.holders.items()
        if not structure.is_design[entry]
        for e in holding[1:]
    )

    def rank(e: int) -> tuple[int, int, int]:
        element = layout.elements[e]
        return element.has_objective, copies[e], element.linked.size

    return max(range(len(layout.elements)), key=rank)


def _read(given: Hierarchy, names: list[str]) -> dict[int, int]:
    index = {name: e for e, name in enumerate(names)}

    def find(name: object) -> int:
        if not isinstance(name, str) or name not in index:
            raise SetupError(
                f"hierarchy names {name!r}, which is not an element.{suggestion(str(name), names)} "
                f"The elements are {', '.join(map(repr, names))}."
            )
        return index[name]

    edges = [
        (find(parent), find(child))
        for parent, children in given.items()
        for child in (children if isinstance(children, list | tuple) else [children])
    ]
    parents: dict[int, int] = {}
    for parent, child in edges:
        line = [parent]
        while line[-1] != child and line[-1] in parents:
            line.append(parents[line[-1]])
        if line[-1] == child:
            cycle = " -> ".join(repr(names[e]) for e in [*reversed(line), child])
            raise SetupError(
                f"hierarchy has the cycle {cycle}. List each element under one parent only: "
                "values may still flow both ways between them."
            )
        if parents.setdefault(child, parent) != parent:
            raise SetupError(
                f"hierarchy gives '{names[child]}' two parents, '{names[parents[child]]}' and "
                f"'{names[parent]}'. Keep one, or use ALCDriver, which takes any graph."
            )
    return parents
