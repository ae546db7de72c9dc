"""Stop a process with all its descendants, even if whoever started it is killed.

A keeper is a small process that runs this file, so it imports nothing of the package. It acts
where a thread could not: after a crash, and while compiled code holds the interpreter's lock.
"""

import os
import secrets
import signal
import subprocess
import sys
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from threading import Event, Thread
from time import monotonic, sleep
from typing import IO, Any

import psutil

# Seconds that a process gets to end by itself: once its input has closed, or its parent has ended.
# Without them, the watcher that frees an `srun` job would be killed before it could.
_PATIENCE = 2.0
# Seconds between asking a process to end and killing it. A launcher needs longer, to free its job.
_GRACE, _GRACE_OF_LAUNCHER = 3.0, 15.0
# Seconds between two looks for new descendants, and between two looks at whether they have ended.
_SEARCH, _POLL = 0.5, 0.02


def new_marker() -> str:
    """The name of an environment variable, by which orphans are known as one process's."""
    return f"OPENMDAO_ATC_{secrets.token_hex(8).upper()}"


class Keeper:
    """Keeps some processes, whose descendants have the variable `marker` in their environment.

    All are stopped once one of those processes ends, this one ends, or `stop` is called.
    """

    def __init__(self, pids: Iterable[int], marker: str) -> None:
        self._popen = _start(pids, marker, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL)

    def stop(self) -> None:
        """Returns when none of them is left."""
        self._popen.communicate(b"\n")  # A forked copy of this process might hold the pipe open.


class SelfKeeper:
    """Keeps this process, and passes `source` on to `lines`. All is stopped once that ends.

    It holds `wire` open until then, so that `ssh` ends only after the last descendant has. It
    reads the numbers of forked processes from its descriptor 2, which every platform passes on.
    """

    def __init__(self, source: IO[bytes], wire: IO[bytes]) -> None:
        held = {"pass_fds": [wire.fileno()]} if os.name == "posix" else {}
        marker, (births, announcing) = new_marker(), os.pipe()
        streams = {"stdin": source, "stdout": subprocess.PIPE, "stderr": births}
        self._popen = _start([os.getpid()], marker, **streams, **held)
        os.close(births)
        os.environ[marker] = "1"
        if hasattr(os, "register_at_fork"):  # The system shows the marker only after an `exec`.
            os.register_at_fork(after_in_child=partial(_announce, announcing))
        assert self._popen.stdout
        self.lines: IO[bytes] = self._popen.stdout

    def dismiss(self) -> None:
        """This process goes on without a keeper."""
        self._popen.kill()
        self._popen.wait()
        self.lines.close()


def _start(pids: Iterable[int], marker: str, **streams: Any) -> "subprocess.Popen[bytes]":
    # In a session of its own, it outlives a signal to its owner's process group.
    command = [sys.executable, "-P", __file__, marker, *map(str, [os.getpid(), *pids])]
    streams = {"stderr": subprocess.DEVNULL} | streams
    return subprocess.Popen(command, start_new_session=True, **streams)


def _announce(births: int) -> None:
    with suppress(OSError):
        os.write(births, b"%d\n" % os.getpid())


class _Family:
    """Processes and their descendants. An orphan is one if it was seen, or has the marker."""

    def __init__(self, pids: list[int], marker: str) -> None:
        self._marker, self.heads = marker, [own for pid in pids for own in _found(pid)]
        self._seen = set(self.heads)
        #: Forked copies that have announced themselves.
        self.born: deque[psutil.Process] = deque()

    def search(self) -> None:
        self._seen = set(_living(self._seen))
        while self.born:
            self._seen.add(self.born.popleft())
        for process in _living(self.heads):
            with suppress(psutil.Error):
                self._seen.update(process.children(recursive=True))

    def members(self) -> list[psutil.Process]:
        for process in psutil.process_iter():
            with suppress(psutil.Error, OSError):
                if process in self._seen or self._marker in process.environ():
                    self._seen |= {process, *process.children(recursive=True)}
        return [process for process in _living(self._seen) if process.pid != os.getpid()]

    def stop(self, grace: float) -> None:
        """The heads are asked first and alone, so that they can clean up after the others."""
        _wait(self.heads, _PATIENCE)
        self.search()
        _tell(self.heads, psutil.Process.terminate)
        _wait(self.heads, grace)
        _tell(self.heads, psutil.Process.kill)
        _wait(self.members(), _PATIENCE)
        _tell(members := self.members(), psutil.Process.terminate)
        _wait(members, _GRACE)
        deadline = monotonic() + _GRACE  # One that waits for a dead disk can't even be killed.
        while (members := self.members()) and monotonic() < deadline:
            _tell(members, psutil.Process.kill)
            _wait(members, _SEARCH)


def _found(pid: int) -> list[psutil.Process]:
    try:
        return [psutil.Process(pid)]
    except psutil.Error:
        return []


def _living(processes: Iterable[psutil.Process]) -> list[psutil.Process]:
    found = []
    for process in processes:
        with suppress(psutil.Error):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found


def _tell(processes: list[psutil.Process], order: Callable[[psutil.Process], None]) -> None:
    for process in _living(processes):
        with suppress(psutil.Error):
            order(process)


def _wait(processes: list[psutil.Process], seconds: float) -> None:
    deadline = monotonic() + seconds
    while _living(processes) and monotonic() < deadline:
        sleep(_POLL)


def _listen(relays: bool, is_over: Event) -> None:
    with suppress(OSError), open(1, "wb") as onward:
        while (chunk := os.read(0, 2**16)) and relays:
            onward.write(chunk)
            onward.flush()
    is_over.set()


def _hear_of_births(family: _Family) -> None:
    with suppress(OSError), open(2, "rb") as births:
        for line in births:
            family.born.extend(_found(int(line)))


def _keep(marker: str, owner: int, heads: list[int]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    family, is_over, relays = _Family(heads, marker), Event(), heads == [owner]
    Thread(target=_listen, args=(relays, is_over), daemon=True).start()
    if relays:
        Thread(target=_hear_of_births, args=(family,), daemon=True).start()
    needed = [*_found(owner), *family.heads]
    while len(_living(needed)) > len(heads) and not is_over.wait(_SEARCH):
        family.search()
    family.stop(_GRACE if relays else _GRACE_OF_LAUNCHER)


if __name__ == "__main__":
    _keep(sys.argv[1], int(sys.argv[2]), [int(pid) for pid in sys.argv[3:]])
    os._exit(0)  # The listener may still be writing, and would hold up the interpreter's exit.
