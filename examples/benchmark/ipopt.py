"""All-in-one IPOPT as users of large models run it: limited-memory curvature, coloured totals."""

import time
from importlib.util import find_spec
from typing import Any

import numpy as np
import openmdao.api as om

MISSING = 'Skipped: this needs IPOPT and OpenMDAO 3.45. Run `pip install ".[benchmark]"`.'


def is_available() -> bool:
    return bool(find_spec("cyipopt")) and hasattr(om.ScipyOptimizeDriver, "autoscaler")


def _joined(values: dict[str, Any]) -> np.ndarray:
    return np.concatenate([[], *values.values()], axis=None)


class IpoptDriver(om.ScipyOptimizeDriver):
    """It is also the object that cyipopt calls back."""

    def __init__(self, colours: bool) -> None:
        super().__init__(optimizer="SLSQP", disp=False, singular_jac_behavior="ignore")
        if colours:
            self.declare_coloring(show_summary=False)
        self.colouring_seconds = 0.0

    def run(self) -> bool:
        import cyipopt

        self.result.reset()
        self._total_jac = self._desvar_array_cache = self._evaluated = self._linearized = None
        self._run_solve_nonlinear()
        design, constraints = self.get_design_var_values(), self.get_constraint_values()
        start = _joined(design)
        self._pattern = np.nonzero(np.ones((_joined(constraints).size, start.size), bool))
        if self._coloring_info.dynamic:
            began = time.process_time()
            colouring = self._problem().get_total_coloring(self._coloring_info, run_model=False)
            self.colouring_seconds = time.process_time() - began
            if colouring:
                self._pattern = np.nonzero(colouring.get_dense_sparsity()[1:])
        limits = [*self._limits("design_var", design), *self._limits("constraint", constraints)]
        solver = cyipopt.Problem(start.size, limits[2].size, self, *limits)
        settings = {"tol": 1e-6, "max_iter": 1000, "print_level": 0, "sb": "yes"}
        settings |= {"hessian_approximation": "limited-memory", "mu_strategy": "adaptive"}
        for name, value in settings.items():
            solver.add_option(name, value)
        x, outcome = solver.solve(start)
        self.objective(x)
        self.fail = outcome["status"] not in (0, 1)
        return self.fail

    def objective(self, x: np.ndarray) -> float:
        if not np.array_equal(x, self._evaluated):
            self._objective, self._evaluated = np.asarray(self._objfunc(x)).item(), x.copy()
        return self._objective

    def constraints(self, x: np.ndarray) -> np.ndarray:
        self.objective(x)
        return _joined(self.get_constraint_values())

    def gradient(self, x: np.ndarray) -> np.ndarray:
        if not np.array_equal(x, self._linearized):
            self.objective(x)
            of, wrt = [*self._objs, *self._cons], list(self._designvars)
            self._totals = self._compute_totals(of, wrt, return_format="array")
            self._linearized = x.copy()
        return self._totals[0].copy()

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        self.gradient(x)
        return self._totals[1:][self._pattern]

    def jacobianstructure(self) -> tuple[np.ndarray, ...]:
        return self._pattern

    def _limits(self, kind: str, values: dict[str, Any]) -> list[np.ndarray]:
        bounds, sides = self.autoscaler.get_bounds_scaling(kind), []
        for side, far in (("lower", -np.inf), ("upper", np.inf)):
            found = {}
            for name, value in values.items():
                given = [getattr(bounds[name], key, None) for key in ("equals", side)]
                limit = next((np.ravel(limit) for limit in given if limit is not None), far)
                found[name] = np.broadcast_to(limit, value.size)
            sides.append(_joined(found))
        return sides
