"""Curvature, kinks and steps, against closed forms."""

import numpy as np
import pytest

from openmdao_atc.nlp.eqp import Quadratic
from openmdao_atc.nlp.hessians.curvature import Curvature, estimate
from openmdao_atc.nlp.hessians.kinks import find_kinks
from openmdao_atc.nlp.hessians.secants import Secants, alike
from openmdao_atc.nlp.program import Point
from openmdao_atc.nlp.qp import QP
from openmdao_atc.numerics.triplets import Triplets


def secants(values, jacobian, points):
    history = [Point(x, values(x), Triplets.of(jacobian(x))) for x in np.array(points, float)]
    return Secants([history], np.ones(len(points[0])))


def dense(curvature, size):
    return np.array([curvature @ column for column in np.eye(size)])


@pytest.mark.parametrize("size", [5, 20])
def test_a_quadratic_is_recovered_though_it_is_not_convex(size):
    random = np.random.default_rng(0)
    truth = random.normal(size=(size, size))
    truth += truth.T
    points = random.normal(size=(size + 2, size))
    seen = secants(lambda x: np.r_[x @ truth @ x / 2], lambda x: (truth @ x)[None], points)
    found = estimate(seen, np.ones(1))[0]
    np.testing.assert_allclose(dense(found, size), truth, atol=1e-6)
    assert np.linalg.eigvalsh(found.convex.toarray()).min() > -1e-12


def test_a_few_secants_give_the_curvature_of_a_long_chain():
    size, random = 300, np.random.default_rng(0)
    first, second = np.eye(size - 1, size), np.eye(size - 1, size, 1)
    seen = secants(
        lambda x: x[:-1] * x[1:],
        lambda x: first * x[1:, None] + second * x[:-1, None],
        random.normal(size=(5, size)),
    )
    weights = random.normal(size=size - 1)
    truth = np.diag(weights, 1) + np.diag(weights, -1)
    np.testing.assert_allclose(dense(estimate(seen, weights)[0], size), truth, atol=1e-6)


@pytest.mark.parametrize("size", [1, 100])
def test_a_power_law_gets_its_curvature_at_the_latest_point(size):
    points = np.random.default_rng(0).uniform(0.5, 3.0, (4, size))
    seen = secants(lambda x: np.r_[np.sum(x**-3)], lambda x: -3 * x[None] ** -4, points)
    step, found = points[-1] * np.log(points[1] / points[-1]), estimate(seen, np.ones(1))[0]
    np.testing.assert_allclose(found @ step, 12 * points[-1] ** -5 * step, atol=1e-5)


@pytest.mark.parametrize("size", [20, 200])
@pytest.mark.parametrize("seed", range(3))
def test_a_few_secants_give_a_diagonal_plus_low_rank(size, seed):
    random = np.random.default_rng(seed)
    sums = random.normal(size=(2, size)) / size**0.5
    truth = np.diag(10 ** random.uniform(-1, 0, size)) + sums.T @ np.diag([2.0, 0.7]) @ sums
    points = random.normal(size=(8, size))
    seen = secants(lambda x: np.r_[x @ truth @ x / 2], lambda x: (truth @ x)[None], points)
    [found] = estimate(seen, np.ones(1))
    assert np.linalg.norm(dense(found, size) - truth) < 0.02 * np.linalg.norm(truth)


def test_elements_that_are_fitted_together_get_their_own_curvatures_and_kinks():
    random, size = np.random.default_rng(0), 3
    truths = [m + m.T for m in random.normal(size=(2, size, size))]

    def history(value, slope, points):
        return [Point(x, np.r_[value(x)], Triplets.of(slope(x)[None])) for x in points]

    histories = [
        history(lambda x, h=h: x @ h @ x / 2, h.__matmul__, random.normal(size=(6, size)))
        for h in truths
    ]
    across = np.c_[[3, 2, 1, 0.5, -0.001, 0.009], np.ones((6, 2))]
    histories.insert(1, history(lambda x: np.abs(x).sum(), np.sign, across))
    assert alike([*histories, histories[0][:4]]) == [[0, 1, 2], [3]]

    seen, weights = Secants(histories, np.ones(3 * size)), np.array([2.0, 1.0, -1.0])
    kinks, crossing = find_kinks(seen, weights)
    first, second, third = (dense(own, size) for own in estimate(seen, weights, crossing))
    np.testing.assert_allclose([first, third], [2 * truths[0], -truths[1]], atol=1e-5)
    assert not second.any()
    np.testing.assert_allclose(kinks.slopes.toarray(), -2 * np.eye(1, 3 * size, size))


def test_a_kink_is_told_from_a_sharp_bend():
    points = [[-0.001], [0.009]]
    kinks, _ = find_kinks(secants(np.abs, lambda x: np.sign(x)[None], points), np.ones(1))
    assert kinks.cost(np.array([-0.005])) == 0
    assert kinks.cost(np.array([-0.02])) == pytest.approx(0.011 - (0.009 - 0.02))
    smooth, _ = find_kinks(
        secants(lambda x: 1e3 * x**2, lambda x: 2e3 * x[None], points), np.ones(1)
    )
    assert smooth.gaps.size == 0


def test_the_step_follows_curvature_that_is_convex_only_along_the_constraints():
    truth, convex = np.diag([3.0, 2.0, -1.0]), Triplets.diagonal(np.array([3.0, 2.0, 1.0]))
    gradient, normal, far = (
        np.array([1.0, -2.0, 0.5]),
        np.array([[1.0, 1.0, 2.0]]),
        np.full(3, 99.0),
    )
    program = QP(gradient, convex, Triplets.of(normal), np.ones(1), np.ones(1), -far, far, far[:1])
    none = Curvature.of(convex).left
    quadratic = Quadratic(program, Curvature(Triplets.of(truth), none, none, convex))
    solution, _ = quadratic.refine(program.solve())
    exact = np.linalg.solve(np.block([[truth, normal.T], [normal, 0]]), np.r_[-gradient, 1])
    np.testing.assert_allclose(np.r_[solution.step, solution.multipliers], exact, atol=1e-6)


def test_the_solver_prints_nothing_of_a_row_whose_limit_is_vast(capfd):
    one, steep = np.ones(1), Triplets.diagonal(np.array([1e40]))
    program = QP(one, Triplets.diagonal(one), steep, -np.inf * one, 1e35 * one, -one, one, one)
    solution = program.solve()
    assert capfd.readouterr() == ("", "")
    assert solution.step == pytest.approx(-1, abs=1e-4)
