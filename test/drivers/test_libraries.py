"""Models of libraries whose pins need an environment of their own, which CI makes."""

import pytest

from benchmark.libraries.examples import EXAMPLES
from openmdao_atc import ATCDriver
from problems import objective, violation


# The optima are those of ScipyOptimizeDriver's SLSQP, at a tolerance of 1e-9.
@pytest.mark.parametrize(
    ("module", "name", "optimum"),
    [
        ("pycycle", "ducted fan at three points", 3093.625482),
        ("openconcept", "Caravan, sized", 170.8434182),
    ],
)
def test_the_automatic_cut_reaches_the_all_in_one_optimum(module, name, optimum):
    pytest.importorskip(module)
    [example] = [example for example in EXAMPLES if example.name == name]
    prob = example.problem(ATCDriver(disp=False))
    result = prob.run_driver()
    assert result.success, result.message
    assert len(prob.driver.history.elements) > 1
    assert objective(prob) == pytest.approx(optimum, rel=1e-5)
    assert violation(prob) <= 1e-4
