"""Teams' own problems as elements, in this process."""

import numpy as np
import openmdao.api as om
import pytest
from openmdao.visualization.n2_viewer.n2_viewer import _get_viewer_data

from helpers import DRIVERS, model, run
from openmdao_atc import ATCDriver, PrivateElement, read_history, verify
from openmdao_atc.reporting.page import write_report
from problems import Case, objective, teams


def assert_ends_at(prob, result, optimum):
    assert result.success, result.message
    assert prob.driver.history.objective[-1] == pytest.approx(optimum, rel=1e-5)


def outer(**parts):
    prob = om.Problem(reports=False)
    for name, part in parts.items():
        prob.model.add_subsystem(name, part, promotes=["*"])
    return prob


def bowl(formula, variables, **more):
    return model({"calc": formula}, variables, **more)


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("second", [teams.in_this_process, teams.in_the_open])
def test_teams_agree_with_each_other_and_with_open_groups(driver, second):
    prob = teams.sellar(teams.in_this_process, second)
    result = run(prob, driver)
    assert_ends_at(prob, result, teams.SELLAR_OPTIMUM)
    assert prob.driver.history.method == "autonomous"
    assert result.iter_count <= 15
    assert "The teams checked 'first'" in result.message


def test_a_chain_matches_the_same_model_in_the_open():
    reference = Case("open", lambda: teams.chain(teams.in_the_open, 3, 5), None, None)
    prob = teams.chain(teams.in_this_process, 3, 5)
    assert_ends_at(prob, run(prob), objective(reference.solve_all_in_one()))


def test_a_published_method_takes_teams():
    prob = teams.chain(teams.in_this_process, 2, 3)
    assert run(prob, method="alternating_directions", tol=1e-4).success


def test_it_runs_as_a_component_at_the_teams_start_values():
    team, inputs, outputs = teams.first()
    team.setup()
    team.set_val("x_own", 4.0)
    prob = outer(first=PrivateElement(team, inputs, outputs)).setup()
    prob.set_val("z1", 3.0)
    prob.run_model()
    assert prob.get_val("y1") == pytest.approx(9 + 1 + 4 - 0.2)


def test_inputs_that_are_the_teams_design_variables_keep_their_bounds():
    a = bowl("f = (x - 1)**2", {"x": (0.0, -9, 1.5)})
    b = bowl("f = (x - 3)**2 + (y - x)**2", {"x": (0.0, -9, 9), "y": (0.0, -9, 9)})
    prob = outer(a=PrivateElement(a, ["x"]), b=PrivateElement(b, ["x"]))
    assert_ends_at(prob, run(prob), 2.5)
    assert [a.get_val("x"), b.get_val("y"), prob.get_val("x")] == pytest.approx([1.5] * 3, abs=1e-3)


def test_units_and_the_outer_models_own_objective_and_constraints():
    """The lightest bar with 2 * area >= load, where the team has no objective."""
    bar = om.ExecComp(
        ["mass = 3 * area", "g = load - 2 * area"], mass={"units": "g"}, load={"units": "kN"}
    )
    team = bowl(bar, {"area": (9.0, 0.1, 50)}, objectives=(), constraints={"g": {"upper": 0.0}})
    prob = outer(bar=PrivateElement(team, ["load"], ["mass"]))
    prob.model.set_input_defaults("load", 1000.0, units="N")
    prob.model.add_design_var("load", lower=0.0, upper=2e4)
    prob.model.add_constraint("load", lower=5000.0)
    prob.model.add_objective("mass")
    assert_ends_at(prob, run(prob), 7.5)
    assert team.get_val("area") == pytest.approx(2.5, rel=1e-4)


def test_the_teams_driver_and_its_recorder_serve():
    team, inputs, outputs = teams.first()
    driver = team.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False)
    driver.add_recorder(om.SqliteRecorder("own.sql"))
    prob = teams.sellar(lambda _: PrivateElement(team, inputs, outputs), teams.in_this_process)
    assert_ends_at(prob, run(prob), teams.SELLAR_OPTIMUM)
    team.cleanup()
    assert team.driver is driver
    last = om.CaseReader(team.get_outputs_dir() / "own.sql").get_cases("driver")[-1]
    assert last.get_design_vars()["x_own"] == pytest.approx(0.0, abs=1e-4)


def test_a_team_whose_optimizer_does_nothing_is_no_success():
    class Idle(om.ScipyOptimizeDriver):
        def run(self):
            self._problem().model.run_solve_nonlinear()
            return False

    lazy = bowl("f = (y - 3)**2 + (x - 1)**2 + 1", {"x": (1.0, -9, 9), "y": (0.0, -9, 9)})
    lazy.driver = Idle()
    other = bowl("f = (x - 1)**2", {"x": (1.0, -9, 9)})
    prob = outer(lazy=PrivateElement(lazy, ["x"]), other=PrivateElement(other, ["x"]))
    result = run(prob, maxiter=30)
    assert not result.success
    assert "'lazy' could still gain" in result.message
    assert lazy.get_val("y") == 0


def test_an_error_stays_in_the_teams_log():
    class Leaky(om.ExecComp):
        def compute(self, inputs, outputs):
            if inputs["x"].real < 0.9:
                raise KeyError("secret_own")
            super().compute(inputs, outputs)

    team = bowl(Leaky("f = x**2"), {"x": (1.0, -9, 9)})
    prob = outer(team=PrivateElement(team, ["x"]))
    result = run(prob)
    assert result.exit_status == "SUBPROBLEM_FAILED"
    assert "'team'" in result.message
    assert "_own" not in result.message
    assert "secret_own" in (team.get_outputs_dir() / "atc_team.log").read_text()


def test_nothing_private_is_in_the_recording_the_report_or_the_n2(tmp_path):
    prob = teams.sellar(teams.in_this_process)
    prob.driver = ATCDriver(disp=False)
    prob.driver.add_recorder(om.SqliteRecorder(tmp_path / "run.sql"))
    assert prob.setup().run_driver().success
    prob.cleanup()
    write_report(read_history(tmp_path / "run.sql"), tmp_path / "report.html")
    assert b"_own" not in (tmp_path / "run.sql").read_bytes()
    assert "_own" not in (tmp_path / "report.html").read_text()
    assert "_own" not in repr(_get_viewer_data(prob))


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"inputs": ["z9"]}, "'team'.*has no variable 'z9'"),
        ({"inputs": ["y1"]}, "computes 'y1'. List it under outputs"),
        ({"inputs": ["z1", "z1"]}, "'z1' is listed twice"),
        ({"inputs": "z1"}, "must be a list"),
        ({"command": ["x"]}, "either problem or command"),
        ({"timeout": 3}, "only a command"),
    ],
)
def test_bad_links_are_refused(arguments, said):
    with pytest.raises((ValueError, TypeError), match=said):
        outer(team=PrivateElement(teams.first()[0], **arguments)).setup()


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"method": "second_order"}, "'first' is private"),
        ({"workers": 2}, "Give the teams commands"),
        ({"subdriver": {"first": om.ScipyOptimizeDriver}}, "team's own problem"),
    ],
)
def test_options_that_need_the_inside_are_refused(options, said):
    with pytest.raises(ValueError, match=said):
        run(teams.sellar(teams.in_this_process), **options)


def test_verify_says_that_it_cannot_see_inside():
    with pytest.raises(ValueError, match="'first' is a PrivateElement"):
        verify(teams.sellar(teams.in_this_process).setup())


def test_a_second_run_goes_on_from_the_first():
    prob = teams.sellar(teams.in_this_process)
    first = run(prob).iter_count
    result = prob.run_driver()
    assert_ends_at(prob, result, teams.SELLAR_OPTIMUM)
    assert result.iter_count <= first
    assert np.isclose(prob.get_val("y1"), 3.16, rtol=1e-4)


def test_a_teams_constant_input_may_be_set_anew_between_runs():
    team = bowl("f = (x - aim)**2 + (y - x)**2", {"y": (0.0, -9, 9)})
    prob = outer(a=PrivateElement(team, ["x", "aim"]), b=om.ExecComp("g = x**2"))
    prob.model.add_design_var("x", lower=-9, upper=9)
    prob.model.add_objective("g")
    assert_ends_at(prob, run(prob), 0.5)
    prob.set_val("aim", 4.0)
    assert_ends_at(prob, prob.run_driver(), 8.0)
