"""Read the recording to restart from, and keep a new recorder from destroying it."""

import shutil
import sqlite3
from contextlib import closing
from itertools import count
from pathlib import Path

from openmdao_atc.errors import SetupError
from openmdao_atc.reporting.recording import Recording

# Most names listed in one difference.
_LISTED = 5


def locate(given: Path, outputs_folder: Path) -> Path:
    """As `SqliteRecorder` does, a bare file name may mean the problem's output folder."""
    inside = outputs_folder / given
    return inside if not given.exists() and len(given.parts) == 1 and inside.exists() else given


def back_up(path: Path) -> Path:
    """Copy the file to the first free name like `cases.1.sql`."""
    names = (path.with_name(f"{path.stem}.{number}{path.suffix}") for number in count(1))
    return Path(shutil.copy2(path, next(name for name in names if not name.exists())))


def carry_over(backup: Path, database: sqlite3.Connection) -> int:
    """Put the backup's whole rounds into the new recording. Returns how many cases that took."""
    with closing(sqlite3.connect(backup)) as old:
        cases = old.execute(
            "SELECT iteration_coordinate, timestamp, success, msg, inputs, outputs, residuals "
            "FROM driver_iterations WHERE instr(msg, '\"checkpoint\": {') ORDER BY id"
        ).fetchall()
        source = old.execute(
            "SELECT source FROM global_iterations WHERE record_type = 'driver'"
        ).fetchone()
    with database:
        for counter, case in enumerate(cases, start=1):
            row = database.execute(
                "INSERT INTO driver_iterations(counter, iteration_coordinate, timestamp, success, "
                "msg, inputs, outputs, residuals) VALUES(?,?,?,?,?,?,?,?)",
                (counter, *case),
            ).lastrowid
            database.execute(
                "INSERT INTO global_iterations(record_type, rowid, source) VALUES('driver',?,?)",
                (row, *source),
            )
    return len(cases)


def require_same_problem(recording: Recording, ours: dict[str, list[str]]) -> None:
    theirs = recording.outline["identity"]

    def differ(what: str, before: list[str], now: list[str]) -> bool:
        # Nothing in a checkpoint follows the order of the components.
        return sorted(before) != sorted(now) if what == "components" else before != now

    for what, now in ours.items():
        if differ(what, before := theirs.get(what, now), now):
            raise SetupError(
                f"can't restart from '{recording.path}', which is of another model or cut. "
                f"{_difference(what, before, now)} Restore that, or run without restart."
            )


def _difference(what: str, before: list[str], now: list[str]) -> str:
    def listing(names: list[str], others: list[str]) -> str:
        known = set(others)
        only = [repr(name) for name in names if name not in known]
        return ", ".join(only[:_LISTED]) + (" and more" if len(only) > _LISTED else "")

    sides = ("the recording", listing(before, now)), ("this run", listing(now, before))
    differences = [f"only {side} has {names}" for side, names in sides if names]
    return f"The {what} differ: {', and '.join(differences) or 'their order has changed'}."
