"""The warnings of responses that nothing moves, and of design variables that move nothing."""

import warnings

import numpy as np
import openmdao.api as om
import pytest

from helpers import model, run
from openmdao_atc import ATCDriver

X = {"x": (3.0, -9, 9)}


@pytest.mark.filterwarnings("ignore:.*(no partials were defined|do not depend on any)")
def test_an_objective_that_never_changes_is_listed_first():
    limits = {"g": {"upper": 5.0}, "h": {"upper": 5.0}}
    prob = model({"calc": ["f = 12.0", "g = x", "h = 0 * x"]}, X, constraints=limits)
    with pytest.warns(om.DerivativesWarning, match=r"point:\n  f, inds=\[0\]\n  h, inds=\[0\]\n"):
        assert run(prob, subsystems=["calc"]).success


def test_an_objective_that_has_fallen_to_a_plateau_is_not():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert run(model({"calc": "f = maximum(x - 1, 0)**2"}, X)).success
    assert not [w for w in caught if "cannot be impacted" in str(w.message)]


def test_entries_of_arrays_are_listed_as_scipys_driver_lists_them():
    said = []
    for driver in (om.ScipyOptimizeDriver(disp=False), ATCDriver(disp=False, subsystems=["calc"])):
        prob, grid = om.Problem(driver=driver), np.ones((2, 3))
        formulas = ["f = (x - 2)**2 + 0 * sum(z) + 0 * sum(w)", "g = 0 * z"]
        calc = om.ExecComp(formulas, z=grid, g=grid, w=np.ones(3))
        prob.model.add_subsystem("calc", calc, promotes=["*"])
        prob.model.add_design_var("x", lower=-9, upper=9)
        prob.model.add_design_var("z", lower=-9, upper=9, indices=[2, 4], flat_indices=True)
        prob.model.add_design_var("w", lower=-9, upper=9, indices=[1])
        prob.model.add_objective("f")
        prob.model.add_constraint("g", upper=1.0, indices=[3], flat_indices=True)
        with pytest.warns(om.DerivativesWarning) as caught:
            prob.setup().run_driver()
        said.append({str(w.message) for w in caught if w.category is om.DerivativesWarning})
    assert len(said[0]) == 2
    assert said[0] == said[1]
