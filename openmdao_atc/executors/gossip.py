"""Ranks that work on without waiting, and tell their neighbours what they find."""

from collections.abc import Callable, Mapping, Set
from time import sleep
from typing import Any

# The ranks meet, to report and to judge, once the slowest element has solved this often.
_SOLVES_PER_ROUND = 3
# The bound on the delay: the most passes that a rank makes without news from a neighbour.
_MOST_AHEAD = 10
# Tells these messages from a model's own.
_TAG = 7411
# Seconds between two looks for a message. Without a pause, a waiting rank would fill a core.
_POLL = 1e-3


def gossip(
    comm: Any,
    audiences: Mapping[int, Set[int]],
    turn: Callable[[int], Any],
    hear: Callable[[int, Any], None],
) -> None:
    """`audiences` has, for each element of this rank, the ranks that hold its neighbours."""
    others = {e: ranks - {comm.rank} for e, ranks in audiences.items()}
    silent_passes = dict.fromkeys(set().union(*others.values()), 0)
    sent: list[Any] = []

    def listen() -> None:
        while comm.iprobe(tag=_TAG):
            rank, e, news = comm.recv(tag=_TAG)
            silent_passes[rank] = 0
            if news is not None:
                hear(e, news)

    def one_pass() -> None:
        for e, ranks in others.items():
            listen()
            news = comm.rank, e, turn(e)
            sent.extend(comm.issend(news, rank, _TAG) for rank in ranks)
        for neighbour in silent_passes:
            silent_passes[neighbour] += 1

    def wait_for(request: Any, working: bool) -> None:
        while not request.Test():
            listen()
            if working and others and max(silent_passes.values(), default=0) < _MOST_AHEAD:
                one_pass()
            else:
                sleep(_POLL)

    barrier = None
    try:
        for _ in range(_SOLVES_PER_ROUND):
            one_pass()
        wait_for(barrier := comm.Ibarrier(), working=True)
    finally:
        # Even after an error, leave no message in flight and no rank waiting.
        for request in [comm.Ibarrier() if barrier is None else barrier, *sent]:
            wait_for(request, working=False)
        wait_for(comm.Ibarrier(), working=False)
