"""The default inner driver."""

from typing import Any

import numpy as np
import openmdao.api as om
from scipy.optimize import minimize

from openmdao_atc.numerics.arrays import Matrix, Vector
from openmdao_atc.subproblem.components import Shared


class InnerSLSQP(om.ScipyOptimizeDriver):
    """SLSQP. Unless it is being watched, it skips the components that only wrap the analysis.

    Those components, a linear solve per variable and a Python call per constraint row cost several
    times a cheap analysis. The iterates are the same either way, but for rounding.
    """

    iter_count: int

    def __init__(self) -> None:
        super().__init__(
            optimizer="SLSQP",
            disp=False,
            singular_jac_behavior="ignore",
            invalid_desvar_behavior="ignore",
        )
        #: Set for a solve that nothing records.
        self.shortcut: Shared | None = None

    def run(self) -> bool:
        if (
            self.shortcut is None
            or self.options["debug_print"]
            or self.options["optimizer"] != "SLSQP"
        ):
            return bool(super().run())
        self.result.reset()
        direct, self.iter_count = _Direct(self.shortcut), self.iter_count + 1
        found = minimize(
            direct.objective,
            np.zeros(self.shortcut.relaxed.request.start.size),
            jac=direct.gradient,
            method="SLSQP",
            constraints=direct.constraints(),
            tol=self.options["tol"],
            options={"maxiter": self.opt_settings["maxiter"]},
        )
        self.fail = not found.success
        return bool(self.fail)


class _Direct:
    """What the subproblem's model computes from `step`. SciPy wants inequalities `>= 0`."""

    def __init__(self, shared: Shared) -> None:
        self.shared, self.relaxed = shared, shared.relaxed
        self.rows, self.factor, self.bound = self.relaxed.constraint_rows()
        self.equal = self.relaxed.arrangement.equal.size
        self.on_bounds = self.relaxed.overshoot_jacobian()
        self._visited = self._linearized = b""

    def objective(self, step: Vector) -> float:
        return self.relaxed.objective(self._values(step))

    def gradient(self, step: Vector) -> Vector:
        with self.shared.users_code():
            return self.relaxed.objective_slope(self._values(step)) @ self._jacobian(step)

    def constraints(self) -> list[dict[str, Any]]:
        def values(step: Vector) -> Vector:
            own = self.factor * (self._values(step)[self.rows] - self.bound)
            return -np.concatenate([own, self.relaxed.overshoot(self.relaxed.point(step))])

        def slopes(step: Vector) -> Matrix:
            return -np.vstack(
                [self.factor[:, None] * self._jacobian(step)[self.rows], self.on_bounds]
            )

        def part(kind: str, rows: slice) -> dict[str, Any]:
            return {
                "type": kind,
                "fun": lambda u: values(u)[rows],
                "jac": lambda u: slopes(u)[rows],
            }

        spans = {
            "eq": slice(0, self.equal),
            "ineq": slice(self.equal, self.rows.size + len(self.on_bounds)),
        }
        return [part(kind, rows) for kind, rows in spans.items() if rows.stop > rows.start]

    def _values(self, step: Vector) -> Vector:
        relaxed = self.relaxed
        if step.tobytes() != self._visited:
            with self.shared.users_code():
                relaxed.visit(relaxed.inside(relaxed.point(step)) * relaxed.functions.sizes)
            self._visited = step.tobytes()
        return relaxed.evaluated[-1].values

    def _jacobian(self, step: Vector) -> Matrix:
        if step.tobytes() != self._linearized:
            self._values(step)
            with self.shared.users_code():
                self._transformed = (
                    self.relaxed.linearize_latest().jacobian @ self.relaxed.transform
                )
            self._linearized = step.tobytes()
        return self._transformed
