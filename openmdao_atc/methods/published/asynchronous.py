"""Consensus in which no element waits for another.

Each holder of a link keeps `s = y + v / ρ` and tells it to the ranks that hold the same link. The
consensus `z` is the mean of the latest `s` that a rank has heard. An element solves against that
`z` with `v = ρ (s - z)`, then adds `y - z` to its `s`. If all do so at once, that is the consensus
method. One at a time, it is the randomized ADMM of Iutzeler, Bianchi, Ciblat and Hachem (2013).
"""

from time import sleep
from typing import Any

import numpy as np

from openmdao_atc.coordination.team import Team
from openmdao_atc.methods.base import Method
from openmdao_atc.methods.state import State
from openmdao_atc.numerics.arrays import largest

# The ranks meet, to report and to judge, once the slowest element has solved this often.
_SOLVES_PER_ROUND = 3
# The bound on the delay: the most passes that a rank makes without news from a neighbour.
_MOST_AHEAD = 10
_TAG = 7411


class _Board:
    """What this rank knows of each holder's `s`. A consensus has one row per slot."""

    def __init__(self, team: Team, state: State, method: Method) -> None:
        self.team, self.state, self.method, self.network = team, state, method, state.network
        self.rho = 2 * state.weights**2
        self.targets = self.network.matrix.indices[self.network.matrix.data > 0]
        self.rows = [self.network.rows_of(slots) for slots in self.network.slots]
        self.s = state.values[self.targets] - state.multipliers / self.rho

    def refresh(self) -> None:
        subjects = self.network.subjects
        z = (np.bincount(subjects, self.rho * self.s) / np.bincount(subjects, self.rho))[subjects]
        self.state.values[self.targets] = z
        self.state.multipliers = self.rho * (z - self.s)

    def solve(self, e: int) -> None:
        state, rows = self.state, self.rows[e]
        self.refresh()
        request = self.method._request(state, e)
        if visited := self.team.work(lambda e: self.team.solve_here(e, request, state.round), e):
            state.moved[e] = largest(visited[-1].x - request.start)
            state.accept(e, visited)
            self.s[rows] += visited[-1].slots - state.values[self.targets[rows]]


def solve_asynchronously(team: Team, state: State, method: Method) -> None:
    """One round. On a single rank, each element in turn uses the latest values."""
    board, known = _Board(team, state, method), [history[-1] for history in state.histories]
    mine = [e for e in team.everyone if team.is_mine(e)]
    if team.ranks.comm:
        _work_with_neighbours(board, mine)
    else:
        for e in mine:
            board.solve(e)

    def report(e: int) -> Any:
        history = state.histories[e]
        new = next((k + 1 for k, sample in enumerate(history) if sample is known[e]), 0)
        return [*history[new:], state.samples[e]], state.moved[e], board.s[board.rows[e]]

    for e, found in enumerate(team.each(report, team.everyone)):
        if found and not team.is_mine(e):
            visited, state.moved[e], board.s[board.rows[e]] = found
            state.accept(e, visited)
    board.refresh()


def _work_with_neighbours(board: _Board, mine: list[int]) -> None:
    comm, owners, network = board.team.ranks.comm, board.team.owners, board.network
    row_owners = owners[network.responders]
    audiences = {
        e: set(row_owners[np.isin(network.subjects, network.subjects[board.rows[e]])].tolist())
        - {comm.rank}
        for e in mine
    }
    silent_passes = dict.fromkeys(set().union(*audiences.values()), 0)
    sent: list[Any] = []

    def listen() -> None:
        while comm.iprobe(tag=_TAG):
            e, s = comm.recv(tag=_TAG)
            board.s[board.rows[e]], silent_passes[owners[e]] = s, 0

    def one_pass() -> None:
        for e in mine:
            listen()
            board.solve(e)
            sent.extend(comm.issend((e, board.s[board.rows[e]]), r, _TAG) for r in audiences[e])
        for neighbour in silent_passes:
            silent_passes[neighbour] += 1

    def wait_for(request: Any, working: bool) -> None:
        while not request.Test():
            listen()
            if working and mine and max(silent_passes.values(), default=0) < _MOST_AHEAD:
                one_pass()
            else:
                sleep(1e-3)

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
