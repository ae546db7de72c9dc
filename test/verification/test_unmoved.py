"""The warning of responses that no design variable moves."""

import warnings

import openmdao.api as om
import pytest

from helpers import model, run

X = {"x": (3.0, -9, 9)}


def test_an_objective_that_never_changes_is_listed_first():
    limits = {"g": {"upper": 5.0}, "h": {"upper": 5.0}}
    prob = model({"calc": ["f = 12.0", "g = x", "h = 0 * x"]}, X, constraints=limits)
    with pytest.warns(om.DerivativesWarning, match=r"point:\n  f, inds=\[0\]\n  h, inds=\[0\]\n"):
        assert run(prob).success


def test_an_objective_that_has_fallen_to_a_plateau_is_not():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert run(model({"calc": "f = maximum(x - 1, 0)**2"}, X)).success
    assert not [w for w in caught if "cannot be impacted" in str(w.message)]
