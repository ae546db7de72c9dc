"""An element's relaxed subproblem, as a nonlinear program."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.nlp.hessians.hessian import Hessian
from openmdao_atc.nlp.program import Limits, Point
from openmdao_atc.nlp.scales import function_scales
from openmdao_atc.nlp.sqp.state import SQPState
from openmdao_atc.nlp.sqp.structure import Roles
from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.protocol.request import Request
from openmdao_atc.protocol.sample import Domain, Sample


@dataclass(frozen=True, kw_only=True)
class RelaxedPoint(Point):
    #: The element's own functions there.
    sample: Sample


def slot_scales(sample: Sample, scales: Vector) -> Vector:
    return function_scales(sample.slot_jacobian, scales, 0 * sample.slots)


class RelaxedProgram:
    """A `StructuredProgram`: the objective with the penalty, and the element's constraints."""

    def __init__(
        self, request: Request, domain: Domain, sample: Callable[[Vector, bool], Sample]
    ) -> None:
        self.request, self._sample = request, sample
        self.limits = Limits(
            lower=np.maximum(domain.lower, request.start - request.move_limit),
            upper=np.minimum(domain.upper, request.start + request.move_limit),
            row_lower=np.r_[-np.inf, domain.constraint_lower],
            row_upper=np.r_[np.inf, domain.constraint_upper],
        )
        roles = Roles.plain(domain.lower.size, self.limits.row_lower.size)
        self.roles = replace(roles, corrects_eagerly=not domain.iterates)
        #: What it has linearized itself, and all that its Hessians draw on. Both oldest first.
        self.visited: list[Sample] = []
        self._history = list(request.history)

    def evaluate(self, x: Vector) -> RelaxedPoint:
        return self.relaxed(self._sample(x, False))

    def linearize(self, point: Point) -> RelaxedPoint:
        assert isinstance(point, RelaxedPoint)
        if not point.is_linearized:
            point = self.relaxed(self._sample(point.x, True))
            self.visited.append(point.sample)
        others = (known for known in self._history if not np.array_equal(known.x, point.x))
        self._history = [*others, point.sample]
        return point

    def relaxed(self, sample: Sample) -> RelaxedPoint:
        """The program's functions, from the element's."""
        rows = 1 + sample.constraint_count
        values = np.r_[self.request.relaxed(sample), sample.constraints]
        if not sample.is_linearized:
            return RelaxedPoint(sample.x, values, sample=sample)
        weights = self.request.weights(0 * sample.constraints, sample.slots)
        is_constraint = np.arange(sample.values.size) < rows
        is_constraint[0] = False
        parts = [
            (0, 0, Triplets.of((weights @ sample.jacobian)[None])),
            (1, 0, sample.jacobian.with_rows(is_constraint)),
        ]
        noise = np.r_[np.linalg.norm(weights * sample.noise), sample.noise[1:rows]]
        jacobian = Triplets.placed(parts, (rows, sample.x.size))
        return RelaxedPoint(sample.x, values, jacobian, noise, sample=sample)

    def variable_scales(self, point: Point, state: SQPState) -> Vector:
        return state.scales

    def row_scales(self, point: Point, scales: Vector) -> Vector:
        return function_scales(point.jacobian, scales, self.limits.signed_violations(point.values))

    def hessian(self, point: Point, weights: Vector, scales: Vector) -> Hessian:
        sample = self._history[-1]
        request = self.request
        # The slots' multipliers are those at the solution that is expected.
        is_first = request.accuracy and not self.visited
        slots = request.penalty.targets if is_first else sample.slots
        own = weights[0] * request.weights(0 * sample.constraints, slots)
        own[1 : weights.size] = weights[1:]
        of_slots = slot_scales(sample, scales)
        return replace(
            Hessian.of_blocks([self._history], [own], scales),
            inner=sample.slot_jacobian.scaled(1 / of_slots, scales),
            outer=self.request.stiffness(sample.slots).scaled(weights[0] * of_slots, of_slots),
        )

    def explore(self, x: Vector) -> None:
        with suppress(AnalysisFailure):
            if not np.array_equal(x, self._history[-1].x):
                self._history.insert(-1, self._sample(x, True))

    def forget(self, kept: int) -> None:
        del self._history[:-kept]
