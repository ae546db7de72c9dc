"""SciPy's HiGHS, without its side effects on the process."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from typing import Any

from scipy.optimize import OptimizeResult


def call_highs(solver: Callable[..., OptimizeResult], *args: Any, **kwargs: Any) -> OptimizeResult:
    """Call `milp` or `linprog`.

    HiGHS keeps a pool of threads for as long as the calling thread lives, and a process that is
    forked meanwhile waits for them forever. So each call gets a thread of its own.
    """
    with ExitStack() as undo, ThreadPoolExecutor(1) as thread:
        # Some releases print a debugging line from C, whatever their options say.
        with suppress(OSError), open(os.devnull, "w") as nowhere:
            undo.callback(os.close, screen := os.dup(1))
            undo.callback(os.dup2, screen, 1)
            os.dup2(nowhere.fileno(), 1)
        return thread.submit(solver, *args, **kwargs).result()
