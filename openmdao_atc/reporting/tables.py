"""What the report's tables show, and in which order. The templates lay them out."""

from dataclasses import dataclass

import numpy as np

from openmdao_atc.numerics.arrays import Indices, Mask, Vector
from openmdao_atc.reporting.course import Course, FinalTarget, FinalValues

#: An array can have thousands, which would make the page slow to write and to open.
MAX_ENTRIES = 20
#: Pixels: the length of the line on which a variable is drawn between its bounds.
GAUGE_LENGTH = 150
#: Pixels between two marks on that line, so that a long array doesn't draw thousands.
_GAUGE_PITCH = 3


@dataclass(frozen=True)
class Activity:
    """Which entries of a constraint or design variable are at their limits, and at what cost."""

    final: FinalValues
    violated: Mask
    active: Mask
    #: The objective's change per unit by which the nearer limit is tightened, or both are raised.
    costs: Vector

    @property
    def is_violated(self) -> bool:
        return bool(self.violated.any())

    @property
    def is_active(self) -> bool:
        return bool(self.active.any())

    @property
    def is_unknown(self) -> bool:
        return bool(np.isnan(self.final.values).any())

    def tightest_first(self) -> Indices:
        """The active entries' margins are round-off, so those are ranked by multiplier."""
        margins = np.where(self.active, 0.0, np.nan_to_num(self.final.margins, nan=-np.inf))
        return np.lexsort((-np.abs(np.nan_to_num(self.final.multipliers)), margins))[:MAX_ENTRIES]

    def gauge(self) -> dict[str, Vector]:
        """By kind of mark, the places of the entries that have two bounds."""
        own = self.final
        assert own.starts is not None
        is_drawn = np.isfinite([own.lower, own.upper, own.values, own.starts]).all(axis=0)
        is_drawn &= own.lower < own.upper

        def places(values: Vector, among: Mask) -> Vector:
            shares = (values - own.lower)[among] / (own.upper - own.lower)[among]
            steps = np.round(np.clip(shares, 0, 1) * GAUGE_LENGTH / _GAUGE_PITCH)
            return _GAUGE_PITCH * np.unique(steps)

        if not is_drawn.any():
            return {}
        return {
            "start": places(own.starts, is_drawn),
            "final": places(own.values, is_drawn & ~self.active),
            "held": places(own.values, is_drawn & self.active),
        }


def activity(history: Course, own: FinalValues) -> Activity:
    # A success has passed the check, which knows the noise, so these tolerances can't overrule it.
    violated = (own.margins < -own.tolerances) & (history.status != "SUCCESS")
    is_at_limit = (own.margins <= own.tolerances) | (np.nan_to_num(own.multipliers) != 0)
    is_upper = (own.upper - own.values < own.values - own.lower) & (own.lower < own.upper)
    costs = np.where(is_upper, own.multipliers, -own.multipliers)
    return Activity(own, violated, is_at_limit & ~violated, costs)


def requirements(history: Course) -> list[Activity]:
    """The violated constraints first, then the active ones, by `|multiplier * value|`."""

    def urgency(own: Activity) -> tuple[bool, bool, float]:
        sensitivity = np.nansum(np.abs(own.final.multipliers * own.final.values))
        return own.is_violated, own.is_active, float(sensitivity)

    found = [activity(history, own) for own in history.constraints.values()]
    return sorted(found, key=urgency, reverse=True)


def is_met(history: Course, target: FinalTarget) -> bool:
    """The objective is known to about `tol`, so a miss is known to about its root."""
    return bool((np.abs(target.misses) <= history.tol**0.5).all())


def holding_back(history: Course, target: FinalTarget) -> list[Activity]:
    """The active constraints, dearest first, and then bounds, that share some freedom with it."""
    found = [own for own in requirements(history) if own.final.name in target.constraints]
    for name in target.variables:
        if name in history.design_variables:
            found.append(activity(history, history.design_variables[name]))
    # A limit that is reached at no cost holds nothing back.
    return [own for own in found if own.is_active and own.costs.any()]


def active_set_changes(active: list[list[str]]) -> list[tuple[list[str], list[str]]]:
    """Per point of a curve, what has entered since the one before, and what has left."""
    return [
        (sorted(set(now) - set(before)), sorted(set(before) - set(now)))
        for before, now in zip([[], *active], active)
    ]


def largest_first(values: Vector) -> Indices:
    """The entries to show, by magnitude. NaN counts as the largest."""
    magnitudes = np.nan_to_num(np.abs(values, dtype=float), nan=np.inf)
    return np.argsort(-magnitudes, kind="stable")[:MAX_ENTRIES]


def has_array_links(history: Course) -> bool:
    return any(link.entries[0].endswith("]") for link in history.links.values() if link.entries)


def filled_columns(rows: list[list[str | None]]) -> list[int]:
    return [k for k, column in enumerate(zip(*rows)) if any(column)]


def number(value: float | str | None, digits: int = 6) -> str:
    """Empty for None and NaN. A choice's option may be text already."""
    if value is None or isinstance(value, str):
        return str(value or "")
    # Adding zero turns -0 into 0.
    return "" if np.isnan(value) else f"{value + 0.0:.{digits}g}"


def span(values: Vector) -> str:
    digits = 6 if values.size == 1 else 4
    return " … ".join(dict.fromkeys(number(v, digits) for v in (values.min(), values.max())))


def limits(lower: float, upper: float) -> str:
    if lower == upper:
        return f"= {number(lower)}"
    if np.isfinite([lower, upper]).all():
        return f"{number(lower)} to {number(upper)}"
    if np.isfinite(lower):
        return f"≥ {number(lower)}"
    return f"≤ {number(upper)}" if np.isfinite(upper) else "none"


def common_limits(own: FinalValues) -> str:
    is_alike = np.unique(own.lower).size == np.unique(own.upper).size == 1
    return limits(own.lower[0], own.upper[0]) if is_alike else "various"
