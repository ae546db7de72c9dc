"""The step of the optimality phase: an elastic QP in a trust region (Fletcher, 1982).

Decreases and multipliers are divided by the objective's scale.
"""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from openmdao_atc.nlp.eqp import Quadratic, WorkingSet
from openmdao_atc.nlp.hessians.curvature import Curvature
from openmdao_atc.nlp.hessians.hessian import Hessian
from openmdao_atc.nlp.qp import QP, Solution
from openmdao_atc.nlp.sqp.filter import total_violation
from openmdao_atc.nlp.sqp.model import LinearModel
from openmdao_atc.nlp.sqp.radius import FIRST_RADIUS
from openmdao_atc.numerics.arrays import Vector, largest, signed_violation
from openmdao_atc.numerics.triplets import Triplets

# An unmet row costs the QP this much, plus so many times its last multiplier. A penalty below the
# multiplier would not be exact.
_ELASTIC_PENALTY, _OVER_MULTIPLIER = 1e3, 10.0
# The factor by which steering raises that, and its limit, beyond which the QP loses its digits.
_STEERING, _HIGHEST_PENALTY = 100.0, 1e10
# Where the rows can't all be met, the step mends this share of what it could. That leaves room for
# the objective, and gives bounded multipliers (Byrd, 1987; Omojokun, 1989).
_MENDED = 0.8
# At an unconstrained minimum the gradient vanishes, so the objective keeps this share of its
# curvature as its scale.
OF_CURVATURE = 0.01
# Multipliers above this may come from rows that repeat each other, and would spoil the Hessians.
_LARGE_MULTIPLIER = 30.0
#: A step that can mend less than this share of the violation is hopeless.
HOPELESS = 0.02


class QPStep:
    def __init__(
        self, model: LinearModel, weights: Vector, last_scale: float, least_scale: float = 0.0
    ) -> None:
        """`weights` are the Lagrangian's. The other two bound the objective's scale."""
        self.model = model
        self._weights = weights
        hessian = model.program.hessian(model.point, weights, model.scales)
        self.diagonal = hessian.fitted.convex.main_diagonal()
        by_curvature = min(last_scale, OF_CURVATURE * largest(self.diagonal))
        self.objective_scale = max(largest(model.gradient), by_curvature, least_scale) or last_scale
        self.gradient = model.gradient / self.objective_scale
        self._undamped = hessian.scaled(1 / self.objective_scale)
        self.violation = self.violation_of(model.point.values)

    def within(self, model: LinearModel) -> "QPStep":
        """For the same model with other limits on the step."""
        other = copy(self)
        other.model = model
        return other

    def pose(self, radius: float, damping: float) -> Quadratic:
        """The first unknowns are the step's, and the first rows are the functions."""
        model = self.model
        self.radius, self.damping, self.box = radius, damping, model.box(radius)
        self.hessian = self._undamped.plus(model.damping(damping))
        last = np.abs(self._weights) * model.row_scales / self.objective_scale
        qp = QP(
            self.gradient,
            self.hessian.fitted.convex,
            model.matrix,
            model.lower,
            model.upper,
            *self.box,
            ceiling=elastic_penalty(last, model.roles.priorities),
        )
        return _lifted(qp, self.hessian)

    def solve(self, radius: float, damping: float, expected_length: float) -> bool:
        """Find the step. False if the QP solver fails."""
        size, count = self.gradient.size, self._weights.size
        if not (found := elastic_step(self.pose(radius, damping), count, expected_length)):
            return False
        self.quadratic, self.solution = found.quadratic, found.solution
        self.is_unmet, self._working_set = found.is_unmet, found.working_set
        self.direction = self.solution.step[:size]
        self.multipliers = self.solution.multipliers[:count]
        self.is_active = (self.solution.active & (self.solution.unmet == 0))[:count]
        return True

    def weights_of(self, multipliers: Vector) -> Vector:
        """The Lagrangian's, unscaled, from the QP's multipliers."""
        scales = self.model.row_scales
        return np.r_[1.0, multipliers[1 : scales.size] * self.objective_scale / scales[1:]]

    @property
    def weights(self) -> Vector:
        return self.weights_of(self.multipliers)

    @property
    def length(self) -> float:
        return self.model.length(self.direction)

    @property
    def noise(self) -> float:
        """In the Lagrangian, unscaled."""
        return float(np.linalg.norm(self.weights * self.model.point.noise))

    @property
    def gain(self) -> float:
        """The change that the step predicts for the Lagrangian."""
        model = self.model
        violation_cost = float(self.multipliers @ (model.signed_violations / model.row_scales))
        return abs(self.predicted_decrease(self.direction) + violation_cost)

    def predicted_decrease(self, step: Vector) -> float:
        """Of the objective."""
        return -float(self.gradient @ step) - self.hessian.change(step)

    def predicted_mending(self, step: Vector) -> float:
        """The decrease of the violation."""
        return self.violation - self.violation_of(self.model.predict(step))

    def is_for_objective(self, step: Vector) -> bool:
        """The switching condition (Fletcher, Leyffer and Toint, 2002)."""
        return bool(self.predicted_decrease(step) > self.violation**2 and self.gradient @ step < 0)

    def violation_of(self, values: Vector) -> float:
        model = self.model
        return float(total_violation(model.limits.signed_violations(values), model.row_scales))

    def correction(self, missed: Vector) -> Vector:
        """The second-order correction: the step that takes the active rows back by so much."""
        self._working_set = self._working_set or self.quadratic.working_set(self.solution)
        shift = np.zeros(self.solution.multipliers.size)
        shift[: missed.size] = -missed
        return self._working_set.step(0 * self.solution.step, shift)[0][: self.direction.size]


@dataclass(frozen=True)
class ElasticStep:
    #: With the penalties and the limits that were used in the end.
    quadratic: Quadratic
    solution: Solution
    working_set: WorkingSet | None
    #: Whether the rows can't all be met, and whether they can hardly be mended at all.
    is_unmet: bool
    is_hopeless: bool


def elastic_penalty(multipliers: Vector, priorities: Vector | float = 1.0) -> Vector:
    """Per row, from its last multiplier."""
    penalty = _OVER_MULTIPLIER * np.abs(multipliers) + _ELASTIC_PENALTY * priorities
    return np.minimum(penalty, _HIGHEST_PENALTY)


def elastic_step(
    quadratic: Quadratic, count: int, expected_length: float, may_be_hopeless: bool = False
) -> ElasticStep | None:
    """The first `count` rows are elastic. None if the QP solver fails.

    If it `may_be_hopeless` and is, the multipliers are those of the least violation.
    """
    if not (steered := _steered(quadratic.program, count, expected_length)):
        return None
    qp, solution = steered
    is_unmet = bool(solution.unmet.any())
    violation = np.abs(_violations_at_rest(qp)[:count]).sum()
    mending = violation - np.abs(solution.unmet).sum()
    is_hopeless = bool(
        may_be_hopeless and is_unmet and mending < HOPELESS * min(violation, FIRST_RADIUS)
    )
    if is_unmet and not is_hopeless:
        qp, solution = _with_room(qp, solution, expected_length)
    quadratic = replace(quadratic, program=qp)
    solution, working_set = quadratic.refine(solution)
    if largest(solution.multipliers * (solution.unmet == 0)) > _LARGE_MULTIPLIER:
        working_set = working_set or quadratic.working_set(solution)
        solution = replace(solution, multipliers=quadratic.least_multipliers(solution, working_set))
    return ElasticStep(quadratic, solution, working_set, is_unmet, is_hopeless)


def _violations_at_rest(qp: QP) -> Vector:
    return signed_violation(np.zeros(qp.lower.size), qp.lower, qp.upper)


def _steered(qp: QP, count: int, expected_length: float) -> tuple[QP, Solution] | None:
    """Raise the penalty while the step adds to the violation (Byrd, Nocedal and Waltz, 2008)."""
    if (solution := qp.solve_near(expected_length)) is None:
        return None
    now = np.abs(_violations_at_rest(qp)).sum()
    while np.abs(solution.unmet).sum() > now:
        raised = replace(qp, ceiling=_STEERING * qp.ceiling)
        is_too_high = largest(raised.ceiling[:count]) >= _HIGHEST_PENALTY
        if is_too_high or (second := raised.solve_near(expected_length)) is None:
            break
        qp, solution = raised, second
    return qp, solution


def _with_room(qp: QP, solution: Solution, expected_length: float) -> tuple[QP, Solution]:
    """Relax the rows that can't be met, to a little less than the step could mend."""
    now = _violations_at_rest(qp)
    left, is_equality = _MENDED * solution.unmet + (1 - _MENDED) * now, qp.lower == qp.upper
    relaxed = replace(
        qp,
        lower=qp.lower + np.where(is_equality, left, np.minimum(left, 0)),
        upper=qp.upper + np.where(is_equality, left, np.maximum(left, 0)),
    )
    second = relaxed.solve_near(expected_length)
    return (relaxed, second) if second else (qp, solution)


def _lifted(qp: QP, hessian: Hessian) -> Quadratic:
    """With an unknown for each row of `inner`, and for what the step pays beyond each kink."""
    kinks, (inner, size), rows = hessian.kinks, hessian.inner.shape, qp.lower.size
    if not (count := inner + kinks.gaps.size):
        return Quadratic(qp, hessian.fitted)
    norms = np.maximum(kinks.slopes.row_norms(), 1e-300)
    linear = Triplets.diagonal(0 * norms)
    curvature = Curvature.joined([hessian.fitted, *map(Curvature.of, (hessian.outer, linear))])
    parts = [
        (0, 0, qp.matrix),
        (rows, 0, hessian.inner),
        (rows + inner, 0, kinks.slopes.scaled(1 / norms)),
        (rows, size, Triplets.diagonal(-np.ones(count))),
    ]
    zeros, anywhere = np.zeros(inner), np.full(count, np.inf)
    lifted = QP(
        gradient=np.r_[qp.gradient, zeros, norms],
        hessian=curvature.convex,
        matrix=Triplets.placed(parts, (rows + count, size + count)),
        lower=np.r_[qp.lower, zeros, -anywhere[inner:]],
        upper=np.r_[qp.upper, zeros, kinks.gaps / norms],
        least=np.r_[qp.least, -anywhere[:inner], 0 * norms],
        most=np.r_[qp.most, anywhere],
        ceiling=np.r_[qp.ceiling, anywhere],
    )
    return Quadratic(lifted, curvature)
