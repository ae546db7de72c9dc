"""The report: one page that needs no script and no other file."""

from html import escape
from importlib.resources import files
from pathlib import Path

import numpy as np

from openmdao_atc.reporting.charts import chart
from openmdao_atc.reporting.design_tables import (
    choices_table,
    is_active,
    is_violated,
    requirements_table,
    sheet_tables,
    variables_table,
)
from openmdao_atc.reporting.diagram import diagram, is_hierarchy
from openmdao_atc.reporting.digest import ElementSummary, plots, shorten, standings, total
from openmdao_atc.reporting.history import History
from openmdao_atc.reporting.tables import elements_table, links_table

_LINKS_NOTE = """Worst first: the last to come within tol. Links that were never above it follow
by multiplier. Values are those of the last round. Of a link with several values, the row shows the
furthest from agreement or, once all agree, the one with the largest multiplier."""
_COST_NOTE = """The <b>cost</b> is the change in the optimal objective per unit by which a limit is
tightened, or an equality raised. It holds for small changes."""
_ARRAY_NOTE = "An array's row shows its tightest entry, and the cost of moving all its limits."
_GAUGE_NOTE = """<span class="start">○</span> start <span class="final">●</span> final
<span class="held">●</span> final, at a bound"""
_SHEETS_NOTE = """The <b>multiplier</b> is what the objective would fall by, per unit by which the
target could exceed the response."""


def write_report(history: History, path: Path) -> None:
    """Write the report on a run to `path`, creating its folder if need be."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # A message may quote a file name that holds lone surrogates.
    path.write_text(_page(history), encoding="utf-8", errors="replace")


def _page(history: History) -> str:
    ranked = standings(history)
    drawn = plots(history, ranked)

    def charts(*names: str) -> str:
        shown = [chart(drawn[name]) for name in names if name in drawn and history.rounds.size]
        return f'<div class="charts">{"".join(shown)}</div>'

    course = charts("objective", "inconsistency") if history.rounds.size else "<p>None ended.</p>"
    links = "<p>The elements share no links.</p>"
    if ranked:
        worst = chart(drawn["links"]) if ranked[0].last_open >= 0 else ""
        links = f'<div class="charts">{worst}<p>{_LINKS_NOTE}</p></div>'
        links += links_table(history, ranked)
    style = files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    # The empty icon stops browsers from asking for favicon.ico.
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>{escape(history.driver)}: {escape(history.status)}</title>
<style>{style}</style>
</head>
<body>
{_verdict(history)}
{_design(history)}
<h2>{"Hierarchy" if is_hierarchy(history) else "Network"}</h2>
{diagram(history, ranked)}
<h2>Rounds</h2>
<p>{_bottleneck(history, ranked)} {_violation(history, ranked)}</p>
{_effort(history)}
{course}
<h2>Links</h2>
{links}
<h2>Elements</h2>
{charts("gradients", "time")}
{elements_table(history)}
</body>
</html>
"""


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _facts(facts: dict[str, str]) -> str:
    items = "".join(f"<div><dt>{k}</dt><dd>{escape(v)}</dd></div>" for k, v in facts.items())
    return f"<dl>{items}</dl>"


def _verdict(history: History) -> str:
    tones = {"SUCCESS": "good", "INFEASIBLE": "bad", "UNBOUNDED": "bad", "SUBPROBLEM_FAILED": "bad"}
    facts = _objective(history)
    if constraints := history.constraints.values():
        violated = sum(is_violated(history, own).any() for own in constraints)
        active = sum(is_active(history, own).any() for own in constraints)
        summary = f"{len(constraints)} met, {active} active"
        if violated:
            summary = f"{violated} of {len(constraints)} violated"
        elif any(np.isnan(own.values).any() for own in constraints):
            summary = "not known"
        facts["Requirements"] = summary
    return f"""<header class="{tones.get(history.status, "open")}">
<p class="note">{escape(history.driver)}: {_count(len(history.elements), "element")},
{_count(len(history.links), "link")}, method {escape(history.method)}, tol {history.tol:g}</p>
<h1>{escape(history.status)} after {_count(int(total(history.rounds)), "round")}</h1>
<p class="message">{escape(history.message)}</p>
{_facts(facts)}
</header>"""


def _objective(history: History) -> dict[str, str]:
    first, last = history.start_objective, history.final_objective
    units = f" {history.objective_units}" if history.objective_units else ""
    name, terms = history.objective_name, history.objective_name.count(" + ") + 1
    facts = {"Objective": f"sum of {terms}" if terms > 1 and len(name) > 40 else shorten(name, 40)}
    if first is not None:
        facts["Start"] = f"{first:.7g}{units}"
    if last is not None:
        facts["Final"] = f"{last:.7g}{units}"
    elif history.rounds.size:
        facts["Last round"] = f"{history.objective[-1]:.7g}{units}"
    if first is not None and last is not None:
        share = f" ({(last - first) / abs(first):+.1%})" if abs(last) < 100 * abs(first) else ""
        facts["Change"] = f"{last - first:+.4g}{units}{share}"
    return facts


def _design(history: History) -> str:
    def section(title: str, notes: list[str], body: str) -> str:
        return f'<h2>{title}</h2>\n<p class="note">{" ".join(notes)}</p>\n{body}\n'

    parts, is_optimal = [], history.status == "SUCCESS"
    if history.constraints:
        notes = [_COST_NOTE if is_optimal else "Costs are known only at an optimum."]
        notes += [_ARRAY_NOTE] * any(own.values.size > 1 for own in history.constraints.values())
        parts.append(section("Requirements", notes, requirements_table(history)))
    if history.choices:
        note = "The runner-up is the best of a choice's neighbouring options."
        parts.append(section("Choices", [note] * is_optimal, choices_table(history)))
    if history.design_variables:
        parts.append(section("Design variables", [_GAUGE_NOTE], variables_table(history)))
    if not (parts or history.final_objective is not None):
        parts.append('<p class="note">The run has not recorded its final design.</p>')
    if history.links and history.rounds.size:
        caution = "<b>These are the last round's values, and not those of an optimum.</b>"
        notes = [caution] * (not is_optimal) + [_SHEETS_NOTE]
        if any(link.entries[0].endswith("]") for link in history.links.values() if link.entries):
            notes.append("An array's row shows the entry where it is largest.")
        parts.append(section("Target sheets", notes, sheet_tables(history)))
    return "".join(parts)


def _effort(history: History) -> str:
    if not history.rounds.size:
        return ""
    gradients = sum(total(element.gradients) for element in history.elements.values())
    return _facts(
        {
            "Inconsistency": f"{history.inconsistency[-1]:.1e}",
            "Violation": f"{history.violation[-1]:.1e}",
            "Gradients": f"{gradients:.0f}",
            "Time": f"{total(history.seconds):.2f} s",
        }
    )


def _violation(history: History, ranked: list[ElementSummary]) -> str:
    """Keeps a link from taking the blame for rounds that went to the constraints."""
    last = np.flatnonzero(history.violation > history.tol).max(initial=-1)
    if not ranked or last <= ranked[0].last_open:
        return ""
    return f"The elements' own constraints were still violated in round {history.rounds[last]:.0f}."


def _bottleneck(history: History, ranked: list[ElementSummary]) -> str:
    if not ranked or not history.rounds.size:
        return ""
    worst = ranked[0]
    if worst.last_open < 0:
        return "No link held the run back: all were within tol in every round."
    name = f'<b class="worst">{escape(worst.link.name)}</b>'
    gap = f"{worst.gaps[worst.last_open]:.1e}"
    tied = sum(standing.last_open == worst.last_open for standing in ranked)
    if worst.is_open:
        return (
            f"The link furthest from agreement is {name}, at {gap}. "
            f"Still above tol: {tied} of {_count(len(ranked), 'link')}."
        )
    others = f", the worst of {tied} that were above tol" if tied > 1 else ", still above tol"
    number = history.rounds[worst.last_open]
    return f"The last link to agree was {name}: at {gap} in round {number:.0f}{others}."
