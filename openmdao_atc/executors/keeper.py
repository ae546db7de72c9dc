"""Stop a process with all its descendants, even if whoever started it is killed.

A keeper is a small process that runs this file, so it imports nothing of the package. It acts
where a thread could not: after a crash, and while compiled code holds the interpreter's lock.
"""

import os
import secrets
import signal
import subprocess
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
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
    """Keeps the process `pid`, whose descendants have the variable `marker` in their environment.

    They are all stopped once that process ends, this one ends, or `stop` is called.
    """

    def __init__(self, pid: int, marker: str) -> None:
        self._popen = _start(pid, marker, "keep", stdin=subprocess.PIPE, stdout=subprocess.DEVNULL)

    def stop(self) -> None:
        """Returns when none of them is left."""
        self._popen.communicate(b"\n")  # A forked copy of this process might hold the pipe open.


class Relay:
    """Keeps this process, and passes `source` on to `lines`. All is stopped once that ends.

    It holds `wire` open until then, so that `ssh` ends only after the last descendant has.
    """

    def __init__(self, source: IO[bytes], wire: IO[bytes]) -> None:
        held = {"pass_fds": [wire.fileno()]} if os.name == "posix" else {}
        marker = new_marker()
        self._popen = _start(
            os.getpid(), marker, "relay", stdin=source, stdout=subprocess.PIPE, **held
        )
        os.environ[marker] = "1"
        assert self._popen.stdout
        self.lines: IO[bytes] = self._popen.stdout

    def dismiss(self) -> None:
        """This process goes on without a keeper."""
        self._popen.kill()
        self._popen.wait()
        self.lines.close()


def _start(pid: int, marker: str, role: str, **streams: Any) -> "subprocess.Popen[bytes]":
    # In a session of its own, it outlives a signal to its owner's process group.
    command = [sys.executable, "-P", __file__, str(pid), marker, role, str(os.getpid())]
    return subprocess.Popen(command, stderr=subprocess.DEVNULL, start_new_session=True, **streams)


class _Family:
    """A process and its descendants. An orphan is one if it was seen before, or has the marker."""

    def __init__(self, pid: int, marker: str) -> None:
        self._marker, self.head = marker, _found(pid)
        self._seen = set(self.head)

    def search(self) -> None:
        for process in _living(self.head):
            with suppress(psutil.Error):
                self._seen = {*_living(self._seen), *process.children(recursive=True)}

    def members(self) -> list[psutil.Process]:
        for process in psutil.process_iter():
            with suppress(psutil.Error, OSError):
                if process in self._seen or self._marker in process.environ():
                    self._seen |= {process, *process.children(recursive=True)}
        return [process for process in _living(self._seen) if process.pid != os.getpid()]

    def stop(self, grace: float) -> None:
        """The head is asked first and alone, so that it can clean up after its descendants."""
        _wait(self.head, _PATIENCE)
        self.search()
        _tell(self.head, psutil.Process.terminate)
        _wait(self.head, grace)
        _tell(self.head, psutil.Process.kill)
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


def _keep(pid: str, marker: str, role: str, owner_pid: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    family, owner, is_over = _Family(int(pid), marker), _found(int(owner_pid)), Event()
    Thread(target=_listen, args=(role == "relay", is_over), daemon=True).start()
    while _living(family.head) and _living(owner) and not is_over.wait(_SEARCH):
        family.search()
    family.stop(_GRACE if role == "relay" else _GRACE_OF_LAUNCHER)


if __name__ == "__main__":
    _keep(*sys.argv[1:])
    os._exit(0)  # The listener may still be writing, and would hold up the interpreter's exit.
