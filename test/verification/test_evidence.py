"""The scale that a violation is measured by."""

import numpy as np
import pytest

from openmdao_atc.nlp.check.evidence import Evidence, Extent
from openmdao_atc.nlp.check.tolerances import VIOLATION_ALLOWED
from openmdao_atc.nlp.program import Limits, Point
from openmdao_atc.numerics.triplets import Triplets


@pytest.mark.parametrize(
    ("x", "y", "limit", "is_met"),
    [(1e16, 1e-10, 9e5, False), (1e16, 1e-10, 1e6 - 1, True), (1.0, 1e-10, 0.0, True)],
)
def test_a_runaway_variable_excuses_no_violation(x, y, limit, is_met):
    """Of `x * y = limit`. `y` has dwindled from 1, and keeps a length of 1e-3."""
    anywhere, ones = np.full(2, np.inf), np.ones(2)
    rows = np.array([-np.inf, limit]), np.array([np.inf, limit])
    slopes = Triplets.of(np.array([[0.0, 1.0], [y, x]]))
    evidence = Evidence(
        Limits(-anywhere, anywhere, *rows, ones, anywhere),
        Point(np.array([x, y]), np.array([y, x * y]), slopes),
        Extent(np.array([x, 1e-3]), ones, 1.0),
        3e-6,
    )
    assert (evidence.violations[1] <= VIOLATION_ALLOWED * 1e-6) == is_met
