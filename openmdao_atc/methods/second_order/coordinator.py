"""The SQP method on the joint program, with the elements' own solves between its steps."""

import numpy as np

from openmdao_atc.methods.second_order.forecast import forecast
from openmdao_atc.methods.second_order.program import JointProgram
from openmdao_atc.methods.second_order.state import JointState
from openmdao_atc.methods.second_order.targets import Targets
from openmdao_atc.nlp.sqp.solver import SQP, SQPSettings
from openmdao_atc.nlp.sqp.state import SQPState
from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.protocol.sample import Sample

# A line search that keeps less of a step may have met noise.
_CUT_SHORT = 0.01


class Coordinator:
    def __init__(self, state: JointState, progress: SQPState | None = None) -> None:
        self._state, self._joint, self._program = state, state.joint, JointProgram(state)
        point = self._program.point_of(state.samples, state.free)
        weights = np.eye(1, point.values.size)[0]
        weights[self._joint.links] = state.multipliers
        progress = progress or SQPState.first(point.x, state.scales, weights)
        linearized = self._program.point_of([own[-1] for own in state.histories], state.free)
        self.sqp = SQP(self._program, linearized, progress, SQPSettings(state.tol))
        self.sqp.point = point
        #: A check that has failed has measured the codes' noise in full.
        self.is_noise_known = False
        self._pose_next_round()

    @property
    def progress(self) -> SQPState:
        return self.sqp.state

    def forecast(self, is_corrector: bool = False) -> float:
        """The optimality that the check is expected to find now."""
        state, step, accepted = self._state, self.sqp.step, self.sqp.accepted
        if step is None:
            return np.inf
        is_short = not accepted or accepted.fraction < _CUT_SHORT
        if is_short and state.expensive and (step.noise > 0 or not self.is_noise_known):
            return 0.0  # Only the check can tell whether noise is the cause.
        start, constant = self.progress.start, state.meaning.constant
        return forecast(step, accepted, start, constant, state.tol, is_corrector)

    @property
    def suspects_conflict(self) -> bool:
        """Whether restoration has ended in vain, near the least violation that the run has seen."""
        progress, joint = self.progress, self._joint
        if not (progress.is_restoring and progress.failures):
            return False
        costs = joint.priorities / progress.row_scales
        now = np.linalg.norm(costs * joint.signed_violation(self.sqp.point.values))
        earlier = np.linalg.norm(costs * progress.filter.signed_violations, axis=1)
        return bool((earlier > 0.5 * now).all())

    def step(self) -> None:
        self.sqp.iterate()
        self._pose_next_round()

    def update(self) -> None:
        """After the elements' solves. They and the step from them count as one step."""
        posed = self.sqp.point
        solved = self._program.point_of(self._state.samples, posed.x[self._joint.free])
        if np.array_equal(solved.x, posed.x):
            self.sqp.point = solved  # It has the derivatives that the solves took.
        elif self.targets.accepts(posed, solved) and self.sqp.iterate_from(solved):
            return self._pose_next_round()
        self.step()

    def go_on_from(self, samples: list[Sample], free: Vector) -> None:
        """The check has seen that this design is better."""
        self.sqp.jump_to(self._program.point_of(samples, free))
        self._pose_next_round()

    def _pose_next_round(self) -> None:
        state, progress = self._state, self.progress
        self._program.move_to(self.sqp.point)
        self.targets = Targets(state, progress)
        state.multipliers = progress.multipliers[self._joint.links] * progress.multipliers[0]
        state.weights, state.scales = self.targets.weights, progress.scales
