"""What a requirement can attain. On a disk of radius 2, `3x + 4y` ranges from -10 to 10."""

from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest

from helpers import DRIVERS, model
from openmdao_atc import ATCDriver, PrivateElement

METHODS = ["second_order", "autonomous"]


def disk(reach, driver=ATCDriver, b="reach = 3*x + 4*y", others=None, **options):
    prob = model(
        {"a": ["f = (x + 1)**2 + y**2", "size = x**2 + y**2", "roomy = x - y"], "b": b},
        {"x": (0.5, -5, 5), "y": (0.2, -5, 5)},
        constraints={"size": {"upper": 4}, "roomy": {"upper": 9}, "reach": reach} | (others or {}),
    )
    prob.driver = driver(**{"subsystems": ["a", "b"], "disp": False, **options})
    return prob.setup()


def with_team(reach):
    """The team keeps the disk and its `y` to itself. Its own objective would pull `y` down."""
    own = model(
        {"c": ["cost = 1e4 * (y + 1)**2 + x**2", "size = x**2 + y**2", "lift = 4*y"]},
        {"y": (0.2, -5, 5)},
        ["cost"],
        {"size": {"upper": 4}},
    )
    prob = model(
        {"team": PrivateElement(own, inputs=["x"], outputs=["lift"]), "b": "reach = 3*x + lift"},
        {"x": (0.5, -5, 5)},
        [],
        {"reach": reach},
    )
    prob.driver = ATCDriver(disp=False)
    return prob.setup(), own


def state(prob):
    return prob.model._outputs.asarray().tolist(), prob.model._inputs.asarray().tolist()


@pytest.mark.parametrize(
    ("driver", "method"), [*((own, "second_order") for own in DRIVERS), (DRIVERS[0], "autonomous")]
)
def test_an_impossible_requirement_is_named_and_gets_its_best_value(driver, method):
    prob = disk({"lower": 15}, driver, method=method)
    result = prob.run_driver()
    assert result.exit_status == "INFEASIBLE", result.message
    assert all(word in result.message for word in ("'reach'", "'size'", "attainable"))
    assert "roomy" not in result.message
    assert prob.driver.attainable("reach") == pytest.approx(10, rel=1e-5)
    assert prob.driver.attainable("size") == pytest.approx(9, rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_requirement_that_can_just_be_met_is_no_conflict(method):
    assert disk({"lower": 9.99}, method=method).run_driver().success


@pytest.mark.parametrize(
    ("reach", "best"),
    [
        ({"lower": 1}, 10),
        ({"upper": 1}, -10),
        ({"lower": 15, "scaler": -0.01}, 10),
        ({"upper": -15, "ref": -3, "ref0": 40}, -10),
        ({"equals": 15}, 10),
        ({"equals": -15}, -10),
        ({"equals": 7}, 7),
        ({"equals": 0}, 0),
        ({"lower": 12, "upper": 13}, 10),
        ({"lower": -9, "upper": 3}, -3),
    ],
    ids=str,
)
def test_the_limits_say_which_way_is_best_even_before_a_run(reach, best):
    prob = disk(reach)
    assert prob.driver.attainable("reach") == pytest.approx(best, rel=1e-5, abs=1e-5)
    assert (prob.get_val("x"), prob.get_val("y"), prob.driver.history) == (0.5, 0.2, None)


def test_the_middle_is_approached_from_the_side_that_the_others_allow():
    prob = disk({"equals": -15})
    prob.set_val("y", -5.0)
    prob.run_model()
    assert prob.driver.attainable("reach") == pytest.approx(-10, rel=1e-5)


def test_an_alias_in_other_units_answers_in_those_of_the_variable():
    b = om.ExecComp("reach = 3*x + 4*y", reach={"units": "km"})
    prob = disk({"lower": 15e3, "units": "m", "alias": "range"}, b=b)
    assert prob.driver.attainable("range") == pytest.approx(10, rel=1e-5)


def test_each_entry_of_an_array_is_optimized_under_the_rest():
    b = om.ExecComp("reach = k * x + m * y", reach=np.ones(3), k=[1.0, 7, 0], m=[0.0, 7, 1])
    prob = disk({"lower": [1.2, 1.0], "indices": [0, 2]}, b=b)
    np.testing.assert_allclose(prob.driver.attainable("reach"), [3**0.5, 1.6], rtol=1e-5)
    assert prob.driver.attainable("reach[2]") == pytest.approx(1.6, rel=1e-5)
    with pytest.raises(ValueError, match=r"'reach\[1\]', which is not a constraint.*flat index"):
        prob.driver.attainable("reach[1]")


def test_entries_that_conflict_are_an_error():
    prob = disk({"lower": 3}, b=om.ExecComp("reach = k * x", reach=np.ones(2), k=[1.0, 1.2]))
    with pytest.raises(RuntimeError, match=r"'reach\[0\]'.*aggregate"):
        prob.driver.attainable("reach")


def test_a_constraint_that_nothing_bounds_is_infinite():
    prob = model(
        {"a": "f = x**2 + y**2", "b": "g = 2*x - y**2"},
        {"x": (1, None, None), "y": (1, -2, 2)},
        constraints={"g": {"lower": 1}},
    )
    prob.driver = ATCDriver(subsystems=["a", "b"], disp=False)
    assert prob.setup().driver.attainable("g") == np.inf


def test_a_constraint_that_nothing_moves_has_its_value():
    prob = disk({"lower": 15}, b="reach = 3*p")
    with pytest.warns(om.DriverWarning, match="'b' is no element"):
        assert prob.driver.attainable("reach") == 3


def test_choices_keep_to_their_lists():
    prob = disk({"lower": 15}, choices={"x": [-1.0, 0.0, 1.0, 1.9]})
    assert prob.driver.attainable("reach") == pytest.approx(3 + 4 * 3**0.5, rel=1e-5)
    assert prob.get_val("x") == 0.5


def test_workers_find_the_same():
    assert disk({"lower": 15}, workers=2).driver.attainable("reach") == pytest.approx(10, rel=1e-5)


def test_a_team_gives_up_its_own_objective_and_returns_to_its_design():
    prob, own = with_team({"lower": 1})
    assert prob.driver.attainable("reach") == pytest.approx(10, rel=1e-5)
    assert own.get_val("y") == 0.2
    assert prob.run_driver().success
    before = state(prob), state(own)
    assert prob.driver.attainable("reach") == pytest.approx(10, rel=1e-5)
    assert (state(prob), state(own)) == before
    prob.run_model()
    assert (state(prob), state(own)) == before


def test_a_conflict_with_a_teams_own_limits_is_proven():
    prob, _ = with_team({"lower": 15})
    result = prob.run_driver()
    assert result.exit_status == "INFEASIBLE", result.message
    assert all(word in result.message for word in ("'reach'", "'team'", "attainable"))


def test_others_that_conflict_are_an_error():
    prob = disk({"lower": 15})
    with pytest.raises(RuntimeError, match=r"'roomy'. The others can't.*'size'"):
        prob.driver.attainable("roomy")


def test_a_value_that_is_not_verified_is_an_error():
    prob = disk({"lower": 15}, maxiter=1)
    with pytest.raises(RuntimeError, match="MAX_ITER"):
        prob.driver.attainable("reach")


def test_bad_calls_are_refused():
    prob = disk({"lower": 1})
    with pytest.raises(ValueError, match="ATCDriver: .*Did you mean 'reach'"):
        prob.driver.attainable("raech")
    with pytest.raises(ValueError, match="'f', which is not a constraint"):
        prob.driver.attainable("f")
    with pytest.raises(TypeError, match="name"):
        prob.driver.attainable(["reach"])
    with pytest.raises(ValueError, match="Call setup"):
        ATCDriver().attainable("reach")


class Logged(om.ExplicitComponent):
    """It keeps its last input, as a code does in its files."""

    fails_beyond = np.inf

    def setup(self):
        self.add_input("x")
        self.add_input("y")
        self.add_output("reach")
        self.declare_partials("*", "*", method="fd")

    def compute(self, inputs, outputs):
        self.last = inputs["y"].item()
        if self.last > self.fails_beyond:
            raise KeyError("a bug")
        outputs["reach"] = 3 * inputs["x"] + 4 * inputs["y"]


@pytest.mark.parametrize("fails", [False, True])
def test_everything_is_left_as_it_was(fails, capsys):
    def subdriver():
        driver = om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False)
        driver.add_recorder(om.SqliteRecorder("./inner.sql"))
        return driver

    code = Logged()
    prob = disk({"lower": 1}, b=code, warm_start=True, disp=True, subdriver={"a": subdriver})
    for owner in (prob.driver, prob.model, code):
        owner.add_recorder(om.SqliteRecorder(f"./{type(owner).__name__}.sql"))
    assert prob.run_driver().success
    prob.run_model()

    def everything():
        driver, files = prob.driver, {p: p.read_bytes() for p in Path().rglob("*") if p.is_file()}
        own = driver.history, driver.iter_count, driver.get_exit_status(), driver._learned
        return state(prob), dict(vars(driver.result)), own, code.last, files

    before, _ = everything(), capsys.readouterr()
    if fails:
        code.fails_beyond = 1.0
        with pytest.raises(KeyError, match="a bug"):
            prob.driver.attainable("reach")
    else:
        assert prob.driver.attainable("reach") == pytest.approx(10, rel=1e-5)
    assert everything() == before
    assert not capsys.readouterr().out
