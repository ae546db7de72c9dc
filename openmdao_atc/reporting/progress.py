"""The lines printed during a run."""

from typing import Any

import numpy as np

from openmdao_atc.coordination.plan import Plan
from openmdao_atc.protocol.outcome import Round, Verdict

# Longer lists would push the rounds off the screen.
_LISTED = 12


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def partition_lines(plan: Plan, listed: int | None = _LISTED) -> list[str]:
    names, parents = plan.layout.names, plan.linkage.parents
    width = max(len("element"), *map(len, names))
    lines = [
        f"  {'element':<{width}}  components  variables  constraints"
        + ("  parent" if parents else "")
    ]
    for e, element in enumerate(plan.layout.elements[:listed]):
        parent = f"  {names[parents[e]]}" if parents and parents[e] >= 0 else ""
        components = plan.model.structure.paths_of(element.sequence.members)
        sizes = len(components), element.variables.size
        constraints = "private" if element.is_private else element.constraints.size
        lines.append(
            f"  {element.name:<{width}}  {sizes[0]:10}  {sizes[1]:9}  {constraints:>11}{parent}"
        )
    if listed and len(names) > listed:
        lines.append(f"  and {count(len(names) - listed, 'more element')}")
    if plan.cut.picked:
        lines.insert(0, f"  picked subsystems={plan.cut.picked!r}")
    linked = list(plan.linkage.network.links)
    if linked and listed:
        lines.append(f"  links: {first_of(linked, listed)}")
    structure = plan.model.structure
    teams_own = structure.variable_of[structure.design.entries[plan.model.inventory.design_size :]]
    if free := [structure.variables[k].name for k in np.unique(teams_own)]:
        lines.append(f"  unconnected, so set by the teams: {first_of(free, listed or len(free))}")
    return lines


def first_of(names: list[str], listed: int) -> str:
    more = f" and {len(names) - listed} more" if len(names) > listed else ""
    return ", ".join(names[:listed]) + more


def link_lines(plan: Plan) -> list[str]:
    """Each link's width and holders."""
    network, entries, names = plan.linkage.network, plan.linkage.entries, plan.layout.names
    width, lines = max([len("link"), *map(len, network.links)]), []
    for link, rows in network.links.items():
        holders = ", ".join(names[e] for e in network.holders(rows))
        lines.append(
            f"  {link:<{width}}  {np.unique(entries[network.responses[rows]]).size:7}  {holders}"
        )
    return [f"  {'link':<{width}}  entries  elements", *lines] if lines else []


def heading(driver: str, plan: Plan, method: str) -> str:
    elements, links = (
        count(len(plan.layout.elements), "element"),
        count(len(plan.linkage.network.links), "link"),
    )
    return f"{driver}: {elements}, {links}, method {method}"


def columns(counts_runs: bool) -> str:
    cost = "runs" if counts_runs else "gradients"
    return f"  round      objective   inconsistency   violation  {cost:>10}     time"


def round_line(summary: Round, counts_runs: bool) -> str:
    cost = (summary.runs if counts_runs else summary.gradients).sum()
    return (
        f"  {summary.number:5}  {summary.objective:13.8g}  {summary.inconsistency:14.1e}"
        f"  {summary.violation:10.1e}  {cost:10}  {summary.seconds:6.1f}s"
    )


def choice_lines(names: list[str], before: list[Any] | None, now: list[Any]) -> list[str]:
    """A line for the choices that have changed, if any have."""
    changed = [k for k in range(len(now)) if before is None or before[k] != now[k]]
    listed = [f"{names[k]} = {now[k]}" for k in changed if now[k] is not None]
    parts = [first_of(listed, _LISTED)] if listed else []
    if relaxed := len(changed) - len(listed):
        parts.insert(0, f"{count(relaxed, 'choice')} relaxed")
    return [f"  trying {', '.join(parts)}"] if changed else []


def verdict_line(verdict: Verdict, rounds: int) -> str:
    return f"{verdict.status} after {count(rounds, 'round')}. {verdict.message}"
