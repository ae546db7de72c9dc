"""The order in which a set of components runs, and what must be iterated to convergence."""

from collections.abc import Iterator, Set
from dataclasses import dataclass

from scipy.sparse.csgraph import maximum_bipartite_matching

from openmdao_atc.model.structure.description import Node, Solves, Structure
from openmdao_atc.numerics.arrays import distinct
from openmdao_atc.numerics.graphs import adjacency, strongly_connected


@dataclass(frozen=True)
class Stage:
    """Systems that run together: one that solves itself, or several that need a solver."""

    nodes: list[Node]
    iterate: bool


@dataclass(frozen=True)
class Sequence:
    members: frozenset[int]
    stages: list[Stage]
    #: Implicit components whose residuals don't determine their states among these members.
    #: An optimizer moves those states, and holds the residuals at zero.
    handed_over: frozenset[int]
    #: The ranks that must all take part. None are needed where any one rank can run it.
    ranks: frozenset[int]


def sequence(structure: Structure, members: Set[int], singular: Set[int] = frozenset()) -> Sequence:
    """`singular` lists implicit components already found not to determine their states."""
    nodes = _runnable(structure, members)
    handed = {k for k in singular & members if any(n.components == {k} for n in nodes)}
    while True:
        stages = _stages(structure, [n for n in nodes if not n.components <= handed])
        more = {k for s in stages if s.iterate for k in _undetermined(structure, s, members)}
        if not more:
            ranks = frozenset().union(*(node.ranks for node in nodes))
            return Sequence(frozenset(members), stages, frozenset(handed), ranks)
        handed |= more


def lineage(structure: Structure, path: str) -> Iterator[Node]:
    """The nodes from the root down to `path`."""
    parts = path.split(".") if path else []
    return (structure.nodes[".".join(parts[:depth])] for depth in range(len(parts) + 1))


def is_self_contained(structure: Structure, node: Node) -> bool:
    """Whether running this system once leaves all its residuals at zero."""
    if not node.children:
        return not any(structure.components[k].needs_solver for k in node.components)
    if node.solves is Solves.EVERYTHING:
        return True
    if node.solves is Solves.CYCLES:
        return all(_states_are_solved(structure, child) for child in node.children)
    later = set(node.components)
    for child in node.children:
        later -= child.components
        fed_late = any(structure.sources[k] & later for k in child.components)
        feeds_itself = not child.children and any(
            k in structure.sources[k] for k in child.components
        )
        if fed_late or feeds_itself or not is_self_contained(structure, child):
            return False
    return True


def _states_are_solved(structure: Structure, node: Node) -> bool:
    if not node.children:
        return is_self_contained(structure, node)
    return node.solves is Solves.EVERYTHING or all(
        _states_are_solved(structure, child) for child in node.children
    )


def _runnable(structure: Structure, members: Set[int]) -> list[Node]:
    """The largest systems that no cut passes through: they keep their own solvers."""
    found: dict[str, Node] = {}
    verdicts: dict[str, bool] = {}

    def runs_whole(node: Node) -> bool:
        if not node.children:
            return True
        # Idle components run along only where the group has a solver or the like to keep.
        special = node.is_special
        # Each child may need fewer ranks than the group does.
        is_larger = not node.path or len(node.ranks) > 1 or len(node.components) > len(members)
        if is_larger and not special:
            return False
        wanted = node.components & (structure.active | members) if special else node.components
        return wanted <= members and is_self_contained(structure, node)

    for k in sorted(members):
        for node in lineage(structure, structure.components[k].path):
            if node.path not in verdicts:
                verdicts[node.path] = runs_whole(node)
            if verdicts[node.path]:
                found[node.path] = node
                break
    return list(found.values())


def _stages(structure: Structure, nodes: list[Node]) -> list[Stage]:
    home = {k: position for position, node in enumerate(nodes) for k in node.components}
    edges = {
        (home[source], home[k]) for k in home for source in structure.sources[k] if source in home
    }

    def stage(positions: list[int]) -> Stage:
        first = nodes[positions[0]]
        alone = not first.children and (
            (positions[0], positions[0]) in edges or not is_self_contained(structure, first)
        )
        return Stage([nodes[p] for p in positions], iterate=len(positions) > 1 or alone)

    return [stage(positions) for positions in strongly_connected(edges, len(nodes))]


def _undetermined(structure: Structure, stage: Stage, members: Set[int]) -> list[int]:
    """The stage's unsolved implicit components, unless each residual has a state to match."""
    inside = [k for node in stage.nodes for k in node.components & members]
    variables = distinct(structure.variable_of[structure.outputs_of(inside)]).tolist()
    place = {variable: position for position, variable in enumerate(variables)}
    edges = {
        (place[of], place[wrt])
        for k in inside
        for of, wrt in structure.components[k].dependencies
        if of in place and wrt in place
    }
    if (maximum_bipartite_matching(adjacency(edges, len(place))) >= 0).all():
        return []
    return unsolved(structure, stage)


def unsolved(structure: Structure, stage: Stage) -> list[int]:
    """The stage's implicit components that no solver of their own covers."""
    bare = (k for node in stage.nodes if not node.children for k in node.components)
    return [k for k in bare if structure.components[k].needs_solver]
