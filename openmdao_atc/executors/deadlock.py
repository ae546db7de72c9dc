"""Tell a forked process that waits for a lost thread from one that is only slow.

A fork copies the locks of all threads, but only one thread. So a process is deadlocked if all its
threads wait for locks, and it has neither used the processor nor a child that could wake it.
"""

from contextlib import suppress
from math import inf
from pathlib import Path
from time import monotonic

import psutil

# Seconds in that state, after which it counts. A short wait for a lock is routine.
_PATIENCE = 3.0
# The share of that time that it may compute, since a wait with a timeout wakes up now and then.
_IDLE = 0.02
# Seconds between two looks, each of which lists all processes.
_INTERVAL = 0.5


class Watch:
    """Made by the parent, just after the fork."""

    def __init__(self, pid: int) -> None:
        self.pid, self._process = pid, psutil.Process(pid)
        # By now OpenBLAS has stopped its own threads, so those that are left were really lost.
        self._has_lost_threads = psutil.Process().num_threads() > 1
        self._looked, self._idle_since = monotonic(), inf
        self._pulse, self._computed = 0, 0.0

    def is_deadlocked(self, pulse: int) -> bool:
        """The `pulse` changes whenever the process runs code of ours."""
        now = monotonic()
        if not self._has_lost_threads or now < self._looked + _INTERVAL:
            return False
        self._looked, self._idle_since = now, min(self._idle_since, now)
        with suppress(psutil.Error):
            computed = sum(self._process.cpu_times()[:2])
            is_busy = pulse != self._pulse or computed > self._computed + _IDLE * _PATIENCE
            if is_busy or self._waits_for_the_outside():
                self._idle_since, self._pulse, self._computed = inf, pulse, computed
        return now > self._idle_since + _PATIENCE

    def _waits_for_the_outside(self) -> bool:
        """For a program, a socket, a disk or a clock. Only Linux tells what a thread waits for."""
        for thread in Path(f"/proc/{self.pid}/task").glob("*/wchan"):
            with suppress(OSError):
                if (call := thread.read_text()) != "0" and "futex" not in call:
                    return True
        return bool(self._process.children())
