"""The default method, from poor starts, in odd units and on models that aren't smooth."""

import numpy as np
import openmdao.api as om
import pytest

from helpers import DRIVERS, assert_optimal, model, run
from planted import Planted

PARTS = ["link", "cost", "limits"]


@pytest.mark.parametrize("seed", range(12))
def test_other_units_give_the_same_optimum_in_about_as_many_rounds(seed):
    planted, driver = Planted(seed), DRIVERS[seed % 3]
    plain = run(planted.build(planted.start), driver, subsystems=PARTS)
    for units_seed in (2 * seed, 2 * seed + 1):
        prob = planted.build(planted.start, units_seed)
        result = run(prob, driver, subsystems=PARTS)
        assert result.success, result.message
        assert prob.get_val("f") * prob.units["f"] == pytest.approx(planted.optimum, rel=1e-5)
        assert result.iter_count <= 1.5 * plain.iter_count + 3


@pytest.mark.parametrize("factor", [-1.0, 0.0, 1.5])
@pytest.mark.parametrize("seed", range(6))
def test_a_spoiled_partial_gives_no_success_and_is_named(seed, factor):
    planted = Planted(seed)
    prob = planted.build(planted.start, seed)
    part, wrt = [("link", "x"), ("cost", "x"), ("cost", "y")][seed % 3]
    prob.parts[part].spoiled[wrt] = factor
    result = run(prob, subsystems=PARTS)
    assert result.exit_status == "NOT_OPTIMAL"
    assert f"with respect to '{wrt}' in '{part}'" in result.message
    assert result.iter_count < 100


FREE = (None, None)
# Formulas, variables, constraints and the optimum in closed form.
HARD = {
    "starts_just_above_zero": (
        {"a": "f = 2 + 50 * (y - 4)**2 + (u - 3)**2 + (v - 2)**2", "b": "g = y**2 + u**2 + v**2"},
        {"y": (1, 0, None), "u": (1e-7, 0, None), "v": (1e-5, 0, None)},
        {"g": {"upper": 99.0}},
        2.0,
    ),
    "starts_at_its_own_best_value_but_for_rounding": (
        {"a": "f = 1 + (x - y)**2 + (y - 1)**2", "b": "g = y**2"},
        {"x": (0.1 + 0.2, *FREE), "y": (0.3, *FREE)},
        {"g": {"upper": 0.25}},
        1.25,
    ),
    "starts_at_zero_with_a_slope_that_is_rounding": (
        {"a": "f = 1 + (x - y + 0.3)**2 + (y - 1)**2", "b": "g = y**2"},
        {"x": (0, *FREE), "y": (0.1 + 0.2, *FREE)},
        {"g": {"upper": 0.25}},
        1.25,
    ),
    "a_steep_variable_on_its_bound": (
        {"a": "f = 3 + 1e5 * late + 0.02 * (x + 4)**2", "b": "g = x**2 + late"},
        {"late": (2, 0, None), "x": (1, -9, 9)},
        {"g": {"upper": 70.0}},
        3.0,
    ),
    "a_feasible_set_far_away": (
        {"a": "f = x + 2 * y", "b": "g = y + 1e-4 * x", "c": "h = 2 * y"},
        {"x": (1, 0, None), "y": (1, 0, None)},
        {"g": {"lower": 3.0}, "h": {"upper": 2.0}},
        20_002.0,
    ),
    "a_thin_crescent": (
        {"a": "f = y", "b": "g = x**2 + y**2", "c": "h = (x - 0.1)**2 + y**2"},
        {"x": (4, 0, 9), "y": (0.2, -9, 9)},
        {"g": {"lower": 9.0}, "h": {"upper": 8.61}},
        -(5**0.5),
    ),
    "a_start_at_the_peak_of_the_violation": (
        {"a": "f = 1 + x**2 + 2 * y**2", "b": "g = x**2 + y**2"},
        {"x": (0, *FREE), "y": (0, *FREE)},
        {"g": {"lower": 4.0}},
        5.0,
    ),
    "an_optimum_at_the_origin_that_is_not_zero": (
        {"a": "u = 0.2 + x**2 + 3 * y**2", "b": "f = u + 0.01 / u"},
        {"x": (3, -5, 5), "y": (-1, -5, 5)},
        {},
        0.25,
    ),
    "a_constraint_beyond_1e20": (
        {"a": "f = (x - 5)**2", "b": "g = 1e21 * x"},
        {"x": (1, *FREE)},
        {"g": {"upper": 2e21}},
        9.0,
    ),
}


@pytest.mark.parametrize("name", HARD)
def test_closed_forms_that_mislead(name):
    formulas, variables, constraints, optimum = HARD[name]
    prob = model(formulas, variables, constraints=constraints)
    result = run(prob, subsystems=list(formulas))
    assert result.success, result.message
    assert prob.get_val("f") == pytest.approx(optimum, rel=1e-5)
    assert result.iter_count <= 40


def dash(steps, distance):
    """From rest to rest in the least time, with a speed of zero as the first guess."""
    nodes, spans = {"shape": steps + 1}, {"shape": steps}
    formulas = {
        "moves": om.ExecComp(
            f"dx = x[1:] - x[:-1] - t / {2 * steps} * (v[1:] + v[:-1])", dx=spans, x=nodes, v=nodes
        ),
        "pushes": om.ExecComp(f"dv = v[1:] - v[:-1] - t / {steps} * u", dv=spans, u=spans, v=nodes),
        "ends": om.ExecComp(["a = x[0]", "b = x[-1]", "c = v[0]", "d = v[-1]"], x=nodes, v=nodes),
        "cost": "f = t",
    }
    variables = {
        "x": (np.linspace(0, distance, steps + 1), *FREE),
        "v": (np.zeros(steps + 1), *FREE),
        "u": (np.linspace(1, -1, steps), -1, 1),
        "t": (1, 0.1, None),
    }
    equal = {name: {"equals": 0.0} for name in ("dx", "dv", "a", "c", "d")}
    return model(formulas, variables, constraints=equal | {"b": {"equals": distance}})


@pytest.mark.parametrize(("steps", "distance"), [(20, 100.0), (10, 1e3)])
def test_a_chain_of_defects_whose_start_is_far_too_small(steps, distance):
    prob = dash(steps, distance)
    result = run(prob, subsystems=["moves", "pushes"])
    assert_optimal(prob, result, 2 * distance**0.5)
    assert result.iter_count <= 40


def test_rows_that_repeat_each_other_get_no_prices_that_only_cancel():
    formulas = {
        "cost": "f = exp(x) + (y - 2)**4 + z**2",
        "exactly": "g = x * y + z",
        "at_least": "h = 3 * (x * y + z)",
    }
    variables = {"x": (2, -9, 9), "y": (3, -9, 9), "z": (1, -9, 9)}
    prob = model(formulas, variables, constraints={"g": {"equals": 1.0}, "h": {"lower": 3.0}})
    assert run(prob, subsystems=list(formulas)).success
    prices = [link.multipliers for link in prob.driver.history.links.values()]
    assert np.abs(prices).max() < 100


@pytest.mark.parametrize(("steps", "distance"), [(20, 1e4), (20, 1e5), (40, 3e3)])
def test_a_feasible_design_that_is_out_of_sight_is_no_conflict(steps, distance):
    assert run(dash(steps, distance), subsystems=["moves", "pushes"]).exit_status != "INFEASIBLE"


@pytest.mark.parametrize("subsystems", [["a", "b"], {"both": ["a", "b"]}], ids=str)
def test_an_output_that_nothing_reads_may_be_nan(subsystems):
    class Square(om.ExplicitComponent):
        def setup(self):
            self.add_input("x")
            self.add_output("u")
            self.add_output("idle")
            self.declare_partials("*", "x", method="fd", form="central")

        def compute(self, inputs, outputs):
            outputs["u"], outputs["idle"] = inputs["x"] ** 2, np.nan

    prob = model({"a": Square(), "b": "f = 1 + u + (x - 2)**2"}, {"x": (3, -9, 9)})
    assert_optimal(prob, run(prob, subsystems=subsystems), 3.0)


def test_far_bounds_change_nothing():
    runs = []
    for far in (np.inf, 1e10, 1e19):
        prob = model(
            {"a": "f = (x - 1)**2 + (y - 3)**4", "b": "g = x + y**2"},
            dict.fromkeys("xy", (0.5, -far, far)),
            constraints={"g": {"lower": -far, "upper": 4.0}},
        )
        result = run(prob, subsystems=["a", "b"])
        assert result.success
        runs.append((result.iter_count, pytest.approx(prob.get_val("f").item(), rel=1e-6)))
    assert runs[1] == runs[2] == (runs[0][0], runs[0][1].expected)


@pytest.mark.parametrize("driver", DRIVERS)
def test_an_optimum_on_a_breakpoint_of_a_linear_table(driver):
    table = om.MetaModelStructuredComp(method="slinear", extrapolate=True)
    table.add_input("x", training_data=np.arange(6.0))
    table.add_output("drag", training_data=np.array([9.0, 5.0, 2.0, 3.0, 6.0, 12.0]))
    formulas = {"table": table, "cost": "f = drag + 0.1 * (x - 3)**2 + (y - x)**2"}
    prob = model(formulas, {"x": (4.4, 0, 5), "y": (0.3, -9, 9)})
    result = run(prob, driver, subsystems=list(formulas))
    assert_optimal(prob, result, 2.1)
    assert result.iter_count <= 40


def test_a_run_that_gets_nowhere_ends_soon_and_says_where():
    class Gap(om.ExplicitComponent):
        """Jumps over the value that is asked of it, and its slope doesn't tell."""

        def setup(self):
            self.add_input("x")
            self.add_output("g")
            self.declare_partials("g", "x", val=1.0)

        def compute(self, inputs, outputs):
            outputs["g"] = inputs["x"] + np.sign(inputs["x"] - 1 + 1e-300)

    formulas = {"a": "f = (x - 3)**2", "b": Gap()}
    prob = model(formulas, {"x": (2, -9, 9)}, constraints={"g": {"equals": 1.5}})
    result = run(prob, subsystems=["a", "b"])
    assert not result.success
    assert result.iter_count <= 100
    assert "'g'" in result.message


def test_a_run_solves_the_whole_model_at_most_twelve_times():
    class Counted(om.Group):
        solves = 0

        def _solve_nonlinear(self):
            Counted.solves += 1
            super()._solve_nonlinear()

    prob = om.Problem(Counted(), reports=False)
    formulas = {"a": "fa = (x - 1)**4", "b": "fb = (x - 3)**2"}
    for name, formula in formulas.items():
        prob.model.add_subsystem(name, om.ExecComp(formula), promotes=["*"])
        prob.model.add_objective(f"f{name}")
    prob.model.add_design_var("x")
    # No check can pass at this tolerance, so the run uses all that it has.
    run(prob, subsystems=list(formulas), tol=1e-18)
    assert 3 <= Counted.solves <= 12


@pytest.mark.parametrize("size", [5, 7])
@pytest.mark.parametrize("start", [0.5, 3.0])
def test_a_linear_program_whose_multipliers_grow_tenfold_per_row(size, start):
    """The first entry is at most 1, and each row then holds the next one to 10 * 1 - 9."""
    rows = om.ExecComp("g = x[1:] - 10 * x[:-1]", x=np.ones(size), g=np.ones(size - 1))
    ends = om.ExecComp(["f = -x[-1]", "first = x[0]"], x=np.ones(size))
    prob = model(
        {"rows": rows, "ends": ends},
        {"x": (np.full(size, start), 0, 9)},
        constraints={"g": {"upper": -9}, "first": {"upper": 1}},
    )
    result = run(prob, subsystems=["rows", "ends"], maxiter=25)
    assert_optimal(prob, result, -1.0)
