"""Bad input is refused before any analysis runs, by name, with what to do."""

import numpy as np
import openmdao.api as om
import pytest

import problems
from helpers import model, run, tug_of_war
from openmdao_atc import ATCDriver

SELLAR = problems.sellar()
ONE_DRIVER = om.ScipyOptimizeDriver()


def assert_refused(prob, message, error=ValueError, **options):
    with pytest.raises(error, match=message):
        run(prob, **options)
    assert not any(s.iter_count or s.iter_count_apply for s in prob.model.system_iter())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"subsystems": ["cycle.d1", "cycle.D2"]},
            "^ATCDriver: .*'cycle.D2'.*Did you mean 'cycle.d2'",
        ),
        ({"subsystems": ["d1"]}, "'d1'.*Did you mean 'cycle.d1'"),
        ({"subsystems": ["zzzzzz"]}, "'zzzzzz'.*top level has 'cycle'"),
        ({"subsystems": ["y1"]}, "'y1', which is a variable"),
        ({"subsystems": {"a": "cycle.d1.y1"}}, "'cycle.d1.y1', which is a variable"),
        ({"subsystems": ["wing*"]}, r"'wing\*'.*matches no Group"),
        ({"subsystems": []}, "empty.*None"),
        ({"subsystems": {"a": []}}, "'a'.*one or more paths"),
        ({"subsystems": [["cycle.d1"]]}, "not a path.*dict"),
        (
            {"hierarchy": {"cycle.d1": ["cycle.d2"], "cycle.d2": ["cycle.d1"]}},
            "cycle 'cycle.d1' -> 'cycle.d2' -> 'cycle.d1'",
        ),
        ({"hierarchy": {"system": ["system"]}}, "cycle 'system' -> 'system'"),
        (
            {"hierarchy": {"system": ["cycle.d3"]}},
            "'cycle.d3', which is not an element.*Did you mean",
        ),
        ({"hierarchy": {"system": "cycle.d1", "cycle.d2": "cycle.d1"}}, "two parents"),
        ({"subdriver": {"d1": om.ScipyOptimizeDriver}}, "'d1', which is not an element"),
        ({"subdriver": lambda: ONE_DRIVER}, "new driver on each call"),
        ({"subdriver": lambda: "SLSQP"}, "new driver on each call"),
        ({"method": "admm"}, "'admm'.*'second_order'.*'alternating_directions'.*'consensus'"),
        ({"tol": -1e-6}, "'tol' is -1e-06.*positive"),
        ({"maxiter": 0}, "'maxiter'"),
    ],
)
def test_bad_options(options, message):
    prob = SELLAR.build()
    assert_refused(prob, message, **{"subsystems": SELLAR.subsystems, **options})


def test_a_driver_instead_of_a_function_that_makes_one():
    with pytest.raises(TypeError, match="driver of its own.*lambda"):
        ATCDriver(subdriver=om.ScipyOptimizeDriver())


@pytest.mark.parametrize(
    ("variables", "objectives", "constraints", "message"),
    [
        ({"x": (0, -1, 1)}, (), {}, "requires objective.*\n.*add_objective"),
        ({}, ("f",), {}, "no design variables.*\n.*add_design_var"),
        ({"x": (0, 2, 1)}, ("f",), {}, r"design variable 'x' has a lower bound \(2\) above"),
        ({"x": (0, -1, 1)}, ("f",), {"g": {"lower": 3, "upper": 1}}, "constraint 'g' has a lower"),
        ({"y": (0, -1, 1)}, ("f",), {}, "no design variable reaches the objective 'f'"),
    ],
)
@pytest.mark.parametrize("subsystems", [None, ["a", "b"]])
def test_bad_problems(variables, objectives, constraints, message, subsystems):
    prob = model({"a": "f = x**2", "b": "g = x * y"}, variables, objectives, constraints)
    assert_refused(prob, message, subsystems=subsystems)


@pytest.mark.parametrize(("variables", "objectives"), [({"x": (0, -1, 1)}, ()), ({}, ("f",))])
def test_an_incomplete_problem_is_refused_as_scipys_driver_does(variables, objectives):
    said = []
    for driver in (om.ScipyOptimizeDriver(), ATCDriver()):
        prob = model({"a": "f = x**2"}, variables, objectives)
        prob.driver = driver
        with pytest.raises(RuntimeError) as caught:
            prob.setup().run_driver()
        said.append(str(caught.value))
    assert said[0] == said[1]


def test_a_listed_subsystem_with_nothing_to_do_is_dropped_with_a_warning():
    prob = tug_of_war()
    prob.model.add_subsystem("plot", om.ExecComp("shown = 2 * fa"), promotes=["*"])
    with pytest.warns(om.DriverWarning, match="'plot' is no element"):
        assert run(prob, subsystems=["a", "b", "plot"]).success
    assert prob.get_val("shown") == pytest.approx(2.0, rel=1e-3)


def wide(size=600_000):
    class Field(om.ExplicitComponent):
        def setup(self):
            self.add_input("x")
            self.add_output("field", shape=size)
            self.declare_partials("field", "x")

        def compute(self, inputs, outputs):
            outputs["field"] = inputs["x"] ** 2

        def compute_partials(self, inputs, partials):
            partials["field", "x"] = 2 * inputs["x"]

    class Mean(om.ExplicitComponent):
        def setup(self):
            self.add_input("field", shape=size)
            self.add_output("fa")
            self.declare_partials("fa", "field", val=1 / size)

        def compute(self, inputs, outputs):
            outputs["fa"] = inputs["field"].mean()

    formulas = {"source": Field(), "sink": Mean(), "other": "fb = (x - 2)**2"}
    return model(formulas, {"x": (0.5, -9, 9)}, ("fa", "fb"))


def test_a_cut_past_the_size_limit_names_the_widest_link_and_a_better_cut():
    message = r"limit is 500,000.*'field' \(600,000\).*keeps 'source' and 'sink' in one element"
    assert_refused(wide(), message, subsystems=["source", "sink", "other"])
    prob = wide()
    assert run(prob, subsystems={"field": ["source", "sink"], "other": "other"}).success
    assert problems.objective(prob) == pytest.approx(2.0)


def test_not_even_a_sum_runs_before_a_method_is_refused():
    formulas = {"a": "fa = (x - 1)**2", "b": "fb = (x - 3)**2", "total": "f = fa + fb"}
    prob = model(formulas, {"x": (0, -9, 9)})
    assert_refused(prob, "is for NTCDriver", subsystems=["a", "b"], method="consensus")


def test_an_element_whose_totals_fill_in_is_refused_by_name(monkeypatch):
    monkeypatch.setattr("openmdao_atc.model.execution.analysis._MOST_DERIVATIVES", 10_000)
    wide = {"shape": 200}
    formulas = {
        "total": om.ExecComp("s = sum(x**2)", x=wide),
        "spread": om.ExecComp("g = s * ones(200)", g=wide),
        "other": om.ExecComp("f = sum(x)", x=wide),
    }
    prob = model(formulas, {"x": (np.ones(200), -9, 9)}, constraints={"g": {"upper": 900.0}})
    with pytest.raises(ValueError, match=r"'dense' has more than 10,000 nonzero derivatives"):
        run(prob, subsystems={"dense": ["total", "spread"], "other": "other"})
    np.testing.assert_equal(prob.get_val("x"), 1.0)
