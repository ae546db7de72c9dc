"""The steps from a design that keep to the limits that hold it."""

from dataclasses import replace

import numpy as np

from openmdao_atc.nlp.check.inquiry import Inquiry
from openmdao_atc.nlp.eqp import WorkingSet
from openmdao_atc.nlp.qp import QP
from openmdao_atc.numerics.arrays import Vector, largest, signed_violation
from openmdao_atc.numerics.triplets import Triplets

#: The share of a variable's range that a probe moves it by. Over less, a cubic gains too little.
STEP = 0.05


class Tangents:
    """Steps are in `scales`. A limit holds if leaving it by one scale would `cost` so much."""

    def __init__(self, inquiry: Inquiry, cost: float, scales: Vector) -> None:
        evidence, self._weights = inquiry.evidence, inquiry.bound.weights
        self._inquiry, self._base, limits = inquiry, evidence.base, evidence.limits
        base = self._base
        matrix, self.scales = base.jacobian.scaled(1.0, scales), scales
        norms = self.norms = np.maximum(matrix.row_norms(), 1e-300)
        is_held = (np.abs(self._weights) * norms > cost) | (limits.row_lower == limits.row_upper)
        is_held[0] = False
        met, slope = base.values - evidence.signed_violations, self._weights @ base.jacobian
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            least = np.nan_to_num(np.minimum(limits.lower - base.x, 0) / scales, neginf=-np.inf)
            most = np.nan_to_num(np.maximum(limits.upper - base.x, 0) / scales, posinf=np.inf)
            lower, upper = (limits.row_lower - met) / norms, (limits.row_upper - met) / norms
        is_pinned = np.abs(slope) * scales > cost
        is_pinned &= np.where(slope > 0, -least, most) < 1e-3
        is_pinned |= least == most
        #: The linearized limits.
        self.program = QP(
            np.zeros(scales.size),
            Triplets.diagonal(np.ones(scales.size)),
            matrix.scaled(1 / norms),
            np.where(is_held, 0.0, lower),
            np.where(is_held, 0.0, upper),
            np.where(is_pinned, 0.0, least),
            np.where(is_pinned, 0.0, most),
            np.full(norms.size, 1e3),
        )
        self.working_set = WorkingSet(self.program, is_held, is_pinned)

    def along(self, direction: Vector) -> Vector:
        """The part that keeps to the limits that hold."""
        return self.working_set.step(-direction)[0]

    def evaluate(self, step: Vector) -> Vector:
        return self._inquiry.functions.evaluate(self._base.x + step * self.scales)

    def hessian_product(self, direction: Vector, length: float) -> Vector:
        """The Lagrangian's Hessian times this direction, from whichever side the bounds allow."""
        program = self.program

        def slope_at(step: Vector) -> Vector:
            self.evaluate(step)
            return self._weights @ self._inquiry.functions.linearize()

        step = length * direction
        inside = np.clip(step, program.least, program.most)
        beyond = np.clip(inside - step, program.least, program.most)
        other = slope_at(beyond) if largest(beyond) > 1e-9 else self._weights @ self._base.jacobian
        return self.along((slope_at(inside) - other) * self.scales / length)

    def is_better(self, step: Vector, values: Vector, allowance: float) -> bool:
        """Once it is moved back onto the constraints, which curve away from the step.

        A better design is left with the inquiry.
        """
        base, evidence, program = self._base, self._inquiry.evidence, self.program
        for _ in range(4):
            off = evidence.limits.signed_violations(values)
            gain = base.values[0] - values[0]
            gain -= np.abs(self._weights) @ np.maximum(
                np.abs(off) - np.abs(evidence.signed_violations), 0.0
            )
            off = np.maximum(
                np.abs(off) - np.abs(evidence.signed_violations) - evidence.rounding, 0.0
            )
            if gain > allowance and (off <= 1e-3 * STEP**2 * self.norms).all():
                self._inquiry.refute(base.x + step * self.scales, float(gain))
                return True
            missed = (values - base.values) / self.norms - program.matrix @ step
            moved = replace(program, lower=program.lower - missed, upper=program.upper - missed)
            if (corrected := self.nearest(step, moved)) is None or not (corrected - step).any():
                break
            step, values = corrected, self.evaluate(corrected)
        return False

    def nearest(self, step: Vector, program: QP | None = None) -> Vector | None:
        """The step within the linearized limits that is most like this one, if any is left."""
        program = program or self.program
        beyond = signed_violation(program.matrix @ step, program.lower, program.upper)
        if largest(np.r_[beyond, signed_violation(step, program.least, program.most)]) <= 1e-10:
            return np.clip(step, program.least, program.most)
        solution = replace(program, gradient=-step).solve(STEP)
        return solution.step if solution and largest(solution.step) > 1e-3 * STEP else None
