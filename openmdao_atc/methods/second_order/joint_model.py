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
from openmdao_atc.numerics.program import Program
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
        self, state: JointState, jacobian: Triplets, sizes: Vector, row_sizes: Vector
    ) -> None:
        self.state, self.joint, self.sizes, self.row_sizes = state, state.joint, sizes, row_sizes
        self.point = self.joint.point(state.samples, state.free)
        self.values = self.joint.values(state.samples, state.free)
        self.excesses = self.joint.excess(self.values)
        self.noise = self.joint.noise([history[-1] for history in state.histories])
        self.matrix = jacobian.scaled(1 / row_sizes, sizes)
        self.gradient = jacobian.row(0) * sizes
        self._least, self._most = self.joint.lower - self.point, self.joint.upper - self.point
        self._last: tuple[Vector, Trial | None] | None = None
        self._failed: list[int] = []
        self._following = Following(state, row_sizes)
        #: The limits on `matrix @ step`.
        self.lower = (self.joint.row_lower - self.values) / row_sizes
        self.upper = (self.joint.row_upper - self.values) / row_sizes

    def curvature(self, weights: Vector) -> tuple[Curvature, Kinks]:
        """Of `weights @ functions`."""
        histories, own, spans = (
            self.state.histories,
            self.joint.own_weights(weights),
            self.joint.spans,
        )
        bends, kinks = {len(spans): Curvature.of(Triplets.diagonal(0 * self.state.free))}, []
        for elements in alike(histories):
            places = join((np.arange(spans[e].start, spans[e].stop) for e in elements), int)
            secants = Secants([histories[e] for e in elements], self.sizes[places])
            weights = join(own[e] for e in elements)
            found, crossing = find_kinks(secants, weights)
            bends.update(zip(elements, curvature.estimate(secants, weights, crossing)))
            kinks.append((places, found))
        in_order = [bends[e] for e in sorted(bends)]
        return Curvature.joined(in_order), Kinks.gathered(kinks, self.sizes.size)

    def damping(self, strength: float) -> Triplets:
        """A curvature that holds back the design. Copies follow it freely."""
        return Triplets.diagonal(strength * np.where(self.joint.follows, 0.01, 1.0))

    def shortest_move(self) -> Vector:
        """That meets the linear models within the bounds, or comes nearest."""
        solution = Program(
            np.zeros(self.sizes.size),
            self.damping(1.0),
            self.matrix,
            self.lower,
            self.upper,
            np.minimum(self._least / self.sizes, 0.0),
            np.maximum(self._most / self.sizes, 0.0),
            np.full(self.values.size, constants.DEAREST),
        ).solve(100.0)
        return solution.step * self.sizes if solution else np.zeros(self.sizes.size)

    def box(self, radius: float) -> tuple[Vector, Vector]:
        """The least and the most step."""
        joint = self.joint
        reach = radius * np.where(joint.follows, constants.COPY_REACH, 1.0)
        reach[joint.free] = np.inf
        wary = np.maximum(constants.SHRINK * self.point / self.sizes, constants.LAST_STRETCH)
        down = np.where(joint.lower > 0, np.minimum(reach, wary), reach)
        return (
            np.clip(self._least / self.sizes, -down, 0.0),
            np.clip(self._most / self.sizes, 0.0, reach),
        )

    def with_codes_held(self) -> "JointModel":
        """The same, where the elements that run a code stay put."""
        held, moves = copy(self), ~self.state.is_dear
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
            move[span] = constants.BACK_OFF * step[span] * self.sizes[span]
        self._least = np.where(move < 0, np.maximum(self._least, move), self._least)
        self._most = np.where(move > 0, np.minimum(self._most, move), self._most)
        return True

    def length(self, step: Vector) -> float:
        """As the radius measures it."""
        own = slice(self.joint.free.start)
        return largest(step[own] / np.where(self.joint.follows[own], constants.COPY_REACH, 1.0))

    def predict(self, step: Vector) -> Vector:
        """The functions after this step, as the linear models have them."""
        return self.values + (self.matrix @ step) * self.row_sizes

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
        point, found = self._following.evaluate(self.point + step * self.sizes)
        samples = [sample for sample in found if sample]
        if len(samples) < len(found):
            self._failed = [element for element, sample in enumerate(found) if not sample]
            return None
        free = point[joint.free]
        return Trial(samples, free, joint.values(samples, free), (point - self.point) / self.sizes)


@dataclass(frozen=True)
class Found:
    """A step that a search has taken."""

    trial: Trial
    #: Its length, the fraction of the full step that it is, and its reduction ratio.
    length: float
    fraction: float
    ratio: float
