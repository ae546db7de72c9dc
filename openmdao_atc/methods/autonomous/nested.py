"""`autonomous` within a team, whose own coordination is one element of the level above.

That level's penalty acts on free values of this network, and is exact in the master problem. So a
round above takes about one round here, and the master's QP is condensed as an element's is. That is
block elimination of the Newton step that one flat coordination would take.
"""

from dataclasses import dataclass, replace

import numpy as np

from openmdao_atc.methods.autonomous.master import MasterStep
from openmdao_atc.methods.autonomous.method import Autonomous
from openmdao_atc.methods.autonomous.rounds import AutonomousRounds
from openmdao_atc.methods.autonomous.state import Iterate
from openmdao_atc.methods.course import Rounds, Setting
from openmdao_atc.nlp.condensation import Condensation
from openmdao_atc.nlp.sqp.filter import Filter
from openmdao_atc.nlp.sqp.radius import FIRST_RADIUS
from openmdao_atc.numerics.arrays import Vector, join, largest
from openmdao_atc.protocol.element import MODEL_RADIUS, Sensitivity
from openmdao_atc.protocol.network import Outside

# A solve ends at a step of this many times the share that is asked for. The level above takes the
# rest of that step in its next round, so more exact ones would only multiply from level to level.
_LOOSER = 3.0
# The share that counts as exact, and a scaled step that is lost in the elements' last digits.
_EXACT, _MOTIONLESS = 1e-4, 1e-8


@dataclass(frozen=True, kw_only=True)
class Nested(Autonomous):
    """Only a team's side of the wire uses it."""

    def _coordinate(self, setting: Setting) -> Rounds:
        return NestedRounds(self, setting)


class NestedRounds(AutonomousRounds):
    def follow(self, outside: Outside, objective_scale: float) -> None:
        """Go on under another penalty. Only the filter is lost, since the objective has changed."""
        progress, before, self.outside = self.progress, self.outside, outside
        values, at = self.state.values, outside.positions
        pulls = outside.penalty.gradient(values[at]) * progress.scales[at]
        progress.least_scale = max(objective_scale, largest(pulls))
        progress.objective_scale = max(progress.objective_scale, progress.least_scale)
        progress.filter = Filter.empty(progress.filter.signed_violations.shape[1])
        progress.fallback, progress.rejections = None, 0
        # The level above has a trust region of its own, within which it has set the targets.
        way = largest((outside.penalty.targets - values[at]) / progress.scales[at])
        progress.radius = max(progress.radius, min(way, FIRST_RADIUS))
        if iterate := progress.iterate:
            change = outside.value(iterate.values) - before.value(iterate.values)
            progress.iterate = replace(iterate, objective=iterate.objective + change)
        self._pose()

    def has_settled(self, start: Vector, accuracy: float) -> bool:
        """Whether the next step is short beside the way from these values."""
        progress = self.progress
        way = largest((self.state.values - start) / progress.scales)
        longest = max(max(_LOOSER * accuracy, _EXACT) * way, _MOTIONLESS)
        is_in_noise = self._gain <= self.noise()
        is_accepted = bool(progress.iterate) and not progress.rejections
        return is_accepted and (progress.length <= longest or is_in_noise)

    def accept_next(self) -> None:
        """Whatever the next answers are. The level above will judge them."""
        self.progress.prediction = None

    def balance(self, outside: Outside) -> None:
        """For a check: take the multipliers that go with those of this centred penalty."""
        state, network, self.outside = self.state, self.state.network, outside
        if self.progress.iterate and (step := self._step_at_rest(self.progress.iterate, outside)):
            state.multipliers = self._unscaled(step.multipliers)
        # What is left over goes to the holders, whose checks then judge it.
        holders = network.matrix[:, outside.positions]
        left = outside.penalty.multipliers - state.multipliers @ holders
        state.multipliers = state.multipliers + holders @ (left / holders.getnnz(axis=0))

    def sensitivity(self, objective_scale: float, margins: int) -> Sensitivity | None:
        """The model of all the elements together, over the values that the outside has."""
        progress, iterate, at = self.progress, self.progress.iterate, self.outside.positions
        if not iterate:
            return None
        scales, scale, values = progress.scales, progress.objective_scale, iterate.values[at]
        # A target that it can't meet would inflate its multipliers.
        penalty = replace(self.outside.penalty, targets=values) if margins else self.outside.penalty
        if not (step := self._step_at_rest(iterate, Outside(at, penalty))):
            return None
        subjects = self.state.network.value_subjects
        diagonal = join(model.diagonal for model in iterate.models)
        #: Per value of the outside, the slots that stand for it.
        is_same = subjects[at, None] == subjects[: diagonal.size]
        holders = np.flatnonzero(is_same.any(axis=0))
        pulls = np.zeros((step.qp.solution.step.size, at.size))
        pulls[at, np.arange(at.size)] = np.sqrt(2 / scale) * penalty.weights * scales[at]
        margin_pull = np.sqrt(2 * objective_scale / scale)
        # The last unknowns only stabilize the multipliers, so their bounds are no limits.
        unbounded = np.r_[holders, np.arange(len(pulls) - step.multipliers.size, len(pulls))]
        qp = step.qp.quadratic, step.qp.solution
        condensation = Condensation(*qp, pulls, margin_pull, unbounded)
        if not (condensed := condensation.onto(margins)):
            return None
        reactions = (
            is_same[:, holders] @ condensation.reactions[: holders.size] * scale / scales[at]
        )
        shift = step.move[at] * scales[at]
        costs = iterate.objective - self.outside.value(iterate.values) - self.state.objective
        change = costs - scale * (step.decrease + step.own_decrease)
        gaps = iterate.violations[: step.multipliers.size]
        return Sensitivity(
            block=condensed.block,
            slopes=np.r_[reactions - penalty.gradient(values + shift), scale * condensed.reactions],
            reactions=reactions,
            shift=shift,
            change=change - penalty.value(values + shift) + penalty.value(values),
            violation_cost=costs + float(self._unscaled(step.multipliers) @ gaps),
            curvature=max(model.curvature for model in iterate.models),
            diagonal=np.where(is_same, diagonal, 0.0).sum(axis=1),
            lower=condensed.lower,
            upper=condensed.upper,
        )

    def _step_at_rest(self, iterate: Iterate, outside: Outside) -> MasterStep | None:
        multipliers = self.state.multipliers
        return self._poser.step(self.progress, iterate, multipliers, outside, MODEL_RADIUS)

    def _unscaled(self, multipliers: Vector) -> Vector:
        progress = self.progress
        return (
            multipliers * progress.objective_scale / progress.scales[self.state.network.responses]
        )

    def _has_broken_down(self) -> bool:
        """The top level decides that."""
        return False
