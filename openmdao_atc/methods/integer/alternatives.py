"""A team's side of the offers: the search, run on one element under a fixed penalty."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from openmdao_atc.methods.integer.catalogue import Catalogue, Design
from openmdao_atc.methods.integer.search import Search
from openmdao_atc.methods.integer.space import SearchedElement, SearchSpace
from openmdao_atc.methods.integer.tables import Option, converse
from openmdao_atc.numerics.arrays import Indices, Vector, largest
from openmdao_atc.protocol.choices import Options, Runs
from openmdao_atc.protocol.network import Penalty
from openmdao_atc.protocol.sample import Sample

# The most steps of an option's solve, and the gain, in the objective's scale, at which it stops.
# No trial of the coordinator's checks an option that is found infeasible here, so both are strict.
_STEPS, _NEGLIGIBLE = 30, 1e-6
# The violation that a solve of that accuracy may leave at a feasible option.
_FEASIBLE = 1e-5
# Each offer costs a coordination, so only so many are offered that are no neighbours.
_FURTHER_OFF = 4


@dataclass(frozen=True)
class Alternative:
    places: Indices
    point: Vector
    #: In the penalized objective. Minus infinity where the present choices are infeasible.
    change: float
    is_neighbour: bool


class TeamSearch:
    def __init__(
        self,
        catalogue: Catalogue,
        element: SearchedElement,
        try_options: Callable[[Options | Runs], list[Sample | None]],
        penalty: Penalty,
        objective_scale: float,
    ) -> None:
        self._catalogue, self._try_options = catalogue, try_options
        self._options = Options(penalty, objective_scale, _STEPS, _NEGLIGIBLE)
        space = SearchSpace(catalogue, [element], self._options)
        self._search = Search(
            space, lambda asked: {0: try_options(asked[0])}, 0.0, objective_scale, relaxes=False
        )
        self._known = self._search.options[0]

    def alternatives(self, x: Vector) -> list[Alternative]:
        """Every neighbour and some further off, the best first. None is less feasible than `x`."""
        search = self._search
        search.note(first := self._solved(np.rint(self._catalogue.places([x])).astype(int), x))
        while trial := search.next():
            search.note(self._solved(trial.places, trial.points[0]))
        # The other elements may be unable to meet the best, and need one that is next to it.
        self._neighbours(search.state.best or first)
        neighbours = [self._confirmed(design) for design in self._neighbours(first)]
        near = {tuple(design.places) for design in [first, *neighbours]}
        further = [self._design(option) for option in self._known.solved if option not in near]
        further = sorted(further, key=lambda design: design.rank)[:_FURTHER_OFF]
        return [
            Alternative(
                design.places,
                design.points[0],
                -np.inf if first.infeasibility else design.objective - first.objective,
                tuple(design.places) in near,
            )
            for design in sorted(neighbours + further, key=lambda design: design.rank)
            if design.infeasibility <= first.infeasibility and design.infeasibility < np.inf
        ]

    def _neighbours(self, design: Design) -> list[Design]:
        x = design.points[0]
        return [self._solved(own, x) for _, _, own in self._catalogue.neighbours(design.places)]

    def _solved(self, places: Indices, x: Vector) -> Design:
        option, start = tuple(places.tolist()), self._catalogue.with_places(0, x, places)
        if option not in self._known.solved:
            dialogue = self._known.solve({option: start}, self._options)
            converse({0: dialogue}, self._search.ask)
        return self._design(option, start)

    def _design(self, option: Option, start: Vector | None = None) -> Design:
        sample, none = self._known.solved[option].sample, np.zeros(0)
        point, objective, infeasibility = none if start is None else start, 0.0, np.inf
        if sample:
            point, infeasibility = sample.x, self._infeasibility(sample)
            objective = sample.objective + self._options.penalty.value(sample.slots)
        places, objectives = np.array(option), np.array([objective])
        return Design(places, [point], none, none, [None], objectives, infeasibility)

    def _infeasibility(self, sample: Sample) -> float:
        worst = largest(self._known.violations(sample, sample))
        return worst if worst > _FEASIBLE else 0.0

    def _confirmed(self, design: Design) -> Design:
        """No neighbour is ruled out by a rough solve, or because the targets pull on it."""
        sample = self._known.solved[tuple(design.places)].sample
        if not (sample and design.infeasibility):
            return design
        centred = replace(self._options.penalty, targets=sample.slots, multipliers=0 * sample.slots)
        exact = replace(self._options, penalty=centred, negligible=0.0, starts=[sample.x])
        [again] = self._try_options(exact)
        if again and (infeasibility := self._infeasibility(again)) < design.infeasibility:
            return replace(design, points=[again.x], infeasibility=infeasibility)
        return design
