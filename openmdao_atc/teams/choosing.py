"""A team's search of its own choices, against one penalty."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from openmdao_atc.elements.choices import catalogue_of
from openmdao_atc.elements.local import LocalElement
from openmdao_atc.methods.integer.catalogue import Design, Trial
from openmdao_atc.methods.integer.field import Field, Part
from openmdao_atc.methods.integer.search import Search
from openmdao_atc.numerics.arrays import Vector, largest
from openmdao_atc.numerics.sample import Sample
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.protocol.choices import Options
from openmdao_atc.protocol.network import Network, Penalty
from openmdao_atc.scaling.functions import function_sizes

# The most steps of a trial, and the violation that it may leave.
_STEPS, _FEASIBLE = 30, 1e-5
_NONE, _NO_INDICES = np.zeros(0), np.zeros(0, int)
_NO_LINKS = Network(
    sp.csr_matrix((0, 0)), [_NO_INDICES], _NO_INDICES, _NONE, _NONE, _NO_INDICES, _NO_INDICES,
    _NONE > 0, [], _NO_INDICES, _NO_INDICES,
)  # fmt: skip


def best_other(
    element: LocalElement, x: Vector, penalty: Penalty, worth: float, refused: Sequence[Vector]
) -> tuple[Vector, float] | None:
    """A point with other choices than `x` and the `refused`, and its change of the objective."""
    functions, sizes = element.functions, element.sizes()
    catalogue, _ = catalogue_of([functions])
    domain = replace(functions.domain, slot_variables=_NO_INDICES)
    field = Field(catalogue, [Part(domain, sizes, _NO_INDICES)], _NO_LINKS, _NONE, _NONE)

    def ask(options: Mapping[int, Options]) -> dict[int, list[Sample | None]]:
        found = {
            e: element.try_options(replace(own, penalty=penalty)) for e, own in options.items()
        }
        return {e: [s and _relaxed(s, penalty) for s in own] for e, own in found.items()}

    def solved(trial: Trial) -> Design:
        [sample] = ask({0: Options(trial.points, _STEPS, penalty, worth, [])})[0]
        if sample is None:
            return Design(**vars(trial), objectives=np.zeros(1), infeasibility=np.inf)
        excesses = np.r_[0.0, domain.violation(sample.constraints)]
        off = largest(excesses / function_sizes(sample.jacobian, sizes, 0 * excesses))
        fields = vars(replace(trial, points=[sample.x]))
        return Design(**fields, objectives=sample.values[:1], infeasibility=off * (off > _FEASIBLE))

    def places(point: Vector) -> tuple[int, ...]:
        return tuple(np.rint(catalogue.places([point])).astype(int).tolist())

    search = Search(field, ask, 0.0, 100 * worth, relaxes=False)
    first = solved(Trial(np.array(places(x)), [x], _NONE, _NONE, [None]))
    search.note(first)
    barred = {places(x), *map(places, refused)}

    def is_open(design: Design) -> bool:
        return tuple(design.places) not in barred and design.rank < (first.infeasibility, np.inf)

    designs = []
    while trial := search.next():
        search.note(design := solved(trial))
        designs.append(design)
    if not any(map(is_open, designs)):
        # The penalty only guesses how far the others would follow, so a neighbour is still offered.
        for own in sorted(search.neighbours, key=lambda own: own.objective):
            other = np.where(np.arange(first.places.size) == own.choice, own.place, first.places)
            if tuple(other) not in barred and not any(map(is_open, designs)):
                designs.append(solved(field.moved(first, other)))
    if not (designs := list(filter(is_open, designs))):
        return None
    best = min(designs, key=lambda design: design.rank)
    point = best.points[0]
    if element.subproblem.has_users_driver:  # That alone moves the other variables.
        point = catalogue.with_places(0, x, best.places)
    return point, -np.inf if first.infeasibility else best.objective - first.objective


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
    return Sample(sample.x, values, count, slopes)
