"""Deliver messages to the elements, in this process or on the ranks that hold them.

Every rank runs the whole loop and so knows every message. Only replies travel.
"""

from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import replace
from time import perf_counter
from typing import Any, Protocol

import numpy as np

from openmdao_atc.errors import AnalysisFailure, ElementFailure
from openmdao_atc.executors.balance import is_better, share_out
from openmdao_atc.executors.gossip import gossip
from openmdao_atc.executors.ranks import Ranks
from openmdao_atc.numerics.arrays import Indices, Vector
from openmdao_atc.protocol.effort import Effort
from openmdao_atc.protocol.element import Reply, Task
from openmdao_atc.protocol.executor import Messages, News


class Roster(Protocol):
    """The elements, and what decides where they run."""

    efforts: list[Effort]

    @property
    def elements(self) -> Sequence[Any]: ...

    @property
    def names(self) -> list[str]: ...

    def recorded_elements(self) -> set[int]: ...

    def homes(self) -> dict[int, frozenset[int]]: ...

    def ties(self) -> list[frozenset[int]]: ...

    def expected_costs(self) -> Vector: ...

    def hand_to(self, ranks: Ranks, holders: list[frozenset[int]]) -> None: ...


class RankExecutor:
    def __init__(self, roster: Roster, ranks: Ranks) -> None:
        self._roster, self.ranks, self.efforts = roster, ranks, roster.efforts
        self.everyone = range(len(roster.elements))
        for effort in self.efforts:
            vars(effort).update(vars(Effort()))
        self._round_began = [Effort() for _ in self.everyone]
        # Only rank 0 records, so it keeps the elements that are being recorded.
        self._recorded = ranks.exchange("pin", roster.recorded_elements())[0]
        self.assign()

    def send(self, verb: str, messages: Messages | None = None) -> dict[int, Any]:
        given = dict.fromkeys(self.everyone, ()) if messages is None else messages
        for e in given:
            if post := getattr(self._roster.elements[e], "post", None):
                post(verb, *given[e])
        done = self.ranks.each(
            verb,
            {e: self._holders[e] for e in given},
            lambda e: (self._ask(e, verb, given[e]), self.efforts[e]),
        )
        for e, (_, effort) in done.items() if self.ranks.size > 1 else ():
            vars(self.efforts[e]).update(vars(effort))
        return {e: reply for e, (reply, _) in done.items()}

    def require(self, verb: str, messages: Messages | None = None) -> list[Any]:
        replies = self.send(verb, messages)
        for e in (e for e, reply in replies.items() if reply is None):
            raise self._failure(e)
        return list(replies.values())

    def tell(self, verb: str, messages: Messages | None = None) -> list[Any]:
        given = dict.fromkeys(self.everyone, ()) if messages is None else messages
        return [getattr(self._roster.elements[e], verb)(*given[e]) for e in given]

    def gossip(
        self,
        neighbours: Mapping[int, Set[int]],
        pose: Callable[[int], Task],
        digest: Callable[[int, Reply], News],
        hear: Callable[[int, News], None],
    ) -> None:
        latest: dict[int, News] = {}

        def turn(e: int) -> News | None:
            if reply := self._ask(e, "solve", (pose(e),)):
                latest[e] = digest(e, reply)
                hear(e, latest[e])
            return latest.get(e)

        mine = [e for e in self.everyone if self.is_mine(e)]
        if not self.ranks.comm:
            for e in mine:
                turn(e)
            return
        audiences = {e: {int(self._owners[k]) for k in neighbours[e]} for e in mine}
        gossip(self.ranks.comm, audiences, turn, hear)
        for news, efforts in self.ranks.exchange(
            "gossip", (latest, {e: self.efforts[e] for e in mine})
        ):
            for e, effort in efforts.items():
                vars(self.efforts[e]).update(vars(effort))
            for e, last in news.items():
                hear(e, last)

    def is_mine(self, element: int) -> bool:
        return self.ranks.rank in self._holders[element]

    def assign(self) -> None:
        """Share out, by size, the elements that may run anywhere."""
        self._pinned = {e: frozenset([0]) for e in self._recorded}
        for k, tied in enumerate(self._roster.ties() if self.ranks.size > 1 else ()):
            rank = k % self.ranks.size if tied.isdisjoint(self._recorded) else 0
            self._pinned |= dict.fromkeys(tied, frozenset([rank]))
        self._pinned |= self._roster.homes()
        self._hand_to(share_out(self._roster.expected_costs(), self.ranks.size, self._pinned))

    def rebalance(self, round_number: int) -> None:
        """Share the elements out again by their measured time, ever more rarely."""
        if self.ranks.size == 1 or round_number & (round_number - 1):
            return
        costs = np.array([effort.seconds for effort in self.efforts])
        proposed = share_out(costs, self.ranks.size, self._pinned)
        if is_better(costs, proposed, self._owners):
            moving = np.flatnonzero(proposed != self._owners).tolist()
            memories = self.require("export", dict.fromkeys(moving, ()))
            self._hand_to(proposed)
            self.tell("take_over", {e: (m,) for e, m in zip(moving, memories) if self.is_mine(e)})

    def carry_on(self, last: dict[str, Any]) -> None:
        """Count on from a recorded round."""
        for e, effort in enumerate(self.efforts):
            for count in ("evaluations", "gradients", "solves", "products", "linear_solves"):
                setattr(effort, count, last[count][e])
            effort.seconds, effort.earlier_runs = last["element_seconds"][e], last["runs"][e]

    def end_round(self) -> None:
        """Raise if an element failed at every point that it tried in this round."""
        for e, (now, before) in enumerate(zip(self.efforts, self._round_began)):
            if now.failures > before.failures and now.successes == before.successes:
                raise self._failure(e)
        self._round_began = [replace(effort) for effort in self.efforts]

    def _ask(self, e: int, verb: str, arguments: tuple[Any, ...]) -> Any:
        began = perf_counter()
        try:
            return getattr(self._roster.elements[e], verb)(*arguments)
        except AnalysisFailure:
            return None
        finally:
            self.efforts[e].seconds += perf_counter() - began

    def _hand_to(self, owners: Indices) -> None:
        self._owners = owners
        self._holders = [
            self._pinned.get(e, frozenset([own])) for e, own in enumerate(owners.tolist())
        ]
        self._roster.hand_to(self.ranks, self._holders)

    def _failure(self, e: int) -> ElementFailure:
        return ElementFailure(self._roster.names[e], self.efforts[e].last_failure)
