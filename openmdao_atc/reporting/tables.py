"""The report's tables of links and of elements."""

from html import escape

import numpy as np

from openmdao_atc.reporting.diagram import is_hierarchy
from openmdao_atc.reporting.digest import Standing, by_time, total
from openmdao_atc.reporting.history import History, LinkHistory

#: Further rows are folded away, so that a large model doesn't push the next section out of reach.
_OPEN_ROWS = 15
#: Links can have thousands of columns, which would make the page slow to write and to open.
_MAX_COLUMNS = 20


def links_table(history: History, ranked: list[Standing]) -> str:
    words = ["Link", "Units", "Held by"]
    numbers = ["Last round above tol", "Scaled inconsistency", "Target", "Response", "Price"]
    return _table(words, numbers, [_link_rows(history, s) for s in ranked], "links")


def elements_table(history: History) -> str:
    nested = is_hierarchy(history)
    rows = []
    extra = {
        label: key
        for label, key in (
            ("Runs of codes", "runs"),
            ("Linear solves", "linear_solves"),
            ("Products", "products"),
        )
        if any(total(getattr(e, key)) for e in history.elements.values())
    }
    for e in by_time(history):
        counts = [e.components, e.variables, e.constraints]
        spent = [total(values) for values in (e.solves, e.evaluations, e.gradients)]
        spent += [total(getattr(e, key)) for key in extra.values()]
        words = [f"<b>{escape(e.name)}</b>", *[escape(e.parent or "")] * nested]
        rows.append(_row(words, [*(f"{n:.0f}" for n in counts + spent), f"{total(e.seconds):.3f}"]))
    numbers = ["Components", "Variables", "Constraints", "Solves", "Evaluations", "Gradients"]
    return _table(
        ["Element", *["Parent"] * nested], [*numbers, *extra, "Time (s)"], rows, "elements"
    )


def _link_rows(history: History, standing: Standing) -> str:
    link, holders = standing.link, standing.link.holders
    name = f"<b>{escape(link.name)}</b>"
    if link.description:
        name += f'<div class="note">{escape(link.description)}</div>'
    named = holders if len(holders) <= 5 else holders[:3]
    held = escape(", ".join(named))
    if named != holders:
        held += f' <span title="{escape(", ".join(holders))}">and {len(holders) - 3} more</span>'
    words = [name, escape(link.units or ""), held]
    if not standing.gaps.size or not link.entries:
        return _row(words, [""] * 5)

    last = f"{history.rounds[standing.last_open]:.0f}" if standing.last_open >= 0 else "never"
    if standing.is_open:
        last = '<b class="worst">still above</b>'
    # Once all agree, what is left is round-off, and the price says more.
    measure = link.scaled_inconsistencies if standing.is_open else link.multipliers
    order = np.argsort(-np.nan_to_num(np.abs(measure[-1]), nan=np.inf), kind="stable")
    numbers = [last, f"{standing.gaps[-1]:.1e}", *_final(link, order[0])]
    if history.objective_units or link.units:
        per = f" per {link.units}" if link.units else ""
        numbers[-1] += f' <span class="note">{escape((history.objective_units or "") + per)}</span>'
    if order.size > 1:
        words[0] += _columns(link, order[:_MAX_COLUMNS].tolist())
    return _row(words, numbers)


def _final(link: LinkHistory, column: int) -> list[str]:
    # Adding zero turns -0 into 0.
    return [
        f"{link.targets[-1, column] + 0.0:.6g}",
        f"{link.responses[-1, column] + 0.0:.6g}",
        f"{link.multipliers[-1, column] + 0.0:.4g}",
    ]


def _columns(link: LinkHistory, shown: list[int]) -> str:
    def labels(k: int) -> list[str]:
        parties = (link.setters[k] or "coordinator", link.responders[k] or "coordinator")
        return [escape(label) for label in (link.entries[k], *parties)]

    rows = [
        _row(labels(k), [f"{abs(link.scaled_inconsistencies[-1, k]):.1e}", *_final(link, k)])
        for k in shown
    ]
    head = _row(["Entry", "Set by", "Met by"], ["Scaled", "Target", "Response", "Price"], "th")
    count = len(link.entries)
    rest = f"The first {len(shown)} of {count}. driver.history has all." * (count > len(shown))
    return (
        f'<details class="note"><summary>{count} values</summary>'
        f"<table>{head}{''.join(rows)}</table>{rest}</details>"
    )


def _row(words: list[str], numbers: list[str], tag: str = "td") -> str:
    cells = [f"<{tag}>{cell}</{tag}>" for cell in words]
    cells += [f'<{tag} class="n">{cell}</{tag}>' for cell in numbers]
    return f"<tr>{''.join(cells)}</tr>"


def _table(words: list[str], numbers: list[str], rows: list[str], noun: str) -> str:
    def table(part: list[str]) -> str:
        head = _row(words, numbers, "th")
        return f'<div class="wide"><table><thead>{head}</thead>{"".join(part)}</table></div>'

    if len(rows) <= _OPEN_ROWS + 5:
        return table(rows)
    return (
        f"{table(rows[:_OPEN_ROWS])}<details><summary>The other {len(rows) - _OPEN_ROWS} {noun}"
        f"</summary>{table(rows[_OPEN_ROWS:])}</details>"
    )
