"""At a cusp, like that of `-sqrt(x)` at zero, the curvature is vast and yet the fall goes on."""

from contextlib import suppress

import numpy as np

from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.nlp.check.inquiry import Inquiry

# The step, as a share of the variable's `ref` or range.
_BEYOND = 1e-6


def probe_cusps(inquiry: Inquiry) -> None:
    """Step beyond a tiny radius, where only curvature has excused a slope.

    A better design is left with the inquiry.
    """
    evidence, bound = inquiry.evidence, inquiry.bound
    base, limits = evidence.base, evidence.limits
    allowance, slopes = evidence.allowed * bound.objective_reference, bound.weights @ base.jacobian
    steps = -np.sign(slopes) * _BEYOND * np.minimum(limits.nominal, limits.width)
    steps = np.clip(base.x + steps, limits.lower, limits.upper) - base.x
    is_cusp = (np.abs(steps) > bound.radii) & (np.abs(slopes) * bound.radii > allowance)
    if not is_cusp.any():
        return
    with suppress(AnalysisFailure):
        values = inquiry.functions.evaluate(x := base.x + steps * is_cusp)
        tolerated = evidence.rounding + evidence.allowed * evidence.terms
        off = np.abs(limits.signed_violations(values)) - np.abs(evidence.signed_violations)
        gain = bound.weights @ (base.values - values) - np.abs(bound.weights) @ evidence.rounding
        if gain > allowance and values[0] < base.values[0] and (off <= tolerated).all():
            inquiry.refute(x, float(gain))
