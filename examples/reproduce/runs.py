"""Run one method on one problem, and keep its design and cost in every round."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.recorders.case_recorder import CaseRecorder

from openmdao_atc import ALCDriver, ATCDriver, NTCDriver
from openmdao_atc.methods import Method
from openmdao_atc.reporting.history import History
from problems import Case

_QUICK_ROUNDS = 1


@dataclass(frozen=True)
class Run:
    """A paper's method runs with `normalize=False`. One given by name has all defaults."""

    case: Case
    method: Method | str = "second_order"
    cap: int = 100
    #: Tiny, so that the paper's stopping rule comes first.
    tol: float = 1e-9
    driver: type[ATCDriver | ALCDriver | NTCDriver] = ATCDriver

    def shortened(self) -> "Run":
        return replace(self, cap=_QUICK_ROUNDS)


@dataclass(frozen=True)
class Trace:
    """A finished run. Arrays have a row per round."""

    run: Run
    history: History
    #: Each design variable's mean over the elements that hold it.
    designs: dict[str, np.ndarray]

    @property
    def rounds(self) -> int:
        return len(self.history.rounds)

    @property
    def is_capped(self) -> bool:
        return self.history.status == "MAX_ITER"

    @property
    def redesigns(self) -> np.ndarray:
        """Solves so far, as a mean over the elements."""
        return np.mean([e.solves for e in self.history.elements.values()], axis=0)

    @property
    def evaluations(self) -> np.ndarray:
        """Function evaluations so far, summed over the elements."""
        return np.sum([e.evaluations for e in self.history.elements.values()], axis=0)

    def of_links(self, quantity: str) -> np.ndarray:
        return np.hstack([getattr(link, quantity) for link in self.history.links.values()])

    def errors(self, relative: bool = False) -> np.ndarray:
        """The largest distance of any variable from its optimal value."""
        best = self.run.case.design or {}
        errors = np.max(
            [
                np.abs(self.designs[name] - best[name]) / (best[name] if relative else 1.0)
                for name in best.keys() & self.designs.keys()
            ],
            axis=0,
        )
        # Without a success, the last case has the best design so far, which may be the start.
        is_replaced = self.history.status != "SUCCESS" and self.rounds > 1
        return np.r_[errors[:-1], errors[-2]] if is_replaced else errors


def changes(values: np.ndarray) -> np.ndarray:
    """How far each column moved since the round before, which is infinitely far in the first."""
    return np.abs(np.diff(values, axis=0, prepend=np.inf))


def first(holds: np.ndarray) -> int | None:
    """The index of the first round in which a stopping rule holds."""
    return int(np.argmax(holds)) if holds.any() else None


class _Designs(CaseRecorder):
    """Keeps the design variables in memory."""

    def __init__(self, prob: om.Problem) -> None:
        super().__init__(record_viewer_data=False)
        self._prob = prob
        self.rows: list[dict[str, float]] = []

    def record_iteration_driver(self, requester: Any, data: Any, metadata: Any) -> None:
        values = self._prob.driver.get_design_var_values(driver_scaling=False)
        self.rows.append({name: value.item() for name, value in values.items()})

    def record_metadata_system(self, *args: Any, **kwargs: Any) -> None:
        """Not needed."""

    def record_metadata_solver(self, *args: Any, **kwargs: Any) -> None:
        """Not needed."""


def trace(run: Run) -> Trace:
    case = run.case
    driver = run.driver(subsystems=case.subsystems, method=run.method, maxiter=run.cap, disp=False)
    if isinstance(run.method, Method):
        driver.options.set(normalize=False, tol=run.tol)
    if isinstance(driver, ATCDriver):
        driver.options["hierarchy"] = case.hierarchy
    prob = case.setup(driver)
    recorder = _Designs(prob)
    driver.add_recorder(recorder)
    prob.run_driver()
    assert driver.history is not None
    rows = recorder.rows[: len(driver.history.rounds)]
    return Trace(run, driver.history, {n: np.array([row[n] for row in rows]) for n in rows[0]})


def climb(runs: Sequence[Run]) -> list[Trace]:
    """Do ever harder runs, and give up after the first that meets its cap."""
    traces = []
    for run in runs:
        traces.append(trace(run))
        if traces[-1].is_capped:
            break
    return traces
