"""A run never leaves a worse design than it was given."""

import numpy as np
import openmdao.api as om
import pytest

import problems
from openmdao_atc import ATCDriver, PrivateElement, verify

METHODS = ["second_order", "autonomous", "alternating_directions", "quadratic_penalty"]


def model(parts, start, bounds=(-5.0, 5.0)):
    prob = om.Problem()
    for name, part in parts.items():
        part = om.ExecComp(part) if isinstance(part, str | list) else part
        prob.model.add_subsystem(name, part, promotes=["*"])
    for name, value in start.items():
        prob.model.set_input_defaults(name, value)
        prob.model.add_design_var(name, lower=bounds[0], upper=bounds[1])
    return prob


def disc(start=(0.0, -0.9), is_private=False, **options):
    """The least of x + y on the unit disc. Steps along its tangent leave the disc."""
    rim = "radius = x**2 + y**2"
    if is_private:
        own = model({"rim": rim}, {})
        own.model.add_constraint("radius", upper=1.0)
        rim = PrivateElement(problem=own, inputs=["x", "y"], outputs=[])
    prob = model({"rim": rim, "slope": "f = x + y"}, dict(zip("xy", start)))
    if not is_private:
        prob.model.add_constraint("radius", upper=1.0)
    prob.model.add_objective("f")
    prob.driver = ATCDriver(subsystems=["rim", "slope"], disp=False, **options)
    return prob.setup()


def assert_no_worse(prob, start):
    x, y = (prob.get_val(name).item() for name in "xy")
    assert x**2 + y**2 <= max(1.0, np.dot(start, start)) + 1e-4
    assert x + y <= sum(start) or x**2 + y**2 < np.dot(start, start) > 1
    assert prob.get_val("f") == pytest.approx(x + y)
    assert prob.driver.history.final_objective == pytest.approx(x + y)


@pytest.mark.parametrize("start", [(0.0, -0.9), (-0.6, -0.8), (0.1, -1.0)])
@pytest.mark.parametrize("maxiter", [1, 3])
@pytest.mark.parametrize(
    ("method", "is_private"), [*((method, False) for method in METHODS), ("autonomous", True)]
)
def test_a_run_that_is_cut_short(method, is_private, maxiter, start):
    prob = disc(start, is_private, method=method, maxiter=maxiter)
    prob.run_driver()
    assert_no_worse(prob, start)


def test_a_run_that_is_interrupted():
    class Stopping(om.ScipyOptimizeDriver):
        def run(self):
            if self._problem().get_val("round") >= 3:
                raise KeyboardInterrupt
            return super().run()

    prob = disc(method="quadratic_penalty", subdriver={"slope": Stopping})
    with pytest.raises(KeyboardInterrupt):
        prob.run_driver()
    assert_no_worse(prob, (0.0, -0.9))


def test_a_restart_keeps_the_better_design_that_the_recorded_run_left():
    start = (-0.6, -0.8)
    first = disc(start, method="quadratic_penalty", maxiter=2)
    first.driver.add_recorder(om.SqliteRecorder("./first.sql"))
    first.run_driver()
    first.cleanup()
    prob = disc((3.0, 3.0), method="quadratic_penalty", maxiter=1, restart="first.sql")
    prob.run_driver()
    assert_no_worse(prob, start)


@pytest.mark.parametrize("method", METHODS)
def test_a_given_optimum_is_a_success_even_if_the_rounds_leave_it(method):
    prob = disc((-(0.5**0.5), -(0.5**0.5)), method=method, maxiter=4)
    assert prob.run_driver().success
    assert prob.get_val("f") == pytest.approx(-(2**0.5), rel=1e-5)


@pytest.mark.parametrize("method", ["autonomous", "alternating_directions"])
@pytest.mark.parametrize("start", [0.0, 0.01])
def test_a_narrow_well_is_not_given_up_for_a_worse_optimum(method, start):
    """`a + b` has a well of -2 at 0, and a bowl of 0 at 3. Either part alone leaves the well."""
    well = "exp(-(x / 0.1)**2)"
    a = f"a = (x - 3)**2 * (1 - {well}) - 2 * {well} - 40 * x"
    prob = model({"first": a, "second": "b = 40 * x"}, {"x": start})
    prob.model.add_objective("a")
    prob.model.add_objective("b")
    prob.driver = ATCDriver(subsystems=["first", "second"], method=method, disp=False)
    prob.setup().run_model()
    given = prob.get_val("a") + prob.get_val("b")
    result = prob.run_driver()
    assert prob.get_val("a") + prob.get_val("b") <= given + 1e-6
    assert result.success == bool(verify(prob))
    assert result.success or start


@pytest.mark.parametrize("case", [problems.trajectory(), problems.geometric(4)], ids=str)
def test_a_run_from_its_own_optimum_is_short(case):
    """What is left of the violations there must not shrink the scales."""
    prob = case.setup(ATCDriver(subsystems=case.subsystems, disp=False))
    assert prob.run_driver().success
    for tol in (1e-6, 1e-8):
        prob.driver.options["tol"] = tol
        result = prob.run_driver()
        assert result.success
        assert result.iter_count <= 5
        assert problems.objective(prob) == pytest.approx(case.optimum, rel=1e-5)


def test_a_team_goes_back_to_its_own_first_design():
    """Its first answer is thinner than the outer limit allows."""
    own = model({"wall": ["cost = t**2", "stiffness = t**3"]}, {"t": 2.0}, (0.1, 5.0))
    own.model.add_objective("cost")
    wall = PrivateElement(problem=own, outputs=["stiffness"])
    prob = model({"team": wall, "frame": "sag = 7.9 / stiffness"}, {})
    prob.model.add_constraint("sag", upper=1.0)
    prob.driver = ATCDriver(maxiter=1, disp=False)
    assert not prob.setup().run_driver().success
    assert 7.9 - 1e-3 <= own.get_val("t") ** 3 <= 8.0
    assert prob.get_val("stiffness") == pytest.approx(own.get_val("t") ** 3)
