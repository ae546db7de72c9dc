"""What each element would do with other choices, from runs near one design.

An *option* is a combination of an element's choices. With few choices, the element solves for its
continuous variables with each option, at the links' multipliers. With many, it changes one choice
at a time, and the effects are taken to add up. Either way, its runs don't depend on how many other
elements there are.
"""

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from math import prod
from typing import Any, TypeAlias, TypeVar

import numpy as np

from openmdao_atc.methods.integer.catalogue import RELAXED, Design
from openmdao_atc.methods.integer.space import SearchSpace
from openmdao_atc.nlp.program import NOISES
from openmdao_atc.nlp.scales import function_scales
from openmdao_atc.numerics.arrays import Indices, Vector, largest
from openmdao_atc.protocol.choices import Options, Runs
from openmdao_atc.protocol.network import Penalty
from openmdao_atc.protocol.request import Request
from openmdao_atc.protocol.sample import Sample
from openmdao_atc.protocol.subproblem import RelaxedProgram

T = TypeVar("T")
#: The places of one element's choices.
Option: TypeAlias = tuple[int, ...]
Ask: TypeAlias = Callable[[Mapping[int, Options | Runs]], Mapping[int, list[Sample | None]]]
#: A computation that yields questions for one element, and is sent the answers.
Dialogue: TypeAlias = Generator[Options | Runs, list[Sample | None], T]

# The most options that an element looks at. Their number is exponential in its choices.
_MOST_OPTIONS = 64
# The most options of one element in the master problem, whose time is exponential in them.
_SHORTLIST = 16
# In the element's objective scale, how far behind a promising option may be. Most of a long
# catalogue is further, and solving it all would be most of the search's cost.
_PROMISING = 0.5
# In that scale, the curvature of the penalty on the links, without which they run to their bounds,
# and the weight of a violation in an option's merit.
_STIFFNESS = 3.0
# An option is solved anew once a link has moved by this share of its scale, or a multiplier by this
# share of the objective's. Its linear model would otherwise promise false gains.
_STALE = 0.2
# The least scale of a scaled link. A link at zero would otherwise be held rigidly.
_LEAST_LINK_SCALE = 0.2
# The growth of the distances at which a long list is sampled, by a solve and by a single run.
_SPACING_OF_SOLVES, _SPACING_OF_RUNS = 2.0, 1.5


@dataclass(frozen=True)
class Table:
    #: The options' linearizations. None stands for the design's own, to which `effects` add.
    anchors: dict[Option | None, Sample]
    #: By a choice and a place, the functions' values with only that one changed.
    effects: dict[tuple[int, int], Vector] = field(default_factory=dict)


@dataclass(frozen=True)
class SolvedOption:
    penalty: Penalty
    #: None where its analysis fails.
    sample: Sample | None


def converse(dialogues: Mapping[int, Dialogue[T]], ask: Ask) -> dict[int, T]:
    """Each dialogue's result. The elements get their questions together, to work in parallel."""
    results: dict[int, T] = {}
    answers: Mapping[int, Any] = dict.fromkeys(dialogues)
    while answers:
        questions = {}
        for e, answer in answers.items():
            try:
                questions[e] = dialogues[e].send(answer)
            except StopIteration as end:
                results[e] = end.value
        answers = ask(questions) if questions else {}
    return results


class ElementOptions:
    """One open element's options, as far as they have been solved."""

    def __init__(self, space: SearchSpace, e: int) -> None:
        self._e, self._catalogue, self._links = e, space.catalogue, space.links
        self._element = element = space.elements[e]
        assert element.domain
        self._domain = element.domain
        self._choices, chosen = space.catalogue.held[e]
        is_chosen = np.isin(element.slot_variables, chosen)
        self._shares_a_choice = bool(is_chosen.any())
        #: The slots of the continuous links that it reads.
        self._read = np.flatnonzero((element.slot_variables >= 0) & ~is_chosen)
        self.solved: dict[Option, SolvedOption] = {}

    def table(self, design: Design, places: Vector, radius: float) -> Dialogue[Table | None]:
        """`places` are the design's, for all choices. None where it has no derivatives there."""
        x = design.points[self._e]
        [here] = yield Runs([x], is_linearized=True)
        if not here:
            return None
        candidates = self._candidates(places, radius)
        if not candidates:
            return (yield from self._effects(here, places, radius))
        listed = yield from self._explore(design, here, places[self._choices], candidates)
        samples = {option: self.solved[option].sample for option in listed}
        return Table({option: self._for_master(own) for option, own in samples.items() if own})

    def solve(self, starts: Mapping[Option, Vector], options: Options) -> Dialogue[None]:
        samples = yield replace(options, starts=list(starts.values()))
        for option, sample in zip(starts, samples):
            self.solved[option] = SolvedOption(options.penalty, sample)

    def violations(self, sample: Sample, linearized: Sample) -> Vector:
        """Of the constraints, beyond their noise, and in the scales that `linearized` shows."""
        rows = slice(1, 1 + sample.constraint_count)
        scales = function_scales(linearized.jacobian, self._element.scales, 0 * sample.values)
        noise = NOISES * (linearized.noise + 0 * sample.values)[rows]
        violations = np.abs(self._domain.violation(sample.constraints))
        return np.maximum(violations - noise, 0.0) / scales[rows]

    def _candidates(self, places: Vector, radius: float) -> list[Option]:
        """All options, or else the near ones and some further off. None if even those are many."""
        catalogue, choices = self._catalogue, self._choices.tolist()
        if not choices:
            return []
        if prod(catalogue.counts[choices].tolist()) <= _MOST_OPTIONS:
            return list(product(*map(range, catalogue.counts[choices])))
        near = [catalogue.near(j, places[j]) for j in choices]
        if prod(map(len, near)) >= _MOST_OPTIONS / 2 and len(choices) > 1:
            return []
        own = np.rint(places[choices]).astype(int).tolist()
        far = [
            (*own[:k], place, *own[k + 1 :])
            for k, j in enumerate(choices)
            for place in catalogue.within(j, places[j], radius, _SPACING_OF_SOLVES)
        ]
        return list(dict.fromkeys([*product(*near), *far]))

    def _effects(self, here: Sample, places: Vector, radius: float) -> Dialogue[Table]:
        moves = [
            (j, place)
            for j in self._choices.tolist()
            for place in self._catalogue.within(j, places[j], radius, _SPACING_OF_RUNS)
        ]
        points = [self._with(here.x, np.where(self._choices == j, k, RELAXED)) for j, k in moves]
        samples = yield Runs(points)
        effects = {move: self._for_master(own).values for move, own in zip(moves, samples) if own}
        return Table({None: self._for_master(here)}, effects)

    def _explore(
        self, design: Design, here: Sample, places: Vector, candidates: list[Option]
    ) -> Dialogue[list[Option]]:
        """Solve outwards from the design while options are promising. Returns the shortlist."""
        options = self._options(design, here)
        if (places == np.rint(places)).all() and not design.infeasibility:
            self.solved[tuple(places.astype(int).tolist())] = SolvedOption(options.penalty, here)
        # The merit shows neither what would mend the links, nor what others gain from a choice.
        is_pruned = len(candidates) > _SHORTLIST
        is_pruned &= not (design.infeasibility or self._shares_a_choice)
        margin = _PROMISING * options.objective_scale if is_pruned else np.inf
        own_merit = self._merit(SolvedOption(options.penalty, here), options, here)
        unsolved = [option for option in candidates if option not in self.solved]
        wanted = unsolved
        if is_pruned:  # One run finds the good options that have no good neighbour.
            samples = yield Runs([self._with(here.x, option) for option in unsolved])
            merits = (self._merit(SolvedOption(options.penalty, s), options, here) for s in samples)
            wanted = [
                option
                for option, merit in zip(unsolved, merits)
                if merit < own_merit + margin or self._distance(option, places) <= 1
            ]
        while True:
            if wanted:
                yield from self.solve({own: self._start(own, here.x) for own in wanted}, options)
            listed, promising = self._shortlist(places, options, here, own_merit, margin)
            wanted = [option for option in listed if self._is_stale(option, options)]
            wanted += [
                option
                for option in unsolved
                if option not in self.solved
                and any(self._distance(option, other) <= 1 for other in promising)
            ]
            if not wanted:
                return listed

    def _shortlist(
        self, places: Vector, options: Options, here: Sample, own_merit: float, margin: float
    ) -> tuple[list[Option], list[Option]]:
        """The design's neighbours and then the best options, and which of those are promising."""
        merits = {option: self._merit(own, options, here) for option, own in self.solved.items()}
        bar = max(own_merit, min(merits.values())) + margin
        ranked = sorted(merits, key=merits.__getitem__)
        # Where nothing is pruned, a step in several choices at once is listed in any case too.
        steps = 1 if margin < np.inf else self._choices.size
        near = [option for option in ranked if self._distance(option, places) <= steps]
        far = [option for option in ranked if option not in near and merits[option] < bar]
        listed = near + far[: max(_SHORTLIST - len(near), 0)]
        return listed, [option for option in listed if merits[option] < bar]

    def _distance(self, option: Option, places: Option | Vector) -> float:
        """The number of choices that are one step or one name off. Infinite if any is further."""
        steps = np.abs(np.subtract(option, places))
        is_ordered = self._catalogue.is_ordered[self._choices]
        return np.inf if (steps[is_ordered] > 1).any() else int(np.count_nonzero(steps >= 1))

    def _merit(self, solved: SolvedOption, options: Options, here: Sample) -> float:
        """Its Lagrangian at today's multipliers, its own quadratic penalty, and its violation."""
        if not (sample := solved.sample):
            return np.inf
        then, now = solved.penalty, options.penalty
        lagrangian = sample.objective + now.multipliers @ (now.targets - sample.slots)
        quadratic = np.sum((then.weights * (then.targets - sample.slots)) ** 2)
        violation = self.violations(sample, sample if sample.is_linearized else here).sum()
        return float(lagrangian + quadratic + _STIFFNESS * options.objective_scale * violation)

    def _is_stale(self, option: Option, options: Options) -> bool:
        then, now, read = self.solved[option].penalty, options.penalty, self._read
        least = _LEAST_LINK_SCALE * self._element.scales[self._element.slot_variables[read]]
        moves = (now.targets - then.targets)[read] / np.maximum(np.abs(then.targets[read]), least)
        shifts = (now.multipliers - then.multipliers) * _link_scales(now.targets)
        return max(largest(moves), largest(shifts) / options.objective_scale) > _STALE

    def _start(self, option: Option, x: Vector) -> Vector:
        """At the design's links, and with its own variables as they last suited that option."""
        if (solved := self.solved.get(option)) and (last := solved.sample):
            x = np.where(np.isin(np.arange(x.size), self._element.slot_variables), x, last.x)
        return self._with(x, option)

    def _with(self, x: Vector, places: Option | Indices) -> Vector:
        return self._catalogue.with_places(self._e, x, np.array(places))

    def _options(self, design: Design, here: Sample) -> Options:
        """The penalty that stands in for the other elements."""
        if isinstance(self._links, Options):
            return self._links
        slots, matrix = self._element.slots, self._links.network.matrix
        targets, multipliers = design.values[slots], (design.multipliers @ matrix)[slots]
        slopes = here.jacobian.row(0) * np.maximum(self._element.scales, np.abs(here.x))
        scales = _link_scales(targets)
        objective_scale = largest(np.r_[slopes, here.objective, multipliers * scales, 1e-6])
        weights = np.sqrt(_STIFFNESS * objective_scale / 2) / scales
        return Options(Penalty(targets, -multipliers, weights), objective_scale)

    def _for_master(self, sample: Sample) -> Sample:
        """Where the links are only a penalty, that takes the slots' place."""
        if not isinstance(self._links, Options):
            return sample
        request = Request(sample.x, self._links.penalty)
        point = RelaxedProgram(request, self._domain, lambda *_: sample).relaxed(sample)
        fields = {name: own for name, own in vars(point).items() if name != "sample"}
        return Sample(**fields, constraint_count=sample.constraint_count)


def _link_scales(targets: Vector) -> Vector:
    return np.maximum(np.abs(targets), _LEAST_LINK_SCALE)
