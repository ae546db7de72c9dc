"""Deliver messages to the elements, in this process or on the ranks that hold them.

Every rank runs the whole loop and so knows every message. Only replies travel.
"""

from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import replace
from time import perf_counter
from typing import Any, Protocol

import numpy as np

from openmdao_atc.errors import AnalysisFailure, ElementFailure, Waiting
from openmdao_atc.executors.balance import is_better, share_out
from openmdao_atc.executors.gossip import gossip
from openmdao_atc.executors.ranks import Ranks
from openmdao_atc.numerics.arrays import Indices, Vector
from openmdao_atc.protocol.effort import Effort
from openmdao_atc.protocol.element import Element, OpenElement, Reply, Task, TeamElement
from openmdao_atc.protocol.executor import Arguments, News, Result, Verb
from openmdao_atc.protocol.snapshot import Detail


class Roster(Protocol):
    """The elements, and what decides where they run."""

    efforts: list[Effort]

    @property
    def elements(self) -> Sequence[Element]: ...

    @property
    def teams(self) -> Mapping[int, TeamElement]: ...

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
            effort.become(Effort())
        self._round_began = [Effort() for _ in self.everyone]
        # Only rank 0 records, so it keeps the elements that are being recorded.
        self._recorded = ranks.exchange("pin", roster.recorded_elements())[0]
        self.assign()

    def send(
        self, verb: Verb[*Arguments, Result], messages: Mapping[int, tuple[*Arguments]]
    ) -> dict[int, Result | None]:
        for e, team in self._roster.teams.items():
            if e in messages:
                team.post(verb.__name__, *messages[e])
        awaited: dict[str, str] = {}

        def ask(e: int) -> tuple[Result | None, Effort]:
            try:
                return self._ask(e, verb, messages[e]), self.efforts[e]
            except Waiting as waiting:  # The others are still asked.
                awaited.update(waiting.teams)
                return None, self.efforts[e]

        done = self.ranks.each(verb.__name__, {e: self._holders[e] for e in messages}, ask)
        if awaited:
            raise Waiting(awaited)
        for e, (_, effort) in done.items() if self.ranks.size > 1 else ():
            self.efforts[e].become(effort)
        return {e: reply for e, (reply, _) in done.items()}

    def announce(
        self, verb: Verb[*Arguments, Result], messages: Mapping[int, tuple[*Arguments]]
    ) -> None:
        """These messages may follow. Teams that answer by post get them with the next."""
        for e, team in self._roster.teams.items():
            if e in messages:
                team.announce(verb.__name__, *messages[e])

    def require(
        self, verb: Verb[*Arguments, Result], messages: Mapping[int, tuple[*Arguments]]
    ) -> list[Result]:
        replies = []
        for e, reply in self.send(verb, messages).items():
            if reply is None:
                raise self._failure(e)
            replies.append(reply)
        return replies

    def tell(
        self, verb: Verb[*Arguments, Result], messages: Mapping[int, tuple[*Arguments]]
    ) -> list[Result]:
        return [self._call(e, verb, arguments) for e, arguments in messages.items()]

    def to_all(self, *arguments: *Arguments) -> dict[int, tuple[*Arguments]]:
        return dict.fromkeys(self.everyone, arguments)

    def gossip(
        self,
        neighbours: Mapping[int, Set[int]],
        pose: Callable[[int], Task],
        digest: Callable[[int, Reply], News],
        hear: Callable[[int, News], None],
    ) -> None:
        latest: dict[int, News] = {}

        def turn(e: int) -> News | None:
            if reply := self._ask(e, Element.solve, (pose(e),)):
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
                self.efforts[e].become(effort)
            for e, last in news.items():
                hear(e, last)

    def is_mine(self, element: int) -> bool:
        return self.ranks.rank in self._holders[element]

    def assign(self) -> None:
        """Share out, by their expected cost, the elements that may run anywhere."""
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
            snapshots = self.require(Element.snapshot, dict.fromkeys(moving, (Detail.WORKSPACE,)))
            self._hand_to(proposed)
            self.tell(
                OpenElement.take_over,
                {e: (m,) for e, m in zip(moving, snapshots) if self.is_mine(e)},
            )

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

    def _call(self, e: int, verb: Verb[*Arguments, Result], arguments: tuple[*Arguments]) -> Result:
        own: Callable[[*Arguments], Result] = getattr(self._roster.elements[e], verb.__name__)
        return own(*arguments)

    def _ask(
        self, e: int, verb: Verb[*Arguments, Result], arguments: tuple[*Arguments]
    ) -> Result | None:
        began = perf_counter()
        try:
            return self._call(e, verb, arguments)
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
