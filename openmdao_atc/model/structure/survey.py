"""Read a set-up problem's `Structure`, without running any of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_atc.errors import SetupError
from openmdao_atc.model.structure.affine import is_affine
from openmdao_atc.model.structure.choices import Lists
from openmdao_atc.model.structure.description import (
    Block,
    Component,
    Node,
    Rows,
    Solves,
    Structure,
    Variable,
)
from openmdao_atc.model.structure.files import file_sources
from openmdao_atc.model.structure.formulation import read_rows, read_target_rows
from openmdao_atc.model.structure.inventory import Inventory, Part
from openmdao_atc.model.structure.tables import table_ranges
from openmdao_atc.model.structure.wiring import Wiring
from openmdao_atc.numerics.arrays import Indices, distinct, join, without


def survey(problem: om.Problem, wiring: Wiring, blocks: Sequence[Block], lists: Lists) -> Structure:
    inventory, entries = wiring.inventory, wiring.output_entries
    own = {
        path: distinct(wiring.source[wiring.inputs_of(system)])
        for path, system in inventory.systems.items()
        if inventory.parts[path].children is None
    }
    reads = inventory.ranks.exchange("reads", own)
    design, constraints, objectives, choices = read_rows(problem, wiring, lists)
    structure = _assemble(
        inventory,
        blocks,
        entries,
        (design, constraints, objectives),
        lambda part: join((theirs[part.path] for theirs in reads if part.path in theirs), int),
    )
    structure = replace(
        structure, choices=choices, targets=read_target_rows(wiring, inventory.targets)
    )
    components, seen = structure.components, {}
    for k in structure.active:
        if not components[k].block and (system := wiring.systems.get(components[k].path)):
            seen[k] = _is_affine(structure, wiring, k), tuple(table_ranges(wiring, system))
    for theirs in inventory.ranks.exchange("components", seen):
        for k, (affine, ranges) in theirs.items():
            components[k] = replace(components[k], affine=affine, ranges=ranges)
    return structure


def sketch(inventory: Inventory) -> Structure:
    """With two entries for each output, whatever its size. It tells what depends on what."""
    paths = [*inventory.sizes, *inventory.discrete_design]
    entries = {path: np.array([2 * k, 2 * k + 1]) for k, path in enumerate(paths)}

    def rows(chosen: Indices) -> Rows:
        return Rows([], chosen, *np.zeros((5, 0)))

    # Only a part of a computed output may be a design variable.
    design = join(
        (entries[p][: 1 + inventory.parts[_owner(p)].is_independent] for p in inventory.design), int
    )
    design = join([design, *(entries[path] for path in inventory.discrete_design)], int)
    responses = join((entries[path] for path in inventory.responses), int)
    return _assemble(
        inventory,
        (),
        entries,
        (rows(design), rows(responses), rows(responses)),
        lambda part: join((entries[inventory.source_of[path]] for path in part.inputs), int),
    )


def _assemble(
    inventory: Inventory,
    blocks: Sequence[Block],
    entries: Mapping[str, Indices],
    rows: tuple[Rows, Rows, Rows],
    reads_of: Callable[[Part], Indices],
) -> Structure:
    """`entries` has those of every output that has any. The stand-in for all others is last."""
    source_of, tree = inventory.source_of, _Tree(inventory, blocks)
    variable_index = {path: k for k, path in enumerate(entries)}
    variables, catalogue = _variables(inventory, entries)
    variable_of = join((np.full(len(v.entries), k) for k, v in enumerate(variables)), int)
    is_design = np.zeros(variable_of.size, bool)
    is_design[rows[0].entries] = True

    of_files = file_sources([parts for _, parts, _ in tree.components])

    def describe(k: int, path: str, parts: list[Part], block: Block | None) -> Component:
        paths = [output for part in parts for output in part.outputs if output in entries]
        outputs = np.sort(join((entries[output] for output in paths), int))
        given = [source_of[name] for part in parts for name in part.discrete_inputs]
        chosen = [source for source in given if source in entries]
        reads = join([*map(reads_of, parts), *(entries[source] for source in chosen)], int)
        # A design variable may sit in an implicit component's output, as dymos's states do.
        reads = distinct(without(reads, outputs) if block else reads, outputs[is_design[outputs]])
        discrete = {
            source: tree.index[_owner(source)] for source in given if _owner(source) in tree.index
        }
        if block:
            discrete = {source: j for source, j in discrete.items() if j != k}
            read = distinct(variable_of[reads]).tolist()
            pairs = {(of, wrt) for of in map(variable_index.get, paths) for wrt in [of, *read]}
        else:
            pairs = {
                (variable_index.get(of), variable_index.get(source_of.get(wrt, wrt)))
                for of, wrt in [*parts[0].dependencies, *product(paths, chosen)]
            }
        return Component(
            path=path,
            outputs=outputs[~is_design[outputs]],
            reads=reads,
            discrete_sources=discrete,
            needs_solver=not block and parts[0].needs_solver,
            dependencies=frozenset((a, b) for a, b in pairs if a is not None and b is not None),
            affine=False,
            block=block,
            is_private=parts[0].is_private,
            is_code=not (block or parts[0].is_private) and _is_code(inventory, parts[0]),
            file_sources=of_files[k],
            always_runs=any(part.always_runs for part in parts),
            has_objective=path in inventory.teams and inventory.teams[path].interface.has_objective,
        )

    components = [describe(k, *found) for k, found in enumerate(tree.components)]
    producer = np.full(variable_of.size, -1)
    for k, component in enumerate(components):
        producer[component.outputs] = k
    resolver = inventory.root._resolver
    names = frozenset([*resolver.prom_iter(), *resolver.abs_iter()])
    return Structure(
        variables, components, tree.root, *rows, variable_of, producer, names, catalogue
    )


class _Tree:
    """The model's nodes, with one leaf in place of each block."""

    def __init__(self, inventory: Inventory, blocks: Sequence[Block]) -> None:
        self._inventory = inventory
        self._block_of = {path: block for block in blocks for path in block.systems}
        #: Each one's path, the user's components in it, and its block.
        self.components: list[tuple[str, list[Part], Block | None]] = []
        self.index: dict[str, int] = {}
        top = inventory.parts[""]
        if block := self._block_of.get(""):
            leaf = self._sealed(block, block.active[0].partition(".")[0])
            self.root = Node("", leaf.components, top.kind, (leaf,), ranks=leaf.ranks)
        else:
            self.root = self._node(top)

    def _node(self, part: Part) -> Node:
        if block := self._block_of.get(part.path):
            return self._sealed(block, part.path)
        inventory = self._inventory
        ranks = self._needed_ranks(part)
        if part.children is None:
            own = frozenset() if part.is_independent else self._add(part.path, [part], None)
            return Node(part.path, own, part.kind, observed=part.observed, ranks=ranks)
        children = tuple(
            self._node(inventory.parts[path])
            for path in part.children
            if path != "_auto_ivc"
            and (path not in self._block_of or path == self._block_of[path].systems[0])
        )
        inside = frozenset(k for child in children for k in child.components)
        return Node(
            part.path,
            inside,
            part.kind,
            children,
            part.solves,
            part.approximates,
            part.observed,
            ranks,
        )

    def _sealed(self, block: Block, path: str) -> Node:
        inventory = self._inventory
        tops = [inventory.parts[system] for system in block.systems]
        parts = [part for system in block.systems for part in inventory.below(system)]
        components = [part for part in parts if part.children is None and not part.is_independent]
        for team in (part for part in components if part.is_private):
            raise SetupError(
                f"the PrivateElement '{team.path}' must be an element by itself, but can't be "
                f"parted from '{path}'. Move it out of that Group."
            )
        return Node(
            path,
            self._add(path, components, block),
            tops[0].kind,
            solves=Solves.NOTHING,
            approximates=any(part.approximates for part in tops),
            observed=any(part.observed for part in parts),
            ranks=self._needed_ranks(*tops),
            aliases=tuple(part.path for part in parts if part.path not in ("", path)),
        )

    def _needed_ranks(self, part: Part, *siblings: Part) -> frozenset[int]:
        everyone = self._inventory.ranks.members
        is_free = len(everyone) == 1 or (
            part.is_portable and part.ranks == everyone and not siblings
        )
        return frozenset() if is_free else part.ranks

    def _add(self, path: str, parts: list[Part], block: Block | None) -> frozenset[int]:
        self.index |= dict.fromkeys((part.path for part in parts), len(self.components))
        self.components.append((path, parts, block))
        return frozenset([len(self.components) - 1])


def _is_code(inventory: Inventory, part: Part) -> bool:
    if any(group.approximates for group in inventory.above(part.path)):
        return part.runs_users_code
    return part.is_external or part.has_differences


def _owner(variable: str) -> str:
    return variable.rpartition(".")[0]


def _is_affine(structure: Structure, wiring: Wiring, k: int) -> bool:
    system = wiring.systems[structure.components[k].path]
    moving = {
        path.rpartition(".")[2]
        for path in system._var_abs2meta["input"]
        if structure.moves[wiring.source[wiring.input_entries[path]]].any()
    }
    # Where totals are differenced, declared partials may be placeholders.
    trusted = isinstance(system, om.ExecComp) or not structure.is_differenced[k]
    component = structure.components[k]
    is_opaque = component.is_private or component.always_runs or component.file_sources
    return trusted and not is_opaque and is_affine(system, moving)


def _variables(
    inventory: Inventory, entries_of: Mapping[str, Indices]
) -> tuple[list[Variable], list[tuple[str, int, int]]]:
    metadata, resolver = inventory.metadata, inventory.root._resolver
    # An automatic IndepVarComp's output is known by the input that it feeds.
    first_input = {source: path for path, source in reversed(inventory.source_of.items())}
    # A value that has no description of its own takes one from an input that it feeds.
    described = {
        source: text
        for path, source in inventory.source_of.items()
        if (text := metadata["input"].get(path, {}).get("desc"))
    }

    def bound(path: str, side: str, infinity: float) -> Any:
        value: Any = metadata["output"][path].get(side)
        is_whole = value is not None and np.size(value) in (1, entries_of[path].size)
        return np.ravel(value) if is_whole else infinity

    variables, catalogue, start = [], [], 0
    for path, size in inventory.sizes.items():
        meta = metadata["output"][path]
        name = resolver.abs2prom(path, "output")
        if path.startswith("_auto_ivc."):
            name = resolver.abs2prom(first_input[path], "input")
        catalogue.append((name, size, start if path in entries_of else -1))
        if path in entries_of:
            variables.append(
                Variable(
                    name=name,
                    path=path,
                    entries=range(start, start := start + entries_of[path].size),
                    units=meta["units"],
                    description=str(meta.get("desc") or described.get(path, "")),
                    lower=bound(path, "lower", -np.inf),
                    upper=bound(path, "upper", np.inf),
                    reference=float(np.abs(meta["ref"] - meta["ref0"]).max(initial=0.0)),
                    shape=tuple(meta["global_shape"] or ()),
                )
            )
    is_any_hidden = len(variables) < len(catalogue)
    for path, size in inventory.discrete_design.items():
        given = first_input[path] if path.startswith("_auto_ivc.") else path
        name = resolver.abs2prom(given, "output" if given == path else "input")
        places = range(start, start := start + size)
        variables.append(Variable(name, places, None, "", -np.inf, np.inf, 1.0, path=path))
    if is_any_hidden:
        variables.append(Variable("a field", range(start, start + 1), None, "", -np.inf, np.inf, 0))
    return variables, catalogue
