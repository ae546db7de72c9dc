"""The section on trade-offs, beside NSGA-II (Deb et al., 2002) and a sweep by SLSQP."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from statistics import fmean
from typing import Any

import numpy as np
import openmdao.api as om

import problems
from problems.fronts import FRONTS, Front

from .counting import Tally
from .measure import DRIVERS, all_in_one
from .processes import isolated
from .settings import Settings
from .tables import show, table

_POINTS = 11
# Curves of more and more points, until one has NSGA-II's hypervolume.
_DENSER = (25, 50, 75, 100, 150)
# In each objective, with the front scaled to the unit square.
_REFERENCE = 1.1
_NOTE = """\
- SLSQP solves at the limits of our curve, from the loosest on, each time from its last answer.
  The difference is the largest in the objective, as a share of its range.
- NSGA-II is pymoo's, with its defaults, {budget:,} runs of the model and seed {seed}. Against it,
  we find our own ends, and a gradient counts as an evaluation.
- The hypervolume is that of the front scaled to the unit square, up to {reference} on both axes."""


@dataclass(frozen=True)
class Traced:
    """A row per point, with the quantity and the objective. The counts are means per component."""

    points: np.ndarray
    evaluations: float
    gradients: float


def hypervolume(points: np.ndarray, low: np.ndarray, high: np.ndarray) -> float:
    """The area that the points dominate."""
    scaled = np.minimum((points - low) / (high - low), _REFERENCE)
    first, second = scaled[np.argsort(scaled[:, 0])].T
    return float(np.diff(first, append=_REFERENCE) @ (_REFERENCE - np.minimum.accumulate(second)))


def _counted(front: Front, driver: Any = None) -> tuple[om.Problem, Tally]:
    prob = front.case.setup(driver)
    prob.final_setup()
    return prob, Tally(prob.model, {})


def _traced(points: Any, tally: Tally) -> Traced:
    paths = tally.gradients or tally.evaluations
    counts = (fmean(own[path] for path in paths) for own in (tally.evaluations, tally.gradients))
    return Traced(np.reshape(points, (-1, 2)), *counts)


def _ours(index: int, driver: str, count: int, between: tuple[float, float] | None) -> Traced:
    front = FRONTS[index]
    prob, tally = _counted(front, DRIVERS[driver](subsystems=front.case.subsystems, disp=False))
    curve = prob.driver.trade_off(front.name, between, count)
    return _traced(np.c_[curve.limits, curve.objectives], tally)


def _slsqp(index: int, limits: np.ndarray) -> Traced:
    front, objectives = FRONTS[index], []
    prob, tally = _counted(front, all_in_one(front.case))
    for limit in limits[::-1]:
        prob.model.set_constraint_options(front.name, upper=limit)
        with warnings.catch_warnings(action="ignore"):
            success = prob.run_driver().success
        objectives.insert(0, problems.objective(prob) if success else np.nan)
    return _traced(np.c_[limits, objectives], tally)


def _nsga(index: int, budget: int, seed: int) -> Traced:
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import ElementwiseProblem
    from pymoo.optimize import minimize

    front = FRONTS[index]
    prob, tally = _counted(front)
    variables = prob.model.get_design_vars()
    sizes = [int(meta["size"]) for meta in variables.values()]
    lower, upper = (
        np.concatenate([np.broadcast_to(own[side], n) for own, n in zip(variables.values(), sizes)])
        for side in ("lower", "upper")
    )

    class Model(ElementwiseProblem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any]) -> None:
            for (name, meta), value in zip(variables.items(), np.split(x, np.cumsum(sizes))):
                prob.set_val(name, value, indices=meta["indices"] and meta["indices"].flat())
            try:
                prob.model.run_solve_nonlinear()
            except om.AnalysisError:
                out["F"], out["G"] = [np.inf, np.inf], np.inf
                return
            excess = prob.driver.get_constraint_values(driver_scaling=False, viol=True)
            out["F"] = [prob.get_val(front.name).max(), problems.objective(prob)]
            out["G"] = sum(np.abs(own).sum() for name, own in excess.items() if name != front.name)

    model = Model(n_var=lower.size, n_obj=2, n_ieq_constr=1, xl=lower, xu=upper)
    found = minimize(model, NSGA2(), ("n_eval", budget), seed=seed).F
    return _traced([] if found is None else found, tally)


def _beside_slsqp(index: int, driver: str, between: tuple[float, float]) -> list[str]:
    ours = isolated(partial(_ours, index, driver, _POINTS, between), fork=True)
    theirs = isolated(partial(_slsqp, index, ours.points[:, 0]), fork=True)
    differences = np.abs(ours.points - theirs.points)[:, 1] / np.ptp(ours.points[:, 1])
    return [
        FRONTS[index].case.name,
        *(show(own.gradients, ".0f") for own in (ours, theirs)),
        show(ours.gradients / theirs.gradients),
        show(np.nanmax(differences), ".0e"),
        str(np.isnan(differences).sum()),
    ]


def _beside_nsga(index: int, driver: str, coarse: Traced, budget: int, seed: int) -> list[str]:
    theirs = isolated(partial(_nsga, index, budget, seed), fork=True)
    volume = partial(hypervolume, low=coarse.points.min(axis=0), high=coarse.points.max(axis=0))
    ours = coarse
    for count in _DENSER:
        if volume(ours.points) >= volume(theirs.points):
            break
        ours = isolated(partial(_ours, index, driver, count, None), fork=True)
    work = ours.evaluations + ours.gradients
    return [
        FRONTS[index].case.name,
        *(f"{len(own.points)}, {volume(own.points):.4f}" for own in (ours, theirs)),
        *(show(own, ",.0f") for own in (work, theirs.evaluations)),
        show(work / theirs.evaluations, ".3f"),
    ]


def report(settings: Settings) -> Iterator[str]:
    driver, budget = settings.drivers[0], 200 if settings.quick else settings.budget
    indices = range(0 if find_spec("openaerostruct") else 1, len(FRONTS))
    indices = indices[-2:-1] if settings.quick else indices
    coarse = {k: isolated(partial(_ours, k, driver, _POINTS, None), fork=True) for k in indices}
    yield table(
        ("problem", "our gradients", "SLSQP's", "ratio", "difference", "limits that SLSQP fails"),
        [_beside_slsqp(k, driver, tuple(coarse[k].points[[0, -1], 0])) for k in indices],
    )
    if not find_spec("pymoo"):
        yield 'Skipped NSGA-II: it needs pymoo. Run `pip install ".[benchmark]"`.'
        return
    yield table(
        ("problem", "our points, hypervolume", "NSGA-II's", "our evaluations", "its", "ratio"),
        [_beside_nsga(k, driver, coarse[k], budget, settings.seed) for k in indices],
    )
    yield _NOTE.format(budget=budget, seed=settings.seed, reference=_REFERENCE)
