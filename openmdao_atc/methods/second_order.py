"""The default method: targets and multipliers from the elements' joint quadratic model."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from openmdao_atc.methods.base import SHORTEST_REACH, Method
from openmdao_atc.methods.joint_model import JointModel
from openmdao_atc.methods.measure import Measure
from openmdao_atc.methods.state import State
from openmdao_atc.numerics import curvature
from openmdao_atc.numerics.arrays import join
from openmdao_atc.numerics.network import Pull
from openmdao_atc.numerics.request import Request

# The subproblems' penalty, 2 w^2, relative to the objective's slope. Near 1, nonconvex
# subproblems run away.
_STIFFNESS = 30.0
# Limits on a step, relative to each variable's size.
_FIRST_RADIUS, _SMALLEST_RADIUS, _LARGEST_RADIUS = 0.5, 1e-3, 4.0
# An inner solve stops at this share of the last step's gain: the next targets will differ anyway.
_NEGLIGIBLE, _INNER_ITERATIONS = 0.05, 3
# Joint steps that correct the elements' Hessians. Older ones are from too far away to help.
_JOINT_STEPS = 3
# After a step this short, the elements' curvature is estimated afresh.
_STUCK = 1e-7
# The share of its value by which an inner solve may move a copy or a positive variable.
_WARY = 0.5


@dataclass(frozen=True, kw_only=True)
class SecondOrder(Method):
    """An augmented Lagrangian method in the family of ALADIN (Houska, Frasch and Diehl, 2016).

    Elements solve the usual relaxed subproblems. The next targets and multipliers then come from
    one sparse QP over their quadratic models, built from gradients that were already paid for.
    The QP's step is shortened until it lowers an augmented Lagrangian merit function. Where no
    length does, the round ends with a plain multiplier update instead.
    """

    schedule: str = "jacobi"

    _schedules: ClassVar[tuple[str, ...]] = ("jacobi",)
    _is_joint: ClassVar[bool] = True

    def start(self, state: State) -> None:
        state.memory.update(
            local_multipliers=np.zeros(sum(sample.constraint_count for sample in state.samples)),
            path=np.zeros((0, state.point.size)),
            radius=np.array(_FIRST_RADIUS),
            length=np.array(1.0),
            level=np.array(1.0),
            sizes=np.ones(state.point.size),
        )
        # The derivatives at the start were needed for scaling, so this first step is free.
        self.update(state)

    def _request(self, state: State, element: int) -> Request:
        memory, sample, slots = state.memory, state.samples[element], state.network.slots[element]
        level, targets = float(memory["level"]), memory["targets"][slots]
        weights = np.sqrt(_STIFFNESS * level / 2) / memory["target_sizes"][slots]
        local = memory["local_multipliers"][state.constraint_spans[element]]
        prices, sizes = memory["prices"][slots], memory["sizes"][state.variable_spans[element]]
        limit = max(float(memory["radius"]), 0.5) * sizes
        # Analyses are often singular at zero, so only the joint step takes a variable near it.
        domain = state.elements.domains[element]
        wary = ~domain.is_design | (domain.lower > 0)
        limit[wary] = np.minimum(limit, np.maximum(_WARY * np.abs(sample.x), 0.02 * sizes))[wary]
        return Request(
            start=sample.x,
            pull=Pull(targets, -prices, weights),
            curvature=curvature.estimate(
                state.histories[element], np.r_[1.0, local, prices], level, sizes
            ),
            reach=float(np.clip(memory["length"], SHORTEST_REACH, 1.0)),
            move_limit=limit,
            negligible=max(_NEGLIGIBLE * float(memory["gain"]) / len(state.samples), 1e-300),
            iterations=_INNER_ITERATIONS,
        )

    def update(self, state: State) -> None:
        memory, network = state.memory, state.network
        memory["path"] = np.vstack([memory["path"], state.point])[-_JOINT_STEPS - 1 :]
        previous = np.r_[state.multipliers, memory["local_multipliers"]]
        radius, measure = float(memory["radius"]), Measure(state)
        model = JointModel(state, measure, previous, radius)
        step = model.search()
        memory["level"], memory["sizes"] = np.array(measure.level), measure.sizes
        state.weights = np.sqrt(_STIFFNESS * measure.level / 2) / model.row_sizes[: network.rows]
        if step is None or step.full_length < _STUCK:
            # Curvature met near a singularity can keep every step too short to unlearn it.
            for history in state.histories:
                del history[:-1]
        if step is None:
            self._fall_back(state)
            return

        length = step.share * step.full_length
        if step.share < 1:
            radius = max(min(radius, 2 * length), radius / 4, _SMALLEST_RADIUS)
        elif step.trial.gain > 0.5 * step.promised and length > 0.9 * radius:
            radius = min(2 * radius, _LARGEST_RADIUS)
        multipliers = previous + max(step.share, 0.3) * (model.multipliers - previous)
        state.multipliers = multipliers[: network.rows]
        for element, sample in enumerate(step.trial.samples):
            state.accept(element, [sample])
        state.values[network.free] = step.trial.free
        # Each copy's target is its response.
        copies, targets = measure.copies, join(sample.slots for sample in state.samples)
        targets[copies.slots] = targets[copies.sources]
        sizes = np.maximum(1.0, np.abs(targets))
        sizes[copies.slots] = sizes[copies.sources] = measure.precisions(model.multipliers)
        memory.update(
            local_multipliers=multipliers[network.rows :],
            prices=network.matrix.T @ state.multipliers,
            targets=targets,
            target_sizes=sizes,
            radius=np.array(radius),
            length=np.array(max(length, 0.1 * step.full_length)),
            gain=np.array(abs(step.promised)),
        )

    def _fall_back(self, state: State) -> None:
        """One step of the method of multipliers, with each target halfway to the other side."""
        memory, network = state.memory, state.network
        state.multipliers = state.multipliers + state.weights**2 * state.inconsistency
        slots = join(network.slots, int)
        others = network.pull(slots, state.values, state.multipliers, state.weights).targets
        memory.update(
            prices=network.matrix.T @ state.multipliers,
            targets=(state.values[slots] + others) / 2,
            target_sizes=np.maximum(1.0, np.abs(others)),
            path=memory["path"][:0],
            radius=np.maximum(memory["radius"] / 4, _SMALLEST_RADIUS),
            gain=np.array(0.0),
        )
