"""The elements' quadratic models, joined by the links and measured in this round's sizes."""

from copy import copy
from dataclasses import dataclass

import numpy as np

from openmdao_atc.methods.second_order import constants
from openmdao_atc.methods.second_order.following import Following
from openmdao_atc.methods.second_order.state import JointState
from openmdao_atc.numerics import curvature
from openmdao_atc.numerics.arrays import Vector, join, largest
from openmdao_atc.numerics.curvature import Curvature
from openmdao_atc.numerics.kinks import Kinks, find_kinks
from openmdao_atc.numerics.program import QP
from openmdao_atc.numerics.sample import Sample
from openmdao_atc.numerics.secants import Secants, alike
from openmdao_atc.numerics.triplets import Triplets


@dataclass(frozen=True)
class Trial:
    """The elements after a step. `values` are the joint functions'."""

    samples: list[Sample]
    free: Vector
    values: Vector
    step: Vector


class JointModel:
    """Steps are in sizes, and each function is divided by its row size."""

    def __init__(
        self, state: JointState, jacobian: Triplets, scales: Vector, row_scales: Vector
    ) -> None:
        self.state, self.joint, self.scales, self.row_scales = (
            state,
            state.joint,
            scales,
            row_scales,
        )
        self.point = self.joint.point(state.samples, state.free)
        self.values = self.joint.values(state.samples, state.free)
        self.signed_violations = self.joint.signed_violation(self.values)
        self.noise = self.joint.noise([history[-1] for history in state.histories])
        self.matrix = jacobian.scaled(1 / row_scales, scales)
        self.gradient = jacobian.row(0) * scales
        self._least, self._most = self.joint.lower - self.point, self.joint.upper - self.point
        self._last: tuple[Vector, Trial | None] | None = None
        self._failed: list[int] = []
        self._following = Following(state, row_scales)
        #: The limits on `matrix @ step`.
        self.lower = (self.joint.row_lower - self.values) / row_scales
        self.upper = (self.joint.row_upper - self.values) / row_scales

    def curvature(self, weights: Vector) -> tuple[Curvature, Kinks]:
        """Of `weights @ functions`."""
        histories, own, spans = (
            self.state.histories,
            self.joint.own_weights(weights),
            self.joint.spans,
        )
        curvatures, kinks = {len(spans): Curvature.of(Triplets.diagonal(0 * self.state.free))}, []
        for elements in alike(histories):
            places = join((np.arange(spans[e].start, spans[e].stop) for e in elements), int)
            secants = Secants([histories[e] for e in elements], self.scales[places])
            weights = join(own[e] for e in elements)
            found, crossing = find_kinks(secants, weights)
            curvatures.update(zip(elements, curvature.estimate(secants, weights, crossing)))
            kinks.append((places, found))
        in_order = [curvatures[e] for e in sorted(curvatures)]
        return Curvature.joined(in_order), Kinks.gathered(kinks, self.scales.size)

    def damping(self, strength: float) -> Triplets:
        """A curvature that holds back the design. Copies follow it freely."""
        return Triplets.diagonal(strength * np.where(self.joint.follows, 0.01, 1.0))

    def shortest_move(self) -> Vector:
        """That meets the linear models within the bounds, or comes nearest."""
        solution = QP(
            np.zeros(self.scales.size),
            self.damping(1.0),
            self.matrix,
            self.lower,
            self.upper,
            np.minimum(self._least / self.scales, 0.0),
            np.maximum(self._most / self.scales, 0.0),
            np.full(self.values.size, constants.DEAREST),
        ).solve(100.0)
        return solution.step * self.scales if solution else np.zeros(self.scales.size)

    def box(self, radius: float) -> tuple[Vector, Vector]:
        """The least and the most step."""
        joint = self.joint
        step_length = radius * np.where(joint.follows, constants.COPY_RADIUS, 1.0)
        step_length[joint.free] = np.inf
        wary = np.maximum(constants.SHRINK * self.point / self.scales, constants.LAST_STRETCH)
        down = np.where(joint.lower > 0, np.minimum(step_length, wary), step_length)
        return (
            np.clip(self._least / self.scales, -down, 0.0),
            np.clip(self._most / self.scales, 0.0, step_length),
        )

    def with_codes_held(self) -> "JointModel":
        """The same, where the elements that run a code stay put."""
        held, moves = copy(self), ~self.state.is_expensive
        held._least, held._most = (np.where(moves, b, 0.0) for b in (self._least, self._most))
        held._last = None
        return held

    def fence(self, step: Vector) -> bool:
        """If elements fail after this step, keep them from going so far that way. Others may."""
        if self.trial_point(step):
            return False
        move = np.zeros(step.size)
        for element in self._failed:
            span = self.joint.spans[element]
            move[span] = constants.BACK_OFF * step[span] * self.scales[span]
        self._least = np.where(move < 0, np.maximum(self._least, move), self._least)
        self._most = np.where(move > 0, np.minimum(self._most, move), self._most)
        return True

    def length(self, step: Vector) -> float:
        """As the radius measures it."""
        own = slice(self.joint.free.start)
        return largest(step[own] / np.where(self.joint.follows[own], constants.COPY_RADIUS, 1.0))

    def predict(self, step: Vector) -> Vector:
        """The functions after this step, as the linear models have them."""
        return self.values + (self.matrix @ step) * self.row_scales

    def trial_point(self, step: Vector) -> Trial | None:
        """The elements after this step, with no copy left far from its response."""
        if self._last and np.array_equal(self._last[0], step):
            return self._last[1]
        self._last = step, self._trial_point(step.copy())
        return self._last[1]

    def _trial_point(self, step: Vector) -> Trial | None:
        joint = self.joint
        for span in joint.spans:
            step[span] *= largest(step[span]) > constants.MOTIONLESS
        point, found = self._following.evaluate(self.point + step * self.scales)
        samples = [sample for sample in found if sample]
        if len(samples) < len(found):
            self._failed = [element for element, sample in enumerate(found) if not sample]
            return None
        free = point[joint.free]
        return Trial(samples, free, joint.values(samples, free), (point - self.point) / self.scales)


@dataclass(frozen=True)
class Found:
    """A step that a search has taken."""

    trial: Trial
    #: Its length, the fraction of the full step that it is, and its reduction ratio.
    length: float
    fraction: float
    ratio: float
