"""The rounds of `autonomous`: a filter SQP method whose trial points the elements find."""

from dataclasses import replace
from typing import Any

import numpy as np

from openmdao_atc.methods.autonomous.acceptance import NEAR, Acceptance
from openmdao_atc.methods.autonomous.models import ElementModel
from openmdao_atc.methods.autonomous.posing import Poser
from openmdao_atc.methods.autonomous.state import Iterate, MasterState
from openmdao_atc.methods.course import Setting, Standing
from openmdao_atc.methods.rounds import MARGIN, LinkRounds, Rule
from openmdao_atc.nlp.reference import objective_reference
from openmdao_atc.nlp.sqp.acceptance import ROUNDING
from openmdao_atc.nlp.sqp.filter import Filter
from openmdao_atc.nlp.sqp.model import AT_RADIUS
from openmdao_atc.nlp.sqp.radius import FIRST_RADIUS
from openmdao_atc.nlp.sqp.stall import StallTest
from openmdao_atc.numerics.arrays import Vector, join, largest
from openmdao_atc.protocol.element import Element, Task, most_margins
from openmdao_atc.protocol.network import Penalty
from openmdao_atc.protocol.snapshot import ElementSnapshot

# The forcing term of the elements' solves (Dembo, Eisenstat and Steihaug, 1982).
_ACCURACY = 0.1
# Consecutive rejections after which the rounds are stuck, and hopeless steps after which a
# conflict is suspected.
_MOST_REJECTIONS, _MOST_HOPELESS = 8, 2
# How often the rounds start over, and the growth of the objective's scale that calls for it.
_RESTARTS, _DIVERGED = 2, 1e4
# Ranks answers: what a unit of infeasibility costs, in the objective's first scale.
_INFEASIBILITY_COST = 1.0
# In multiples of `tol`, a violation and a rise of the objective that count as none. An optimizer's
# last digits vary by so much.
_SLIGHT_VIOLATION, _SLIGHT_RISE = 0.01, 0.1
# An element has run away if it gains so many times what its move costs it.
_OUTWEIGHS = 2.0
# Leads from the check that are followed without the objective falling.
_LEADS = 3
# After a step that gains no more than this many times the noise, the next would drown in it.
_LAST_GAIN = 10.0
# An objective that falls to this share of itself in a round has not shown its magnitude yet.
_COLLAPSING = 0.01
# Over its radius, a link has this share of the reference as its effect. That fails a slope which
# nothing opposes, and more would cost probes. Beyond so many scales, rounding would fail the check.
_NOTICED, _WIDEST = 3e-3, 1e4


class AutonomousRounds(LinkRounds):
    takes_leads = True

    def __init__(self, method: Rule, setting: Setting) -> None:
        super().__init__(method, setting)
        self._poser = Poser(setting, self.descriptions)
        #: What the last master problem could gain, and the objective at each lead from the check.
        self._gain = np.inf
        self._leads: list[float] = []
        self._stall = StallTest(setting.tol)

    def start(self) -> None:
        state, network, values = self.state, self.state.network, self.state.values.copy()
        self.progress = MasterState(
            targets=values,
            slot_multipliers=np.delete(-(state.multipliers @ network.matrix), network.free),
            scales=self._poser.scales(values, self.setting.scales),
            objective_scale=state.meaning.objective_scale,
            filter=Filter.empty(network.rows + len(self.replies)),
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

    def aim_at(self, values: Vector) -> None:
        state, network = self.state, self.state.network
        self.progress.targets = network.with_nearest_free_values(values)
        self.progress.slot_multipliers = np.delete(
            -(state.multipliers @ network.matrix), network.free
        )

    def advance(self) -> None:
        state, progress = self.state, self.progress
        self.free_copies()
        before, trial = state.objectives.copy(), self._ask_elements()
        is_first = not (progress.iterate or progress.rejections)
        if trial and is_first and self._has_run_away(trial, before - state.objectives):
            trial = None
        is_stiffened = ~progress.is_fitted(state.network.slots)
        is_stiffened[state.network.free] = False
        self._acceptance().judge(trial, is_stiffened)
        self._note_best()
        if self._has_broken_down():
            self._start_over()
        self._pose()
        self.method.update(state)

    def _pose(self) -> None:
        state, progress = self.state, self.progress
        if progress.iterate:
            state.multipliers, gain = self._poser.pose(
                progress, progress.iterate, state.multipliers, self.outside, self.noise()
            )
            # More is to be gained beyond a radius that holds the step.
            is_held = progress.length > AT_RADIUS * progress.radius and gain > self.noise()
            self._gain = gain / min(progress.radius, 1.0) if is_held else gain
        self._show_weights()

    def is_stuck(self, standing: Standing, is_infeasible: bool, tolerance_factor: float) -> bool:
        objective = self.state.objective + self.state.meaning.constant
        self._stall.note(objective, np.array([standing.infeasibility]))
        has_stalled = self._stall.has_stalled(tolerance_factor, np.ones(1), self.noise())
        if (
            has_stalled
            and is_infeasible
            and self._may_start_over()
            and not self.progress.hopeless_steps
        ):
            self._start_over()
            return False
        return (
            super().is_stuck(standing, is_infeasible, tolerance_factor)
            or has_stalled
            or self.progress.rejections >= _MOST_REJECTIONS
        )

    def looks_optimal(self, allowed: float, tolerance_factor: float) -> bool:
        state, meaning = self.state, self.state.meaning
        reference = objective_reference(
            state.objective + meaning.constant, self.progress.present_scale
        )
        reference = max(reference, state.tol * meaning.objective_scale)
        magnitudes = [abs(objective) for objective in self._stall.objectives][-2:]
        return (
            self._gain <= MARGIN * allowed * reference + _LAST_GAIN * self.noise()
            and max(reply.violation for reply in self.replies) <= state.tol
            and not (self.progress.rejections or magnitudes[-1] < _COLLAPSING * magnitudes[0])
        )

    def suspected_conflict(self, least_infeasible: int) -> int | None:
        """The test is a check, so it is made ever more rarely."""
        steps = self.progress.hopeless_steps
        if steps >= _MOST_HOPELESS and steps.bit_count() == 1 and not self.progress.rejections:
            return self.state.round
        return super().suspected_conflict(least_infeasible)

    def conflict_multipliers(self) -> Vector | None:
        return self.state.multipliers if self.progress.hopeless_steps else None

    def check_weights(self) -> Vector:
        """A penalty that is stiffer than the multipliers call for would excuse a slope."""
        progress = self.progress
        weights = progress.weights(progress.present_scale / progress.objective_scale)
        return weights[self.state.network.responses]

    def check_radii(self, reference: float) -> Vector:
        """The move at which a link's slopes or its curvature make up a share of the reference.

        That is the rule of the whole model's check, for a variable with hardly any effect yet.
        """
        progress, subjects = self.progress, self.state.network.value_subjects
        if not progress.iterate:
            return progress.scales
        models, count = progress.iterate.models, self.state.network.rows
        slopes = join(np.abs(model.slopes[: model.shift.size]) for model in models)
        curvatures = join(model.diagonal for model in models)
        effects = np.bincount(
            subjects[: slopes.size], slopes + np.sqrt(reference * curvatures), count
        )
        with np.errstate(divide="ignore"):
            radii = _NOTICED * reference / effects[subjects]
        most = np.minimum(self._poser.largest_scales, _WIDEST * progress.scales)
        return np.maximum(np.minimum(radii, most), progress.scales)

    def probe_weights(self) -> Vector:
        progress = self.progress
        told = [model.curvature for model in progress.iterate.models] if progress.iterate else []
        curvature = max([own / progress.objective_scale for own in told if own < np.inf], default=0)
        return progress.weights(max(1.0, curvature))[self.state.network.responses]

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

    def _has_run_away(self, first: Iterate, gains: Vector) -> bool:
        """Whether an element has outweighed the first penalty, which no filter can refuse yet.

        That penalty suits the slopes at the start. So only a concave element gains more than it
        pays for a move of a whole scale.
        """
        progress = self.progress
        moves = (first.values - progress.targets) / progress.scales
        costs = (progress.weights() * progress.scales * moves) ** 2
        return any(
            largest(moves[own]) > 1 and gain > _OUTWEIGHS * costs[own].sum()
            for gain, own in zip(gains, self.state.network.slots)
        )

    def _has_broken_down(self) -> bool:
        """Within a tiny radius, the multipliers grow without end, and the models with them."""
        progress, first = self.progress, self.state.meaning.objective_scale
        # Large ones may yet prove a conflict.
        may_conflict = self.standing().offset > NEAR or progress.hopeless_steps
        growth = progress.objective_scale / max(first, abs(self.state.objective))
        has_diverged = growth > (_DIVERGED**2 if may_conflict else _DIVERGED)
        return self._may_start_over() and (has_diverged or progress.rejections >= _MOST_REJECTIONS)

    def _note_best(self) -> None:
        progress = self.progress
        if progress.iterate and not progress.rejections:
            cost = _INFEASIBILITY_COST * self.state.meaning.objective_scale
            merit = self.state.objective + cost * self.standing().infeasibility
            if not (progress.best and progress.best[0] <= merit):
                progress.best = merit, progress.iterate.values

    def _may_start_over(self) -> bool:
        return self.progress.restarts < _RESTARTS and bool(self.progress.best)

    def _start_over(self) -> None:
        """From the best answers, with nothing else that has been learned."""
        state, last = self.state, self.progress
        assert last.best
        state.multipliers = 0 * state.multipliers
        self.progress = MasterState(
            targets=last.best[1],
            slot_multipliers=0 * last.slot_multipliers,
            scales=self._poser.scales(last.best[1], 0 * last.scales),
            objective_scale=objective_reference(
                last.best[0] + state.meaning.constant, state.meaning.objective_scale
            ),
            filter=Filter.empty(last.filter.signed_violations.shape[1]),
            restarts=last.restarts + 1,
        )
        self._gain = np.inf
        self._stall.clear()

    def _ask_elements(self) -> Iterate | None:
        """Their answers to the round that is posed. None if an analysis fails."""
        state, progress, network = self.state, self.progress, self.state.network
        weights = progress.weights(progress.stiffenings(network.slots))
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
        state.values[network.free] = progress.targets[network.free]
        state.values[:] = network.with_nearest_free_values(state.values)
        if None in replies.values():
            return None
        costs = [reply.sensitivity.violation_cost for reply in self.replies if reply.sensitivity]
        return Iterate(
            values=state.values.copy(),
            objective=state.objective + sum(costs) + self.outside.value(state.values),
            violations=np.r_[state.inconsistency, [reply.infeasibility for reply in self.replies]],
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

    def _acceptance(self) -> Acceptance:
        state, progress, count = self.state, self.progress, len(self.replies)
        row_scales = np.r_[progress.scales[state.network.responses], np.ones(count)]
        rise = _SLIGHT_RISE * state.tol * min(progress.objective_scale, self.objective_reference())
        of_objective = self.noise() + ROUNDING * abs(state.objective) + rise
        of_rows = (
            np.r_[self.link_noise(), np.zeros(count)] + _SLIGHT_VIOLATION * state.tol * row_scales
        )
        return Acceptance(progress, state.multipliers, row_scales, np.r_[of_objective, of_rows])

    def _show_weights(self) -> None:
        progress = self.progress
        self.state.weights = progress.weights(progress.stiffening)[self.state.network.responses]
