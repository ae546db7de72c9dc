"""What a team offers when it is asked for other choices: every neighbour, and some further off."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from openmdao_atc.elements.choices import catalogue_of
from openmdao_atc.elements.local import LocalElement
from openmdao_atc.methods.integer.catalogue import Design, Trial
from openmdao_atc.methods.integer.field import Field
from openmdao_atc.methods.integer.search import Search
from openmdao_atc.nlp.program import NOISES
from openmdao_atc.nlp.scales import function_scales
from openmdao_atc.numerics.arrays import Vector, largest
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.protocol.choices import Options
from openmdao_atc.protocol.network import Penalty
from openmdao_atc.protocol.sample import Sample

# The most steps of an option's solve, and the gain, in the objective's scale, at which it stops.
_STEPS, _NEGLIGIBLE = 30, 1e-6
# The violation that a solve of that accuracy may leave at a feasible option.
_FEASIBLE = 1e-5
# Each offer costs a coordination, so only so many are offered that are no neighbours.
_FURTHER_OFF = 4


class Other(NamedTuple):
    """A design with other choices."""

    point: Vector
    #: In the penalized objective. Minus infinity where the present choices are infeasible.
    change: float
    is_neighbour: bool


class Chooser:
    """A question is repeated until every answer has been refused, so the answers are kept."""

    def __init__(self) -> None:
        self._asked: tuple[LocalElement, bytes] | None = None
        self._others: list[Other] = []

    def best_other(
        self,
        element: LocalElement,
        x: Vector,
        penalty: Penalty,
        objective_reference: float,
        refused: Sequence[Vector],
    ) -> Other | None:
        """With other choices than `x` and the `refused`."""
        functions, domain = element.functions, element.functions.domain
        numbers = np.concatenate(
            [x, *vars(penalty).values(), [objective_reference], domain.lower, domain.upper]
        )
        catalogue, _ = catalogue_of([functions])
        if (asked := (element, numbers.tobytes())) != self._asked:
            field = Field.alone(catalogue, domain, element.scales())
            self._others = _Subproblem(element, field, penalty, objective_reference).others(x)
            self._asked = asked
        barred = {tuple(np.rint(catalogue.places([point]))) for point in refused}
        for other in self._others:
            if tuple(np.rint(catalogue.places([other.point]))) not in barred:
                return other
        return None


@dataclass(frozen=True)
class _Subproblem:
    """The team's objective plus one penalty, over its choices and its continuous variables."""

    element: LocalElement
    field: Field
    penalty: Penalty
    objective_reference: float

    def others(self, x: Vector) -> list[Other]:
        """The best first. None violates the team's constraints more than its present choices."""
        catalogue, none = self.field.catalogue, np.zeros(0)
        places = np.rint(catalogue.places([x])).astype(int)
        first = self._solve(Trial(places, [x], none, none, [None]))
        designs = self._search(first)
        neighbours = []
        for _, _, own in catalogue.neighbours(places):
            known = designs.pop(tuple(own), None)
            neighbours.append(self._confirmed(known or self._solve(self.field.moved(first, own))))
        further = sorted(designs.values(), key=lambda design: design.rank)[:_FURTHER_OFF]
        listed = [(design, True) for design in neighbours]
        listed += [(design, False) for design in further]
        others = []
        for design, is_neighbour in sorted(listed, key=lambda pair: pair[0].rank):
            if design.infeasibility <= first.infeasibility and design.infeasibility < np.inf:
                point = design.points[0]
                if self.element.subproblem.has_users_driver:  # That alone moves the rest.
                    point = catalogue.with_places(0, x, design.places)
                change = -np.inf if first.infeasibility else design.objective - first.objective
                others.append(Other(point, change, is_neighbour))
        return others

    def _search(self, first: Design) -> dict[tuple[int, ...], Design]:
        """By their places, the other designs that the search visits, and those beside its best."""
        search = Search(self.field, self._ask, 0.0, 100 * self.objective_reference, relaxes=False)
        search.note(first)
        designs = {}
        while trial := search.next():
            search.note(design := self._solve(trial))
            designs[tuple(design.places)] = design
        # The other elements may be unable to meet the best, and need one that is next to it.
        best = search.memory.best or first
        for _, _, own in self.field.catalogue.neighbours(best.places):
            if tuple(own) not in designs and (own != first.places).any():
                designs[tuple(own)] = self._solve(self.field.moved(best, own))
        return designs

    def _confirmed(self, design: Design) -> Design:
        """No option is ruled out by a rough solve, or because the targets pull on it."""
        if not 0 < design.infeasibility < np.inf:
            return design
        slots = self.element.sample(design.points[0], False).slots
        centred = replace(self.penalty, targets=slots, multipliers=0 * slots)
        again = replace(self, penalty=centred)._solve(design.trial, negligible=0.0)
        return replace(again, objectives=design.objectives) if again.rank < design.rank else design

    def _solve(self, trial: Trial, negligible: float = _NEGLIGIBLE) -> Design:
        options = Options(
            trial.points, _STEPS, self.penalty, self.objective_reference, [], negligible
        )
        [sample] = self._ask({0: options})[0]
        if sample is None:
            return Design(**vars(trial), objectives=np.zeros(1), infeasibility=np.inf)
        violations = np.abs(np.r_[0.0, self.element.functions.domain.violation(sample.constraints)])
        violations = np.maximum(violations - NOISES * sample.noise, 0.0)
        scales = function_scales(sample.jacobian, self.field.parts[0].scales, 0 * violations)
        worst = largest(violations / scales)
        return Design(
            **vars(replace(trial, points=[sample.x])),
            objectives=sample.values[:1],
            infeasibility=worst if worst > _FEASIBLE else 0.0,
        )

    def _ask(self, options: Mapping[int, Options]) -> dict[int, list[Sample | None]]:
        found = {
            e: self.element.try_options(replace(own, penalty=self.penalty))
            for e, own in options.items()
        }
        return {e: [s and _relaxed(s, self.penalty) for s in own] for e, own in found.items()}


def _relaxed(sample: Sample, penalty: Penalty) -> Sample:
    """With the penalty in its objective, and so with no slots."""
    count, slopes = sample.constraint_count, None
    if sample.is_linearized:
        slope, rows = (
            sample.relaxed_gradient(penalty.gradient(sample.slots)),
            np.arange(sample.values.size),
        )
        constraints = sample.jacobian.with_rows((rows > 0) & (rows <= count))
        slopes = Triplets.placed(
            [(0, 0, Triplets.of(slope[None])), (1, 0, constraints)], (1 + count, slope.size)
        )
    values = np.r_[sample.objective + penalty.value(sample.slots), sample.constraints]
    return Sample(sample.x, values, slopes, sample.noise[: 1 + count], constraint_count=count)
