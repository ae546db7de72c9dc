"""Rounds in which only an element's own optimizer moves it, and only link values pass."""

from collections import deque
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from openmdao_atc.methods.course import Rounds, Setting, Standing
from openmdao_atc.methods.schedules import waves
from openmdao_atc.methods.state import State
from openmdao_atc.nlp.program import NOISES
from openmdao_atc.nlp.reference import objective_reference
from openmdao_atc.numerics.arrays import Vector, join, largest
from openmdao_atc.protocol.element import Element, OpenElement, Reply, Task
from openmdao_atc.protocol.network import COORDINATOR
from openmdao_atc.protocol.snapshot import Detail, ElementSnapshot

# Rounds without progress after which a run counts as stalled, or is tested for a conflict.
_PATIENCE = 5
# A scaled move that is no progress, however loose `tol` is.
_MOTIONLESS = 1e-6
# The curvature, relative to the objective, that turns the dual residual into a predicted decrease.
# It only decides when the check is made.
_CURVATURE = 1e-2
# First-order methods converge slowly, so the prediction must be this far below what is allowed.
MARGIN = 0.2
# Rounds count as feasible while the mean infeasibility per row is below this share of `tol`.
_FEASIBLE = 0.1
# Infeasible rounds must move this much less to count as stalled, or slow progress ends a run.
_STRICTER = 1e-2
# A conflict is suspected once the moves are this small, and the infeasibility keeps this share.
_SLOW, _STAGNANT = 1e-3, 0.9
# The moves must shrink by this factor before the next test, since each costs a check.
_SLOWER = 0.01


class Rule(Protocol):
    """What these rounds need of a `Method`."""

    @property
    def schedule(self) -> str: ...

    def start(self, state: State) -> None: ...

    def update(self, state: State) -> None: ...

    def _task(self, state: State, element: int) -> Task: ...

    def _inner_tolerance(self, state: State) -> float: ...


class _Observation(NamedTuple):
    values: Vector
    multipliers: Vector
    moved: float
    infeasibility: float


class LinkRounds(Rounds):
    def __init__(self, method: Rule, setting: Setting) -> None:
        super().__init__(setting)
        self.method, network = method, setting.network
        #: Each element's last.
        self.replies: list[Reply] = self.executor.require(Element.report, self.executor.to_all())
        self.state = State(
            network=network,
            meaning=setting.meaning,
            tol=setting.tol,
            objectives=np.array([reply.objective for reply in self.replies]),
            values=np.r_[join(reply.responses for reply in self.replies), setting.free],
            multipliers=np.zeros(network.rows),
            weights=np.ones(network.rows),
        )
        #: Per position in the values, the penalty's gradient at its element's last solution.
        self.slot_multipliers = 0 * self.state.values
        self._recent: deque[_Observation] = deque(maxlen=_PATIENCE + 1)
        #: The round of the last test for a conflict, and how far the rounds still moved then.
        self._tested = 0, np.inf

    def start(self) -> None:
        self.method.start(self.state)

    def start_warm(self, elements: list[ElementSnapshot], progress: dict[str, Any] | None) -> None:
        known = {e: (own,) for e, own in enumerate(elements) if own.linearizations}
        self.executor.send(OpenElement.inherit, known)
        self.start()

    def advance(self) -> None:
        self.free_copies()
        self._solve()
        self.method.update(self.state)

    def standing(self) -> Standing:
        state, replies = self.state, self.replies
        noise = self.link_noise()
        offsets = np.maximum(np.abs(state.inconsistency) - noise, 0.0)
        offsets /= self.value_scales()[state.network.responses]
        worst = max(range(len(replies)), key=lambda e: replies[e].violation)
        violation = replies[worst].violation
        is_own = violation >= largest(offsets)
        return Standing(
            violation=violation,
            offset=max(violation, largest(offsets)),
            infeasibility=float(offsets.sum()) + sum(reply.infeasibility for reply in replies),
            culprit=(worst, replies[worst].worst)
            if is_own
            else (COORDINATOR, int(offsets.argmax())),
            magnitude=max(reply.magnitude for reply in replies),
            noise=noise,
        )

    def link_noise(self) -> Vector:
        """Per row, the inconsistency that noise excuses."""
        return NOISES * (abs(self.state.network.matrix) @ self._noises()[1])

    def noise(self) -> float:
        """The noise in the Lagrangian."""
        own, of_values = self._noises()
        return float(np.linalg.norm(np.r_[own, self.slot_multipliers * of_values]))

    def _noises(self) -> tuple[Vector, Vector]:
        """Per element's objective, and per position in the values."""
        own, of_values = np.zeros(len(self.replies)), np.zeros(self.state.values.size)
        for e, (reply, slots) in enumerate(zip(self.replies, self.state.network.slots)):
            if reply.noise is not None:
                own[e], of_values[slots] = reply.noise[0], reply.noise[1:]
        return own, of_values

    def value_scales(self) -> Vector:
        return np.maximum(self.setting.scales, np.abs(self.state.values))

    def is_stuck(self, standing: Standing, is_infeasible: bool, tolerance_factor: float) -> bool:
        state, recent = self.state, self._recent
        moved = max(reply.moved for reply in self.replies)
        recent.append(
            _Observation(
                state.values.copy(), state.multipliers.copy(), moved, standing.infeasibility
            )
        )
        limit, moved = min(state.tol, _MOTIONLESS), self._moved()
        if max(seen.infeasibility for seen in recent) <= _FEASIBLE * state.tol * state.network.rows:
            return moved <= limit * tolerance_factor
        # Multipliers can take many rounds to push an element off a bound.
        multiplier_change = max(largest(seen.multipliers - state.multipliers) for seen in recent)
        return max(moved, multiplier_change) <= _STRICTER * limit

    def looks_optimal(self, allowed: float, tolerance_factor: float) -> bool:
        """By the dual residual: the multipliers of a value's holders must sum to zero."""
        state, network, scales = self.state, self.state.network, self.value_scales()
        subjects, slot_multipliers = network.value_subjects, self.slot_multipliers * scales
        slots = slice(subjects.size - network.free.size)
        imbalances = np.bincount(subjects[slots], slot_multipliers[slots], network.rows)
        imbalances[network.subjects[network.spans]] = 0.0
        # The terms of a spanning constraint need equal multipliers, complementary to its slack.
        shares = network.matrix[network.spans].tocoo()
        own = self.slot_multipliers[shares.col] * shares.data
        is_share = shares.data > 0
        mean = np.bincount(shares.row, own * is_share) / np.bincount(shares.row, is_share)
        lower, upper = (bound[network.spans] for bound in network.row_bounds)
        slacks = network.responses[network.spans]
        room = np.where(mean > 0, upper - state.values[slacks], state.values[slacks] - lower)
        unequal = (own - mean[shares.row]) * is_share * scales[shares.col]
        residuals = np.r_[imbalances, unequal, mean * np.minimum(room, scales[slacks])]
        reference = self.objective_reference()
        squares = residuals @ residuals / reference**2
        if network.coupler is not None:  # Its gradient has changed since the elements saw it.
            squares += sum(reply.moved**2 for reply in self.replies)
        curvature = _CURVATURE * max(1.0, largest(slot_multipliers) / reference)
        weighted = abs(state.multipliers @ state.inconsistency) / reference
        predicted = squares / (2 * curvature) + weighted
        return bool(predicted <= MARGIN * allowed + self.noise() / reference)

    def objective_reference(self) -> float:
        """What a decrease of the objective is relative to."""
        meaning = self.state.meaning
        return objective_reference(self.state.objective + meaning.constant, meaning.objective_scale)

    def suspected_conflict(self, least_infeasible: int) -> int | None:
        """Each test costs a check, so it waits for a stall and for twice as many rounds."""
        offsets, (then, moved_then) = [seen.infeasibility for seen in self._recent], self._tested
        is_slow = self._moved() <= min(_SLOW, _SLOWER * moved_then)
        if not (
            is_slow and min(offsets[1:]) > _STAGNANT * offsets[0] and self.state.round >= 2 * then
        ):
            return None
        self._tested = self.state.round, self._moved()
        return least_infeasible

    def designs(self, rounds: list[int]) -> list[list[Vector]]:
        found = self.executor.require(
            Element.designs, dict.fromkeys(self.executor.everyone, (rounds,))
        )
        return [list(points) for points in zip(*found)]

    def scales(self) -> Vector:
        return join(self.executor.require(Element.scales, self.executor.to_all()))

    def snapshots(self, detail: Detail) -> list[ElementSnapshot]:
        return self.executor.require(Element.snapshot, self.executor.to_all(detail))

    def restore(self, elements: list[ElementSnapshot]) -> None:
        self.free_copies()
        replies = self.executor.require(
            Element.restore, {e: (own,) for e, own in enumerate(elements)}
        )
        for e, reply in enumerate(replies):
            self._accept(e, reply, 0 * reply.responses)

    def _solve(self) -> None:
        state, method = self.state, self.method
        for wave in waves(state, method.schedule, method._inner_tolerance(state)):
            tasks = {e: self._task(e) for e in wave}
            replies = self.executor.require(
                Element.solve, {e: (task,) for e, task in tasks.items()}
            )
            for (e, task), reply in zip(tasks.items(), replies):
                self._accept(e, reply, task.penalty.gradient(reply.responses))
            for e in wave:
                state.settle(e)
            if state.network.coupler is not None:
                self._follow(state.network.coupler)
        state.settle(COORDINATOR)

    def _task(self, element: int) -> Task:
        return replace(self.method._task(self.state, element), keep=self.keep)

    def _follow(self, coupler: int) -> None:
        """Evaluate the coupling functions at the elements' latest values."""
        state, tied = self.state, self.state.network.tied
        task = Task(state.round, state.penalty(coupler), keep=self.keep)
        arguments = state.values[state.network.responses[tied]]
        if found := self.executor.send(OpenElement.follow, {coupler: (arguments, task)})[coupler]:
            reply, slopes = found
            self._accept(coupler, reply, task.penalty.gradient(reply.responses))
            if slopes is not None:  # Only for the record: the multipliers of the tied rows.
                state.multipliers[tied] = -slopes

    def _accept(self, element: int, reply: Reply, slot_multipliers: Vector) -> None:
        state, slots = self.state, self.state.network.slots[element]
        self.replies[element], state.objectives[element] = reply, reply.objective
        state.values[slots], self.slot_multipliers[slots] = reply.responses, slot_multipliers

    def _moved(self) -> float:
        """The largest scaled move over the last few rounds."""
        if len(recent := self._recent) <= _PATIENCE:
            return np.inf
        return max(
            *(largest(seen.values - recent[-1].values) for seen in recent),
            *(seen.moved for seen in list(recent)[1:]),
        )
