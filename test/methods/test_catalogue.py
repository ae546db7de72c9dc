"""Every method, under every driver that takes it and with every schedule."""

from dataclasses import dataclass

import numpy as np
import openmdao.api as om
import pytest

import problems
from helpers import assert_optimal, model, run, solve, tug_of_war
from openmdao_atc import ALCDriver, ATCDriver, NTCDriver, methods
from openmdao_atc.methods import AlternatingDirections, CuttingPlane, Multipliers, Subgradient

GEOMETRIC = problems.geometric(2)
PAIRS = [
    *((driver, "second_order") for driver in (ATCDriver, ALCDriver, NTCDriver)),
    *(
        (driver, name)
        for driver in (ATCDriver, ALCDriver)
        for name in ("quadratic_penalty", "multipliers", "alternating_directions")
    ),
    (ATCDriver, "cutting_plane"),
    (ATCDriver, CuttingPlane(variant="linear")),
    (ALCDriver, "linearized"),
    (NTCDriver, "consensus"),
]


@pytest.mark.parametrize(
    ("driver", "method"), PAIRS, ids=lambda value: getattr(value, "name", None)
)
def test_ends_near_the_optimum_and_claims_success_only_at_it(driver, method):
    assert_near_optimum(GEOMETRIC, driver, method)


@pytest.mark.parametrize("step", "KMO")
def test_so_does_each_subgradient_step(step):
    case = problems.geometric_small()
    optimum = {"optimum": case.optimum} if step == "O" else {}
    assert_near_optimum(case, ATCDriver, Subgradient(step=step, **optimum))


def assert_near_optimum(case, driver, method):
    prob, result = solve(case, driver, method=method, tol=1e-4, maxiter=2000)
    prob.run_model()
    error = abs(problems.objective(prob) / case.optimum - 1)
    assert error < (2e-3 if result.success else 2e-2)
    assert problems.violation(prob) < 2e-2


def chain():
    """Three levels. The optimum is f = 1 with x = 0.5 and y = 1.5."""
    formulas = {"a": "fa = x**2", "b": "fb = (y - x)**2 / 2", "c": "fc = (2 - y)**2"}
    return model(formulas, {"x": (1, -9, 9), "y": (3, -9, 9)}, ("fa", "fb", "fc"))


CHAIN = {"subsystems": ["a", "b", "c"], "hierarchy": {"a": ["b"], "b": ["c"]}}
ORDERS = {
    "odd_even": "acb",
    "level_by_level": "abc",
    "gauss_seidel": "abc",
    "jacobi": "abc",
    "top_down": "abab",
    "bottom_up": "cbcb",
}


@pytest.mark.parametrize("schedule", ORDERS)
def test_each_schedule_solves_in_its_order_and_converges(schedule):
    order = []

    def watched(name):
        class Watched(om.ScipyOptimizeDriver):
            def run(self):
                order.append(name)
                return super().run()

        return lambda: Watched(disp=False, tol=1e-9)

    options = CHAIN | {"method": Multipliers(schedule=schedule, weight_growth=1), "tol": 1e-4}
    run(chain(), subdriver={name: watched(name) for name in "abc"}, maxiter=4, **options)
    assert "".join(order).startswith(ORDERS[schedule])
    result = run(prob := chain(), **options)
    assert problems.objective(prob) == pytest.approx(1.0, rel=1e-3), result.message


def test_under_jacobi_no_element_sees_this_rounds_results():
    def second_elements_answer(schedule):
        prob = tug_of_war(start=0.0)
        method = AlternatingDirections(weight=1.0, schedule=schedule)
        run(
            prob,
            ALCDriver,
            subsystems=["a", "b"],
            master=False,
            method=method,
            normalize=False,
            maxiter=1,
        )
        return prob.driver.history.links["x"].targets[0, 0]

    assert second_elements_answer("jacobi") == pytest.approx((3 + 0) / 2, abs=1e-4)
    assert second_elements_answer("gauss_seidel") == pytest.approx((3 + 0.5) / 2, abs=1e-4)


def test_a_weight_grows_only_where_its_link_closes_too_slowly():
    method = AlternatingDirections(weight=0.3, weight_growth=1.1, required_decrease=0.8)
    prob, _ = solve(GEOMETRIC, method=method, normalize=False, maxiter=12)
    link = prob.driver.history.links["z3"]
    c, w = np.abs(link.inconsistencies[:, 0]), link.weights[:, 0]
    slow = c[1:] > 0.8 * c[:-1]
    assert 0 < slow.sum() < slow.size
    np.testing.assert_allclose(w[1:] / w[:-1], np.where(slow, 1.1, 1.0))


def test_the_papers_stopping_rule_ends_the_run_but_the_check_decides():
    method = AlternatingDirections(weight=1.0, stop_tolerance=1e-2)
    prob, result = solve(GEOMETRIC, method=method, normalize=False)
    c = np.hstack([link.inconsistencies for link in prob.driver.history.links.values()])
    changes = np.abs(np.diff(c, axis=0)).max(axis=1)
    assert changes[-1] < 1e-2 <= changes[:-1].min()
    assert result.exit_status == "NOT_OPTIMAL"


def test_a_users_own_method_is_used():
    @dataclass(frozen=True, kw_only=True)
    class HalfSteps(methods.Method):
        def update(self, state):
            state.memory["calls"] = state.memory.get("calls", 0) + np.ones(1)
            state.multipliers += state.weights**2 * state.inconsistency
            calls.append(state.memory["calls"][0])

    calls = []
    prob = tug_of_war()
    result = run(prob, subsystems=["a", "b"], method=HalfSteps())
    assert_optimal(prob, result, 2.0)
    assert calls == list(range(1, result.iter_count + 1))
    assert prob.driver.history.method == "half_steps"


@pytest.mark.parametrize(
    ("driver", "options", "message"),
    [
        (ATCDriver, {"method": "consensus"}, "is for NTCDriver.*'alternating_directions'"),
        (ALCDriver, {"method": "subgradient"}, "is for ATCDriver.*'linearized'"),
        (
            NTCDriver,
            {"method": "linearized"},
            "that do are 'second_order', 'autonomous', 'consensus'\\.",
        ),
        (ATCDriver, {"method": "biobjective", **CHAIN}, "two levels, and the hierarchy has 3"),
        (ATCDriver, {"method": "biobjective", "hierarchy": {"b": ["a", "c"]}}, "whole objective"),
        (
            ATCDriver,
            {"method": methods.QuadraticPenalty(wanted_inconsistency={"q": 1})},
            "'q'.*'x'",
        ),
        (
            ATCDriver,
            {"method": "second_order", "subdriver": {"b": om.DifferentialEvolutionDriver}},
            "needs gradients.*'b'",
        ),
    ],
)
def test_a_method_that_does_not_fit_is_refused_before_any_analysis(driver, options, message):
    prob = chain()
    with pytest.raises(ValueError, match=message):
        run(prob, driver, **{"subsystems": ["a", "b", "c"], **options})
    assert [system.iter_count for system in prob.model.system_iter()] == [0] * 4


@pytest.mark.parametrize(
    ("kind", "parameters", "message"),
    [
        (AlternatingDirections, {"schedule": "top_down"}, "schedule is 'top_down'.*odd_even"),
        (AlternatingDirections, {"weight": 0}, "weight is 0"),
        (Multipliers, {"weight_growth": 0.5}, "at least 1"),
        (Subgradient, {"step": "O"}, "optimum is None"),
        (CuttingPlane, {"variant": "cubic"}, "'proximal' or 'linear'"),
        (methods.Biobjective, {"achievability": 1}, "between 0 and 1"),
    ],
)
def test_bad_parameters_are_refused(kind, parameters, message):
    with pytest.raises(ValueError, match=message):
        kind(**parameters)
