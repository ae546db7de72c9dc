"""A team's recorders replace no file. Its process may be one of many in that folder."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import openmdao.api as om
from openmdao.recorders.recording_manager import _get_all_requesters

# Held for as long as this process lives.
_LOCKS: list[sqlite3.Connection] = []


def protect_recordings(problem: om.Problem, is_new_study: bool, is_own_process: bool) -> None:
    """Have each recorder that is yet to start take a name under which it erases nothing.

    That is the first free one of `cases.sql`, `cases.1.sql` and so on. A new study takes the first
    name in any case, unless another process writes there, and the old file gets a number.
    """
    for recorder in _sqlite_recorders(problem):
        if not recorder._database_initialized:
            opening = partial(_open, recorder, is_new_study, is_own_process)
            recorder._initialize_database = opening
        elif is_own_process:
            # The script has started it, and will again in the next process. A link outlasts that.
            with suppress(OSError):
                os.link(recorder._filepath, next(_free_names(Path(recorder._filepath))))


def _sqlite_recorders(problem: om.Problem) -> set[om.SqliteRecorder]:
    requesters = _get_all_requesters(problem)
    recorders = (own for requester in requesters for own in requester._rec_mgr._recorders)
    return {own for own in recorders if isinstance(own, om.SqliteRecorder)}


def _open(recorder: om.SqliteRecorder, is_new_study: bool, locks: bool, comm: Any) -> None:
    del recorder._initialize_database
    path = Path(recorder._filepath)
    unclaimed = (name for name in _free_names(path) if not locks or _lock(name))
    if (path.exists() and not is_new_study) or (locks and not _lock(path)):
        recorder._filepath = next(unclaimed)
    elif path.exists():
        path.rename(next(unclaimed))
    recorder._initialize_database(comm)


def _free_names(path: Path) -> Iterator[Path]:
    names = (path.with_name(f"{path.stem}.{number}{path.suffix}") for number in count(1))
    return (name for name in names if not name.exists())


def _lock(path: Path) -> bool:
    """False if another process has that name. SQLite's lock is portable, and ends with a crash."""
    lock = sqlite3.connect(path.with_name(f".{path.name}.lock"), timeout=0, isolation_level=None)
    try:
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.OperationalError as error:
        lock.close()
        if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
            return False
        raise
    _LOCKS.append(lock)
    return True
