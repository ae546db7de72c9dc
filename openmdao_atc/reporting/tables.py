"""The report's tables of links and of elements."""

from html import escape

import numpy as np

from openmdao_atc.reporting.diagram import is_hierarchy
from openmdao_atc.reporting.digest import ElementSummary, by_time, total
from openmdao_atc.reporting.history import History, LinkHistory
from openmdao_atc.reporting.markup import (
    MAX_ENTRIES,
    Row,
    entries,
    figure,
    named,
    parties,
    per,
    table,
)


def links_table(history: History, ranked: list[ElementSummary]) -> str:
    words = ["Link", "Units", "Held by"]
    numbers = ["Last round above tol", "Scaled inconsistency", "Target", "Response", "Multiplier"]
    return table(words, numbers, [_link_rows(history, s) for s in ranked], "links")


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
        rows.append(Row(words, [*(f"{n:.0f}" for n in counts + spent), f"{total(e.seconds):.3f}"]))
    numbers = ["Components", "Variables", "Constraints", "Solves", "Evaluations", "Gradients"]
    return table(
        ["Element", *["Parent"] * nested], [*numbers, *extra, "Time (s)"], rows, "elements"
    )


def _link_rows(history: History, standing: ElementSummary) -> Row:
    link = standing.link
    words = [named(link.name, link.description), escape(link.units or ""), parties(link.holders)]
    if not standing.gaps.size or not link.entries:
        return Row(words, [""] * 5)

    last = f"{history.rounds[standing.last_open]:.0f}" if standing.last_open >= 0 else "never"
    if standing.is_open:
        last = '<b class="worst">still above</b>'
    # Once all agree, what is left is round-off, and the multiplier says more.
    measure = link.scaled_inconsistencies if standing.is_open else link.multipliers
    order = np.argsort(-np.nan_to_num(np.abs(measure[-1]), nan=np.inf), kind="stable")
    target, response, _ = _final(link, order[0])
    price = per(link.multipliers[-1, order[0]], history.objective_units, link.units)
    words[0] += _columns(link, order[:MAX_ENTRIES].tolist())
    return Row(words, [last, f"{standing.gaps[-1]:.1e}", target, response, price])


def _final(link: LinkHistory, column: int) -> list[str]:
    values = link.targets[-1, column], link.responses[-1, column]
    return [*map(figure, values), figure(link.multipliers[-1, column], 4)]


def _columns(link: LinkHistory, shown: list[int]) -> str:
    def labels(k: int) -> list[str]:
        ends = (link.setters[k] or "coordinator", link.responders[k] or "coordinator")
        return [escape(label) for label in (link.entries[k], *ends)]

    rows = [
        Row(labels(k), [f"{abs(link.scaled_inconsistencies[-1, k]):.1e}", *_final(link, k)])
        for k in shown
    ]
    heads = ["Entry", "Set by", "Met by"], ["Scaled", "Target", "Response", "Multiplier"]
    return entries(*heads, rows, link.entries)
