"""The processes that share a run. Each runs the whole loop, and solves only its own elements."""

import os
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from traceback import format_exception
from typing import Any

from openmdao_atc.errors import SetupError

# Set by the launchers of MPICH and Intel MPI, Open MPI, and MVAPICH.
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE")


class Ranks:
    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = comm.rank if comm else 0
        self.size: int = comm.size if comm else 1
        self._shared: BaseException | None = None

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
        return cls(MPI.COMM_WORLD if MPI.COMM_WORLD.size > 1 else None)

    def exchange(self, step: str, contribution: Any) -> list[Any]:
        """Every rank's contribution. Raises instead if any rank has failed."""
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

    @contextmanager
    def together(self) -> Iterator[None]:
        """An exception on one rank reaches the others at their next exchange, so none hangs."""
        try:
            yield
            self.exchange("end", None)
        except BaseException as error:
            if self.comm and error is not self._shared:
                self._shared = error
                self.comm.allgather(("failed", self._portable(error)))
            raise

    def _portable(self, error: BaseException) -> BaseException:
        try:
            copy: BaseException = pickle.loads(pickle.dumps(error))
        except Exception:
            copy = RuntimeError(f"{type(error).__name__}: {error}")
        copy.add_note(f"Raised on rank {self.rank}:\n{''.join(format_exception(error))}")
        return copy
