"""The problem library's stated answers agree with all-in-one SLSQP."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest

import problems
from problems import Case, objective, violation

PLAIN = [
    *(problems.geometric(split) for split in (1, 2, 3, 4)),
    problems.geometric_small(),
    problems.geometric_three_level(),
    problems.geometric_three_level(attainable=True),
    problems.speed_reducer(),
    problems.beams_and_rods(),
    problems.beams_scaled(),
    problems.beams_two_level(),
    problems.sellar(),
    *(problems.accelerometer(case) for case in (1, 2, 3)),
    problems.michalek_toy(),
    problems.michalek_two_level(),
    problems.michalek_three_level(),
    problems.mikulecka_1(),
    problems.mikulecka_2(),
    problems.network(),
]
NEEDS = {
    "dymos": [problems.trajectory()],
    "openaerostruct": [
        *(problems.multipoint_wing(points) for points in (2, 3, 4)),
        problems.aerostructural_wing(),
    ],
}
CASES = PLAIN + [case for cases in NEEDS.values() for case in cases]


@pytest.fixture(autouse=True)
def _in_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def require(case):
    for package, cases in NEEDS.items():
        if case in cases:
            pytest.importorskip(package)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_slsqp_reaches_the_stated_optimum(case):
    require(case)
    prob = case.solve_all_in_one()

    assert prob.driver.result.success
    assert objective(prob) == pytest.approx(case.optimum, rel=1e-8, abs=1e-10)
    assert violation(prob) < 1e-8
    for name, value in (case.design or {}).items():
        assert prob.get_val(name).item() == pytest.approx(value, rel=1e-5, abs=2e-6), name


@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_cut_and_hierarchy_name_real_subsystems(case):
    require(case)
    prob = case.setup()
    cut = case.subsystems
    elements = cut if isinstance(cut, dict) else {path: [path] for path in cut}

    systems = {system.pathname for system in prob.model.system_iter()}
    assert {path for paths in elements.values() for path in paths} <= systems
    if case.hierarchy:
        children = [child for family in case.hierarchy.values() for child in family]
        (root,) = set(case.hierarchy) - set(children)
        assert sorted([root, *children]) == sorted(elements)


@pytest.mark.parametrize(
    "case", [problems.sellar(), problems.network(3, 4), *NEEDS["dymos"]], ids=str
)
def test_analytic_partials_match_complex_step(case):
    require(case)
    prob = case.build()
    prob.setup(force_alloc_complex=True)
    case.initialize(prob)
    prob.run_model()

    ours = [
        system.pathname
        for system in prob.model.system_iter()
        if type(system).__module__.startswith("problems.")
    ]
    checks = prob.check_partials(method="cs", includes=ours, out_stream=None)
    assert checks
    for pairs in checks.values():
        for pair in pairs.values():
            np.testing.assert_allclose(pair.get("J_fwd", 0.0), pair["J_fd"], atol=1e-10)


def one_variable_case(declare):
    def build():
        prob = om.Problem(reports=False)
        formulas = om.ExecComp(["a = (x - 1)**2", "b = (x - 5)**2", "c = x"], x=3.0)
        prob.model.add_subsystem("formulas", formulas, promotes=["*"])
        prob.model.add_design_var("x")
        declare(prob.model)
        return prob

    return Case("one_variable", build, subsystems=None, optimum=None)


def test_objectives_are_weighted_to_solve_and_unweighted_to_report():
    def declare(model):
        model.add_objective("a", scaler=3.0)
        model.add_objective("b")

    prob = one_variable_case(declare).solve_all_in_one()

    assert prob.get_val("x").item() == pytest.approx(2.0)
    assert objective(prob) == pytest.approx(1.0 + 9.0)


@pytest.mark.parametrize(
    ("constraint", "expected"),
    [
        ({"upper": 1.0}, 2.0),
        ({"upper": 1.0, "ref": 10.0}, 0.2),
        ({"lower": 4.0, "ref0": 1.0, "ref": 5.0}, 0.25),
        ({"equals": 5.0, "scaler": 3.0, "adder": 1.0}, 6.0),
        ({"lower": 2.0, "upper": 4.0, "ref": 0.1}, 0.0),
    ],
)
def test_violation_is_scaled_once(constraint, expected):
    prob = one_variable_case(lambda model: model.add_constraint("c", **constraint)).setup()
    prob.run_model()

    assert violation(prob) == pytest.approx(expected)


def test_network_knows_its_optimum_only_for_the_default_model():
    assert problems.network(delay=0.1).optimum == problems.network().optimum
    for change in ({"elements": 4}, {"size": 5}, {"seed": 1}):
        assert problems.network(**change).optimum is None


def test_network_delay_costs_cpu_time():
    prob = problems.network(elements=2, size=2, delay=0.01).setup()
    prob.final_setup()
    start = time.process_time()
    prob.model.run_apply_nonlinear()

    assert time.process_time() - start >= 0.02


def test_naming_a_case_imports_no_optional_package():
    script = (
        "import sys, problems;"
        "problems.trajectory(); problems.multipoint_wing(); problems.aerostructural_wing();"
        "assert not {'dymos', 'openaerostruct'} & set(sys.modules)"
    )
    environment = os.environ | {"PYTHONPATH": str(Path(problems.__file__).parents[1])}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
