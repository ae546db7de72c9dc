"""A private element in a process of its own, reached by its standard input and output."""

import os
import signal
import subprocess
import weakref
from collections.abc import Sequence
from contextlib import suppress
from queue import Empty, SimpleQueue
from tempfile import TemporaryFile
from threading import Thread
from time import monotonic
from typing import IO, Any

from openmdao_atc.protocol.wire import KEY, WireError, read_line

# Seconds that a script without a timeout has, to end after its last request.
_GRACE = 60.0
# Bytes of its error output that are shown.
_TAIL = 1500
# Waits on a pipe that only the coordinator holds, so it wakes even if that is killed.
_GUARD = 'read -r _; kill -s KILL -- "-$0" 2>/dev/null'
_HAS_GROUPS = os.name == "posix"


class CommandChannel:
    def __init__(self, command: Sequence[str], timeout: float | None) -> None:
        self._command, self._timeout = command, timeout
        self._process: _Process | None = None
        self._failure, self._posted = "", 0.0

    def open(self) -> None:
        if self._process is None:
            try:
                self._process = _Process(self._command)
            except OSError as error:
                self._failure = f"it can't be run ({error.strerror})"
                return
            self._finalizer = weakref.finalize(self, self._process.end, self._timeout or _GRACE)

    def post(self, line: bytes) -> None:
        self.open()
        self._posted = monotonic()
        if self._process:
            self._process.is_busy = True
            self._process.requests.put(line)

    def receive(self) -> bytes:
        if (process := self._process) is None:
            raise WireError(self._failure)
        left = self._timeout and max(self._posted + self._timeout - monotonic(), 1e-3)
        try:
            line = process.replies.get(timeout=left)
        except Empty:
            raise WireError(
                f"it gave no answer within its timeout of {self._timeout:g} s"
            ) from None
        if not line:
            raise WireError(f"it ended with exit code {process.wait(1.0)}")
        process.is_busy = False
        return line

    def abort(self) -> str:
        if self._process:
            self._process.is_busy = True
        return self._end()

    def close(self) -> None:
        self._end()

    def _end(self) -> str:
        process, self._process = self._process, None
        return (self._finalizer() or "") if process else ""


class _Process:
    def __init__(self, command: Sequence[str]) -> None:
        self.requests: SimpleQueue[bytes] = SimpleQueue()
        self.replies: SimpleQueue[bytes] = SimpleQueue()
        self.is_busy, self._errors = False, TemporaryFile()  # noqa: SIM115
        # In a group of its own, Ctrl-C doesn't reach it, and its children can be stopped with it.
        apart: dict[str, Any] = {"stdin": subprocess.PIPE, "start_new_session": _HAS_GROUPS}
        try:
            popen = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=self._errors, **apart)
        except OSError:
            self._errors.close()
            raise
        guard = ["/bin/sh", "-c", _GUARD, str(popen.pid)]
        self._popen, self._guard = popen, subprocess.Popen(guard, **apart) if _HAS_GROUPS else None
        Thread(target=self._write, args=(popen.stdin,), daemon=True).start()
        Thread(target=self._read, args=(popen.stdout,), daemon=True).start()

    def wait(self, seconds: float) -> int | None:
        with suppress(subprocess.TimeoutExpired):
            return self._popen.wait(seconds)
        return None

    def end(self, grace: float) -> str:
        """Returns the end of its error output."""
        self.requests.put(b"")
        try:
            self.wait(0.0 if self.is_busy else grace)
        finally:
            if self._guard:
                with suppress(OSError):
                    os.killpg(self._popen.pid, signal.SIGKILL)
                self._guard.kill()
                self._guard.communicate()
            self._popen.kill()
            self._popen.wait()
        with self._errors as errors:
            errors.seek(max(errors.seek(0, os.SEEK_END) - _TAIL, 0))
            return errors.read().decode(errors="replace").strip()

    def _write(self, stream: IO[bytes]) -> None:
        with suppress(OSError), stream:
            while line := self.requests.get():
                stream.write(line)
                stream.flush()

    def _read(self, stream: IO[bytes]) -> None:
        has_begun = False
        with suppress(OSError), stream:
            while line := read_line(stream):
                # A script or a login may print what it likes before the first message.
                has_begun |= line.lstrip().startswith(b"{") and f'"{KEY}"'.encode() in line
                if has_begun:
                    self.replies.put(line)
        self.replies.put(b"")
