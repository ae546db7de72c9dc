"""What a run adds to an OpenMDAO recording, and how it is read back.

Each driver case carries one JSON note in its `msg` field, so a case and its note are written
whole or not at all. docs/inspecting.md describes the format.
"""

import json
import sqlite3
from contextlib import closing
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from openmdao_atc.protocol.packing import dumps, loads
from openmdao_atc.reporting.history import History, assemble
from openmdao_atc.reporting.migrations import migrate_round

KEY = "openmdao_atc"
VERSION = 4
UNFINISHED = {
    "status": "UNFINISHED",
    "message": "The run is still going, or ended without a verdict.",
}

_SQLITE_HEADER = b"SQLite format 3\0"


class RecordingError(ValueError):
    """The file is not a recording that this package can read."""


@dataclass(frozen=True)
class Recording:
    """The last run in a file."""

    path: Path
    outline: dict[str, Any]
    #: The fields of each `Round`, and each round's checkpoint, from the first.
    rounds: list[dict[str, Any]]
    checkpoints: list[dict[str, Any]]
    status: str
    message: str
    findings: dict[str, Any] = field(default_factory=dict)

    @property
    def history(self) -> History:
        return assemble(self.outline, self.rounds, self.status, self.message, self.findings)


def read_history(path: str | PathLike[str]) -> History:
    """Read a run's history from its driver's recording.

    Parameters
    ----------
    path : str or Path
        The file of a `SqliteRecorder` that was added to the driver. If it holds several runs, the
        last is read.

    Returns
    -------
    History
        Equal to `driver.history` after that run.
    """
    return read(Path(path), with_checkpoints=False).history


def write_note(**parts: Any) -> str:
    return dumps({KEY: VERSION, **parts})


def read(path: Path, with_checkpoints: bool) -> Recording:
    outline, rounds, verdict = None, [], {}
    checkpoints: list[dict[str, Any]] = []
    for text in _notes(path):
        note = _parse(path, text)
        if "outline" in note:
            outline, rounds = note["outline"], note["earlier_rounds"]
            checkpoints = note.get("earlier_checkpoints", []) if with_checkpoints else []
        rounds += [note["round"]] if "round" in note else []
        checkpoints += [note["checkpoint"]] if with_checkpoints and "checkpoint" in note else []
        verdict = note.get("verdict", {})
    if outline is None:
        raise RecordingError(
            f"'{path}' holds no run of ATCDriver, ALCDriver or NTCDriver: it is another driver's "
            "recording, or its recorder was not on the driver. Use driver.add_recorder."
        )
    rounds = [migrate_round(summary) for summary in rounds]
    return Recording(path, outline, rounds, checkpoints, **(verdict or UNFINISHED))


def _notes(path: Path) -> list[str]:
    _check_header(path)
    try:
        # Not read-only: after a kill, SQLite must first roll back the unfinished case.
        with closing(sqlite3.connect(path)) as database:
            pages, size = (
                database.execute(f"PRAGMA {p}").fetchone()[0] for p in ("page_count", "page_size")
            )
            if path.stat().st_size < pages * size:
                raise sqlite3.DatabaseError("it ends early")
            tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master")}
            if not {"driver_iterations", "driver_metadata"} <= tables:
                raise RecordingError(
                    f"'{path}' is an SQLite database, but not an OpenMDAO recording."
                )
            cases = database.execute("SELECT msg FROM driver_iterations ORDER BY id").fetchall()
            # Written before the first round, for a run that never finishes one.
            early = database.execute(
                "SELECT model_viewer_data FROM driver_metadata WHERE id = ?", (KEY,)
            )
            notes = [json.loads(text)[KEY] for (text,) in early] + [text for (text,) in cases]
    except sqlite3.DatabaseError as error:
        if getattr(error, "sqlite_errorname", "").startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
            raise RecordingError(f"'{path}' is locked. Close the program that holds it.") from error
        raise RecordingError(
            f"'{path}' is truncated or damaged ({error}). Record the run again."
        ) from error
    return [text for text in notes if text and text.startswith(f'{{"{KEY}"')]


def _check_header(path: Path) -> None:
    if not path.exists():
        elsewhere = sorted(Path().glob("*_out"))
        found = [folder / path.name for folder in elsewhere if (folder / path.name).is_file()]
        advice = f" Did you mean '{found[0]}'?" if found else ""
        raise FileNotFoundError(
            f"'{path}' does not exist. A recorder with a bare file name writes into "
            f"prob.get_outputs_dir().{advice}"
        )
    if not path.is_file():
        raise RecordingError(f"'{path}' is a folder. Name the recorder's file.")
    with path.open("rb") as file:
        header = file.read(100)
    if not header:
        raise RecordingError(f"'{path}' is empty. Record the run again.")
    if not _SQLITE_HEADER.startswith(header[: len(_SQLITE_HEADER)]):
        raise RecordingError(
            f"'{path}' is not an OpenMDAO recording. Name a SqliteRecorder's file."
        )
    if len(header) < 100:
        raise RecordingError(f"'{path}' is truncated. Record the run again.")


def _parse(path: Path, text: str) -> dict[str, Any]:
    try:
        note = loads(text)
    except ValueError as error:
        raise RecordingError(f"'{path}' is damaged ({error}). Record the run again.") from error
    if note[KEY] > VERSION:
        raise RecordingError(
            f"'{path}' has format version {note[KEY]}, and this release reads up to {VERSION}. "
            "Upgrade openmdao_atc."
        )
    return note
