"""A slope of exactly zero may be rounding or a forgotten partial, so a wide step tests it."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.nlp.check.inquiry import Inquiry
from openmdao_atc.numerics.arrays import Mask

# The share of a variable's range that the step takes.
_WIDE = 0.3


@dataclass(frozen=True)
class Flat:
    #: Variables that move no function, and those that move one although their slopes stay zero.
    idle: Mask
    hidden: Mask


def probe_flat_variables(inquiry: Inquiry) -> Flat:
    """A better design is left with the inquiry."""
    evidence, functions, weights = inquiry.evidence, inquiry.functions, inquiry.bound.weights
    base, limits, allowance = (
        evidence.base,
        evidence.limits,
        evidence.allowed * inquiry.bound.objective_reference,
    )
    flat = (base.jacobian.transposed().row_peaks() == 0) & (limits.width > 0)
    ranges = np.maximum(evidence.lengths, limits.nominal)
    # A range of many decades is no more than a way to say that there is no bound.
    ranges = np.where(limits.width < 1e6 * ranges, limits.width, ranges)
    wide = _WIDE * ranges * np.random.default_rng(0).uniform(0.5, 1.0, flat.size)
    # A count changes only after a whole step, which a share of a short range may not make.
    wide = np.maximum(wide, 1.0 * (limits.width >= 2))
    none, tested = np.zeros(flat.size, bool), 0
    for sign in (1.0, -1.0, 1.0, -1.0):
        x = np.clip(base.x + sign * wide * flat, limits.lower, limits.upper)
        if tested == 2 or not flat.any():
            break
        tested += 1
        if np.array_equal(x[flat], base.x[flat]):
            continue
        with suppress(AnalysisFailure):
            values = functions.evaluate(np.where(flat, x, base.x))
            changes = np.abs(values - base.values) - evidence.rounding
            if (changes <= evidence.allowed * evidence.row_scales).all():
                continue
            # A variable at its own stationary point has a slope further out.
            sloped = flat & (functions.linearize().transposed().row_peaks() > 0)
            off = np.abs(limits.signed_violations(values))
            is_feasible = (off <= np.abs(evidence.signed_violations) + evidence.rounding).all()
            if is_feasible and (gain := base.values[0] - values[0]) > allowance and sloped.any():
                inquiry.refute(x, float(gain))
                return Flat(none, none)
            if not sloped.any() and np.abs(weights) @ changes > allowance:
                return Flat(none, flat & (x != base.x))
            flat, tested = flat & ~sloped & sloped.any(), 0
    return Flat(flat, none)
