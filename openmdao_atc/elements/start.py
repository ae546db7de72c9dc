"""An element's search for a first point at which it has an answer."""

from collections.abc import Iterator

import numpy as np
import openmdao.api as om

from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.model.derivatives.undeclared import Undeclared
from openmdao_atc.model.execution.analysis import Analysis
from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.numerics.factors import Singular
from openmdao_atc.protocol.element import Revision

# Points tried for an element that has no answer at the user's start.
_ATTEMPTS = 40
# In scales: how far the first of them lie from the start, and the last.
_NEAREST, _FURTHEST = 1e-3, 3.0
# A Jacobian that is singular at so many points is singular by its structure, and not by chance.
_SINGULAR = 3


def first_answer(analysis: Analysis, given: Vector, takes_gradients: bool) -> Vector | Revision:
    singular = 0
    for attempt, point in enumerate(_candidates(analysis, given), start=1):
        try:
            analysis.partials(point)
            analysis.audit()
            return point
        except Undeclared as missing:
            if takes_gradients and not missing.has_no_partials:
                raise
            if takes_gradients:
                om.issue_warning(missing.remedy, category=om.DerivativesWarning)
            return Revision(differenced=missing.components)
        except AnalysisFailure as failure:
            singular += isinstance(failure, Singular)
            if isinstance(failure, Singular) and failure.components and singular == _SINGULAR:
                return Revision(singular=frozenset(failure.components))
            if attempt == _ATTEMPTS:
                raise
    raise AssertionError("the candidates never run out")


def run_as_it_stands(analysis: Analysis) -> None:
    analysis.guess_states()
    analysis.evaluate(analysis.adopt(consistent=False))


def _candidates(analysis: Analysis, point: Vector) -> Iterator[Vector]:
    """The point itself, then seeded random ones ever further from it, within the bounds."""
    yield point
    lower, upper = (bound[analysis.variables] for bound in analysis.model.structure.bounds)
    span = upper - lower
    scales = np.where(np.isfinite(span), span, np.maximum(np.abs(point), 1.0))
    random = np.random.default_rng(0)
    for spread in np.geomspace(_NEAREST, _FURTHEST, _ATTEMPTS // 2).repeat(2):
        moved = point + spread * scales * random.standard_normal(point.size)
        # Reflect off the bounds: the bound itself is often where an analysis fails.
        inward = np.where(
            moved < lower, 2 * lower - moved, np.where(moved > upper, 2 * upper - moved, moved)
        )
        yield np.clip(inward, lower, upper)
