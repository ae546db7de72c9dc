"""A program's linear model at one point, scaled, and the trial points that are taken from it."""

from copy import copy
from dataclasses import dataclass

import numpy as np

from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.nlp.program import Point
from openmdao_atc.nlp.qp import QP
from openmdao_atc.nlp.sqp.structure import BlockFailure, StructuredProgram
from openmdao_atc.numerics.arrays import Vector, largest, peaks
from openmdao_atc.numerics.triplets import Triplets

#: How often a step is aimed anew around blocks that fail, before it is only shortened.
FENCES = 3
# A step beyond this share of the radius is held by it.
AT_RADIUS = 0.99
# A dependent variable gets this many radii and this share of the damping, or it would hold back
# the variables that determine it.
_DEPENDENT_RADII, _DEPENDENT_DAMPING = 3.0, 0.01
# A variable with a positive lower bound, like a thickness, loses at most this share of itself in a
# step, or else so many scales. Near zero, a model is least like its linearization.
_SHRINK, _LAST_STRETCH = 0.7, 0.05
# The share of its step that a block keeps after it has failed.
_BACK_OFF = 0.25
# A block whose step is shorter stays put, and needs no new analysis.
_MOTIONLESS = 1e-13
# The shortest way to feasibility: the most multiplier, since a singular row would send it far
# away, and the length that its QP is scaled for.
_MOST_MULTIPLIER, _LONG = 1e8, 100.0


@dataclass(frozen=True)
class TrialPoint:
    point: Point
    #: From the model's point, scaled. Dependent variables may differ from the step that was asked.
    step: Vector


@dataclass(frozen=True)
class Accepted:
    """The outcome of a line search."""

    trial: TrialPoint
    #: The step's length, the fraction of the QP's step that it is, and its reduction ratio.
    length: float
    fraction: float
    ratio: float


def toward_zero(scaled: Vector) -> Vector:
    """The longest step toward zero, of values at which a model may be singular there."""
    return np.maximum(_SHRINK * np.abs(scaled), _LAST_STRETCH)


class LinearModel:
    """Steps are divided by `scales`, and functions by `row_scales`."""

    def __init__(
        self, program: StructuredProgram, point: Point, scales: Vector, row_scales: Vector
    ) -> None:
        self.program = program
        self.point = point
        self.scales, self.row_scales = scales, row_scales
        self.limits, self.roles = program.limits, program.roles
        self.signed_violations = self.limits.signed_violations(point.values)
        self.matrix = point.jacobian.scaled(1 / row_scales, scales)
        self.gradient = point.jacobian.row(0) * scales
        #: The limits on `matrix @ step`.
        self.lower = (self.limits.row_lower - point.values) / row_scales
        self.upper = (self.limits.row_upper - point.values) / row_scales
        self._least = (self.limits.lower - point.x) / scales
        self._most = (self.limits.upper - point.x) / scales
        self._radii = np.where(self.roles.is_dependent, _DEPENDENT_RADII, 1.0)
        self._radii[self.roles.is_linear] = np.inf
        self._last: tuple[Vector, TrialPoint | None] | None = None
        self._has_failed = np.ones(scales.size, bool)

    def worst_violation(self, values: Vector) -> float:
        return largest(self.limits.signed_violations(values) / self.row_scales)

    def predict(self, step: Vector) -> Vector:
        """The functions after this step, unscaled."""
        return self.point.values + (self.matrix @ step) * self.row_scales

    def length(self, step: Vector) -> float:
        """As the radius measures it."""
        return largest(step / self._radii)

    def is_held(self, step: Vector, radius: float) -> bool:
        return self.length(step) > AT_RADIUS * radius

    def after(self, step: Vector) -> Vector:
        """The variables, within their bounds."""
        return np.clip(self.point.x + step * self.scales, self.limits.lower, self.limits.upper)

    def box(self, radius: float) -> tuple[Vector, Vector]:
        """The least and the most step."""
        up = radius * self._radii
        shorter = np.minimum(up, toward_zero(self.point.x / self.scales))
        down = np.where(self.limits.lower > 0, shorter, up)
        return np.clip(self._least, -down, 0.0), np.clip(self._most, 0.0, up)

    def damping(self, strength: float) -> Triplets:
        """A proximal term's Hessian."""
        shares = np.where(self.roles.is_dependent, _DEPENDENT_DAMPING, 1.0)
        return Triplets.diagonal(strength * shares)

    def shortest_move(self) -> Vector:
        """That meets the linearized constraints within the bounds, or comes nearest. Unscaled."""
        solution = QP(
            gradient=np.zeros(self.scales.size),
            hessian=self.damping(1.0),
            matrix=self.matrix,
            lower=self.lower,
            upper=self.upper,
            least=np.minimum(self._least, 0.0),
            most=np.maximum(self._most, 0.0),
            ceiling=np.full(self.lower.size, _MOST_MULTIPLIER),
        ).solve(_LONG)
        return solution.step * self.scales if solution else np.zeros(self.scales.size)

    def with_expensive_held(self) -> "LinearModel":
        held = copy(self)
        held._least = np.where(self.roles.is_expensive, 0.0, self._least)
        held._most = np.where(self.roles.is_expensive, 0.0, self._most)
        held._last = None
        return held

    def fence(self, step: Vector) -> bool:
        """If blocks fail after this step, keep them from going so far that way. Others may."""
        if self.trial_point(step):
            return False
        move = _BACK_OFF * step * self._has_failed
        self._least = np.where(move < 0, np.maximum(self._least, move), self._least)
        self._most = np.where(move > 0, np.minimum(self._most, move), self._most)
        return True

    def trial_point(self, step: Vector) -> TrialPoint | None:
        """None where the analysis fails."""
        if not (self._last and np.array_equal(self._last[0], step)):
            self._last = step, self._evaluate(step)
        return self._last[1]

    def _evaluate(self, step: Vector) -> TrialPoint | None:
        blocks, x = self.roles.blocks, self.point.x
        moves = peaks(blocks, np.abs(step), blocks.max(initial=0) + 1)[blocks] > _MOTIONLESS
        try:
            point = self.program.evaluate(self.after(step * moves))
        except AnalysisFailure as failure:
            self._has_failed = np.ones(x.size, bool)
            if isinstance(failure, BlockFailure):
                self._has_failed = failure.variables
            return None
        return TrialPoint(point, (point.x - x) / self.scales)
