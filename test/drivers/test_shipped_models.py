"""Models that OpenMDAO, dymos and OpenAeroStruct ship, judged against all-in-one runs."""

import pytest

from helpers import DRIVERS, assert_optimal, solve
from openmdao_atc import verify
from problems import objective, shipped, violation
from problems.shipped import from_dymos, from_openaerostruct


@pytest.fixture(scope="module", params=shipped.ALL, ids=str)
def case(request):
    if request.param in from_dymos.CASES:
        pytest.importorskip("dymos")
    if request.param in from_openaerostruct.CASES:
        pytest.importorskip("openaerostruct")
    return request.param


def test_the_stated_optimum_is_the_all_in_one_optimum(case):
    if case.name == "connected_double_integrator":
        pytest.skip("SLSQP fails on it under OpenMDAO 3.45. Its optimum is known in closed form.")
    reference = case.solve_all_in_one(tol=1e-8)
    assert reference.driver.result.success
    assert objective(reference) == pytest.approx(case.optimum, rel=1e-6)
    assert violation(reference) <= 1e-6


@pytest.mark.parametrize(
    ("driver", "cut"), [*((driver, "given") for driver in DRIVERS), (DRIVERS[0], "automatic")]
)
def test_decomposition_reaches_it(case, driver, cut):
    prob, result = solve(case, driver, subsystems=case.subsystems if cut == "given" else None)
    assert_optimal(prob, result, case.optimum)
    is_one_phase = case.name == "brachistochrone" and cut == "automatic"
    assert (len(prob.driver.history.elements) == 1) == is_one_phase
    assert result.iter_count <= 20


def test_a_cut_through_stiffness_matrices_converges():
    pytest.importorskip("openaerostruct")
    [case] = [case for case in shipped.ALL if case.name == "tube_spar"]
    parts = ["wing.struct_setup", "wing.struct_states", "wing.struct_funcs"]
    assert_optimal(*solve(case, subsystems=parts, maxiter=60), case.optimum)


def test_a_design_variable_in_an_implicit_output_is_not_blamed_for_its_partial():
    pytest.importorskip("dymos")
    [case] = [case for case in shipped.ALL if case.name == "connected_double_integrator"]
    found = verify(case.setup())
    assert "infeasible" in found.message
    assert "contradict" not in found.message
