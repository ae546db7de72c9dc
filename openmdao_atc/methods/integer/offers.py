"""Private elements offer other choices, one at a time, and each offer gets a trial.

What a team expects to gain only sets the order. It rests on a penalty that guesses how far the
other elements would follow, so it is no bound. Nor is the team's Lagrangian, unless all the others
are convex, which nobody can see.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from openmdao_atc.methods.integer.catalogue import Design, Trial
from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.protocol.choices import Offer
from openmdao_atc.protocol.element import TeamElement
from openmdao_atc.protocol.executor import Executor
from openmdao_atc.protocol.network import Network, Penalty

# In the objective's scale, the penalty's curvature while a team searches. Without it, its links
# run to their bounds. Where the links conflict it is stiffer, so that an offer closes the gap.
_STIFFNESS, _PRESSING = 1.0, 100.0
# The least scale of a scaled link. A link at zero would otherwise be held rigidly.
_LEAST_LINK_SCALE = 0.5
# The most offers of one team that are no neighbours and fail. It might list its whole catalogue.
_FURTHER_OFF = 12


def offer_penalty(
    network: Network, element: int, values: Vector, multipliers: Vector, stiffness: float
) -> Penalty:
    """What that team searches its choices under."""
    scales = np.maximum(np.abs(values[network.responses]), _LEAST_LINK_SCALE)
    weights = np.sqrt(stiffness / 2) / scales
    return network.penalty(network.slots[element], values, multipliers, weights)


@dataclass
class _Record:
    """One team's offers, while all other choices have stayed as they are."""

    #: The designs whose choices have been tried, and how many of those were no neighbours.
    refused: list[str] = field(default_factory=list)
    further_off: int = 0
    #: The trials that were given up before they had an outcome.
    unsettled: int = 0
    #: It is asked no more, and it has said that no other choice is left.
    is_closed: bool = False
    is_exhausted: bool = False


class Offers:
    def __init__(self, executor: Executor, network: Network, teams: list[int]) -> None:
        self._executor, self._network, self._teams = executor, network, teams
        self._records = {e: _Record() for e in teams}
        #: The design that the offers would replace, and those that wait for a trial.
        self._base: Design | None = None
        self._waiting: dict[int, Offer] = {}
        #: The teams whose offers are on trial. Then, those of the last trial and its outcome.
        self._on_trial: list[int] = []
        self._last: tuple[list[int], Design] | None = None

    @property
    def is_on_trial(self) -> bool:
        return bool(self._on_trial)

    @property
    def solved(self) -> int:
        """The other choices that were solved, each with the rest as in the best design."""
        return sum(len(own.refused) - own.unsettled for own in self._records.values())

    @property
    def is_complete(self) -> bool:
        """Whether every offer has been solved, and no team has another."""
        return all(own.is_exhausted and not own.unsettled for own in self._records.values())

    def next(self, base: Design, objective_reference: float) -> Trial | None:
        """First all that promise a gain together, and then each by itself."""
        if is_new := base is not self._base:
            self._move_to(base)
        self._collect(base, objective_reference)
        offers = dict(self._waiting)
        taken = [e for e, offer in offers.items() if offer.change < 0 and is_new]
        if offers and len(taken) < 2:
            taken = [e := min(offers, key=lambda e: offers[e].change)]
            self._records[e].refused.append(offers[e].design)
            self._records[e].further_off += not offers[e].is_neighbour
            del self._waiting[e]
        self._on_trial, teams = taken, list(base.teams)
        for e in taken:
            teams[e] = offers[e].snapshot
        return replace(base.trial, teams=teams) if taken else None

    def note(self, design: Design, is_settled: bool) -> bool:
        """A trial has ended. Returns whether it was of an offer."""
        taken, self._on_trial = self._on_trial, []
        self._last = taken, design
        if len(taken) == 1:
            self._records[taken[0]].unsettled += not is_settled
        return bool(taken)

    def _move_to(self, base: Design) -> None:
        """A team that has changed alone keeps its record, in which its old choices now stand."""
        records = {e: _Record() for e in self._teams}
        if self._base and self._last and self._last[1] is base and len(self._last[0]) == 1:
            [e] = self._last[0]
            own, stored = self._records[e], self._base.teams[e]
            assert stored
            assert stored.answer
            refused = [*own.refused[:-1], stored.answer.design]
            records[e] = _Record(list(filter(None, refused)), unsettled=own.unsettled)
        self._base, self._records, self._waiting = base, records, {}

    def _collect(self, base: Design, objective_reference: float) -> None:
        """Ask each team for its next offer."""
        stiffness = objective_reference * (_PRESSING if base.infeasibility else _STIFFNESS)
        asked = {
            e: (
                snapshot,
                offer_penalty(self._network, e, base.values, base.multipliers, stiffness),
                own.refused,
                objective_reference,
            )
            for e, own in self._records.items()
            if (snapshot := base.teams[e])
            and not (e in self._waiting or own.is_closed)
            and own.further_off < _FURTHER_OFF
        }
        for e, offer in self._executor.send(TeamElement.offer, asked).items():
            if offer:
                self._waiting[e] = offer
            else:
                self._records[e].is_closed = True
                self._records[e].is_exhausted = offer is False
