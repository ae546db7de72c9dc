"""The line search with a filter (Wächter and Biegler, 2006) along the joint step."""

import numpy as np

from openmdao_atc.methods.second_order import constants
from openmdao_atc.methods.second_order.descent import Descent
from openmdao_atc.methods.second_order.filter import Filter
from openmdao_atc.methods.second_order.joint_model import Found, Trial
from openmdao_atc.numerics.arrays import Vector, largest
from openmdao_atc.numerics.sample import NOISES


class LineSearch:
    def __init__(self, descent: Descent, filter_: Filter) -> None:
        self._descent, model = descent, descent.model
        self.model, self._filter = model, filter_.adding(model.values[0], model.signed_violations)
        self._furthest = max(
            constants.FURTHEST, largest(model.signed_violations / model.row_scales)
        )

    def run(self, step: Vector, backtracks: int) -> Found | None:
        model, share, correction = self.model, 1.0, 0 * step
        for _ in range(backtracks):
            trial = model.trial_point(share * step + share**2 * correction)
            ratio = self._judge(trial, share * step)
            if trial and (ratio is None or (share == 1 and not model.state.iterates)):
                better, ratio = self._correct(trial, ratio, share * step)
                if better is not trial:
                    trial, correction = better, (better.step - share * step) / share**2
            if trial and ratio is not None:
                return Found(trial, share * model.length(step), share, ratio)
            share *= self._shortening(trial, share * step)
            if share * largest(step) < 1e-14:
                break
        return None

    def _merit_gain(self, values: Vector) -> float:
        """The objective's gain, less what the violation has grown by at its prices."""
        model = self.model
        grown = (
            np.abs(model.joint.signed_violation(values)) - np.abs(model.signed_violations)
        ) / model.row_scales
        return float(
            (model.values[0] - values[0]) / self._descent.objective_scale
            - np.abs(self._descent.multipliers) @ grown
        )

    def _missed(self, trial: Trial, step: Vector) -> Vector:
        """By how much the rows that hold the step are off what it aimed them at."""
        off = (trial.values - self.model.predict(step)) / self.model.row_scales
        noise = NOISES * self.model.noise / self.model.row_scales
        return off * (self._descent.holding & (np.abs(off) > noise))

    def _correct(
        self, trial: Trial, ratio: float | None, step: Vector
    ) -> tuple[Trial, float | None]:
        """Second-order corrections: they cost no gradient, and often save a round."""
        tol, length, (least, most) = self.model.state.tol, largest(step), self._descent.box
        for _ in range(constants.CORRECTIONS):
            missed = self._missed(trial, step)
            wanted = max(0.01 * tol, 0.01 * min(length, 1.0) ** 2)
            if not wanted < largest(missed) < 2 * max(length, tol):
                break
            correction = self._descent.correction(missed)
            second = self.model.trial_point(np.clip(trial.step + correction, least, 1.2 * most))
            if not second or largest(self._missed(second, step)) > 0.7 * largest(missed):
                break
            judged = self._judge(second, step)
            if ratio is not None and judged is None:
                break
            trial, ratio = second, judged
        return trial, ratio

    def _judge(self, trial: Trial | None, step: Vector) -> float | None:
        """The share of its promise that the step has kept, or None if it is refused."""
        if trial is None:
            return None
        model, signed_violations = self.model, self.model.joint.signed_violation(trial.values)
        noise = constants.ROUNDING * abs(model.values[0]) + self._descent.noise
        if largest(signed_violations / model.row_scales) > self._furthest:
            return None
        if not self._filter.admits(trial.values[0] - noise, signed_violations, self._descent.gauge):
            return None
        expected, mendable = self._descent.expected(step), self._descent.mendable(step)
        # The filter takes any gain in one respect, however much is lost in the other.
        predicted_changes, noise = (
            abs(expected) + abs(self._descent.gradient @ step) + mendable,
            noise / self._descent.objective_scale,
        )
        if (
            self._merit_gain(trial.values) + noise
            < -constants.WILD * predicted_changes - 1e-3 * model.state.tol
        ):
            return None
        if self._descent.descends(step):
            gain = (model.values[0] - trial.values[0]) / self._descent.objective_scale
            # A gain that only the rows' curvature brought is gone once they are mended.
            gain -= max(self._descent.multipliers @ self._missed(trial, step), 0.0)
            return (
                (gain + noise) / expected if gain + noise >= constants.ENOUGH * expected else None
            )
        mended = self._descent.violation - self._descent.violation_of(trial.values)
        return mended / mendable if mendable > 0 else 1.0

    def _shortening(self, trial: Trial | None, step: Vector) -> float:
        """Where a parabola through the merit, or through the rows, would put the next trial."""
        if trial is None:
            return 0.25
        off = largest(self.model.joint.signed_violation(trial.values) / self.model.row_scales)
        by_rows = np.sqrt(0.5 * self._furthest / off) if off > self._furthest else 0.5
        slope = max(self._merit_gain(self.model.predict(step)), self._descent.mendable(step))
        curved = slope - self._merit_gain(trial.values)
        by_merit = 0.5 * slope / curved if slope > 0 and curved > 0 else 0.5
        return float(np.clip(min(by_rows, by_merit), 0.1, 0.5))
