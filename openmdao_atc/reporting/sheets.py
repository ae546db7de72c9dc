"""What each element is asked for, and what that costs."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.reporting.course import LinkHistory, Record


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
    multiplier : float or ndarray
        What the objective would fall by, in its units, per unit by which the target could exceed
        the response. That is for this element alone: all the others would still agree.
    set_by, met_by : list of str
        Who sets the target, and who responds: elements, or `coordinator`.
    """

    name: str
    units: str | None
    description: str
    entries: list[str]
    target: float | Vector
    response: float | Vector
    multiplier: float | Vector
    set_by: list[str]
    met_by: list[str]


Sheet: TypeAlias = dict[str, TargetRow]


def target_sheets(links: Iterable[LinkHistory], elements: Iterable[str]) -> dict[str, Sheet]:
    """Of these elements, in one pass over the links."""
    sheets: dict[str, Sheet] = {name: {} for name in elements}
    for link in links:
        columns: dict[str | None, list[int]] = defaultdict(list)
        sharers = link.holders if link.is_constraint else []
        for k, parties in enumerate(zip(link.setters, link.responders)):
            for party in sharers or set(parties):
                columns[party].append(k)
        for name, own in columns.items():
            if name in sheets:
                sheets[name][link.name] = _row(link, name, own)
    return sheets


def _row(link: LinkHistory, element: str, columns: list[int]) -> TargetRow:
    targets, responses, multipliers = (
        values[-1] if len(values) else np.full(len(link.entries), np.nan)
        for values in (link.targets, link.responses, link.multipliers)
    )
    of_entry = defaultdict(list)
    for k in columns:
        of_entry[link.entries[k]].append(k)
    numbers, shown = [], []
    for own in of_entry.values():
        # An element in the middle of a tree or a chain answers one party and sets for others.
        # Its sheet has the target that it is given, less the multipliers that it passes on.
        answered = [k for k in own if link.responders[k] == element] or own
        price = sum(multipliers[k] if k in answered else -multipliers[k] for k in own)
        worst = max(answered, key=lambda k: abs(targets[k] - responses[k]))
        numbers.append((targets[worst], responses[worst], price))
        shown += answered
    entries = list(of_entry)
    is_scalar = len(entries) == 1 and not entries[0].endswith("]")
    target, response, multiplier = map(float, numbers[0]) if is_scalar else np.array(numbers).T

    def named(parties: list[str | None]) -> list[str]:
        return list(dict.fromkeys(parties[k] or "coordinator" for k in shown))

    met_by = list(link.holders) if link.is_constraint else named(link.responders)
    labels = link.name, link.units, link.description, entries
    return TargetRow(*labels, target, response, multiplier, named(link.setters), met_by)
