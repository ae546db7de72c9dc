"""A run's fixed scales: the sizes of things at its start."""

import numpy as np

from openmdao_atc.coordination.plan import Units
from openmdao_atc.coordination.team import Team
from openmdao_atc.decomposition.scales import Scales
from openmdao_atc.numerics.arrays import Vector, join
from openmdao_atc.numerics.joint import Joint
from openmdao_atc.scaling.functions import joint_sizes
from openmdao_atc.scaling.sizes import Sizing, in_doubt, objective_size, power_of_two
from openmdao_atc.subproblem.terms import Terms

# Step, in sizes, over which curvature is measured.
_PROBE = 0.05


def first_scales(team: Team, terms: Terms, points: list[Vector]) -> Scales:
    plan, structure = team.plan, team.plan.model.structure
    raw = Units(terms, Scales.raw(structure))
    functions, network = plan.functions(raw), plan.network(raw)
    joint = Joint(network, [own.domain for own in functions])
    samples = team.require(team.each(lambda e: functions[e].sample(points[e], True), team.everyone))
    free = plan.free_values(network, raw, plan.model.values)
    values, jacobian = joint.values(samples, free), joint.jacobian(samples)

    design, variables = structure.design, join((a.variables for a in plan.analyses), int)
    hints = np.zeros(structure.producer.size)
    hints[design.entries] = design.scaled / np.abs(design.scaler)
    references = np.array([v.reference or 1.0 for v in structure.variables])[structure.variable_of]
    point, fallbacks = joint.point(samples, free), np.r_[references[variables], np.zeros(free.size)]
    guesses = np.r_[hints[variables], 0 * free], fallbacks, raw.objective(values[0])
    sizes = Sizing(joint, point, values, jacobian).first(*guesses)

    def nudged(e: int, step: Vector) -> Vector:
        x, domain = samples[e].x, functions[e].domain
        step = _PROBE * step * np.random.default_rng(0).uniform(0.5, 1.0, x.size)
        return np.clip(
            x + np.where(x + step > domain.upper, -step, step), domain.lower, domain.upper
        )

    doubts = in_doubt(sizes, point, *guesses[:2])
    if doubted := [e for e, span in enumerate(joint.spans) if doubts[span].any()]:
        nearby = dict(enumerate(samples))
        found = team.each(
            lambda e: functions[e].sample(nudged(e, doubts[joint.spans[e]]), True), doubted
        )
        nearby |= {e: sample for e, sample in zip(doubted, found) if sample}
        again = Sizing(joint, point, values, joint.jacobian(list(nearby.values())))
        sizes = np.minimum(sizes, again.first(*guesses))

    def bend(e: int) -> float:
        sample, own = samples[e], sizes[joint.spans[e]]
        step = (x := nudged(e, own)) - sample.x
        change = functions[e].sample(x).objective - sample.objective
        return 2 * abs(change - sample.jacobian.row(0) @ step) / (np.sum((step / own) ** 2) or 1.0)

    objective = objective_size(
        [sample.jacobian.row(0) * sizes[span] for sample, span in zip(samples, joint.spans)],
        raw.objective(values[0]),
        lambda: [found or 0.0 for found in team.each(bend, team.everyone)],
    )
    entries, residuals, constraints = (
        np.ones(hints.size),
        np.ones(hints.size),
        raw.scales.constraints.copy(),
    )
    entries[variables] = power_of_two(sizes[: variables.size])
    of_rows = joint_sizes(joint, jacobian, sizes, joint.excess(values))
    for element, analysis, span in zip(plan.layout.elements, plan.analyses, joint.constraints):
        own, residuals[analysis.states] = np.split(of_rows[span], [element.constraints.size])
        constraints[element.constraints] *= own
    spanned = plan.linkage.constraints[network.responses[network.spans]]
    constraints[spanned] *= of_rows[joint.links][network.spans]
    return Scales(entries, residuals, constraints, objective)
