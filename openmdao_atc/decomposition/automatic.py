"""Pick a cut from the model's structure: along Group boundaries, with work on every side."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from openmdao_atc.decomposition.partition import Partition, partition
from openmdao_atc.decomposition.selection import Subsystems, select
from openmdao_atc.decomposition.size import LIMIT, widths
from openmdao_atc.model.structure.description import Node, Structure
from openmdao_atc.numerics.arrays import Indices, Vector, distinct
from openmdao_atc.numerics.graphs import reachable

# A Group with a smaller share of the model's work is not cut, since little would be saved.
_LEAST_SHARE = 0.15
# The work of an affine component, relative to another of its width.
_AFFINE_WORK = 0.1
# The merit of siblings of one class (phases, points) and of a loop's members, as engineers cut.
_NATURAL = 2.0
# The merit of lone ExecComps, which are seldom disciplines.
_LOOSE = 0.2
# Copies beyond this, and beyond twice the design variables, cost more than the cut can save.
_MOST_COPIES = 400
# Merges are tried only among this many elements, since each try scores a whole partition.
_MOST_MERGED = 12
# So few entries are cheap to link, whatever the number of design variables.
_NARROW = 10
# The most that a cut may multiply the cost of a gradient by.
_MOST_COST_FACTOR = 2.0
# The least saving that a cut counts as, so that lopsided ones are still ranked by their copies.
_LEAST_SAVING = 0.01


@dataclass(frozen=True)
class _Candidate:
    nodes: tuple[Node, ...]
    merit: float
    #: If set, there are just two elements: the nodes before this position, and the others.
    halved_at: int = 0


def choose_cut(structure: Structure) -> Subsystems | None:
    """A value for the `subsystems` option, or None if the model has no cut that pays."""
    if structure.private:  # The teams have divided the work. Each Group beside them is one more.
        teams = [structure.components[k].path for k in structure.private]
        groups = (node for node in structure.root.children if node.children)
        return teams + [node.path for node in groups if _does_work(structure, node)]
    work = np.zeros(len(structure.components))
    for k in structure.active:
        component = structure.components[k]
        work[k] = (_AFFINE_WORK if component.affine else 1.0) * np.log2(2 + component.outputs.size)

    best, best_score, tried = None, 0.0, set()
    for group in structure.root.walk():
        share = work[list(group.components)].sum() / work.sum()
        if len(group.children) < 2 or share < _LEAST_SHARE:
            continue
        for candidate in _candidates(structure, group):
            paths = tuple(node.path for node in candidate.nodes)
            if len(paths) > 1 and (paths, candidate.halved_at) not in tried:
                tried.add((paths, candidate.halved_at))
                cut = _keeping_hidden_data_inside(structure, candidate.nodes)
                if at := candidate.halved_at:
                    cut = {paths[0]: list(paths[:at]), paths[at]: list(paths[at:])}
                cut, score = _merge_widest(structure, cut, work)
                if share * candidate.merit * score > best_score:
                    best, best_score = cut, share * candidate.merit * score
    return best or _codes_apart(structure)


def _codes_apart(structure: Structure) -> Subsystems | None:
    """An element per code with few inputs, and one for the rest, which then runs no code."""
    working = [structure.root]
    while len(working) == 1 and working[0].children:
        working = [child for child in working[0].children if _does_work(structure, child)]
    codes = {k for k in structure.active if structure.components[k].is_code}
    expensive = [node for node in working if node.components & codes]
    cheap = [node.path for node in working if node.components.isdisjoint(codes)]
    is_hidden = any(structure.components[k].hidden_sources for k in structure.active)
    if is_hidden or not (expensive and cheap):
        return None
    cut = {node.path: [node.path] for node in expensive} | {cheap[0]: cheap}
    parts = partition(structure, select(structure, cut), relaxes_coupling=False)
    if len(parts.members) != len(cut) or not _can_be_run(structure, parts):
        return None
    *of_codes, of_rest = (structure.reads_of(parts.members[name]) for name in cut)
    links = sum(own.size for own in of_codes) + np.count_nonzero(~structure.is_design[of_rest])
    return cut if links <= min(_NARROW, structure.design.entries.size / _MOST_COST_FACTOR) else None


def _candidates(structure: Structure, group: Node) -> Iterator[_Candidate]:
    """Sets of the group's children to make elements of, the most natural first."""
    active = structure.active
    working = [child for child in group.children if _does_work(structure, child)]
    home = {k: position for position, child in enumerate(working) for k in child.components}
    fed_by: list[set[int]] = [set() for _ in working]
    feeds: list[set[int]] = [set() for _ in working]
    for k, target in home.items():
        for source in structure.sources[k] & active:
            if home.get(source) != target:
                fed_by[target].add(home.get(source, -1))
                if source in home:
                    feeds[home[source]].add(target)

    def candidate(positions: list[int], merit: float, in_loop: bool = False) -> _Candidate:
        nodes = tuple(working[p] for p in positions)
        loose = not in_loop and any(node.kind == "ExecComp" for node in nodes)
        return _Candidate(nodes, merit * (_LOOSE if loose else 1.0))

    everyone = range(len(working))
    looping = [p for p in everyone if _is_part_of_a_loop(structure, working[p])]
    yield candidate(looping, _NATURAL, in_loop=True)
    by_kind = defaultdict(list)
    for p in everyone:
        by_kind[working[p].kind].append(p)
    for kind, positions in by_kind.items():
        yield candidate(positions, 1.0 if kind in ("Group", "ExecComp") else _NATURAL)
    chain = tuple(child for child in group.children if not active.isdisjoint(child.components))
    for position in range(1, len(chain)) if len(working) > 1 and len(chain) <= _MOST_MERGED else ():
        yield _Candidate(chain, _LOOSE, halved_at=position)
    # What only prepares the design for several others is better replicated than linked.
    preparing = {p for p in everyone if not fed_by[p] and len(feeds[p]) > 1}
    summing_up = {p for p in everyone if fed_by[p] and not feeds[p] and not working[p].children}
    for left_out in (preparing | summing_up, preparing, summing_up, set()):
        yield candidate([p for p in everyone if p not in left_out], 1.0)


def _does_work(structure: Structure, node: Node) -> bool:
    """A lone affine component only adds up or passes on, unless it is in a loop."""
    own = node.components & structure.active
    return any(
        node.children or structure.loops[k] or not structure.components[k].affine for k in own
    )


def _is_part_of_a_loop(structure: Structure, node: Node) -> bool:
    loops = (structure.loops[k] for k in node.components)
    return any(loop and not loop <= node.components for loop in loops)


def _keeping_hidden_data_inside(structure: Structure, nodes: tuple[Node, ...]) -> Subsystems:
    """The nodes' paths, with any that a discrete value or a file may join put in one element."""
    joined: list[set[int]] = [set() for _ in structure.components]
    pairs = [(k, j) for k in structure.active for j in structure.components[k].hidden_sources]
    pairs += [(k, min(codes)) for codes in structure.differenced_together for k in codes]
    for k, source in pairs:
        if source in structure.active:
            joined[k].add(source)
            joined[source].add(k)
    if not any(joined):
        return [node.path for node in nodes]
    for node in nodes:
        for k in node.components:
            joined[k] |= {min(node.components)}
            joined[min(node.components)].add(k)
    cut: dict[str, list[str]] = {}
    placed: set[int] = set()
    for node in nodes:
        if node.components.isdisjoint(placed):
            together = reachable(node.components, joined)
            inside = [other for other in nodes if other.components <= together]
            strays = together.difference(*(other.components for other in inside))
            cut[node.path] = [n.path for n in inside] + [
                structure.components[k].path for k in sorted(strays)
            ]
            placed |= together
    return cut


def _merge_widest(structure: Structure, cut: Subsystems, work: Vector) -> tuple[Subsystems, float]:
    """Join the two elements with the widest link between them, while that scores better."""
    score = _score(structure, cut, work)
    while 2 < len(cut) <= _MOST_MERGED:
        members = select(structure, cut)
        reads = {name: structure.producer[structure.reads_of(own)] for name, own in members.items()}
        width, reader, source = max(
            (np.count_nonzero(np.isin(reads[a], list(members[b]))), a, b)
            for a, b in permutations(members, 2)
        )
        if width <= _NARROW:
            break
        merged = dict(cut) if isinstance(cut, dict) else {path: [path] for path in cut}
        merged[reader] = [*merged.pop(source), *merged[reader]]
        if (merged_score := _score(structure, merged, work)) < score:
            break
        cut, score = merged, merged_score
    return cut, score


def _can_be_run(structure: Structure, parts: Partition) -> bool:
    parts_codes = any(
        own & codes and not codes <= own
        for codes in structure.differenced_together
        for own in parts.members.values()
    )
    if parts.discrete_links or parts_codes:
        return False
    return max(widths(structure, parts.members).values()) <= LIMIT


def _score(structure: Structure, cut: Subsystems, work: Vector) -> float:
    """The share of the work outside the largest element, discounted by the copies."""
    parts = partition(structure, select(structure, cut), relaxes_coupling=False)
    if not _can_be_run(structure, parts):
        return 0.0
    members = parts.members
    reads = [structure.reads_of(components) for components in members.values()]
    copies = sum(r.size for r in reads) - distinct(*(r[structure.is_design[r]] for r in reads)).size
    designs = structure.design.entries.size
    if len(cut) < 2 or copies > max(_MOST_COPIES, 2 * designs):
        return 0.0
    if not _pays(structure, list(members.values()), reads, work):
        return 0.0
    spared = 1 - max(work[list(components)].sum() for components in members.values()) / work.sum()
    # A variable that is far wider than the design, like a stiffness matrix, gets copies that no
    # design could produce, which condition its reader badly. In a loop that can't be avoided.
    computed = distinct(*reads)
    one_way = [
        k
        for k in computed[~structure.is_design[computed]]
        if not structure.loops[structure.producer[k]]
    ]
    redundant = (
        np.bincount(structure.variable_of[one_way], minlength=1).max() > 2 * designs + _NARROW
    )
    score = max(spared, _LEAST_SAVING) / np.sqrt(1 + copies / (designs + _NARROW))
    return float(score * (_LOOSE**2 if redundant else 1))


def _pays(
    structure: Structure, elements: list[frozenset[int]], reads: list[Indices], work: Vector
) -> bool:
    """Whether the elements are any easier to optimize than the whole."""
    designs, widths = structure.design.entries.size, np.array([own.size for own in reads])
    # Under approx_totals, each variable of an element costs a run of it. Any may be the slowest.
    is_expensive = np.array([structure.is_differenced[list(own)].any() for own in elements])
    if (widths[is_expensive] + 1 > _MOST_COST_FACTOR * (designs + 1)).any():
        return False
    # Unless a loop is broken, no element may be wider than the whole, as parts of a phase are.
    # A copy counts twice, since it brings a link as well.
    loops = [{loop for k in own if (loop := structure.loops[k])} for own in elements]
    if any(not loop <= own for own, found in zip(elements, loops) for loop in found):
        return True
    shares = np.array([work[list(own)].sum() for own in elements]) / work.sum()
    # Operating points may each have the whole design, since they share the work.
    is_main = shares > 2 * np.sort(shares)[-2]
    copies = np.array([np.count_nonzero(~structure.is_design[own]) for own in reads])
    is_wide = (widths + copies >= designs) & (widths >= 2 * _NARROW)
    is_wide &= [not found for found in loops]
    return not (is_wide & (is_main | ((copies > 0) & (shares > _LEAST_SHARE)))).any()
