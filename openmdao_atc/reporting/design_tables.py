"""The report's tables of the design: requirements, choices, design variables and target sheets."""

from html import escape

import numpy as np

from openmdao_atc.numerics.arrays import Indices, Mask, Vector
from openmdao_atc.reporting.course import ChoiceHistory, FinalValues
from openmdao_atc.reporting.history import History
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
from openmdao_atc.reporting.sheets import Sheet, TargetRow, target_sheets

#: Further sheets are folded away.
_OPEN_SHEETS = 4
#: Pixels: the length of a gauge, and the room for a mark at its end.
_GAUGE, _PAD = 150, 6


def is_violated(history: History, own: FinalValues) -> Mask:
    """A success has been checked more closely than by these tolerances, and with its noise."""
    return (own.margins < -own.tolerances) & (history.status != "SUCCESS")


def is_active(history: History, own: FinalValues) -> Mask:
    is_held = (own.margins <= own.tolerances) | (np.nan_to_num(own.multipliers) != 0)
    return is_held & ~is_violated(history, own)


def requirements_table(history: History) -> str:
    def urgency(own: FinalValues) -> tuple[float, ...]:
        stake = np.nansum(np.abs(own.multipliers * own.values))
        states = is_violated(history, own).any(), is_active(history, own).any()
        return *map(float, states), float(stake)

    ordered = sorted(history.constraints.values(), key=urgency, reverse=True)
    numbers = ["Limit", "Value", "Margin", "Cost"]
    rows = [_requirement(history, own) for own in ordered]
    return table(["Constraint", "Units", "State"], numbers, rows, "constraints")


def _requirement(history: History, own: FinalValues) -> Row:
    order, margins, costs = _tightest_first(history, own), own.margins, _costs(own)
    violated, active = is_violated(history, own), is_active(history, own)

    def numbers(k: int) -> list[str]:
        margin = "0" if active[k] and margins[k] <= own.tolerances[k] else figure(margins[k], 4)
        return [_limit(own.lower[k], own.upper[k]), figure(own.values[k]), margin]

    def among(mask: Mask) -> str:
        return f"{mask.sum()} of {mask.size} " * (mask.size > 1)

    state = "not known" if np.isnan(own.values).any() else "met"
    if violated.any():
        state = f'<b class="violated">{among(violated)}violated</b>'
    elif active.any():
        state = f"{among(active)}active"
    each = [Row([escape(own.entries[k])], [*numbers(k), figure(costs[k], 4)]) for k in order]
    heads = ["Entry"], ["Limit", "Value", "Margin", "Cost"]
    shown = own.entries[order[0]]
    name = named(own.name, own.description) + entries(*heads, each, own.entries, shown)
    cost = per(costs.sum(), history.objective_units, own.units)
    return Row([name, escape(own.units or ""), state], [*numbers(order[0]), cost])


def _tightest_first(history: History, own: FinalValues) -> Indices:
    """The entries to show. Among the active ones the margins are round-off, so the cost decides."""
    margins = np.where(is_active(history, own), 0.0, np.nan_to_num(own.margins, nan=-np.inf))
    return np.lexsort((-np.abs(np.nan_to_num(own.multipliers)), margins))[:MAX_ENTRIES]


def _costs(own: FinalValues) -> Vector:
    """The objective's change per unit by which the nearer limit is tightened, or both raised."""
    is_upper = (own.upper - own.values < own.values - own.lower) & (own.lower < own.upper)
    return np.where(is_upper, own.multipliers, -own.multipliers)


def _limit(lower: float, upper: float) -> str:
    if lower == upper:
        return f"= {figure(lower)}"
    if np.isfinite([lower, upper]).all():
        return f"{figure(lower)} to {figure(upper)}"
    if np.isfinite(lower):
        return f"≥ {figure(lower)}"
    return f"≤ {figure(upper)}" if np.isfinite(upper) else "none"


def variables_table(history: History) -> str:
    rows = [_variable(history, own) for own in history.design_variables.values()]
    numbers = ["Start", "Final", "Bounds", "Cost of the bound"]
    return table(["Design variable", "Units", "Within its bounds"], numbers, rows, "variables")


def _variable(history: History, own: FinalValues) -> Row:
    assert own.starts is not None
    starts, costs, active = own.starts, _costs(own), is_active(history, own)

    def numbers(at: Indices) -> list[str]:
        is_alike = np.unique(own.lower[at]).size == np.unique(own.upper[at]).size == 1
        bounds = _limit(own.lower[at[0]], own.upper[at[0]]) if is_alike else "various"
        return [_span(starts[at]), _span(own.values[at]), bounds]

    everything = np.arange(own.values.size)
    each = [
        Row(
            [escape(own.entries[k])],
            [*numbers(everything[[k]]), figure(costs[k], 4) * active[k].item()],
        )
        for k in np.argsort(~active, kind="stable")[:MAX_ENTRIES]
    ]
    heads = ["Entry"], ["Start", "Final", "Bounds", "Cost"]
    name = named(own.name, own.description) + entries(*heads, each, own.entries)
    place, cost = _gauge(own, starts, active), ""
    if active.any():
        count = f"{active.sum()} " * (active.size > 1)
        place += f' <span class="note">{count}at a bound</span>'
        cost = per(costs.sum(), history.objective_units, own.units)
    return Row([name, escape(own.units or ""), place], [*numbers(everything), cost])


def _span(values: Vector) -> str:
    digits = 6 if values.size == 1 else 4
    return " … ".join(dict.fromkeys(figure(v, digits) for v in (values.min(), values.max())))


def _gauge(own: FinalValues, starts: Vector, active: Mask) -> str:
    """The start and the end of each entry that has two bounds, on the line between those."""
    is_drawn = np.isfinite([own.lower, own.upper, own.values, starts]).all(axis=0)
    if not (is_drawn := is_drawn & (own.lower < own.upper)).any():
        return ""

    def marks(values: Vector, among: Mask, kind: str) -> str:
        shares = (values - own.lower)[among] / (own.upper - own.lower)[among]
        # One mark in a place, however long the array.
        places = np.unique(np.round(np.clip(shares, 0, 1) * _GAUGE / 3) * 3) + _PAD
        radius = 4.5 if kind == "start" else 3.5 if among.size == 1 else 2.5
        return "".join(f'<circle class="{kind}" cx="{x:.0f}" cy="7" r="{radius}"/>' for x in places)

    return (
        f'<svg class="gauge" width="{_GAUGE + 2 * _PAD}" height="14" aria-hidden="true">'
        f'<path d="M{_PAD} 1v12m0-6h{_GAUGE}m0-6v12"/>{marks(starts, is_drawn, "start")}'
        f"{marks(own.values, is_drawn & ~active, 'final')}"
        f"{marks(own.values, is_drawn & active, 'held')}</svg>"
    )


def choices_table(history: History) -> str:
    rows = [_choice(history, own) for own in history.choices.values()]
    words = ["Choice", "Start", "Chosen", "Runner-up"]
    return table(words, ["The runner-up would change the objective by"], rows, "choices")


def _choice(history: History, own: ChoiceHistory) -> Row:
    change = ""
    if own.runner_up is not None:
        change = "infeasible"
        if own.runner_up_change is not None:
            change = f"{own.runner_up_change:+.4g} {escape(history.objective_units or '')}"
        change += (
            f' <span class="note">{"solved" if own.runner_up_is_solved else "estimated"}</span>'
        )
    options = figure(own.start, 12), f"<b>{figure(own.value, 12)}</b>", figure(own.runner_up, 12)
    return Row([named(own.name), *options], [change])


def sheet_tables(history: History) -> str:
    sheets = target_sheets(history, history.elements)
    parts = [_sheet(history, name, sheet) for name, sheet in sheets.items() if sheet]
    if len(parts) <= _OPEN_SHEETS + 2:
        return "".join(parts)
    return (
        f"{''.join(parts[:_OPEN_SHEETS])}<details><summary>The other {len(parts) - _OPEN_SHEETS} "
        f"sheets</summary>{''.join(parts[_OPEN_SHEETS:])}</details>"
    )


def _sheet(history: History, element: str, sheet: Sheet) -> str:
    passed_on = {name for name in sheet if element not in history.links[name].holders}
    rows = [_target(history, sheet[name]) for name in sorted(sheet, key=passed_on.__contains__)]
    heads = ["Link", "Set by", "Met by"], ["Target", "Response", "Multiplier"]
    return (
        f'<section class="sheet"><h3>{escape(element)}</h3>{table(*heads, rows, "links")}</section>'
    )


def _target(history: History, own: TargetRow) -> Row:
    targets, responses, multipliers = np.atleast_1d(own.target, own.response, own.multiplier)
    order = np.argsort(-np.abs(multipliers), kind="stable")[:MAX_ENTRIES]
    each = [
        Row(
            [escape(own.entries[k])],
            [figure(targets[k]), figure(responses[k]), figure(multipliers[k], 4)],
        )
        for k in order
    ]
    heads = ["Entry"], ["Target", "Response", "Multiplier"]
    k = order[0]
    name = named(own.name, own.description) + entries(*heads, each, own.entries, own.entries[k])
    price = per(multipliers[k], history.objective_units, own.units)
    units = f' <span class="note">{escape(own.units)}</span>' if own.units else ""
    numbers = [figure(values[k]) + units for values in (targets, responses)]
    # The space keeps the column, so that all sheets line up.
    return Row([name, parties(own.set_by), parties(own.met_by)], [*numbers, price or " "])
