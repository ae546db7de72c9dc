"""A driver may be an argument of `Problem`, which then attaches it before it is whole itself."""

import openmdao.api as om
import pytest

from openmdao_atc import ALCDriver, ATCDriver, NTCDriver


@pytest.mark.parametrize("kind", [ATCDriver, ALCDriver, NTCDriver])
def test_a_driver_given_to_the_problems_constructor(kind):
    model = om.Group()
    model.add_subsystem("a", om.ExecComp("u = 2 * x"), promotes=["*"])
    model.add_subsystem("b", om.ExecComp("f = 1 + (u - 3)**2"), promotes=["*"])
    model.add_design_var("x", lower=-9, upper=9)
    model.add_objective("f")
    prob = om.Problem(model, kind(subsystems=["a", "b"], disp=False))
    assert prob.setup().run_driver().success
    assert prob.get_val("x") == pytest.approx(1.5, abs=1e-3)
