"""The default method's rounds: what it asks of the elements, and what it makes of their answers."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from openmdao_atc.methods.descent import Descent
from openmdao_atc.methods.filter import Filter, Gauge
from openmdao_atc.methods.joint_model import FENCES, Found, JointModel, Trial
from openmdao_atc.methods.restoration import Restoration
from openmdao_atc.methods.state import State
from openmdao_atc.numerics import influence
from openmdao_atc.numerics.arrays import Vector, largest
from openmdao_atc.numerics.local import Sample
from openmdao_atc.numerics.network import Pull
from openmdao_atc.numerics.request import Request
from openmdao_atc.scaling.functions import joint_sizes
from openmdao_atc.scaling.sizes import Sizing

# The subproblems' penalty, 2 w^2, in levels. Near 1, nonconvex subproblems run away.
_STIFFNESS = 30.0
# Limits on a step, in sizes.
_FIRST_RADIUS, _SMALLEST_RADIUS, _LARGEST_RADIUS = 0.5, 1e-8, 4.0
# The share of the last step's slope that holds back the next, where no curvature is known yet.
_DAMPING = 0.3
# An inner solve stops at this share of the last step's gain: the next targets will differ anyway.
_NEGLIGIBLE, _INNER_ITERATIONS = 0.05, 1
# A price may reach `_GROWTH * previous + _JUMP` levels. Unbounded, one bad linearization throws it
# so far that the next subproblems and Hessians are useless.
_GROWTH, _JUMP = 3.0, 10.0
# A step that can mend less than this share of the violation, per size, starts restoration.
_HOPELESS = 0.02
# How often restoration leaps from where it has come to rest.
_LEAPS = 3
_BACKTRACKS = 12
# A variable whose size has fallen to this share may be on its way to zero.
_DWINDLED = 1e-2


@dataclass
class Progress:
    """What lasts from round to round. Arrays are over the joint unknowns or functions."""

    sizes: Vector
    #: The largest sizes so far.
    peaks: Vector
    row_sizes: Vector
    #: The Lagrangian's: its weights, and its curvature in each unknown.
    weights: Vector
    curvatures: Vector
    barred: Filter
    level: float = 1.0
    radius: float = _FIRST_RADIUS
    #: Of the last step: its length, its slope, and the gain that it promised, in levels.
    length: float = 1.0
    slope: float = np.inf
    gain: float = 1.0
    #: The optimality that the check is expected to find now.
    forecast: float = np.inf
    #: While only feasibility is sought, the violation that must be halved. Otherwise 0.
    restoring: float = 0.0
    leaps: int = 0
    #: Rounds running in which no step was found.
    failures: int = 0


class Coordinator:
    def __init__(self, state: State, progress: Progress | None = None) -> None:
        self._state, self._joint = state, state.joint
        weights = np.eye(1, self._joint.row_lower.size)[0]
        weights[self._joint.links] = state.multipliers
        self.progress = progress or Progress(
            state.sizes,
            state.sizes,
            np.ones(weights.size),
            weights,
            0 * state.sizes,
            Filter.empty(weights.size),
        )
        state.sizes = self.progress.sizes
        #: Where the elements stood before their solves.
        self._base = list(state.samples), state.free

    @classmethod
    def resumed(cls, state: State, stored: dict[str, Any]) -> "Coordinator":
        return cls(state, Progress(**{**stored, "barred": Filter(**stored["barred"])}))

    def export(self) -> dict[str, Any]:
        return {**vars(self.progress), "barred": vars(self.progress.barred)}

    @property
    def is_stuck(self) -> bool:
        return self.progress.failures >= (1 if self.progress.restoring else 3)

    def request(self, element: int) -> Request:
        state, progress, joint, network = (
            self._state,
            self.progress,
            self._joint,
            self._joint.network,
        )
        sample, slots = state.samples[element], network.slots[element]
        sizes, weights = progress.sizes[joint.spans[element]], np.zeros(slots.size)
        places = np.repeat(np.arange(slots.size), network.row_counts[slots])
        np.maximum.at(weights, places, state.weights[network.rows_of(slots)])
        held = joint.unknowns[slots]
        bends = np.bincount(joint.kin, progress.curvatures)[joint.kin[held]] * (held >= 0)
        weights = np.maximum(weights, np.sqrt(3.0 * bends / 2))
        limit = min(progress.radius, _FIRST_RADIUS) * sizes
        # Analyses are often singular at zero, so only the joint step takes a variable near it.
        domain = state.elements.domains[element]
        wary = ~domain.is_design | (domain.lower > 0)
        limit[wary] = np.minimum(limit, np.maximum(0.5 * np.abs(sample.x), 1e-3 * sizes))[wary]
        gain = progress.gain * progress.level / len(state.samples)
        return Request(
            start=sample.x,
            pull=Pull(sample.slots, -network.prices(slots, progress.weights[joint.links]), weights),
            history=state.histories[element],
            sizes=sizes,
            level=progress.level,
            multipliers=progress.weights[joint.constraints[element]],
            objective_weight=progress.weights[0],
            reach=self._guess,
            move_limit=limit,
            negligible=max(_NEGLIGIBLE * gain, 1e-300),
            iterations=_INNER_ITERATIONS,
        )

    def update(self) -> None:
        """After the elements' solves. They and the step from them count as one step."""
        state, joint, base = self._state, self._joint, self._base
        state.values[joint.network.free] = base[1]
        if not all(np.array_equal(new.x, old.x) for new, old in zip(state.samples, base[0])):
            earlier, before = replace(self.progress), joint.values(*base)
            self.progress.barred = earlier.barred.adding(before[0], joint.excess(before))
            if self._are_solutions_better(before) and state.linearize() and self._step(True):
                return self._settle()
            self.progress = earlier
            state.move_to(*base)
        self.step()

    def step(self) -> None:
        """Move the elements by the joint step, or else find out that there is none."""
        state, progress = self._state, self.progress
        if not state.linearize():
            state.retreat()
            progress.radius, progress.forecast = max(progress.length / 4, _SMALLEST_RADIUS), np.inf
        elif not self._step(False):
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
        progress.sizes = np.maximum(progress.sizes, 10 * np.abs(step))
        progress.barred, progress.failures = Filter.empty(progress.weights.size), 0
        progress.radius, progress.slope = max(progress.radius, _FIRST_RADIUS), 0.0
        self._settle()

    @property
    def _guess(self) -> float:
        return float(np.clip(self.progress.length, 1e-4, 1.0))

    def _settle(self) -> None:
        state, progress, links = self._state, self.progress, self._joint.links
        self._base, state.sizes = (list(state.samples), state.free), progress.sizes
        state.multipliers = progress.weights[links] * progress.weights[0]
        state.weights = np.sqrt(_STIFFNESS * progress.level / 2) / progress.row_sizes[links]

    def _are_solutions_better(self, before: Vector) -> bool:
        state, joint, progress = self._state, self._joint, self.progress
        after = joint.values(state.samples, state.free)
        if progress.restoring:
            factors = joint.urgency / progress.row_sizes
            now, earlier = (np.linalg.norm(factors * joint.excess(v)) for v in (after, before))
            return bool(now < 0.9 * earlier)
        gauge = Gauge(progress.row_sizes, progress.level, state.tol)
        # The joint step closes the links by their linear models, so they must not open far.
        opened = np.abs(after - before)[joint.links] / progress.row_sizes[joint.links]
        if largest(opened) > 0.1 * min(progress.length, 1.0):
            return False
        return progress.barred.admits(after[0], joint.excess(after), gauge)

    def _step(self, is_tentative: bool) -> bool:
        state, progress, model = self._state, self.progress, self._model()
        progress.forecast = np.inf
        found = None if progress.restoring else self._descend(model, is_tentative)
        is_infeasible = largest(model.excesses / model.row_sizes) > max(0.1 * state.tol, 1e-12)
        if not found and (progress.restoring or (is_infeasible and not is_tentative)):
            found = self._restore(model)
        if found:
            trial = self._at_origin(model, found.trial) or found.trial
            state.move_to(trial.samples, trial.free)
            self._adapt_radius(found)
            progress.failures = 0
        return found is not None

    def _at_origin(self, model: JointModel, trial: Trial) -> Trial | None:
        """With the variables that dwindle away put at zero, if that is no worse.

        Near an optimum at the origin every round looks like the last, only smaller.
        """
        progress, point = self.progress, model.point + trial.step * model.sizes
        progress.peaks = np.maximum(progress.peaks, model.sizes)
        dwindling = (model.sizes < _DWINDLED * progress.peaks) & (
            np.abs(point) < np.abs(model.point)
        )
        if not dwindling.any():
            return None
        small = np.abs(point) < _DWINDLED * progress.peaks
        zeroed = model.attempt(
            np.where(small, -model.point / model.sizes, trial.step), zeroed=small
        )
        if zeroed is None:
            return None
        before, after = (np.abs(self._joint.excess(t.values)) for t in (trial, zeroed))
        is_worse = (after - before) @ (1 / model.row_sizes) > 0
        allowed = 10 * np.abs(progress.weights) @ before
        if is_worse or zeroed.values[0] > trial.values[0] + allowed:
            return None
        if None in self._state.elements.linearize([sample.x for sample in zeroed.samples]):
            progress.peaks = np.where(small, model.sizes, progress.peaks)
            return None
        progress.barred = Filter.empty(progress.weights.size)
        return zeroed

    def _model(self) -> JointModel:
        state, progress, joint = self._state, self.progress, self._joint
        values, jacobian = joint.values(state.samples, state.free), joint.jacobian(state.samples)
        if state.round:
            sizing = Sizing(joint, joint.point(state.samples, state.free), values, jacobian)
            progress.sizes = sizing.next(progress.sizes, progress.weights, progress.curvatures)
        # The violation that restoration lowers stays the same, until it leaps.
        if not progress.restoring or progress.slope == 0:
            progress.row_sizes = joint_sizes(joint, jacobian, progress.sizes, joint.excess(values))
        return JointModel(state, jacobian, progress.sizes, progress.row_sizes)

    def _aim(self, model: JointModel) -> Descent | None:
        progress = self.progress
        for _ in range(2):
            descent, earlier = (
                Descent(model, progress.weights, progress.level, self._state.tol),
                progress.weights,
            )
            slope = min(progress.slope * _DAMPING, float(np.abs(descent.gradient).mean()) or 0.1)
            damping = max(slope / max(progress.radius, _FIRST_RADIUS), 1e-9)
            # Far from feasible, the shortest way there is safer than the one the model favours.
            at_stake = np.abs(earlier[1:]) @ np.abs(model.excesses[1:]) / descent.level
            damping += 1.0 * at_stake / model.sizes.size
            if not descent.aim(progress.radius, damping, self._guess):
                return None
            most = _GROWTH * np.abs(earlier) + _JUMP * descent.level / model.row_sizes
            progress.weights, progress.level = np.clip(descent.weights, -most, most), descent.level
            progress.curvatures = descent.diagonal / model.sizes**2
            change = np.abs(progress.weights - earlier) @ model.row_sizes
            if change <= 0.5 * (np.abs(earlier) @ model.row_sizes):
                break  # Otherwise the curvature was weighed by prices that no longer hold.
        return descent

    def _descend(self, model: JointModel, is_tentative: bool) -> Found | None:
        progress, tol = self.progress, self._state.tol
        descent = self._aim(model)
        for _ in range(FENCES):
            if not (descent and model.fence(descent.step)):
                break
            descent = self._aim(model)
        if descent is None:
            return None
        step = descent.step
        hope = _HOPELESS * min(descent.violation, progress.radius)
        if descent.is_unmet and descent.violation > tol and descent.mendable(step) < hope:
            return None
        progress.gain = abs(
            descent.expected(step) + descent.prices @ (model.excesses / model.row_sizes)
        )
        found = descent.search(step, progress.barred, 2 if is_tentative else _BACKTRACKS)
        if not (found or is_tentative) and descent.convex_step is not None:
            step = descent.convex_step
            found = descent.search(step, progress.barred, 4)
        progress.forecast = self._forecast(descent, found)
        if not is_tentative and (not found or found.share < 0.1):
            self._learn_from(descent.refused)
        if not found:
            progress.radius = max(min(progress.radius, model.length(step)) / 10, _SMALLEST_RADIUS)
            return None
        if not descent.descends(found.share * step):
            progress.barred = progress.barred.adding(model.values[0], model.excesses)
        progress.slope = progress.gain / max(np.abs(step[: self._joint.free.start]).sum(), 1e-300)
        return found

    def _restore(self, model: JointModel) -> Found | None:
        progress, joint, tol = self.progress, self._joint, self._state.tol
        restoration = Restoration(model)
        if not progress.restoring:
            progress.barred = progress.barred.adding(model.values[0], model.excesses)
            progress.restoring, progress.radius = (
                restoration.violation,
                max(progress.radius, _FIRST_RADIUS),
            )
        progress.weights, progress.level, progress.slope = restoration.weights, 1.0, np.inf
        progress.gain = restoration.violation
        progress.curvatures = restoration.diagonal / model.sizes**2
        found = restoration.search(progress.radius) if restoration.violation else None
        is_slight = restoration.violation <= 10 * tol
        if not found and not is_slight and progress.leaps < _LEAPS:
            progress.leaps, progress.radius, progress.slope = progress.leaps + 1, 1.0, 0.0
            found = restoration.leap(progress.leaps)
        values = found.trial.values if found else model.values
        left, gauge = restoration.violation_of(values), Gauge(model.row_sizes, 0.0, tol)
        admitted = progress.barred.admits(values[0], joint.excess(values), gauge)
        if (
            left <= 0.1 * tol
            or (is_slight and not found)
            or (admitted and left <= 0.5 * progress.restoring)
        ):
            progress.barred = progress.barred if admitted else Filter.empty(values.size)
            progress.restoring, progress.weights, progress.slope = (
                0.0,
                np.eye(1, values.size)[0],
                np.inf,
            )
        return found

    def _adapt_radius(self, found: Found) -> None:
        progress, radius = self.progress, self.progress.radius
        if found.share < 1:
            radius = max(min(radius, 2 * found.length), radius * 0.25, _SMALLEST_RADIUS)
        elif found.quality > 0.3 and found.length > 0.7 * radius:
            is_exact = abs(found.quality - 1) < 0.05
            radius *= 4 if is_exact or radius < 0.2 else 2
            radius = min(radius, _LARGEST_RADIUS * (8 if is_exact else 1))
        progress.radius = min(radius, max(_LARGEST_RADIUS, 4 * found.length))
        progress.length = found.length / min(1.0, 10 * found.share) ** 1

    def _learn_from(self, refused: Trial | None) -> None:
        """A refused point close by has the slopes that the model lacks, as beyond a kink."""
        state = self._state
        for element, sample in enumerate(
            state.elements.linearize([s.x for s in refused.samples]) if refused else ()
        ):
            if sample:
                state.remember(element, sample)
                state.remember(element, state.samples[element])

    def _forecast(self, descent: Descent, found: Found | None) -> float:
        """What the check would make of the gain and the slope that this step set out to remove."""
        model, progress, state, level = descent.model, self.progress, self._state, descent.level
        own = np.abs(model.point) / model.sizes
        swings = (abs(model.matrix) @ np.maximum(own, 1e-3)) * model.row_sizes
        variation, priced = (
            swings[0] + descent.diagonal @ own**2,
            np.abs(descent.weights[1:]) @ swings[1:],
        )
        values = found.trial.values if found else model.values
        worth = influence.worth(
            values[0] + state.meaning.constant, swings[0], variation, priced, state.tol
        )
        is_held = model.length(descent.step) > 0.99 * progress.radius
        gain = progress.gain * level / worth / (min(progress.radius, 1.0) if is_held else 1.0)
        slope = (
            np.linalg.norm(np.bincount(self._joint.kin, descent.curvature @ descent.step))
            * level
            / worth
        )
        unmet = np.abs(descent.weights) @ np.abs(self._joint.excess(values)) / worth
        return float(
            max(
                gain,
                unmet,
                1e-5 * slope**2 / state.tol if found and found.share == 1 else 0,
            )
        )
