"""A team is judged as it would be in the open."""

import numpy as np
import openmdao.api as om
import pytest

from helpers import DRIVERS, model, run
from openmdao_atc import ATCDriver, PrivateElement


def team(formulas, variables=(), inputs="", outputs="", objectives=("f",), constraints=None):
    own = model({"calc": formulas}, dict(variables), objectives, constraints)
    return own, PrivateElement(own, inputs.split(), outputs.split())


def rod(**variables):
    formulas, stress = ["mass = area", "stress = load / area"], {"stress": {"upper": 1000.0}}
    variables = {"area": (1.0, 0.1, 20)} | variables
    return team(formulas, variables, "load", "mass", (), stress)


@pytest.mark.parametrize("is_apart", [True, False], ids=["two components", "one"])
@pytest.mark.parametrize(("load", "status"), [(7.0, "INFEASIBLE"), (1.5, "SUCCESS")])
def test_a_teams_constraint_that_nothing_moves_is_judged(load, status, is_apart):
    formulas = {"cost": "f = (u - x)**2 + u**2", "beam": "stress = 2 * load"}
    formulas = formulas if is_apart else {"both": list(formulas.values())}
    own = model(formulas, {"u": (1.0, -5, 5)}, constraints={"stress": {"upper": 4.0}})
    element = PrivateElement(own, ["x", "load"])
    parts = {"given": om.IndepVarComp("load", load), "frame": element, "top": "h = (x - 3)**2"}
    result = run(model(parts, {"x": (1.0, -5, 5)}, ["h"]))
    assert result.exit_status == status
    if status == "INFEASIBLE":
        assert "'frame'" in result.message
        assert "stress" not in result.message
    if status == "INFEASIBLE" and is_apart:
        assert "'stress'" in (own.get_outputs_dir() / "atc_team.log").read_text()


@pytest.mark.parametrize("source", [om.IndepVarComp("load", 6000.0), om.ExecComp("load = 6000.")])
def test_a_team_cannot_move_the_integrators_constant(source):
    prob = model({"given": source, "rod": rod(load=(2000.0, 1000, 9000))[1]}, {}, ["mass"])
    assert run(prob).success
    assert [prob.get_val("load"), prob.get_val("mass")] == pytest.approx([6000, 6], rel=1e-5)


def test_it_cannot_move_the_entries_that_a_design_variable_leaves_out():
    formula = om.ExecComp("f = sum((x - 1)**2)", x=np.zeros(2))
    parts = {"given": om.IndepVarComp("x", [3.0, 3.0])}
    prob = model(parts | {"team": team(formula, {"x": ([0, 0], -9, 9)}, "x")[1]}, {}, ())
    prob.model.add_design_var("x", indices=[0])
    assert run(prob).success
    assert prob.get_val("x") == pytest.approx([1, 3], abs=1e-3)


def test_a_constant_outside_a_teams_bounds_is_infeasible():
    parts = {"given": om.IndepVarComp("load", 9500.0), "rod": rod(load=(2000.0, 1000, 9000))[1]}
    result = run(prob := model(parts, {}, ["mass"]))
    assert result.exit_status == "INFEASIBLE"
    assert "'load'" in result.message
    assert prob.get_val("load") == 9500


def test_an_unconnected_input_is_the_teams_to_set_and_the_cut_says_so(capsys):
    prob = model({"rod": rod(load=(2000.0, 1000, 9000))[1]}, {}, ["mass"])
    assert run(prob, disp=True).success
    assert prob.get_val("mass") == pytest.approx(1, rel=1e-5)
    assert "unconnected, so set by the teams: load" in capsys.readouterr().out


def test_one_problem_in_two_elements_is_refused():
    (supplier, element), prob = rod(), om.Problem()
    prob.model.add_subsystem("van", element)
    cars = prob.model.add_subsystem("cars", om.Group())
    cars.add_subsystem("coupe", PrivateElement(supplier, ["load"], ["mass"]))
    with pytest.raises(ValueError, match="(?=.*'van')(?=.*'cars.coupe').*an input per product"):
        prob.setup()


@pytest.mark.parametrize("reader", ["open", "private"])
def test_an_output_that_is_held_at_zero_is_a_success(reader):
    parts = {
        "sum": team("balance = a + b - 1", (), "a b", "balance", ())[1],
        "cost": team("f = a**2 + b**2", (), "a b")[1],
    }
    limits = {"balance": {"equals": 0.0}}
    if reader == "private":
        formula = "g = 2 * balance"
        parts["user"], limits = team(formula, (), "balance", "", (), {"g": {"equals": 0.0}})[1], {}
    prob = model(parts, {"a": (0.3, -5, 5), "b": (0.7, -5, 5)}, (), limits)
    assert run(prob).success
    assert prob.driver.history.final_objective == pytest.approx(0.5, rel=1e-5)


def saddle(first, second, start=1.0, driver=None):
    parts = {}
    for name, formula in {"first": first, "second": second}.items():
        own, parts[name] = team(f"f = {formula}", {"u": (0.0, -9, 9)}, "x y")
        own.driver = driver() if driver else own.driver
    return model(parts, {"x": (start, -3, 3), "y": (start, -3, 3)}, ())


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("start", [1.0, 0.0])
def test_teams_leave_a_saddle_along_their_links(driver, start):
    """x**2 + y**2 + 3xy + 1 is -8 at (3, -3)."""
    prob = saddle("3 * x * y + (u - 1)**2", "x**2 + y**2 + (u - 2)**2 + 1", start)
    assert run(prob, driver).success
    assert prob.driver.history.final_objective == pytest.approx(-8, rel=1e-5)


def test_they_do_with_their_own_optimizers():
    def slsqp():
        return om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False)

    prob = saddle("3 * x * y + (u - 1)**2", "x**2 + y**2 + (u - 2)**2 + 1", driver=slsqp)
    assert run(prob).success
    assert prob.driver.history.final_objective == pytest.approx(-8, rel=1e-5)


def test_a_saddle_that_a_teams_own_variable_makes_is_left():
    """With u = -1.5 x, the sum is 1 - 1.25 x**2 + y**2."""
    prob = saddle("u**2 + 3 * u * x + 0 * y", "x**2 + y**2 + u**2 + 1", start=0.0)
    assert run(prob).success
    assert prob.driver.history.final_objective == pytest.approx(1 - 1.25 * 9, rel=1e-5)


def test_a_concave_team_that_the_others_outweigh_is_a_success():
    prob = saddle("1.9 * x * y + (u - 1)**2", "x**2 + y**2 + (u - 2)**2 + 1")
    assert run(prob).success
    assert prob.driver.history.final_objective == pytest.approx(1, rel=1e-5)


def test_a_saddle_along_a_constraint_on_several_teams_is_left():
    """Two concave costs share a demand of 2. An even split costs 6, and the ends 4."""
    parts = {
        f"plant{k}": team(["f = 4 * u - u**2", f"y{k} = u"], {"u": (1.0, 0, 2)}, "", f"y{k}")[1]
        for k in range(2)
    }
    prob = model(parts | {"total": "g = y0 + y1"}, {}, (), {"g": {"lower": 2.0}})
    assert run(prob).success
    assert prob.driver.history.final_objective == pytest.approx(4, rel=1e-5)


def test_a_published_method_claims_no_saddle():
    prob = saddle("3 * x * y + (u - 1)**2", "x**2 + y**2 + (u - 2)**2 + 1", start=0.0)
    result = run(prob, method="alternating_directions", tol=1e-4, maxiter=60)
    assert not result.success
    assert "saddle" in result.message


def test_a_bound_that_a_team_has_changed_holds_in_the_next_run():
    variables = {"u": (0.5, 0, 1), "x": (1.0, 0, 2)}
    own, element = team(["f = (u - 1)**2 + (x - 9)**2", "y = u + x"], variables, "x", "y")
    prob = model({"team": element, "top": "g = y"}, {}, (), {"g": {"lower": 1.0}})
    assert run(prob).success
    for upper in (5.0, 3.0):
        own.model.set_design_var_options("x", lower=0.0, upper=upper)
        assert prob.run_driver().success
        assert prob.get_val("x") == pytest.approx(upper)


def test_a_value_that_is_set_on_a_teams_problem_counts_in_the_next_run():
    """Two minima, at u = -1 and u = 1."""
    own, element = team(["f = (u**2 - 1)**2 + price", "y = u"], {"u": (0.5, -2, 2)}, "", "y")
    prob = model({"team": element, "top": "g = y"}, {}, (), {"g": {"upper": 9.0}})
    assert run(prob).success
    own.set_val("u", -0.5)
    own.set_val("price", 4.0)
    prob.run_model()
    assert prob.get_val("y") == -0.5
    assert prob.run_driver().success
    assert [prob.get_val("y"), own.get_val("f")] == pytest.approx([-1, 4], abs=1e-2)


def test_a_team_with_other_links_asks_for_a_new_setup():
    own, element = team("f = (u - x)**2 + u**2", {"u": (1.0, -5, 5)}, "x")
    prob = model({"team": element, "top": "h = (x - 3)**2"}, {"x": (1.0, -5, 5)}, ["h"])
    assert run(prob).success
    own.model = model({"calc": "f = (u - x)**2"}, {"u": (1.0, -5, 5)}, ()).model
    own.setup()
    with pytest.raises(ValueError, match="'team' has changed.*Call setup"):
        prob.run_driver()


@pytest.mark.parametrize("options", [{}, {"maxiter": 2}, {"max_evaluations": 9}])
def test_every_output_of_a_team_is_at_the_final_design(options):
    parts = {"pack": ["thrust = 20 * cells", "cost = cells**2"], "quote": "price = 100 * cells"}
    own = model(parts, {"cells": (1.0, 1, 10)}, ["cost"])
    limit = {"thrust": {"lower": 60.0}}
    prob = model({"motor": PrivateElement(own, outputs=["thrust"])}, {}, (), limit)
    run(prob, **options)
    assert own.get_val("price") == pytest.approx(5 * prob.get_val("thrust"), rel=1e-12)
    assert own.get_val("cost") == pytest.approx(own.get_val("cells") ** 2, rel=1e-12)


def test_a_team_whose_loop_is_not_converged_is_no_false_success():
    """Converged, a = 2u, and the least of (a - 4)**2 + u**2 is 3.2."""
    parts = {"one": "a = u + 0.5 * b", "two": "b = a", "cost": "f = (a - 4)**2 + u**2"}
    solver = om.NonlinearBlockGS(atol=0.3, rtol=0.3, iprint=-1)
    own = model(parts, {"u": (0.0, -9, 9)}, nonlinear_solver=solver)
    prob = model({"team": PrivateElement(own, outputs=["a"])}, {}, (), {"a": {"upper": 9.0}})
    result = run(prob, ATCDriver, maxiter=40)
    assert not result.success or own.get_val("f") == pytest.approx(3.2, rel=1e-4)


def test_a_limit_on_a_teams_output_has_the_scale_of_that_output():
    """Hock and Schittkowski's problem 32. `total` starts at zero, which gives it no scale."""
    parts = {
        "cost": team("f = (x + 3*y + z)**2 + 4 * (x - y)**2", inputs="x y z")[1],
        "first": team("g = 6*y + 4*z - x**3", (), "x y z", "", (), {"g": {"lower": 3}})[1],
        "second": team("total = x + y + z - 1", (), "x y z", "total", ())[1],
    }
    variables = {"x": (0.1, 0, None), "y": (0.7, 0, None), "z": (0.2, 0, None)}
    result = run(prob := model(parts, variables, (), {"total": {"equals": 0}}))
    assert result.success, result.message
    assert [prob.get_val(name)[0] for name in "xyz"] == pytest.approx([0, 0, 1], abs=1e-3)


def test_an_output_that_starts_at_a_stationary_zero_can_leave_it():
    """Rounding leaves `near` at 1e-32, with slopes of 1e-16. Neither says how far it can go."""
    parts = {}
    for k in range(2):
        formulas = [f"near{k} = (x - 0.5)**2 + (y - 0.5)**2", f"far{k} = x**2 + y**2"]
        starts = dict.fromkeys("xy", (np.nextafter(0.5, 1), -4, 4))
        parts[f"team{k}"] = team(formulas, starts, "", f"near{k} far{k}", ())[1]
    parts["both"] = ["f = near0 + near1", "far = far0 + far1"]
    prob = model(parts, {}, constraints={"far": {"upper": 0.16}})
    assert run(prob).success
    assert prob.get_val("f") == pytest.approx((1 - 0.4) ** 2, rel=1e-5)
