"""Measurements as Markdown."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean

from problems import Case

from .measure import ALL_IN_ONE, Measurement

LEGEND = """\
- Each row is one run in a new process with one BLAS thread. SLSQP is all-in-one, with `tol=1e-8`.
- **Evaluations** are a component's calls for outputs or residuals, and **gradients** its
  linearizations. Both are counted at the component and include whole-model runs, solver
  iterations, finite differences and checks. Each is the mean over the components that SLSQP
  linearizes, or without an SLSQP run over those that the run itself linearizes.
- **Time** is the CPU time of `run_driver`, with `final_setup`, without imports and `setup`. In the
  section `parallel` it is the wall time.
- **Peak** is the process's greatest resident memory up to the end of `run_driver`, on Linux.
  **Rise** is the peak less the resident memory just before the model is built, so it includes
  any library that the model imports while it is built.
- **Error** is the objective's relative error after a plain `run_model`, against the stated optimum,
  or else against a successful SLSQP run. **Violation** is the worst scaled constraint there.
"""

_COLUMNS = (
    *("problem", "solver", "status", "rounds", "evaluations", "gradients", "gradients ÷ SLSQP"),
    *("time (s)", "time ÷ SLSQP", "peak (MiB)", "rise (MiB)", "error", "violation"),
)


def show(value: float, form: str = ".2f") -> str:
    return "n/a" if math.isnan(value) else format(value, form)


def ratio(value: float, reference: float) -> float:
    return value / reference if reference > 0 else math.nan


def table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [columns, ["---"] * len(columns), *rows]
    return "\n".join(f"| {' | '.join(c.replace('|', '/') for c in line)} |" for line in lines)


@dataclass(frozen=True)
class Comparison:
    """Runs of one case, by label."""

    case: Case
    runs: Mapping[str, Measurement]

    @property
    def _baseline(self) -> Measurement:
        return self.runs.get(ALL_IN_ONE, Measurement("NOT_RUN"))

    def means(self, run: Measurement) -> tuple[float, float]:
        """Evaluations and gradients per component."""
        paths = self._baseline.gradients or run.gradients or run.evaluations
        if not run.evaluations:
            return math.nan, math.nan
        return fmean(run.evaluations[p] for p in paths), fmean(run.gradients[p] for p in paths)

    def gradient_ratio(self, run: Measurement) -> float:
        return ratio(self.means(run)[1], self.means(self._baseline)[1])

    def error(self, run: Measurement) -> float:
        optimum = self.case.optimum
        if optimum is None:
            if run is self._baseline or not self._baseline.succeeded:
                return math.nan
            optimum = self._baseline.objective
        return abs(run.objective - optimum) / (abs(optimum) or 1.0)

    def row(self, label: str) -> list[str]:
        run = self.runs[label]
        return [
            self.case.name,
            label,
            run.status,
            show(run.rounds, ".0f"),
            *(show(mean, ".1f") for mean in self.means(run)),
            show(self.gradient_ratio(run)),
            show(run.seconds, ".3f"),
            show(ratio(run.seconds, self._baseline.seconds), ".3g"),
            show(run.peak, ".0f"),
            show(run.rise, ".1f"),
            show(self.error(run), ".1e"),
            show(run.violation, ".1e"),
        ]


def results(comparisons: Iterable[Comparison]) -> str:
    return table(_COLUMNS, [each.row(label) for each in comparisons for label in each.runs])
