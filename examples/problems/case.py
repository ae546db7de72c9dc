"""What every test problem provides, and two measures of a model's current state."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.core.driver import Driver


def _keep_defaults(prob: om.Problem) -> None:
    """Start from the values that the model declares."""


@dataclass(frozen=True)
class Case:
    """An optimization problem, a way to cut it, and its right answer.

    Attributes
    ----------
    name : str
        A unique name, which also serves as a test id.
    build : callable
        Returns an ordinary all-in-one problem that is not yet set up.
    subsystems : list, dict or None
        The natural cut: one path per element, or element names with their paths.
    optimum : float or None
        The least sum of the objectives, unscaled, where it is known.
    initialize : callable
        Sets the start values, after setup.
    hierarchy : dict or None
        Each parent element's children, where a paper gives them.
    design : dict or None
        The optimal design, where it is known and unique.
    objective_size : float
        What `solve_all_in_one` divides the summed objective by. SLSQP's line search fails on
        a large objective, and a paper's weights only apply to the paper's own scaling.
    """

    name: str
    build: Callable[[], om.Problem]
    subsystems: list[str] | dict[str, list[str]] | None
    optimum: float | None
    initialize: Callable[[om.Problem], None] = _keep_defaults
    hierarchy: dict[str, list[str]] | None = None
    design: dict[str, float] | None = None
    objective_size: float = 1.0

    def __str__(self) -> str:
        return self.name

    def setup(self, driver: Driver | None = None) -> om.Problem:
        """Return a new problem that is set up, has the given driver and is at its start."""
        prob = self.build()
        if driver is not None:
            prob.driver = driver
        prob.setup()
        self.initialize(prob)
        return prob

    def solve_all_in_one(self, tol: float = 1e-10) -> om.Problem:
        """Solve a new problem with SLSQP; ``prob.driver.result`` says how the run went."""
        driver = SummingDriver(self.objective_size, tol=tol, maxiter=500, disp=False)
        prob = self.setup(driver)
        prob.run_driver()
        return prob


class SummingDriver(om.ScipyOptimizeDriver):
    """Show SLSQP the sum of the scaled objectives, and leave the model as it is."""

    def __init__(self, objective_size: float, **options: Any) -> None:
        super().__init__(optimizer="SLSQP", **options)
        self._objective_size = objective_size
        self.supports._read_only = False
        self.supports["multiple_objectives"] = True
        self.supports._read_only = True

    def _objfunc(self, x_new: np.ndarray) -> Any:
        super()._objfunc(x_new)
        return sum(self.get_objective_values().values()) / self._objective_size

    def _compute_totals(self, of: Any = None, *args: Any, **kwargs: Any) -> Any:
        totals = super()._compute_totals(of, *args, **kwargs)
        if of is not self._obj_and_nlcons:
            return totals
        # The base class takes row 0 for the objective and all other rows for constraints.
        count = len(self._objs)
        return np.vstack([totals[:count].sum(axis=0) / self._objective_size, totals[count:]])


def objective(prob: om.Problem) -> float:
    """Return the unscaled sum of the objectives of a model that has been run."""
    values = prob.driver.get_objective_values(driver_scaling=False)
    return float(sum(np.sum(value) for value in values.values()))


def violation(prob: om.Problem) -> float:
    """Return the worst scaled constraint violation of a model that has been run."""
    driver = prob.driver
    # OpenMDAO scaled the stored bounds until autoscalers took over the scaling.
    bounds_are_scaled = not hasattr(driver, "autoscaler")
    excesses = [0.0]
    for name, value in driver.get_constraint_values(driver_scaling=bounds_are_scaled).items():
        meta = driver._cons[name]
        scaler = meta["total_scaler"]
        scale = 1.0 if bounds_are_scaled or scaler is None else np.abs(scaler)
        equals = meta["equals"]
        lower, upper = (meta["lower"], meta["upper"]) if equals is None else (equals, equals)
        if lower is not None:
            excesses.append(np.max(scale * (lower - value)))
        if upper is not None:
            excesses.append(np.max(scale * (value - upper)))
    return float(np.max(excesses))
