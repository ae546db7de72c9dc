"""Read the recording to restart from, and keep a new recorder from destroying it."""

import shutil
import sqlite3
from contextlib import closing
from itertools import count
from pathlib import Path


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
