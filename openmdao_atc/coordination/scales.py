"""A run's fixed scales, measured at its start."""

import numpy as np

from openmdao_atc.coordination.plan import Plan, Units
from openmdao_atc.elements.terms import Terms
from openmdao_atc.errors import probing
from openmdao_atc.nlp.program import Point
from openmdao_atc.numerics.arrays import Mask, Vector, join, locate, peaks
from openmdao_atc.protocol.element import Element, Hints
from openmdao_atc.protocol.executor import Executor
from openmdao_atc.protocol.joint import Joint
from openmdao_atc.protocol.sample import Domain, Sample
from openmdao_atc.scaling.functions import joint_scales
from openmdao_atc.scaling.origins import find_origins
from openmdao_atc.scaling.scales import Scales
from openmdao_atc.scaling.variables import ScaleRules, first_objective_scale, in_doubt, power_of_two

# The scaled step over which curvature is measured, since a stationary start has no slopes.
_PROBE = 0.05
# At a stationary zero, a value is below this share of its linear change, and that of its curvature.
_VANISHED = 1e-2


def first_scales(plan: Plan, executor: Executor, terms: Terms, points: list[Vector]) -> Scales:
    structure, raw = plan.model.structure, Units(terms, plan.raw_scales())
    network = plan.rescale(raw)
    frames = executor.tell(Element.frame, executor.to_all())
    domains = [frame.domain for frame in frames]
    joint = Joint(network, domains)
    samples = executor.require(Element.sample, {e: (x, True) for e, x in enumerate(points)})
    free = plan.link_values(network, raw, plan.model.values)[network.free]
    values, jacobian = joint.values(samples, free), joint.jacobian(samples)

    design, variables = structure.design, join((frame.variables for frame in frames), int)
    teams = {
        e: told for e, told in enumerate(executor.tell(Element.hints, executor.to_all())) if told
    }
    hints, told_origins = _from_teams(list(teams.values()), structure.is_design)
    given = (
        design.scaled / np.abs(design.scaler) * (np.nan_to_num(told_origins) == 0)[design.entries]
    )
    hints[design.entries] = np.maximum(hints[design.entries], given)
    # Per unknown, its entry. A slack has none.
    of_free = np.where(plan.linkage.constraints < 0, plan.linkage.entries, -1)[network.free]
    unknowns = np.r_[variables, of_free]
    references = np.array([v.reference or 1.0 for v in structure.variables])[structure.variable_of]
    point, fallbacks = joint.point(samples, free), np.r_[references[variables], np.zeros(free.size)]
    stated = np.full(hints.size, np.inf)
    stated[design.entries] = design.stated_range
    hints = np.r_[hints[variables], 0 * free]

    def evaluate(x: Vector, linearized: bool) -> list[Sample | None]:
        moved = [e for e, span in enumerate(joint.spans) if (x[span] != point[span]).any()]
        found = executor.send(Element.sample, {e: (x[joint.spans[e]], linearized) for e in moved})
        return list((dict(enumerate(samples)) | found).values())

    origins, lengths = find_origins(
        joint,
        Point(point, values, jacobian, joint.noise(samples)),
        evaluate,
        np.where(hints > 0, hints, np.maximum(fallbacks, 1.0 * (fallbacks == 0))),
        np.r_[stated[variables], np.full(free.size, np.inf)],
        abs(raw.objective(values[0])),
    )
    is_told = ~np.isnan(told_origins := np.r_[told_origins, np.nan][unknowns])
    origins = np.where(is_told, told_origins, origins)
    lengths = np.where(
        is_told, peaks(joint.quantities, hints, joint.quantities.size)[joint.quantities], lengths
    )
    joint.lower, joint.upper, own = joint.lower - origins, joint.upper - origins, point - origins
    guesses = np.where(origins != 0, lengths, hints), fallbacks, raw.objective(values[0])
    scales = ScaleRules(joint, own, values, jacobian).first(*guesses)

    error_bounds = in_doubt(scales, own, *guesses[:2])
    if doubted := [e for e, span in enumerate(joint.spans) if error_bounds[span].any()]:
        nearby = dict(enumerate(samples))
        messages = {
            e: (_nudged(samples[e].x, domains[e], error_bounds[joint.spans[e]]), True)
            for e in doubted
        }
        nearby |= {
            e: sample for e, sample in executor.send(Element.sample, messages).items() if sample
        }
        again = ScaleRules(joint, own, values, joint.jacobian(list(nearby.values())))
        scales = np.minimum(scales, again.first(*guesses))

    _raise_at_stationary_zeros(executor, joint, domains, samples, scales, references[unknowns])

    def curvature(before: Sample, after: Sample | None, own: Vector) -> float:
        if after is None:
            return 0.0
        step, change = after.x - before.x, after.objective - before.objective
        return 2 * abs(change - before.jacobian.row(0) @ step) / (np.sum((step / own) ** 2) or 1.0)

    def curvatures() -> list[float]:
        own = [scales[span] for span in joint.spans]
        found = executor.send(
            Element.sample,
            {e: (_nudged(samples[e].x, domains[e], own[e]), False) for e in executor.everyone},
        )
        return list(map(curvature, samples, found.values(), own))

    slopes = [sample.jacobian.row(0) * scales[span] for sample, span in zip(samples, joint.spans)]
    slopes = [
        np.array([teams[e].objective_scale]) if e in teams else own for e, own in enumerate(slopes)
    ]
    objective = first_objective_scale(slopes, raw.objective(values[0]), curvatures)
    entries, residuals = np.ones((2, stated.size))
    constraints, of_entries = raw.scales.constraints.copy(), np.zeros(stated.size)
    is_entry = unknowns >= 0
    of_entries[unknowns[is_entry]], of_constraints = origins[is_entry], 0 * constraints
    entries[unknowns[is_entry]] = power_of_two(scales[is_entry])
    entries[structure.is_discrete], of_entries[structure.is_discrete] = 1.0, 0.0
    of_rows = joint_scales(joint, jacobian, scales, joint.signed_violation(values))
    for element, frame, span in zip(plan.layout.elements, frames, joint.constraints):
        local, residuals[frame.states] = np.split(of_rows[span], [element.constraints.size])
        constraints[element.constraints] *= local
    spanned = plan.linkage.constraints[network.responses[network.spans]]
    slacks = joint.unknowns[network.responses[network.spans]]
    of_constraints[spanned] = origins[slacks] * constraints[spanned]
    constraints[spanned] *= of_rows[joint.links][network.spans]
    return Scales(entries, residuals, constraints, objective, of_entries, of_constraints)


def _nudged(x: Vector, domain: Domain, scales: Vector) -> Vector:
    # Unequal shares, so that no symmetry cancels the step. None is below half, so each one shows.
    step = _PROBE * scales * np.random.default_rng(0).uniform(0.5, 1.0, x.size)
    return np.clip(x + np.where(x + step > domain.upper, -step, step), domain.lower, domain.upper)


def _raise_at_stationary_zeros(
    executor: Executor,
    joint: Joint,
    domains: list[Domain],
    samples: list[Sample],
    scales: Vector,
    references: Vector,
) -> None:
    """An output at such a zero, like a squared distance, has neither a value nor a slope to go by.

    Its copies get the scale that its curvature gives, but no more than an exact zero would.
    """
    copies = joint.unknowns[joint.copies]
    for e, (first, slots, span) in enumerate(zip(samples, joint.network.slots, joint.spans)):
        at = locate(joint.sources, slots)
        is_small = (at >= 0) & (scales[copies] < _VANISHED * references[copies])
        at, small = at[is_small], copies[is_small]
        width = domains[e].upper - domains[e].lower
        magnitudes = np.minimum(np.maximum(np.abs(first.x), scales[span]), width)
        linear = (abs(first.slot_jacobian) @ magnitudes)[at]
        if not (is_zero := np.abs(first.slots[at]) < _VANISHED * linear).any():
            continue
        with probing():
            nearby = _nudged(first.x, domains[e], magnitudes)
            after = executor.send(Element.sample, {e: (nearby, False)})[e]
        if after:
            missed = after.slots - first.slots - first.slot_jacobian @ (after.x - first.x)
            curved = np.abs(missed[at]) / _PROBE**2
            is_zero &= linear < _VANISHED * curved
            scales[small] = np.maximum(
                scales[small], is_zero * np.minimum(curved, references[small])
            )


def _from_teams(teams: list[Hints], is_design: Mask) -> tuple[Vector, Vector]:
    """Per entry: a team's scale of it, and that team's origin, or else NaN.

    A team that hardly feels a design variable gives it a vast scale, so the least one counts.
    """
    scales, origins = np.zeros(is_design.size), np.full(is_design.size, np.nan)
    for told in teams:
        # The slopes that could tell an output's origin are the team's secret.
        known = scales[told.entries]
        is_less = (told.scales > 0) & ((told.scales < known) | (known == 0))
        at = np.where(is_design[told.entries], is_less, told.scales >= known)
        scales[told.entries[at]], origins[told.entries[at]] = told.scales[at], told.origins[at]
    return scales, origins
