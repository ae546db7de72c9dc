"""Evaluate the elements after a step, with no copy left far from its response.

An element waits for those whose outputs it reads. So it runs once, and on values that the model
itself could produce. Only around a loop do the copies start from a prediction.
"""

from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.methods.second_order.state import JointState, Wave
from openmdao_atc.numerics.arrays import Indices, Vector, largest
from openmdao_atc.numerics.factors import factorize
from openmdao_atc.protocol.element import Element, OpenElement
from openmdao_atc.protocol.sample import Sample

_Sweep: TypeAlias = dict[int, Sample | None]

# Copies follow their responses to this relative gap. Some, like a stiffness matrix, are valid
# inputs only if they are what a design gave.
_GAP = 1e-5
# The most sweeps around a loop. Each runs its elements, and later steps close the rest.
_SWEEPS = 3
# A response near zero counts as this share of its link's scale.
_NEAR_ZERO = 1e-4


class Following:
    def __init__(self, state: JointState, row_scales: Vector) -> None:
        self._state, self._joint = state, state.joint
        self._copies = self._joint.unknowns[self._joint.copies]
        self._link_scales = row_scales[self._joint.copy_links]

    def evaluate(self, point: Vector) -> tuple[Vector, list[Sample | None]]:
        """The point that was reached. After a wave that fails, the elements stay as they were."""
        state, joint = self._state, self._joint
        point, found = np.clip(point, joint.lower, joint.upper), list[Sample | None](state.samples)
        slots = state.values.copy()
        for wave in state.waves:
            at, predicted = self._copies[wave.fed], point[self._copies[wave.fed]]
            point[at] = np.clip(slots[joint.sources[wave.fed]], joint.lower[at], joint.upper[at])
            own = self._converge(wave, point, slots, is_fed=True)
            if None in own.values() and (point[at] != predicted).any():
                # From a start at which the whole model fails, only the predictions may work.
                point[at] = predicted
                own = self._converge(wave, point, slots, is_fed=False)
            for e, sample in own.items():
                found[e] = sample
            if None in own.values():
                break
        return point, found

    def _converge(self, wave: Wave, point: Vector, slots: Vector, is_fed: bool) -> _Sweep:
        """Hand each response to its copies a few times, unless that only widens the gaps."""
        at, scales, tried = self._copies[wave.inner], self._link_scales[wave.inner], []
        if (is_expensive := self._state.is_expensive[at]).any():
            self._ahead_of_codes(wave, point, slots)
        for _ in range(1 + _SWEEPS):
            found = self._sweep(wave.elements, point, slots)
            responses = slots[self._joint.sources[wave.inner]]
            gaps = np.nan_to_num(responses - point[at])
            tried.append((None in found.values(), largest(gaps / scales), point[at], found))
            allowed = _GAP * np.clip(np.abs(responses), _NEAR_ZERO * scales, scales)
            if (np.abs(gaps) <= allowed).all():
                failed = [e for e, sample in found.items() if not sample]
                if len(failed) == 1 and is_fed:
                    x = point[self._joint.spans[failed[0]]].copy()
                    self._state.executor.send(OpenElement.insist, {failed[0]: (x,)})
                break
            moves = self._closing(wave, gaps)
            self._move(point, at, moves * ~(is_expensive & (np.abs(moves) <= allowed)))
        point[at], found = min(tried[-1], tried[0], key=lambda each: each[:2])[2:]
        self._note(found, slots)
        return found

    def _ahead_of_codes(self, wave: Wave, point: Vector, slots: Vector) -> None:
        """The copies follow the cheap elements first, with a linear model in each code's place."""
        state, joint, at = self._state, self._joint, self._copies[wave.inner]
        cheap = [e for e in wave.elements if e not in state.expensive]
        for _ in range(_SWEEPS if cheap else 0):
            self._sweep(cheap, point, slots)
            for e in state.expensive.intersection(wave.elements):
                old = state.histories[e][-1]
                change = old.slot_jacobian @ (point[joint.spans[e]] - old.x)
                slots[state.network.slots[e]] = old.slots + change
            gaps = np.nan_to_num(slots[joint.sources[wave.inner]] - point[at])
            self._move(point, at, self._closing(wave, gaps))
            if largest(gaps / self._link_scales[wave.inner]) <= _GAP:
                break

    def _sweep(self, elements: list[int], point: Vector, slots: Vector) -> _Sweep:
        messages = {e: (point[self._joint.spans[e]].copy(), False) for e in elements}
        self._note(found := self._state.executor.send(Element.sample, messages), slots)
        return found

    def _note(self, found: _Sweep, slots: Vector) -> None:
        for e, sample in found.items():
            slots[self._state.network.slots[e]] = sample.slots if sample else np.nan

    def _move(self, point: Vector, at: Indices, moves: Vector) -> None:
        point[at] = np.clip(point[at] + moves, self._joint.lower[at], self._joint.upper[at])

    def _closing(self, wave: Wave, gaps: Vector) -> Vector:
        """Newton's step for the copies, with the last linearization of the loop."""
        if not self._feedback:
            return gaps
        return self._feedback(np.bincount(wave.inner, gaps, self._copies.size))[wave.inner]

    @cached_property
    def _feedback(self) -> Callable[[Vector], Vector] | None:
        feedback = self._joint.feedback([history[-1] for history in self._state.histories])
        try:
            return factorize(sp.eye(feedback.shape[0]) - feedback).solve if feedback.nnz else None
        except AnalysisFailure:
            return None
