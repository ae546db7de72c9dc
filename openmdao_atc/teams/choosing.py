"""What a team offers when it is asked for other choices."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from openmdao_atc.elements.choices import catalogue_of
from openmdao_atc.elements.local import LocalElement
from openmdao_atc.methods.integer.alternatives import Alternative, TeamSearch
from openmdao_atc.methods.integer.space import SearchedElement
from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.protocol.network import Penalty


class Chooser:
    """A question is repeated until every answer has been refused, so the answers are kept."""

    def __init__(self) -> None:
        self._asked: tuple[LocalElement, bytes] | None = None
        self._alternatives: list[Alternative] = []

    def best_other(
        self,
        element: LocalElement,
        x: Vector,
        penalty: Penalty,
        objective_reference: float,
        refused: Sequence[Vector],
    ) -> Alternative | None:
        """With other choices than `x` and the `refused`."""
        frame = element.frame()
        catalogue, _ = catalogue_of([frame], element.analysis.model.structure.choices)
        domain = frame.domain
        numbers = np.concatenate(
            [x, *vars(penalty).values(), [objective_reference], domain.lower, domain.upper]
        )
        if (asked := (element, numbers.tobytes())) != self._asked:
            untied = np.zeros(0, int)
            own = SearchedElement(domain, element.scales(), untied, untied)
            search = TeamSearch(catalogue, own, element.try_options, penalty, objective_reference)
            self._asked, self._alternatives = asked, search.alternatives(x)
        barred = {tuple(np.rint(catalogue.places([point]))) for point in refused}
        other = next((own for own in self._alternatives if tuple(own.places) not in barred), None)
        if other and element.subproblem.has_users_driver:  # That alone moves the other variables.
            return replace(other, point=catalogue.with_places(0, x, other.places))
        return other
