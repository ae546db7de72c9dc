"""The check where no one holds the whole model.

The whole is optimal if the links agree, the multipliers balance, and each element is optimal at
those multipliers. Where an element needs the penalty for that, the links' curvature is tested too.
"""

from contextlib import suppress

import numpy as np

from openmdao_atc.coordination.link_curvature import LinkCurvature
from openmdao_atc.coordination.run import Run
from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.nlp import reference
from openmdao_atc.nlp.check.bound import least_bound
from openmdao_atc.nlp.check.evidence import Evidence, Extent, LimitMultipliers, where_active
from openmdao_atc.nlp.check.tolerances import GAIN_ALLOWED, MOST_ERROR, VIOLATION_ALLOWED
from openmdao_atc.nlp.program import NOISES, Limits, Point
from openmdao_atc.numerics.arrays import Vector, join, largest, peaks
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.protocol.element import (
    Assessment,
    Element,
    Question,
    Reply,
)
from openmdao_atc.protocol.sample import Sample
from openmdao_atc.verification.check import Judgement, Verification, failed_run, listing, unanswered

# Beside a noisy element, the others may gain this many times what it leaves in doubt.
_RESOLVED = 3.0
# A link keeps this share of its first scale, or one whose terms all vanish could never agree.
_OF_FIRST_SCALE = 1e-3


def check_by_parts(run: Run, tol: float, first_objective: float) -> Judgement:
    """Of the design that the model holds. `first_objective` is the driver's, at the start."""
    plan, state, network = run.plan, run.state, run.state.network
    try:
        plan.model.run()
    except AnalysisFailure as failure:
        return failed_run(plan.model, failure)
    solved, value_scales = (
        plan.model.snapshot(),
        np.maximum(run.rounds.setting.scales, abs(state.values)),
    )
    slot_multipliers, multipliers = -(state.multipliers @ network.matrix), state.multipliers
    weights = np.sqrt(state.weights**2 @ abs(network.matrix) / network.row_counts)
    scales = _link_scales(run, value_scales)
    objective, linear_change = (
        state.objective + state.meaning.constant,
        np.abs(slot_multipliers) @ scales,
    )
    fall = abs(first_objective / run.units.scales.objective - objective)
    objective_reference = reference.objective_reference(
        objective,
        linear_change,
        floor=reference.FLOOR_OF_MEASURED,
        variation=max(linear_change, fall, state.meaning.objective_scale),
        total_change=fall,
        tol=tol,
    )
    # The elements share half of the gain that may remain, and the links have the rest.
    share = 0.5 / len(plan.names)
    points = _points(run, solved.outputs)
    of_copies = scales * np.r_[run.rounds.sources >= 0, 0 * network.free]
    questions = {
        e: (
            Question(
                points[e],
                slot_multipliers[at],
                weights[at],
                share * objective_reference,
                tol,
                of_copies[at],
            ),
        )
        for e, at in enumerate(network.slots)
    }
    samples = _samples(run, points)
    replies = run.executor.send(Element.check, questions)
    plan.model.restore(solved)
    for e in (e for e, reply in replies.items() if reply is None):
        return unanswered(f"element '{plan.names[e]}' fails there.")
    found = [reply for reply in replies.values() if reply]

    values = np.r_[join(own.responses for own in found), state.free]
    values = network.with_nearest_free_values(values)
    gaps = network.matrix @ values
    noise = join(np.broadcast_to(own.noise, own.responses.size) for own in found)
    noise = NOISES * (abs(network.matrix) @ np.r_[noise, 0 * state.free])
    offsets = np.maximum(np.abs(gaps) - noise, 0.0) / scales[network.responses]
    in_noise = np.abs(multipliers) @ np.minimum(np.abs(gaps), noise)
    imbalance = max(abs(multipliers @ gaps) - in_noise, 0.0)
    imbalance = (
        imbalance + _unbalanced(run, values, slot_multipliers, value_scales)
    ) / objective_reference
    error_bound = in_noise / objective_reference + share * sum(own.error_bound for own in found)
    violation = max(largest(offsets), *(own.violation for own in found))
    optimality = imbalance + share * sum(own.optimality for own in found)
    limits = VIOLATION_ALLOWED * tol, GAIN_ALLOWED * tol + _RESOLVED * min(error_bound, MOST_ERROR)
    descent = None
    is_stationary = violation <= limits[0] and optimality <= limits[1]
    if is_stationary and network.rows and any(own.descent is not None for own in found):
        hints = [0 * own.responses if own.descent is None else own.descent for own in found]
        descent = LinkCurvature(
            run, weights, value_scales, limits[1] * objective_reference
        ).find_descent(hints)
        plan.model.restore(solved)
        optimality = descent.gain / objective_reference if descent else optimality
    message = (
        f"Checked by parts: violation {violation:.0e} (limit {limits[0]:.0e}), optimality "
        f"{optimality:.0e} (limit {limits[1]:.0e}). {_who_checked(run, found)}"
    )
    if largest(offsets) > limits[0]:
        message += f" The elements disagree on '{network.names[offsets.argmax()]}'."
    elif violation > limits[0]:
        names = [name for name, own in zip(plan.names, found) if own.violation > limits[0]]
        message += f" The constraints of {listing(names)} are violated."
    elif descent:
        moved = np.abs((descent.values - state.values) / value_scales)[network.responses]
        movers = [
            network.names[row] for row in np.argsort(-moved) if moved[row] > 0.1 * moved.max()
        ]
        message += f" The design is a saddle: the elements gain if {listing(movers)} move together."
    elif optimality > limits[1]:
        names = [name for name, own in zip(plan.names, found) if own.optimality > limits[1]]
        message += f" {listing(names)} could still gain." if names else " The multipliers are off."
    is_at_floor = bool(violation <= limits[0] and optimality <= limits[1])
    if is_at_floor and error_bound:
        optimality += error_bound
        noisiest = plan.names[int(np.argmax([own.error_bound for own in found]))]
        message += (
            f" The noise of '{noisiest}' limits the objective's accuracy to {optimality:.0e} "
            f"(limit {MOST_ERROR:.0e})."
        )
    # An open element's copies may have bounds that the outputs themselves don't keep to.
    stuck = [n for n, own in zip(plan.names, found) if own.has_conflict and n in plan.private]
    success = is_at_floor and not (error_bound and optimality > MOST_ERROR)
    return Judgement(
        Verification(success, violation, optimality, message),
        better=descent.values if descent else None,
        conflict=f"the own constraints of {listing(stuck)}" if stuck else "",
        is_saddle=bool(descent),
        is_at_floor=is_at_floor,
        multipliers=_multipliers(run, samples, slot_multipliers, value_scales, objective_reference)
        if success
        else None,
    )


def _link_scales(run: Run, value_scales: Vector) -> Vector:
    """Per position in the network's values, its scale here. `sizes` may be the start's."""
    state, network = run.state, run.state.network
    replies: list[Reply] = run.executor.require(Element.report, run.executor.to_all())
    told = join(np.broadcast_to(own.scales, own.responses.size) for own in replies)
    own = np.maximum(np.r_[told, 0 * state.free], np.abs(state.values))
    scales = peaks(network.value_subjects, own, network.rows)[network.value_subjects]
    return np.clip(scales, _OF_FIRST_SCALE * run.rounds.setting.scales, value_scales)


def _samples(run: Run, points: list[Vector]) -> dict[int, Sample]:
    """Of the open elements with constraints. Their checks begin with these, and reuse them."""
    samples = {}
    for e, (element, subproblem) in enumerate(zip(run.plan.layout.elements, run.plan.subproblems)):
        if element.constraints.size and not element.is_private:
            with suppress(AnalysisFailure):
                samples[e] = subproblem.functions.sample(points[e], True)
    return samples


def _multipliers(
    run: Run,
    samples: dict[int, Sample],
    slot_multipliers: Vector,
    value_scales: Vector,
    objective_reference: float,
) -> LimitMultipliers:
    """Of the model's constraints. A team's own stay with it, as does its share of a bound's."""
    state, network, scales = run.state, run.state.network, run.units.scales
    found = np.where(np.diff(run.units.terms.matrix.indptr)[1:], np.nan, 0.0)
    slacks = network.responses[network.spans]
    lower, upper = (bound[network.spans] for bound in network.row_bounds)
    found[run.plan.linkage.constraints[slacks]] = where_active(
        state.multipliers[network.spans],
        state.values[slacks],
        lower,
        upper,
        value_scales[slacks],
        objective_reference,
    )
    for e, sample in samples.items():
        functions = run.plan.subproblems[e].functions
        domain, lengths = functions.domain, np.maximum(1.0, np.abs(sample.x))
        rows = np.r_[-np.inf, domain.constraint_lower], np.r_[np.inf, domain.constraint_upper]
        limits = Limits(domain.lower, domain.upper, *rows, lengths, np.full(lengths.size, np.inf))
        slope, count = (
            sample.relaxed_gradient(-slot_multipliers[network.slots[e]]),
            sample.constraint_count,
        )
        is_constraint = np.isin(np.arange(sample.values.size), 1 + np.arange(count))
        parts = [(0, 0, Triplets.of(slope[None])), (1, 0, sample.jacobian.with_rows(is_constraint))]
        jacobian = Triplets.placed(parts, (1 + count, slope.size))
        base, extent = (
            Point(sample.x, sample.values[: 1 + count], jacobian),
            Extent(lengths, lengths, 1.0),
        )
        evidence = Evidence(limits, base, extent, GAIN_ALLOWED * state.tol, [], objective_reference)
        bound = least_bound(evidence, np.eye(1, 1 + count)[0], lengths)
        own = evidence.multipliers(bound.weights, bound.objective_reference).constraints
        found[functions.constraints] = own[: functions.constraints.size]
    bounds = np.full(np.unique(run.plan.model.structure.design.entries).size, np.nan)
    return LimitMultipliers(found * scales.objective / scales.constraints, bounds)


def _points(run: Run, solved: Vector) -> list[Vector]:
    """Each element's in the solved model. A copy stays put if it is off by mere noise."""
    network, values, points = run.state.network, run.state.values, []
    noise = np.broadcast_to(run.rounds.standing().noise, network.rows)
    noise = peaks(network.subjects, noise, network.rows)[network.value_subjects]
    for subproblem, at in zip(run.plan.subproblems, network.slots):
        own = subproblem.functions
        x, held = own.scaled(solved[own.analysis.variables]), own.domain.slot_variables
        stays = (held >= 0) & (np.abs(np.r_[x, 0.0][held] - values[at]) < noise[at])
        x[held[stays]] = values[at][stays]
        points.append(x)
    return points


def _unbalanced(run: Run, values: Vector, slot_multipliers: Vector, scales: Vector) -> float:
    """What the values that no element holds would gain by following their prices."""
    network = run.state.network
    free, slopes = values[network.free], -slot_multipliers[network.free]
    room = np.where(slopes > 0, free - network.lower, network.upper - free)
    return float(np.abs(slopes) @ np.minimum(room, scales[network.free]))


def _who_checked(run: Run, found: list[Assessment]) -> str:
    plan = run.plan
    trusted = [name for name, own in zip(plan.names, found) if not own.is_checked]
    teams = [name for name in plan.private if name not in trusted]
    here = (
        "the links, the multipliers and the open elements"
        if plan.solvers
        else "the links and the multipliers"
    )
    return (
        f"The coordinator checked {here}."
        + f" The teams checked {listing(teams)}." * bool(teams)
        + f" No check was made of {listing(trusted)}, whose answers are trusted." * bool(trusted)
    )
