"""The quadratic model of a relaxed subproblem at one point."""

from collections.abc import Sequence

import numpy as np

from openmdao_atc.numerics import curvature
from openmdao_atc.numerics.arrays import Vector, largest
from openmdao_atc.numerics.curvature import Curvature
from openmdao_atc.numerics.program import QP
from openmdao_atc.numerics.quadratic import Quadratic
from openmdao_atc.numerics.sample import Domain, Sample
from openmdao_atc.numerics.secants import Secants
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.protocol.request import Request
from openmdao_atc.scaling.functions import function_scales

# Beyond the multipliers that are expected, what a violated constraint costs, in levels.
_CEILING, _CEILING_UNKNOWN = 10.0, 1e4


class LocalModel:
    """Its unknowns are the step in sizes, then the slots' changes, which the penalty acts on."""

    def __init__(
        self,
        request: Request,
        domain: Domain,
        history: Sequence[Sample],
        multipliers: Vector,
        damping: float,
    ) -> None:
        """At the last sample of `history`. `damping` is a curvature, in levels, to add."""
        sample = self.sample = history[-1]
        self._request, self._domain, count = request, domain, sample.constraint_count
        self.scales = np.broadcast_to(request.scales, sample.x.size)
        weights = request.weights(multipliers, sample.slots)
        #: The Lagrangian's, without the penalty's own.
        [self.curvature] = curvature.estimate(Secants([history], self.scales), weights)
        signed_violations = np.r_[0.0, domain.violation(sample.constraints), 0 * sample.slots]
        self.row_scales = function_scales(sample.jacobian, self.scales, signed_violations)
        self.gradient = request.weights(0 * multipliers, sample.slots) @ sample.jacobian
        self.objective_scale = max(request.objective_scale, largest(self.gradient * self.scales))
        self.curvature = self.curvature.plus(
            Triplets.diagonal(np.full(sample.x.size, damping * request.objective_scale))
        )
        self._expected = np.abs(multipliers) * self.row_scales[1 : 1 + count] / self.objective_scale

    def quadratic(self, radius: float) -> Quadratic:
        request, domain, sample = self._request, self._domain, self.sample
        size, count, slots = sample.x.size, sample.constraint_count, sample.slots.size
        of_constraints, of_slots = np.split(self.row_scales[1:], [count])
        rows = sample.jacobian.scaled(1 / self.row_scales, self.scales)
        definitions = (1 + count, size, Triplets.diagonal(-np.ones(slots)))
        penalty = request.stiffness(sample.slots).scaled(of_slots, of_slots)
        curvatures = Curvature.joined([self.curvature, Curvature.of(penalty)]).scaled(
            1 / self.objective_scale
        )
        least = np.maximum(domain.lower, request.start - request.move_limit) - sample.x
        most = np.minimum(domain.upper, request.start + request.move_limit) - sample.x
        anywhere, agreed = np.full(slots, np.inf), np.zeros(slots)
        spare = _CEILING_UNKNOWN if request.multipliers is None else _CEILING
        program = QP(
            np.r_[self.gradient * self.scales / self.objective_scale, agreed],
            curvatures.convex,
            Triplets.placed([(0, 0, rows), definitions], (1 + count + slots, size + slots)),
            np.r_[-np.inf, (domain.constraint_lower - sample.constraints) / of_constraints, agreed],
            np.r_[np.inf, (domain.constraint_upper - sample.constraints) / of_constraints, agreed],
            np.r_[np.clip(least / self.scales, -radius, 0.0), -anywhere],
            np.r_[np.clip(most / self.scales, 0.0, radius), anywhere],
            np.r_[0.0, np.minimum(3 * self._expected + spare, 1e8), anywhere],
        )
        return Quadratic(program, curvatures)

    def multipliers(self, of_program: Vector) -> Vector:
        """Those of the element's constraints, in its own scale."""
        own = slice(1, 1 + self.sample.constraint_count)
        return of_program[own] * self.objective_scale / self.row_scales[own]


def convex_hessian(request: Request, domain: Domain, sample: Sample) -> Triplets:
    """The Lagrangian's at `sample`, without the penalty's, for a user's driver."""
    history = [*(known for known in request.history if known is not sample), sample]
    damping = 1.0 if len(history) < 3 else 0.03
    multipliers = request.multipliers
    if multipliers is None:
        model = LocalModel(request, domain, history, 0 * sample.constraints, 1.0)
        solution = model.quadratic(1.0).program.solve()
        multipliers = (
            model.multipliers(solution.multipliers) if solution else 0 * sample.constraints
        )
    model = LocalModel(request, domain, history, multipliers, damping)
    return model.curvature.convex.scaled(1 / model.scales, 1 / model.scales)
