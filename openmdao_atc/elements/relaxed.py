"""One solve of a relaxed subproblem by an OpenMDAO driver: its objective, and where it has been."""

import numpy as np

from openmdao_atc.elements.functions import ElementFunctions
from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.numerics.arrays import Mask, Sparse, Vector, largest, signed_violation
from openmdao_atc.protocol.request import Request
from openmdao_atc.protocol.sample import Sample

# The objective where an analysis fails: any optimizer backs away from it.
_FAILED = 1e10
# The weight of a violation in the l1 merit function. It must exceed the scaled multipliers.
_VIOLATION_COST = 100.0
# The soft constraints' penalty parameter, over the links' squared weights. With less, the links
# win against the constraints.
_SOFT_STIFFNESS = 20.0
# The objective is magnified as the steps shrink, down to this length. Beyond it, it is too steep.
_SHORTEST_MAGNIFIED = 0.1
# The share by which a driver's rounding may overstep the move limit.
_OVERSTEP = 1e-3


class Relaxed:
    def __init__(self, functions: ElementFunctions, soft: Mask, request: Request) -> None:
        self.functions, self.request = functions, request
        self.domain = functions.domain
        #: Constraints that the driver can't take. They enter an augmented Lagrangian.
        self.soft = soft
        self.soft_multipliers = np.zeros(soft.size)
        self.soft_stiffness = _SOFT_STIFFNESS * max(1.0, largest(request.penalty.weights) ** 2)
        #: The driver's objective is `(relaxed - offset) / unit`.
        self.unit, self._offset = 1.0, 0.0
        #: For the variables that the user has not scaled, relative to the run's first scales.
        self.variable_scales = np.ones(request.start.size)
        #: While a driver runs, points are kept within bounds and failures become `_FAILED`.
        self._is_solving = False
        self.has_failed = False
        self.evaluated: list[Sample] = []
        self.linearized: list[Sample] = []

    def begin(self, first: Sample, zoom: float) -> None:
        """Scale the solve for a quasi-Newton method, whose first Hessian is the identity.

        The variables are then magnified by `zoom`, and the objective by its square.
        """
        request = self.request
        self.unit = request.objective_scale * max(request.step_length, _SHORTEST_MAGNIFIED)
        if first.is_linearized:
            # SLSQP gives up early where a steep objective meets constraints.
            gradient = self._slope(first.values) @ first.jacobian
            self.unit = max(self.unit, largest(gradient * request.scales))
            # Jacobi's preconditioner: the penalty's curvature is known, and the rest is guessed.
            slots = first.slot_jacobian.tocsr()
            of_penalty = slots.multiply(slots).T @ (2 * request.penalty.weights**2)
            curvature = request.scales**-2.0 + of_penalty / self.unit
            # As a power of two, a scale leaves the start exact, and its analysis is in the cache.
            self.variable_scales = 2.0 ** np.round(-0.5 * np.log2(curvature * zoom**2))
            self.unit /= zoom**2
        self._offset = self._relaxed(first.values)
        self.evaluated.append(first)
        self._is_solving = True

    def visit(self, point: Vector) -> Vector:
        """The analysis's results at this unscaled point."""
        analysis, request = self.functions.analysis, self.request
        if not self._is_solving:
            return analysis.evaluate(point)
        # Some drivers overstep bounds, which the user's components must not see.
        x = np.clip(self.functions.scaled(point), self.domain.lower, self.domain.upper)
        is_too_far = np.abs(x - request.start) > (1 + _OVERSTEP) * request.move_limit
        self.has_failed = bool(is_too_far.any())
        if not self.has_failed:
            try:
                self.evaluated.append(self.functions.sample(x))
                return analysis.evaluate(self.functions.unscaled(x))
            except AnalysisFailure:
                self.has_failed = True
        return np.zeros(analysis.results.size + analysis.states.size)

    def linearize(self, point: Vector) -> Sparse:
        """The analysis's Jacobian at this unscaled point, which was visited last."""
        if self._is_solving:
            if self.has_failed:
                raise AnalysisFailure("the inner driver wants derivatives where the analysis fails")
            x = self.evaluated[-1].x
            self.linearized.append(self.functions.sample(x, True))
            point = self.functions.unscaled(x)
        return self.functions.analysis.linearize(point)

    def overshoot(self, point: Vector) -> Vector:
        """What `visit` clips off, scaled. Its square leads a driver back that ignores bounds."""
        x = self.functions.scaled(point)
        return self._is_solving * signed_violation(x, self.domain.lower, self.domain.upper)

    def objective(self, values: Vector) -> float:
        """The driver's objective, from the stacked values."""
        return _FAILED if self.has_failed else (self._relaxed(values) - self._offset) / self.unit

    def objective_slope(self, values: Vector) -> Vector:
        return self._slope(values) / self.unit

    def soft_estimates(self, constraints: Vector) -> Vector:
        """The soft constraints' next multipliers, by the method of multipliers."""
        shifted = constraints + self.soft_multipliers / self.soft_stiffness
        missed = signed_violation(
            shifted, self.domain.constraint_lower, self.domain.constraint_upper
        )
        return self.soft_stiffness * missed * self.soft

    def merit(self, sample: Sample) -> float:
        violation = np.abs(self.domain.violation(sample.constraints))[~self.soft]
        return self._relaxed(sample.values) + _VIOLATION_COST * float(violation.sum())

    def _relaxed(self, values: Vector) -> float:
        sample = Sample(self.request.start, values, constraint_count=self.soft.size)
        soft = self.soft_estimates(sample.constraints)
        return float(self.request.relaxed(sample) + soft @ soft / (2 * self.soft_stiffness))

    def _slope(self, values: Vector) -> Vector:
        sample = Sample(self.request.start, values, constraint_count=self.soft.size)
        return self.request.weights(self.soft_estimates(sample.constraints), sample.slots)
