"""Optimize one constraint under the others, with the run's own cut and method.

That tells what a requirement can attain, and proves a conflict where that falls short of its limit.
"""

import warnings
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import openmdao.api as om

from openmdao_atc.coordination.checks import SOLVES
from openmdao_atc.coordination.loop import Loop, Settings
from openmdao_atc.coordination.plan import Plan
from openmdao_atc.coordination.run import Run
from openmdao_atc.executors.executor import RankExecutor
from openmdao_atc.executors.ranks import Ranks
from openmdao_atc.model.execution.whole import Whole
from openmdao_atc.model.hooks.keeping import kept
from openmdao_atc.model.structure.description import Rows
from openmdao_atc.nlp.check.inquiry import Budget
from openmdao_atc.nlp.check.tolerances import VIOLATION_ALLOWED
from openmdao_atc.numerics.arrays import Indices, Vector, signed_violation
from openmdao_atc.protocol.effort import Effort
from openmdao_atc.protocol.outcome import Round, Verdict
from openmdao_atc.verification.check import Judgement, ModelCheck
from openmdao_atc.verification.messages import listing

# The wire has no way to switch a team's objective off, since the team is sent multipliers per unit
# of it. At this weight, it changes no digit of the goal.
_WEIGHTLESS = 1e-30
# A try at a proof may take as many rounds as the run has, or else so many.
_ROUNDS = 100
# A shortfall proves a conflict if it is so many times the check's error bound.
_BEYOND_ERROR = 3.0
# In scales, how far off a proof starts again, in case it has only found a local dip.
_FAR = 3.0


@dataclass(frozen=True)
class Attained:
    verdict: Verdict
    #: The model's entries in the end, and the check that they have passed, if any.
    values: Vector
    finding: Judgement | None
    efforts: list[Effort]


def optimize(
    plan: Plan, ranks: Ranks, settings: Settings, row: int, sign: float, limits: Rows
) -> Attained:
    """Raise that constraint if `sign` is 1, or else lower it, from the model's present design."""
    structure = plan.model.structure
    goal = structure.constraints.only(np.arange(structure.constraints.entries.size) == row)
    goal = replace(goal, scaler=-sign * np.abs(goal.scaler))
    # The objectives stay, without weight, so that every element keeps its components.
    is_teams = np.isin(structure.goals.entries, structure.teams_objectives)
    idle = replace(structure.goals, scaler=_WEIGHTLESS * abs(goal.scaler[0]) * is_teams)
    plan, watcher = plan.restated(goal + idle, limits, Rows.none()), Unwatched()
    loop = Loop(plan, RankExecutor(plan, ranks), replace(settings, learns=False), watcher)
    with warnings.catch_warnings():  # Of idle variables, say, which the real objective may need.
        warnings.simplefilter("ignore", om.DerivativesWarning)
        loop.run(None)
    assert watcher.verdict
    return Attained(watcher.verdict, plan.model.values.copy(), loop.finding, plan.efforts)


def capped(rows: Rows, row: int, sign: float, cap: float) -> Rows:
    """That row's only limit is now `cap`, on the side toward which it is pushed."""
    lower, upper = rows.lower.copy(), rows.upper.copy()
    lower[row], upper[row] = (-np.inf, cap) if sign > 0 else (cap, np.inf)
    return replace(rows, lower=lower, upper=upper)


def prove_conflict(run: Run, settings: Settings) -> str:
    """Name what conflicts near the design at which the model is solved. Empty if nothing is proven.

    The most violated constraint is optimized under the others. If even that verified optimum
    misses its limit, no design nearby meets them all. The others may conflict too, so in further
    tries they need only get no worse.
    """
    model, ledger = run.plan.model, run.plan.model.codes.ledger
    settings = replace(settings, maxiter=min(settings.maxiter, max(_ROUNDS, run.state.round)))
    before = model.snapshot()
    attempt = partial(_try_worst, run, settings, ledger.reserve)
    try:
        with kept(run.plan.problem):
            if (conflict := attempt(eases=False)) is not None:
                return conflict
        model.restore(before)
        with kept(run.plan.problem):
            conflict = attempt(eases=True)
            # Once that one is met, another is the worst.
            return (attempt(eases=True) if conflict == "" else conflict) or ""
    finally:
        model.restore(before)


def _try_worst(run: Run, settings: Settings, reserve: int, eases: bool) -> str | None:
    """The conflict. Empty if the worst constraint can be met, and None if that is not known."""
    model, scales = run.plan.model, run.start.natural.scales.constraints
    rows = model.structure.constraints
    now = model.values[rows.entries]
    off = signed_violation(now, rows.lower, rows.upper) / scales
    if not (np.abs(off) > VIOLATION_ALLOWED * settings.tol).any():
        return None
    row = int(np.abs(off).argmax())
    sign = -float(np.sign(off[row]))
    limit = rows.lower[row] if sign > 0 else rows.upper[row]
    if eases:
        rows = replace(rows, lower=np.minimum(rows.lower, now), upper=np.maximum(rows.upper, now))
    rows = capped(rows, row, sign, limit)

    def attempt() -> tuple[Judgement | None, bool]:
        """The check that it has passed, if any, and whether it falls short."""
        model.codes.ledger.reserve, model.outside.runs_after = reserve, False
        found = optimize(run.plan, run.executor.ranks, settings, row, sign, rows)
        _add(found.efforts, run.executor.efforts)
        if not found.finding:
            return None, False
        best = found.values[rows.entries[row]]
        error_bound = max(found.finding.verification.optimality, VIOLATION_ALLOWED * settings.tol)
        margin = _BEYOND_ERROR * error_bound * max(scales[row], abs(best))
        return found.finding, bool(sign * (limit - best) > margin)

    finding, is_short = attempt()
    if not finding:
        return None
    if not (is_short and (conflict := _conflict(run, row, finding, settings.tol))):
        return ""
    # A method that moves the elements itself has already looked beyond a shallow dip.
    for entries, values in () if settings.method._opens_elements else _other_starts(run):
        model.values[entries] = values
        other, is_short = attempt()
        if other and not is_short:
            return ""
    return conflict


def _other_starts(run: Run) -> list[tuple[Indices, Vector]]:
    """Far to either side, in the shared design variables. The others are the elements' own."""
    structure, scales = run.plan.model.structure, run.start.natural.scales
    shared = np.intersect1d(structure.design.entries, list(run.plan.layout.holders)).astype(int)
    x = run.plan.model.values[shared]
    step = np.maximum(scales.entries[shared], np.abs(x - scales.origins[shared]))
    random = np.random.default_rng(0)
    step *= _FAR * random.uniform(0.5, 1.0, shared.size) * random.choice([-1, 1], shared.size)
    # Not onto a bound, where analyses often fail.
    lower, upper = (x + 0.9 * (bound[shared] - x) for bound in structure.bounds)
    return [(shared, np.clip(x + sign * step, lower, upper)) for sign in (1, -1) if shared.size]


def _conflict(run: Run, row: int, optimum: Judgement, tol: float) -> str:
    """What holds that constraint back. Empty where it may only have next to no slope."""
    plan = run.plan
    if not plan.private:
        check = ModelCheck(Whole(plan.model, plan.differenced), tol, None, Budget(SOLVES))
        return check.run(suspects_conflict=True).conflict
    assert optimum.multipliers
    rows = [row, *np.flatnonzero(optimum.multipliers.constraints)]
    names = listing([plan.model.structure.constraints.names[k] for k in rows])
    return f"the constraints {names} and the own limits of {listing(plan.private)}"


def _add(efforts: list[Effort], totals: list[Effort]) -> None:
    for own, total in zip(efforts, totals):
        for key in ("evaluations", "gradients", "solves", "products", "linear_solves"):
            vars(total)[key] += vars(own)[key]


class Unwatched:
    """A `Watcher` that keeps only the run and its verdict."""

    run: Run | None = None
    verdict: Verdict | None = None

    def opened(self) -> None: ...

    def began(self, run: Run) -> None:
        self.run = run

    def during_next(self) -> AbstractContextManager[None]:
        return nullcontext()

    def round_ended(self, run: Run, summary: Round, verdict: Verdict | None) -> None:
        self.verdict = verdict

    def stopped(self, verdict: Verdict) -> None:
        self.verdict = verdict
