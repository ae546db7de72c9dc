"""Each published method against a result that is known in closed form."""

from dataclasses import replace

import numpy as np
import pytest

import problems
from helpers import assert_optimal, model, run, solve, tug_of_war
from openmdao_atc import ALCDriver, NTCDriver
from openmdao_atc.methods import (
    AlternatingDirections,
    Biobjective,
    Consensus,
    CuttingPlane,
    Linearized,
    Multipliers,
    QuadraticPenalty,
    Subgradient,
)

TOY = replace(problems.michalek_toy(), initialize=lambda prob: prob.set_val("z", 0.0))


def toy(method, **options):
    """Minimize z^2 above with z >= 1 below. The parent picks (2w^2 - v) / (2 + 2w^2)."""
    prob, result = solve(TOY, method=method, normalize=False, **options)
    return prob.driver.history.links["z"], result


@pytest.mark.parametrize("weight", [0.5, 1.0, 3.0])
def test_a_fixed_penalty_leaves_the_toy_apart(weight):
    link, result = toy(QuadraticPenalty(weight=weight, weight_growth=1, stop_tolerance=1e-7))
    assert -link.inconsistencies[-1] == pytest.approx(1 / (1 + weight**2), rel=1e-5)
    assert not link.multipliers.any()
    assert result.exit_status == "NOT_OPTIMAL"


@pytest.mark.parametrize("wanted", [0.01, {"z": 0.01}])
def test_the_weighting_update_finds_the_toys_weight_in_three_updates(wanted):
    link, _ = toy(QuadraticPenalty(wanted_inconsistency=wanted))
    assert link.weights[-1] == pytest.approx(9.95, abs=5e-3)
    assert -link.inconsistencies[-1] == pytest.approx(0.01, rel=1e-3)
    assert np.unique(link.weights).size == 1 + 3


def test_the_weighting_update_holds_siblings_to_their_difference():
    prob = model(
        {"top": "f = (y - 1)**2", "a": "fa = (x - 1)**2 + y**2", "b": "fb = (x - 3)**2"},
        {"x": (0, -9, 9), "y": (0, -9, 9)},
        objectives=("f", "fa", "fb"),
    )
    method = QuadraticPenalty(wanted_inconsistency={"x": 0.05}, stop_tolerance=1e-8)
    cut = {"subsystems": ["top", "a", "b"], "hierarchy": {"top": ["a", "b"]}}
    run(prob, method=method, normalize=False, **cut)
    links = prob.driver.history.links
    assert np.ptp(links["x"].responses[-1]) == pytest.approx(0.05, rel=2e-3)
    assert links["x"].weights[-1] == pytest.approx(39**0.5, rel=2e-3)  # They differ by 2/(1 + w^2).
    assert links["y"].weights[-1] == 1.0


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("method", ["multipliers", "alternating_directions", "second_order"])
def test_multipliers_converge_to_the_all_in_one_problems(method, normalize):
    """Example 1 of Tosserams et al.: the price of z5 is the slope of one side's own optimum."""
    case = problems.geometric_small()
    prob, result = solve(case, method=method, hierarchy=case.hierarchy, normalize=normalize)
    assert_optimal(prob, result, case.optimum)
    # The child's least z2^2 is 2 z5^2 + 2, and the price balances its slope.
    price = prob.driver.history.links["z5"].multipliers[-1]
    assert price == pytest.approx(4 * case.design["z5"], rel=2e-3)


@pytest.mark.parametrize("method", [Multipliers, AlternatingDirections])
def test_multipliers_vanish_where_the_targets_can_be_met(method):
    case = problems.geometric_three_level(attainable=True)
    prob, _ = solve(
        case,
        method=method(weight=1.0, stop_tolerance=1e-4),
        hierarchy=case.hierarchy,
        normalize=False,
    )
    assert problems.objective(prob) < 1e-4
    assert any(np.abs(k.inconsistencies).max() > 0.1 for k in prob.driver.history.links.values())
    assert all(np.abs(k.multipliers[-1]).max() < 1e-2 for k in prob.driver.history.links.values())


def test_only_alternating_directions_updates_after_every_round():
    every, _ = toy(AlternatingDirections(weight=1.0), maxiter=4)
    assert every.multipliers[0] == pytest.approx(2 * every.inconsistencies[0]) != 0
    nested, _ = toy(Multipliers(required_decrease=None), maxiter=6)
    assert nested.multipliers[0] == 0
    first = np.flatnonzero(nested.multipliers)[0]
    assert nested.multipliers[first] == pytest.approx(-1, rel=1e-5)
    assert nested.weights[first] == 2


@pytest.mark.parametrize(("step", "length"), [("K", lambda k: 1 / k), ("M", lambda k: 6 / (k + 5))])
def test_subgradient_steps_have_their_prescribed_length(step, length):
    link, _ = toy(Subgradient(step=step, weight_growth=1), maxiter=2)
    steps = np.diff(link.multipliers[:, 0], prepend=0)
    np.testing.assert_allclose(steps, np.sign(link.inconsistencies[:, 0]) * length(np.r_[1, 2]))


def test_the_o_step_closes_a_share_of_the_dual_gap():
    method = Subgradient(step="O", optimum=1.0, overshoot=1.5, weight_growth=1)
    link, _ = toy(method, maxiter=2)
    # From z = 0 the first round has no gap. The second has c = -1/2 and ψ = 1/2.
    assert link.inconsistencies[1] == pytest.approx(-0.5, rel=1e-4)
    assert np.diff(link.multipliers[:, 0]) == pytest.approx(1.5 * 0.5 / (5 * 0.25) * -0.5, rel=1e-3)


def test_cutting_planes_take_their_first_step_as_defined():
    def first_step(**parameters):
        prob = tug_of_war()
        run(
            prob,
            subsystems=["a", "b"],
            method=CuttingPlane(**parameters),
            normalize=False,
            maxiter=1,
        )
        link = prob.driver.history.links["x"]
        return link.multipliers[0, 0], link.inconsistencies[0, 0]

    multiplier, c = first_step(variant="proximal", proximity=1.1)
    assert multiplier == pytest.approx(1.1 * c, rel=1e-5)
    multiplier, c = first_step(variant="linear", multiplier_bound=7.0)
    assert multiplier == pytest.approx(7.0 * np.sign(c))


def test_a_consensus_is_the_mean_of_its_holders_and_its_multipliers_sum_to_zero():
    case = problems.speed_reducer()
    method = Consensus(weight=50**0.5)
    prob, _ = solve(case, NTCDriver, method=method, normalize=False, maxiter=10)
    for link in prob.driver.history.links.values():
        assert link.multipliers.shape == (10, 3)
        assert np.abs(link.multipliers).max() > 1
        np.testing.assert_allclose(link.multipliers.sum(axis=1), 0, atol=1e-9)
        np.testing.assert_allclose(link.targets[:, 0], link.responses.mean(axis=1))


def test_under_consensus_news_travels_one_link_per_round():
    def responses_of_first(wish):
        formulas = {
            "a": "fa = x**2",
            "b": "fb = (x - y)**2",
            "c": "fc = (y - z)**2",
            "d": f"fd = (z - {wish})**2",
        }
        prob = model(formulas, dict.fromkeys("xyz", (1, -9, 9)), ("fa", "fb", "fc", "fd"))
        run(
            prob, NTCDriver, subsystems=list("abcd"), method="consensus", normalize=False, maxiter=4
        )
        return prob.driver.history.links["x"].responses[:, 0]

    one, other = responses_of_first(2), responses_of_first(5)
    np.testing.assert_array_equal(one[:3], other[:3])
    assert abs(one[3] - other[3]) > 1e-3


def test_an_estimated_weight_follows_the_first_rounds_objective_and_inconsistency():
    prob = tug_of_war(b="fb = (x - 3)**2 + 8")
    method = Consensus(weight="estimate")
    result = run(prob, NTCDriver, subsystems=["a", "b"], method=method, normalize=False)
    # Alone, the elements take 1 and 3: f = 8 and |c|^2 = 2, so ρ = 8.
    assert 2 * prob.driver.history.links["x"].weights[0] ** 2 == pytest.approx([8, 8], rel=1e-2)
    assert_optimal(prob, result, 10.0)


@pytest.mark.parametrize(
    ("case", "master"),
    [
        (problems.mikulecka_1(), True),
        (problems.mikulecka_1(), False),
        (problems.mikulecka_2(), True),
    ],
    ids=str,
)
def test_linearized_reaches_mikuleckas_optima(case, master):
    prob, result = solve(case, ALCDriver, method="linearized", master=master, tol=1e-4)
    assert_optimal(prob, result, case.optimum, rel=1e-3)


@pytest.mark.parametrize(
    "method", ["second_order", "alternating_directions", Linearized()], ids=str
)
@pytest.mark.parametrize(("supply", "price"), [(14.0, 10 / 9), (40.0, 0.0)])
def test_a_resource_gets_its_exact_price(method, supply, price):
    """Nine demands each fall 5/9 short, and the slope of a squared shortfall is twice that."""
    case = problems.mikulecka_1()
    prob = case.setup(ALCDriver(subsystems=case.subsystems, method=method, disp=False, tol=1e-7))
    prob.model.set_constraint_options("use", upper=supply)
    assert prob.run_driver().success
    assert list(prob.driver.subproblems) == case.subsystems
    assert prob.driver.history.links["use"].multipliers[-1] == pytest.approx(
        price, abs=1e-4 if price else 1e-7
    )


def test_biobjective_gives_up_objective_for_consistency_round_by_round():
    case = problems.geometric(2)
    prob, result = solve(case, method=Biobjective(stop_tolerance=1e-3), normalize=False)
    history = prob.driver.history
    apart = sum((link.inconsistencies**2).sum(axis=1) for link in history.links.values())
    assert result.iter_count > 2
    assert (np.diff(history.objective) > 0).all()
    assert (np.diff(apart) < 0).all()
    assert history.objective[0] == pytest.approx(8.928203230, rel=1e-6)  # The top element alone.
    assert apart[-1] < 1e-3 <= apart[-2]
