"""An element's check of itself: is it optimal at the multipliers that it is given?"""

from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np

from openmdao_atc.elements.functions import ElementFunctions
from openmdao_atc.nlp.check.approach import Approach
from openmdao_atc.nlp.check.check import Check
from openmdao_atc.nlp.check.evidence import Evidence
from openmdao_atc.nlp.check.finding import Finding
from openmdao_atc.nlp.check.inquiry import Budget
from openmdao_atc.nlp.program import Limits, Point
from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.protocol.element import SLACKENED, Assessment, Question
from openmdao_atc.protocol.network import Penalty

# The probes of first order. The whole model is granted as many.
_PROBES = 10
# The factor on the weights that tells a saddle in its own variables from one in its links.
_STIFFER = 30.0
# In scales, the step of the differences that replace derivatives which the values contradict.
_STEP = 1e-6


class _ElementProgram:
    """A `CheckedProgram`: the objective plus a penalty on the links, under the constraints."""

    def __init__(
        self, functions: ElementFunctions, question: Question, responses: Vector, scales: Vector
    ) -> None:
        self._functions = functions
        self._point = self._latest = question.point
        self._weights, slack = question.weights, question.slope_weights
        slack = SLACKENED * self._weights if slack is None else slack
        self._penalty = Penalty(responses, question.multipliers, slack)
        self._scales = scales
        self._is_differenced = False
        self.slot_noise = 0 * responses

    def evaluate(self, x: Vector) -> Vector:
        self._latest, sample = x, self._functions.sample(x)
        return np.r_[sample.objective + self._penalty.value(sample.slots), sample.constraints]

    def linearize(self) -> Triplets:
        if self._is_differenced:
            return self._differences(self._latest)
        sample = self._functions.sample(self._latest, True)
        slope = sample.relaxed_gradient(self._penalty.gradient(sample.slots))
        rows, count = np.arange(sample.values.size), sample.constraint_count
        constraints = sample.jacobian.with_rows((rows > 0) & (rows <= count))
        parts = [(0, 0, Triplets.of(slope[None])), (1, 0, constraints)]
        return Triplets.placed(parts, (1 + count, slope.size))

    def measure(self) -> Point:
        values = self.evaluate(self._point)
        if self._is_differenced:  # Only a program without noise is.
            return Point(self._point, values, self.linearize())
        sample = self._functions.sample(self._point, True)
        noise, self.slot_noise = np.split(sample.noise.copy(), [values.size])
        of_links = self._penalty.gradient(sample.slots) * self.slot_noise
        noise[0] = np.linalg.norm(np.r_[noise[0], of_links])
        return Point(self._point, values, self.linearize(), noise)

    def suspect_noise(self) -> bool:
        analysis = self._functions.analysis
        if is_suspected := bool(analysis.model.codes.suspect()):
            analysis.forget_slopes()
        return is_suspected

    def difference_suspects(self, evidence: Evidence) -> bool:
        """All of them. That can't make a point feasible, and noise would swamp so short a step."""
        self._is_differenced = evidence.is_feasible and not evidence.base.noise.any()
        return self._is_differenced

    def keep(self) -> None:
        """Only the element's own optimizer moves it."""

    def with_penalty(self, share: float, factor: float = 1.0) -> "_ElementProgram":
        other = copy(self)
        other._penalty = replace(self._penalty, weights=share * factor * self._weights)
        return other

    def _differences(self, x: Vector) -> Triplets:
        domain, columns = self._functions.domain, []
        for k in range(x.size):
            step = _STEP * self._scales * (np.arange(x.size) == k)
            ahead, behind = np.minimum(x + step, domain.upper), np.maximum(x - step, domain.lower)
            change = self.evaluate(ahead) - self.evaluate(behind)
            columns.append(change / ((ahead - behind)[k] or np.inf))
        return Triplets.of(np.array(columns).T)


def assess(functions: ElementFunctions, question: Question, approach: Approach) -> Assessment:
    domain, x = functions.domain, question.point
    responses = functions.sample(x).slots
    program = _ElementProgram(functions, question, responses, approach.scales)
    rows = np.r_[-np.inf, domain.constraint_lower], np.r_[np.inf, domain.constraint_upper]
    limits = Limits(domain.lower, domain.upper, *rows, approach.scales, np.full(x.size, np.inf))
    evidence = Evidence.gathered(program, limits, program.measure(), approach, question.tol)
    # A copy of an output that is held at zero has no length of its own.
    is_variable, of_copies = domain.slot_variables >= 0, np.zeros(x.size)
    of_copies[domain.slot_variables[is_variable]] = question.scales[is_variable]
    extent = replace(evidence.extent, lengths=np.maximum(evidence.lengths, of_copies))
    # Nor does its value show the terms that cancel in it. They count up to the copy's first scale.
    row_units = np.maximum(abs(evidence.base.jacobian) @ np.minimum(of_copies, 1.0), 1.0)
    has_objective = functions.sample(x, True).jacobian.row(0).any()
    evidence = replace(
        evidence,
        extent=extent,
        row_units=row_units,
        given_reference=question.objective_reference,
        least_reference=question.least_reference * has_objective,
    )
    if not x.size:
        return Assessment(responses, evidence.violation, 0.0, noise=program.slot_noise)

    # A slight violation is only what its last solve left, and is not worth the probes.
    is_far = evidence.violation > question.tol**0.5
    finding = Check(program, approach, Budget(_PROBES), program.with_penalty).run(evidence, is_far)
    if finding.is_saddle and (better := finding.inquiry.better) is not None:
        # It may only be more concave in its links than the penalty allows for.
        fresh, stiffer = (
            replace(evidence, probes=[]),
            partial(program.with_penalty, factor=_STIFFER),
        )
        again = Check(program, approach, Budget(_PROBES), stiffer).run(fresh)
        finding = replace(again, descent=better) if again.passes else finding
    found = Assessment(
        responses,
        finding.evidence.violation,
        _gain(finding),
        has_conflict=finding.conflict is not None,
        multipliers=finding.multipliers.constraints,
    )
    if finding.floor:
        error_bound = np.inf if finding.floor.obscures_limits else finding.optimality
        untested = 0 * responses
        return replace(found, error_bound=error_bound, noise=program.slot_noise, descent=untested)
    if finding.descent is not None:
        # It may well be concave in its links. The coordinator tests those with the others.
        return replace(found, descent=functions.sample(finding.descent).slots - responses)
    return found if finding.evidence.is_feasible else replace(found, noise=program.slot_noise)


def _gain(finding: Finding) -> float:
    """The most that it could gain. That is summed with the others', which must not excuse it."""
    if finding.floor and finding.floor.is_reached:
        return 0.0
    if finding.floor or finding.is_saddle:  # Nothing bounds the gain.
        return max(finding.optimality, 1.0)
    return max(finding.optimality, finding.inquiry.bound.optimality)
