"""States and cycles that only a solver above the cut used to converge."""

import numpy as np
import openmdao.api as om
import pytest

from helpers import DRIVERS, assert_matches_all_in_one, assert_optimal, model, run


def newton():
    solver = om.NewtonSolver(solve_subsystems=False, maxiter=50, atol=1e-13, rtol=1e-14, iprint=-1)
    return {"nonlinear_solver": solver, "linear_solver": om.DirectSolver()}


class Root(om.ImplicitComponent):
    """`s**2 = x`, with no `solve_nonlinear`."""

    def initialize(self):
        self.options.declare("output", {})

    def setup(self):
        self.add_input("x")
        self.add_output("s", **self.options["output"])
        self.declare_partials("s", ["x", "s"])

    def apply_nonlinear(self, inputs, outputs, residuals):
        residuals["s"] = outputs["s"] ** 2 - inputs["x"]

    def linearize(self, inputs, outputs, partials):
        partials["s", "x"], partials["s", "s"] = -1.0, 2 * outputs["s"]


class NegativeRoot(Root):
    def guess_nonlinear(self, inputs, outputs, residuals):
        outputs["s"] = -inputs["x"]


class Mismatch(om.ImplicitComponent):
    """`lift = weight`. It declares a partial for its state, which is always zero."""

    def setup(self):
        self.add_input("lift")
        self.add_input("weight")
        self.add_output("alpha")
        self.declare_partials("*", "*", method="fd", form="central")

    def apply_nonlinear(self, inputs, outputs, residuals):
        residuals["alpha"] = inputs["lift"] - inputs["weight"]


def rooted(root):
    formulas = {"root": root, "a": "fa = (s - 3)**2", "b": "fb = (x - 1)**2"}
    return model(formulas, {"x": (2.0, 0.1, 9)}, ("fa", "fb"), **newton())


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize(
    "subsystems", [{"one": ["root", "a"], "two": "b"}, ["root", "a", "b"], None]
)
def test_an_implicit_component_without_solve_nonlinear(driver, subsystems):
    assert_matches_all_in_one(lambda: rooted(Root()), subsystems, driver)


def test_guess_nonlinear_picks_the_branch():
    prob, _ = assert_matches_all_in_one(lambda: rooted(NegativeRoot()), ["root", "a", "b"])
    assert prob.get_val("s") < 0


def test_a_groups_guess_is_honoured_where_the_cut_runs_through_it():
    class Guessing(om.Group):
        def guess_nonlinear(self, inputs, outputs, residuals):
            outputs["s"] = -2.0
            guesses.append(1)

    def build():
        prob = rooted(Root())
        plain, prob.model = prob.model, Guessing()
        prob.model.add_subsystem("plain", plain, promotes=["*"])
        plain.nonlinear_solver = om.NonlinearRunOnce()
        prob.model.nonlinear_solver, prob.model.linear_solver = newton().values()
        return prob

    guesses = []
    prob, _ = assert_matches_all_in_one(build, ["plain.root", "plain.a", "plain.b"])
    assert prob.get_val("s") < 0
    guesses.clear()
    root = prob.driver.subproblems["plain.root"]
    for name in root.model.get_design_vars():
        root.set_val(name, root.get_val(name) + 0.01)
    root.run_model()
    assert guesses


def test_output_bounds_keep_a_state_in_its_domain():
    class Logarithm(Root):
        def apply_nonlinear(self, inputs, outputs, residuals):
            assert outputs["s"] >= 1e-6
            residuals["s"] = np.log(outputs["s"]) + 3 * inputs["x"]

        def linearize(self, inputs, outputs, partials):
            partials["s", "x"], partials["s", "s"] = 3.0, 1 / outputs["s"]

    def build():
        formulas = {
            "root": Logarithm(output={"lower": 1e-5}),
            "a": "fa = s",
            "b": "fb = (x - 2)**2",
        }
        return model(formulas, {"x": (0.2, 0.1, 3)}, ("fa", "fb"), **newton())

    assert_matches_all_in_one(build, ["root", "a", "b"])


def trimmed(balance):
    formulas = {
        "aero": ["lift = area * (0.2 + alpha + 0.1 * alpha**3)", "drag = area * (0.1 + alpha**2)"],
        "mass": "weight = 2 + 0.1 * area**1.5",
        "trim": balance,
        "cost": "f = drag * (1 + 0.01 * weight)",
    }
    return model(formulas, {"area": (3.0, 1, 20)}, **newton())


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize(
    "subsystems",
    [
        {"flight": ["aero", "trim"], "mass": "mass"},
        {"aero": "aero", "weights": ["mass", "trim"]},
        ["aero", "mass"],
        None,
    ],
    ids=str,
)
@pytest.mark.parametrize(
    "balance",
    [
        lambda: om.BalanceComp("alpha", lhs_name="lift", rhs_name="weight", lower=-1, upper=3),
        Mismatch,
    ],
    ids=["BalanceComp", "Mismatch"],
)
def test_a_balance_is_solved_or_handed_to_the_optimizer(driver, subsystems, balance):
    assert_matches_all_in_one(lambda: trimmed(balance()), subsystems, driver)


@pytest.mark.parametrize("gain", [0.5, -4.0])
def test_a_cycle_that_ends_up_inside_one_element(gain):
    def build():
        formulas = {
            "first": f"p = x + {gain} * q + 0.05 * sin(q)",
            "other": "fb = (p - 1)**2 + (y - x)**2 + y**2",
            "second": "q = 0.8 * p - y",
            "a": "fa = (q - 2)**2 + x**2",
        }
        return model(formulas, {"x": (1, -9, 9), "y": (1, -9, 9)}, ("fa", "fb"), **newton())

    assert_matches_all_in_one(build, {"loop": ["first", "second", "a"], "other": "other"})


def test_a_solver_that_relied_on_the_one_above_it_is_helped_to_finish():
    def build():
        inner = om.Group()
        inner.add_subsystem("first", om.ExecComp("p = x + 0.5 * q"), promotes=["*"])
        inner.add_subsystem("second", om.ExecComp("q = cos(p)"), promotes=["*"])
        inner.nonlinear_solver = om.NonlinearBlockGS(maxiter=2, iprint=-1)
        formulas = {"inner": inner, "a": "f = (q - 0.2)**2 + (x - 2)**2"}
        return model(formulas, {"x": (1, -9, 9)}, **newton())

    assert_matches_all_in_one(build, ["inner", "a"])


def test_a_loop_that_the_model_never_converges_is_no_success():
    formulas = {"first": "p = x + 2 * q", "second": "q = 1 + 3 * p", "a": "f = (p - 1)**2 + x**2"}
    diverging = om.NonlinearBlockGS(maxiter=60, atol=1e-300, rtol=1e-300, iprint=-1)
    prob = model(formulas, {"x": (1, -9, 9)}, nonlinear_solver=diverging)
    result = run(prob, subsystems=["first", "second"])
    if result.success:  # Only if the elements' values are the loop's fixed point to the last digit.
        assert_optimal(prob, result, 49 / 26)
    else:
        assert "does not converge" in result.message
    assert prob.get_val("x") == pytest.approx(-7 / 26, abs=1e-4)
