"""The joint step: one QP over all the elements' variables."""

from copy import copy
from dataclasses import replace

import numpy as np

from openmdao_atc.methods.second_order import constants
from openmdao_atc.methods.second_order.filter import Gauge
from openmdao_atc.methods.second_order.joint_model import Found, JointModel
from openmdao_atc.numerics.arrays import Vector, largest, signed_violation
from openmdao_atc.numerics.curvature import Curvature
from openmdao_atc.numerics.kinks import Kinks
from openmdao_atc.numerics.program import QP, Solution
from openmdao_atc.numerics.quadratic import Quadratic, WorkingSet
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.scaling.influence import objective_reference_of, whole_of


class Descent:
    """Gains and prices are in levels."""

    def __init__(self, model: JointModel, weights: Vector, objective_scale: float) -> None:
        """`weights` are the Lagrangian's, and `level` is the last round's."""
        self.model, self._weights, (curvatures, kinks) = model, weights, model.curvature(weights)
        #: The Lagrangian's curvature in each variable, and the objective's change over one size.
        self.diagonal = curvatures.convex.main_diagonal()
        self.objective_scale = (
            max(largest(model.gradient), min(objective_scale, 0.01 * largest(self.diagonal)))
            or objective_scale
        )
        self.gradient, self._curvatures = (
            model.gradient / self.objective_scale,
            curvatures.scaled(1 / self.objective_scale),
        )
        self._kinks = Kinks(
            kinks.slopes.scaled(1 / self.objective_scale), kinks.gaps / self.objective_scale
        )
        self.gauge = Gauge(model.row_scales, self.objective_scale)
        self.violation = float(self.gauge.violation(model.signed_violations))

    def within(self, model: JointModel) -> "Descent":
        """For the same model with other limits on the step."""
        other = copy(self)
        other.model = model
        return other

    def solve_qp(self, radius: float, damping: float, length: float) -> bool:
        """Find the step, within `radius`. `length` is a guess at it. False if the QP fails."""
        model, curvatures = self.model, self._curvatures.plus(self.model.damping(damping))
        self.damping = damping
        ceiling = np.minimum(
            10 * np.abs(self._weights) * model.row_scales / self.objective_scale
            + constants.ELASTIC_PENALTY * model.joint.urgency,
            constants.HIGHEST_PENALTY,
        )
        program = QP(
            self.gradient,
            curvatures.convex,
            model.matrix,
            model.lower,
            model.upper,
            *model.box(radius),
            ceiling,
        )
        self.box, self.curvature = (program.least, program.most), curvatures
        program, curvatures = _with_kinks(program, curvatures, self._kinks)
        if (solution := _solved(program, length)) is None:
            return False
        now = signed_violation(0 * solution.unmet, program.lower, program.upper)
        # A step that leaves more unmet than none at all shows that the penalty is too low to be
        # exact (the steering of Byrd, Nocedal and Waltz, 2008).
        while np.abs(solution.unmet).sum() > np.abs(now).sum():
            raised = replace(program, ceiling=constants.STEERING * program.ceiling)
            is_too_high = largest(raised.ceiling[: ceiling.size]) >= constants.HIGHEST_PENALTY
            if is_too_high or (second := _solved(raised, length)) is None:
                break
            program, solution = raised, second
        self.is_unmet = bool(solution.unmet.any())
        if self.is_unmet:
            left = constants.MENDED * solution.unmet + (1 - constants.MENDED) * now
            equal = program.lower == program.upper
            relaxed = replace(
                program,
                lower=program.lower + np.where(equal, left, np.minimum(left, 0)),
                upper=program.upper + np.where(equal, left, np.maximum(left, 0)),
            )
            if second := _solved(relaxed, length):
                program, solution = relaxed, second
        self._quadratic, size, count = (
            Quadratic(program, curvatures),
            model.scales.size,
            ceiling.size,
        )
        self._working_set: WorkingSet | None
        self._solution, self._working_set = self._quadratic.refine(solution)
        multipliers = self._solution.multipliers
        if largest(multipliers * (self._solution.unmet == 0)) > constants.DEAR:
            self._working_set = self._working_set or self._quadratic.working_set(self._solution)
            multipliers = self._quadratic.least_multipliers(self._solution, self._working_set)
        self.step, self.multipliers = self._solution.step[:size], multipliers[:count]
        self.holding = (self._solution.active & (self._solution.unmet == 0))[:count]
        return True

    @property
    def weights(self) -> Vector:
        """The Lagrangian's, by the step's prices."""
        return np.r_[1.0, (self.multipliers * self.objective_scale / self.model.row_scales)[1:]]

    @property
    def noise(self) -> float:
        """In the Lagrangian, unscaled."""
        return float(np.linalg.norm(self.weights * self.model.noise))

    @property
    def gain(self) -> float:
        """What the step promises for the Lagrangian."""
        model = self.model
        weighted = float(self.multipliers @ (model.signed_violations / model.row_scales))
        return abs(self.expected(self.step) + weighted)

    def forecast(self, found: Found | None, radius: float, start: Vector) -> float:
        """What the check would make of the gain and the slope that the step set out to remove."""
        model, weights = self.model, np.abs(self.weights)
        values, tol = found.trial.values if found else model.values, model.state.tol
        own = np.abs(model.point) / model.scales
        linear_changes = (abs(model.matrix) @ np.maximum(own, 1e-3)) * model.row_scales
        variation, meaning = linear_changes[0] + self.diagonal @ own**2, model.state.meaning
        far = np.maximum(own, np.abs(model.point - start) / model.scales)
        parts = (weights * model.row_scales) @ abs(model.matrix), self.diagonal * far
        whole = whole_of(*(np.bincount(model.joint.quantities, part * far) for part in parts))
        size = objective_reference_of(
            values[0] + meaning.constant, linear_changes[0], variation, whole, tol
        )
        is_held = model.length(self.step) > 0.99 * radius
        gain = self.gain * self.objective_scale / size
        slopes = (
            np.bincount(model.joint.quantities, self.curvature @ self.step)
            * self.objective_scale
            / size
        )
        left = (
            constants.SLOPE_LEFT * (slopes @ slopes) / tol if found and found.fraction == 1 else 0.0
        )
        weighted, floor = (
            weights @ np.abs(model.joint.signed_violation(values)) / size,
            self.noise / size,
        )
        if floor > 1e-3 * tol:  # Slopes can't be made small, and the check won't ask for that.
            has_vanished = abs(values[0] + meaning.constant) < constants.VANISHED * whole
            gain *= (
                not has_vanished or gain * size > constants.LAST_GAIN * constants.VANISHED * whole
            )
            last = min(constants.LAST_GAIN * floor, max(2 * floor, constants.MOST_LAST_GAIN))
            return float(max(gain - last, (weighted - 10 * floor) * (not has_vanished), 0.0))
        return float(max(gain / (min(radius, 1.0) if is_held else 1.0), left, weighted))

    def expected(self, step: Vector) -> float:
        """The gain in the objective."""
        return -float(step @ (self.gradient + 0.5 * (self.curvature @ step))) - self._kinks.cost(
            step
        )

    def mendable(self, step: Vector) -> float:
        """The fall of the violation, as the linear models have it."""
        return self.violation - self.violation_of(self.model.predict(step))

    def descends(self, step: Vector) -> bool:
        """Whether the step must lower the objective. Any other puts its origin into the filter."""
        return bool(self.expected(step) > self.violation**2 and self.gradient @ step < 0)

    def violation_of(self, values: Vector) -> float:
        return float(self.gauge.violation(self.model.joint.signed_violation(values)))

    def correction(self, missed: Vector) -> Vector:
        """The step that takes the rows that hold back by so much."""
        self._working_set = self._working_set or self._quadratic.working_set(self._solution)
        shift = -np.r_[missed, 0 * self._kinks.gaps]
        return self._working_set.step(0 * self._solution.step, shift)[0][: self.step.size]


def _solved(program: QP, length: float) -> Solution | None:
    return program.solve(length) or program.solve(max(100 * length, 0.1))


def _with_kinks(program: QP, curvatures: Curvature, kinks: Kinks) -> tuple[QP, Curvature]:
    """With an unknown per kink, for what the step pays beyond it."""
    count, size = kinks.slopes.shape
    if not count:
        return program, curvatures
    rows, none, anywhere = program.lower.size, np.zeros(count), np.full(count, np.inf)
    norms = np.maximum(kinks.slopes.row_norms(), 1e-300)
    curvatures = Curvature.joined([curvatures, Curvature.of(Triplets.diagonal(none))])
    parts = [
        (0, 0, program.matrix),
        (rows, 0, kinks.slopes.scaled(1 / norms)),
        (rows, size, Triplets.diagonal(none - 1)),
    ]
    return QP(
        np.r_[program.gradient, norms],
        curvatures.convex,
        Triplets.placed(parts, (rows + count, size + count)),
        np.r_[program.lower, -anywhere],
        np.r_[program.upper, kinks.gaps / norms],
        np.r_[program.least, none],
        np.r_[program.most, anywhere],
        np.r_[program.ceiling, anywhere],
    ), curvatures
