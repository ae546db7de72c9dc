"""Every way that a model can give its derivatives leads to the same optimum."""

from functools import cache

import numpy as np
import openmdao.api as om
import pytest
import scipy.sparse as sp
from scipy.optimize import minimize

from helpers import DRIVERS, assert_optimal, model, run
from openmdao_atc import ATCDriver
from problems import objective

SIZE = 4
BANDED = np.diag([1.0, 0.8, 1.2, 0.6]) + np.diag([0.3, -0.4, 0.2], 1)
DIAGONAL = np.diag(np.diag(BANDED))
TARGETS = {"a": np.array([1.0, -0.5, 0.3, 2.0]), "b": np.array([2.0, 1.0, -1.0, 0.5])}
START, LIMIT = np.array([0.4, 0.3, 0.2, 0.1]), 1.0

CUT = ["a", "b"]
CUT_THROUGH_A_GROUP = ["a.cost", "a.map", "b.cost"]


def bend(matrix, x):
    return matrix @ (x + 0.1 * x**3)


def slope(matrix, x):
    return matrix * (1 + 0.3 * x**2)


@cache
def optimum(diagonal=False):
    matrix = DIAGONAL if diagonal else BANDED

    def last(x):
        return bend(matrix, bend(matrix, x))

    found = minimize(
        lambda x: np.sum((x - TARGETS["a"]) ** 2 + (last(x) - TARGETS["b"]) ** 2),
        START,
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda x: LIMIT - last(x)},
        tol=1e-11,
    )
    assert found.success
    return found.fun


class Map(om.ExplicitComponent):
    """Reads centimetres and writes scaled metres, so that a lost factor moves the optimum."""

    def __init__(self, style=None):
        super().__init__()
        self.style, self.matrix = style, DIAGONAL if style == "diagonal" else BANDED

    def setup(self):
        self.add_input("x", shape=SIZE, units="cm")
        self.add_output("y", shape=SIZE, units="m", ref=3.0, ref0=0.5, res_ref=7.0)
        if self.style in ("fd", "cs"):
            self.declare_partials("y", "x", method=self.style)
        elif self.style in ("coloured fd", "coloured cs"):
            self.declare_partials("y", "x", method=self.style[-2:])
            self.declare_coloring("x", method=self.style[-2:], show_summary=False)
        elif self.style == "sparse cs":
            rows, cols = np.nonzero(self.matrix)
            self.declare_partials("y", "x", rows=rows, cols=cols, method="cs")

    def compute(self, inputs, outputs):
        outputs["y"] = bend(self.matrix, inputs["x"] / 100)


class AnalyticMap(Map):
    def setup_partials(self):
        self.rows, self.cols = (index[::-1] for index in np.nonzero(self.matrix))
        if self.style == "dense":
            self.declare_partials("y", "x")
        elif self.style == "rows and cols":
            self.declare_partials("y", "x", rows=self.rows, cols=self.cols)
        elif self.style == "diagonal":
            self.declare_partials("y", "x", diagonal=True)
        else:
            self.declare_partials("y", "x", val=sp.coo_matrix(self.matrix).asformat(self.style))

    def compute_partials(self, inputs, partials):
        dense = slope(self.matrix, inputs["x"] / 100) / 100
        if self.style == "dense":
            partials["y", "x"] = dense
        elif self.style == "rows and cols":
            partials["y", "x"] = dense[self.rows, self.cols]
        elif self.style == "diagonal":
            partials["y", "x"] = np.diag(dense)
        else:
            partials["y", "x"] = sp.coo_matrix(dense).asformat(self.style)


class MatrixFreeMap(Map):
    def compute_jacvec_product(self, inputs, d_inputs, d_outputs, mode):
        if "x" in d_inputs and "y" in d_outputs:
            dense = slope(self.matrix, inputs["x"] / 100) / 100
            if mode == "fwd":
                d_outputs["y"] += dense @ d_inputs["x"]
            else:
                d_inputs["x"] += dense.T @ d_outputs["y"]


class ImplicitMap(om.ImplicitComponent):
    """The same map as a residual, with no partials and no means to solve it."""

    def setup(self):
        self.add_input("x", shape=SIZE, units="cm")
        self.add_output("y", shape=SIZE, units="m", ref=3.0, res_ref=7.0)

    def apply_nonlinear(self, inputs, outputs, residuals):
        residuals["y"] = BANDED @ (outputs["y"] - bend(BANDED, inputs["x"] / 100))


class SolvedMap(ImplicitMap):
    def solve_nonlinear(self, inputs, outputs):
        outputs["y"] = bend(BANDED, inputs["x"] / 100)


class MatrixFreeImplicitMap(SolvedMap):
    def apply_linear(self, inputs, outputs, d_inputs, d_outputs, d_residuals, mode):
        by_input = -BANDED @ slope(BANDED, inputs["x"] / 100) / 100
        for vector, name, dense in ((d_inputs, "x", by_input), (d_outputs, "y", BANDED)):
            if name in vector and mode == "fwd":
                d_residuals["y"] += dense @ vector[name]
            elif name in vector:
                vector[name] += dense.T @ d_residuals["y"]


class UndeclaredCost(om.ExplicitComponent):
    def __init__(self, target):
        super().__init__()
        self.target = target

    def setup(self):
        self.add_input("x", shape=SIZE, units="m")
        self.add_output("f")

    def compute(self, inputs, outputs):
        outputs["f"] = np.sum((inputs["x"] - self.target) ** 2)


def declared_cost(target):
    return om.ExecComp("f = sum((x - t)**2)", x={"shape": SIZE, "units": "m"}, t=target)


def chain(make_map, undeclared_costs=()):
    """x -> a.map -> b.map, with a cost on each end and an active limit on the last."""
    prob = om.Problem(reports=False)
    root = prob.model
    root.add_subsystem("given", om.IndepVarComp("x", START, units="m"))
    for name, target in TARGETS.items():
        group = root.add_subsystem(name, om.Group())
        group.add_subsystem("map", make_map(name))
        cost = UndeclaredCost if name in undeclared_costs else declared_cost
        group.add_subsystem("cost", cost(target))
    root.add_subsystem("total", om.ExecComp("f = fa + fb"))
    root.connect("given.x", ["a.map.x", "a.cost.x"])
    root.connect("a.map.y", "b.map.x")
    root.b.connect("map.y", "cost.x")
    root.connect("a.cost.f", "total.fa")
    root.connect("b.cost.f", "total.fb")
    root.add_design_var("given.x", lower=-3, upper=3)
    root.add_objective("total.f")
    root.add_constraint("b.map.y", upper=LIMIT)
    return prob


def assert_solves(prob, subsystems=CUT, driver=ATCDriver, diagonal=False, **setup):
    prob.driver = driver(subsystems=subsystems, disp=False, maxiter=60)
    prob.setup(**setup)
    assert_optimal(prob, prob.run_driver(), optimum(diagonal))


def assert_totals_are_right(prob, tolerance=1e-9):
    x = prob.get_val("given.x")
    expected = slope(BANDED, bend(BANDED, x)) @ slope(BANDED, x)
    totals = prob.compute_totals("b.map.y", "given.x", return_format="array")
    np.testing.assert_allclose(totals, expected, atol=tolerance)
    gradient = 2 * (x - TARGETS["a"]) + 2 * (prob.get_val("b.map.y") - TARGETS["b"]) @ expected
    totals = prob.compute_totals(return_format="array")
    np.testing.assert_allclose(totals, np.vstack([gradient, expected]), atol=tolerance)


@pytest.mark.parametrize("style", ["dense", "rows and cols", "diagonal", "coo", "csr", "csc"])
def test_analytic_partials(style):
    assert_solves(chain(lambda _: AnalyticMap(style)), diagonal=style == "diagonal")


@pytest.mark.parametrize("style", ["fd", "cs", "sparse cs", "coloured fd", "coloured cs"])
def test_approximated_partials(style):
    assert_solves(chain(lambda _: Map(style)))


@pytest.mark.parametrize("driver", DRIVERS)
def test_total_colouring_on_the_driver(driver):
    prob = chain(lambda _: AnalyticMap("rows and cols"))
    prob.driver = driver(subsystems=CUT, disp=False, maxiter=60)
    prob.driver.declare_coloring(show_summary=False)
    prob.setup()
    assert_optimal(prob, prob.run_driver(), optimum())
    assert_totals_are_right(prob)


@pytest.mark.parametrize("method", ["fd", "cs"])
@pytest.mark.parametrize("kind", [Map, SolvedMap])
@pytest.mark.parametrize(
    "subsystems", [["a"], CUT, CUT_THROUGH_A_GROUP], ids=["inside", "whole", "cut through"]
)
def test_approx_totals_on_a_group(subsystems, kind, method):
    prob = chain(lambda name: kind() if name == "b" else AnalyticMap("dense"), "b")
    prob.model.b.approx_totals(method=method)
    assert_solves(prob, subsystems)


@pytest.mark.parametrize("method", ["fd", "cs"])
@pytest.mark.parametrize("subsystems", [CUT, CUT_THROUGH_A_GROUP, None], ids=str)
def test_approx_totals_on_the_model(subsystems, method):
    prob = chain(lambda _: Map(), "ab")
    prob.model.approx_totals(method=method)
    assert_solves(prob, subsystems)
    assert_totals_are_right(prob, 1e-4)


@pytest.mark.parametrize(
    "settings",
    [{"form": "central", "step": 1e-4}, {"form": "backward"}, {"step_calc": "rel_avg"}],
    ids=str,
)
def test_approx_totals_with_settings(settings):
    prob = chain(lambda _: Map(), "ab")
    prob.model.approx_totals(**settings)
    assert_solves(prob)


@pytest.mark.parametrize("method", ["fd", "cs"])
@pytest.mark.parametrize("subsystems", [CUT, CUT_THROUGH_A_GROUP], ids=["whole", "cut through"])
def test_approx_totals_around_a_solver(subsystems, method):
    prob = chain(lambda name: ImplicitMap() if name == "b" else AnalyticMap("dense"), "b")
    prob.model.b.map.declare_partials("y", "y", val=BANDED)
    prob.model.b.map.nonlinear_solver = om.NewtonSolver(
        iprint=-1, atol=1e-13, rtol=1e-13, solve_subsystems=False
    )
    prob.model.b.map.linear_solver = om.DirectSolver()
    prob.model.b.approx_totals(method=method)
    assert_solves(prob, subsystems)


@pytest.mark.parametrize("mode", ["fwd", "rev", "auto"])
@pytest.mark.parametrize("kind", [MatrixFreeMap, MatrixFreeImplicitMap])
def test_matrix_free_components(kind, mode):
    prob = chain(lambda _: kind())
    prob.model.linear_solver = om.DirectSolver(assemble_jac=False)
    assert_solves(prob, mode=mode)


@pytest.mark.parametrize(
    "make_map",
    [lambda _: AnalyticMap("dense"), lambda _: Map("fd"), lambda _: MatrixFreeMap()],
    ids=["analytic", "fd", "matrix-free"],
)
def test_setup_without_derivatives(make_map):
    assert_solves(chain(make_map), derivatives=False)


def test_a_component_without_partials_is_differenced_with_a_warning():
    prob = chain(lambda name: Map() if name == "b" else AnalyticMap("dense"))
    with pytest.warns(om.DerivativesWarning, match=r"No partials are declared in 'b\.map'"):
        result = run(prob, subsystems=CUT, maxiter=60)
    reference = chain(lambda name: AnalyticMap("dense"))
    reference.driver = om.ScipyOptimizeDriver(tol=1e-10, disp=False)
    reference.setup().run_driver()
    assert_optimal(prob, result, objective(reference))


class MissingPair(om.ExplicitComponent):
    def __init__(self, weight):
        super().__init__()
        self.weight = weight

    def setup(self):
        self.add_input("x")
        self.add_input("forgotten")
        self.add_output("fa")
        self.add_output("g")
        self.declare_partials("fa", "*", method="cs")
        self.declare_partials("g", "x", val=1.0)

    def compute(self, inputs, outputs):
        outputs["fa"] = (inputs["x"] - 1) ** 2 + (inputs["forgotten"] - 1) ** 2
        outputs["g"] = inputs["x"] + self.weight(inputs["forgotten"])


def missing_pair(weight, start):
    formulas = {"a": MissingPair(weight), "b": "fb = (x - 3)**2"}
    variables = {"x": (0.5, -10, 10), "forgotten": (start, -10, 10)}
    return model(formulas, variables, ("fa", "fb"), {"g": {"upper": 1.5}})


@pytest.mark.parametrize("start", [0.5, 0.0])
@pytest.mark.parametrize("weight", [lambda v: v, lambda v: v**2], ids=["linear", "square"])
def test_one_missing_pair_is_refused_by_its_input(weight, start):
    with pytest.raises(ValueError, match="forgotten"):
        run(missing_pair(weight, start), subsystems=CUT, maxiter=60)


def test_an_undeclared_pair_that_is_truly_zero_is_accepted():
    prob = missing_pair(lambda _: 0.0, 0.5)
    assert_optimal(prob, run(prob, subsystems=CUT, maxiter=60), 2.5)


@pytest.mark.parametrize("mode", ["fwd", "rev"])
@pytest.mark.parametrize(
    "make_map",
    [lambda _: AnalyticMap("rows and cols"), lambda _: Map("cs"), lambda _: MatrixFreeMap()],
    ids=["analytic", "cs", "matrix-free"],
)
def test_the_users_totals_are_right_before_and_after_a_run(make_map, mode):
    prob = chain(make_map)
    prob.driver = ATCDriver(subsystems=CUT, disp=False, maxiter=60)
    prob.setup(mode=mode)
    prob.run_model()
    assert_totals_are_right(prob)
    result = prob.run_driver()
    assert_totals_are_right(prob)
    assert_optimal(prob, result, optimum())


@pytest.mark.parametrize("method", ["fd", "cs"])
@pytest.mark.parametrize("path", ["", "b"])
def test_approximated_totals_before_a_run_do_not_disturb_it(path, method):
    prob = chain(lambda name: AnalyticMap("dense") if name == "a" else Map(), "b")
    (prob.model.b if path else prob.model).approx_totals(method=method)
    prob.driver = ATCDriver(subsystems=CUT, disp=False, maxiter=60)
    prob.setup()
    prob.run_model()
    assert_totals_are_right(prob, 1e-4)
    result = prob.run_driver()
    assert_totals_are_right(prob, 1e-4)
    assert_optimal(prob, result, optimum())
