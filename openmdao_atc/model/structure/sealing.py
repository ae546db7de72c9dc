"""Find the parts of a model that are too costly to look into, and the fields to leave in them.

Such a *block* is differentiated as OpenMDAO would: by one linear solve per input or output.
A *field* is an output that is too wide to differentiate entry by entry.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Set
from itertools import combinations
from typing import TypeAlias

from openmdao_atc.errors import SetupError
from openmdao_atc.model.structure.description import Block, Node, Solves, Structure
from openmdao_atc.model.structure.inventory import Inventory, Part
from openmdao_atc.model.structure.sequence import is_self_contained, lineage
from openmdao_atc.model.structure.survey import sketch
from openmdao_atc.numerics.graphs import reachable

#: Gives the components of each element that the user has asked for.
Wishes: TypeAlias = Callable[[Structure], Mapping[str, Set[int]]]

#: A product for each of this many entries costs about what a few linear solves do.
NARROW = 10
# Up to this size, declared partials are factorized in no time, and values cost nothing to share.
_SMALL = 500


def is_costly(inventory: Inventory) -> bool:
    """Whether anything might be sealed."""
    parts = inventory.parts.values()
    return inventory.is_spread or any(
        p.is_matrix_free or p.has_solve_linear or p.has_users_solver or p.wraps for p in parts
    )


class Sealing:
    def __init__(self, inventory: Inventory, wishes: Wishes | None) -> None:
        structure = self._structure = sketch(inventory)
        self._inventory = inventory
        self._parts = [inventory.parts[component.path] for component in structure.components]
        self._index = {part.path: k for k, part in enumerate(self._parts)}
        self._homes: dict[int, frozenset[str]] = defaultdict(frozenset)
        for name, components in (wishes(structure) if wishes else {}).items():
            for k in components:
                self._homes[k] |= {name}
        for k in structure.private:
            self._homes[k] = frozenset([self._parts[k].path])
        #: The Groups that must run whole, unless the user's cut goes through them.
        self._wrappers = {
            node.path
            for node in structure.root.walk()
            if inventory.parts[node.path].wraps and self._is_uncut(node.components)
        }
        self._readers: dict[str, set[int]] = defaultdict(set)
        for k in structure.needed:
            for path in self._parts[k].inputs:
                self._readers[inventory.source_of[path]].add(k)
        # A field has more entries than the whole model's derivatives take linear solves.
        self._narrow = max(NARROW, min(inventory.design_size, inventory.response_size))
        self._small = max(_SMALL, 2 * (inventory.design_size + inventory.response_size))
        self._found: list[tuple[Node, ...]] = []
        for k in sorted(structure.active):
            if self._is_seed(k) and not any(k in _inside(nodes) for nodes in self._found):
                self._seal(k)

    def blocks(self) -> list[Block]:
        active, parts = self._structure.active, self._parts
        return [
            Block(
                tuple(node.path for node in nodes),
                tuple(parts[k].path for k in sorted(_inside(nodes) & active)),
            )
            for nodes in self._found
        ]

    def hidden(self) -> set[str]:
        """The outputs that need no entries: those that stay in a block, and large constants."""
        inventory, structure = self._inventory, self._structure
        hidden = {
            path
            for inside in map(_inside, self._found)
            for k in inside
            for path in self._parts[k].outputs
            if self._readers[path] <= inside
        }
        for part in inventory.parts.values():
            if self._index.get(part.path) not in structure.active:
                hidden.update(path for path in part.outputs if self._is_bulky(path, part))
        return hidden - inventory.design - inventory.responses

    def _is_seed(self, k: int) -> bool:
        inventory, part = self._inventory, self._parts[k]
        if self._must_be_sealed(k) or any(self._is_bulky(path, part) for path in part.outputs):
            return True
        above = [inventory.parts[node.path] for node in lineage(self._structure, part.path)]
        if any(group.path in self._wrappers for group in above):
            return True
        if any(group.approximates for group in above):
            return False
        if part.is_implicit and any(group.has_users_solver for group in above[:-1]):
            return True
        size = sum(inventory.sizes[path] for path in part.outputs)
        if part.is_matrix_free:
            if inventory.mode == "fwd":
                size += sum(inventory.sizes[path] for path in self._moving_sources(k))
            return size > self._narrow
        is_factorized = any(system.assembles for system in above)
        is_large = size > max(_SMALL, self._narrow)
        return part.has_solve_linear and not is_factorized and (part.hides_states or is_large)

    def _must_be_sealed(self, k: int) -> bool:
        """Only OpenMDAO's own transfers can feed it."""
        inventory, part = self._inventory, self._parts[k]
        return (
            any(inventory.is_distributed(path) for path in part.outputs)
            or any(inventory.is_distributed(path, "input") for path in part.inputs)
            or any(self._remote_discrete_sources(k))
        )

    def _is_bulky(self, path: str, part: Part) -> bool:
        """Too large to copy to ranks that don't hold it."""
        inventory = self._inventory
        is_local = part.ranks != inventory.ranks.members or inventory.is_distributed(path)
        return is_local and inventory.sizes[path] > self._small

    def _seal(self, seed: int) -> None:
        nodes = self._enclose({seed})
        if nodes is None:
            if self._must_be_sealed(seed):
                raise SetupError(
                    f"'{self._parts[seed].path}' is distributed over ranks, so it must stay in one "
                    "element with the nonlinear and linear solvers that converge it. Give it or "
                    "its Group such solvers, and keep that Group whole in subsystems."
                )
            return
        tried: set[int] = set()
        while more := set(self._neighbours(_inside(nodes))) - _inside(nodes) - tried:
            tried.add(min(more))
            nodes = self._enclose(_inside(nodes) | {min(more)}) or nodes
        inside = _inside(nodes)
        self._found = [*(old for old in self._found if inside.isdisjoint(_inside(old))), nodes]

    def _neighbours(self, inside: Set[int]) -> Iterator[int]:
        """The components that fields join to these."""
        inventory = self._inventory
        for k in inside & self._structure.active:
            yield from self._remote_discrete_sources(k)
            for path in self._parts[k].outputs:
                is_field = inventory.sizes[path] > self._narrow or inventory.is_distributed(path)
                if is_field and not self._is_common(path):
                    yield from self._readers[path]
            # In reverse mode, one solve gives the derivatives with respect to all inputs.
            for path in self._moving_sources(k):
                source = self._index.get(path.rpartition(".")[0])
                is_expensive = inventory.sizes[path] > (
                    self._narrow if inventory.mode == "fwd" else self._small
                )
                is_expensive |= inventory.is_distributed(path)
                if source is not None and is_expensive and not self._is_common(path):
                    yield source

    def _is_common(self, path: str) -> bool:
        """Whether it is like a mesh for several points, which each element can compute itself."""
        structure, inventory, readers = self._structure, self._inventory, self._readers[path]
        source = self._index[path.rpartition(".")[0]]
        if len(readers) < 2 or inventory.mode != "rev" or structure.loops[source]:
            return False
        upstream = reachable([source], structure.sources, structure.active)
        if any(structure.nodes[self._parts[k].path].ranks for k in upstream):
            return False
        line = lineage(structure, self._parts[min(readers)].path)
        *_, top = (node for node in line if readers <= node.components)
        points = [c.components for c in top.children if c.children and c.components & readers]
        fed = [reachable(point, structure.consumers) for point in points]
        return any(
            a.isdisjoint(fed[j]) and b.isdisjoint(fed[i])
            for (i, a), (j, b) in combinations(enumerate(points), 2)
        )

    def _moving_sources(self, k: int) -> Iterator[str]:
        inventory = self._inventory
        for path in (inventory.source_of[name] for name in self._parts[k].inputs):
            source = self._index.get(path.rpartition(".")[0])
            if source in self._structure.active or path in inventory.design:
                yield path

    def _remote_discrete_sources(self, k: int) -> Iterator[int]:
        structure = self._structure
        for source in structure.components[k].discrete_sources.values():
            if source in structure.active and not self._parts[k].ranks <= self._parts[source].ranks:
                yield source

    def _enclose(self, components: Set[int]) -> tuple[Node, ...] | None:
        """The smallest systems that hold them and run alone. None if the user's cut splits them."""
        while nodes := self._smallest_around(components):
            inside = _inside(nodes)
            components = inside.union(*(o for o in map(_inside, self._found) if o & inside))
            if components == inside:
                return nodes if self._is_uncut(inside) else None
        return None

    def _is_uncut(self, components: Set[int]) -> bool:
        return len({self._homes[k] for k in components} - {frozenset()}) <= 1

    def _smallest_around(self, components: Set[int]) -> tuple[Node, ...] | None:
        structure = self._structure
        line = lineage(structure, self._parts[min(components)].path)
        above = [node for node in line if components <= node.components]
        wrappers = [depth for depth, node in enumerate(above) if node.path in self._wrappers]
        *above, top = above[: wrappers[0] + 1] if wrappers else above
        between = reachable(components, structure.consumers) & reachable(
            components, structure.sources
        )
        members = tuple(child for child in top.children if child.components & between)
        rest = structure.active & top.components - _inside(members)
        runs_whole = wrappers or top.is_special or self._inventory.parts[top.path].is_parallel
        if members and rest and not runs_whole:
            in_turn = Node(top.path, _inside(members), top.kind, members)
            if is_self_contained(structure, in_turn) and all(map(self._solves_linear, members)):
                return members
        for node in reversed([*above, top]):
            if is_self_contained(structure, node) and self._solves_linear(node):
                return (node,)
        return None

    def _solves_linear(self, node: Node, in_cycle: bool = False) -> bool:
        """Whether one linear solve by this system is exact."""
        part, structure = self._inventory.parts[node.path], self._structure
        if part.approximates or part.solves_linear is Solves.EVERYTHING:
            return True
        if part.children is None:
            is_idle = structure.active.isdisjoint(node.components)
            return is_idle or not part.is_implicit or part.has_solve_linear
        in_cycle |= part.solves_linear is Solves.CYCLES
        later = set(node.components)
        for child in node.children:
            later -= child.components
            fed_late = any(structure.sources[k] & later for k in child.components)
            if (fed_late and not in_cycle) or not self._solves_linear(child, in_cycle):
                return False
        return True


def _inside(nodes: tuple[Node, ...]) -> frozenset[int]:
    return frozenset().union(*(node.components for node in nodes))
