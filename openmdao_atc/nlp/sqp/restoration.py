"""Feasibility restoration: damped Newton steps on the violation's sum of squares.

See Nocedal and Wright (2006), sections 10.3 and 15.4.
"""

import numpy as np

from openmdao_atc.nlp.eqp import Quadratic
from openmdao_atc.nlp.hessians.curvature import Curvature
from openmdao_atc.nlp.qp import QP
from openmdao_atc.nlp.sqp.acceptance import ARMIJO, shortening
from openmdao_atc.nlp.sqp.model import FENCES, Accepted, LinearModel, TrialPoint
from openmdao_atc.numerics.arrays import Vector, largest
from openmdao_atc.numerics.triplets import Triplets

# A step that predicts less than this share of the violation is at a stationary point. One that the
# radius holds may be the first of many toward a distant answer, and needs only the second share.
_STATIONARY, _STATIONARY_IF_HELD = 1e-5, 1e-12
#: A step of this length is no local refinement.
LONG_STEP = 0.1
_MOST_TRIALS = 10
# The Levenberg-Marquardt term, relative to the slope, and its least value. A singular Jacobian
# would leave the step undetermined.
_DAMPING, _LEAST_DAMPING = 0.01, 1e-12
# The distances at which an infeasible stationary point is tested for being a saddle or a dip.
_DISTANCES = (0.03, 0.3, 1.0, 3.0)
#: The restarts from such a point. After one more, in scales that fit there, the search is over.
RESTARTS = len(_DISTANCES) - 1


class Restoration:
    def __init__(self, model: LinearModel) -> None:
        self.model = model
        self._costs = model.roles.priorities / model.row_scales
        self.violation = self.violation_of(model.point.values)
        #: Of the functions, in the gradient of `violation`.
        self.weights = self._costs**2 * model.signed_violations / (self.violation or 1.0)
        self._curvature = model.program.hessian(model.point, self.weights, model.scales).fitted
        self.diagonal = self._curvature.convex.main_diagonal()

    def violation_of(self, values: Vector) -> float:
        return float(np.linalg.norm(self._costs * self.model.limits.signed_violations(values)))

    def search(self, radius: float) -> Accepted | None:
        """None at a minimum of the violation."""
        model, now = self.model, self.violation
        step, predicted = self._solve_qp(radius)
        for _ in range(FENCES):
            if not (predicted and model.fence(step)):
                break
            step, predicted = self._solve_qp(radius)
        is_held = model.is_held(step, radius) and model.length(step) > LONG_STEP
        if predicted <= (_STATIONARY_IF_HELD if is_held else _STATIONARY) * now:
            return None
        share = 1.0
        for _ in range(_MOST_TRIALS):
            trial = model.trial_point(share * step)
            left = self.violation_of(trial.point.values) if trial else np.inf
            decrease, expected = (now**2 - left**2) / (2 * now), share * predicted
            if trial and decrease >= ARMIJO * expected:
                return Accepted(trial, share * model.length(step), share, decrease / expected)
            share *= shortening(2 * expected, decrease)  # A Newton step gains half its slope.
        return None

    def restart(self, count: int, start: Vector) -> Accepted:
        """The first goes back to the start, which the objective has led away from.

        Later ones go to the least violated of a few random points, further off each time.
        """
        model, random = self.model, np.random.default_rng(count)
        if count == 1 and (trial := model.trial_point((start - model.point.x) / model.scales)):
            return Accepted(trial, length=1.0, fraction=1.0, ratio=0.0)
        best, least = TrialPoint(model.point, 0 * model.scales), np.inf
        for distance in _DISTANCES if count <= RESTARTS else ():
            direction = random.standard_normal(model.scales.size)[model.roles.quantities]
            for sign in (1, -1):
                trial = model.trial_point(sign * distance * direction * ~model.roles.is_dependent)
                left = self.violation_of(trial.point.values) if trial else np.inf
                is_new = left < self.violation or distance >= _DISTANCES[count]
                if trial and is_new and left < least:
                    best, least = trial, left
        return Accepted(best, length=1.0, fraction=1.0, ratio=0.0)

    def _solve_qp(self, radius: float) -> tuple[Vector, float]:
        """The step, and the decrease that it predicts."""
        model, now = self.model, self.violation
        count, size = model.matrix.shape
        slope = largest((self.weights * model.row_scales) @ model.matrix)
        damping = max(_DAMPING * min(slope, now) / max(radius, 1.0), _LEAST_DAMPING)
        # Each row has an unknown for its residual, whose square is minimized.
        of_residuals = Triplets.diagonal(model.roles.priorities**2 / now)
        curvature = Curvature.joined(
            [self._curvature.plus(model.damping(damping)), Curvature.of(of_residuals)]
        )
        (least, most), anywhere = model.box(radius), np.full(count, np.inf)
        parts = [(0, 0, model.matrix), (0, size, Triplets.diagonal(-np.ones(count)))]
        qp = QP(
            gradient=np.zeros(size + count),
            hessian=curvature.convex,
            matrix=Triplets.placed(parts, (count, size + count)),
            lower=model.lower,
            upper=model.upper,
            least=np.r_[least, -anywhere],
            most=np.r_[most, anywhere],
            ceiling=anywhere,
        )
        if (solution := qp.solve(min(1.0, now)) or qp.solve(1.0)) is None:
            return np.zeros(size), 0.0
        quadratic = Quadratic(qp, curvature)
        step = quadratic.refine(solution)[0].step
        return step[:size], now / 2 - quadratic.change(step)
