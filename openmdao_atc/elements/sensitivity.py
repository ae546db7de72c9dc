"""An element's quadratic model, condensed onto its links and its nearest limits.

It comes from the KKT equations of its subproblem's QP, and costs no analysis.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from openmdao_atc.elements.optimizer import model_damping, quadratic_model
from openmdao_atc.nlp.condensation import Condensation
from openmdao_atc.nlp.sqp.step import QPStep
from openmdao_atc.numerics.arrays import Vector, largest
from openmdao_atc.protocol.element import MODEL_RADIUS, Sensitivity
from openmdao_atc.protocol.network import Penalty
from openmdao_atc.protocol.request import Request
from openmdao_atc.protocol.sample import Domain, Sample
from openmdao_atc.protocol.subproblem import slot_scales

# A smaller negative curvature, over the penalty's, gains less than `tol` within a probe's step.
_CONCAVE = 1e-4
# The Hessian is weighed anew if the multipliers have changed by more than this share.
_CHANGED = 0.1


def sensitivity(
    request: Request, domain: Domain, history: Sequence[Sample], multipliers: Vector, margins: int
) -> tuple[Sensitivity, QPStep] | None:
    """At the last sample of `history`, from a guess at multipliers. The QP has better ones."""
    sample, penalty = history[-1], request.penalty
    if margins:
        # A target that it can't meet would inflate its multipliers, and with them its Hessian.
        penalty = replace(penalty, targets=sample.slots)
        request = replace(request, penalty=penalty)
    for _ in range(2):
        step, guess = quadratic_model(request, domain, history, multipliers), multipliers
        damping = model_damping(request) / step.objective_scale
        if not step.solve(MODEL_RADIUS, damping, request.step_length):
            return None
        multipliers = step.weights[1:]
        if largest(multipliers - guess) <= _CHANGED * largest(multipliers):
            break
    shift = sample.slot_jacobian @ (step.direction * step.model.scales)
    relaxed_change = -step.predicted_decrease(step.direction) * step.objective_scale
    change = relaxed_change - penalty.value(sample.slots + shift) + penalty.value(sample.slots)
    condensation, reactions = _condense(step, request, domain, sample)
    if not (condensed := condensation.onto(margins)):
        return None
    of_slots = reactions - penalty.gradient(sample.slots + shift)
    told = Sensitivity(
        block=condensed.block,
        slopes=np.r_[of_slots, condensed.reactions * step.objective_scale],
        reactions=reactions,
        shift=shift,
        change=change,
        curvature=largest(step.diagonal),
        diagonal=np.r_[step.diagonal / step.model.scales**2, 0.0][domain.slot_variables],
        violation_cost=float(step.weights @ step.model.signed_violations),
        lower=condensed.lower,
        upper=condensed.upper,
    )
    return told, step


def concave_direction(told: Sensitivity, penalty: Penalty) -> Vector | None:
    """The change of the slots along which the element's optimal objective is most concave."""
    values, axes = np.linalg.eigh(told.block)
    return axes[:, -1] / penalty.weights if values[-1] > 1 + _CONCAVE else None


def _condense(
    step: QPStep, request: Request, domain: Domain, sample: Sample
) -> tuple[Condensation, Vector]:
    """Returns, per slot, what its bound holds back too.

    The QP's unknowns are the variables, and then one for each slot.
    """
    scales, held = step.model.scales, domain.slot_variables
    slots = np.arange(held.size)
    pulls = np.zeros((step.quadratic.program.gradient.size, held.size))
    pulls[scales.size + slots, slots] = np.sqrt(2 / step.objective_scale) * (
        request.penalty.weights * slot_scales(sample, scales)
    )
    # A margin's weight is the root of the objective's scale.
    margin_pull = np.sqrt(2 * request.objective_scale / step.objective_scale)
    # The coordinator keeps the links within their bounds and its own trust region.
    is_unbounded = np.isinf(domain.lower) & np.isinf(domain.upper)
    is_its = (domain.is_design | is_unbounded) & (domain.lower < domain.upper)
    slots = slots[np.r_[is_its, False][held]]
    condensation = Condensation(step.quadratic, step.solution, pulls, margin_pull, held[slots])
    reactions = np.zeros(held.size)
    reactions[slots] = condensation.reactions * step.objective_scale / scales[held[slots]]
    return condensation, reactions
