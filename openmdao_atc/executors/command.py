"""A private element in a process of its own, reached by its standard input and output."""

import os
import subprocess
import weakref
from collections.abc import Sequence
from contextlib import suppress
from queue import Empty, Full, Queue, SimpleQueue
from threading import Thread
from time import monotonic
from typing import IO

from openmdao_atc.executors.keeper import Keeper, new_marker
from openmdao_atc.protocol.wire import KEY, WireError, read_line, runs_so_far

# Seconds that a script without a timeout has, to end after its last request.
_GRACE = 60.0
# Bytes of its error output that are kept, to be shown.
_TAIL = 1500
# Seconds between two looks at whether it lives. Its pipe doesn't tell, since a child may hold that.
_POLL = 0.05
# Seconds to wait for the last of its output. A process that the keeper missed may hold the pipe.
_DRAIN = 2.0


class CommandChannel:
    problem = None

    def __init__(self, command: Sequence[str], timeout: float | None) -> None:
        self._command, self._timeout = command, timeout
        self._process: _Process | None = None
        self._failure, self._posted = "", 0.0
        self.unanswered_runs = 0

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
            self._process.is_busy, self._process.runs_so_far = True, 0
            self._process.requests.put(line)

    def receive(self) -> bytes:
        if (process := self._process) is None:
            raise WireError(self._failure)
        while True:
            has_ended = process.has_ended()
            if has_ended:  # What it wrote last may still be in the pipe.
                process.stop()
            with suppress(Empty):
                line = process.replies.get(not has_ended, _POLL)
                process.is_busy = False
                return line
            if has_ended:
                raise WireError(f"it ended with exit code {process.wait(0.0)}")
            if self._timeout and monotonic() > self._posted + self._timeout:
                raise WireError(f"it gave no answer within its timeout of {self._timeout:g} s")

    def abort(self) -> str:
        if process := self._process:
            process.is_busy = True
        errors = self._end()
        self.unanswered_runs = process.runs_so_far if process else 0
        return errors

    def close(self) -> None:
        self._end()

    def _end(self) -> str:
        process, self._process = self._process, None
        return (self._finalizer() or "") if process else ""


class _Process:
    def __init__(self, command: Sequence[str]) -> None:
        self.requests: SimpleQueue[bytes] = SimpleQueue()
        #: Each request has one reply. A second is a fault, and what follows it is dropped.
        self.replies: Queue[bytes] = Queue(maxsize=1)
        self.is_busy = False
        #: Of its codes, for the request that it is working on.
        self.runs_so_far = 0
        self._errors = b""
        marker, pipe = new_marker(), subprocess.PIPE
        # In a session of its own, Ctrl-C doesn't reach it.
        self._popen = popen = subprocess.Popen(
            command,
            stdin=pipe,
            stdout=pipe,
            stderr=pipe,
            env=os.environ | {marker: "1"},
            start_new_session=True,
        )
        self._keeper: Keeper | None = Keeper([popen.pid], marker)
        self._reader = Thread(target=self._read, args=(popen.stdout,), daemon=True)
        self._error_reader = Thread(target=self._read_errors, args=(popen.stderr,), daemon=True)
        writer = Thread(target=self._write, args=(popen.stdin,), daemon=True)
        for thread in (self._reader, self._error_reader, writer):
            thread.start()

    def has_ended(self) -> bool:
        return self._popen.poll() is not None or not self._reader.is_alive()

    def wait(self, seconds: float) -> int | None:
        with suppress(subprocess.TimeoutExpired):
            return self._popen.wait(seconds)
        return None

    def stop(self) -> None:
        """Close its input, and see that neither it nor any descendant is left."""
        self.requests.put(b"")
        if keeper := self._keeper:
            self._keeper = None
            keeper.stop()
            self._popen.kill()  # In case the keeper itself was killed.
            self._popen.wait()
            self._reader.join(_DRAIN)
            self._error_reader.join(_DRAIN)

    def end(self, grace: float) -> str:
        """Returns the end of its error output."""
        self.requests.put(b"")
        try:
            self.wait(0.0 if self.is_busy else grace)
        finally:
            self.stop()
        return self._errors.decode(errors="replace").strip()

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
                if (runs := runs_so_far(line)) is not None:
                    self.runs_so_far = runs
                elif has_begun:
                    with suppress(Full):
                        self.replies.put_nowait(line)

    def _read_errors(self, stream: IO[bytes]) -> None:
        with suppress(OSError), stream:
            while chunk := os.read(stream.fileno(), 2**16):
                self._errors = (self._errors + chunk)[-_TAIL:]
