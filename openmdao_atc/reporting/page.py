"""The report: one page that needs no script and no other file."""

from html import escape
from importlib.resources import files
from pathlib import Path

import numpy as np

from openmdao_atc.reporting.charts import chart
from openmdao_atc.reporting.diagram import diagram, is_hierarchy
from openmdao_atc.reporting.digest import Standing, plots, standings, total
from openmdao_atc.reporting.history import History
from openmdao_atc.reporting.tables import elements_table, links_table

_LINKS_NOTE = """Worst first: the last to come within tol. Links that were never above it follow
by price. Values are those of the last round.
The <b>price</b> is what an agreement costs: how far the objective would fall per unit by which the
target could exceed the response. Of a link with several values, the row shows the furthest from
agreement or, once all agree, the one with the largest price."""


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
{_verdict(history, ranked)}
<h2>{"Hierarchy" if is_hierarchy(history) else "Network"}</h2>
{diagram(history, ranked)}
<h2>Rounds</h2>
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


def _verdict(history: History, ranked: list[Standing]) -> str:
    tones = {"SUCCESS": "good", "INFEASIBLE": "bad", "UNBOUNDED": "bad", "SUBPROBLEM_FAILED": "bad"}
    facts = {}
    if history.rounds.size:
        gradients = sum(total(element.gradients) for element in history.elements.values())
        facts = {
            "Objective": f"{history.objective[-1]:.7g} {history.objective_units or ''}",
            "Inconsistency": f"{history.inconsistency[-1]:.1e}",
            "Violation": f"{history.violation[-1]:.1e}",
            "Gradients": f"{gradients:.0f}",
            "Time": f"{total(history.seconds):.2f} s",
        }
    items = "".join(f"<div><dt>{k}</dt><dd>{escape(v)}</dd></div>" for k, v in facts.items())
    return f"""<header class="{tones.get(history.status, "open")}">
<p class="note">{escape(history.driver)}: {_count(len(history.elements), "element")},
{_count(len(history.links), "link")}, method {escape(history.method)}, tol {history.tol:g}</p>
<h1>{escape(history.status)} after {_count(int(total(history.rounds)), "round")}</h1>
<p class="message">{escape(history.message)}</p>
<p>{_bottleneck(history, ranked)} {_violation(history, ranked)}</p>
<dl>{items}</dl>
</header>"""


def _violation(history: History, ranked: list[Standing]) -> str:
    """Keeps a link from taking the blame for rounds that went to the constraints."""
    last = np.flatnonzero(history.violation > history.tol).max(initial=-1)
    if not ranked or last <= ranked[0].last_open:
        return ""
    return f"The elements' own constraints were still violated in round {history.rounds[last]:.0f}."


def _bottleneck(history: History, ranked: list[Standing]) -> str:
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
