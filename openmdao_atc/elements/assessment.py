"""An element's check of itself: is it optimal at the multipliers that it is given?"""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from openmdao_atc.elements.functions import ElementFunctions
from openmdao_atc.nlp.check.approach import Approach
from openmdao_atc.nlp.check.conflict import find_conflict
from openmdao_atc.nlp.check.downhill import Downhill
from openmdao_atc.nlp.check.evidence import Evidence, Extent
from openmdao_atc.nlp.check.flat import probe_flat_variables
from openmdao_atc.nlp.check.inquiry import Budget, Inquiry
from openmdao_atc.nlp.check.noisy import is_noisy, judge_noisy
from openmdao_atc.nlp.check.tolerances import GAIN_ALLOWED, MOST_ERROR_OF_LIMIT, VIOLATION_ALLOWED
from openmdao_atc.nlp.program import Limits, Point
from openmdao_atc.numerics.arrays import Vector, largest
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.protocol.element import Assessment, Question
from openmdao_atc.protocol.network import Penalty

# The penalty's curvature would excuse a slope, so slopes are judged with this share of its weights.
_SLACKENED = 0.03
_PROBES = 10
# In sizes, the step of the differences that replace derivatives which the values contradict.
_STEP = 1e-6


class _Relaxed:
    """The relaxed objective, and the element's constraints."""

    def __init__(self, functions: ElementFunctions, penalty: Penalty, scales: Vector) -> None:
        self._functions, self.penalty, self._scales = functions, penalty, scales
        self.is_differenced = False
        self.noise: Any = 0.0
        self.slot_noise: Any = 0.0

    def evaluate(self, x: Vector) -> Vector:
        self._x, sample = x, self._functions.sample(x)
        return np.r_[sample.objective + self.penalty.value(sample.slots), sample.constraints]

    def linearize(self) -> Triplets:
        if self.is_differenced:
            return self._differences(self._x)
        sample = self._functions.sample(self._x, True)
        slope = sample.relaxed_gradient(multipliers := self.penalty.gradient(sample.slots))
        if sample.noise.any():
            self.noise, self.slot_noise = np.split(
                sample.noise.copy(), [1 + sample.constraint_count]
            )
            self.noise[0] = np.linalg.norm(np.r_[self.noise[0], multipliers * self.slot_noise])
        rows, count = np.arange(sample.values.size), sample.constraint_count
        constraints = sample.jacobian.with_rows((rows > 0) & (rows <= count))
        parts = [(0, 0, Triplets.of(slope[None])), (1, 0, constraints)]
        return Triplets.placed(parts, (1 + count, slope.size))

    def keep(self) -> None:
        """Only the element's own optimizer moves it."""

    def _differences(self, x: Vector) -> Triplets:
        domain, columns = self._functions.domain, []
        for k in range(x.size):
            step = _STEP * self._scales * (np.arange(x.size) == k)
            ahead, behind = np.minimum(x + step, domain.upper), np.maximum(x - step, domain.lower)
            change = self.evaluate(ahead) - self.evaluate(behind)
            columns.append(change / ((ahead - behind)[k] or np.inf))
        return Triplets.of(np.array(columns).T)


def assess(functions: ElementFunctions, question: Question, approach: Approach) -> Assessment:
    domain, x, scales = functions.domain, question.point, approach.scales
    responses = functions.sample(x).slots
    penalty = Penalty(responses, question.multipliers, question.weights)
    relaxed = _Relaxed(functions, replace(penalty, weights=_SLACKENED * penalty.weights), scales)
    rows = np.r_[-np.inf, domain.constraint_lower], np.r_[np.inf, domain.constraint_upper]
    limits = Limits(domain.lower, domain.upper, *rows, scales, np.full(x.size, np.inf))
    # A copy of an output that is held at zero has no scale of its own.
    is_variable, of_copies = domain.slot_variables >= 0, np.zeros(x.size)
    of_copies[domain.slot_variables[is_variable]] = question.scales[is_variable]
    is_suspected = False
    while True:
        base = Point(x, relaxed.evaluate(x), relaxed.linearize(), relaxed.noise)
        extent = Extent.measured(relaxed, limits, base, approach, VIOLATION_ALLOWED * question.tol)
        extent = replace(extent, lengths=np.maximum(extent.lengths, of_copies))
        evidence = Evidence(
            limits, base, extent, GAIN_ALLOWED * question.tol, [], question.objective_reference
        )
        outside = largest((x - np.clip(x, domain.lower, domain.upper)) / scales)
        violation = max(largest(evidence.violations), outside)
        inquiry = Inquiry(relaxed, evidence, scales)
        if violation > VIOLATION_ALLOWED * question.tol or not x.size:
            # A slight violation is only what its last solve left, and is not worth the probes.
            is_far = x.size and violation > question.tol**0.5
            conflict = find_conflict(relaxed, evidence, scales, Budget(_PROBES)) if is_far else None
            return Assessment(
                responses,
                violation,
                inquiry.optimality,
                noise=relaxed.slot_noise,
                has_conflict=conflict is not None,
            )
        if is_noisy(inquiry):
            relaxed.penalty = penalty
            found = judge_noisy(relaxed, evidence, scales)
            is_sure = largest(found.error_bounds) <= MOST_ERROR_OF_LIMIT
            error_bound = found.optimality if is_sure else np.inf
            gain = 0.0 if found.is_at_floor else max(found.optimality, 1.0)
            untested = 0 * responses
            return Assessment(
                responses, violation, gain, True, error_bound, relaxed.slot_noise, untested
            )
        inquiry.run(Budget(_PROBES))
        if relaxed.is_differenced or not inquiry.suspects_slopes:
            break
        # Noise is suspected first, and then the partials.
        if functions.analysis.model.codes.suspect() and not is_suspected:
            functions.analysis.forget_slopes()
            is_suspected = True
        else:
            relaxed.is_differenced = True
    if inquiry.better is not None:  # What was seen is only the least that it could gain.
        return Assessment(responses, violation, max(inquiry.optimality, inquiry.bound.optimality))
    relaxed.penalty, descent = penalty, None
    if probe_flat_variables(inquiry).hidden.any():
        return Assessment(responses, violation, np.inf)
    if inquiry.better is None:
        relaxed.penalty, alone = replace(penalty, weights=0 * penalty.weights), copy(inquiry)
        Downhill(alone, approach).search()
        if alone.better is not None:
            # It may well be concave in its links. The coordinator tests those with the others.
            descent = functions.sample(alone.better).slots - responses
            relaxed.penalty = penalty
            Downhill(inquiry, approach).search()
    # Nothing bounds the gain beyond a saddle, so the others' small gains must not excuse it.
    optimality = inquiry.optimality if inquiry.better is None else max(inquiry.optimality, 1.0)
    return Assessment(responses, violation, optimality, descent=descent)
