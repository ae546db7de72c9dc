"""The rounds of `autonomous`: all elements solve, and the master problem sets the next targets."""

import os
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from openmdao_atc.methods.autonomous.blocks import refitted, restiffened
from openmdao_atc.methods.autonomous.master import Master, Step
from openmdao_atc.methods.course import Setting, Standing
from openmdao_atc.methods.rounds import LinkRounds, Rule
from openmdao_atc.numerics.arrays import Matrix, Vector, join, largest, peaks
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.protocol.element import Task
from openmdao_atc.protocol.network import Penalty

def P(k, v): return float(os.environ.get(k, v))
# ρ, in levels per size squared. Near 1, nonconvex subproblems run away.
_STIFFNESS = P("K", 10.0)
# In sizes.
_FIRST_RADIUS, _LARGEST_RADIUS = P("R0", 0.5), 4.0
# In levels: the most that a link which can't close is repriced by, and the most it can come to.
_DUAL_RADIUS, _DEAREST = P("DR", 2.0), 1e12
# The share of the last step's slope that holds back the next, where no curvature is known.
_DAMPING = P("DA", 0.03)
# Leads from the check that are followed without the objective falling.
_LEADS = 3


@dataclass
class Progress:
    """What one round leaves for the next. Arrays are over the network's values, or its slots."""

    targets: Vector
    prices: Vector
    sizes: Vector
    #: What the objective changes by over one size of the dearest link.
    level: float
    #: Of the last answers that were accepted: the values, and the prices that they were given at.
    values: Vector
    slopes: Vector
    #: Their objective, the bounds' reactions, and the multipliers that they answered.
    objective: float
    reactions: Vector
    multipliers: Vector
    #: Per element, at the penalty that `level` and `sizes` give.
    blocks: list[Matrix]
    radius: float = _FIRST_RADIUS
    #: Of the last step: its length, and the merit where it began and where it should end.
    length: float = 1.0
    merit: float = np.inf
    promised: float = np.inf
    damping: float = 0.0
    #: How often running the answers have been rejected.
    rejections: int = 0
    is_first: bool = True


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
        self._is_wary = is_copied[network.value_subjects] | (self._lower > 0)
        #: What the last master problem could gain, and the objective at each lead from the check.
        self._gain = np.inf
        self._leads: list[float] = []

    def start(self) -> None:
        state, network = self.state, self.state.network
        values, sizes, level = state.values.copy(), self._sizes(state.values, P("SS", 2) * self.setting.sizes), state.meaning.level
        prices = -(state.multipliers @ self._matrix)[self._slots]
        blocks = [np.eye(own.size) * _STIFFNESS / (1 + _STIFFNESS) for own in network.slots]
        self.progress = Progress(values, prices, sizes, level, values, prices, 0.0, 0 * prices, state.multipliers, blocks)
        self._pose()
        super().start()

    def advance(self) -> None:
        self.free_copies()
        self._solve()
        if self._judge_step():
            self._learn()
        self._step()
        self.method.update(self.state)

    def looks_optimal(self, allowed: float, caution: float) -> bool:
        state, meaning = self.state, self.state.meaning
        worth = max(
            abs(state.objective + meaning.constant),
            1e-2 * self.progress.level,
            state.tol * meaning.level,
        )
        return self._gain <= allowed * worth and not self.progress.rejections

    def go_on_from(self, points: list[Vector], values: Vector) -> None:
        """Only the targets follow the lead."""
        progress, network = self.progress, self.state.network
        is_link = ~np.isin(network.value_subjects, network.subjects[network.spans])
        progress.targets = np.where(is_link, values, progress.targets)
        progress.radius, progress.merit = max(progress.radius, _FIRST_RADIUS), np.inf
        self._leads.append(self.state.objective)
        if len(self._leads) >= _LEADS:
            gain = self._leads[-_LEADS] - self._leads[-1]
            self.takes_leads = gain > self.state.tol * self.worth()
        self._recent.clear()

    def checkpoint(self) -> dict[str, Any]:
        return super().checkpoint() | {"progress": vars(self.progress)}

    def resume(self, checkpoint: dict[str, Any]) -> None:
        self.progress = Progress(**checkpoint["progress"])

    def _solve(self) -> None:
        state, progress, network = self.state, self.progress, self.state.network
        weights, tasks = np.sqrt(self._rho() / 2), {}
        for e, own in enumerate(network.slots):
            penalty = Penalty(progress.targets[own], progress.prices[own], weights[own])
            tasks[e] = Task(state.round, penalty, None, self.keep, progress.level, True, progress.rejections > 0)
        replies = self.executor.require("solve", {e: (task,) for e, task in tasks.items()})
        for (e, task), reply in zip(tasks.items(), replies):
            self._accept(e, reply, task.penalty.gradient(reply.responses))
        state.values[network.free] = progress.targets[network.free]

    def _judge_step(self) -> bool:
        """Let the radius follow the length over which the master problem's promises hold."""
        state, progress = self.state, self.progress
        if progress.merit < np.inf:
            merit = self._merit(state.objective, state.inconsistency)
            noise = 1e-13 * max(abs(merit), progress.level)
            ratio = (progress.merit - merit + noise) / (abs(progress.merit - progress.promised) + noise)
            self._ratio = ratio
            if ratio < 0.1:
                progress.radius = max(progress.length / 2, progress.radius / 4)
            elif ratio > 0.5 and progress.length > 0.7 * progress.radius:
                progress.radius = min(progress.radius * (4 if progress.radius < 0.1 else 2), _LARGEST_RADIUS)
        network = state.network
        if network.free.size:  # They go where the links are closest.
            even = 0 * state.multipliers, np.ones(network.rows)
            best = network.penalty(network.free, state.values, *even).minimizer()
            state.values[network.free] = np.clip(best, network.lower, network.upper)
        of_rows = progress.sizes[network.responses]
        gap, before = (largest(network.matrix @ v / of_rows) for v in (state.values, progress.values))
        is_rejected = progress.merit < np.inf and ratio < 0 and gap > max(before, P("FAR", 0.2)) and progress.rejections < 4
        progress.rejections = progress.rejections + 1 if is_rejected else 0
        if is_rejected:
            progress.radius = progress.length / P("RS", 2.5)
        return not is_rejected

    def _learn(self) -> None:
        """Each element's block, and its slopes, at the next round's penalty."""
        progress, rho = self.progress, self._rho()[self._slots]
        answers, slopes = self.state.values[self._slots].copy(), -self.prices[self._slots]
        progress.reactions = 0 * slopes
        for e, own in enumerate(self.state.network.slots):
            if told := self.replies[e].sensitivity:
                progress.blocks[e] = told.block
                progress.reactions[own] = told.reactions
            elif not progress.is_first and own.size:
                root = np.sqrt(rho[own])
                move = root * (answers[own] - progress.values[own])
                shift = move + (slopes[own] - progress.slopes[own]) / root
                progress.blocks[e] = refitted(progress.blocks[e], shift, move)
        progress.values, progress.slopes = self.state.values.copy(), slopes
        progress.objective, progress.multipliers = self.state.objective, self.state.multipliers
        progress.is_first = False

    def _step(self) -> None:
        state, progress, slots = self.state, self.progress, self._slots
        sizes, level = progress.sizes, progress.level
        of_rows = sizes[state.network.responses]
        inconsistency = self._matrix @ progress.values
        gaps = inconsistency / of_rows
        wary = np.where(self._is_wary, np.maximum(P("W", 0.7) * np.abs(progress.values), 0.05 * self.setting.sizes), np.inf) / sizes
        master = Master(
            matrix=self._matrix,
            gaps=gaps,
            multipliers=progress.multipliers * of_rows / level,
            slopes=(progress.slopes + progress.reactions) * sizes[slots] / level,
            blocks=progress.blocks,
            stiffness=_STIFFNESS,
            wary=wary * np.where(progress.values < 0, -1.0, 1.0),
            least=(self._lower - progress.values) / sizes,
            most=(self._upper - progress.values) / sizes,
        )
        radius = progress.radius = max(progress.radius, min(P("RG", 1.0) * largest(gaps), _FIRST_RADIUS) * (not progress.rejections), 1e-9)
        dual_radius = min(_STIFFNESS * radius, _DUAL_RADIUS)
        guess = float(np.clip(progress.length, 1e-5, 1.0))
        damping = max(progress.damping, 1e-9)
        step = master.solve(radius, dual_radius, damping, guess)
        if step is None:
            step = self._first_order_step(master)
        length = progress.length = largest(step.move[slots])
        most = _DEAREST * state.meaning.level / level
        state.multipliers = np.clip(step.multipliers, -most, most) * level / of_rows
        progress.targets = progress.values + step.move * sizes
        progress.prices = np.clip(step.prices, -most, most) * level / sizes[slots]
        gain = abs(step.change + step.multipliers @ (step.gaps - gaps))
        progress.damping = _DAMPING * gain / max(np.abs(step.move[slots]).sum(), 1e-300) / max(radius, _FIRST_RADIUS)
        is_held = length > 0.99 * radius
        self._gain = level * (gain / (min(radius, 1.0) if is_held else 1.0) + np.abs(step.multipliers) @ np.abs(gaps))
        if os.environ.get("DBG"):
            print(f"   ratio {getattr(self, '_ratio', 0):.2g} radius {radius:.1e} len {length:.1e} gap {largest(gaps):.1e}->{largest(step.gaps):.1e} level {level:.1e} gain {gain:.1e} dl {largest(step.multipliers - master.multipliers):.1e} told {sum(r.sensitivity is not None for r in self.replies)}/{len(self.replies)} dmax {max(largest(np.linalg.eigvalsh(b)) for b in progress.blocks):.2f} off {largest((state.values - self._t)[slots] / sizes[slots]) if hasattr(self, '_t') else 0:.1e}")
            self._t = progress.targets
        self._rescale()
        progress.merit = self._merit(progress.objective, inconsistency)
        progress.promised = self._merit(progress.objective + level * step.change, step.gaps * of_rows)

    def _first_order_step(self, master: Master) -> Step:
        """ADMM's: the master problem of indifferent elements, with the penalty as its curvature."""
        blocks = [np.eye(len(block)) / 2 for block in master.blocks]
        step = replace(master, blocks=blocks).solve(np.inf, 1e6, 0.0, 1.0)
        none = np.zeros(master.least.size)
        return step or Step(none, master.multipliers, master.slopes, 0.0, master.gaps)

    def _rescale(self) -> None:
        """The penalty follows the prices, so that no price can push an element far off."""
        progress, before = self.progress, self._rho()
        progress.sizes = self._sizes(np.maximum(abs(progress.values), abs(progress.targets)), progress.sizes)
        dearest = largest(progress.prices * progress.sizes[self._slots])
        concave = max(largest(np.linalg.eigvalsh(block)) for block in progress.blocks)
        wanted = max(dearest, progress.level * (1 - 1 / max(concave, 1.0)) * P("CC", 4), 1e-12 * self.state.meaning.level)
        wanted = max(wanted, P("RL", 2) * progress.level * (progress.rejections > 0))
        level = float(np.clip(wanted, progress.level / P("LF", 3), progress.level * 10))
        progress.damping *= progress.level / level
        progress.level = level
        ratios = self._rho() / before
        for e, own in enumerate(self.state.network.slots):
            if own.size:
                progress.blocks[e] = restiffened(progress.blocks[e], ratios[own])
        self._pose()

    def _pose(self) -> None:
        self.state.weights = np.sqrt(self._rho()[self.state.network.responses] / 2)

    def _merit(self, objective: float, inconsistency: Vector) -> float:
        """The augmented Lagrangian."""
        state = self.state
        penalty = np.sum((state.weights * inconsistency) ** 2)
        return float(objective + state.multipliers @ inconsistency + P("MP", 1) * penalty)

    def _rho(self) -> Vector:
        return _STIFFNESS * self.progress.level / self.progress.sizes**2

    def _sizes(self, values: Vector, before: Vector) -> Vector:
        """One for all the values that stand for the same thing."""
        network = self.state.network
        subjects = network.value_subjects
        least = np.maximum(P("SF", 0.1) * self.setting.sizes, before / P("SS", 2))
        return peaks(subjects, np.maximum(least, np.abs(values)), network.rows)[subjects]
