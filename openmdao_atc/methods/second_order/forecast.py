"""What the check would find after a step. A check costs analyses, so it waits for this."""

import numpy as np

from openmdao_atc.nlp.reference import FLOOR_OF_MEASURED, objective_reference, total_change_of
from openmdao_atc.nlp.sqp.model import Accepted
from openmdao_atc.nlp.sqp.step import QPStep
from openmdao_atc.numerics.arrays import Vector

# A variable at zero counts as this share of its scale, as it does in the check.
_NEAR_ZERO = 1e-3
# What a full step leaves of the gradient that it removes, as the check weighs its square.
_GRADIENT_LEFT = 1e-5
# Noise above this share of `tol` keeps gradients from getting small, and the check allows for that.
_NOISY = 1e-3
# After a step that gains no more than this many times the noise, the next would drown in it. But a
# gain of the second share of the objective is worth another round.
_LAST_GAIN, _MOST_LAST_GAIN = 30.0, 3e-3
# Violations that cost up to this many times the noise can't be mended.
_LAST_VIOLATION = 10.0
# Under noise, an objective below this share of its whole change is zero.
_VANISHED = 1e-9


def forecast(
    step: QPStep,
    accepted: Accepted | None,
    start: Vector,
    constant: float,
    tol: float,
    is_corrector: bool = False,
) -> float:
    """The relative optimality. The driver's objective is the program's plus `constant`.

    A corrector's gain is mostly the price of the violations that it mends. So only its change of
    the Lagrangian counts, which is of second order.
    """
    model, weights = step.model, np.abs(step.weights)
    values = (accepted.trial.point if accepted else model.point).values
    objective, quantities = values[0] + constant, model.roles.quantities
    magnitudes = np.abs(model.point.x) / model.scales
    linear_change = np.abs(model.gradient) @ np.maximum(magnitudes, _NEAR_ZERO)
    variation = linear_change + step.diagonal @ magnitudes**2
    way = np.maximum(magnitudes, np.abs(model.point.x - start) / model.scales)
    by_slope = (weights * model.row_scales) @ abs(model.matrix) * way
    by_curvature = step.diagonal * way**2
    whole = total_change_of(
        np.bincount(quantities, by_slope), np.bincount(quantities, by_curvature)
    )
    reference = objective_reference(
        objective,
        linear_change,
        floor=FLOOR_OF_MEASURED,
        variation=variation,
        total_change=whole,
        tol=tol,
    )

    gain, noise = step.gain * step.objective_scale / reference, step.noise / reference
    violation_cost = weights @ np.abs(model.limits.signed_violations(values)) / reference
    if noise > _NOISY * tol:
        if abs(objective) < _VANISHED * whole:
            violation_cost = 0.0
            gain *= gain * reference > _LAST_GAIN * _VANISHED * whole
        last_gain = min(_LAST_GAIN * noise, max(2 * noise, _MOST_LAST_GAIN))
        return float(max(gain - last_gain, violation_cost - _LAST_VIOLATION * noise, 0.0))
    removed = step.hessian.fitted @ step.direction * step.objective_scale / reference
    is_full = accepted and accepted.fraction == 1
    if model.is_held(step.direction, step.radius):  # More is to be gained beyond the radius.
        gain /= min(step.radius, 1.0)
    elif is_corrector and is_full:
        gain = min(gain, float(np.abs(removed) @ np.abs(step.direction)))
    by_quantity = np.bincount(quantities, removed)
    left = _GRADIENT_LEFT * (by_quantity @ by_quantity) / tol if is_full else 0.0
    return float(max(gain, left, violation_cost))
