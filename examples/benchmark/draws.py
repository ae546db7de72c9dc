"""The section on shares of successes over many random draws, which no test may accept."""

import multiprocessing
from collections.abc import Iterator
from functools import partial
from statistics import median

import problems
from problems.codes import Flaws, wing
from problems.members import CHOICES, random_problem

from .measure import DRIVERS
from .processes import quietly
from .settings import Settings
from .tables import show, table

# Each output's noise, and the error in the objective and the constraints that it allows.
_SCATTER, _ALLOWED = 1e-5, 1e-4
_COLUMNS = ("problem", "draws", "at the optimum", "other successes", "failures", "median rounds")


def _noisy_wing(method: str, driver: str, seed: int) -> tuple[bool, bool, int]:
    """Whether it succeeds, whether the flawless code finds the design optimal, and the rounds."""
    prob = wing(Flaws(scatter=_SCATTER, seed=seed))
    prob.driver = DRIVERS[driver](method=method, disp=False)
    result = prob.setup().run_driver()
    flawless = problems.Case("wing", lambda: wing(Flaws(), form="central"), None, None)
    exact = flawless.solve_all_in_one()
    optimum = problems.objective(exact)
    for name in prob.model.get_design_vars():
        exact.set_val(name, prob.get_val(name))
    exact.run_model()
    error = max(abs(problems.objective(exact) / optimum - 1), problems.violation(exact))
    return result.success, error <= _ALLOWED, result.iter_count


def _members(driver: str, seed: int) -> tuple[bool, bool, int]:
    prob, optimum = random_problem(seed)
    prob.driver = DRIVERS[driver](choices=CHOICES, disp=False)
    result = prob.setup().run_driver()
    error = max(abs(problems.objective(prob) / optimum - 1), problems.violation(prob))
    return result.success, error <= _ALLOWED, result.iter_count


def report(settings: Settings) -> Iterator[str]:
    families = {
        "a noisy wing, `second_order`": (partial(_noisy_wing, "second_order"), 100),
        "a noisy wing, `autonomous`": (partial(_noisy_wing, "autonomous"), 100),
        "random counts and grades": (_members, 20),
    }
    rows = []
    with multiprocessing.get_context("fork").Pool(1 if settings.quick else None) as pool:
        for name, (attempt, count) in families.items():
            seeds = range(settings.seed, settings.seed + (1 if settings.quick else count))
            found = pool.map(quietly, [partial(attempt, settings.drivers[0], s) for s in seeds])
            successes = [is_optimal for success, is_optimal, _ in found if success]
            counts = len(found), sum(successes), successes.count(False), len(found) - len(successes)
            rows.append([name, *map(str, counts), show(median(r for *_, r in found), ".0f")])
    yield table(_COLUMNS, rows)
    yield "With choices, a success need only be the best among its neighbours."
