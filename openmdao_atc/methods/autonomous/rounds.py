"""The rounds of `autonomous`: a filter SQP method whose trial points the elements find."""

from dataclasses import replace
from typing import Any

import numpy as np

from openmdao_atc.methods.autonomous.master import Master, MasterStep
from openmdao_atc.methods.autonomous.models import ElementModel
from openmdao_atc.methods.autonomous.state import STIFFNESS, Iterate, MasterState, Prediction
from openmdao_atc.methods.course import Setting, Standing
from openmdao_atc.methods.rounds import LinkRounds, Rule
from openmdao_atc.nlp.reference import objective_reference
from openmdao_atc.nlp.sqp.acceptance import ARMIJO, MOST_VIOLATION, ROUNDING, shortening
from openmdao_atc.nlp.sqp.filter import Filter, total_violation
from openmdao_atc.nlp.sqp.model import toward_zero
from openmdao_atc.nlp.sqp.radius import FIRST_RADIUS, next_radius, shrunk
from openmdao_atc.nlp.sqp.solver import capped_multipliers, proximal_term
from openmdao_atc.nlp.sqp.stall import StallTest
from openmdao_atc.numerics.arrays import Vector, join, largest, peaks
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.protocol.element import Element, Task, most_margins
from openmdao_atc.protocol.network import Penalty
from openmdao_atc.protocol.snapshot import ElementSnapshot

# The forcing term of the elements' solves (Dembo, Eisenstat and Steihaug, 1982).
_ACCURACY = 0.1
# The penalty stays this many times above the most concave element's curvature.
_OVER_CONCAVE = 4.0
# In one round, the objective's scale falls and rises by no more than these factors. It stays
# within the last factor of its first value.
_FALL, _RISE, _RANGE = 100.0, 10.0, 1e30
_FAR_OFF, _GAPS = 0.1, 3.0
_SLACK, _CLOSE, _OF_CURVATURE, _KEPT = 0.1, 1e-2, 0.01, 0.3
_UP, _DOWN, _ASTRAY, _FOLLOWS, _STIFFEST = 4.0, 4.0, 0.3, 0.03, 1e4
# The share of its radius that a step keeps after an analysis has failed.
_AFTER_FAILURE = 0.25
# Consecutive rejections after which the rounds are stuck, and hopeless steps after which a
# conflict is suspected.
_MOST_REJECTIONS, _MOST_HOPELESS = 8, 2
# A link's scale follows its value down by halves, and to this share of its first scale.
_SMALLEST = 0.1
# A violation below this share of `tol` is none. A stock optimizer's last digits vary by that.
_FEASIBLE = 0.01
# Leads from the check that are followed without the objective falling.
_LEADS = 3
# After a step that gains no more than this many times the noise, the next would drown in it.
_LAST_GAIN = 10.0
# An objective that falls to this share of itself in a round has not shown its magnitude yet.
_COLLAPSING = 0.01


class AutonomousRounds(LinkRounds):
    takes_leads = True

    def __init__(self, method: Rule, setting: Setting) -> None:
        super().__init__(method, setting)
        network = setting.network
        self._slots = slice(network.matrix.shape[1] - network.free.size)
        self._matrix = Triplets.of(network.matrix)
        self._lower = np.r_[join(own.lower for own in self.descriptions), network.lower]
        self._upper = np.r_[join(own.upper for own in self.descriptions), network.upper]
        #: Like a thickness, such a value acts through its logarithm.
        self._keeps_sign = self._lower > 0
        #: What the last master problem could gain, and the objective at each lead from the check.
        self._gain = np.inf
        self._leads: list[float] = []
        self._stall = StallTest(setting.tol)
        self._conflict: Vector | None = None

    def start(self) -> None:
        state, values = self.state, self.state.values.copy()
        self.progress = MasterState(
            targets=values,
            slot_multipliers=-(state.multipliers @ self._matrix)[self._slots],
            scales=self._scales(values, self.setting.scales),
            objective_scale=state.meaning.objective_scale,
            filter=Filter.empty(state.network.rows + len(self.replies)),
        )
        self._show_weights()
        super().start()

    def start_warm(self, elements: list[ElementSnapshot], progress: dict[str, Any] | None) -> None:
        super().start_warm(elements, progress)
        if progress:
            earlier, own = MasterState.of(progress), self.progress
            own.slot_multipliers, own.scales = earlier.slot_multipliers, earlier.scales
            own.objective_scale, own.slope = earlier.objective_scale, earlier.slope
            self._show_weights()

    def advance(self) -> None:
        self.free_copies()
        self._judge(self._ask_elements())
        self._pose_next_round()
        self.method.update(self.state)

    def is_stuck(self, standing: Standing, is_infeasible: bool, tolerance_factor: float) -> bool:
        objective = self.state.objective + self.state.meaning.constant
        self._stall.note(objective, np.array([standing.infeasibility]))
        return (
            super().is_stuck(standing, is_infeasible, tolerance_factor)
            or self._stall.has_stalled(tolerance_factor, np.ones(1), self.noise())
            or self.progress.rejections >= _MOST_REJECTIONS
        )

    def looks_optimal(self, allowed: float, tolerance_factor: float) -> bool:
        state, meaning = self.state, self.state.meaning
        reference = objective_reference(state.objective + meaning.constant, self._present_scale)
        reference = max(reference, state.tol * meaning.objective_scale)
        magnitudes = [abs(objective) for objective in self._stall.objectives][-2:]
        is_collapsing = magnitudes[-1] < _COLLAPSING * magnitudes[0]
        enough = allowed * reference + _LAST_GAIN * self.noise()
        is_feasible = max(reply.violation for reply in self.replies) <= state.tol
        return (
            self._gain <= enough and is_feasible and not (self.progress.rejections or is_collapsing)
        )

    def suspected_conflict(self, least_infeasible: int) -> int | None:
        """The test is a check, so it is made ever more rarely."""
        steps = self.progress.hopeless_steps
        if steps >= _MOST_HOPELESS and steps.bit_count() == 1 and not self.progress.rejections:
            return self.state.round
        return super().suspected_conflict(least_infeasible)

    def conflict_multipliers(self) -> Vector | None:
        return self._conflict

    def check_weights(self) -> Vector:
        """A small radius must not excuse a slope."""
        return self.progress.weights(self._present_scale / self.progress.objective_scale)[
            self.state.network.responses
        ]

    def go_on_from(self, points: list[Vector], values: Vector) -> None:
        """Only the targets follow the lead."""
        progress = self.progress
        progress.targets, progress.prediction = values, None
        progress.radius, progress.rejections = max(progress.radius, FIRST_RADIUS), 0
        progress.filter = Filter.empty(progress.filter.signed_violations.shape[1])
        self._gain = np.inf
        self._leads.append(self.state.objective)
        if len(self._leads) >= _LEADS:
            gain = self._leads[-_LEADS] - self._leads[-1]
            self.takes_leads = gain > self.state.tol * self.objective_reference()
        self._recent.clear()
        self._stall.clear()

    def plain_progress(self) -> dict[str, Any]:
        return self.progress.plain()

    def resume(self, progress: dict[str, Any] | None) -> None:
        if progress:
            self.progress = MasterState.of(progress)
        else:
            self.start()

    def _ask_elements(self) -> Iterate | None:
        """Their answers to the round that is posed. None if an analysis fails."""
        state, progress, network = self.state, self.progress, self.state.network
        weights = progress.weights(progress.stiffening)
        tasks = [
            Task(
                state.round,
                Penalty(progress.targets[own], progress.slot_multipliers[own], weights[own]),
                keep=self.keep,
                objective_scale=progress.objective_scale,
                wants_sensitivity=True,
                margins=most_margins(own.size),
                accuracy=_ACCURACY ** (1 + progress.rejections) if own.size else 0.0,
                scales=progress.scales[own],
                is_retry=progress.rejections > 0,
            )
            for own in network.slots
        ]
        replies = self.executor.send(Element.solve, {e: (task,) for e, task in enumerate(tasks)})
        for e, reply in replies.items():
            if reply:
                self._accept(e, reply, tasks[e].penalty.gradient(reply.responses))
        state.values[:] = network.with_nearest_free_values(state.values)
        if None in replies.values():
            return None
        models = [reply.sensitivity for reply in self.replies if reply.sensitivity]
        own = np.array([reply.infeasibility for reply in self.replies])
        return Iterate(
            values=state.values.copy(),
            objective=state.objective + sum(told.violation_cost for told in models),
            violations=np.r_[state.inconsistency, own],
            models=[self._model(e, task) for e, task in enumerate(tasks)],
        )

    def _model(self, element: int, task: Task) -> ElementModel:
        reply, progress = self.replies[element], self.progress
        if told := reply.sensitivity:
            return ElementModel.told(told, task.penalty, task.objective_scale)
        own = self.state.network.slots[element]
        curvatures = progress.objective_scale / progress.scales[own] ** 2
        model = ElementModel.guessed(reply.responses, task.penalty, curvatures)
        if progress.iterate and (last := progress.iterate.models[element]).is_fitted and own.size:
            fitted = last.refitted(model, reply.responses - progress.iterate.values[own])
            # The fit gains even from a round that is taken back.
            progress.iterate.models[element] = fitted
            return replace(model, block=fitted.block)
        return model

    def _judge(self, trial: Iterate | None) -> None:
        """Accept the answers or take them back, and let the radius follow."""
        progress = self.progress
        ratio, share = None, _AFTER_FAILURE
        rows = self.state.network.rows
        # Elements that are far from their own constraints must go there, whatever it does to links.
        is_restoring = progress.iterate and largest(progress.iterate.violations[rows:]) > _FAR_OFF
        if trial and progress.iterate and progress.prediction and not is_restoring:
            ratio, share = self._reduction_ratio(progress.iterate, progress.prediction, trial)
        elif trial:
            progress.iterate, progress.rejections = trial, 0
            return
        missed = np.inf
        if trial:
            missed = largest(((trial.values - progress.targets) / progress.scales)[self._slots])
        is_astray = missed > _ASTRAY * progress.length
        if ratio is None:
            progress.rejections += 1
            if not (
                trial and is_astray and progress.rejections == 1 and progress.length < _FAR_OFF
            ):
                length = min(progress.length, progress.radius)
                progress.radius = shrunk(progress.radius, share * length)
            progress.stiffening *= _UP ** (1 + is_astray)
        else:
            if not progress.rejections:
                progress.radius = next_radius(progress.radius, progress.length, 1.0, ratio)
            progress.iterate, progress.rejections = trial, 0
            if is_astray:
                progress.stiffening *= _UP
            elif missed < _FOLLOWS * progress.length:
                progress.stiffening /= _DOWN
        progress.stiffening = float(np.clip(progress.stiffening, 1.0, _STIFFEST))

    def _reduction_ratio(
        self, last: Iterate, prediction: Prediction, trial: Iterate
    ) -> tuple[float | None, float]:
        """Actual over predicted decrease, or None if the trial is refused.

        With it comes the share of the step that the next one should then have.
        """
        progress, rows = self.progress, self.state.network.rows
        scale, row_scales = progress.objective_scale, self._row_scales()
        before, now = self._beyond_noise(last.violations), self._beyond_noise(trial.violations)
        violation, reached = (float(total_violation(own, row_scales)) for own in (before, now))
        mending = violation - float(np.abs(prediction.gaps / row_scales[:rows]).sum())
        predicted = (last.objective - prediction.objective) / scale
        is_for_objective = predicted > violation**2

        # The objective is corrected for the links' curvature, which costs no round (Ulbrich, 2004).
        missed = trial.violations[:rows] - prediction.gaps
        correction = float(self.state.multipliers @ missed)
        is_second_order = largest(missed / row_scales[:rows]) < min(0.5 * progress.length, _CLOSE)
        objective = trial.objective + (correction if is_second_order else max(correction, 0.0))
        objective -= ROUNDING * abs(last.objective) + self.noise()
        objective -= _SLACK * self.state.tol * min(scale, self.objective_reference())
        decrease = (last.objective - objective) / scale
        if is_for_objective:
            share, ratio = shortening(predicted, decrease), decrease / predicted
        else:
            share = shortening(mending, violation - reached)
            ratio = (violation - reached) / mending if mending > 0 else 1.0

        if prediction.is_hopeless:
            return (1.0 if reached <= 2 * violation else None), share
        if largest(now / row_scales) > MOST_VIOLATION and reached > violation:
            return None, share
        entries = progress.filter.adding(last.objective, before)
        if not entries.admits(objective, now, scale, row_scales):
            return None, share
        if not is_for_objective:
            progress.filter = entries
        return (None if is_for_objective and ratio < ARMIJO else ratio), share

    def _pose_next_round(self) -> None:
        progress = self.progress
        if not (iterate := progress.iterate):  # The first round has failed.
            return self._show_weights()
        scales, objective_scale = progress.scales, progress.objective_scale
        of_rows = scales[self.state.network.responses]
        gaps = iterate.violations[: of_rows.size] / of_rows
        multipliers = self.state.multipliers * of_rows / objective_scale
        master = Master(
            self._matrix, gaps, iterate.models, self.state.network.slots, scales, objective_scale
        )
        if progress.rejections < 2:
            progress.radius = max(progress.radius, min(_GAPS * largest(gaps), _FAR_OFF))
        cost = float(np.abs(multipliers) @ np.abs(gaps))
        step = master.solve(
            bounds=(
                (self._lower - iterate.values) / scales,
                (self._upper - iterate.values) / scales,
            ),
            box=self._box(iterate.values),
            damping=proximal_term(master.slopes, progress.slope, progress.radius, cost),
            multipliers=multipliers,
            length=progress.length,
        )
        if step:
            self._take(step, iterate, gaps)
        else:  # The elements go on from where they stand, as under ADMM.
            progress.targets, progress.prediction, self._gain = iterate.values, None, np.inf
        self._show_weights()

    def _take(self, step: MasterStep, iterate: Iterate, gaps: Vector) -> None:
        state, progress = self.state, self.progress
        scales, scale = progress.scales, progress.objective_scale
        of_rows, of_slots = scales[state.network.responses], scales[self._slots]
        last = state.multipliers * of_rows / scale
        state.multipliers = capped_multipliers(step.multipliers, last) * scale / of_rows
        last = progress.slot_multipliers * of_slots / scale
        progress.slot_multipliers = (
            capped_multipliers(step.slot_multipliers, last) * scale / of_slots
        )
        if step.is_hopeless:  # Only all of them together push the elements apart.
            share = min(
                1.0, largest(state.multipliers * of_rows / scale) / largest(step.multipliers)
            )
            state.multipliers = share * step.multipliers * scale / of_rows
            progress.slot_multipliers = share * step.slot_multipliers * scale / of_slots
        progress.targets = iterate.values + step.move * scales
        progress.prediction = Prediction(
            iterate.objective - scale * step.decrease, step.gaps * of_rows, step.is_hopeless
        )
        progress.hopeless_steps = (progress.hopeless_steps + 1) * step.is_hopeless
        self._conflict = step.multipliers / of_rows if step.is_hopeless else None

        moves = np.abs(step.move[self._slots])
        gain = abs(step.decrease + step.own_decrease + step.multipliers @ (gaps - step.gaps))
        progress.length, progress.slope = largest(moves), gain / max(moves.sum(), 1e-300)
        # More is to be gained beyond a radius that holds the step.
        is_held = progress.length > 0.99 * progress.radius and scale * gain > self.noise()
        gain /= min(progress.radius, 1.0) if is_held else 1.0
        self._gain = scale * (gain + np.abs(step.multipliers) @ np.abs(gaps))
        self._rescale(iterate)

    def _rescale(self, iterate: Iterate) -> None:
        """The penalty follows the multipliers, so that none can push an element far off."""
        progress, first = self.progress, self.state.meaning.objective_scale
        is_close = largest(iterate.violations / self._row_scales()) < _CLOSE
        spanned = np.maximum(np.abs(iterate.values), np.abs(progress.targets))
        scales = progress.scales = self._scales(
            spanned, np.where(self._keeps_sign | is_close, 0.5, 1.0) * progress.scales
        )
        slots = self.state.network.slots
        concavity = max(model.concavity(scales[own]) for model, own in zip(iterate.models, slots))
        curvature = max(model.curvature for model in iterate.models)
        kept = progress.objective_scale * (1.0 if np.isfinite(curvature) else _KEPT)
        wanted = progress.wanted_scale = max(
            largest(progress.slot_multipliers * scales[self._slots]),
            _OVER_CONCAVE * concavity / STIFFNESS,
            max(
                largest(m.slopes[: own.size] * scales[own]) for m, own in zip(iterate.models, slots)
            ),
            min(_OF_CURVATURE * curvature, kept),
        )
        scale = float(
            np.clip(wanted, progress.objective_scale / _FALL, progress.objective_scale * _RISE)
        )
        scale = float(np.clip(scale, first / _RANGE, first * _RANGE))
        progress.slope *= progress.objective_scale / scale
        progress.objective_scale = scale

    def _box(self, values: Vector) -> tuple[Vector, Vector]:
        """The trust region. The free values enter only linearly, and need none."""
        progress = self.progress
        radii = np.full(values.size, np.inf)
        radii[self._slots] = progress.radius
        shorter = np.minimum(radii, toward_zero(values / progress.scales))
        shorter = np.where(self._keeps_sign & np.isfinite(radii), shorter, radii)
        return -np.where(values > 0, shorter, radii), np.where(values < 0, shorter, radii)

    @property
    def _present_scale(self) -> float:
        scale = self.progress.objective_scale
        return float(np.clip(self.progress.wanted_scale, 1e-6 * scale, scale))

    def _row_scales(self) -> Vector:
        return np.r_[self.progress.scales[self.state.network.responses], np.ones(len(self.replies))]

    def _beyond_noise(self, violations: Vector) -> Vector:
        noise = np.r_[self.link_noise(), np.zeros(len(self.replies))]
        slight = _FEASIBLE * self.state.tol * self._row_scales()
        return np.maximum(np.abs(violations) - noise - slight, 0.0)

    def _show_weights(self) -> None:
        self.state.weights = self.progress.weights(self.progress.stiffening)[
            self.state.network.responses
        ]

    def _scales(self, values: Vector, least: Vector) -> Vector:
        """One for all the values that stand for the same thing."""
        network, least = self.state.network, np.maximum(least, _SMALLEST * self.setting.scales)
        subjects = network.value_subjects
        return peaks(subjects, np.maximum(least, np.abs(values)), network.rows)[subjects]
