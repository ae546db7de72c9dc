"""Local processes in the place of MPI ranks. They are forked, since a problem can't be pickled."""

import multiprocessing
import os
import signal
import sys
import warnings
from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.queues import Queue
from pickle import dumps, loads
from queue import Empty
from typing import Any

from openmdao_atc.errors import ForkFailed, SetupError, WorkerDied
from openmdao_atc.executors.deadlock import Watch
from openmdao_atc.executors.keeper import Keeper, new_marker
from openmdao_atc.executors.ranks import Ranks

# Seconds between two looks at whether the others are alive.
_POLL = 0.1
_GATHER, _BARRIER = -1, -2


@contextmanager
def forked(count: int) -> Iterator[Ranks]:
    """The block runs in `count` processes. Only the first comes out of it."""
    if "fork" not in multiprocessing.get_all_start_methods():
        raise SetupError(
            "workers needs fork, which this platform lacks. Use run_parallel=True under mpiexec, "
            "or give each team a PrivateElement with a command."
        )
    inboxes = [multiprocessing.get_context("fork").Queue() for _ in range(count)]
    comm, marker, keeper = _Communicator(inboxes), new_marker(), None
    sys.stdout.flush()
    sys.stderr.flush()
    try:
        for rank in range(1, count):
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                child = os.fork()
            if not child:
                comm.rank, comm.children = rank, {}
                os.environ[marker] = "1"
                signal.signal(signal.SIGINT, signal.SIG_IGN)
                signal.signal(signal.SIGTERM, signal.SIG_DFL)
                break
            comm.children[rank] = Watch(child)
        else:
            keeper = Keeper([watch.pid for watch in comm.children.values()], marker)
        ranks = _ForkedRanks(comm)
        with ranks.deferring_interrupts():
            yield ranks
    finally:
        if comm.rank:
            with suppress(Exception):
                sys.stdout.flush()
            signal.pause()  # Its last messages may still be on their way.
            os._exit(0)
        for watch in comm.children.values():
            os.kill(watch.pid, signal.SIGKILL)
            os.waitpid(watch.pid, 0)
        if keeper:
            keeper.stop()
        for inbox in inboxes:
            inbox.cancel_join_thread()
            inbox.close()


class _ForkedRanks(Ranks):
    @contextmanager
    def first_analyses(self) -> Iterator[None]:
        try:
            yield
        except (SetupError, ForkFailed):
            raise
        except Exception as error:
            cause = f"The first analyses failed under workers, with {type(error).__name__}: {error}"
            raise ForkFailed(cause) from error
        self.comm.has_run_model = True


class _Communicator:
    """As much of an MPI communicator as `Ranks` and `gossip` use."""

    def __init__(self, inboxes: list[Queue]) -> None:
        self.rank, self.size, self._inboxes = 0, len(inboxes), inboxes
        #: For the first process, by rank.
        self.children: dict[int, Watch] = {}
        #: Per rank, how often it has looked for a message. One that does so is not deadlocked.
        self._pulses = multiprocessing.RawArray("Q", self.size)
        self._arrived: dict[tuple[int, int], deque[bytes]] = defaultdict(deque)
        #: Until then, a death may come from the fork itself.
        self.has_run_model = False
        #: Set once the processes can no longer be in step.
        self._broken: BaseException | None = None

    def allgather(self, contribution: Any) -> list[Any]:
        if self._broken:
            raise self._broken
        self._to_all(_GATHER, contribution)
        try:
            while not self._all_have_sent(_GATHER):
                self._wait()
        except BaseException as error:
            self._broken = error
            raise
        return self._take_all(_GATHER)

    def issend(self, content: Any, rank: int, tag: int) -> "_Request":
        self._inboxes[rank].put((tag, self.rank, dumps(content)))
        return _Request(self, is_done=True)

    def iprobe(self, tag: int) -> bool:
        self._wait(0.0)
        return any(self._arrived[tag, rank] for rank in range(self.size))

    def recv(self, tag: int) -> Any:
        return loads(
            next(filter(None, (self._arrived[tag, r] for r in range(self.size)))).popleft()
        )

    def Ibarrier(self) -> "_Request":
        self._to_all(_BARRIER, None)
        return _Request(self, is_done=False)

    def _to_all(self, tag: int, content: Any) -> None:
        packed = dumps(content)
        self._arrived[tag, self.rank].append(packed)
        for rank in set(range(self.size)) - {self.rank}:
            self._inboxes[rank].put((tag, self.rank, packed))

    def _all_have_sent(self, tag: int) -> bool:
        return all(self._arrived[tag, rank] for rank in range(self.size))

    def _take_all(self, tag: int) -> list[Any]:
        return [loads(self._arrived[tag, rank].popleft()) for rank in range(self.size)]

    def _wait(self, seconds: float = _POLL) -> None:
        if self._broken:
            raise self._broken
        self._pulses[self.rank] += 1
        try:
            tag, rank, packed = self._inboxes[self.rank].get(timeout=seconds)
            self._arrived[tag, rank].append(packed)
        except Empty:
            for rank in list(self.children):
                if failure := self._failure_of(rank):
                    self._broken = failure
                    raise failure from None

    def _failure_of(self, rank: int) -> WorkerDied | None:
        watch = self.children[rank]
        if (ended := os.waitpid(watch.pid, os.WNOHANG))[0]:
            del self.children[rank]
            death = f"Worker {rank} has died, with exit code {os.waitstatus_to_exitcode(ended[1])}."
            if not self.has_run_model:
                return ForkFailed(death)
            return WorkerDied(
                f"{death} A recording keeps the rounds so far, and `restart` goes on from it."
            )
        if watch.is_deadlocked(self._pulses[rank]):
            return ForkFailed(
                f"Worker {rank} waits for a thread that it doesn't have. A forked process gets "
                "none of the threads that OpenMP, JAX, gRPC or a pool had started."
            )
        return None


@dataclass
class _Request:
    comm: _Communicator
    is_done: bool

    def Test(self) -> bool:
        # What a rank sent before its barrier must be heard first.
        waits = any(own for (tag, _), own in self.comm._arrived.items() if tag >= 0)
        if not (self.is_done or waits) and self.comm._all_have_sent(_BARRIER):
            self.is_done = bool(self.comm._take_all(_BARRIER))
        return self.is_done
