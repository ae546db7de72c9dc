"""The subproblems that `second_order` poses to subdrivers, and which solutions it keeps."""

import numpy as np

from openmdao_atc.methods.second_order.state import JointState
from openmdao_atc.nlp.program import Point
from openmdao_atc.nlp.sqp.radius import FIRST_RADIUS
from openmdao_atc.nlp.sqp.state import SQPState
from openmdao_atc.numerics.arrays import largest
from openmdao_atc.protocol.network import Penalty
from openmdao_atc.protocol.request import Request

# The penalty `2 w^2`, scaled, or if that is more, in multiples of the link's own curvature. Near 1,
# nonconvex subproblems run away.
_STIFFNESS, _OVER_CURVATURE = 30.0, 3.0
# An inner solve stops at this share of the last step's gain: the next targets will differ anyway.
_NEGLIGIBLE = 0.05
# The joint step closes the links by their linear models, so the solutions may open them by no more
# than this share of the last step.
_OPENING = 0.1
# In restoration, solutions are kept if they leave no more than this share of the violation.
_MORE_FEASIBLE = 0.9
# A value near zero counts as this share of its scale.
_NEAR_ZERO = 1e-3


class Targets:
    """Each slot's target is where the joint step has put it, with that step's multiplier."""

    def __init__(self, state: JointState, progress: SQPState) -> None:
        self._state, self._progress, joint = state, progress, state.joint
        stiffness = _STIFFNESS * progress.objective_scale
        #: Per row of the network, `w`.
        self.weights = np.sqrt(stiffness / 2) / progress.row_scales[joint.links]
        self._slot_multipliers = -(progress.multipliers[joint.links] @ joint.network.matrix)
        totals = np.bincount(joint.quantities, progress.curvatures)
        curvatures = totals[joint.quantities[joint.unknowns]] * (joint.unknowns >= 0)
        self._slot_weights = np.sqrt(_OVER_CURVATURE * curvatures / 2)
        links = joint.network.matrix.tocoo()
        np.maximum.at(self._slot_weights, links.col, self.weights[links.row])

    def request(self, element: int) -> Request:
        state, progress, joint = self._state, self._progress, self._state.joint
        sample, slots = state.samples[element], joint.network.slots[element]
        scales, domain = progress.scales[joint.spans[element]], state.domains[element]
        limit = min(progress.radius, FIRST_RADIUS) * scales
        # Analyses are often singular at zero, so only the joint step takes a variable near it.
        halfway = np.minimum(limit, np.maximum(0.5 * np.abs(sample.x), _NEAR_ZERO * scales))
        gain = progress.gain * progress.objective_scale / len(state.samples)
        return Request(
            start=sample.x,
            penalty=Penalty(sample.slots, self._slot_multipliers[slots], self._slot_weights[slots]),
            history=state.histories[element],
            scales=scales,
            objective_scale=progress.objective_scale,
            multipliers=progress.multipliers[joint.constraints[element]],
            objective_weight=progress.multipliers[0],
            step_length=progress.expected_length,
            move_limit=np.where(~domain.is_design | (domain.lower > 0), halfway, limit),
            negligible=max(_NEGLIGIBLE * gain, 1e-300),
            iterations=0,  # The joint step does all that the built-in driver's would.
        )

    def accepts(self, posed: Point, solved: Point) -> bool:
        """Whether the elements' solutions are better than the point that they began at."""
        joint, progress = self._state.joint, self._progress
        before, after = (joint.signed_violation(point.values) for point in (posed, solved))
        if progress.is_restoring:
            costs = joint.priorities / progress.row_scales
            left = np.linalg.norm(costs * after)
            return bool(left < _MORE_FEASIBLE * np.linalg.norm(costs * before))
        scales, responses = progress.row_scales.copy(), np.abs(self._state.values[joint.sources])
        # A response may be far smaller than what the design can move it by.
        of_copies = scales[joint.copy_links]
        scales[joint.copy_links] = np.clip(responses, _NEAR_ZERO * of_copies, of_copies)
        opened = largest(((solved.values - posed.values) / scales)[joint.links])
        is_admitted = progress.filter.adding(posed.objective, before).admits(
            solved.objective, after, progress.objective_scale, progress.row_scales
        )
        return is_admitted and opened <= _OPENING * min(progress.length, 1.0)
