"""What a search is over: the choices, the elements, and the links between them."""

from dataclasses import dataclass, replace
from functools import cached_property

from openmdao_atc.methods.integer.catalogue import Catalogue, Trial
from openmdao_atc.numerics.arrays import Indices, Mask, Vector
from openmdao_atc.protocol.choices import Options
from openmdao_atc.protocol.network import Network
from openmdao_atc.protocol.sample import Domain


@dataclass(frozen=True)
class SearchedElement:
    """An element as the search sees it. A private one has no `domain`."""

    domain: Domain | None
    scales: Vector
    #: Per slot that a link ties: its position in the network's values, and its variable or -1.
    slots: Indices
    slot_variables: Indices


@dataclass(frozen=True)
class TiedLinks:
    """The links as constraints, which the master problem must meet."""

    network: Network
    #: Per slot, the bounds of a shared design variable.
    lower: Vector
    upper: Vector


@dataclass(frozen=True)
class SearchSpace:
    catalogue: Catalogue
    elements: list[SearchedElement]
    #: A team sees no other element. For it, the links are the penalty in these options.
    links: TiedLinks | Options

    @cached_property
    def is_predictable(self) -> Mask:
        """Per choice: whether it is ordered, and every element that reads it is open."""
        found = self.catalogue.is_ordered.copy()
        for element, (choices, _) in zip(self.elements, self.catalogue.held):
            found[choices] &= element.domain is not None
        return found

    def moved(self, trial: Trial, places: Indices) -> Trial:
        """With other choices, and all else as it was."""
        catalogue = self.catalogue
        pairs = enumerate(zip(trial.points, catalogue.held))
        points = [catalogue.with_places(e, x, places[own]) for e, (x, (own, _)) in pairs]
        return replace(trial.trial, places=places, points=points)
