"""The wing of `problems.codes` without its flaws, to judge the runs that have them."""

import warnings
from functools import cache

import pytest

from problems import Case, objective, violation
from problems.codes import Flaws, wing

DESIGN = ("width", "depth", "span")


@cache
def exact_optimum():
    prob = Case("wing", lambda: wing(Flaws(), form="central"), None, None).solve_all_in_one()
    assert prob.driver.result.success
    return prob


def assert_at_optimum(prob, result, rel):
    """The flawless code bears the design out."""
    assert result.success, f"{result.exit_status}: {result.message}"
    exact = wing(Flaws()).setup()
    for name in DESIGN:
        exact.set_val(name, prob.get_val(name))
    exact.run_model()
    assert objective(exact) == pytest.approx(objective(exact_optimum()), rel=rel)
    assert violation(exact) <= rel


def assert_no_repeats(flaws):
    """But for the last run, which leaves the code's files at the final design."""
    assert 0 < len(flaws.runs[:-1]) == len(set(flaws.runs[:-1]))


def with_step_reports(run):
    """What `run` returns, and what it has said of difference steps."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = run()
    return result, [str(w.message) for w in caught if "difference steps" in str(w.message)]
