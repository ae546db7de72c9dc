"""CSV files in which text stays text, and the target sheets as one."""

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np

from openmdao_atc.reporting.course import Course
from openmdao_atc.reporting.sheets import target_sheets

Cell: TypeAlias = str | float | None

_COLUMNS = (
    *("element", "link", "entry", "units", "set_by", "met_by"),
    *("target", "response", "multiplier", "objective_units", "description"),
)
# A spreadsheet reads what starts with no letter as a formula, a number or a date. In some
# languages it also starts a cell after a semicolon, whatever the quotes.
_NOT_TEXT = re.compile(r"\A(?=[\W\d])|(?<=[;\t\r\n])(?=[\s\"]*[=+\-@])")
# More would make the file grow with the square of the elements.
_MOST_PARTIES = 20


def write_sheets(history: Course, path: Path) -> None:
    """One file for all, with a line per element and entry, so that no name is part of a path."""
    rows: list[Sequence[Cell]] = [_COLUMNS]
    for element, sheet in target_sheets(history, history.elements).items():
        for row in sheet.values():
            numbers = zip(
                *(np.ravel(v).tolist() for v in (row.target, row.response, row.multiplier))
            )
            parties = _listed(row.set_by), _listed(row.met_by)
            for entry, own in zip(row.entries, numbers):
                cells = [element, row.name, entry, row.units, *parties, *own]
                rows.append([*cells, history.objective_units, row.description])
    write_rows(path, rows)


def write_rows(path: Path, rows: Iterable[Sequence[Cell]]) -> None:
    # Excel takes a file for UTF-8 only by its mark.
    with path.open("w", encoding="utf-8-sig", errors="replace", newline="") as file:
        csv.writer(file, quoting=csv.QUOTE_NONNUMERIC).writerows(map(_cell, row) for row in rows)


def _listed(names: list[str]) -> str:
    more = len(names) - _MOST_PARTIES
    return ", ".join(names[:_MOST_PARTIES]) + f" and {more} more" * (more > 0)


def _cell(value: Cell) -> str | float:
    if isinstance(value, str):
        return _NOT_TEXT.sub("'", value)
    return value if value is not None and np.isfinite(value) else ""
