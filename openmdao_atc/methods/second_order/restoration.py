"""Steps that only lower the violation: damped Newton on its sum of squares."""

import numpy as np

from openmdao_atc.methods.second_order import constants
from openmdao_atc.methods.second_order.joint_model import Found, JointModel, Trial
from openmdao_atc.numerics.arrays import Vector, largest
from openmdao_atc.numerics.curvature import Curvature
from openmdao_atc.numerics.program import QP
from openmdao_atc.numerics.quadratic import Quadratic
from openmdao_atc.numerics.triplets import Triplets


class Restoration:
    def __init__(self, model: JointModel) -> None:
        self.model = model
        self._costs = model.joint.urgency / model.row_scales
        self.violation = self.violation_of(model.values)
        #: Of the functions, in the gradient of `violation`.
        self.weights = self._costs**2 * model.signed_violations / (self.violation or 1.0)
        self._curvatures = model.curvature(self.weights)[0]
        self.diagonal = self._curvatures.convex.main_diagonal()

    def violation_of(self, values: Vector) -> float:
        return float(np.linalg.norm(self._costs * self.model.joint.signed_violation(values)))

    def search(self, radius: float) -> Found | None:
        """None at a minimum of the violation."""
        model, now, share = self.model, self.violation, 1.0
        step, promised = self._solve_qp(radius)
        for _ in range(constants.FENCES):
            if not (promised and model.fence(step)):
                break
            step, promised = self._solve_qp(radius)
        # A long step that only the radius holds may be the first of many toward a distant answer.
        is_held = model.length(step) > max(0.99 * radius, 0.1)
        if promised <= constants.STATIONARY * now * (1e-7 if is_held else 1.0):
            return None
        for _ in range(constants.RESTORATION_BACKTRACKS):
            trial = model.trial_point(share * step)
            gain = (now**2 - self.violation_of(trial.values) ** 2) / (2 * now) if trial else -np.inf
            if trial and gain >= constants.ENOUGH * share * promised:
                return Found(trial, share * model.length(step), share, gain / (share * promised))
            share *= float(np.clip(share * promised / (2 * share * promised - gain), 0.1, 0.5))
        return None

    def _solve_qp(self, radius: float) -> tuple[Vector, float]:
        """The step, and what it promises."""
        model, now, size = self.model, self.violation, self.model.scales.size
        count, anywhere = self._costs.size, np.full(self._costs.size, np.inf)
        # Each row gives by an unknown of its own, whose square is minimized.
        give = Triplets.diagonal((self._costs * model.row_scales) ** 2 / now)
        slope = largest((self.weights * model.row_scales) @ model.matrix)
        own = self._curvatures.plus(
            model.damping(max(0.01 * min(slope, now) / max(radius, 1.0), 1e-12))
        )
        curvatures = Curvature.joined([own, Curvature.of(give)])
        least, most = model.box(radius)
        matrix = [(0, 0, model.matrix), (0, size, Triplets.diagonal(-np.ones(count)))]
        program = QP(
            np.zeros(size + count),
            curvatures.convex,
            Triplets.placed(matrix, (count, size + count)),
            model.lower,
            model.upper,
            np.r_[least, -anywhere],
            np.r_[most, anywhere],
            anywhere,
        )
        if (solution := program.solve(min(1.0, now)) or program.solve(1.0)) is None:
            return np.zeros(size), 0.0
        quadratic = Quadratic(program, curvatures)
        step = quadratic.refine(solution)[0].step
        return step[:size], now / 2 - quadratic.change(step)

    def restart(self, count: int, start: Vector) -> Found:
        """First back to the start, which the objective has led away from. Then to the least
        violated of a few random points, further off each time."""
        model, random, trials = self.model, np.random.default_rng(count), []
        if count == 1 and (trial := model.trial_point((start - model.point) / model.scales)):
            return Found(trial, 1.0, 1.0, 0.0)
        for distance in constants.RESTART_DISTANCES if count <= constants.RESTARTS else ():
            direction = random.standard_normal(model.scales.size)[model.joint.quantities]
            for sign in (1, -1):
                if trial := model.trial_point(sign * distance * direction * ~model.joint.follows):
                    left = self.violation_of(trial.values)
                    if left < self.violation or distance >= constants.RESTART_DISTANCES[count]:
                        trials.append((left, trial))
        here = Trial(list(model.state.samples), model.state.free, model.values, 0 * model.scales)
        return Found(min(trials, key=lambda pair: pair[0], default=(0, here))[1], 1.0, 1.0, 0.0)
