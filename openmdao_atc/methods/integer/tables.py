"""What each element would do with other choices, from runs near one design.

An element with few choices tries their combinations, and solves for its continuous variables with
each, at the links' multipliers. One with many tries one at a time, and its effects are taken to add
up. Either way, the runs of an element don't depend on how many others there are.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from math import prod
from typing import Any, TypeAlias

import numpy as np

from openmdao_atc.methods.integer.catalogue import Catalogue, Design
from openmdao_atc.methods.integer.field import SearchedElement
from openmdao_atc.nlp.scales import function_scales
from openmdao_atc.numerics.arrays import Indices, Vector, largest
from openmdao_atc.protocol.choices import Options
from openmdao_atc.protocol.network import Network, Penalty
from openmdao_atc.protocol.sample import Sample

Ask: TypeAlias = Callable[[Mapping[int, Options]], Mapping[int, list[Sample | None]]]
# The most combinations that an element tries, and the most steps of its solve with each.
_COMBINATIONS, _STEPS = 64, 10
# So many of them, the most promising, are kept up to date and go into the master problem.
_SHORTLIST = 16
# In the element's own level: the penalty's curvature, while it does.
_STIFFNESS = 3.0
# A combination is solved anew once a link has moved by this share of its scale, or a multiplier by
# this share of the element's level. Its linear model would otherwise promise false gains.
_STALE = 0.2


@dataclass
class Table:
    #: By the places of its choices. None stands for the design's own, to which `effects` add.
    anchors: dict[tuple[int, ...] | None, Sample] = field(default_factory=dict)
    #: By a choice and a place, the functions' values with only that one changed.
    effects: dict[tuple[int, int], Vector] = field(default_factory=dict)


@dataclass(frozen=True)
class _Solved:
    """A combination, with the element's continuous variables solved for it."""

    #: The values of the links that the element reads, and the penalty on all its links.
    links: Vector
    penalty: Penalty
    #: None where its analysis fails.
    sample: Sample | None


class Tables:
    def __init__(
        self, catalogue: Catalogue, parts: list[SearchedElement], network: Network, ask: Ask
    ) -> None:
        self._catalogue, self._parts, self._network, self._ask = catalogue, parts, network, ask
        #: Per element, by combination.
        self._known: list[dict[tuple[int, ...], _Solved]] = [{} for _ in parts]

    def at(self, design: Design, radius: float) -> list[Table | None]:
        catalogue, places = self._catalogue, self._catalogue.places(design.points)
        opened = [e for e, part in enumerate(self._parts) if part.domain]
        here = self._ask({e: self._options(e, design, [design.points[e]], 0) for e in opened})
        asked, plans = {}, dict[int, tuple[list[Any], list[Any]]]()
        for e in opened:
            [sample], choices, x = here[e], catalogue.held[e][0], design.points[e]
            if not (sample and choices.size):
                continue
            own = np.rint(places[choices]).astype(int)
            if combinations := self._combinations(e, places, radius):
                links = design.points[e][self._linked(e)]
                options = self._options(e, design, [], _STEPS, sample)
                if (own == places[choices]).all() and not design.infeasibility:
                    self._known[e][tuple(own.tolist())] = _Solved(links, options.penalty, sample)
                listed = self._shortlist(e, places, options)
                stale = [c for c in combinations if c not in self._known[e]]
                stale += [c for c in listed if self._is_stale(e, c, links, options)]
                starts = [self._start(e, c, x) for c in stale]
                asked[e] = replace(options, starts=starts)
                plans[e] = combinations, stale
            else:
                moves = [
                    (j, place)
                    for j in choices.tolist()
                    for place in catalogue.within(j, places[j], radius, 1.5)
                ]
                others = [
                    catalogue.with_places(e, x, np.where(choices == j, k, -1)) for j, k in moves
                ]
                asked[e], plans[e] = (
                    replace(self._options(e, design, [], 0), others=others),
                    ([], moves),
                )
        found, tables = self._ask(asked), list[Table | None]([None] * len(self._parts))
        for e in (e for e in opened if here[e][0]):
            table, (combinations, tried) = Table(), plans.get(e, ([], []))
            if combinations:
                links = design.points[e][self._linked(e)]
                for combination, sample in zip(tried, found[e]):
                    self._known[e][combination] = _Solved(links, asked[e].penalty, sample)
                listed = self._shortlist(e, places, asked[e])
                table.anchors = {c: s for c in listed if (s := self._known[e][c].sample)}
            else:
                table.anchors[None] = here[e][0]  # type: ignore[assignment]
                table.effects = {m: s.values for m, s in zip(tried, found.get(e, [])) if s}
            tables[e] = table
        return tables

    def _combinations(self, e: int, places: Vector, radius: float) -> list[tuple[int, ...]]:
        """Of neighbouring places, and then of one further off. None where they are too many."""
        catalogue, choices = self._catalogue, self._catalogue.held[e][0].tolist()
        if prod(catalogue.counts[choices].tolist()) <= _COMBINATIONS:
            return list(product(*map(range, catalogue.counts[choices])))
        near = [catalogue.near(j, places[j]) for j in choices]
        if prod(map(len, near)) >= _COMBINATIONS / 2 and len(choices) > 1:
            return []
        own = np.rint(places[choices]).astype(int).tolist()
        far = [
            (*own[:k], place, *own[k + 1 :])
            for k, j in enumerate(choices)
            for place in catalogue.within(j, places[j], radius, 2.0)
        ]
        return list(dict.fromkeys([*product(*near), *far]))

    def _start(self, e: int, combination: tuple[int, ...], x: Vector) -> Vector:
        """At the design's links, and with its own variables as they last suited those choices."""
        if (known := self._known[e].get(combination)) and (last := known.sample):
            x = np.where(np.isin(np.arange(x.size), self._parts[e].slot_variables), x, last.x)
        return self._catalogue.with_places(e, x, np.array(combination))

    def _shortlist(self, e: int, places: Vector, options: Options) -> list[tuple[int, ...]]:
        """Of the known combinations: the neighbours, and then by their relaxed objectives."""
        catalogue, (choices, _), domain = (
            self._catalogue,
            self._catalogue.held[e],
            self._parts[e].domain,
        )
        assert domain
        near = [catalogue.near(j, places[j]) for j in choices.tolist()]

        def rank(combination: tuple[int, ...]) -> tuple[bool, float]:
            is_far = any(place not in own for place, own in zip(combination, near))
            if not (sample := self._known[e][combination].sample):
                return is_far, np.inf
            signed_violations = np.r_[0.0, domain.violation(sample.constraints), 0 * sample.slots]
            off = np.abs(signed_violations) / function_scales(
                sample.jacobian, self._parts[e].scales, signed_violations
            )
            relaxed = sample.objective + options.penalty.value(sample.slots)
            return is_far, relaxed + _STIFFNESS * options.objective_scale * off.sum()

        ranks = {combination: rank(combination) for combination in self._known[e]}
        count = max(_SHORTLIST, sum(not is_far for is_far, _ in ranks.values()))
        return sorted(ranks, key=ranks.__getitem__)[:count]

    def _linked(self, e: int) -> Indices:
        """Its variables that are links, and no choices."""
        return np.setdiff1d(self._parts[e].slot_variables, np.r_[-1, self._catalogue.held[e][1]])

    def _is_stale(
        self, e: int, combination: tuple[int, ...], links: Vector, options: Options
    ) -> bool:
        """Whether its links or their multipliers have changed much since it was solved."""
        known, penalty = self._known[e][combination], options.penalty
        scales = np.maximum(np.abs(known.links), _STALE * self._parts[e].scales[self._linked(e)])
        shifts = (penalty.multipliers - known.penalty.multipliers) * _scales_of(penalty.targets)
        return (
            max(largest((links - known.links) / scales), largest(shifts) / options.objective_scale)
            > _STALE
        )

    def _options(
        self, e: int, design: Design, starts: list[Vector], steps: int, here: Sample | None = None
    ) -> Options:
        slots, network = self._network.slots[e], self._network
        targets, multipliers = design.values[slots], (design.multipliers @ network.matrix)[slots]
        objective_scale, scales = 1.0, _scales_of(targets)
        if here:
            own = np.maximum(self._parts[e].scales, np.abs(here.x))
            objective_scale = max(largest(here.jacobian.row(0) * own), abs(here.objective), 1e-6)
            objective_scale = max(objective_scale, largest(multipliers * scales))
        penalty = Penalty(targets, -multipliers, np.sqrt(_STIFFNESS * objective_scale / 2) / scales)
        return Options(starts, steps, penalty, objective_scale, [])


def _scales_of(targets: Vector) -> Vector:
    return np.maximum(np.abs(targets), _STALE)
