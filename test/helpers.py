"""Small models and assertions that many tests use."""

import re
import time
from html import unescape

import numpy as np
import openmdao.api as om
import psutil
import pytest

from openmdao_atc import ALCDriver, ATCDriver, NTCDriver
from problems import Case, objective, violation

DRIVERS = [ATCDriver, ALCDriver, NTCDriver]


def solve(case, driver=ATCDriver, **options):
    prob = case.setup(driver(**{"subsystems": case.subsystems, "disp": False, **options}))
    return prob, prob.run_driver()


def recorded(case, path, driver=ATCDriver, **options):
    prob = case.setup(driver(**{"subsystems": case.subsystems, "disp": False, **options}))
    prob.driver.add_recorder(om.SqliteRecorder(path))
    try:
        return prob, prob.run_driver()
    finally:
        prob.cleanup()


def assert_optimal(prob, result, optimum, rel=1e-5):
    """The run claims success, and a plain run of the model bears it out."""
    assert result.success, f"{result.exit_status}: {result.message}"
    assert result.exit_status == "SUCCESS"
    prob.run_model()
    assert objective(prob) == pytest.approx(optimum, rel=rel, abs=0 if optimum else 1e-7)
    assert violation(prob) <= max(1e-4, rel)


def assert_matches_all_in_one(build, subsystems, driver=ATCDriver, rel=1e-5, **options):
    case = Case("test", build, subsystems, None)
    reference = case.solve_all_in_one()
    assert reference.driver.result.success
    prob, result = solve(case, driver, **options)
    assert_optimal(prob, result, objective(reference), rel)
    return prob, result


def words(html):
    """A page's text, without its tags."""
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", html)).split())


def model(formulas, variables, objectives=("f",), constraints=None, **solvers):
    """One promoted ExecComp per formula. `variables` maps a name to (start, lower, upper)."""
    prob = om.Problem(reports=False)
    for name, formula in formulas.items():
        component = om.ExecComp(formula) if isinstance(formula, str | list) else formula
        prob.model.add_subsystem(name, component, promotes=["*"])
    for name, (start, lower, upper) in variables.items():
        prob.model.set_input_defaults(name, np.asarray(start, float))
        prob.model.add_design_var(name, lower=lower, upper=upper)
    for name in objectives:
        prob.model.add_objective(name)
    for name, bounds in (constraints or {}).items():
        prob.model.add_constraint(name, **bounds)
    for kind, solver in solvers.items():
        setattr(prob.model, kind, solver)
    return prob


def run(prob, driver=ATCDriver, **options):
    prob.driver = driver(**{"disp": False, **options})
    prob.setup()
    return prob.run_driver()


def is_alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def tug_of_war(a="fa = (x - 1)**2", b="fb = (x - 3)**2", start=0.5):
    """Two elements that share `x`. With these formulas, the optimum is f = 2 at x = 2."""
    return model({"a": a, "b": b}, {"x": (start, -10, 10)}, objectives=("fa", "fb"))
