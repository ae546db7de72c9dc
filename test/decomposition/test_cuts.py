"""Ways to name a cut, and what becomes of the rest of the model."""

import numpy as np
import openmdao.api as om
import pytest

import problems
from helpers import DRIVERS, assert_matches_all_in_one, assert_optimal, model, run, solve


@pytest.mark.parametrize(
    ("subsystems", "elements"),
    [
        (["cycle.d*"], ["cycle.d1", "cycle.d2", "system"]),
        ("*.d?", ["cycle.d1", "cycle.d2", "system"]),
        (["cycle"], ["cycle", "system"]),
        (["cycle", "cycle.d2"], ["cycle", "cycle.d2", "system"]),
        (["cycle.d2"], ["cycle.d2", "system"]),
        ({"first": "cycle.d1", "second": ["cycle.d2"]}, ["first", "second", "system"]),
        ({"system": "cycle.d1", "both": ["cycle.d1", "cycle.d2"]}, ["system", "both", "system_"]),
    ],
)
def test_every_way_to_cut_sellar_gives_its_optimum(subsystems, elements):
    case = problems.sellar()
    prob, result = solve(case, subsystems=subsystems)
    assert list(prob.driver.subproblems) == elements
    assert_optimal(prob, result, case.optimum)


def test_a_summed_objective_needs_no_element_and_geometry_is_replicated(capsys):
    prob, _ = solve(problems.multipoint_wing(), disp=True)
    assert list(prob.driver.subproblems) == ["point0", "point1"]
    links = next(line for line in capsys.readouterr().out.splitlines() if "links:" in line)
    assert "twist" in links
    assert "mesh" not in links


@pytest.mark.parametrize(
    ("total", "elements"),
    [("f = 2*fa + fb/k - 3 + x", 2), ("f = fa*fb", 3), ("f = fa + fb**2", 3), ("f = fa/fb", 3)],
)
def test_only_an_affine_total_is_split(total, elements):
    def build():
        formulas = {"a": "fa = (x - 1)**2 + 1", "b": "fb = (x - 3)**2 + 1", "total": total}
        return model(formulas, {"x": (1.2, 0, 2.5)})

    prob, _ = assert_matches_all_in_one(build, ["a", "b"])
    assert len(prob.driver.subproblems) == elements


@pytest.mark.parametrize("driver", DRIVERS)
def test_vectors_indices_units_and_scaling(driver):
    def build():
        prob = om.Problem(reports=False)
        root = prob.model
        root.add_subsystem("given", om.IndepVarComp("x", [1.0, 2.0, 3.0, 4.0], units="m"))
        first = om.ExecComp(
            ["y = x**2 / 1e4", "f = sum((x / 100 - 3)**2)"],
            x={"shape": 2, "units": "cm"},
            y={"shape": 2, "units": "kg", "ref": 7.0},
        )
        second = om.ExecComp(
            ["f = (y / 1000 - 2)**2 + sum((x - 1)**2)", "g = x * y / 1000", "h = x[0] + x[1]"],
            x={"shape": 2, "units": "m"},
            y={"units": "g"},
            g={"shape": 2, "units": "m"},
        )
        root.add_subsystem("a", om.Group()).add_subsystem("first", first)
        root.add_subsystem("second", second)
        root.connect("given.x", "a.first.x", src_indices=[0, 3])
        root.connect("given.x", "second.x", src_indices=[3, 1])
        root.connect("a.first.y", "second.y", src_indices=[1])
        root.add_design_var("given.x", indices=[0, 1, 3], lower=50, upper=280, ref=200, units="cm")
        root.add_objective("a.first.f", scaler=3.0)
        root.add_objective("second.f", ref=2.0, ref0=1.0)
        root.add_constraint("second.g", lower=[100, 50], upper=[600, 900], units="cm", ref=100)
        root.add_constraint("second.h", equals=3.0, scaler=10.0, adder=1.0)
        return prob

    with pytest.warns(om.DriverWarning, match="out of their specified bounds"):
        prob, _ = assert_matches_all_in_one(build, ["a", "second"], driver, rel=1e-4)
    assert prob.get_val("given.x")[2] == 3.0
    np.testing.assert_allclose(prob.get_val("given.x")[0], 2.8)


def test_a_changed_bound_is_seen_by_the_next_run():
    prob = model({"a": "fa = (x - 1)**2", "b": "fb = (x - 3)**2"}, {"x": (0, -9, 9)}, ("fa", "fb"))
    assert_optimal(prob, run(prob, subsystems=["a", "b"]), 2.0)
    prob.model.set_design_var_options("x", lower=-9.0, upper=1.0)
    prob.set_val("x", 0.0)
    assert_optimal(prob, prob.run_driver(), 4.0)
