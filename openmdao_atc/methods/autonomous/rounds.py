"""The rounds of `autonomous`: all elements solve, and the master problem sets the next targets."""

from dataclasses import replace
from typing import Any

import numpy as np

from openmdao_atc.methods.autonomous.blocks import refitted
from openmdao_atc.methods.autonomous.master import Master, Step
from openmdao_atc.methods.autonomous.progress import FIRST_RADIUS, STIFFNESS, MasterState
from openmdao_atc.methods.course import Setting, Standing
from openmdao_atc.methods.rounds import LinkRounds, Rule
from openmdao_atc.nlp.sqp.stall import StallTest
from openmdao_atc.numerics.arrays import Vector, join, largest, peaks
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.protocol.element import Element, Task
from openmdao_atc.protocol.network import Penalty
from openmdao_atc.protocol.snapshot import ElementSnapshot

# In levels: the most that a link which can't close is repriced by, and the most it can come to.
_DUAL_RADIUS, _DEAREST = 2.0, 1e12
# The share of the last step's slope that holds back the next, where no curvature is known.
_DAMPING = 0.03
# Answers that are worse, and this many sizes apart, are given up, but only so often running.
_TORN, _REJECTIONS, _RUNAWAY = 0.05, 4, 3.0
# Analyses are often singular at zero, so an output or a thickness loses at most this share a step.
_SHRINK, _LAST_STRETCH = 0.7, 0.05
# A link's size follows its value down by halves, and to this share of its first size.
_SMALLEST = 0.1
# Leads from the check that are followed without the objective falling.
_LEADS = 3
# A gain of no more than this many times the noise is not sought. The steps then close the gaps.
_LAST_GAIN = 10.0
# In sizes, a move that only refines the last run's answer.
_STILL = 1e-3


class AutonomousRounds(LinkRounds):
    takes_leads = True

    def __init__(self, method: Rule, setting: Setting) -> None:
        super().__init__(method, setting)
        network = setting.network
        self._slots = slice(network.matrix.shape[1] - network.free.size)
        self._matrix = Triplets.of(network.matrix)
        self._lower = np.r_[join(own.lower for own in self.descriptions), network.lower]
        self._upper = np.r_[join(own.upper for own in self.descriptions), network.upper]
        is_output = np.r_[join(own.is_computed for own in self.descriptions), 0 * network.free]
        is_copied = peaks(network.value_subjects, is_output, network.rows) > 0
        is_copied[network.subjects[network.spans]] = False
        self._keeps_sign = is_copied[network.value_subjects] | (self._lower > 0)
        #: What the last master problem could gain, and the objective at each lead from the check.
        self._gain = np.inf
        self._leads: list[float] = []
        self._stall, self._is_warm = StallTest(setting.tol), False

    def start(self) -> None:
        state, values = self.state, self.state.values.copy()
        slot_multipliers = -(state.multipliers @ self._matrix)[self._slots]
        self.progress = MasterState(
            targets=values,
            slot_multipliers=slot_multipliers,
            scales=self._scales(values, self.setting.scales),
            objective_scale=state.meaning.objective_scale,
            values=values,
            slopes=slot_multipliers,
            objective=0.0,
            reactions=0 * slot_multipliers,
            multipliers=state.multipliers,
            blocks=[np.eye(own.size) * STIFFNESS / (1 + STIFFNESS) for own in state.network.slots],
        )
        self._show_weights()
        super().start()

    def start_warm(self, elements: list[ElementSnapshot], progress: dict[str, Any] | None) -> None:
        super().start_warm(elements, progress)
        if progress:
            # The old answers are another problem's, so no block is fitted to the change from them.
            kept = (
                "slot_multipliers",
                "scales",
                "objective_scale",
                "least_objective_scale",
                "blocks",
                "damping",
            )
            self.progress = replace(self.progress, **{key: progress[key] for key in kept})
            self._is_warm = True
            self._show_weights()

    def advance(self) -> None:
        self.free_copies()
        if not self._all_answer():
            self._reject()
        elif self._accepts_answers():
            self._learn()
        self._step()
        self.method.update(self.state)

    def is_stuck(self, standing: Standing, is_infeasible: bool, tolerance_factor: float) -> bool:
        objective = self.state.objective + self.state.meaning.constant
        self._stall.note(objective, np.array([standing.infeasibility]))
        is_lost = self._stall.has_stalled(tolerance_factor, np.ones(1), self.noise())
        return super().is_stuck(standing, is_infeasible, tolerance_factor) or is_lost

    def looks_optimal(self, allowed: float, tolerance_factor: float) -> bool:
        state, meaning = self.state, self.state.meaning
        objective_reference = max(
            abs(state.objective + meaning.constant),
            1e-2 * self.progress.objective_scale,
            state.tol * meaning.objective_scale,
        )
        # An objective that still falls a hundredfold a round has not shown its size yet.
        scales = [abs(objective) for objective in self._stall.objectives][-2:]
        is_collapsing = scales[-1] < 0.01 * scales[0]
        enough = allowed * objective_reference + _LAST_GAIN * self.noise()
        return self._gain <= enough and not (self.progress.rejections or is_collapsing)

    def go_on_from(self, points: list[Vector], values: Vector) -> None:
        """Only the targets follow the lead."""
        progress = self.progress
        progress.targets = values
        progress.radius, progress.merit = max(progress.radius, FIRST_RADIUS), np.inf
        self._gain = np.inf
        self._leads.append(self.state.objective)
        if len(self._leads) >= _LEADS:
            gain = self._leads[-_LEADS] - self._leads[-1]
            self.takes_leads = gain > self.state.tol * self.objective_reference()
        self._recent.clear()
        self._stall.clear()

    def plain_progress(self) -> dict[str, Any]:
        return dict(vars(self.progress))

    def resume(self, checkpoint: dict[str, Any]) -> None:
        self.progress = MasterState(**checkpoint["progress"])

    def _all_answer(self) -> bool:
        state, progress, network = self.state, self.progress, self.state.network
        weights = np.sqrt(progress.rho / 2)
        tasks = [
            Task(
                state.round,
                Penalty(progress.targets[own], progress.slot_multipliers[own], weights[own]),
                keep=self.keep,
                objective_scale=progress.objective_scale,
                wants_sensitivity=True,
                is_retry=progress.rejections > 0,
            )
            for own in network.slots
        ]
        replies = self.executor.send(Element.solve, {e: (task,) for e, task in enumerate(tasks)})
        for e, reply in replies.items():
            if reply:
                self._accept(e, reply, tasks[e].penalty.gradient(reply.responses))
        state.values[network.free] = progress.targets[network.free]
        return None not in replies.values()

    def _reject(self) -> None:
        self.progress.rejections += 1
        self.progress.least_objective_scale = 2 * self.progress.objective_scale
        self.progress.radius = 0.4 * self.progress.length

    def _accepts_answers(self) -> bool:
        state, progress, network = self.state, self.progress, self.state.network
        ratio = progress.reduction_ratio(
            self._merit(state.objective, state.inconsistency), self.noise()
        )
        progress.follow(ratio)
        state.values[:] = network.with_nearest_free_values(state.values)
        of_rows = progress.scales[network.responses]
        gap, before = (largest(self._matrix @ v / of_rows) for v in (state.values, progress.values))
        # An element that runs away from its targets does far better than was promised.
        is_torn = gap > max(before, _TORN) and (ratio < 0 or (ratio > _RUNAWAY and gap > 1))
        if is_torn and progress.rejections < _REJECTIONS:
            self._reject()
            return False
        progress.rejections = 0
        return True

    def _learn(self) -> None:
        """Each element's block, told or fitted, and the slopes of its optimal objective."""
        progress, rho = self.progress, self.progress.rho
        answers, slopes = self.state.values.copy(), -self.slot_multipliers[self._slots]
        progress.reactions, progress.blocks = 0 * slopes, list(progress.blocks)
        for e, own in enumerate(self.state.network.slots):
            if told := self.replies[e].sensitivity:
                # A team that has not moved has seen no curvature yet, so its old block is better.
                if not (progress.is_first and self._is_warm and self.replies[e].moved < _STILL):
                    progress.blocks[e] = told.block
                progress.reactions[own] = told.reactions
            elif not progress.is_first and own.size:
                root = np.sqrt(rho[own])
                move = root * (answers[own] - progress.values[own])
                shift = move + (slopes[own] - progress.slopes[own]) / root
                progress.blocks[e] = refitted(progress.blocks[e], shift, move)
        progress.values, progress.slopes = answers, slopes
        progress.objective, progress.multipliers = self.state.objective, self.state.multipliers
        progress.is_first = False

    def _master(self) -> Master:
        progress, scales = self.progress, self.progress.scales
        values, of_rows = progress.values, scales[self.state.network.responses]
        to_zero = np.maximum(_SHRINK * np.abs(values), _LAST_STRETCH * self.setting.scales) / scales
        return Master(
            matrix=self._matrix,
            gaps=self._matrix @ values / of_rows,
            multipliers=progress.multipliers * of_rows / progress.objective_scale,
            slopes=(progress.slopes + progress.reactions)
            * scales[self._slots]
            / progress.objective_scale,
            blocks=progress.blocks,
            least=(self._lower - values) / scales,
            most=(self._upper - values) / scales,
            most_down=np.where(self._keeps_sign & (values >= 0), to_zero, np.inf),
            most_up=np.where(self._keeps_sign & (values < 0), to_zero, np.inf),
        )

    def _step(self) -> None:
        progress, master = self.progress, self._master()
        # A step must be free to close the gaps.
        least = 0.0 if progress.rejections else min(largest(master.gaps), FIRST_RADIUS)
        if is_at_floor := self._gain <= _LAST_GAIN * self.noise():
            progress.radius = min(progress.radius, progress.length / 10)
        radius = progress.radius = max(progress.radius, least, 1e-9)
        # A radius that only keeps the steps from chasing noise must not hold back the prices.
        is_free = is_at_floor and not progress.rejections
        step = master.newton_step(
            radius,
            dual_radius=_DUAL_RADIUS if is_free else min(STIFFNESS * radius, _DUAL_RADIUS),
            damping=max(progress.damping, 1e-9),
            guess=float(np.clip(progress.length, 1e-5, 1.0)),
        )
        self._take(step or master.first_order_step(), master.gaps)

    def _take(self, step: Step, gaps: Vector) -> None:
        state, progress, moves = self.state, self.progress, np.abs(step.move[self._slots])
        scales, objective_scale, radius = progress.scales, progress.objective_scale, progress.radius
        of_rows, most = (
            scales[state.network.responses],
            _DEAREST * state.meaning.objective_scale / objective_scale,
        )
        state.multipliers = np.clip(step.multipliers, -most, most) * objective_scale / of_rows
        progress.targets, progress.length = progress.values + step.move * scales, largest(moves)
        progress.slot_multipliers = (
            np.clip(step.slot_multipliers, -most, most) * objective_scale / scales[self._slots]
        )
        gain = abs(step.change + step.multipliers @ (step.gaps - gaps))
        progress.damping = _DAMPING * gain / max(moves.sum(), 1e-300) / max(radius, FIRST_RADIUS)
        held = min(radius, 1.0) if progress.length > 0.99 * radius else 1.0
        held = 1.0 if objective_scale * gain <= self.noise() else held
        self._gain = objective_scale * (gain / held + np.abs(step.multipliers) @ np.abs(gaps))

        spanned = np.maximum(np.abs(progress.values), np.abs(progress.targets))
        least = state.meaning.objective_scale / _DEAREST
        progress.rescale(self._scales(spanned, scales / 2), state.network.slots, least)
        self._show_weights()
        progress.merit = self._merit(progress.objective, gaps * of_rows)
        promised = progress.objective + objective_scale * step.change
        progress.promised = self._merit(promised, step.gaps * of_rows)

    def _show_weights(self) -> None:
        self.state.weights = np.sqrt(self.progress.rho[self.state.network.responses] / 2)

    def _merit(self, objective: float, inconsistency: Vector) -> float:
        """The augmented Lagrangian."""
        state = self.state
        penalty = np.sum((state.weights * inconsistency) ** 2)
        return float(objective + state.multipliers @ inconsistency + penalty)

    def _scales(self, values: Vector, least: Vector) -> Vector:
        """One for all the values that stand for the same thing."""
        network, least = self.state.network, np.maximum(least, _SMALLEST * self.setting.scales)
        subjects = network.value_subjects
        return peaks(subjects, np.maximum(least, np.abs(values)), network.rows)[subjects]
