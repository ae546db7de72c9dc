"""Assign to an element every component that the optimization needs."""

from dataclasses import dataclass

import numpy as np

from openmdao_atc.model.structure.description import Structure
from openmdao_atc.numerics.arrays import without
from openmdao_atc.numerics.graphs import reachable

REMAINDER = "system"
# A link with this many times the entries of what it depends on is recomputed instead of copied.
_WIDE = 5


@dataclass(frozen=True)
class Partition:
    members: dict[str, frozenset[int]]
    #: Affine components that only add up responses. Each element takes its own terms of them.
    sums: frozenset[int]
    #: The element made of what no listed subsystem holds, if there is one.
    remainder: str | None
    #: Functions of several elements are relaxed, as ALC does, instead of given an element.
    relaxes_coupling: bool
    #: Discrete output that crosses the cut -> the components that compute it and that read it.
    discrete_links: dict[str, tuple[int, int]]
    #: For a team's own model, the entries that are linked to elements outside it.
    exposed: frozenset[int] = frozenset()


def partition(
    structure: Structure, listed: dict[str, set[int]], relaxes_coupling: bool
) -> Partition:
    """Complete the listed elements. A summed objective is always split among them."""
    members = {name: set(components) for name, components in listed.items()}
    taken = set().union(*members.values())
    unlisted = structure.active - taken
    sums = _sums(structure, unlisted, relaxes_coupling)
    downstream = reachable(taken, structure.consumers, within=structure.active)
    # Replicating what only preprocesses the design links a few variables instead of, say, a mesh.
    # But no element runs by itself what needs all ranks.
    downstream |= reachable(
        filter(structure.needs_all_ranks, unlisted - sums), structure.consumers, structure.active
    )
    upstream = unlisted - downstream - sums

    def with_upstream(components: set[int]) -> set[int]:
        return reachable(components, structure.sources, within=upstream)

    private = set(structure.private)
    members = {n: own if own & private else with_upstream(own) for n, own in members.items()}
    rest = with_upstream(set(unlisted & downstream) - sums)
    reads = {name: set(structure.reads_of(c).tolist()) for name, c in members.items()}
    homeless = set(upstream - rest).difference(*members.values())
    while homeless:
        last = max(homeless)
        branch = with_upstream({last})
        homeless -= branch
        wanted = set(structure.reads_of(branch).tolist())
        touched = [n for n in members if wanted & reads[n] and not members[n] & private]
        covering = [name for name in touched if wanted <= reads[name]]
        if covering or len(touched) == 1:
            members[(covering or touched)[0]] |= branch
        else:
            rest |= branch

    remainder = None
    if rest or not members or _has_terms_of_teams(structure, sums):
        remainder = REMAINDER
        while remainder in members:
            remainder += "_"
        members[remainder] = rest
    # Each element that reads a file, or a discrete output that follows a choice, also writes it.
    readers = (
        k for k, c in enumerate(structure.components) if np.isin(c.reads, structure.chosen).any()
    )
    chosen = reachable(readers, structure.consumers) if structure.choices else set()
    writers = [{*c.file_sources, *c.hidden_sources & chosen} for c in structure.components]
    members = {name: reachable(own, writers, structure.active) for name, own in members.items()}
    members = {name: _narrowed(structure, own) for name, own in members.items()}
    discrete_links = {
        variable: (source, k)
        for components in members.values()
        for k in components
        for variable, source in structure.components[k].discrete_sources.items()
        if source in structure.active and source not in components
    }
    frozen = {name: frozenset(components) for name, components in members.items()}
    return Partition(frozen, frozenset(sums), remainder, relaxes_coupling, discrete_links)


def _narrowed(structure: Structure, own: set[int]) -> set[int]:
    """`approx_totals` takes a run per input. So an element computes a wide link for itself."""
    if all(own.isdisjoint(codes) for codes in structure.differenced_together):
        return own
    differenced = set(np.flatnonzero(structure.is_differenced).tolist()) - set(structure.private)
    longer = reachable(own, structure.sources, structure.active & differenced)
    return longer if structure.reads_of(own).size > _WIDE * structure.reads_of(longer).size else own


def _has_terms_of_teams(structure: Structure, sums: set[int]) -> bool:
    """Whether the model's own objective or constraints use a private element's links."""
    terms = np.r_[structure.responses, structure.reads_of(sums)]
    links = np.r_[structure.reads_of(structure.private), structure.outputs_of(structure.private)]
    links = np.r_[links, structure.design.entries] if structure.private else links
    return bool(np.isin(terms, without(links, structure.teams_objectives)).any())


def _sums(structure: Structure, unlisted: frozenset[int], relaxes_coupling: bool) -> set[int]:
    constrained = set(structure.producer[structure.constraints.entries].tolist())
    squared = set(structure.producer[structure.targets.entries].tolist())
    whole = {
        k
        for k in structure.active
        if k not in unlisted
        or not structure.components[k].affine
        or (k in constrained and not relaxes_coupling)
        or k in squared
        or structure.loops[k]
        or k in structure.sources[k]
    }
    return set(unlisted) - reachable(whole, structure.sources, within=unlisted)
