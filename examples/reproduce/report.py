"""What an experiment is, and what it hands back."""

from collections.abc import Callable
from dataclasses import dataclass, field

from .runs import Run, Trace

Results = dict[str, list[Trace]]


@dataclass(frozen=True)
class Point:
    """Where a run stood when a stopping rule ended it, or else at its end."""

    error: float
    rounds: int
    redesigns: float
    evaluations: float
    is_met: bool

    @classmethod
    def at(cls, trace: Trace, index: int | None, relative: bool = False) -> "Point":
        k = trace.rounds - 1 if index is None else index
        error = trace.errors(relative)[k]
        return cls(error, k + 1, trace.redesigns[k], trace.evaluations[k], index is not None)

    @classmethod
    def at_end(cls, trace: Trace, relative: bool = False) -> "Point":
        return cls.at(trace, None if trace.is_capped else trace.rounds - 1, relative)

    def show(self, cost: float) -> str:
        return f"{'' if self.is_met else 'over '}{cost:.0f}"


@dataclass
class Report:
    """Rows of what is measured, the paper's figure and ours; and curves of error against cost."""

    title: str
    rows: list[tuple[str, str, str]] = field(default_factory=list)
    curves: dict[str, list[Point]] = field(default_factory=dict)

    def add(self, what: str, paper: str, ours: str) -> None:
        self.rows.append((what, paper, ours))

    def add_default(self, trace: Trace, relative: bool = False) -> None:
        """The same problem under a method's defaults, for comparison."""
        point = Point.at_end(trace, relative)
        self.add(
            f"{trace.run.method} on {trace.run.case}, all defaults",
            "",
            f"{point.show(point.rounds)} rounds, {point.evaluations:.0f} evaluations, "
            f"error {point.error:.0e}, {trace.history.status}",
        )
        if self.curves:
            self.curves[str(trace.run.method)] = [point]

    def __str__(self) -> str:
        rows = [("", "paper", "ours"), *self.rows]
        left, middle = (max(len(row[i]) for row in rows) for i in (0, 1))
        return "\n".join([self.title, *(f"{a:{left}} | {b:{middle}} | {c}" for a, b, c in rows)])


@dataclass(frozen=True)
class Experiment:
    """Series of runs by label, each from easy to hard, and how to report on them."""

    series: dict[str, list[Run]]
    report: Callable[[Results], Report]
