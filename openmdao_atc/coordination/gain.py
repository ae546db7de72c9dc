"""How much the objective could still gain at a design, from the undecomposed model alone."""

import numpy as np
import scipy.sparse as sp

from openmdao_atc.model.sensitivities import Sensitivities
from openmdao_atc.model.structure import Structure
from openmdao_atc.numerics import qp
from openmdao_atc.numerics.arrays import Indices, Vector, excess
from openmdao_atc.numerics.curvature import Hessian

# The gain is estimated as if the objective's curvature were this share of its steepness. Real
# optima are seldom flatter, so the estimate errs on the high side.
FLATNESS = 1e-2
# Above any multiplier of a well-posed problem, relative to the objective's steepness.
CEILING = 1e4
# Most entries in a dense Jacobian of the whole model.
_DENSE = 2e6


class Gain:
    def __init__(
        self, structure: Structure, sensitivities: Sensitivities, values: Vector, steps: Vector
    ) -> None:
        """`steps` has, per entry, a large but plausible change."""
        self._structure, self._sensitivities, self._size = structure, sensitivities, values.size
        design, objectives = structure.design, structure.objectives
        self._steps, self._responses = steps[design.entries], values[structure.constraints.entries]
        self._room = design.lower - values[design.entries], design.upper - values[design.entries]
        self._objective_gradient = self._gradient(objectives.entries, objectives.scaler)
        #: The objective's change over those steps.
        self.slope = float(np.linalg.norm(self._objective_gradient * self._steps))

    def at_most(self, prices: Vector, steepness: float) -> float:
        """By weak duality, any prices of the constraints bound the gain of every feasible step."""
        rows = self._structure.constraints
        bound = np.where(prices > 0, rows.upper, rows.lower)
        prices = np.where(np.isfinite(bound), prices, 0.0)
        gradient = self._objective_gradient + self._gradient(rows.entries, prices)
        curvature = FLATNESS * steepness / self._steps**2
        best = np.clip(-gradient / curvature, *self._room)
        slack = np.abs(np.where(prices != 0, self._responses - bound, 0.0))
        return float(-gradient @ best - 0.5 * curvature @ best**2 + np.abs(prices) @ slack)

    def best_prices(self, steepness: float) -> Vector | None:
        """The prices with the lowest bound, at an adjoint solve per row. None if too many."""
        rows, steps = self._structure.constraints, self._steps
        if not 0 < rows.entries.size * max(steps.size, 1000) <= _DENSE:
            return None
        jacobian = (
            np.array([self._gradient(entry, np.ones(1)) for entry in rows.entries[:, None]]) * steps
        )
        norms = np.linalg.norm(jacobian, axis=1)
        norms[norms == 0] = 1.0
        met = self._responses - excess(self._responses, rows.lower, rows.upper)
        linear = qp.Rows(
            sp.csr_matrix(jacobian / norms[:, None]),
            met / norms,
            rows.lower / norms,
            rows.upper / norms,
        )
        bounds = self._room[0] / steps, self._room[1] / steps
        program = qp.Program(
            self._objective_gradient * steps / steepness, linear, bounds, CEILING, 1e-2
        )
        solution = program.solve(Hessian.of(FLATNESS * sp.eye(steps.size)))
        return solution.multipliers * steepness / norms if solution else None

    def _gradient(self, entries: Indices, weights: Vector) -> Vector:
        spread = np.bincount(entries, weights, minlength=self._size)
        return self._sensitivities.gradient(spread)[self._structure.design.entries]
