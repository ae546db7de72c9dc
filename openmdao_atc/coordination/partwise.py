"""The check where no one holds the whole model.

The whole is optimal if each element passes the check at the links' multipliers, the links agree and
the multipliers balance. Where an element needs the penalty to pass, the links' curvature is tested.
"""

from dataclasses import dataclass, replace

import numpy as np

from openmdao_atc.coordination.link_curvature import LinkCurvature, LinkDescent
from openmdao_atc.coordination.run import Run
from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.nlp.check.evidence import LimitMultipliers, where_active
from openmdao_atc.nlp.check.tolerances import GAIN_ALLOWED, MOST_ERROR, VIOLATION_ALLOWED
from openmdao_atc.nlp.program import NOISES
from openmdao_atc.nlp.reference import FLOOR_OF_MEASURED, has_vanished, objective_reference
from openmdao_atc.numerics.arrays import Vector, join, largest, peaks
from openmdao_atc.protocol.element import SLACKENED, Assessment, Element, Question, Reply
from openmdao_atc.verification.check import Judgement, Verification, failed_run, unanswered
from openmdao_atc.verification.messages import listing

# Beside a noisy element, the others may gain this many times its error bound.
_RESOLVED = 3.0
# A link keeps this share of its first scale, or one whose terms all vanish could never agree.
_OF_FIRST_SCALE = 1e-3
# The curvature of the check's penalty, in references per scale or radius squared.
_STIFFEST = 10.0
# The relative error of a multiplier.
_ROUNDING = 100 * np.finfo(float).eps


@dataclass(frozen=True)
class _LinkTest:
    #: Per link, its inconsistency beyond the noise, relative to its scale.
    offsets: Vector
    #: What the objective could gain by the inconsistencies and the unbalanced multipliers, and
    #: what the links' noise hides. Both are relative to the objective's reference.
    gain: float
    error_bound: float


@dataclass(frozen=True)
class _Measures:
    found: list[Assessment]
    links: _LinkTest
    violation: float
    optimality: float
    error_bound: float
    #: The optimality that passes, and whether it does so to first order.
    allowed: float
    is_stationary: bool
    descent: LinkDescent | None


def check_as_part(run: Run, question: Question) -> tuple[Assessment, Vector | None]:
    """Of a team's own coordination, at the design at which its model is solved.

    The multipliers are balanced with those of the outside. Responses are left to the caller, and
    multipliers are those of all the model's constraints. With that comes a better design's values.
    """
    model = run.plan.model
    solved = model.snapshot()
    try:
        return _Parts(run, question.tol, 0.0, question).assess(solved.outputs)
    finally:
        model.restore(solved)


def check_by_parts(run: Run, tol: float, first_objective: float) -> Judgement:
    """Of the design that the model holds. `first_objective` is the driver's, at the start."""
    model = run.plan.model
    try:
        model.run()
    except AnalysisFailure as failure:
        return failed_run(model, failure)
    solved = model.snapshot()
    judgement = _Parts(run, tol, first_objective).judge(solved.outputs)
    model.restore(solved)
    return judgement


class _Parts:
    def __init__(
        self, run: Run, tol: float, first_objective: float, asked: Question | None = None
    ) -> None:
        """In a team, the level above has `asked`, and gives the references."""
        state, network = run.state, run.state.network
        self._run = run
        self._tol = tol
        # These have an entry per position in the network's values.
        outside = run.rounds.outside
        self._multipliers = outside.spread(outside.penalty.multipliers, state.values.size)
        self._multipliers -= state.multipliers @ network.matrix
        self._weights = self._per_value(run.rounds.check_weights())
        self._ranges = np.maximum(run.rounds.setting.scales, abs(state.values))
        self._scales = self._scales_here()

        objective = state.objective + state.meaning.constant
        linear_change = float(np.abs(self._multipliers) @ self._scales)
        fall = abs(first_objective / run.units.scales.objective - objective)
        self._reference = objective_reference(
            objective,
            linear_change,
            floor=FLOOR_OF_MEASURED,
            variation=max(linear_change, fall, state.meaning.objective_scale),
            total_change=fall,
            tol=tol,
        )
        # The multipliers are rounded in the scale that the penalty shows.
        rounding = _ROUNDING * largest(self._weights * self._scales) ** 2 / tol
        self._reference = max(self._reference, rounding)
        self._least_reference = 0.0
        if has_vanished(objective, fall):
            self._least_reference = max(abs(objective), FLOOR_OF_MEASURED * linear_change, rounding)
        if asked:
            self._reference, self._least_reference = (
                asked.objective_reference,
                asked.least_reference,
            )
        # A penalty that is stiff beside the reference would excuse a slope that nothing opposes.
        most = np.sqrt(_STIFFEST * self._reference / 2) / run.rounds.check_radii(self._reference)
        self._slope_weights = SLACKENED * np.minimum(self._weights, most)
        if asked and asked.slope_weights is not None:
            of_subjects = np.full(network.rows, np.inf)
            of_subjects[network.value_subjects[outside.positions]] = asked.slope_weights
            self._slope_weights = np.minimum(
                self._slope_weights, of_subjects[network.value_subjects]
            )
        # Over wide steps, a weak one would leave a concave element no way to pass.
        self._least_weights = np.sqrt(_STIFFEST * self._reference / 2) / self._ranges
        self._weights = np.maximum(self._weights, self._least_weights)
        # The elements share half of the gain that may remain, and the links have the rest.
        self._share = 0.5 / len(run.plan.names)

    def assess(self, solved: Vector) -> tuple[Assessment, Vector | None]:
        run, at = self._run, self._run.rounds.outside.positions
        replies = run.executor.send(Element.check, self._questions(solved))
        if None in replies.values():
            raise AnalysisFailure("one of its elements fails there.")
        measures = self._measure([reply for reply in replies.values() if reply])
        found, subjects = measures.found, run.state.network.value_subjects
        noise = join(np.broadcast_to(own.noise, own.responses.size) for own in found)
        is_convex = all(own.descent is None for own in found)
        # An open element's copies may have bounds that the outputs themselves don't keep to.
        described = zip(found, run.rounds.descriptions)
        assessment = Assessment(
            responses=run.state.values[at],
            violation=measures.violation,
            optimality=measures.optimality,
            is_checked=all(own.is_checked for own in found),
            error_bound=measures.error_bound,
            noise=peaks(subjects[: noise.size], noise, run.state.network.rows)[subjects[at]],
            descent=None if is_convex else np.zeros(at.size),
            has_conflict=any(
                own.has_conflict and not it.has_bounded_copies for own, it in described
            ),
            multipliers=self._limit_multipliers(found).constraints,
        )
        return assessment, measures.descent.values if measures.descent else None

    def _measure(self, found: list[Assessment]) -> _Measures:
        links = self._test_links(found)
        violation = max(largest(links.offsets), *(own.violation for own in found))
        optimality = links.gain + self._share * sum(own.optimality for own in found)
        error_bound = links.error_bound + self._share * sum(own.error_bound for own in found)
        allowed = GAIN_ALLOWED * self._tol + _RESOLVED * min(error_bound, MOST_ERROR)
        is_stationary = bool(violation <= VIOLATION_ALLOWED * self._tol and optimality <= allowed)
        if descent := self._find_descent(found, allowed) if is_stationary else None:
            optimality = descent.gain / self._reference
        return _Measures(
            found, links, violation, optimality, error_bound, allowed, is_stationary, descent
        )

    def judge(self, solved: Vector) -> Judgement:
        plan = self._run.plan
        replies = self._run.executor.send(Element.check, self._questions(solved))
        for e in (e for e, reply in replies.items() if reply is None):
            return unanswered(f"element '{plan.names[e]}' fails there.")
        measures = self._measure([reply for reply in replies.values() if reply])
        found, links, descent = measures.found, measures.links, measures.descent
        violation, optimality, error_bound = (
            measures.violation,
            measures.optimality,
            measures.error_bound,
        )
        violation_allowed, allowed = VIOLATION_ALLOWED * self._tol, measures.allowed
        message = (
            f"Checked by parts: violation {violation:.0e} (limit {violation_allowed:.0e}), "
            f"optimality {optimality:.0e} (limit {allowed:.0e}). {self._who_checked(found)}"
        )
        success = is_at_floor = measures.is_stationary and not descent
        if not is_at_floor:
            message += f" {self._fault(found, links, descent, allowed)}"
        elif error_bound:
            optimality += error_bound
            success = bool(optimality <= MOST_ERROR)
            noisiest = plan.names[int(np.argmax([own.error_bound for own in found]))]
            message += (
                f" The noise of '{noisiest}' limits the objective's accuracy to {optimality:.0e} "
                f"(limit {MOST_ERROR:.0e})."
            )
        # An open element's copies may have bounds that the outputs themselves don't keep to.
        stuck = [n for n, own in zip(plan.names, found) if own.has_conflict and n in plan.private]
        return Judgement(
            Verification(success, violation, optimality, message),
            better=descent.values if descent else None,
            conflict=f"the own constraints of {listing(stuck)}" if stuck else "",
            is_saddle=bool(descent),
            is_at_floor=is_at_floor,
            multipliers=self._limit_multipliers(found) if success else None,
        )

    def _per_value(self, weights: Vector) -> Vector:
        network = self._run.state.network
        return np.sqrt(weights**2 @ abs(network.matrix) / network.row_counts)

    def _scales_here(self) -> Vector:
        """As the elements report them. The rounds' own may still be those of the start."""
        run, state, network = self._run, self._run.state, self._run.state.network
        replies: list[Reply] = run.executor.require(Element.report, run.executor.to_all())
        told = join(np.broadcast_to(own.scales, own.responses.size) for own in replies)
        own = np.maximum(np.r_[told, 0 * state.free], np.abs(state.values))
        scales = peaks(network.value_subjects, own, network.rows)[network.value_subjects]
        return np.clip(scales, _OF_FIRST_SCALE * run.rounds.setting.scales, self._ranges)

    def _questions(self, solved: Vector) -> dict[int, tuple[Question]]:
        """Each element is asked at its point in the solved model."""
        run, network, values = self._run, self._run.state.network, self._run.state.values
        noise = np.broadcast_to(run.rounds.standing().noise, network.rows)
        noise = peaks(network.subjects, noise, network.rows)[network.value_subjects]
        of_copies = self._scales * np.r_[run.rounds.sources >= 0, 0 * network.free]
        reference, least = self._share * self._reference, self._share * self._least_reference
        questions = {}
        for e, (frame, at) in enumerate(zip(run.frames, network.slots)):
            x, held = frame.scaled(solved[frame.variables]), frame.domain.slot_variables
            # A copy stays put if it is off by mere noise.
            stays = (held >= 0) & (np.abs(np.r_[x, 0.0][held] - values[at]) < noise[at])
            x[held[stays]] = values[at][stays]
            penalty = self._multipliers[at], self._weights[at]
            question = Question(x, *penalty, reference, self._tol, of_copies[at], least)
            questions[e] = (replace(question, slope_weights=self._slope_weights[at]),)
        return questions

    def _test_links(self, found: list[Assessment]) -> _LinkTest:
        state, network = self._run.state, self._run.state.network
        values = np.r_[join(own.responses for own in found), state.free]
        values = network.with_nearest_free_values(values)
        gaps = network.matrix @ values
        noise = join(np.broadcast_to(own.noise, own.responses.size) for own in found)
        noise = NOISES * (abs(network.matrix) @ np.r_[noise, 0 * state.free])
        offsets = np.maximum(np.abs(gaps) - noise, 0.0) / self._scales[network.responses]
        in_noise = np.abs(state.multipliers) @ np.minimum(np.abs(gaps), noise)
        gain = max(abs(state.multipliers @ gaps) - in_noise, 0.0)
        # The values that no element holds would gain by following their multipliers.
        free, slopes = values[network.free], -self._multipliers[network.free]
        room = np.where(slopes > 0, free - network.lower, network.upper - free)
        gain += np.abs(slopes) @ np.minimum(room, self._ranges[network.free])
        return _LinkTest(offsets, float(gain / self._reference), float(in_noise / self._reference))

    def _find_descent(self, found: list[Assessment], allowed: float) -> LinkDescent | None:
        if not self._run.state.network.rows or all(own.descent is None for own in found):
            return None
        hints = [0 * own.responses if own.descent is None else own.descent for own in found]
        test = LinkCurvature(
            self._run,
            np.maximum(self._per_value(self._run.rounds.probe_weights()), self._least_weights),
            self._ranges,
            allowed * self._reference,
        )
        return test.find_descent(hints)

    def _limit_multipliers(self, found: list[Assessment]) -> LimitMultipliers:
        """Of the model's constraints. A team's own stay with it, as does its share of a bound's."""
        run, state, network = self._run, self._run.state, self._run.state.network
        rows = np.where(np.diff(run.units.terms.matrix.indptr)[1:], np.nan, 0.0)
        slacks = network.responses[network.spans]
        lower, upper = (bound[network.spans] for bound in network.row_bounds)
        rows[run.plan.linkage.constraints[slacks]] = where_active(
            state.multipliers[network.spans],
            state.values[slacks],
            lower,
            upper,
            self._ranges[slacks],
            self._reference,
        )
        for element, own in zip(run.plan.layout.elements, found):
            if own.multipliers is not None:
                rows[element.constraints] = own.multipliers[: element.constraints.size]
        bounds = np.full(np.unique(run.plan.model.structure.design.entries).size, np.nan)
        scales = run.units.scales
        return LimitMultipliers(rows * scales.objective / scales.constraints, bounds)

    def _fault(
        self, found: list[Assessment], links: _LinkTest, descent: LinkDescent | None, allowed: float
    ) -> str:
        state, network, names = self._run.state, self._run.state.network, self._run.plan.names
        limit = VIOLATION_ALLOWED * self._tol
        if largest(links.offsets) > limit:
            return f"The elements disagree on '{network.names[links.offsets.argmax()]}'."
        if violated := [name for name, own in zip(names, found) if own.violation > limit]:
            return f"The constraints of {listing(violated)} are violated."
        if descent:
            moved = np.abs((descent.values - state.values) / self._ranges)[network.responses]
            movers = [network.names[k] for k in np.argsort(-moved) if moved[k] > 0.1 * moved.max()]
            return f"The design is a saddle: the elements gain if {listing(movers)} move together."
        gaining = [name for name, own in zip(names, found) if own.optimality > allowed]
        return f"{listing(gaining)} could still gain." if gaining else "The multipliers are off."

    def _who_checked(self, found: list[Assessment]) -> str:
        plan = self._run.plan
        trusted = [name for name, own in zip(plan.names, found) if not own.is_checked]
        words = "The coordinator checked the links and the multipliers."
        if plan.solvers:
            words = "The coordinator checked the links, the multipliers and the open elements."
        if teams := [name for name in plan.private if name not in trusted]:
            words += f" The teams checked {listing(teams)}."
        if trusted:
            words += f" No check was made of {listing(trusted)}, whose answers are trusted."
        return words
