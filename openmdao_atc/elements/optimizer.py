"""An element's built-in optimizer: the SQP method on its relaxed subproblem."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from openmdao_atc.nlp.sqp.converge import converge
from openmdao_atc.nlp.sqp.model import LinearModel
from openmdao_atc.nlp.sqp.solver import SQP, SQPSettings
from openmdao_atc.nlp.sqp.state import SQPState
from openmdao_atc.nlp.sqp.step import QPStep
from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.protocol.request import Request
from openmdao_atc.protocol.sample import Domain, Sample
from openmdao_atc.protocol.subproblem import RelaxedPoint, RelaxedProgram

# The scaled violation that a solve may leave. The coordinator differences the answers, so they
# must be far more exact than its own `tol`.
FEASIBILITY = 1e-9
# The most iterations of an inexact solve. The next targets will differ anyway.
_FEW_ITERATIONS = 6
# The curvature of the directions that no secant has explored, per unit of the last move, scaled.
_DAMPING, _LEAST_MOVE = 3e-3, 1e-6


@dataclass(frozen=True)
class Solved:
    #: The points that were linearized, and last the solution.
    visited: list[Sample]
    has_converged: bool
    #: Of the element's constraints.
    multipliers: Vector


def solve_subproblem(
    request: Request, domain: Domain, sample: Callable[[Vector, bool], Sample], multipliers: Vector
) -> Solved:
    """From a guess at the constraints' multipliers."""
    first = sample(request.start, True)
    if not (request.iterations and first.x.size):
        return Solved([first, first], True, multipliers)
    program = RelaxedProgram(request, domain, sample)
    state = SQPState.first(first.x, request.scales + 0 * first.x, np.r_[1.0, multipliers])
    state.radius, state.length = 1.0, request.step_length
    state.objective_scale = request.objective_scale
    if len(request.history) > 1:  # With curvature known, a short step needs little damping.
        state.slope = request.step_length
    # A start may be a maximum of the violation. Later on, a restart would undo the rounds' work.
    is_first = len(request.history) <= 1
    settings = SQPSettings(
        FEASIBILITY, may_restart=is_first, least_objective_scale=request.objective_scale
    )
    iterations = request.iterations
    if request.accuracy:
        iterations = min(iterations, _FEW_ITERATIONS)
        if len(request.history) > 1:  # Its first step is then the one that its model has promised.
            settings = replace(settings, most_damping=model_damping(request))
    sqp = SQP(program, program.relaxed(first), state, settings)
    has_converged = converge(
        sqp, iterations, request.negligible, request.accuracy, request.last_step
    )
    if sqp.step:
        multipliers = sqp.step.weights[1:]
    assert isinstance(sqp.point, RelaxedPoint)
    visited = [first, *program.visited]
    # A solve that ends early must leave derivatives at its answer, which it may not have there.
    last = sqp.point.sample if has_converged else visited[-1]
    return Solved([*visited, last], has_converged, multipliers)


def model_damping(request: Request) -> float:
    """The proximal term of the model that an element tells the coordinator."""
    return (
        _DAMPING * float(np.clip(request.step_length, _LEAST_MOVE, 1.0)) * request.objective_scale
    )


def quadratic_model(
    request: Request, domain: Domain, history: Sequence[Sample], multipliers: Vector
) -> QPStep:
    """The subproblem's at the last of these linearizations. It needs no analysis."""
    program = RelaxedProgram(replace(request, history=history), domain, lambda *_: history[-1])
    point = program.linearize(program.relaxed(history[-1]))
    scales, least = request.scales + 0 * point.x, request.objective_scale
    model = LinearModel(program, point, scales, program.row_scales(point, scales))
    return QPStep(model, np.r_[1.0, multipliers], least, least)
