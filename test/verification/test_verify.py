"""`verify` on designs whose standing is known in closed form."""

import numpy as np
import openmdao.api as om
import pytest

import problems
from helpers import model
from openmdao_atc import verify
from openmdao_atc.model.execution.view import Model
from openmdao_atc.model.execution.whole import Whole
from openmdao_atc.nlp.check.approach import Approach
from openmdao_atc.nlp.check.inquiry import Budget
from openmdao_atc.verification.check import ModelCheck
from planted import Planted

FREE = (None, None)


def judged(formulas, variables, constraints=None, **solvers):
    return verify(model(formulas, variables, constraints=constraints, **solvers).setup())


@pytest.mark.parametrize("seed", range(12))
def test_the_verdict_is_the_same_in_any_units(seed):
    planted = Planted(seed)
    inside = planted.best + 0.05 * (planted.centres[0] - planted.best)
    outside = planted.best - 0.05 * (planted.centres[0] - planted.best)
    for units in (None, seed, seed + 100):
        verdicts = [
            verify(planted.build(x, units).setup()) for x in (planted.best, inside, outside)
        ]
        assert [verdict.success for verdict in verdicts] == [True, False, False]
        assert "not optimal: moving 'x[" in verdicts[1].message
        assert "'g[0]' is violated" in verdicts[2].message


@pytest.mark.parametrize(
    ("formula", "optimal", "poor"),
    [
        ("f = (x - 1)**2 + 5 * (y - 2)**2", (1 + 1e-9, 2), (1.001, 2)),
        ("f = (x - 1)**4 + (y - 2)**2", (1 + 1e-5, 2), (1.1, 2)),
        ("f = x**2 + y**2", (1e-14, -1e-13), (1e-3, 0)),
        ("f = 1e9 + (x - 1)**2 + (y - 2)**2", (1, 2 + 1e-6), (1.1, 2)),
        ("f = 1 + 1e6 * (x - y)**2 + 0.01 * (y - 5)**2", (5, 5), (4 + 1e-9, 4)),
        ("f = 1 + (x - 1)**2 + (y - 1)**2", (1, 1), (1, 1e-12)),
        ("f = 1 + (x - y)**2 + (x + y - 2)**2 + (1e4 * x - 1e4)**2", (1, 1), (1, 1e-12)),
        ("f = 1 + (1e12 * x - 1)**2 + (y - 1)**2", (1e-12, 1), (2e-12, 1)),
        ("f = 1 + abs(x - 1) + 0.3 * x + (y - x)**2", (1, 1), (1, 1.1)),
    ],
    ids=["zero", "flat", "origin", "constant", "valley", "tiny", "coupled", "small", "kink"],
)
def test_objectives_that_mislead(formula, optimal, poor):
    for (x, y), expected in ((optimal, True), (poor, False)):
        found = judged({"a": formula}, {"x": (x, *FREE), "y": (y, *FREE)})
        assert found.success == expected, found.message


@pytest.mark.parametrize("tol", [1e-1, 1e-2, 1e-3, 1e-4, 1e-5])
@pytest.mark.parametrize(("y", "steepness"), [(0.0, 1.0), (0.05, 0.01), (0.05, 1.0), (30.0, 0.01)])
def test_a_loose_tolerance_allows_three_times_itself_and_no_more(tol, y, steepness):
    for allowances in (a for a in (0.1, 1.5, 3, 10, 100) if 3 * tol * a < 1):
        share = 3 * tol * allowances  # Of the objective, which is 1 at its least.
        best = y + (share / (1 - share)) ** 0.5 / steepness
        formula = f"f = 1 + (x - 1)**2 + ({steepness} * (y - {best}))**2"
        found = verify(model({"a": formula}, {"x": (1, *FREE), "y": (y, *FREE)}).setup(), tol=tol)
        assert found.success == (allowances < 1), (allowances, found.message)


@pytest.mark.parametrize(
    "formula", ["f = (y - 1)**2 - 1 / x", "f = (y - 1)**2 + (1e15 * x - 1)**2 + 1"]
)
def test_a_tiny_variable_that_rules_the_objective_is_not_taken_for_a_zero(formula):
    formulas, variables = {"a": formula, "b": "g = x + y"}, {"x": (2e-15, *FREE), "y": (1, *FREE)}
    assert not judged(formulas, variables, {"g": {"upper": 9.0}})


@pytest.mark.parametrize(("x", "expected"), [(3e-20, True), (1e-3, False)])
def test_a_rounding_error_in_a_zero_is_no_violation(x, expected):
    formulas, variables = (
        {"a": "f = 1 + (y - 1)**2", "b": "g = 2 * x"},
        {"x": (x, *FREE), "y": (1, *FREE)},
    )
    assert judged(formulas, variables, {"g": {"equals": 0.0}}).success == expected


def test_a_design_is_not_passed_for_its_zero_where_that_is_better():
    assert not judged({"a": "f = 1 + (1e10 * x)**2"}, {"x": (5e-10, *FREE)})


@pytest.mark.parametrize(("x", "expected"), [(5.0, True), (4.0, False)])
def test_a_steep_variable_on_its_bound_hides_no_other(x, expected):
    formula = "f = 1 + 1e8 * overrun + 0.01 * (x - 5)**2"
    found = judged({"a": formula}, {"overrun": (0, 0, None), "x": (x, -10, 10)})
    assert found.success == expected
    assert expected or "moving 'x' lowers" in found.message


@pytest.mark.parametrize(("x", "expected"), [(1.0, True), (0.9, False)])
def test_constraints_that_repeat_each_other(x, expected):
    formulas = {"a": ["f = 5 - x - y", "g = x + y", "h = 2*x + 2*y", "k = x**2 + y**2"]}
    limits = {"g": {"upper": 2}, "h": {"upper": 4}, "k": {"upper": 2}}
    assert judged(formulas, {"x": (x, *FREE), "y": (1, *FREE)}, limits).success == expected


@pytest.mark.parametrize(("x", "expected"), [(1.00001, True), (1.05, False)])
def test_outputs_with_nine_digits(x, expected):
    class Printed(om.ExplicitComponent):
        def setup(self):
            self.add_input("x")
            self.add_output("f")
            self.declare_partials("f", "x", method="fd", step=1e-4)

        def compute(self, inputs, outputs):
            outputs["f"] = float(f"{1 + (inputs['x'][0] - 1) ** 2:.8e}")

    with pytest.warns(om.DerivativesWarning, match="outputs are noisy"):
        found = judged({"a": Printed()}, {"x": (x, -5, 5)})
    assert found.success == expected
    assert "contradict" not in found.message


@pytest.mark.parametrize("limit", [{"upper": 3e20}, {"equals": 3e20}])
def test_a_bound_beyond_1e20_counts(limit):
    formulas = {"a": "density = 1e20 * x", "b": "f = 20 - density / 1e20"}
    verdicts = [judged(formulas, {"x": (x, 0, 10)}, {"density": limit}) for x in (3, 10)]
    assert [verdict.success for verdict in verdicts] == [True, False]


def test_a_design_outside_its_bounds_fails():
    found = judged({"a": "f = 1 + (x - 3)**2"}, {"x": (3, 0, 2)})
    assert not found
    assert "'x' is out of its bounds" in found.message


def test_a_loop_that_no_solver_closes_is_named():
    formulas = {"a": "p = x + 0.5 * q", "b": "q = 0.5 * p", "c": "f = 1 + (p - 1)**2"}
    found = judged(formulas, {"x": (0.5, *FREE)})
    assert not found
    assert "unconverged" in found.message


@pytest.mark.parametrize(("left", "is_solved"), [(1e-14, True), (1e-11, True), (1e-6, False)])
def test_a_state_that_is_zero_for_every_design_is_judged_by_what_cancels_in_it(left, is_solved):
    """A phase that starts at its final speed lasts no time, as when a takeoff's V1 is its VR."""
    prob = om.Problem(reports=False)
    parts = {
        "speeds": om.ExecComp("final = start + 2 * duration"),
        "balance": om.BalanceComp("duration", lhs_name="final", rhs_name="start", val=left),
        "roll": om.ExecComp("distance = 40 * duration"),
        "cost": om.ExecComp("f = 1 + (start - 3)**2 + distance**2"),
    }
    for name, part in parts.items():
        prob.model.add_subsystem(name, part, promotes=["*"])
    prob.model.nonlinear_solver = om.NewtonSolver(solve_subsystems=True, atol=1e-5, iprint=-1)
    prob.model.linear_solver = om.DirectSolver()
    prob.model.set_input_defaults("start", 3.0)
    prob.model.add_design_var("start")
    prob.model.add_objective("f")
    found = verify(prob.setup())
    assert found.success == is_solved, found.message
    assert ("unconverged" in found.message) != is_solved


@pytest.mark.parametrize("factor", [-1.0, 0.0, 1.5])
@pytest.mark.parametrize("seed", range(6))
def test_a_spoiled_partial_is_named_where_slsqp_believes_it(seed, factor):
    planted = Planted(seed)
    prob = planted.build(planted.start)
    part, wrt = [("link", "x"), ("cost", "x"), ("cost", "y")][seed % 3]
    prob.parts[part].spoiled[wrt] = factor
    prob.driver = om.ScipyOptimizeDriver(disp=False, tol=1e-12)
    prob.setup().run_driver()
    assert np.abs(prob.get_val("x") - planted.best).max() > 1e-3, "the test needs a poor design"
    found = verify(prob)
    assert not found
    assert f"with respect to '{wrt}' in '{part}'" in found.message
    assert found.message.count("with respect to") == 1


def test_a_slightly_inexact_partial_raises_no_alarm():
    planted = Planted(0)
    prob = planted.build(planted.best)
    prob.parts["link"].spoiled["x"] = 1 + 1e-4
    assert verify(prob.setup()).success


def test_under_approx_totals_the_declared_partials_are_ignored():
    planted = Planted(1)
    prob = planted.build(planted.best)
    prob.parts["link"].spoiled["x"] = 0.0
    prob.model.approx_totals()
    assert verify(prob.setup()).success


def test_the_model_and_its_recording_are_left_as_they_were():
    prob = problems.sellar().setup(om.ScipyOptimizeDriver(disp=False, tol=1e-9))
    prob.model.add_recorder(om.SqliteRecorder("./root.sql"))
    prob.run_driver()
    before, count = prob.model._outputs.asarray(copy=True), prob.model.iter_count
    assert verify(prob).success
    np.testing.assert_array_equal(prob.model._outputs.asarray(), before)
    prob.cleanup()
    assert len(om.CaseReader("root.sql").list_cases(out_stream=None)) == count


def test_bad_arguments_are_refused():
    prob = problems.sellar().build()
    with pytest.raises(ValueError, match="verify: .*Call setup"):
        verify(prob)
    with pytest.raises(ValueError, match="tol is -1"):
        verify(prob.setup(), tol=-1)
    with pytest.raises(TypeError, match="Problem"):
        verify(prob.model)


@pytest.mark.parametrize(("formula", "is_conflict"), [("-x * y", False), ("x**2 + y**2", True)])
def test_a_flat_constraint_is_a_conflict_only_where_it_bends_up(formula, is_conflict):
    formulas = {"a": f"g = {formula}", "b": "f = x + y"}
    prob = model(formulas, {"x": (1e-6, -9, 9), "y": (-2e-6, -9, 9)}, ["f"], {"g": {"upper": -1}})
    prob.setup().final_setup()
    view = Model(prob)
    with view.borrowed():
        finding = ModelCheck(Whole(view), 1e-6, from_here(view), Budget(10)).run(
            suspects_conflict=True
        )
    assert bool(finding.conflict) == is_conflict


def checked_in_a_bowl(off, budget):
    """The gain that is left is `85 * off**2`, of an objective of 1."""
    formula = "f = 1 + (a - 1)**2 + 4 * (b - 1)**2 + 16 * (c - 1)**2 + 64 * (d - 1)**2"
    prob = model({"bowl": formula}, dict.fromkeys("abcd", (1 + off, -9, 9)))
    prob.setup().final_setup()
    view = Model(prob)
    with view.borrowed():
        return ModelCheck(Whole(view), 1e-6, from_here(view), budget).run().verification


def test_a_check_that_is_about_to_pass_draws_on_its_reserve():
    assert not checked_in_a_bowl(3.15e-5, Budget(3))
    assert checked_in_a_bowl(3.15e-5, Budget(3, reserve=4))


@pytest.mark.parametrize("off", [3e-4, 1e-2], ids=["far_from_proved", "refuted"])
def test_a_poor_design_leaves_the_reserve_alone(off):
    budget = Budget(3, reserve=4)
    assert not checked_in_a_bowl(off, budget)
    assert budget.reserve == 4


def test_entries_on_opposite_sides_of_their_kinks_are_not_blamed():
    class Kinked(om.ExplicitComponent):
        def setup(self):
            self.add_input("x", np.ones(2))
            self.add_output("g", np.ones(2))
            self.declare_partials("g", "x", val=np.diag([1.0, -1.0]))

        def compute(self, inputs, outputs):
            outputs["g"] = 3 + abs(inputs["x"] - 1)

    formulas = {"a": Kinked(), "b": om.ExecComp("f = sum(x)", x=np.ones(2))}
    found = judged(formulas, {"x": (np.ones(2), *FREE)}, {"g": {"upper": 2.0}})
    assert "infeasible" in found.message
    assert "contradict" not in found.message


def from_here(view):
    """A run that has not moved, and takes every variable's scale for 1."""
    design = Whole(view).design
    return Approach([design], 0.0, np.ones(design.size))
