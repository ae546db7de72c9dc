"""What the page and the figures both show of a history."""

from dataclasses import dataclass, field

import numpy as np

from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.reporting.course import Course, ElementHistory, LinkHistory

#: Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00")
#: More bars than this bury the elements that matter.
MAX_BARS = 12


@dataclass(frozen=True)
class LinkStanding:
    """How one link fared."""

    link: LinkHistory
    #: Per round, the largest scaled inconsistency among its columns.
    inconsistency: Vector
    #: Index of the last round in which it was above `tol`, or -1.
    last_open: int

    @property
    def is_open(self) -> bool:
        return 0 <= self.last_open == self.inconsistency.size - 1


@dataclass(frozen=True)
class Lines:
    """A plot over rounds. Values that cannot be drawn are NaN."""

    title: str
    label: str
    rounds: Vector
    series: list[tuple[str, Vector]]
    #: With a tolerance, the axis is logarithmic.
    tol: float | None = None
    #: The rounds in which a trial of choices begins.
    trials: Vector = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True)
class Bars:
    title: str
    label: str
    bars: list[tuple[str, float]]


def standings(history: Course) -> list[LinkStanding]:
    """Worst first: the last to come within `tol`, and among those the furthest from it then."""

    def standing(link: LinkHistory) -> LinkStanding:
        inconsistency = np.abs(link.scaled_inconsistencies).max(axis=1, initial=0.0)
        # Negated, so that NaN counts as open.
        above = np.flatnonzero(~(inconsistency <= history.tol))
        return LinkStanding(link, inconsistency, int(above.max(initial=-1)))

    def badness(s: LinkStanding) -> tuple[int, float]:
        if s.last_open >= 0:
            return s.last_open, severity(s.inconsistency[s.last_open])
        # These differ only by round-off, so rank them by multiplier.
        return -1, severity(np.abs(s.link.multipliers[-1:]).max(initial=0.0))

    return sorted(map(standing, history.links.values()), key=badness, reverse=True)


def severity(value: float) -> float:
    """A sort key under which NaN is the largest."""
    return np.inf if np.isnan(value) else abs(value)


def total(values: Vector) -> float:
    """The last of a running total."""
    return float(values[-1]) if values.size else 0.0


def by_time(history: Course) -> list[ElementHistory]:
    return sorted(history.elements.values(), key=lambda e: -severity(total(e.seconds)))


def shorten(text: str, length: int) -> str:
    """One line that keeps both ends, since paths mostly differ in their last part."""
    text = " ".join(text.split())
    head = length // 3
    return text if len(text) <= length else f"{text[:head]}…{text[head + 1 - length :]}"


def plots(history: Course, ranked: list[LinkStanding]) -> dict[str, Lines | Bars]:
    def finite(values: Vector) -> Vector:
        return np.where(np.isfinite(values), values, np.nan)

    def against_tol(title: str, series: list[tuple[str, Vector]]) -> Lines:
        # Zero has no place on a log axis, and round-off would squeeze the decades that matter.
        floor = max(history.tol * 1e-4, 1e-20)
        raised = [(name, np.maximum(finite(values), floor)) for name, values in series]
        label = f"scaled as tol is; below {floor:.0e} drawn at {floor:.0e}"
        return Lines(title, label, history.rounds, raised, max(history.tol, floor), history.trials)

    def costs(title: str, key: str) -> Bars:
        bars = [(e.name, total(finite(getattr(e, key)))) for e in history.elements.values()]
        bars = sorted((bar for bar in bars if not np.isnan(bar[1])), key=lambda bar: -bar[1])
        if len(bars) > MAX_BARS:
            title += f": top {MAX_BARS} of {len(bars)}"
        return Bars(title, key, bars[:MAX_BARS])

    name, units = shorten(history.objective_name, 44), history.objective_units
    found: dict[str, Lines | Bars] = {
        "objective": Lines(
            "Objective",
            f"{name} ({units})" if units else name,
            history.rounds,
            [("objective", finite(history.objective))],
            trials=history.trials,
        ),
        "inconsistency": against_tol(
            "Inconsistency and violation",
            [("inconsistency", history.inconsistency), ("violation", history.violation)],
        ),
    }
    if ranked:
        worst = [(s.link.name, s.inconsistency) for s in ranked[: len(COLOURS)]]
        found["links"] = against_tol("Inconsistency of the worst links", worst)
    found["gradients"] = costs("Gradients per element", "gradients")
    found["time"] = costs("Time per element", "seconds")
    return found
