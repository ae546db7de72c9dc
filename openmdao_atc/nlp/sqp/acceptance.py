"""The line search with a filter and second-order corrections (Wächter and Biegler, 2006)."""

import numpy as np

from openmdao_atc.nlp.program import NOISES
from openmdao_atc.nlp.sqp.filter import Filter
from openmdao_atc.nlp.sqp.model import Accepted, TrialPoint
from openmdao_atc.nlp.sqp.step import QPStep
from openmdao_atc.numerics.arrays import Vector, largest

#: The Armijo condition: the share of its predicted decrease that a step must achieve.
ARMIJO = 0.01
#: The relative error of an objective. Without this slack, steps near the optimum are refused.
ROUNDING = 10 * np.finfo(float).eps
#: The filter's upper bound: no scaled violation may grow beyond this, or a step could buy any
#: objective with infeasibility.
MOST_VIOLATION = 0.5
# The most corrections of a step. Each must cut the error to this share, and may leave the trust
# region by this factor.
_CORRECTIONS, _CONTRACTION, _OVERSHOOT = 3, 0.7, 1.2
# An error below this share of `tol`, or of the step's square, needs no correction.
_SLIGHT = 0.01
# Backtracking keeps at least the first share of a step, and the second after a failed analysis.
_LEAST_SHARE, AFTER_FAILURE = 0.1, 0.25
# A scaled step that changes no digit.
_SHORTEST = 1e-14


def shortening(slope: float, decrease: float) -> float:
    """The next trial's share of a step: the least of a parabola, within safeguards.

    `slope` is the decrease that the tangent predicts (Nocedal and Wright, 2006, section 3.5).
    """
    curvature = slope - decrease
    least = 0.5 * slope / curvature if slope > 0 and curvature > 0 else 0.5
    return float(np.clip(least, _LEAST_SHARE, 0.5))


class LineSearch:
    def __init__(self, step: QPStep, filter_: Filter, tol: float) -> None:
        self._step, self._model, self._tol = step, step.model, tol
        point = step.model.point
        self._filter = filter_.adding(point.objective, step.model.signed_violations)
        self._most_violation = max(MOST_VIOLATION, step.model.worst_violation(point.values))

    def run(self, most_trials: int) -> Accepted | None:
        model, direction = self._model, self._step.direction
        share, arc = 1.0, 0 * direction
        for _ in range(most_trials):
            step = share * direction
            trial = model.trial_point(step + share**2 * arc)
            ratio = self._reduction_ratio(trial, step)
            if trial and (ratio is None or (share == 1 and model.roles.corrects_eagerly)):
                corrected, ratio = self._correct(trial, ratio, step)
                if corrected is not trial:
                    trial, arc = corrected, (corrected.step - step) / share**2
            if trial and ratio is not None:
                return Accepted(trial, model.length(step), share, ratio)
            share *= self._shortening(trial, step)
            if share * largest(direction) < _SHORTEST:
                break
        return None

    def _reduction_ratio(self, trial: TrialPoint | None, step: Vector) -> float | None:
        """Actual over predicted decrease, or None if the trial point is refused."""
        if trial is None or self._model.worst_violation(trial.point.values) > self._most_violation:
            return None
        model, qp, point = self._model, self._step, trial.point
        noise = ROUNDING * abs(model.point.objective) + qp.noise
        violations, scale = model.limits.signed_violations(point.values), qp.objective_scale
        if not self._filter.admits(point.objective - noise, violations, scale, model.row_scales):
            return None
        predicted, mending = qp.predicted_decrease(step), qp.predicted_mending(step)
        if not qp.is_for_objective(step):
            return (qp.violation - qp.violation_of(point.values)) / mending if mending > 0 else 1.0
        decrease = (model.point.objective - point.objective + noise) / scale
        # A decrease that only the constraints' curvature brought is gone once they are met again.
        decrease -= max(float(qp.multipliers @ self._missed(trial, step)), 0.0)
        return decrease / predicted if decrease >= ARMIJO * predicted else None

    def _correct(
        self, trial: TrialPoint, ratio: float | None, step: Vector
    ) -> tuple[TrialPoint, float | None]:
        length, (least, most) = largest(step), self._step.box
        slight = _SLIGHT * max(self._tol, min(length, 1.0) ** 2)
        for _ in range(_CORRECTIONS):
            missed = self._missed(trial, step)
            if not slight < largest(missed) < 2 * max(length, self._tol):
                break
            corrected = trial.step + self._step.correction(missed)
            second = self._model.trial_point(np.clip(corrected, least, _OVERSHOOT * most))
            if not second or largest(self._missed(second, step)) > _CONTRACTION * largest(missed):
                break
            second_ratio = self._reduction_ratio(second, step)
            if ratio is not None and second_ratio is None:
                break
            trial, ratio = second, second_ratio
        return trial, ratio

    def _shortening(self, trial: TrialPoint | None, step: Vector) -> float:
        if trial is None:
            return AFTER_FAILURE
        model, values = self._model, trial.point.values
        slope = max(self._merit_decrease(model.predict(step)), self._step.predicted_mending(step))
        share = shortening(slope, self._merit_decrease(values))
        if (violation := model.worst_violation(values)) > self._most_violation:
            # It grows with the square of the step.
            share = min(share, np.sqrt(0.5 * self._most_violation / violation))
        return max(share, _LEAST_SHARE)

    def _merit_decrease(self, values: Vector) -> float:
        """Of the exact penalty function whose weights are the multipliers."""
        model, qp = self._model, self._step
        growth = np.abs(model.limits.signed_violations(values)) - np.abs(model.signed_violations)
        decrease = (model.point.objective - values[0]) / qp.objective_scale
        return float(decrease - np.abs(qp.multipliers) @ (growth / model.row_scales))

    def _missed(self, trial: TrialPoint, step: Vector) -> Vector:
        """By how much the active rows are off their linear models, beyond the noise."""
        model = self._model
        error = trial.point.values - model.predict(step)
        counts = self._step.is_active & (np.abs(error) > NOISES * model.point.noise)
        return error / model.row_scales * counts
