"""The search for a design that violates far less than one at which constraints conflict."""

import numpy as np
import openmdao.api as om
import pytest

from helpers import model, run
from openmdao_atc.coordination.checks import Checks


def conflict(size):
    """`at_least` and `at_most` conflict. `apart` has nothing to do with them, and can be met."""
    apart = om.ExecComp("apart = y", shape=size, has_diag_partials=True)
    return model(
        {"a": ["f = x**2", "at_least = x"], "b": "at_most = x", "c": apart},
        {"x": (1, -10, 10), "y": (np.ones(size), 1, 10)},
        constraints={"at_least": {"lower": 2}, "at_most": {"upper": 1}, "apart": {"lower": 5}},
    )


@pytest.fixture
def stuck_at_the_start(monkeypatch):
    """Whatever the rounds reach, the conflict is judged where they began."""
    check = Checks.run
    monkeypatch.setattr(
        Checks, "run", lambda self, _, *rest, **named: check(self, 0, *rest, **named)
    )


@pytest.mark.parametrize("size", [1, 300])
@pytest.mark.usefixtures("stuck_at_the_start")
def test_second_order_leaves_no_violation_that_the_conflict_does_not_force(size):
    result = run(prob := conflict(size), subsystems=["a", "b", "c"])
    assert result.exit_status == "INFEASIBLE", result.message
    assert "apart" not in result.message
    assert prob.get_val("x") == pytest.approx(1.5, abs=1e-2)
    assert prob.get_val("apart").min() >= 5 - 1e-3


@pytest.mark.usefixtures("stuck_at_the_start")
def test_under_autonomous_the_search_moves_no_variable():
    result = run(prob := conflict(1), subsystems=["a", "b", "c"], method="autonomous")
    assert result.exit_status == "INFEASIBLE", result.message
    assert prob.get_val("y") == 1
