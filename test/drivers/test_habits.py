"""Habits of the libraries that people build models with."""

import numpy as np
import openmdao.api as om
import pytest
from openmdao.utils.coloring import compute_total_coloring

import problems
from helpers import assert_optimal, model, recorded, run, solve
from openmdao_atc import ATCDriver, verify
from problems.shipped import from_dymos

CUT = ["a", "b"]


class Formula(om.ExplicitComponent):
    """`output = function(value)`. It keeps the values that it has seen."""

    def __init__(self, output, reads, function, size=1, **bounds):
        super().__init__()
        self.names, self.function, self.size, self.bounds = (output, reads), function, size, bounds
        self.seen = []

    def setup(self):
        self.add_input(self.names[1], shape_by_conn=self.names[1] != "x")
        self.add_output(self.names[0], np.ones(self.size), **self.bounds)
        self.declare_partials("*", "*", method="fd", step=1e-8)

    def compute(self, inputs, outputs):
        self.seen.append(inputs[self.names[1]].min())
        outputs[self.names[0]] = self.function(inputs[self.names[1]])


@pytest.mark.parametrize("method", ["second_order", "alternating_directions"])
def test_an_outputs_bounds_keep_its_copies_in(method):
    def lowest(**bounds):
        reader = Formula("f", "y", lambda y: 1 + (y + 2) ** 2)
        source = Formula("y", "x", lambda x: 1 + (x - 1) ** 2, **bounds)
        prob = model({"a": source, "b": reader}, {"x": (3, -9, 9)})
        assert_optimal(prob, run(prob, subsystems=CUT, method=method), 10.0)
        return min(reader.seen)

    assert lowest(lower=0.9) >= 0.9 - 1e-9
    assert method == "second_order" or lowest() < 0.9


@pytest.mark.parametrize("subdriver", [None, lambda: om.ScipyOptimizeDriver(disp=False)])
@pytest.mark.parametrize("start", [4, 0.5])
def test_a_bound_that_nothing_enforces_does_not_hold_the_output_back(start, subdriver):
    source = Formula("y", "x", lambda x: 2 * x, lower=3.0)
    prob = model({"a": source, "b": "f = 1 + (y - 2)**2"}, {"x": (start, -9, 9)})
    assert_optimal(prob, run(prob, subsystems=CUT, subdriver=subdriver), 1.0)


def test_a_tables_range_keeps_its_copies_in():
    table, grid = om.MetaModelStructuredComp(method="scipy_cubic"), np.linspace(90, 900, 9)
    table.add_input("y", 100.0, training_data=grid, units="cm")
    table.add_output("f", 1.0, training_data=1 + (grid / 100 + 2) ** 2)
    source = Formula("y", "x", lambda x: 1 + (x - 1) ** 2, units="m")
    prob = model({"a": source, "b": table}, {"x": (3, -1, 3)})
    assert_optimal(prob, run(prob, subsystems=CUT, method="alternating_directions"), 10.0)
    assert [effort.failures for effort in prob.driver._plan.efforts] == [0, 0]


class Root(om.ImplicitComponent):
    """Two square roots by Heron's rule. `spare` feeds nothing, and a NaN in it stays for ever."""

    def setup(self):
        self.add_input("y")
        self.add_output("root")
        self.add_output("spare")
        self.declare_partials("*", "*", method="cs")

    def apply_nonlinear(self, inputs, outputs, residuals):
        for name in ("root", "spare"):
            residuals[name] = outputs[name] ** 2 - inputs["y"]

    def solve_nonlinear(self, inputs, outputs):
        for name in ("root", "spare"):
            for _ in range(40):
                outputs[name] = (outputs[name] + inputs["y"] / outputs[name]) / 2


def test_a_failed_point_leaves_no_trace():
    class Fragile(om.ExplicitComponent):
        failures = 0

        def setup(self):
            self.add_input("y")
            self.add_input("spare")
            self.add_output("idle")

        def compute(self, inputs, outputs):
            if (inputs["y"] < 4 and not self.failures) or not np.isfinite(inputs["spare"]):
                group._outputs["spare"] = np.nan  # As a Newton step that has diverged does.
                self.failures += 1
                raise om.AnalysisError("diverged")

    group, fragile = om.Group(), Fragile()
    group.add_subsystem("roots", Root(), promotes=["*"])
    group.add_subsystem("fragile", fragile, promotes=["*"])
    group.add_subsystem("cost", om.ExecComp("f = 1 + (root + 2)**2"), promotes=["*"])
    group.nonlinear_solver = om.NonlinearBlockGS(iprint=-1)
    prob = model({"a": "y = 1 + (x - 1)**2", "b": group}, {"x": (3, -9, 9)})
    assert_optimal(prob, run(prob, subsystems=CUT), 10.0)
    assert fragile.failures == 1


def test_a_state_that_rests_on_its_bound_under_a_root_solver():
    """As in a balanced field, a duration is zero only while the copy equals its response."""
    formulas = {
        "a": "v1 = x**2",
        "b": om.Group(),
        "c": "f = 1 + (v1 - 2)**2 + duration",
    }
    formulas["b"].add_subsystem("speed", om.ExecComp("gap = v1 + duration - x**2"), promotes=["*"])
    balance = om.BalanceComp("duration", lhs_name="gap", val=1.0, lower=0.0, normalize=False)
    formulas["b"].add_subsystem("balance", balance, promotes=["*"])
    prob = model(
        formulas,
        {"x": (3, 0.1, 9)},
        nonlinear_solver=om.NewtonSolver(solve_subsystems=True, iprint=-1),
        linear_solver=om.DirectSolver(),
    )
    result = run(prob, subsystems=["a", "b", "c"], method="alternating_directions")
    assert_optimal(prob, result, 1.0)
    assert not any(effort.failures for effort in prob.driver._plan.efforts)


def wide_chain():
    """The least is 1, at x = 2. A field of 50 values lies between the parts."""
    spread = np.linspace(1, 2, 50)
    parts = {
        "a": Formula("y", "x", lambda x: x * spread, size=50),
        "b": Formula("z", "y", lambda y: y / spread, size=50),
        "c": Formula("f", "z", lambda z: 1 + np.mean((z - 2) ** 2)),
    }
    prob = model(parts, {"x": (1, -9, 9)})
    prob.model.approx_totals(form="central")
    return prob, parts["c"]


def test_only_an_elements_edge_is_differenced():
    prob, last = wide_chain()
    result = run(prob, subsystems={"all": ["a", "b", "c"]})
    assert len(last.seen) < 50
    assert_optimal(prob, result, 1.0)


def test_no_cut_is_picked_through_many_links_that_are_differenced():
    prob, _ = wide_chain()
    with pytest.warns(om.DriverWarning, match="one element"):
        assert_optimal(prob, run(prob), 1.0)


def test_no_cut_is_picked_through_a_single_phase():
    case = from_dymos.CASES[0]
    with pytest.warns(om.DriverWarning, match="one element"):
        assert_optimal(*solve(case, subsystems=None), case.optimum)


class Mesher(om.ExplicitComponent):
    def setup(self):
        self.add_input("x")
        self.add_output("y")
        self.add_discrete_output("panels", [0])
        self.declare_partials("y", "x", val=2.0)

    def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
        outputs["y"], discrete_outputs["panels"] = 2 * inputs["x"], [3, 4]


class Loads(om.ExplicitComponent):
    def setup(self):
        self.add_input("y")
        self.add_discrete_input("panels", [0])
        self.add_output("f")
        self.declare_partials("f", "y", method="cs")

    def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
        outputs["f"] = 1 + (inputs["y"] - sum(discrete_inputs["panels"])) ** 2


def test_a_discrete_output_that_never_changes_may_cross_the_cut():
    prob = model({"a": Mesher(), "b": Loads()}, {"x": (1, -9, 9)})
    assert_optimal(prob, run(prob, subsystems=CUT), 1.0)
    assert prob.get_val("x") == pytest.approx(3.5, rel=1e-3)


@pytest.mark.parametrize("late", [False, True])
def test_a_fixed_colouring_is_accepted(late):
    case = problems.network(4, 4)
    optimum = problems.objective(case.solve_all_in_one())
    stock = case.setup(om.ScipyOptimizeDriver())
    stock.run_model()
    colouring = compute_total_coloring(stock, fname="colouring.pkl")
    prob = case.setup(ATCDriver(subsystems=case.subsystems, disp=False))
    if late:
        prob.final_setup()
    prob.driver.use_fixed_coloring("colouring.pkl" if late else colouring)
    assert_optimal(prob, prob.run_driver(), optimum)


def test_a_restart_keeps_the_recorded_cut_where_the_driver_would_pick_another():
    case = problems.geometric(4)
    _, whole = solve(case)
    recorded(case, "./cases.sql", maxiter=2)
    prob, result = solve(case, subsystems=None, restart="cases.sql")
    assert set(prob.driver.history.elements) >= set(case.subsystems)
    assert result.iter_count == whole.iter_count - 2
    assert_optimal(prob, result, case.optimum)


def test_a_poor_step_of_approx_totals_is_replaced():
    # Here a forward step of 1 sees no slope.
    prob = model({"a": "y = 2 * x", "b": "f = 1 + (y - 2)**2"}, {"x": (0.5, -9, 9)})
    prob.model.approx_totals(step=1.0)
    found = verify(prob.setup())
    assert not found.success
    assert "moving 'x' lowers the scaled objective by 1 " in found.message


def test_a_slope_that_is_tiny_at_the_start_survives_a_components_colouring():
    class Drag(om.ExplicitComponent):
        def setup(self):
            self.add_input("x", np.zeros(8))
            self.add_input("v", np.zeros(8))
            self.add_output("y", np.zeros(8))
            self.declare_coloring(wrt="*", method="cs", show_summary=False)

        def compute(self, inputs, outputs):
            outputs["y"] = inputs["x"] + inputs["v"] ** 5

    ones = np.ones(8)
    cost = om.ExecComp("f = 1 + sum((y - 2)**2 + (x - 1)**2 + (v - 1)**2)", y=ones, x=ones, v=ones)
    prob = model({"a": Drag(), "b": cost}, dict.fromkeys("xv", (0 * ones, -9, 9)))
    assert_optimal(prob, run(prob, subsystems=CUT), 1.0)
    slopes = prob.compute_totals("y", "v", return_format="array")
    np.testing.assert_allclose(slopes, 5 * np.eye(8), atol=0.05)


def test_constants_that_run_before_their_sources():
    formulas = {
        "c": "k = 2 * j",
        "b": "j = i + 1",
        "a": "i = 3 * given",
        "cost": "f = k + (x - k)**2",
    }
    prob = model(
        formulas | {"limit": "g = x - k"}, {"x": (0, -99, 99)}, constraints={"g": {"upper": -1}}
    )
    prob.model.options["auto_order"] = False
    assert_optimal(prob, run(prob, subsystems=["cost", "limit"]), 9.0)


def test_a_constant_that_is_only_passed_on_needs_no_partial():
    class Parameters(om.ExplicitComponent):
        def setup(self):
            for name in "xk":
                self.add_input(name, 2.0)
                self.add_output(f"{name}_out")
                self.declare_partials(f"{name}_out", name, val=1.0)

        def compute(self, inputs, outputs):
            outputs["x_out"], outputs["k_out"] = inputs["x"], inputs["k"]

    cost = om.ExecComp("f = k_out + (x_out - 1)**2")
    cost.declare_partials("f", "x_out", method="cs")
    prob = model({"parameters": Parameters(), "cost": cost}, {"x": (3, -9, 9)})
    assert_optimal(prob, run(prob, subsystems=["parameters", "cost"]), 2.0)
