"""Show that the elements can't agree, though each can meet its own constraints.

This is Farkas's lemma, locally. Let the multipliers `v` give the inconsistency `c` a cost `v @ c`.
If no element can lower its part of that cost by much, then `c` can't reach zero nearby. Each
element shows that by its usual check, at multipliers so large that its objective has no say.
"""

import numpy as np

from openmdao_atc.coordination.run import Run
from openmdao_atc.nlp.check.tolerances import GAIN_ALLOWED, VIOLATION_ALLOWED
from openmdao_atc.numerics.arrays import Vector, largest
from openmdao_atc.protocol.element import SLACKENED, Assessment, Element, Question
from openmdao_atc.scaling.variables import OF_CONTEXT
from openmdao_atc.verification.messages import listing

# The cost, over the objective's scale.
_DROWNING = 1e8
# The tolerance of the elements' checks, relative to the cost. Any share below 1 would prove the
# conflict, but the check measures curvature only over short steps.
_TOL = 1e-3
# A link or a constraint is named if it has this share of the largest one's cost.
_NAMED = 1e-3


def find_link_conflict(run: Run, multipliers: Vector) -> str:
    """At the last round's design, which the model holds. Empty if none is shown."""
    state, network = run.state, run.state.network
    standing, scales = (
        run.rounds.standing(),
        np.maximum(run.rounds.setting.scales, abs(state.values)),
    )
    cost = multipliers @ state.inconsistency - np.sum(np.abs(multipliers) * standing.noise)
    if not (cost > 0 and standing.violation <= VIOLATION_ALLOWED * state.tol):
        return ""
    reference = _DROWNING * max(state.meaning.objective_scale, abs(state.objective))
    multipliers = multipliers * reference / cost
    of_values = -(multipliers @ network.matrix)
    # The values that no element holds would gain by following their multipliers.
    free, slopes = state.free, -of_values[network.free]
    room = np.where(slopes > 0, free - network.lower, network.upper - free)
    allowed = GAIN_ALLOWED * _TOL
    if np.abs(slopes) @ np.minimum(room, scales[network.free]) > allowed * reference:
        return ""

    weights, share = np.sqrt(largest(of_values * scales)) / scales, reference / len(network.slots)
    # A link with a slight multiplier may have to move very far to close the gap.
    slack = SLACKENED * np.minimum(weights, np.abs(of_values) / (OF_CONTEXT * np.sqrt(reference)))
    questions = {
        e: (Question(x, of_values[at], weights[at], share, _TOL, 0.0 * at, 0.0, slack[at]),)
        for e, (x, at) in enumerate(zip(run.points(state.round), network.slots))
    }
    found = [own for own in run.executor.send(Element.check, questions).values() if own]
    # One that is optimal only under the penalty might gain by a longer step.
    is_held = (
        own.is_checked and own.optimality <= allowed and own.descent is None for own in found
    )
    if len(found) < len(questions) or not all(is_held):
        return ""
    return _describe(run, np.abs(multipliers) * scales[network.responses], found)


def _describe(run: Run, costs: Vector, found: list[Assessment]) -> str:
    plan, network = run.plan, run.state.network
    is_named = costs > _NAMED * largest(costs)
    names = plan.model.structure.constraints.names
    constraints = [network.names[row] for row in np.flatnonzero(is_named & network.spans)]
    for element, own in zip(plan.layout.elements, found):
        if own.multipliers is not None:
            is_active = np.abs(own.multipliers[: element.constraints.size]) > _NAMED * largest(
                costs
            )
            constraints += [names[row] for row in element.constraints[is_active]]
    holders = [plan.names[e] for e in network.holders(np.flatnonzero(is_named))]
    teams = [name for name in holders if name in plan.private]
    parts = [f"the constraints {listing(constraints)}"] * bool(constraints)
    parts += [f"the own limits of {listing(teams)}"] * bool(teams)
    links = list(
        dict.fromkeys(network.names[row] for row in np.flatnonzero(is_named & ~network.spans))
    )
    return " and ".join(parts or ["the bounds"]) + f", over the links {listing(links)}" * bool(
        links
    )
