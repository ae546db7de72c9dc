"""How an element's answer follows its targets, from its own KKT equations and at no analysis."""

from collections.abc import Sequence

import numpy as np

from openmdao_atc.elements.optimizer import quadratic_model
from openmdao_atc.nlp.eqp import Quadratic, WorkingSet
from openmdao_atc.numerics.arrays import Matrix, Vector, largest
from openmdao_atc.protocol.element import Sensitivity
from openmdao_atc.protocol.network import Penalty
from openmdao_atc.protocol.request import Request
from openmdao_atc.protocol.sample import Domain, Sample
from openmdao_atc.protocol.subproblem import slot_scales

# A curvature, in levels per size moved, for the directions that no secant has explored.
_DAMPING = 1e-2
# An answer that its own model would still move this far, in sizes, is no solution.
_UNSOLVED = 0.1
# Krylov steps toward the true curvature, and the least share of the convex one that it keeps.
_DEPTH, _LEAST_CURVATURE = 2, 0.3
# A smaller negative curvature, over the penalty's, gains less than `tol` within a probe's step.
_CONCAVE = 1e-4


def sensitivity(
    request: Request, domain: Domain, history: Sequence[Sample], multipliers: Vector, moved: float
) -> tuple[Sensitivity | None, Vector]:
    """At the last sample of `history`, from a guess at multipliers. Returns better ones too."""
    damping = _DAMPING * float(np.clip(moved, 1e-6, 1.0))
    for _ in range(2):
        step, guess = quadratic_model(request, domain, history, multipliers), multipliers
        quadratic = step.pose(1.0, damping * request.objective_scale / step.objective_scale)
        if not (found := quadratic.program.solve(1e-3) or quadratic.program.solve(1.0)):
            return None, multipliers
        solution = found
        multipliers = step.weights_of(solution.multipliers)[1:]
        if largest(multipliers - guess) <= 0.01 * largest(multipliers):
            break
    scales, program, held = step.model.scales, quadratic.program, domain.slot_variables
    size = scales.size
    if largest(solution.step[size : size + held.size]) > _UNSOLVED:
        return None, multipliers

    is_shared = np.r_[domain.is_design & (domain.lower < domain.upper), False][held]
    slopes = program.gradient + program.hessian @ solution.step
    slopes = (slopes + solution.multipliers @ program.matrix)[:size] * solution.pinned[:size]
    reactions = np.r_[slopes * step.objective_scale / scales, 0.0][held] * is_shared
    pinned = solution.pinned.copy()
    pinned[held[is_shared]] = False
    working_set = WorkingSet(program, solution.active & (solution.unmet == 0), pinned)

    slots = np.arange(held.size)
    pulls = np.zeros((solution.step.size, held.size))
    pulls[size + slots, slots] = request.penalty.weights * slot_scales(history[-1], scales)
    pulls *= np.sqrt(2 / step.objective_scale)
    block = _compliance(quadratic, working_set, pulls)
    return Sensitivity(block, reactions) if np.isfinite(block).all() else None, multipliers


def concave_direction(told: Sensitivity, penalty: Penalty) -> Vector | None:
    """The change of the slots along which the element's optimal objective bends down most."""
    values, axes = np.linalg.eigh(told.block)
    return axes[:, -1] / penalty.weights if values[-1] > 1 + _CONCAVE else None


def _compliance(quadratic: Quadratic, working_set: WorkingSet, pulls: Matrix) -> Matrix:
    """`pulls.T @ inverse(Hessian) @ pulls` on the working set, whose own Hessian is convex."""

    def follow(forces: Matrix) -> Matrix:
        return np.column_stack([working_set.step(-force)[0] for force in forces.T])

    convex = quadratic.program.hessian.tocsr()
    steps, ignored = [follow(pulls)], []
    for depth in range(_DEPTH + 1):
        true = np.column_stack([quadratic.curvature @ step for step in steps[-1].T])
        ignored.append(true - convex @ steps[-1])
        if depth == _DEPTH or largest(steps[-1].T @ ignored[-1]) < 1e-12:
            break
        steps.append(follow(ignored[-1]))
    basis = np.hstack(steps)
    if not np.isfinite(basis).all():
        return np.full((pulls.shape[1],) * 2, np.nan)
    lengths, axes = np.linalg.eigh(basis.T @ (convex @ basis))
    is_kept = lengths > 1e-9 * max(1.0, lengths[-1])
    axes = axes[:, is_kept] / np.sqrt(lengths[is_kept])
    shifts, modes = np.linalg.eigh(axes.T @ (basis.T @ np.hstack(ignored)) @ axes)
    felt = pulls.T @ basis @ axes @ modes
    return (felt / np.maximum(1 + shifts, _LEAST_CURVATURE)) @ felt.T
