"""Every way to wire a model, against closed forms and all-in-one runs."""

import numpy as np
import openmdao.api as om
import pytest

from helpers import DRIVERS, assert_matches_all_in_one, assert_optimal, model, run, tug_of_war
from openmdao_atc import ATCDriver

CUT = ["a", "b"]


def assert_solves(prob, optimum, subsystems=CUT, driver=ATCDriver):
    assert_optimal(prob, run(prob, driver, subsystems=subsystems, maxiter=60), optimum)


def chain(a=None, b=None, constraints=None, objectives=("fa", "fb"), **more):
    """Unconstrained, the optimum is f = 3.2 at x = 2.6, y = 5.2."""
    formulas = {"a": a or ["y = 2*x", "fa = (x - 1)**2"], "b": b or "fb = (y - 6)**2", **more}
    return model(formulas, {"x": (0.5, -10, 10)}, objectives, constraints)


def cost(x):
    return (x - 1) ** 2 + (2 * x - 6) ** 2


@pytest.mark.parametrize("subsystems", [CUT, None], ids=str)
@pytest.mark.parametrize("home", ["top", "group", "automatic"])
def test_independent_variables_anywhere(home, subsystems):
    prob = om.Problem(reports=False)
    given = om.IndepVarComp()
    given.add_output("x", 0.5)
    given.add_output("k", 3.0)
    if home == "top":
        prob.model.add_subsystem("given", given, promotes=["*"])
    a, b = (prob.model.add_subsystem(name, om.Group(), promotes=["*"]) for name in CUT)
    if home == "group":
        a.add_subsystem("given", given, promotes=["*"])
    if home == "automatic":
        prob.model.set_input_defaults("k", 3.0)
    a.add_subsystem("c", om.ExecComp(["y = 2*x", "fa = (x - 1)**2"]), promotes=["*"])
    b.add_subsystem("own", om.IndepVarComp("z", 0.0), promotes=["*"])
    b.add_subsystem("c", om.ExecComp("fb = (y - 2*k)**2 + (z - x)**2"), promotes=["*"])
    a.add_design_var("x", lower=-10, upper=10)
    b.add_design_var("z")
    a.add_objective("fa")
    b.add_objective("fb")
    assert_solves(prob, 3.2, subsystems)
    assert prob.get_val("z") == pytest.approx(2.6, abs=1e-2)


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize(
    ("design", "constraint", "celsius"),
    [
        ({}, {"upper": 1000.0}, 20.0),
        ({"units": "degF", "upper": 59.0}, {"upper": 1000.0}, 15.0),
        ({"units": "degC", "lower": 25.0, "ref0": 10.0, "ref": 30.0}, {"upper": 1000.0}, 25.0),
        ({}, {"units": "degF", "upper": 59.0}, 10.0),
        ({}, {"units": "degR", "equals": 545.67, "ref0": 500.0, "ref": 600.0}, 25.0),
    ],
)
def test_units_with_offsets(design, constraint, celsius, driver):
    a = om.ExecComp(["u = t + 5", "fa = (t - 10)**2"], t={"units": "degC"}, u={"units": "degC"})
    b = om.ExecComp(
        "fb = ((u - 95) / 1.8)**2 + (t / 1.8 - 293.15)**2", u={"units": "degF"}, t={"units": "degR"}
    )
    prob = model({"a": a, "b": b}, {}, ("fa", "fb"), {"u": constraint})
    prob.model.set_input_defaults("t", 285.0, units="K")
    prob.model.add_design_var("t", **design)
    assert_solves(prob, sum((celsius - t) ** 2 for t in (10, 20, 30)), driver=driver)
    assert prob.get_val("t", units="degC") == pytest.approx(celsius, abs=2e-2)


SELECTIONS = {
    "negative": ([-1, 0, -3], True),
    "repeated": ([4, 4, 1], True),
    "flat slice": (om.slicer[::-2], True),
    "row": (om.slicer[-1, :], False),
    "column": (om.slicer[:, 1], False),
    "block": (om.slicer[:, 1:], False),
    "ellipsis": (om.slicer[..., -1], False),
    "pairs": (([0, 1, -1], [2, 0, -1]), False),
    "whole rows": (om.slicer[[1], :], False),
}
GRID = np.arange(1.0, 7.0).reshape(2, 3)


def grid(selection):
    """Element `a` wants x = GRID. Also returns the flat positions that `selection` picks."""
    indices, flat = SELECTIONS[selection]
    positions = np.arange(6).reshape(-1 if flat else GRID.shape)[indices]
    a = om.ExecComp(
        ["y = 2*x", "fa = sum((x - t)**2)"], x=np.zeros((2, 3)), y=np.zeros((2, 3)), t=GRID
    )
    return model({"a": a}, {}, ("fa",)), indices, flat, positions


@pytest.mark.parametrize("how", ["connect", "promotes", "promotes the design"])
@pytest.mark.parametrize("selection", SELECTIONS)
def test_src_indices(selection, how):
    prob, indices, flat, positions = grid(selection)
    root, target = prob.model, -np.arange(positions.size, dtype=float).reshape(positions.shape)
    root.add_subsystem("b", om.ExecComp("f = sum((v - t)**2)", v=0 * target, t=target))
    source, gain = ("x", 1.0) if how == "promotes the design" else ("y", 2.0)
    selected = {"src_indices": indices, "flat_src_indices": flat}
    if how == "connect":
        root.connect(source, "b.v", **selected)
    else:
        root.promotes("b", inputs=[("v", source)], src_shape=GRID.shape, **selected)
    root.set_input_defaults("x", np.zeros(GRID.shape))
    root.add_design_var("x", lower=-10, upper=10)
    root.add_objective("b.f")
    matrix = np.vstack([np.eye(6), gain * np.eye(6)[positions.ravel()]])
    assert_solves(prob, np.linalg.lstsq(matrix, np.r_[GRID.ravel(), target.ravel()])[1][0])


@pytest.mark.parametrize("kind", ["design variable", "constraint"])
@pytest.mark.parametrize("selection", [name for name in SELECTIONS if name != "repeated"])
def test_indices(selection, kind):
    prob, indices, flat, positions = grid(selection)
    root, positions = prob.model, positions.ravel()
    root.add_subsystem("b", om.ExecComp("f = sum(y**2) / 4", y=0 * GRID), promotes=["y"])
    root.add_objective("b.f")
    limit, x = np.linspace(0.1, 0.4, positions.size), GRID.ravel() / 2
    if kind == "constraint":
        root.add_design_var("x")
        root.add_constraint("y", upper=2 * limit, indices=indices, flat_indices=flat)
    else:
        root.add_design_var("x", upper=limit, indices=indices, flat_indices=flat)
        x[:] = 0.0
    x[positions] = limit
    assert_solves(prob, np.sum((x - GRID.ravel()) ** 2 + x**2))
    np.testing.assert_allclose(prob.get_val("x").ravel(), x, atol=2e-2)


def test_aliases_and_an_indexed_objective():
    b = om.ExecComp("v = (y - t)**2", v=np.zeros(3), t=np.array([0.0, 5.0, 6.0]))
    prob = chain(b=b, objectives=("fa",))
    prob.model.add_objective("v", index=-1, alias="fb")
    prob.model.add_constraint("v", indices=[0], upper=16.0)
    prob.model.add_constraint("v", indices=[1], upper=9.0, alias="second")
    assert_solves(prob, cost(2.0))


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize(
    ("name", "bounds", "x"),
    [
        ("y", {"upper": 4.0, "linear": True}, 2.0),
        ("y", {"equals": 8.0, "linear": True}, 4.0),
        ("y", {"upper": 4.0, "scaler": -2.0}, 2.0),
        ("y", {"lower": 8.0, "upper": 9.0, "ref": -3.0, "ref0": 1.0}, 4.0),
        ("y", {"lower": 0.0, "scaler": -1.0}, 2.6),
        ("x", {"upper": 2.0}, 2.0),
        ("x", {"equals": 3.0, "linear": True, "ref": 10.0}, 3.0),
    ],
    ids=str,
)
def test_the_declared_bound_of_a_constraint_holds(name, bounds, x, driver):
    prob = chain(constraints={name: bounds})
    result = run(prob, driver, subsystems=CUT, maxiter=60)
    assert result.success, result.message
    assert prob.get_val("fa") + prob.get_val("fb") == pytest.approx(cost(x), rel=1e-5)


@pytest.mark.parametrize("scaling", [{"scaler": -2.0}, {"ref": -1.0, "ref0": 4.0}], ids=str)
def test_a_design_variable_with_a_negative_scaler(scaling):
    prob = model({"a": "fa = (x - 1)**2", "b": "fb = (x - 3)**2"}, {}, ("fa", "fb"))
    prob.model.add_design_var("x", lower=0.0, upper=1.5, **scaling)
    assert_solves(prob, 2.5)


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("scaling", [{"scaler": -1.0}, {"ref": -100.0}], ids=str)
@pytest.mark.parametrize(
    ("total", "best"), [("10 - fa - fb", 6.8), ("1 / (fa + fb + 9)", 1 / 12.2)]
)
def test_maximizing(total, best, scaling, driver):
    prob = chain(objectives=(), total=f"f = {total}")
    prob.model.add_objective("f", **scaling)
    assert_solves(prob, best, driver=driver)


@pytest.mark.parametrize(
    "scaling",
    [{"ref": 1e3}, {"ref": 1e-3}, {"ref": 2.0, "ref0": 7.0}, {"res_ref": 1e4}, {"ref": -5.0}],
    ids=str,
)
@pytest.mark.parametrize("subsystems", [CUT, {"loop": CUT, "c": "c"}], ids=["cut", "inside"])
def test_output_scaling_in_a_loop(subsystems, scaling):
    def build():
        formulas = {
            "a": om.ExecComp("y = 2*x + 0.3*z", y=scaling),
            "b": om.ExecComp("z = 1 - 0.5*y + 0.01*y**2", z=scaling),
            "c": om.ExecComp("f = (x - 1)**2 + (y - 6)**2 + z**2", f=scaling),
        }
        return model(
            formulas,
            {"x": (0.5, -10, 10)},
            nonlinear_solver=om.NonlinearBlockGS(iprint=-1, maxiter=99, atol=1e-15, rtol=1e-15),
            linear_solver=om.DirectSolver(),
        )

    assert_matches_all_in_one(build, subsystems, maxiter=60)


def test_shape_by_conn():
    a = om.ExecComp(["y = 2*x", "fa = sum((x - 1)**2)"], x=np.ones(3), y={"copy_shape": "x"})
    b = om.ExecComp("fb = sum((y - 6)**2)", y={"shape_by_conn": True})
    assert_solves(model({"a": a, "b": b}, {"x": ([0, 1, 2], -10, 10)}, ("fa", "fb")), 9.6)


def unmoved(kind, value):
    """The constraint `fixed <= 4` has a row that stays at `value`, and `y <= 4` is active."""
    component = {
        "row": om.ExecComp("fixed = m*y + k", fixed=np.ones(2), m=np.r_[1.0, 0], k=np.r_[0, value]),
        "output": om.ExecComp("fixed = 1*k", k=value),
        "independent": om.IndepVarComp("fixed", value),
    }[kind]
    return chain(c=component, constraints={"fixed": {"upper": 4.0}, "y": {"upper": 4.0}})


@pytest.mark.parametrize("value", [3.0, 4.0])
@pytest.mark.parametrize("kind", ["row", "output", "independent"])
def test_a_satisfied_constraint_that_nothing_moves(kind, value):
    assert_solves(unmoved(kind, value), cost(2.0))


def test_a_satisfied_equality_row_that_nothing_moves():
    rows = om.ExecComp("h = m*(y - 4)", h=np.ones(2), m=np.r_[1.0, 0.0])
    assert_solves(chain(c=rows, constraints={"h": {"equals": 0.0}}), cost(2.0))


@pytest.mark.parametrize("kind", ["row", "output", "independent"])
def test_a_violated_constraint_that_nothing_moves_is_named(kind):
    result = run(unmoved(kind, 5.0), subsystems=CUT, maxiter=60)
    assert not result.success
    assert result.exit_status == "INFEASIBLE", result.message
    assert ("fixed[1]" if kind == "row" else "fixed") in result.message


@pytest.mark.parametrize("constraints", [{}, {"spare": {"lower": 0.9}}], ids=str)
def test_an_unused_design_variable(constraints):
    prob = chain(given=om.IndepVarComp("spare", 0.7), constraints=constraints)
    prob.model.add_design_var("spare", lower=0.0, upper=1.0)
    assert_solves(prob, 3.2)
    assert constraints or prob.get_val("spare") == pytest.approx(0.7)


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("subsystems", [CUT, [*CUT, "report"], None], ids=str)
def test_pre_and_post_processing_are_up_to_date_after_a_run(subsystems, grouped):
    formulas = {
        "prepare": "k = 6*one",
        "a": ["y = 2*x", "fa = (x - 1)**2"],
        "b": "fb = (y - k)**2",
        "report": "r = y + fb",
    }
    prob = model(formulas, {"x": (0.5, -10, 10)}, ("fa", "fb"))
    prob.options["group_by_pre_opt_post"] = grouped
    result = run(prob, subsystems=subsystems, maxiter=60)
    assert prob.get_val("r") == pytest.approx(prob.get_val("y") + prob.get_val("fb"))
    assert_optimal(prob, result, 3.2)


@pytest.mark.parametrize("subsystems", [CUT, {"both": CUT}], ids=["cut", "inside"])
@pytest.mark.parametrize("remedy", ["solver", "auto_order"])
def test_components_out_of_order(remedy, subsystems):
    formulas = {"c": "f = (fa + fb)**2", "b": "fb = (y - 6)**2", "a": ["y = 2*x", "fa = (x-1)**2"]}
    prob = model(formulas, {"x": (0.5, -10, 10)})
    if remedy == "solver":
        prob.model.nonlinear_solver = om.NonlinearBlockGS(iprint=-1)
    else:
        prob.model.options["auto_order"] = True
    assert_solves(prob, 3.2**2, subsystems)


@pytest.mark.parametrize("subsystems", [["points.*"], ["points"], None], ids=str)
def test_parallel_group(subsystems):
    points = om.ParallelGroup()
    for name, formula in {"a": "fa = (x - 1)**2", "b": "fb = (x - 3)**2"}.items():
        points.add_subsystem(name, om.ExecComp(formula), promotes=["*"])
    prob = model({"points": points, "total": "f = (fa + fb)**2"}, {"x": (0.5, -10, 10)})
    assert_solves(prob, 4.0, subsystems)


@pytest.mark.parametrize("subsystems", [CUT, None], ids=str)
def test_submodel_comp(subsystems):
    def submodel(formulas, inputs, outputs):
        return om.SubmodelComp(problem=model(formulas, {}, ()), inputs=inputs, outputs=outputs)

    a = submodel({"link": "y = 2*x", "cost": "fa = (y/2 - 1)**2"}, ["x"], ["y", "fa"])
    b = submodel({"gap": "d = y - 6", "cost": "fb = d**2"}, ["y"], ["fb"])
    assert_solves(chain(a, b), 3.2, subsystems)


class Chooser(om.ExplicitComponent):
    def setup(self):
        self.add_input("x")
        self.add_discrete_output("regime", "unset")

    def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
        discrete_outputs["regime"] = "high" if inputs["x"][0].real > 1 else "low"


class Follower(om.ExplicitComponent):
    """Smooth where the regime changes at x = 1, and (x - 1)**2 above it."""

    def setup(self):
        self.add_input("x")
        self.add_discrete_input("regime", "unset")
        self.add_output("fa")
        self.declare_partials("fa", "x")

    def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
        outputs["fa"] = self.weight(discrete_inputs) * (inputs["x"] - 1) ** 2

    def compute_partials(self, inputs, partials, discrete_inputs):
        partials["fa", "x"] = 2 * self.weight(discrete_inputs) * (inputs["x"] - 1)

    @staticmethod
    def weight(discrete_inputs):
        return {"low": 4.0, "high": 1.0}[discrete_inputs["regime"]]


def regimes(chooser, x="x"):
    prob = om.Problem(reports=False)
    root = prob.model
    if chooser:
        promotes = ["regime", ("x", x)] if isinstance(chooser, Chooser) else ["regime"]
        root.add_subsystem("choose", chooser, promotes=promotes)
    root.add_subsystem("a", Follower(), promotes=["*"])
    root.add_subsystem("b", om.ExecComp("fb = (x - 3)**2"), promotes=["*"])
    root.set_input_defaults("x", 0.5)
    root.add_design_var("x", lower=-10, upper=10)
    root.add_objective("fa")
    root.add_objective("fb")
    return prob


@pytest.mark.parametrize("source", ["automatic", "independent", "computed"])
def test_a_constant_discrete_value(source):
    given = om.IndepVarComp()
    given.add_discrete_output("regime", "unset")
    prob = regimes({"automatic": None, "independent": given, "computed": Chooser()}[source], "k")
    prob.driver = ATCDriver(subsystems=CUT, disp=False, maxiter=60)
    prob.setup()
    prob.set_val(*(("k", 0.0) if source == "computed" else ("regime", "low")))
    assert_optimal(prob, prob.run_driver(), 3.2)


@pytest.mark.parametrize("subsystems", [{"a": ["choose", "a"], "b": "b"}, None], ids=str)
def test_a_discrete_value_that_varies_inside_an_element(subsystems):
    prob = regimes(Chooser())
    assert_solves(prob, 2.0, subsystems)
    assert prob.get_val("regime") == "high"
    assert len(prob.driver.subproblems) == 2


def test_a_discrete_value_that_varies_across_the_cut_is_refused_by_name():
    prob = regimes(Chooser())
    with pytest.raises(ValueError, match=r"discrete variable '.*regime'"):
        run(prob, subsystems=["choose", *CUT], maxiter=60)


def test_values_set_between_runs_are_used():
    prob = tug_of_war(b="fb = (x - 3*k)**2")
    assert_solves(prob, 2.0)
    prob.set_val("k", 2.0)
    assert_optimal(prob, prob.run_driver(), 12.5)
