"""The verdict on a feasible design, where noise decides how far it can be checked."""

from dataclasses import dataclass, replace

import numpy as np

from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.nlp.check.error_bound import ErrorBound
from openmdao_atc.nlp.check.evidence import Evidence
from openmdao_atc.nlp.check.inquiry import Functions, Inquiry
from openmdao_atc.nlp.check.tolerances import MOST_ERROR, MOST_ERROR_OF_LIMIT
from openmdao_atc.numerics.arrays import Vector, largest

# Noise below this share of what may be gained leaves slopes good enough for the usual check.
_SLIGHT = 1e-3
# The gain that the multipliers are sought for. It keeps their QP's step near the design.
_COARSE = 2e-2


@dataclass(frozen=True)
class NoisyFinding:
    inquiry: Inquiry
    #: What could still be gained, relative to `worth`.
    optimality: float
    objective_reference: float
    #: Going on would gain nothing that the noise lets one see.
    is_at_floor: bool
    #: Per function, the share of its scale by which it may be beyond its limit.
    error_bounds: Vector

    @property
    def passes(self) -> bool:
        is_sure = (
            self.optimality <= MOST_ERROR and largest(self.error_bounds) <= MOST_ERROR_OF_LIMIT
        )
        return bool(self.is_at_floor and is_sure)


def is_noisy(inquiry: Inquiry) -> bool:
    evidence, weights = inquiry.evidence, np.abs(inquiry.bound.weights)
    size = max(abs(evidence.base.values[0]), evidence.given_reference)
    relative = evidence.base.noise / np.maximum(evidence.row_scales, 1e-300)
    is_slight = (weights * evidence.base.noise).sum() <= _SLIGHT * evidence.allowed * size
    return not (is_slight and largest(relative) <= _SLIGHT * evidence.allowed)


def judge_noisy(
    functions: Functions, evidence: Evidence, guessed_scales: Vector | None
) -> NoisyFinding:
    base, limits = evidence.base, evidence.limits
    inquiry = Inquiry(functions, replace(evidence, allowed=_COARSE, probes=[]), guessed_scales)
    error_bound = ErrorBound(inquiry, evidence.allowed)
    try:
        error_bound.measure()
    except AnalysisFailure as failure:
        inquiry.failure, error_bound.gain = str(failure), np.inf
    beyond = np.maximum(limits.row_lower - base.values, base.values - limits.row_upper)
    scales = np.maximum(
        np.maximum(abs(base.jacobian) @ error_bound.scales, np.abs(base.values)), 1e-300
    )
    error_bounds = (
        np.maximum(beyond + evidence.base.noise, 0.0)
        / scales
        * (np.asarray(evidence.base.noise) > 0)
    )
    is_at_floor = inquiry.better is None and bool(error_bound.slack <= 2 * error_bound.resolution)
    return NoisyFinding(
        inquiry, error_bound.optimality, error_bound.objective_reference, is_at_floor, error_bounds
    )
