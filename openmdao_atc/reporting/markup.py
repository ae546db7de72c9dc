"""The pieces of the report's tables. Cells are HTML, so users' text is escaped before it is one."""

from html import escape
from itertools import compress
from typing import NamedTuple

import numpy as np

#: Further rows are folded away, so that a large model doesn't push the next section out of reach.
_OPEN_ROWS = 15
#: An array can have thousands, which would make the page slow to write and to open.
MAX_ENTRIES = 20


class Row(NamedTuple):
    words: list[str]
    numbers: list[str]


def _html(row: Row, tag: str = "td", shown: list[bool] | None = None) -> str:
    cells = [f"<{tag}>{cell}</{tag}>" for cell in row.words]
    cells += [f'<{tag} class="n">{cell}</{tag}>' for cell in row.numbers]
    return f"<tr>{''.join(compress(cells, shown) if shown else cells)}</tr>"


def table(words: list[str], numbers: list[str], rows: list[Row], noun: str) -> str:
    """Without the columns that are empty."""
    shown = [any(column) for column in zip(*(row.words + row.numbers for row in rows))]

    def part(own: list[Row]) -> str:
        head = _html(Row(words, numbers), "th", shown)
        body = "".join(_html(row, "td", shown) for row in own)
        return f'<div class="wide"><table><thead>{head}</thead>{body}</table></div>'

    if len(rows) <= _OPEN_ROWS + 5:
        return part(rows)
    return (
        f"{part(rows[:_OPEN_ROWS])}<details><summary>The other {len(rows) - _OPEN_ROWS} {noun}"
        f"</summary>{part(rows[_OPEN_ROWS:])}</details>"
    )


def entries(
    words: list[str], numbers: list[str], rows: list[Row], names: list[str], shown: str = ""
) -> str:
    """The folded rows of some of an array's entries, `names`. The row above has that `shown`."""
    if (count := len(names)) == 1:
        return f' <span class="note">{escape(names[0])}</span>' * names[0].endswith("]")
    rest = f"The first {len(rows)} of {count}. driver.history has all." * (count > len(rows))
    body = _html(Row(words, numbers), "th") + "".join(map(_html, rows))
    index = escape(shown[shown.rfind("[") :]) + " of " if shown else ""
    return (
        f'<details class="note"><summary>{index}{count} values</summary>'
        f"<table>{body}</table>{rest}</details>"
    )


def named(name: str, description: str = "") -> str:
    note = f'<div class="note">{escape(description)}</div>' if description else ""
    return f"<b>{escape(name)}</b>{note}"


def parties(names: list[str]) -> str:
    if len(names) <= 5:
        return escape(", ".join(names))
    # All names on each of a thousand sheets would be a million.
    tip = ", ".join(names[:MAX_ENTRIES]) + ", …" * (len(names) > MAX_ENTRIES)
    rest = f'<span title="{escape(tip)}">and {len(names) - 3} more</span>'
    return f"{escape(', '.join(names[:3]))} {rest}"


def figure(value: float | str | None, digits: int = 6) -> str:
    if value is None or isinstance(value, str):
        return escape(value or "")
    # Adding zero turns -0 into 0.
    return "" if np.isnan(value) else f"{value + 0.0:.{digits}g}"


def per(value: float, objective_units: str | None, units: str | None) -> str:
    """A multiplier with its units."""
    label = (objective_units or "") + (f" per {units}" if units else "")
    is_labelled = label and value and not np.isnan(value)
    return figure(value, 4) + (f' <span class="note">{escape(label)}</span>' if is_labelled else "")
