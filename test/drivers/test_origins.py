"""Restating a variable, a link or a function as `a * x + b` changes no verdict."""

import numpy as np
import pytest

from helpers import DRIVERS, model, run
from openmdao_atc import verify
from planted import Planted

PARTS = ["link", "cost", "limits"]
DAY = 2.46e6  # A Julian date.


def plain_objective(prob):
    return prob.get_val("f") * prob.units["f"] - prob.origins["f"]


@pytest.mark.parametrize("seed", range(15))
def test_other_origins_give_the_same_optimum_in_about_as_many_rounds(seed):
    planted, driver = Planted(seed), DRIVERS[seed % 3]
    plain = run(planted.build(planted.start), driver, subsystems=PARTS)
    for units_seed in (None, seed):
        prob = planted.build(planted.start, units_seed, origins_seed=seed)
        result = run(prob, driver, subsystems=PARTS)
        assert result.success, result.message
        assert plain_objective(prob) == pytest.approx(planted.optimum, rel=1e-4)
        assert result.iter_count <= 2 * plain.iter_count + 5


@pytest.mark.parametrize("seed", range(15))
def test_other_origins_give_the_same_verdicts(seed):
    planted = Planted(seed)
    inward = 0.05 * (planted.centres[0] - planted.best)
    designs = planted.best, planted.best + inward, planted.best - inward
    verdicts = [verify(planted.build(x, seed, origins_seed=seed).setup()) for x in designs]
    assert [verdict.success for verdict in verdicts] == [True, False, False]


def test_a_date_hides_no_other_variable():
    formulas = {"a": f"u = (x - {DAY} - 10)**2", "b": "f = 1 + u + (y - 2)**2"}
    prob = model(formulas, {"x": (DAY, DAY - 60, DAY + 60), "y": (1, None, None)})
    assert run(prob, subsystems=["a", "b"]).success
    assert prob.get_val("f") == pytest.approx(1.0, abs=1e-5)


def test_a_trip_of_at_least_twenty_days_and_at_most_ten_is_infeasible():
    prob = model(
        {"a": ["g = y - x", f"u = (x - {DAY})**2"], "b": ["h = y - x", "f = 1 + u"]},
        {"x": (DAY, DAY - 100, DAY + 100), "y": (DAY + 5, DAY - 100, DAY + 100)},
        constraints={"g": {"lower": 20.0}, "h": {"upper": 10.0}},
    )
    assert run(prob, subsystems=["a", "b"]).exit_status == "INFEASIBLE"
    assert np.abs(prob.get_val("x") - DAY) <= 100
