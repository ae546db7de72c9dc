"""The SQP method's parts, each against its published rule or a closed form."""

from dataclasses import replace

import numpy as np
import pytest

from openmdao_atc.nlp.hessians.hessian import Hessian
from openmdao_atc.nlp.program import Limits, Point
from openmdao_atc.nlp.sqp.acceptance import LineSearch, shortening
from openmdao_atc.nlp.sqp.converge import converge
from openmdao_atc.nlp.sqp.filter import Filter
from openmdao_atc.nlp.sqp.model import LinearModel
from openmdao_atc.nlp.sqp.radius import next_radius
from openmdao_atc.nlp.sqp.restoration import Restoration
from openmdao_atc.nlp.sqp.solver import SQP, SQPSettings
from openmdao_atc.nlp.sqp.stall import StallTest
from openmdao_atc.nlp.sqp.state import SQPState
from openmdao_atc.nlp.sqp.step import QPStep
from openmdao_atc.nlp.sqp.structure import Roles
from openmdao_atc.numerics.triplets import Triplets

INF = np.inf


class Formulas:
    """A program of unit scales, differentiated by the complex step."""

    def __init__(self, functions, size, rows=(), bounds=(-INF, INF)):
        self.functions, self.history = functions, []
        lower, upper = np.array([(-INF, INF), *rows], float).T
        self.limits = Limits(*(np.full(size, side, float) for side in bounds), lower, upper)
        self.roles = Roles.plain(size, lower.size)

    def evaluate(self, x):
        return Point(x, np.array(self.functions(*x)))

    def linearize(self, point):
        if not point.is_linearized:
            probes = point.x + 1e-30j * np.eye(point.x.size)
            slopes = np.array([self.functions(*x) for x in probes]).imag.T / 1e-30
            point = replace(point, slopes=Triplets.of(slopes))
            self.history.append(point)
        return point

    def at(self, *x):
        return self.linearize(self.evaluate(np.array(x, float)))

    def model_at(self, *x):
        point = self.at(*x)
        return LinearModel(self, point, np.ones(len(x)), np.ones(point.values.size))

    def variable_scales(self, point, state):
        return state.scales

    def row_scales(self, point, scales):
        return np.ones(point.values.size)

    def hessian(self, point, weights, scales):
        return Hessian.of_blocks([self.history], [weights], scales)

    def explore(self, x):
        pass

    def forget(self, kept):
        del self.history[:-kept]


def step_from(program, x, weights, radius=1.0, earlier=()):
    for point in earlier:
        program.at(*point)
    step = QPStep(program.model_at(*x), np.array(weights, float), 1.0)
    assert step.solve(radius, damping=1e-9, expected_length=1.0)
    return step


def solved(program, *start):
    point = program.at(*start)
    state = SQPState.first(point.x, np.ones(len(start)), np.eye(1, point.values.size)[0])
    sqp = SQP(program, point, state, SQPSettings(tol=1e-9))
    return converge(sqp, most_iterations=60), sqp


def test_the_step_solves_a_quadratic_program_with_its_multiplier():
    program = Formulas(lambda x, y: [x**2 + 2 * y**2, x + y], 2, [(1.5, INF)])
    step = step_from(program, (1.2, 0.9), [1, 0], earlier=[(2, -1), (-1, 3), (0.3, 0.2)])
    np.testing.assert_allclose(step.model.after(step.direction), [1.0, 0.5], atol=1e-5)
    np.testing.assert_allclose(step.weights, [1.0, -2.0], atol=1e-4)


def test_a_step_that_cannot_meet_a_constraint_mends_most_of_what_the_radius_allows():
    step = step_from(Formulas(lambda x: [x, x], 1, [(10, INF)]), [0.0], [1, 0], radius=1.0)
    assert step.is_unmet
    assert 0.5 < step.direction[0] < 1


def test_a_second_order_correction_overcomes_the_maratos_effect():
    """Nocedal and Wright (2006), example 15.4: the full step worsens both f and the violation."""
    program = Formulas(lambda x, y: [2 * (x**2 + y**2 - 1) - x, x**2 + y**2], 2, [(1, 1)])
    start = np.cos(0.3), np.sin(0.3)
    step = step_from(program, start, [1, -1.5], earlier=[(2, -1), (-1, 3), (0.3, 0.2)])
    full = program.evaluate(step.model.after(step.direction))
    assert (full.values > step.model.point.values).all()

    accepted = LineSearch(step, Filter.empty(2), tol=1e-9).run(most_trials=1)
    assert accepted.fraction == 1
    np.testing.assert_allclose(accepted.trial.point.x, [1, 0], atol=0.02)


def test_backtracking_finds_the_least_of_a_parabola():
    """f(t) = -t + 2 t^2 is least at 1/4."""
    assert shortening(slope=1.0, decrease=-1.0) == pytest.approx(0.25)
    assert shortening(slope=1.0, decrease=-1e9) == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("objective", "violation", "is_admitted"),
    [(2.5, 1.5, False), (3.0, 1.0, True), (0.5, 9.0, True), (1.5, 2.5, True), (1.0, 3.0, False)],
)
def test_the_filter_admits_only_what_no_entry_dominates(objective, violation, is_admitted):
    entries = Filter.empty(1).adding(1.0, np.array([3.0])).adding(2.0, np.array([-1.2]))
    assert entries.admits(objective, np.array([violation]), 1.0, np.ones(1)) == is_admitted


def test_the_radius_grows_only_after_a_good_step_that_it_has_held():
    assert next_radius(1.0, length=1.0, fraction=1.0, ratio=0.8) == 2.0
    assert next_radius(1.0, length=0.1, fraction=1.0, ratio=0.8) == 1.0
    assert next_radius(4.0, length=4.0, fraction=1.0, ratio=0.01) == 2.0
    assert next_radius(1.0, length=0.1, fraction=0.1, ratio=0.8) == 0.25


def test_restoration_ends_at_the_least_sum_of_squares():
    program = Formulas(lambda x: [x, x, 2 * x], 1, [(-INF, 0), (2, INF)])
    x, steps = 0.1, 0
    while accepted := Restoration(program.model_at(x)).search(radius=4.0):
        x, steps = accepted.trial.point.x.item(), steps + 1
    assert x == pytest.approx(0.8, abs=2e-3)
    assert steps <= 2


@pytest.mark.parametrize(
    ("iterate", "noise", "has_stalled"),
    [
        (lambda k: (1.0, 0.9**k), 0.0, False),
        (lambda k: (1 - 0.01 * k, 0.0), 0.0, False),
        (lambda k: (1 - 0.01 * k, 0.0), 0.1, True),
        (lambda k: (1 - 0.01 * k, 0.1 * k), 0.0, True),
        (lambda k: (k % 2, 1.0 - k % 2), 0.0, True),
    ],
    ids=["more feasible", "lower", "lower within noise", "lower but less feasible", "a cycle"],
)
def test_a_stall_is_a_window_without_progress(iterate, noise, has_stalled):
    stall = StallTest(tol=1e-6)
    for objective, violation in map(iterate, range(30)):
        stall.note(objective, np.array([violation]))
    assert stall.has_stalled(1.0, np.ones(1), noise) == has_stalled


def test_problem_71_of_hock_and_schittkowski():
    def functions(a, b, c, d):
        return [a * d * (a + b + c) + c, a * b * c * d, a**2 + b**2 + c**2 + d**2]

    has_converged, sqp = solved(Formulas(functions, 4, [(25, INF), (40, 40)], (1, 5)), 1, 5, 5, 1)
    assert has_converged
    np.testing.assert_allclose(sqp.point.x, [1, 4.7429994, 3.8211503, 1.3794082], atol=1e-5)


def test_a_start_whose_linearized_constraints_conflict():
    """Wächter and Biegler (2000). Methods that always meet the linearization fail on it."""
    program = Formulas(lambda x: [x, x**2, x], 1, [(1, INF), (0.5, INF)])
    has_converged, sqp = solved(program, 0.01)
    assert has_converged
    assert sqp.point.x == pytest.approx(1.0)
