"""What a search is over: the choices, the elements and their links."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from openmdao_atc.methods.integer.catalogue import Catalogue, Trial
from openmdao_atc.numerics.arrays import Indices, Mask, Vector
from openmdao_atc.protocol.network import Network
from openmdao_atc.protocol.sample import Domain


@dataclass(frozen=True)
class SearchedElement:
    """An element as the search sees it. A private one has no `domain`."""

    domain: Domain | None
    scales: Vector
    slot_variables: Indices


@dataclass(frozen=True)
class Field:
    catalogue: Catalogue
    parts: list[SearchedElement]
    network: Network
    #: Per slot, the bounds of a shared design variable.
    lower: Vector
    upper: Vector

    @classmethod
    def alone(cls, catalogue: Catalogue, domain: Domain, scales: Vector) -> "Field":
        """One element, whose objective has the penalty on its links in it."""
        slots = np.zeros(0, int)
        part = SearchedElement(replace(domain, slot_variables=slots), scales, slots)
        return cls(catalogue, [part], Network.alone(), np.zeros(0), np.zeros(0))

    @cached_property
    def is_foreseen(self) -> Mask:
        """Per choice: whether a neighbour is near, and every holder shows what it would do."""
        found = self.catalogue.is_ordered.copy()
        for part, (choices, _) in zip(self.parts, self.catalogue.held):
            found[choices] &= part.domain is not None
        return found

    def moved(self, trial: Trial, places: Indices) -> Trial:
        """With other choices, and all else as it was."""
        catalogue = self.catalogue
        pairs = enumerate(zip(trial.points, catalogue.held))
        points = [catalogue.with_places(e, x, places[own]) for e, (x, (own, _)) in pairs]
        return replace(trial.trial, places=places, points=points)
