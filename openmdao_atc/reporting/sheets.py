"""What each element is asked for, and what that costs."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from openmdao_atc.coordination.plan import Plan
from openmdao_atc.numerics.arrays import Matrix, Vector
from openmdao_atc.reporting.course import Course, LinkHistory, Record


@dataclass(frozen=True, eq=False)
class TargetRow(Record):
    """One link on an element's target sheet, after the last round.

    The numbers are floats for a scalar, and otherwise flat arrays in the order of `entries`.

    Attributes
    ----------
    name, units, description : str
        As in the model. The units are those of the variable's source.
    entries : list of str
        The entries that concern this element, such as `z[1]`.
    target, response : float or ndarray
        What is asked, and what is delivered. Of several responses, the furthest from the target.
        For a spanning constraint, its value, and the allowed value that it is held to.
        For a choice, its option, which may be a name.
    multiplier : float or ndarray
        What the objective would fall by, in its units, per unit by which the target could exceed
        the response. That is for this element alone: all the others would still agree.
        NaN for a choice.
    set_by, met_by : list of str
        Who sets the target, and who responds: elements, or `coordinator`.
    """

    name: str
    units: str | None
    description: str
    entries: list[str]
    target: float | str | Vector
    response: float | str | Vector
    multiplier: float | Vector
    set_by: list[str]
    met_by: list[str]


Sheet: TypeAlias = dict[str, TargetRow]


def target_sheets(history: Course, elements: Iterable[str]) -> dict[str, Sheet]:
    """Of these elements, in one pass over the links."""
    sheets: dict[str, Sheet] = {name: {} for name in elements}
    for link in history.links.values():
        last = _last_round(link, history.is_maximized)
        columns: dict[str | None, list[int]] = defaultdict(list)
        sharers = link.holders if link.is_constraint else []
        for k, parties in enumerate(zip(link.setters, link.responders)):
            for party in sharers or set(parties):
                columns[party].append(k)
        for name, own in columns.items():
            if name in sheets:
                sheets[name][link.name] = _row(history, link, last, name, own)
    return sheets


def tell_teams(plan: Plan, history: Course) -> None:
    """Each learns the verdict and its own sheet."""
    sheets = target_sheets(history, plan.private)
    for e, team in plan.teams.items():
        numbers: dict[str, Vector] = {}
        for row in sheets[plan.names[e]].values():
            columns = np.atleast_1d(row.target, row.response, row.multiplier)
            if not isinstance(row.target, str):
                numbers |= dict(zip(row.entries, np.array(columns, float).T))
        team.conclude(history.status, int(history.rounds.max(initial=0)), numbers)


def _last_round(link: LinkHistory, is_maximized: bool) -> Matrix:
    """The targets, the responses and the multipliers."""
    if not len(link.targets):
        return np.full((3, len(link.entries)), np.nan)
    multipliers = link.multipliers[-1]
    if not link.multipliers.any():
        # A penalty method keeps none, and the penalty's slope estimates them. The weights that
        # the elements saw are those that the round before left.
        slopes = 2 * link.weights[-2:][0] ** 2 * (link.targets[-1] - link.responses[-1])
        multipliers = -slopes if is_maximized else slopes
    return np.array([link.targets[-1], link.responses[-1], multipliers])


def _row(
    history: Course, link: LinkHistory, last: Matrix, element: str, columns: list[int]
) -> TargetRow:
    targets, responses, multipliers = last
    of_entry = defaultdict(list)
    for k in columns:
        of_entry[link.entries[k]].append(k)
    numbers: list[list[Any]] = []
    shown, is_holder = [], element in link.holders
    for entry, own in of_entry.items():
        # An element in the middle of a tree or a chain answers one party and sets for others.
        # Its sheet has the target that it is given, less the multipliers that it passes on.
        answered = [k for k in own if link.responders[k] == element] or own
        net = multipliers[answered].sum() - multipliers[list({*own} - {*answered})].sum()
        worst = max(answered, key=lambda k: abs(targets[k] - responses[k]))
        # One that only passes a target on doesn't depend on it, so its multiplier is zero.
        found: list[Any] = np.array(
            [targets[worst], responses[worst], net * is_holder + 0.0]
        ).tolist()
        if (
            (choice := history.choices.get(entry))
            and choice.values
            and choice.values[-1] is not None
        ):
            # A discrete variable, which has no units, is linked by its place in the list.
            found = [*(found[:2] if link.units else 2 * choice.values[-1:]), np.nan]
        numbers.append(found)
        shown += answered
    entries = list(of_entry)
    is_scalar = len(entries) == 1 and not entries[0].endswith("]")
    target, response, multiplier = numbers[0] if is_scalar else np.array(numbers).T

    def named(parties: list[str | None]) -> list[str]:
        return list(dict.fromkeys(parties[k] or "coordinator" for k in shown))

    met_by = link.holders if link.is_constraint else named(link.responders)
    labels = link.name, link.units, link.description, entries
    return TargetRow(*labels, target, response, multiplier, named(link.setters), met_by)
