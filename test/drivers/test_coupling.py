"""How each driver links its elements."""

import pytest

import problems
from helpers import assert_matches_all_in_one, assert_optimal, model, solve
from openmdao_atc import ALCDriver, ATCDriver, NTCDriver


def pairs(prob, name):
    link = prob.driver.history.links[name]
    return set(zip(link.setters, link.responders))


@pytest.mark.parametrize("master", [True, False])
@pytest.mark.parametrize(
    "case", [problems.geometric(4), problems.speed_reducer(), problems.trajectory()], ids=str
)
def test_alc_reaches_the_optimum_with_and_without_a_master(case, master):
    prob, result = solve(case, ALCDriver, master=master)
    assert_optimal(prob, result, case.optimum)
    assert result.iter_count <= 15


def test_a_variable_shared_by_cousins_is_linked_as_each_driver_says():
    case = problems.geometric_three_level()
    prob, _ = solve(case, ATCDriver, hierarchy=case.hierarchy)
    assert pairs(prob, "z11") == {
        ("top", "left"),
        ("top", "right"),
        ("left", "lower_left"),
        ("right", "lower_right"),
    }
    prob, _ = solve(case, ALCDriver, master=False)
    assert pairs(prob, "z11") == {("lower_right", "lower_left")}
    for driver in (ALCDriver, NTCDriver):
        prob, _ = solve(case, driver)
        assert pairs(prob, "z11") == {(None, "lower_left"), (None, "lower_right")}


@pytest.mark.parametrize("method", ["second_order", "alternating_directions"])
def test_atc_takes_feedback_from_child_to_parent(method):
    case = problems.sellar()
    prob, result = solve(case, method=method, hierarchy={"cycle.d1": ["cycle.d2", "system"]})
    assert_optimal(prob, result, case.optimum)
    assert ("cycle.d1", "cycle.d2") in pairs(prob, "y1") & pairs(prob, "y2")


SPANNING = [
    ("g = p + 2*q - 1", {"upper": 2.0}),
    ("g = p - q", {"equals": 0.5}),
    ("g = p + q", {"lower": 1.0, "upper": 2.0}),
    ("g = p**2 + q**2", {"upper": 2.0}),
    ("g = p * q", {"equals": 1.0}),
]


@pytest.mark.parametrize(
    ("method", "formula", "bounds"),
    [
        *((name, *own) for name in ("second_order", "alternating_directions") for own in SPANNING),
        ("multipliers", *SPANNING[1]),
        ("multipliers", *SPANNING[3]),
        ("linearized", *SPANNING[3]),
    ],
)
def test_alc_relaxes_functions_of_several_elements_without_an_element_for_them(
    method, formula, bounds
):
    def build():
        formulas = {
            "a": ["fa = (x - 2)**2", "p = x"],
            "b": ["fb = (y - 3)**2", "q = y / 2"],
            "spanning": formula,
            "total": "f = fa + fb + 0.1 * (p - q)**2",
        }
        return model(formulas, {"x": (1, 0, 5), "y": (1, 0, 5)}, constraints={"g": bounds})

    prob, _ = assert_matches_all_in_one(build, ["a", "b"], ALCDriver, 1e-4, method=method, tol=1e-5)
    assert list(prob.driver.subproblems) == ["a", "b"]
    assert pairs(prob, "g") == {(None, None)}
