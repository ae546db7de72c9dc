"""Converge the states that a solver above the cut would have converged."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.sparse.linalg import SuperLU

from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.model.derivatives.partials import Partials
from openmdao_atc.model.execution.view import Model
from openmdao_atc.numerics.arrays import Indices, Vector, largest, peaks
from openmdao_atc.numerics.factors import factorize

# Relative size of the last Newton step. Looser, and the optimizer sees noise.
_CONVERGED = 1e-12
# Where rounding stops all progress, a step this small still counts as converged.
_STAGNATED = 1e-7
# The most Newton steps, and the most halvings of one, before the analysis counts as failed.
_STEPS, _HALVINGS = 50, 12
# A Jacobian is reused while each step is at most this share of the one before.
_CONTRACTION = 0.1
# A state's least scale, relative to the largest. A state that is zero has none of its own.
_LEAST_SCALE = 1e-6


class Newton:
    """A chord method, damped until the next step is shorter (the natural monotonicity test)."""

    def __init__(self, model: Model, unknowns: Indices, linearize: Callable[[], Partials]) -> None:
        self._model, self._unknowns, self._linearize = model, unknowns, linearize
        self._lu: SuperLU | None = None
        self._offered: Partials | None = None
        #: Whether the states may leave their bounds, where no solution lies within them.
        self.may_overstep = False

    def offer(self, partials: Partials) -> None:
        """Partials that were taken anyway, to start the next solve with."""
        self._offered = partials

    def converge(self, residuals: Callable[[], Vector]) -> bool:
        values, unknowns = self._model.values, self._unknowns
        lower, upper = (bound[unknowns] for bound in self._model.structure.bounds)
        if self._offered:
            partials, self._offered = self._offered, None
            with suppress(AnalysisFailure):
                self._lu = factorize(partials.block(unknowns, unknowns))

        def try_step(start: Vector, step: Vector, lu: SuperLU) -> tuple[Vector, float] | None:
            values[unknowns] = np.clip(start + step, lower, upper)
            try:
                found = residuals()
            except AnalysisFailure:
                return None
            return found, largest(lu.solve(found) / scales)

        values[unknowns] = np.clip(values[unknowns], lower, upper)
        residual, fresh = residuals(), False
        scales = np.zeros(unknowns.size)
        for _ in range(_STEPS):
            if self._lu is None:
                self._lu, fresh = factorize(self._linearize().block(unknowns, unknowns)), True
            start, step = values[unknowns], -self._lu.solve(residual)
            scales = np.maximum(scales, self._magnitudes(np.abs(start) + np.abs(step)))
            length = largest(step / scales)
            if length <= _CONVERGED:
                return True
            if self.may_overstep:
                lower = np.where((start <= lower) & (step < 0), -np.inf, lower)
                upper = np.where((start >= upper) & (step > 0), np.inf, upper)
            for halving in range(_HALVINGS if fresh else 1):
                tried = try_step(start, step / 2**halving, self._lu)
                if tried and tried[1] < length:
                    break
            else:
                values[unknowns] = start
                residual = residuals()
                if length <= _STAGNATED and fresh:
                    return True
                if fresh:
                    break
                self._lu = None
                continue
            residual, fresh = tried[0], False
            if tried[1] > _CONTRACTION * length:
                self._lu = None
        self._lu = None
        return False

    def _magnitudes(self, values: Vector) -> Vector:
        """Per unknown, the largest value in its variable. Zeros borrow from the whole stage."""
        variable, count = self._model.structure.variable_of[self._unknowns], values.size
        variable = np.unique(variable, return_inverse=True)[1]
        own = peaks(variable, values, count)[variable]
        return np.maximum(own, max(_LEAST_SCALE * largest(values), 1e-300))
