"""Mikulecká (1987), section 5: coordinator calls of the linearized augmented Lagrangian."""

from functools import partial

import numpy as np

import problems
from openmdao_atc import ALCDriver
from openmdao_atc.methods import Linearized
from problems import Case

from .report import Experiment, Report, Results
from .runs import Run, changes, first

_PRECISION = 0.1
# The paper gives neither its weights nor its start.
_WEIGHTS = (0.5, 1.0)


def _experiment(number: int, case: Case, calls: int) -> Experiment:
    series = {
        f"w = {weight}, {label}": [
            Run(case, Linearized(weight=weight, damping=damping), 40, 1e-3, ALCDriver)
        ]
        for label, damping in {"as published": 1.0, "damped": None}.items()
        for weight in _WEIGHTS
    }
    return Experiment(series, partial(_report, number, calls))


def _report(number: int, calls: int, results: Results) -> Report:
    report = Report(f"Mikulecká (1987), example {number}")
    for label, [trace] in results.items():
        steps = changes(np.column_stack(list(trace.designs.values())))
        apart = trace.of_links("inconsistencies")
        index = first(np.maximum(*(np.linalg.norm(a, axis=1) for a in (steps, apart))) < _PRECISION)
        ours = f"over {trace.rounds}"
        if index is not None:
            objective, optimum = trace.history.objective[index], trace.run.case.optimum
            ours = f"{index + 1} (objective {objective:.3f}, optimum {optimum:.3f})"
        report.add(f"calls, {label}", f"{calls}", ours)
    return report


EXPERIMENTS = {
    "mikulecka-1": _experiment(1, problems.mikulecka_1(), 6),
    "mikulecka-2": _experiment(2, problems.mikulecka_2(), 7),
}
