"""Counts of rounds and evaluations. Times are the benchmark's business."""

from collections import Counter

import numpy as np
import openmdao.api as om
import pytest

import problems
from helpers import assert_optimal, model, run, solve


@pytest.mark.parametrize(
    ("case", "most"),
    [*zip(map(problems.geometric, (1, 2, 3, 4)), (7, 7, 7, 7)), (problems.speed_reducer(), 4)],
    ids=str,
)
def test_rounds_on_the_papers_problems(case, most):
    prob, result = solve(case)
    assert_optimal(prob, result, case.optimum)
    assert result.iter_count <= most


def test_rounds_hardly_grow_with_the_number_of_elements():
    few, many = (solve(problems.network(elements=n, size=6))[1] for n in (4, 40))
    assert few.success
    assert many.success
    assert many.iter_count <= few.iter_count + 4


def test_gradients_per_element_are_near_all_in_ones():
    ratios = []
    for case in (problems.sellar(), problems.trajectory(), problems.multipoint_wing()):
        prob, _ = solve(case)
        ours = np.mean(
            [element.gradients[-1] + 1 for element in prob.driver.history.elements.values()]
        )
        ratios.append(ours / case.solve_all_in_one(tol=1e-8).driver.result.deriv_evals)
    assert np.prod(ratios) ** (1 / len(ratios)) <= 1.5


@pytest.mark.parametrize("method", ["second_order", "alternating_directions"])
def test_no_element_is_evaluated_or_linearized_twice_at_one_point(method):
    computed, linearized = Counter(), Counter()

    class Quartic(om.ExplicitComponent):
        def setup(self):
            self.add_input("x")
            self.add_input("y")
            self.add_output("fb")
            self.declare_partials("fb", ["x", "y"])

        def compute(self, inputs, outputs):
            computed[inputs.asarray().tobytes()] += 1
            outputs["fb"] = (inputs["x"] - 3) ** 4 + (inputs["y"] - inputs["x"]) ** 2

        def compute_partials(self, inputs, partials):
            linearized[inputs.asarray().tobytes()] += 1
            partials["fb", "y"] = 2 * (inputs["y"] - inputs["x"])
            partials["fb", "x"] = 4 * (inputs["x"] - 3) ** 3 - partials["fb", "y"]

    prob = model(
        {"a": "fa = (x - 1)**2", "b": Quartic()}, dict.fromkeys("xy", (0.5, -9, 9)), ("fa", "fb")
    )
    assert run(prob, subsystems=["a", "b"], method=method).success
    for calls in (computed, linearized):
        assert len(calls) > 5
        # Only the whole model may return to a point: for the check, and to be left there.
        assert calls.total() - len(calls) <= (2 if calls is computed else 1)


@pytest.mark.parametrize("method", ["second_order", "alternating_directions"])
def test_an_element_whose_links_have_not_moved_is_skipped(method):
    formulas = {"a": "fa = (x - 1)**4", "b": "fb = (x - 3)**2", "apart": "fc = y"}
    prob = model(formulas, {"x": (-4, -9, 9), "y": (1.1, 1, 2)}, ("fa", "fb", "fc"))
    result = run(prob, subsystems=list(formulas), method=method)
    elements = prob.driver.history.elements
    assert result.success
    assert elements["apart"].solves[-1] <= 3 < elements["a"].solves[-1]
