"""The small constrained problems of CUTEst as models of Groups, and a judge that needs no driver.

They come from S2MPJ (Gratton and Toint, 2024), through the `optiprofiler` package.
"""

import csv
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import numpy as np
import openmdao.api as om
from scipy.optimize import Bounds, NonlinearConstraint, minimize


def names(variables: int = 20) -> list[str]:
    """Those with an objective, up to so many continuous variables, and 1 to 40 constraints."""
    listing = files("optiprofiler").joinpath("problem_libs/s2mpj/probinfo_python.csv").read_text()
    rows = (row for row in csv.DictReader(listing.splitlines()) if row["xtype"] == "r")
    small = (row for row in rows if int(row["dim"]) <= variables and 1 <= int(row["mcon"]) <= 40)
    return [row["problem_name"] for row in small if row["isfeasibility"] == "0"]


class _Restated(om.ExplicitComponent):
    """`y = function(x)`, with each divided by its unit."""

    def __init__(self, function: Callable, slopes: Callable, size: int, units: tuple) -> None:
        super().__init__()
        self.function, self.slopes, self.size, (self.of_x, self.of_y) = (
            function,
            slopes,
            size,
            units,
        )
        self.linearizations = 0

    def setup(self) -> None:
        self.add_input("x", shape=self.of_x.size)
        self.add_output("y", shape=self.size)
        self.declare_partials("y", "x")

    def compute(self, inputs: Any, outputs: Any) -> None:
        outputs["y"] = self.function(inputs["x"] * self.of_x) / self.of_y

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        self.linearizations += 1
        partials["y", "x"] = self.slopes(inputs["x"] * self.of_x) * self.of_x / self.of_y


class Problem:
    """The objective is one element, the inequalities another, and the equalities a third."""

    def __init__(self, name: str, seed: int | None) -> None:
        """With a `seed`, variables and constraints get units from 1e-4 to 1e4, and the objective
        from 1e-8 to 1e8."""
        from optiprofiler.problem_libs.s2mpj import s2mpj_load

        p = self.source = s2mpj_load(name)
        self.start = np.clip(p.x0, p.xl, p.xu)
        random, spread = np.random.default_rng([seed or 0, *name.encode()]), seed is not None
        self.units = 10 ** (spread * random.uniform(-4, 4, p.n))
        of_objective, of_constraints = 10 ** (spread * random.uniform([-8, -4], [8, 4]))

        def stacked(matrix: Any, bound: Any, function: Callable, slopes: Callable) -> tuple:
            return (
                lambda x: np.r_[matrix @ x - bound, function(x)],
                lambda x: np.vstack([np.reshape(part, (-1, p.n)) for part in (matrix, slopes(x))]),
            )

        self.constraints = {
            "upper": (*stacked(p.aub, p.bub, p.cub, p.jcub), p.m_linear_ub + p.m_nonlinear_ub),
            "equals": (*stacked(p.aeq, p.beq, p.ceq, p.jceq), p.m_linear_eq + p.m_nonlinear_eq),
        }
        self.constraints = {kind: own for kind, own in self.constraints.items() if own[2]}
        self.parts = {"cost": _Restated(p.fun, p.grad, 1, (self.units, of_objective))}
        for kind, own in self.constraints.items():
            self.parts[kind] = _Restated(*own, (self.units, of_constraints))

    def build(self) -> om.Problem:
        prob, p = om.Problem(reports=False), self.source
        for name, part in self.parts.items():
            prob.model.add_subsystem(name, part, promotes_inputs=["x"])
        prob.model.set_input_defaults("x", self.start / self.units)
        prob.model.add_design_var("x", lower=p.xl / self.units, upper=p.xu / self.units)
        prob.model.add_objective("cost.y")
        for kind in self.constraints:
            prob.model.add_constraint(f"{kind}.y", **{kind: 0.0})
        return prob

    def is_optimal(self, x: np.ndarray, violation: float = 1e-4, share: float = 1e-3) -> bool:
        """Feasible, and SLSQP started there, in the problem's own units, gains under `share`."""
        p = self.source
        if not self._violation(x) < violation:
            return False
        limits = [
            NonlinearConstraint(function, 0.0 if kind == "equals" else -np.inf, 0.0, slopes)
            for kind, (function, slopes, _) in self.constraints.items()
        ]
        bounds, options = Bounds(p.xl, p.xu), {"maxiter": 30, "ftol": 1e-12}
        found = minimize(
            p.fun, x, (), "SLSQP", p.grad, bounds=bounds, constraints=limits, options=options
        )
        gain = p.fun(x) - found.fun
        return not (self._violation(found.x) < 1e-7 and gain > share * max(abs(p.fun(x)), 1e-2))

    def _violation(self, x: np.ndarray) -> float:
        worst = 0.0
        for kind, (function, slopes, _) in self.constraints.items():
            beyond = np.abs(function(x)) if kind == "equals" else function(x)
            worst = np.max(beyond / np.maximum(np.abs(slopes(x)) @ np.abs(x), 1.0), initial=worst)
        return float(worst)
