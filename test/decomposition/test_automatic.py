"""The cut that the drivers pick."""

import ast

import openmdao.api as om
import pytest

import problems
from helpers import DRIVERS, assert_optimal, model, run, solve
from openmdao_atc import ATCDriver


@pytest.mark.parametrize(
    "case",
    [
        problems.trajectory(),
        problems.multipoint_wing(3),
        problems.sellar(),
        problems.mikulecka_2(),
        problems.geometric(1),
        problems.network(),
    ],
    ids=str,
)
def test_it_finds_phases_points_and_disciplines(case):
    prob = case.setup(ATCDriver())
    prob.final_setup()
    assert set(prob.driver.subproblems) - {"system"} == set(case.subsystems)


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize(
    "case", [problems.sellar(), problems.trajectory(), problems.aerostructural_wing()], ids=str
)
def test_its_choice_reaches_the_optimum_and_can_be_pasted(driver, case, capsys):
    prob, result = solve(case, driver, subsystems=None, disp=True)
    assert_optimal(prob, result, case.optimum)
    assert len(prob.driver.subproblems) >= 2
    printed = capsys.readouterr().out.split("subsystems=")[1].splitlines()[0]
    pasted = case.setup(driver(subsystems=ast.literal_eval(printed)))
    pasted.final_setup()
    assert list(pasted.driver.subproblems) == list(prob.driver.subproblems)


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize(
    ("formula", "optimum"), [("f = (x - 1)**2 + 3", 3.0), ("f = 2 * x", -18.0)]
)
def test_a_model_with_nothing_to_split_is_one_element(driver, formula, optimum):
    prob = model({"only": formula}, {"x": (0, -9, 9)})
    with pytest.warns(om.DriverWarning, match="nothing to split"):
        assert_optimal(prob, run(prob, driver), optimum)
    assert list(prob.driver.subproblems) == ["model"]


@pytest.mark.parametrize("compressed", [True, False])
def test_it_does_not_cut_through_a_single_phase(compressed):
    dm = pytest.importorskip("dymos")
    from dymos.examples.flying_robot.flying_robot_ode import FlyingRobotODE

    grid = dm.GaussLobatto(num_segments=8, order=5, compressed=compressed)
    phase = dm.Phase(ode_class=FlyingRobotODE, transcription=grid)
    phase.set_time_options(fix_initial=True)
    for state, rate, shape in [("x", "v", 2), ("v", "u", 2), ("J", "u_mag2", 1)]:
        units = {"x": "m", "v": "m/s", "J": "m**2/s**3"}[state]
        phase.add_state(state, rate_source=rate, shape=(shape,), units=units, fix_initial=True)
    phase.add_control("u", shape=(2,), units="m/s**2", continuity=False, rate_continuity=False)
    phase.add_objective("time")
    prob = om.Problem(driver=ATCDriver(), reports=False)
    prob.model.add_subsystem("phase", phase)
    prob.setup().final_setup()
    with pytest.warns(om.DriverWarning, match="nothing to split"):
        assert list(prob.driver.subproblems) == ["model"]
