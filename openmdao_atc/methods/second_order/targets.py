"""The subproblems that the default method poses, and which of their solutions it keeps."""

import numpy as np

from openmdao_atc.methods.second_order import constants
from openmdao_atc.methods.second_order.filter import Gauge
from openmdao_atc.methods.second_order.progress import Progress
from openmdao_atc.methods.second_order.state import JointState
from openmdao_atc.numerics.arrays import Vector, largest
from openmdao_atc.protocol.network import Penalty
from openmdao_atc.protocol.request import Request


class Targets:
    """Each slot's target is where the joint step has put it, at the price that the step found."""

    def __init__(self, state: JointState, progress: Progress) -> None:
        self._state, self._progress, joint = state, progress, state.joint
        #: Per row of the network, `w`.
        self.weights = (
            np.sqrt(constants.STIFFNESS * progress.objective_scale / 2)
            / progress.row_scales[joint.links]
        )
        self._slot_multipliers = progress.multipliers[joint.links] @ joint.network.matrix
        curvatures = np.bincount(joint.quantities, progress.curvatures)[
            joint.quantities[joint.unknowns]
        ]
        self._of_slots = np.sqrt(constants.OVER_CURVATURE * curvatures * (joint.unknowns >= 0) / 2)
        links = joint.network.matrix.tocoo()
        np.maximum.at(self._of_slots, links.col, self.weights[links.row])

    def request(self, element: int) -> Request:
        state, progress, joint = self._state, self._progress, self._state.joint
        sample, slots = state.samples[element], joint.network.slots[element]
        scales, domain = progress.scales[joint.spans[element]], state.domains[element]
        limit = min(progress.radius, constants.FIRST_RADIUS) * scales
        # Analyses are often singular at zero, so only the joint step takes a variable near it.
        wary = np.minimum(limit, np.maximum(0.5 * np.abs(sample.x), 1e-3 * scales))
        gain = progress.gain * progress.objective_scale / len(state.samples)
        return Request(
            start=sample.x,
            penalty=Penalty(sample.slots, -self._slot_multipliers[slots], self._of_slots[slots]),
            history=state.histories[element],
            scales=scales,
            objective_scale=progress.objective_scale,
            multipliers=progress.multipliers[joint.constraints[element]],
            objective_weight=progress.multipliers[0],
            step_length=progress.guess,
            move_limit=np.where(~domain.is_design | (domain.lower > 0), wary, limit),
            negligible=max(constants.NEGLIGIBLE * gain, 1e-300),
            iterations=0,  # The joint step does all that the built-in driver's would.
        )

    def are_met_well(self, before: Vector, after: Vector) -> bool:
        """By solutions that change the joint functions so."""
        joint, progress = self._state.joint, self._progress
        if progress.is_restoring:
            costs = joint.urgency / progress.row_scales
            now, earlier = (
                np.linalg.norm(costs * joint.signed_violation(v)) for v in (after, before)
            )
            return bool(now < 0.9 * earlier)
        scales, responses = progress.row_scales.copy(), np.abs(self._state.values[joint.sources])
        # A response may be far smaller than what the design can move it by.
        noticed = scales[joint.copy_links]
        scales[joint.copy_links] = np.clip(responses, 1e-3 * noticed, noticed)
        opened = largest(((after - before) / scales)[joint.links])
        gauge = Gauge(progress.row_scales, progress.objective_scale)
        is_admitted = progress.filter.admits(after[0], joint.signed_violation(after), gauge)
        return is_admitted and opened <= constants.OPENING * min(progress.length, 1.0)
