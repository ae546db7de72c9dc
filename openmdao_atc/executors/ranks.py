"""The processes that share a run. Each runs the whole loop, and solves only its own elements."""

import os
import pickle
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from traceback import format_exception
from typing import Any, TypeVar

from openmdao_atc.errors import SetupError
from openmdao_atc.executors.waves import in_waves

Result = TypeVar("Result")

# Set by the launchers of MPICH and Intel MPI, Open MPI, and MVAPICH.
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE")


class Ranks:
    """All the ranks of a run, or some `among` them. Ranks are known by their number in the run."""

    def __init__(self, comm: Any = None) -> None:
        self.comm: Any = comm if comm is not None and comm.size > 1 else None
        self.rank: int = comm.rank if self.comm else 0
        self.size: int = comm.size if self.comm else 1
        self.members = frozenset(range(self.size))
        #: The ranks that are working `together` with this one now.
        self.current = self._all = self
        self._crews = {self.members: self}
        self._shared: BaseException | None = None
        self._is_interrupted = False

    @classmethod
    def world(cls) -> "Ranks":
        """All the ranks that `mpiexec` started, or just this process outside it."""
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            if any(os.environ.get(name, "1") != "1" for name in _SIZE_VARIABLES):
                raise SetupError(
                    'run_parallel needs mpi4py. Install it with: pip install "openmdao_atc[mpi]"'
                ) from error
            return cls()
        return cls(MPI.COMM_WORLD)

    def among(self, members: frozenset[int], comm: Any = None) -> "Ranks":
        """These ranks, of which this is one. All of them must ask at once, or give their `comm`."""
        everyone = self._all
        if members not in everyone._crews:
            if comm is None and len(members) > 1:
                comm = everyone.comm.Create_group(everyone.comm.group.Incl(sorted(members)))
            crew = everyone._crews[members] = Ranks(comm)
            crew.rank, crew.members, crew._all = self.rank, members, everyone
        return everyone._crews[members]

    def exchange(self, step: str, contribution: Any) -> list[Any]:
        """Every rank's contribution. Raises instead if any rank has failed."""
        if self._all._is_interrupted:
            self._all._is_interrupted = False
            raise self._announce(KeyboardInterrupt())
        if not self.comm:
            return [contribution]
        steps, contributions = zip(*self.comm.allgather((step, contribution)))
        if "failed" in steps:
            self._shared = contributions[steps.index("failed")]
        elif len(set(steps)) > 1:
            self._shared = RuntimeError(
                f"The MPI ranks are out of step ({', '.join(steps)}). Every rank must build the "
                "same model, with the same options and start, and get the same numbers from it."
            )
        else:
            return list(contributions)
        assert self._shared is not None
        raise self._shared

    def gather(self, step: str, work: Callable[[], Result]) -> list[Result]:
        """What the work gives on every rank. If it fails on one, it fails on all."""
        with self._announcing():
            found = work()
        return self.exchange(step, found)

    def on_first(self, step: str, work: Callable[[], Result]) -> Result:
        """What the work gives on the first rank, which alone does it."""
        is_first = self.rank == min(self.members)
        found: list[Any] = self.gather(step, work if is_first else lambda: None)
        return found[0]

    def each(
        self, step: str, holders: Mapping[int, frozenset[int]], job: Callable[[int], Result]
    ) -> dict[int, Result]:
        """Do each job on the ranks that hold it, which all get the same result."""
        if not self.comm:
            return {k: job(k) for k in holders}

        def do(wave: list[int]) -> dict[int, Result]:
            done = {}
            for k in (k for k in wave if self.rank in holders[k]):
                with self.among(holders[k]).together():
                    done[k] = job(k)
            return {k: found for k, found in done.items() if self.rank == min(holders[k])}

        results: dict[int, Result] = {}
        for wave in in_waves(dict(sorted(holders.items(), key=lambda item: len(item[1])))):
            for part in self.gather(step, lambda wave=wave: do(wave)):  # type: ignore[misc]
                results |= part
        return {k: results[k] for k in holders}

    @contextmanager
    def together(self) -> Iterator[None]:
        """An exception on one rank reaches the others at their next exchange, so none hangs."""
        outer, self._all.current = self._all.current, self
        try:
            with self._announcing():
                yield
            self.exchange("end", None)
        finally:
            self._all.current = outer

    @contextmanager
    def first_analyses(self) -> Iterator[None]:
        """Where it shows whether these processes can run the model at all."""
        yield

    @contextmanager
    def deferring_interrupts(self) -> Iterator[None]:
        """Ctrl-C waits for the next exchange, since the model's own messages can't be cut short."""
        is_main = threading.current_thread() is threading.main_thread()
        if not (is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler):
            yield
            return

        def note(*_: object) -> None:
            if self._is_interrupted:
                raise KeyboardInterrupt
            self._is_interrupted = True

        signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            self._is_interrupted = False

    @contextmanager
    def _announcing(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            if error is self._shared or (agreed := self._announce(error)) is error:
                raise
            raise agreed from error

    def _announce(self, error: BaseException) -> BaseException:
        """The error that all will raise: that of the first rank to have one."""
        if self.comm:
            steps, errors = zip(*self.comm.allgather(("failed", self._portable(error))))
            first = steps.index("failed")
            self._shared = error = error if first == self.comm.rank else errors[first]
        return error

    def _portable(self, error: BaseException) -> BaseException:
        """A copy that survives pickling, and that the same handlers catch."""
        copy: BaseException | None = None
        with suppress(Exception):
            copy = pickle.loads(pickle.dumps(error))
        for kind in type(error).__mro__[1:] if copy is None else ():
            with suppress(Exception):
                copy = pickle.loads(pickle.dumps(kind(f"{type(error).__name__}: {error}")))
                break
        assert copy is not None
        if not any(note.startswith("Raised on rank") for note in getattr(copy, "__notes__", ())):
            copy.add_note(f"Raised on rank {self.rank}:\n{''.join(format_exception(error))}")
        return copy
