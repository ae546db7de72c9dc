"""Whether a round's answers are accepted, by the filter and the radius rule of the SQP method."""

import numpy as np

from openmdao_atc.methods.autonomous.state import STIFFER, Iterate, MasterState, Prediction
from openmdao_atc.nlp.sqp.acceptance import AFTER_FAILURE, ARMIJO, MOST_VIOLATION, shortening
from openmdao_atc.nlp.sqp.filter import total_violation
from openmdao_atc.nlp.sqp.radius import next_radius, shrunk
from openmdao_atc.numerics.arrays import Mask, Vector, largest

#: A scaled violation or step beyond this is far from the solution, and one below the second near.
FAR, NEAR = 0.1, 0.01
# Answers have strayed if they miss their targets by the first share of the step, and have followed
# them within the second.
_STRAYED, _FOLLOWED = 0.3, 0.03
# The most stiffening. Beyond it, a subproblem is too ill-conditioned for a stock optimizer.
_STIFFEST = 1e4
# Multipliers that only push the elements may widen the gaps by this factor.
_WIDER = 2.0


class Acceptance:
    """Violations are the links' gaps, and then the elements' own."""

    def __init__(
        self, state: MasterState, multipliers: Vector, row_scales: Vector, noise: Vector
    ) -> None:
        """`multipliers` are the links'. `noise` is the objective's, and then each violation's."""
        self._state, self._multipliers = state, multipliers
        self._row_scales = row_scales
        self._objective_noise, self._noise = noise[0], noise[1:]

    def judge(self, trial: Iterate | None, is_stiffened: Mask) -> None:
        """Accept the answers or take them back. `trial` is None where an analysis has failed.

        The mask has the values whose penalty rises if they stray.
        """
        state, ratio, share, missed = self._state, None, AFTER_FAILURE, np.inf
        if trial:
            last, prediction = state.iterate, state.prediction
            # Elements that are far from their own constraints must go there, at any cost in gaps.
            if not (last and prediction) or largest(last.violations[prediction.gaps.size :]) > FAR:
                state.iterate, state.fallback, state.rejections = trial, None, 0
                return
            ratio, share = self._reduction_ratio(last, prediction, trial)
            missed = largest(((trial.values - state.targets) / state.scales)[is_stiffened])
        has_strayed = missed > _STRAYED * state.length
        may_try = has_strayed and not (state.rejections or state.fallback)
        if ratio is None and trial and may_try and self._is_whole(trial):
            # Answers that stray have met a limit that the models didn't show, and their own models
            # do show it. So one more step may mend them (Chamberlain et al., 1982).
            assert state.iterate
            state.filter = state.filter.adding(
                state.iterate.objective, self._beyond_noise(state.iterate)
            )
            state.fallback, state.iterate, change = state.iterate, trial, 1
        elif ratio is None:
            state.iterate, state.fallback = state.fallback or state.iterate, None
            # Where the answers have strayed from a short step, that step has not been tried yet.
            if not (trial and has_strayed and state.length < FAR and not state.rejections):
                state.radius = shrunk(state.radius, share * min(state.length, state.radius))
            state.rejections += 1
            change = 1 + has_strayed
        else:
            if not state.rejections:
                state.radius = next_radius(state.radius, state.length, 1.0, ratio)
            state.iterate, state.fallback, state.rejections = trial, None, 0
            change = int(has_strayed) - int(missed < _FOLLOWED * state.length)
        state.stiffening = float(np.clip(state.stiffening * STIFFER**change, 1.0, _STIFFEST))

    def _reduction_ratio(
        self, last: Iterate, prediction: Prediction, trial: Iterate
    ) -> tuple[float | None, float]:
        """Actual over predicted decrease, or None if the trial is refused.

        With it comes the share of the step that the next one should then have.
        """
        state, row_scales, scale = self._state, self._row_scales, self._state.objective_scale
        before, now = self._beyond_noise(last), self._beyond_noise(trial)
        violation, reached = (float(total_violation(own, row_scales)) for own in (before, now))
        mending = violation - float(
            np.abs(prediction.gaps / row_scales[: prediction.gaps.size]).sum()
        )
        predicted = (last.objective - prediction.objective) / scale
        objective = self._corrected_objective(prediction, trial)
        decrease = (last.objective - objective) / scale
        # The switching condition (Fletcher, Leyffer and Toint, 2002).
        if is_for_objective := predicted > violation**2:
            ratio, share = decrease / predicted, shortening(predicted, decrease)
        else:
            ratio = (violation - reached) / mending if mending > 0 else 1.0
            share = shortening(mending, violation - reached)

        if prediction.is_hopeless:
            return (1.0 if reached <= _WIDER * violation else None), share
        entries = state.filter.adding(last.objective, before)
        is_torn = not self._is_whole(trial) and reached > violation
        if is_torn or not entries.admits(objective, now, scale, row_scales):
            return None, share
        if is_for_objective and ratio >= ARMIJO:
            return ratio, share
        # An element may promise far too much of its own variables, and no radius mends that.
        if is_for_objective and not (decrease > 0 and reached < violation / 2):
            return None, share
        state.filter = entries
        return ratio, share

    def _beyond_noise(self, answers: Iterate) -> Vector:
        return np.maximum(np.abs(answers.violations) - self._noise, 0.0)

    def _is_whole(self, answers: Iterate) -> bool:
        return largest(self._beyond_noise(answers) / self._row_scales) <= MOST_VIOLATION

    def _corrected_objective(self, prediction: Prediction, trial: Iterate) -> float:
        """As a second-order correction would leave it, which here would cost a round.

        So near the solution, the filter judges the Lagrangian (Ulbrich, 2004).
        """
        links = slice(prediction.gaps.size)
        missed = trial.violations[links] - prediction.gaps
        correction = float(self._multipliers @ missed)
        if largest(missed / self._row_scales[links]) > min(0.5 * self._state.length, NEAR):
            correction = max(correction, 0.0)
        return trial.objective + correction - self._objective_noise
