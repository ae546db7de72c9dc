"""From the accepted answers to the next round's targets, multipliers, scales and penalty."""

import numpy as np

from openmdao_atc.methods.autonomous.acceptance import FAR, NEAR
from openmdao_atc.methods.autonomous.master import Master, MasterStep
from openmdao_atc.methods.autonomous.state import STIFFNESS, Iterate, MasterState, Prediction
from openmdao_atc.methods.course import Setting
from openmdao_atc.nlp.sqp.model import toward_zero
from openmdao_atc.nlp.sqp.solver import capped_multipliers, proximal_term
from openmdao_atc.nlp.sqp.step import OF_CURVATURE
from openmdao_atc.numerics.arrays import Vector, join, largest, peaks
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.protocol.element import Description
from openmdao_atc.protocol.network import Outside
from openmdao_atc.scaling.variables import OF_CONTEXT

# Near agreement, the radius is at least this many times the gaps. Closing them within a smaller one
# takes multipliers that have nothing to do with the solution's.
_OVER_GAPS = 3.0
# The penalty stays this many times above the most concave element's curvature.
_OVER_CONCAVE = 4.0
# In one round, the objective's scale falls and rises by no more than these factors. Where an
# element's curvature is unknown, it keeps the third share.
_FALL, _RISE, _KEPT = 100.0, 10.0, 0.3
# It stays within this factor of its first value, or diverging multipliers would overflow.
_RANGE = 1e30
# A link's scale follows its value down by halves, and to this share of its first scale.
_SMALLEST = 0.1
# Where nothing depends on it, it grows to no more than this many times that.
_LARGEST = 1e8
# A slope persists if it keeps this share over a step, which is too long for rounding to explain.
_PERSISTS, _SHORT = 0.5, 1e-4


class Poser:
    """Arrays are over the network's values."""

    def __init__(self, setting: Setting, descriptions: list[Description]) -> None:
        self._setting, self._network = setting, setting.network
        network = setting.network
        self._slots = slice(network.matrix.shape[1] - network.free.size)
        self._matrix = Triplets.of(network.matrix)
        self._lower = np.r_[join(own.lower for own in descriptions), network.lower]
        self._upper = np.r_[join(own.upper for own in descriptions), network.upper]
        subjects, widths = network.value_subjects, np.full(network.rows, np.inf)
        np.minimum.at(widths, subjects, self._upper - self._lower)
        self.largest_scales: Vector = np.minimum(widths[subjects], _LARGEST * setting.scales)

    def scales(self, values: Vector, least: Vector) -> Vector:
        """One for all the values that stand for the same thing."""
        least, subjects = (
            np.maximum(least, _SMALLEST * self._setting.scales),
            self._network.value_subjects,
        )
        return peaks(subjects, np.maximum(least, np.abs(values)), self._network.rows)[subjects]

    def _felt_scales(self, state: MasterState, iterate: Iterate) -> Vector:
        """The least at which some element notices a link, as for any variable of the SQP method.

        A start of zero tells no scale. With one far too small, a link would creep.
        """
        subjects, felt = self._network.value_subjects, np.full(self._network.rows, np.inf)
        moves = join(model.felt_moves(state.objective_scale) for model in iterate.models)
        np.minimum.at(felt, subjects[self._slots], moves)
        # Several links may go unnoticed only if they move together.
        wanted = OF_CONTEXT * np.maximum(felt[subjects], state.unopposed)
        return np.min([wanted, self.largest_scales, _RISE * state.scales], axis=0)

    def step(
        self,
        state: MasterState,
        iterate: Iterate,
        multipliers: Vector,
        outside: Outside,
        radius: float,
    ) -> MasterStep | None:
        """The master problem's, from the links' last multipliers."""
        scales, scale, values = state.scales, state.objective_scale, iterate.values
        gaps, last = self._scaled(state, iterate, multipliers)
        penalty = outside.penalty
        of_outside = (
            outside.spread(penalty.gradient(values[outside.positions]), values.size),
            outside.spread(2 * penalty.weights**2, values.size),
        )
        master = Master(
            self._matrix, gaps, iterate.models, self._network.slots, scales, scale, of_outside
        )
        return master.solve(
            bounds=((self._lower - values) / scales, (self._upper - values) / scales),
            box=self._box(values / scales, radius),
            damping=proximal_term(master.slopes, state.slope, radius, float(abs(last) @ abs(gaps))),
            multipliers=last,
            length=state.length,
        )

    def _scaled(
        self, state: MasterState, iterate: Iterate, multipliers: Vector
    ) -> tuple[Vector, Vector]:
        """The links' gaps, and those multipliers."""
        of_rows = state.scales[self._network.responses]
        return iterate.violations[
            : of_rows.size
        ] / of_rows, multipliers * of_rows / state.objective_scale

    def pose(
        self,
        state: MasterState,
        iterate: Iterate,
        multipliers: Vector,
        outside: Outside,
        noise: float,
    ) -> tuple[Vector, float]:
        """From the links' last multipliers. Returns the next, and what may still be gained."""
        scales, scale = state.scales, state.objective_scale
        of_rows = scales[self._network.responses]
        gaps, last = self._scaled(state, iterate, multipliers)
        if state.rejections < 2:
            state.radius = max(state.radius, min(_OVER_GAPS * largest(gaps), FAR))
        step = self.step(state, iterate, multipliers, outside, state.radius)
        if not step:  # The elements go on from where they stand.
            state.targets, state.prediction = iterate.values, None
            return multipliers, np.inf
        state.targets = iterate.values + step.move * scales
        objective = iterate.objective - scale * step.decrease
        state.prediction = Prediction(objective, step.gaps * of_rows, step.is_hopeless)
        state.hopeless_steps = (state.hopeless_steps + 1) * step.is_hopeless
        multipliers = self._take_multipliers(state, step, last) * scale / of_rows

        moves = np.abs(step.move[self._slots])
        gain = abs(step.decrease + step.own_decrease + float(step.multipliers @ (gaps - step.gaps)))
        slope = gain / max(float(moves.sum()), 1e-300)
        persists = slope > _PERSISTS * state.slope and largest(moves) > _SHORT
        persists &= largest(gaps) < _SHORT and not state.rejections and scale * gain > noise
        state.unopposed = np.abs(step.move) * scales / gain if persists else 0.0
        state.length, state.slope = largest(moves), slope
        self._rescale(state, iterate, largest(gaps))
        return multipliers, scale * (gain + np.abs(step.multipliers) @ np.abs(gaps))

    def _take_multipliers(self, state: MasterState, step: MasterStep, last: Vector) -> Vector:
        """Sets the slots', and returns the links', which are scaled."""
        units = state.objective_scale / state.scales[self._slots]
        multipliers = capped_multipliers(step.multipliers, last)
        of_slots = capped_multipliers(step.slot_multipliers, state.slot_multipliers / units)
        if step.is_hopeless:  # Only in these proportions can they show a conflict.
            share = min(1.0, largest(multipliers) / largest(step.multipliers))
            multipliers, of_slots = share * step.multipliers, share * step.slot_multipliers
        state.slot_multipliers = of_slots * units
        return multipliers

    def _box(self, values: Vector, radius: float) -> tuple[Vector, Vector]:
        """The trust region about these scaled values. The free ones need none."""
        up = np.full(values.size, np.inf)
        up[self._slots] = radius
        shorter = np.minimum(up, toward_zero(values))
        return -np.where((self._lower > 0) & np.isfinite(up), shorter, up), up

    def _rescale(self, state: MasterState, iterate: Iterate, gap: float) -> None:
        """The penalty follows the multipliers, so that none can push an element far off."""
        spanned = np.maximum(np.abs(iterate.values), np.abs(state.targets))
        # A scale that fell while the links are apart would only widen the scaled gaps.
        may_fall = (self._lower > 0) | (gap < NEAR)
        least = np.where(may_fall, 0.5, 1.0) * state.scales
        least = np.maximum(least, self._felt_scales(state, iterate))
        scales = state.scales = self.scales(spanned, least)
        models = list(zip(iterate.models, self._network.slots))
        curvature, last = max(model.curvature for model in iterate.models), state.objective_scale
        state.wanted_scale = max(
            state.least_scale,
            largest(state.slot_multipliers * scales[self._slots]),
            *(
                largest(model.slopes[: own.size] * scales[own])
                for model, own in models
                if not model.is_fitted
            ),
            *(_OVER_CONCAVE / STIFFNESS * model.concavity(scales[own]) for model, own in models),
            min(OF_CURVATURE * curvature, last) if np.isfinite(curvature) else _KEPT * last,
        )
        first = self._setting.meaning.objective_scale
        limits = max(last / _FALL, first / _RANGE), min(last * _RISE, first * _RANGE)
        state.objective_scale = float(np.clip(state.wanted_scale, *limits))
        state.slope *= last / state.objective_scale
