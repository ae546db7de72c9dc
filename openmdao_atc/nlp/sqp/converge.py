"""Iterate until the steps are negligible, for a program that no outer loop checks."""

import numpy as np

from openmdao_atc.nlp.sqp.acceptance import ROUNDING
from openmdao_atc.nlp.sqp.solver import SQP
from openmdao_atc.nlp.sqp.step import QPStep
from openmdao_atc.numerics.arrays import largest

# The last step is this much shorter than the way that the iterates have come. Convergence is
# superlinear, so the error that it leaves is smaller still.
_SETTLED = 1e-4
# Scaled steps: one that moves nothing, and one that errors in the slopes may account for.
_MOTIONLESS, _SHORT = 1e-11, 1e-6
# The least multiplier that a violation counts at, or a step that only mends one would be skipped.
_LEAST_MULTIPLIER = 0.01
# Steps that may predict less than the noise. They settle on a code's local model, or else wander.
_STEPS_IN_NOISE = 3


def converge(
    sqp: SQP,
    most_iterations: int,
    negligible: float = 0.0,
    accuracy: float = 0.0,
    last_step: float = 0.0,
) -> bool:
    """Returns whether it has.

    No iteration is spent on a decrease of `negligible`, or on a step of no more than the share
    `accuracy` of the way that the iterates have come, in length and in the Hessian's norm.
    One of the share `last_step` is still taken, which needs no further derivatives.
    """
    steps_in_noise, most_predicted = 0, 0.0

    def way() -> float:
        return largest((sqp.point.x - sqp.state.start) / sqp.state.scales)

    def is_negligible(step: QPStep) -> bool:
        nonlocal steps_in_noise, most_predicted
        mending = _LEAST_MULTIPLIER * max(step.predicted_mending(step.direction), 0.0)
        predicted = (step.gain + mending) * step.objective_scale
        point = step.model.point
        noise = ROUNDING * np.abs(step.weights) @ np.abs(point.values) + step.noise
        # Exact slopes can lead where rounding hides the decrease, so only their short steps count.
        if predicted <= noise and (point.noise.any() or step.length < _SHORT):
            steps_in_noise += 1
        # Where the QP's own errors exceed what is left, its step goes uphill.
        is_uphill = step.length < _SHORT and step.predicted_decrease(step.direction) < -mending
        is_uphill &= step.violation < sqp.settings.tol
        is_spent = is_uphill or steps_in_noise > _STEPS_IN_NOISE or predicted < negligible
        if accuracy and way() and predicted <= noise and point.noise.any():
            return True
        most_predicted = max(most_predicted, predicted)
        is_short = step.length <= accuracy * way() and predicted <= accuracy**2 * most_predicted
        is_short |= step.length <= _MOTIONLESS
        return is_spent or (is_short and not step.is_unmet)

    for _ in range(most_iterations):
        if not sqp.iterate(is_negligible):
            return True
        if (step := sqp.step) and not step.is_unmet:
            is_cut_back = not sqp.accepted or sqp.accepted.fraction < 1
            if step.length <= (_SHORT if is_cut_back else max(last_step, _SETTLED) * way()):
                return True
        if sqp.is_stuck:
            break
    return False
