"""The elements and their links as one nonlinear program."""

from dataclasses import dataclass

import numpy as np

from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.methods.second_order.following import Following
from openmdao_atc.methods.second_order.state import JointState
from openmdao_atc.nlp.hessians.hessian import Hessian
from openmdao_atc.nlp.program import Limits, Point
from openmdao_atc.nlp.sqp.state import SQPState
from openmdao_atc.nlp.sqp.structure import BlockFailure, Roles
from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.protocol.sample import Sample
from openmdao_atc.scaling.functions import joint_scales
from openmdao_atc.scaling.variables import ScaleRules


@dataclass(frozen=True, kw_only=True)
class JointPoint(Point):
    #: Each element's own functions there.
    samples: list[Sample]


class JointProgram:
    """A `StructuredProgram`, whose blocks are the elements. `Joint` gives its layout."""

    def __init__(self, state: JointState) -> None:
        self._state, self._joint = state, state.joint
        joint = state.joint
        widths = [span.stop - span.start for span in (*joint.spans, joint.free)]
        blocks = np.repeat(np.arange(len(widths)), widths)
        self.roles = Roles(
            blocks=blocks,
            quantities=joint.quantities,
            is_dependent=joint.follows,
            is_linear=blocks == len(joint.spans),
            is_expensive=state.is_expensive,
            priorities=joint.priorities,
            corrects_eagerly=not any(domain.iterates for domain in state.domains),
        )
        self._following = Following(state, np.ones(joint.row_lower.size))

    @property
    def limits(self) -> Limits:
        joint = self._joint
        return Limits(joint.lower, joint.upper, joint.row_lower, joint.row_upper)

    def point_of(self, samples: list[Sample], free: Vector) -> JointPoint:
        x, values = self._joint.point(samples, free), self._joint.values(samples, free)
        return JointPoint(x, values, samples=list(samples))

    def move_to(self, point: Point) -> None:
        """Put the elements there."""
        assert isinstance(point, JointPoint)
        self._state.move_to(point.samples, point.x[self._joint.free])

    def evaluate(self, x: Vector) -> JointPoint:
        x, found = self._following.evaluate(x)
        if len(samples := [sample for sample in found if sample]) < len(found):
            has_failed = np.array([sample is None for sample in found] + [False])
            raise BlockFailure(has_failed[self.roles.blocks])
        return self.point_of(samples, x[self._joint.free])

    def linearize(self, point: Point) -> JointPoint:
        state, joint = self._state, self._joint
        self.move_to(point)
        if not state.linearize():
            raise AnalysisFailure("an element has no derivatives there")
        samples = list(state.samples)
        jacobian, noise = joint.jacobian(samples), joint.noise(samples)
        if noise.any():
            joint.keep_inside(noise, abs(jacobian) @ np.abs(point.x))
        values = joint.values(samples, state.free)
        return JointPoint(point.x, values, jacobian, noise, samples=samples)

    def variable_scales(self, point: Point, state: SQPState) -> Vector:
        if not self._state.round:  # The first ones were measured here.
            return state.scales
        moved = point.x - state.start
        rules = ScaleRules(self._joint, point.x, point.values, point.jacobian, moved)
        return rules.next(state.scales, state.multipliers, state.curvatures)

    def row_scales(self, point: Point, scales: Vector) -> Vector:
        violations = self._joint.signed_violation(point.values)
        row_scales = joint_scales(self._joint, point.jacobian, scales, violations)
        self._following = Following(self._state, row_scales)
        return row_scales

    def hessian(self, point: Point, weights: Vector, scales: Vector) -> Hessian:
        return Hessian.of_blocks(self._state.histories, self._joint.own_weights(weights), scales)

    def explore(self, x: Vector) -> None:
        found = self._state.evaluate([x[span] for span in self._joint.spans], linearized=True)
        for history, sample in zip(self._state.histories, found):
            if sample and not np.array_equal(sample.x, history[-1].x):
                history.insert(-1, sample)

    def forget(self, kept: int) -> None:
        for history in self._state.histories:
            del history[:-kept]
