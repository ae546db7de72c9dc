"""Private elements search their own choices at the links' prices, and offer their best."""

from dataclasses import replace

import numpy as np

from openmdao_atc.methods.integer.catalogue import Design, Trial
from openmdao_atc.protocol.choices import Offer
from openmdao_atc.protocol.executor import Executor
from openmdao_atc.protocol.network import Network

# In worths: the penalty's curvature while a team searches, and the same if the links conflict.
_STIFFNESS, _PRESSING = 1.0, 100.0
# Offers of one team that may fail to improve one design.
_REFUSALS = 4
# In worths, a loss at the present prices beyond which an offer is not worth a trial.
_LONG_SHOT = 0.25


class Offers:
    def __init__(self, executor: Executor, network: Network, teams: list[int]) -> None:
        self._executor, self._network, self._teams = executor, network, teams
        self._base: Design | None = None
        self._is_trying = False

    def next(self, base: Design, worth: float) -> Trial | None:
        """First all that promise a gain, and then each by itself."""
        if base is not self._base:
            self._base, self._is_new = base, True
            self._refused: dict[int, list[str]] = {e: [] for e in self._teams}
            self._offers: dict[int, Offer | None] = {}
        network, values = self._network, base.values
        stiffness = worth * (_PRESSING if base.infeasibility else _STIFFNESS)
        weights = np.sqrt(stiffness / 2) / np.maximum(np.abs(values[network.responses]), 0.5)
        asked = {
            e: (
                base.teams[e],
                network.penalty(network.slots[e], values, base.multipliers, weights),
                own,
                worth,
            )
            for e, own in self._refused.items()
            if e not in self._offers and len(own) < _REFUSALS
        }
        self._offers |= self._executor.send("offer", asked)
        most = np.inf if base.infeasibility else _LONG_SHOT * worth
        offers = {e: own for e, own in self._offers.items() if own and own.change < most}
        taken = [e for e, offer in offers.items() if offer.change < 0 and self._is_new]
        if offers and len(taken) < 2:
            taken = [e := min(offers, key=lambda e: offers[e].change)]
            self._refused[e].append(offers[e].design)
            del self._offers[e]
        self._is_new, self._is_trying, teams = False, bool(taken), list(base.teams)
        for e in taken:
            teams[e] = offers[e].stored
        return replace(base.trial, teams=teams) if taken else None

    def note(self, design: Design) -> bool:
        """A trial has ended. Returns whether it was of an offer."""
        was_trying, self._is_trying = self._is_trying, False
        return was_trying
