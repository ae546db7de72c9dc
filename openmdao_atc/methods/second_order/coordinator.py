"""The default method's rounds: a filter method with a restoration phase."""

from dataclasses import replace

import numpy as np

from openmdao_atc.methods.second_order import constants
from openmdao_atc.methods.second_order.acceptance import LineSearch
from openmdao_atc.methods.second_order.descent import Descent
from openmdao_atc.methods.second_order.filter import Gauge
from openmdao_atc.methods.second_order.joint_model import Found, JointModel
from openmdao_atc.methods.second_order.progress import Progress
from openmdao_atc.methods.second_order.restoration import Restoration
from openmdao_atc.methods.second_order.state import JointState
from openmdao_atc.methods.second_order.targets import Targets
from openmdao_atc.numerics.arrays import Vector, largest
from openmdao_atc.numerics.sample import Sample
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.scaling.functions import joint_scales
from openmdao_atc.scaling.sizes import ScaleRules, as_demanded


class Coordinator:
    def __init__(self, state: JointState, progress: Progress | None = None) -> None:
        self._state, self._joint = state, state.joint
        weights = np.eye(1, self._joint.row_lower.size)[0]
        weights[self._joint.links] = state.multipliers
        self.progress = progress or Progress.first(
            self._joint.point(state.samples, state.free), state.scales, weights
        )
        #: Where the last step began.
        self._origin = [history[-1] for history in state.histories], state.free
        #: A check that has failed has measured the codes' noise in full.
        self.is_noise_known = False
        self._settle()

    @property
    def is_stuck(self) -> bool:
        return self.progress.failures >= (1 if self.progress.is_restoring else 3)

    @property
    def suspects_conflict(self) -> bool:
        """Whether restoration has ended in vain, near the least violation that the run has seen."""
        progress, state, joint = self.progress, self._state, self._joint
        if not (progress.is_restoring and progress.failures):
            return False
        costs = joint.urgency / progress.row_scales
        now = np.linalg.norm(
            costs * joint.signed_violation(joint.values(state.samples, state.free))
        )
        return bool(
            (np.linalg.norm(costs * progress.filter.signed_violations, axis=1) > 0.5 * now).all()
        )

    def update(self) -> None:
        """After the elements' solves. They and the step from them count as one step."""
        state, joint, base = self._state, self._joint, self._base
        state.values[joint.network.free] = base[1]
        if not all(np.array_equal(new.x, old.x) for new, old in zip(state.samples, base[0])):
            earlier, before = replace(self.progress), joint.values(*base)
            self.progress.filter = earlier.filter.adding(before[0], joint.signed_violation(before))
            is_kept = self.targets.are_met_well(before, joint.values(state.samples, state.free))
            if is_kept and state.linearize() and self._step(is_tentative=True):
                return self._settle()
            self.progress = earlier
            state.move_to(*base)
        self.step()

    def step(self) -> None:
        """Move the elements by the joint step, or else find out that there is none."""
        state, progress = self._state, self.progress
        if not state.linearize():  # The last step led to values without derivatives.
            state.move_to(*self._origin)
            progress.clear_filter()
            progress.shrink_to(progress.length / 4)
        if not self._step(is_tentative=False):
            progress.failures += 1
            # Curvature met near a singularity can keep every step too short to unlearn it.
            for history in state.histories:
                del history[: -3 if progress.failures == 1 else -1]
        self._settle()

    def go_on_from(self, samples: list[Sample], free: Vector) -> None:
        """The check has seen that this design is better."""
        state, progress = self._state, self.progress
        step = self._joint.point(samples, free) - self._joint.point(state.samples, state.free)
        state.move_to(samples, free)
        progress.scales = np.maximum(progress.scales, 10 * np.abs(step))
        progress.radius, progress.slope, progress.failures = (
            max(progress.radius, constants.FIRST_RADIUS),
            0.0,
            0,
        )
        progress.clear_filter()
        self._settle()

    def start_over(self) -> bool:
        """Seek feasibility from elsewhere, unless that has been tried enough."""
        progress = self.progress
        if progress.restarts >= constants.RESTARTS:
            return False
        progress.restore_until(self._state.tol)
        progress.stalls, progress.has_restarted = constants.STALLS + 1, True
        return True

    def _settle(self) -> None:
        """Pose the next round."""
        state, progress = self._state, self.progress
        self._base, self.targets = (list(state.samples), state.free), Targets(state, progress)
        state.multipliers = progress.multipliers[self._joint.links] * progress.multipliers[0]
        state.weights, state.scales = self.targets.weights, progress.scales

    def _step(self, is_tentative: bool) -> bool:
        state, progress, model = self._state, self.progress, self._model()
        progress.forecast = np.inf
        found = None if progress.is_restoring else self._descend(model, is_tentative)
        is_infeasible = largest(model.signed_violations / model.row_scales) > max(
            0.1 * state.tol, 1e-12
        )
        if not found and (progress.is_restoring or (is_infeasible and not is_tentative)):
            found = self._restore(model)
        if found:
            self._origin = list(state.samples), state.free
            state.move_to(found.trial.samples, found.trial.free)
            progress.took(found)
            off = largest(self._joint.signed_violation(found.trial.values) / model.row_scales)
            if found.length > 1 and off > max(
                constants.OPENED, 2 * largest(model.signed_violations / model.row_scales)
            ):
                progress.shrink_to(found.length / 2)
        return found is not None

    def _model(self) -> JointModel:
        state, progress, joint = self._state, self.progress, self._joint
        values, jacobian = joint.values(state.samples, state.free), joint.jacobian(state.samples)
        point = joint.point(state.samples, state.free)
        if (noise := joint.noise(state.samples)).any():
            joint.keep_inside(noise, abs(jacobian) @ np.abs(point))
        if state.round:
            rules = ScaleRules(joint, point, values, jacobian, point - progress.start)
            progress.scales = rules.next(progress.scales, progress.multipliers, progress.curvatures)
        model = self._measured(values, jacobian)
        # Linear models that have just failed over a short step say nothing of a long one.
        is_trusted = progress.radius >= constants.FIRST_RADIUS
        if is_trusted and largest(model.signed_violations / model.row_scales) > constants.FAR_OFF:
            demand = model.shortest_move()
            violation_cost = float(np.abs(progress.multipliers) @ np.abs(model.signed_violations))
            scales = as_demanded(
                joint, progress.scales, demand, progress.curvatures, violation_cost
            )
            if (scales > progress.scales).any():
                progress.scales = scales
                model = self._measured(values, jacobian)
        return model

    def _measured(self, values: Vector, jacobian: Triplets) -> JointModel:
        progress, joint = self.progress, self._joint
        # The violation that restoration lowers is measured the same way until it comes to rest.
        if not progress.is_restoring or progress.has_restarted:
            progress.row_scales = joint_scales(
                joint, jacobian, progress.scales, joint.signed_violation(values)
            )
        return JointModel(self._state, jacobian, progress.scales, progress.row_scales)

    def _solve_qp(self, model: JointModel) -> Descent | None:
        progress = self.progress
        for _ in range(2):
            earlier = progress.multipliers
            descent = Descent(model, earlier, progress.objective_scale)
            slope = min(
                progress.slope * constants.DAMPING, float(np.abs(descent.gradient).mean()) or 0.1
            )
            # Far from feasible, the shortest way there is safer than the one the model favours.
            violation_cost = (
                np.abs(earlier[1:]) @ np.abs(model.signed_violations[1:]) / descent.objective_scale
            )
            damping = (
                slope / max(progress.radius, constants.FIRST_RADIUS)
                + violation_cost / model.scales.size
            )
            if not descent.solve_qp(progress.radius, max(damping, 1e-9), progress.guess):
                return None
            most = (
                constants.GROWTH * np.abs(earlier)
                + constants.JUMP * descent.objective_scale / model.row_scales
            )
            progress.multipliers, progress.objective_scale = (
                np.clip(descent.weights, -most, most),
                descent.objective_scale,
            )
            progress.curvatures = descent.diagonal / model.scales**2
            change = np.abs(progress.multipliers - earlier) @ model.row_scales
            if change <= 0.5 * (np.abs(earlier) @ model.row_scales):
                break  # Otherwise the curvature was weighed by prices that no longer hold.
        return descent

    def _descend_without_codes(self, full: Descent) -> Found | None:
        """While the cheap elements have much to gain by themselves, no code runs."""
        state, progress = self._state, self.progress
        is_slow = full.gain > constants.SLOW * progress.gain and state.round > 1
        if not (is_slow and 0 < len(state.expensive) < len(state.samples)):
            return None
        held = full.within(full.model.with_codes_held())
        if not held.solve_qp(progress.radius, full.damping, progress.guess) or held.is_unmet:
            return None
        if held.expected(held.step) < constants.WITHOUT_CODES * max(
            full.gain, full.noise / full.objective_scale
        ):
            return None
        if found := LineSearch(held, progress.filter).run(held.step, constants.BACKTRACKS // 3):
            progress.gain = full.gain
            progress.slope = held.gain / max(np.abs(held.step).sum(), 1e-300)
        return found

    def _descend(self, model: JointModel, is_tentative: bool) -> Found | None:
        progress, descent = self.progress, self._solve_qp(model)
        if descent and (found := self._descend_without_codes(descent)):
            return found
        for _ in range(constants.FENCES):
            if not (descent and model.fence(descent.step)):
                break
            descent = self._solve_qp(model)
        if descent is None:
            return None
        step, hope = (
            descent.step,
            constants.HOPELESS * min(descent.violation, constants.FIRST_RADIUS),
        )
        if (
            descent.is_unmet
            and descent.violation > self._state.tol
            and descent.mendable(step) < hope
        ):
            return None
        progress.gain = descent.gain
        found = LineSearch(descent, progress.filter).run(
            step, 2 if is_tentative else constants.BACKTRACKS
        )
        progress.forecast = descent.forecast(found, progress.radius, progress.start)
        is_short = not found or found.fraction < constants.ENOUGH
        if is_short and self._state.expensive and (descent.noise > 0 or not self.is_noise_known):
            progress.forecast = 0.0  # Only the check can tell whether noise is the cause.
        if not found:
            progress.shrink_to(min(progress.radius, model.length(step)) / 10)
            return None
        if found.fraction < 1 and found.ratio > constants.KINK_RATIO:
            self._look_beyond(model, step)
        if not descent.descends(found.fraction * step):
            progress.filter = progress.filter.adding(model.values[0], model.signed_violations)
        progress.slope = progress.gain / max(np.abs(step[: self._joint.free.start]).sum(), 1e-300)
        return found

    def _look_beyond(self, model: JointModel, step: Vector) -> None:
        """Backtracking stays short of a kink, and only the slopes beyond it can show it."""
        state, point = self._state, model.point + step * model.scales
        if model.length(step) < constants.KINK_LENGTH and not state.expensive:
            point = np.clip(point, self._joint.lower, self._joint.upper)
            found = state.evaluate([point[span] for span in self._joint.spans], linearized=True)
            for history, sample in zip(state.histories, found):
                if sample and not np.array_equal(sample.x, history[-1].x):
                    history.insert(-1, sample)

    def _restore(self, model: JointModel) -> Found | None:
        progress, joint, tol = self.progress, self._joint, self._state.tol
        restoration = Restoration(model)
        if not progress.is_restoring:
            progress.filter = progress.filter.adding(model.values[0], model.signed_violations)
            progress.restore_until(restoration.violation)
            progress.radius = max(progress.radius, constants.FIRST_RADIUS)
        progress.multipliers, progress.objective_scale, progress.gain = (
            restoration.weights,
            1.0,
            restoration.violation,
        )
        progress.curvatures = restoration.diagonal / model.scales**2
        may_go_on = restoration.violation and progress.stalls <= constants.STALLS
        found = restoration.search(progress.radius) if may_go_on else None
        if found:
            mended = 1 - restoration.violation_of(found.trial.values) / restoration.violation
            # Long steps that keep their promise are on their way to a distant answer.
            is_striding = found.fraction == 1 and found.length > 0.1 and found.ratio > 0.99
            progress.stalls = 0 if mended > constants.STALL or is_striding else progress.stalls + 1
        is_slight = restoration.violation <= 10 * tol
        progress.has_restarted = (
            not found and not is_slight and progress.restarts <= constants.RESTARTS
        )
        if progress.has_restarted:
            progress.filter = progress.filter.adding(model.values[0], model.signed_violations)
            progress.restarts, progress.radius = progress.restarts + 1, 1.0
            found, progress.stalls = restoration.restart(progress.restarts, progress.start), 0
            # From now on nothing short of feasibility will do, or the objective would lead back.
            progress.restore_until(tol)
        values = found.trial.values if found else model.values
        left = restoration.violation_of(values)
        is_admitted = progress.filter.admits(
            values[0], joint.signed_violation(values), Gauge(model.row_scales, 0.0)
        )
        is_feasible = left <= 0.1 * tol or (is_slight and not found)
        if is_feasible or (is_admitted and left <= 0.5 * progress.to_halve):
            progress.descend()
            if not is_admitted:
                progress.clear_filter()
        return found
