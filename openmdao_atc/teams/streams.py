"""A team's standard streams: the wire is taken from them, and all else goes to the team's log."""

import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from shutil import copyfileobj
from tempfile import TemporaryFile
from time import sleep
from typing import IO, NoReturn

from openmdao_atc.executors.keeper import SelfKeeper
from openmdao_atc.protocol.wire import read_line

LOG = "atc_team.log"
# Seconds between two looks at whether the first rank has a request.
_POLL = 0.005


class Streams:
    """Neither the team's code nor its child processes can touch the wire.

    Under MPI, only the first rank has the wire, and passes each request on to the others.
    """

    def __init__(self) -> None:
        _flush()
        mpi = sys.modules.get("mpi4py.MPI")  # OpenMDAO imports it under a launcher.
        is_parallel = mpi and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1
        self._comm = mpi.COMM_WORLD.Dup() if mpi and is_parallel else None
        self._rank: int = self._comm.rank if self._comm else 0
        self._replies: IO[bytes] = open(os.devnull if self._rank else os.dup(1), "wb")  # noqa: SIM115
        self._errors = os.dup(2)
        with open(os.dup(0), "rb") as requests, open(os.devnull) as nothing:
            # The launcher stops the other ranks once the first is stopped.
            self._relay = None if self._rank else SelfKeeper(requests, self._replies)
            os.dup2(nothing.fileno(), 0)
        # The log's folder is known only once the problem is set up, so what is printed waits.
        self._log: IO[bytes] = TemporaryFile()  # noqa: SIM115
        self.log_path: Path | None = None
        self._log_start = 0
        self._print_to_log()
        self.is_open = True

    def log_to(self, path: Path) -> None:
        """Print there from now on, after all that was printed so far."""
        path = (path.with_stem(f"{path.stem}.{self._rank}") if self._rank else path).resolve()
        if path == self.log_path:
            return
        _flush()
        path.parent.mkdir(parents=True, exist_ok=True)
        log = path.open("a+b")
        start = log.tell()
        with self._log as earlier, suppress(OSError):  # A full disk is named when it matters.
            earlier.seek(self._log_start)
            copyfileobj(earlier, log)
            log.flush()
        self._log, self.log_path, self._log_start = log, path, start
        self._print_to_log()

    def receive(self) -> bytes:
        """Empty once the coordinator has hung up."""
        line = read_line(self._relay.lines) if self._relay else b""
        if self._comm:
            barrier = self._comm.Ibarrier()
            while not barrier.Test():  # A blocking call would spin while the other teams work.
                sleep(_POLL)
            line = self._comm.bcast(line)
        return line

    def send(self, line: bytes) -> None:
        self._replies.write(line)
        self._replies.flush()

    def complain(self, text: str) -> None:
        """On the real error output, which the integrator is shown."""
        os.write(self._errors, f"{text}\n".encode())

    def fail(self) -> NoReturn:
        """End the script. Other ranks may be waiting for this one, so they are ended too."""
        if self._comm:
            _flush()
            self._comm.Abort(1)
        raise SystemExit(1) from None

    def close(self) -> None:
        """The script may go on for as long as it likes."""
        self.is_open = False
        if self._relay:
            self._relay.dismiss()
        with suppress(BrokenPipeError):
            self._replies.close()

    def _print_to_log(self) -> None:
        os.dup2(self._log.fileno(), 1)
        os.dup2(self._log.fileno(), 2)


@cache
def standard_streams() -> Streams:
    """A process has only one set. `atc_serve` takes it before the script, and else `serve` does."""
    return Streams()


def _flush() -> None:
    with suppress(OSError):
        sys.stdout.flush()
        sys.stderr.flush()
