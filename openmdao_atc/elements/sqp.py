"""Sequential quadratic programming on one relaxed subproblem, sparse throughout."""

from collections.abc import Callable

import numpy as np

from openmdao_atc.elements.local_model import LocalModel
from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.numerics.arrays import Vector, largest
from openmdao_atc.numerics.curvature import Curvature
from openmdao_atc.numerics.program import Solution
from openmdao_atc.numerics.quadratic import Quadratic
from openmdao_atc.numerics.sample import Domain, Sample
from openmdao_atc.protocol.request import Request

# A full solve ends with a step this much shorter than the way it has come, or than a size.
_SETTLED, _MOTIONLESS = 1e-4, 1e-11
# In sizes, a step that errors in the slopes may account for.
_SHORT = 1e-6
_ENOUGH, _BACKTRACKS, _FAILURES = 0.01, 15, 2
# Steps that may promise less than the noise. They settle on a code's model, or else wander.
_IN_NOISE = 3
_ROUNDING = 10 * np.finfo(float).eps


class SQP:
    """Han's (1977) line search on an exact penalty, with a second-order correction."""

    def __init__(
        self, request: Request, domain: Domain, sample: Callable[[Vector, bool], Sample]
    ) -> None:
        self._request, self._domain, self._sample = request, domain, sample
        #: The points that were linearized, and the best one so far.
        self.visited = [sample(request.start, True)]
        self.best = self.visited[0]
        self._steps_in_noise = 0

    def solve(self, multipliers: Vector) -> tuple[bool, Vector]:
        """From a guess at the constraints' multipliers. Returns whether it converged, and them."""
        request, radius, length = self._request, 1.0, self._request.step_length
        history = request.history_to(self.best)[:-1]
        failures = 0
        for _ in range(request.iterations):
            if not self.best.is_linearized:
                try:
                    self.visited.append(self._sample(self.best.x, True))
                except AnalysisFailure:
                    break
            self.best, known = self.visited[-1], [*history, *self.visited]
            damping = 0.1 * min(length, 1.0) if len(known) > 1 else 1.0
            model = LocalModel(request, self._domain, known, multipliers, damping)
            quadratic = model.quadratic(radius)
            if failures:  # Beside a false negative curvature, any true gain would look too small.
                quadratic = Quadratic(quadratic.program, Curvature.of(quadratic.program.hessian))
            guess = float(np.clip(length, 1e-4, 1.0))
            if not (solution := quadratic.program.solve(guess) or quadratic.program.solve(1.0)):
                break
            if not (request.negligible or failures):
                solution = quadratic.refine(solution)[0]
            multipliers, length = (
                model.multipliers(solution.multipliers),
                largest(solution.step[: model.scales.size]),
            )
            if length <= _MOTIONLESS:
                return True, multipliers
            if (share := self._search(model, quadratic, solution)) is None:
                if length < _SHORT or (failures := failures + 1) > _FAILURES:
                    return length < _SHORT, multipliers
                radius = length / 10  # The curvature has misled it. The next step is convex.
                continue
            if not share or length <= _SETTLED * largest(
                (self.best.x - request.start) / model.scales
            ):
                return True, multipliers
            length, failures = length * share, 0
            radius = max(2 * length, 0.25 * radius) if share < 1 else max(radius, 2 * length)
        else:
            return not request.iterations, multipliers
        self.best = self.visited[-1]
        return False, multipliers

    def _search(self, model: LocalModel, quadratic: Quadratic, solution: Solution) -> float | None:
        """The share of the step that was taken: 0 if it wasn't worth taking, None if none helps."""
        request, domain, start, step = self._request, self._domain, model.sample, solution.step
        own, size = slice(1, 1 + start.constraint_count), start.x.size
        multipliers = (
            (1.5 * np.abs(solution.multipliers[own]) + 0.01)
            * model.objective_scale
            / model.row_scales[own]
        )

        def penalty(constraints: Vector) -> float:
            return float(multipliers @ np.abs(domain.violation(constraints)))

        def merit(sample: Sample | None) -> float:
            return request.relaxed(sample) + penalty(sample.constraints) if sample else np.inf

        def attempt(step: Vector) -> Sample | None:
            x = np.clip(start.x + step[:size] * model.scales, domain.lower, domain.upper)
            try:
                return self._sample(x, False)
            except AnalysisFailure:
                return None

        change = start.jacobian @ (step[:size] * model.scales)
        promised = penalty(start.constraints) - penalty(start.constraints + change[own])
        promised -= model.objective_scale * quadratic.change(step)
        if request.negligible and promised <= request.negligible:
            return 0.0
        now, share = merit(start), 1.0
        noise = _ROUNDING * (
            abs(now) + abs(start.objective) + multipliers @ np.abs(start.constraints)
        )
        if start.noise is not None:
            noise += float(np.linalg.norm(request.weights(multipliers, start.slots) * start.noise))
        # Exact slopes can lead where rounding hides the gain, so only their short steps count.
        may_wander = start.noise is not None or largest(step[:size]) < _SHORT
        self._steps_in_noise += bool(may_wander and promised <= noise)
        if self._steps_in_noise > _IN_NOISE:
            return 0.0
        for _ in range(3 if request.negligible else _BACKTRACKS):
            trial = attempt(share * step)
            if trial and share == 1 and now - merit(trial) < 0.5 * promised - noise:
                missed = (trial.values - start.values - change) / model.row_scales
                if missed[own].any():
                    missed[own.stop :] = 0.0
                    correction = quadratic.working_set(solution).step(0 * step, -missed)[0]
                    if largest(correction[:size]) < largest(step[:size]):
                        trial = min(trial, attempt(step + correction), key=merit)
            gain = now - merit(trial)
            if trial and gain + noise >= _ENOUGH * share * max(promised, 0.0):
                self.best = trial
                return share
            # The least of a parabola.
            slope = max(2 * share * promised, 1e-300)
            share *= float(np.clip(0.5 * slope / (slope - gain), 0.1, 0.5)) if trial else 0.3
        return None
