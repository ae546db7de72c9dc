"""Matrix-free components and their fields are used as their authors meant."""

from collections import Counter
from contextlib import chdir
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest

import problems
from helpers import DRIVERS, assert_optimal, recorded, run, solve
from openmdao_atc import read_history, verify
from openmdao_atc.model.execution.view import Model
from openmdao_atc.model.execution.whole import Whole

CELLS = 200
X = (np.arange(CELLS) + 0.5) / CELLS
BASIS = np.c_[np.ones(CELLS), X, X**2]
calls = Counter()


class Field(om.ExplicitComponent):
    """`t` in m is a polynomial with coefficients `c`, plus an offset."""

    def __init__(self, modes=("fwd", "rev"), error=0.0, **scaling):
        super().__init__()
        self.modes, self.error, self.scaling = modes, error, scaling

    def setup(self):
        self.add_input("c", np.zeros(3), units="m")
        self.add_input("offset", 0.0, units="m")
        self.add_output("t", np.zeros(CELLS), units="m", **self.scaling)

    def compute(self, inputs, outputs):
        outputs["t"] = BASIS @ inputs["c"] + inputs["offset"]

    def compute_jacvec_product(self, inputs, d_inputs, d_outputs, mode):
        calls[mode] += 1
        if mode not in self.modes:
            return
        if mode == "fwd":
            d_outputs["t"] += BASIS @ d_inputs["c"] + d_inputs["offset"]
        else:
            d_inputs["c"] += BASIS.T @ d_outputs["t"] + self.error * abs(d_outputs["t"]).sum()
            d_inputs["offset"] += d_outputs["t"].sum()


class Solved(om.ImplicitComponent):
    """The same field. Only `solve_linear` knows the residual's slope in the state."""

    def setup(self):
        self.add_input("c", np.zeros(3), units="m")
        self.add_input("offset", 0.0, units="m")
        self.add_output("t", np.zeros(CELLS), units="m", ref=3.0, res_ref=7.0)
        self.declare_partials("t", "c", val=-2 * BASIS)
        self.declare_partials("t", "offset", val=-2 * np.ones((CELLS, 1)))

    def apply_nonlinear(self, inputs, outputs, residuals):
        residuals["t"] = 2 * (outputs["t"] - BASIS @ inputs["c"] - inputs["offset"])

    def solve_nonlinear(self, inputs, outputs):
        outputs["t"] = BASIS @ inputs["c"] + inputs["offset"]

    def solve_linear(self, d_outputs, d_residuals, mode):
        calls[mode] += 1
        if mode == "fwd":
            d_outputs["t"] = d_residuals["t"] / 2
        else:
            d_residuals["t"] = d_outputs["t"] / 2


class Misfit(om.ExplicitComponent):
    def __init__(self, wanted):
        super().__init__()
        self.wanted = wanted

    def setup(self):
        self.add_input("t", np.zeros(CELLS), units="cm")
        self.add_output("misfit", ref0=1.0, ref=5.0)
        self.declare_partials("misfit", "t")

    def compute(self, inputs, outputs):
        outputs["misfit"] = 1 + np.mean((inputs["t"] / 100 - self.wanted) ** 2)

    def compute_partials(self, inputs, partials):
        partials["misfit", "t"] = 2 * (inputs["t"] / 100 - self.wanted) / (100 * CELLS)


class Plotter(om.ExplicitComponent):
    """Reads the field, feeds no response, and has no derivatives."""

    def setup(self):
        self.add_input("t", np.zeros(CELLS), units="m")
        self.add_output("peak")

    def compute(self, inputs, outputs):
        outputs["peak"] = inputs["t"].max()

    def compute_jacvec_product(self, inputs, d_inputs, d_outputs, mode):
        raise NotImplementedError


WANTED = {"a": np.exp(X), "b": np.sin(3 * X)}


def fits(field=Field, grouped=True):
    """Two fits that share `c`. Only `b` has an offset, whose IndepVarComp is beside its field."""
    prob = om.Problem(reports=False)
    model = prob.model
    model.add_subsystem("given", om.IndepVarComp("c", np.ones(3), units="dm"))
    for name, wanted in WANTED.items():
        home, inner, outer = model, f"{name}_", f"{name}_"
        if grouped:
            home, inner, outer = model.add_subsystem(name, om.Group()), "", f"{name}."
        home.add_subsystem(f"{inner}own", om.IndepVarComp("offset", 0.0, units="m", ref=4.0))
        home.add_subsystem(f"{inner}field", field())
        home.add_subsystem(f"{inner}plot", Plotter())
        home.add_subsystem(f"{inner}fit", Misfit(wanted))
        home.connect(f"{inner}own.offset", f"{inner}field.offset")
        home.connect(f"{inner}field.t", [f"{inner}fit.t", f"{inner}plot.t"])
        model.connect("given.c", f"{outer}field.c")
        model.connect(f"{outer}fit.misfit", f"total.{name}")
    model.add_subsystem("total", om.ExecComp("f = a + b"))
    model.add_design_var("given.c")
    model.add_design_var(f"{outer}own.offset")
    model.add_objective("total.f")
    return prob


def least_squares():
    matrix = np.block([[BASIS, np.zeros((CELLS, 1))], [BASIS, np.ones((CELLS, 1))]])
    return 2 + np.linalg.lstsq(matrix, np.r_[WANTED["a"], WANTED["b"]])[1][0] / CELLS


def optimize(prob, mode="auto", **options):
    prob.driver = DRIVERS[0](disp=False, **options)
    prob.setup(mode=mode)
    calls.clear()
    return prob.run_driver()


@pytest.mark.parametrize("mode", ["fwd", "rev"])
@pytest.mark.parametrize("grouped", [True, False], ids=["groups", "flat"])
@pytest.mark.parametrize("field", [Field, lambda: Field(ref=9.0, res_ref=0.5), Solved])
def test_a_field_costs_one_solve_per_value_on_the_edge(field, grouped, mode):
    prob = fits(field, grouped)
    result = optimize(prob, mode)
    assert set(calls) == {mode}
    elements = prob.driver.history.elements.values()
    assert len(elements) == 2
    for element in elements:
        width = 1 if mode == "rev" else element.variables
        assert element.linear_solves[-1] == width * element.gradients[-1]
    assert calls[mode] < CELLS
    assert_optimal(prob, result, least_squares())


@pytest.mark.parametrize("modes", [("fwd", "rev"), ("fwd",)], ids=str)
def test_the_other_mode_is_used_only_where_it_works(modes):
    prob = fits(lambda: Field(modes))
    # More responses than design variables, so that OpenMDAO picks the forward mode.
    prob.model.add_subsystem("room", om.ExecComp("g = f * ones(9)", g=np.ones(9)))
    prob.model.connect("total.f", "room.f")
    prob.model.add_constraint("room.g", upper=99.0)
    result = optimize(prob, subsystems=["a", "b"])
    assert (calls["fwd"] == 2) == ("rev" in modes)
    assert_optimal(prob, result, least_squares())


def common_field():
    """One field, which has adjoints only, for two points."""
    prob = om.Problem(reports=False)
    model = prob.model
    model.add_subsystem("field", Field(modes=("rev",)))
    points = model.add_subsystem("points", om.ParallelGroup())
    for name, wanted in WANTED.items():
        points.add_subsystem(name, om.Group()).add_subsystem("fit", Misfit(wanted))
        model.connect("field.t", f"points.{name}.fit.t")
        model.connect(f"points.{name}.fit.misfit", f"total.{name}")
    model.add_subsystem("total", om.ExecComp("f = a + b"))
    model.add_design_var("field.c")
    model.add_constraint("field.t", indices=[0], upper=9.0)
    model.add_objective("total.f")
    return prob


def common_least_squares():
    return 2 + np.linalg.lstsq(np.r_[BASIS, BASIS], np.r_[WANTED["a"], WANTED["b"]])[1][0] / CELLS


@pytest.mark.parametrize("subsystems", [None, ["points.*"]], ids=str)
def test_a_field_that_several_points_read_is_computed_by_each(subsystems):
    prob = common_field()
    result = optimize(prob, subsystems=subsystems)
    assert {name: e.variables for name, e in prob.driver.history.elements.items()} == {
        "points.a": 3,
        "points.b": 3,
    }
    assert calls["rev"] < CELLS / 4
    assert_optimal(prob, result, common_least_squares())


def test_a_cut_through_a_field_is_kept():
    prob = fits()
    result = optimize(prob, subsystems={"one": ["a", "b.field"], "other": "b.fit"})
    assert prob.driver.history.elements["other"].variables == CELLS
    assert_optimal(prob, result, least_squares())


def test_a_wrong_product_is_blamed_on_its_block():
    prob = fits(lambda: Field(error=0.5))
    result = optimize(prob, "rev")
    assert not result.success
    assert "with respect to 'given.c'" in result.message


def test_the_check_needs_a_few_products():
    prob = fits()
    optimize(prob, "rev")
    calls.clear()
    assert verify(prob)
    assert calls["rev"] <= 12
    prob.set_val("given.c", 1.0)
    assert not verify(prob)


def test_a_model_that_is_one_loop_of_fields_is_one_element():
    case = problems.sails(cells=100)
    prob = case.build()
    prob.model.winds.w0.coupled.linear_solver = om.LinearRunOnce()
    prob.model.linear_solver = om.LinearBlockGS(maxiter=60, atol=1e-13, rtol=1e-13)
    prob.set_solver_print(-1)
    with pytest.warns(om.DriverWarning, match="nothing to split"):
        result = run(prob)
    assert_optimal(prob, result, problems.objective(case.solve_all_in_one()))


@pytest.fixture
def products(monkeypatch):
    counted, flow = Counter(), type(problems.sails().build().model.winds.w0.coupled.flow)
    multiply = flow.apply_linear

    def counting(self, inputs, outputs, d_inputs, d_outputs, d_residuals, mode):
        counted[self.options["cells"]] += 1
        multiply(self, inputs, outputs, d_inputs, d_outputs, d_residuals, mode)

    monkeypatch.setattr(flow, "apply_linear", counting)
    return counted


@pytest.mark.parametrize("driver", DRIVERS)
def test_coupled_adjoints_take_at_most_twice_slsqps_products_on_any_mesh(driver, products):
    optimum = problems.objective(problems.sails(cells=500).solve_all_in_one(tol=1e-8))
    theirs = products.pop(500)
    assert_optimal(*solve(problems.sails(cells=500), driver, subsystems=None), optimum)
    assert solve(problems.sails(cells=5000), driver)[1].success
    assert products[500] <= 2 * theirs
    assert products[5000] <= 1.1 * products[500]


def test_a_recording_has_the_fields_and_the_cost_and_restarts():
    case = problems.sails(cells=100)
    recorded(case, "./cases.sql", maxiter=2)
    prob = case.setup(DRIVERS[0](restart="cases.sql", disp=False))
    prob.driver.add_recorder(om.SqliteRecorder("./more.sql"))
    prob.driver.recording_options["includes"] = ["*"]
    result = prob.run_driver()
    prob.cleanup()
    element = read_history("more.sql").elements["winds.w0"]
    assert (np.diff(element.products) > 0).all()
    assert (element.linear_solves == 2 * element.gradients).all()
    for seen in om.CaseReader("more.sql").get_cases("driver"):
        assert seen["winds.w1.load"].mean() == pytest.approx(seen["winds.w1.drive"].item())
    assert_optimal(prob, result, problems.objective(case.solve_all_in_one()))


class Hasty(Solved):
    """Its own solver stops this far short of the solution."""

    def __init__(self, shortfall):
        super().__init__()
        self.shortfall = shortfall

    def solve_nonlinear(self, inputs, outputs):
        super().solve_nonlinear(inputs, outputs)
        outputs["t"] -= self.shortfall * X**5


@pytest.mark.parametrize("mode", ["fwd", "rev"])
@pytest.mark.parametrize("grouped", [True, False], ids=["groups", "flat"])
def test_what_a_solver_in_a_block_leaves_is_measured(grouped, mode):
    prob = fits(lambda: Hasty(1e-4), grouped).setup(mode=mode)
    exact = fits(Solved, grouped).setup()
    for each in (prob, exact):
        each.run_model()
    model = Model(prob)
    with model.borrowed():
        whole = Whole(model)
        whole.anchor()
        [left] = whole.effect(whole.unconverged())
    missed = problems.objective(exact) - problems.objective(prob)
    assert left == pytest.approx(missed, rel=1e-3)


@pytest.mark.parametrize(("shortfall", "is_right"), [(1e-9, True), (0.05, False)])
def test_a_loose_solver_in_a_block_gives_no_success(shortfall, is_right):
    prob = fits(lambda: Hasty(shortfall))
    result = optimize(prob)
    assert (problems.objective(prob) == pytest.approx(least_squares(), rel=1e-5)) == is_right
    assert result.success == is_right
    assert ("unconverged" in result.message) != is_right


@pytest.mark.parametrize("cells", [4, 100], ids=["open", "sealed"])
def test_a_loose_loop_of_fields_fails_the_check(cells):
    tight = problems.sails(cells=cells).solve_all_in_one()
    assert verify(tight)
    loose = problems.sails(cells=cells).setup()
    for name in tight.model.get_design_vars():
        loose.set_val(name, tight.get_val(name))
    loose.model.winds.w0.coupled.nonlinear_solver.options["atol"] = 1e3
    assert "unconverged" in verify(loose).message


@pytest.mark.parametrize("cut", [None, {"one": ["a", "b.field"], "other": "b.fit"}], ids=str)
def test_a_component_that_solves_itself_needs_no_residuals(cut):
    class Silent(Solved):
        apply_nonlinear = om.ImplicitComponent.apply_nonlinear

    prob = fits(Silent)
    assert_optimal(prob, optimize(prob, subsystems=cut), least_squares())


class InFolder(om.Group):
    """Does each step in a folder of its own, as an MPhys scenario does."""

    def _solve_nonlinear(self):
        with chdir(self.name):
            super()._solve_nonlinear()

    def _apply_linear(self, *arguments):
        with chdir(self.name):
            super()._apply_linear(*arguments)

    def _solve_linear(self, *arguments):
        with chdir(self.name):
            super()._solve_linear(*arguments)


class FromFile(om.ExplicitComponent):
    def setup(self):
        self.add_input("x")
        self.add_output("miss")

    def compute(self, inputs, outputs):
        outputs["miss"] = np.loadtxt("slope") * inputs["x"] - 1

    def compute_jacvec_product(self, inputs, d_inputs, d_outputs, mode):
        d_inputs["x"] += np.loadtxt("slope") * d_outputs["miss"]


@pytest.mark.parametrize("subsystems", [None, ["a", "b"]], ids=str)
def test_a_group_with_steps_of_its_own_runs_whole(subsystems):
    prob = om.Problem(reports=False)
    for name, slope in {"a": 1.0, "b": 3.0}.items():
        Path(name).mkdir()
        Path(name, "slope").write_text(str(slope))
        point = prob.model.add_subsystem(name, InFolder(), promotes_inputs=["x"])
        point.add_subsystem("code", FromFile(), promotes=["*"])
        point.add_subsystem("cost", om.ExecComp("f = miss**2"), promotes=["*"])
        point.add_subsystem("idle", om.ExecComp("shown = 2 * miss"), promotes=["*"])
        prob.model.connect(f"{name}.f", f"total.{name}")
    prob.model.add_subsystem("total", om.ExecComp("f = a + b"))
    prob.model.add_design_var("x")
    prob.model.add_objective("total.f")
    assert_optimal(prob, optimize(prob, "rev", subsystems=subsystems), 0.6**2 + 0.2**2)
    assert list(prob.driver.history.elements) == ["a", "b"]
