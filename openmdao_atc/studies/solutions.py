"""One point of a trade-off: its start, its run, and what it leaves to its neighbours."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_atc.coordination.attaining import Unwatched, capped, optimize
from openmdao_atc.coordination.loop import Loop, Settings
from openmdao_atc.coordination.plan import Plan
from openmdao_atc.coordination.run import Run
from openmdao_atc.coordination.warm import WarmStart
from openmdao_atc.executors.executor import RankExecutor
from openmdao_atc.executors.ranks import Ranks
from openmdao_atc.model.execution.view import Model, Snapshot
from openmdao_atc.model.hooks.keeping import mark_teams, teams_warm
from openmdao_atc.model.structure.description import Structure, variable_name
from openmdao_atc.nlp.check.tolerances import GAIN_ALLOWED, VIOLATION_ALLOWED
from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.protocol.outcome import Verdict
from openmdao_atc.studies.axis import Axis
from openmdao_atc.studies.prediction import prediction_weights

# A run that may well have no answer gets so many times the rounds of the longest that had one, and
# at least so many.
_LONGER, _LEAST_ROUNDS = 3, 50


@dataclass(frozen=True)
class Place:
    """Where the model and its teams stand."""

    snapshot: Snapshot
    return_teams: Callable[[], None]


@dataclass(frozen=True)
class Solution:
    """A verified optimum at one level. It is a `Point` of the front."""

    level: float
    cost: float
    slope: float
    errors: tuple[float, float]
    #: The constraints' and design variables' rows that are at a limit, without the one that moves.
    active: frozenset[str]
    design: dict[str, Any]
    place: Place
    learned: WarmStart
    rounds: int


class PointSolver:
    """Use it within `aside`."""

    def __init__(self, plan: Plan, ranks: Ranks, settings: Settings, axis: Axis) -> None:
        self._plan, self._ranks, self.axis = plan, ranks, axis
        self._model, self._settings = plan.model, replace(settings, learns=True)
        self._reserve = self._model.codes.ledger.reserve
        self.given = self._here()
        self._longest = 0
        #: The teams' last solves were for a point, so what they have learned still holds.
        self._are_teams_warm = False
        self.is_out_of_runs = False
        self.has_choices = plan.has_choices

    def solve(
        self, level: float, start: Place | Sequence[Solution], is_doubtful: bool = False
    ) -> Solution | Verdict:
        """From that place, or from the first of these neighbours with the others' help."""
        warm = None
        if isinstance(start, Place):
            self._begin_at(start)
        else:
            warm = self._predict(level, start)
        plan = self._plan.restated(
            self.axis.objectives, self.axis.at(level), self._model.structure.targets
        )
        watcher = Unwatched()
        loop = Loop(plan, RankExecutor(plan, self._ranks), self._limited(is_doubtful), watcher)
        is_warm, self._are_teams_warm = self._are_teams_warm and bool(warm), False
        with warnings.catch_warnings(), teams_warm(plan.problem, is_warm):
            # A variable may be idle at one limit, and needed at the next.
            warnings.simplefilter("ignore", om.DerivativesWarning)
            loop.run(warm)
        self.is_out_of_runs = loop.is_out_of_runs
        assert watcher.verdict
        if not (watcher.run and loop.learned):
            return watcher.verdict
        self._longest, self._are_teams_warm = max(self._longest, watcher.run.state.round), True
        return self._solution(level, watcher.run, loop.learned)

    def push(self, start: Solution, toward: float) -> tuple[Verdict, float, Place]:
        """Move the quantity toward that level, whatever the objective. How it ends, and where."""
        axis = self.axis
        self._begin_at(start.place)
        row = axis.tightest_row(self._model.values)
        sign = axis.sign * np.sign(toward - start.level)
        limits = capped(axis.at(max(start.level, toward)), row, sign, axis.sign * toward)
        settings = self._limited(is_doubtful=np.isfinite(toward))
        found = optimize(self._plan, self._ranks, settings, row, sign, limits)
        self._are_teams_warm = False
        [level] = self._agreed(axis.sign * found.values[limits.entries[row]])
        return found.verdict, level, self._here()

    def _limited(self, is_doubtful: bool) -> Settings:
        most = self._settings.maxiter
        if is_doubtful and self._longest:
            most = min(most, max(_LEAST_ROUNDS, _LONGER * self._longest))
        return replace(self._settings, maxiter=most)

    def _here(self) -> Place:
        return Place(self._model.snapshot(), mark_teams(self._plan.problem))

    def _begin_at(self, place: Place) -> None:
        self._model.restore(place.snapshot)
        place.return_teams()
        self._model.codes.ledger.reserve, self._model.outside.runs_after = self._reserve, False

    def _predict(self, level: float, neighbours: Sequence[Solution]) -> WarmStart:
        nearest, structure = neighbours[0], self._model.structure
        self._begin_at(nearest.place)

        def choices(own: Solution) -> list[float]:
            return list(own.place.snapshot.outputs[structure.chosen])

        # The solution is smooth in the limit only while the active set stays (Fiacco, 1983).
        alike = [
            own
            for own in neighbours
            if own.active == nearest.active and choices(own) == choices(nearest)
        ]
        weights = prediction_weights([own.level for own in alike], level)
        if not self._settings.method._opens_elements:  # Their variables are their own to move.
            return nearest.learned.along([own.learned for own in alike], weights)
        design = structure.design.only(~np.isin(structure.design.entries, structure.chosen))
        known = np.array([own.place.snapshot.outputs[design.entries] for own in alike])
        predicted = known[0] + weights @ (known - known[0])
        self._model.values[design.entries] = np.clip(predicted, design.lower, design.upper)
        return nearest.learned

    def _solution(self, asked: float, run: Run, learned: WarmStart) -> Solution:
        structure, values, axis = run.plan.model.structure, self._model.values, self.axis
        scales, tol = run.start.natural.scales, self._settings.tol
        # In the user's units, as the driver's scaler only says which way is better.
        factor = 1 / abs(structure.objective_scaler)
        multipliers = np.full(axis.is_moved.size, np.nan)
        if run.multipliers:
            multipliers = factor * run.multipliers.constraints
        allowed = VIOLATION_ALLOWED * tol * scales.constraints
        slope = -axis.sign * multipliers[axis.is_moved].sum()
        level, of_level = axis.level(values), allowed[axis.is_moved].max()
        if level >= asked - of_level or abs(slope) > 0:
            level = asked
        objective = structure.users_objective(structure.objective(values))
        cost = np.sign(structure.objective_scaler) * objective
        of_cost = GAIN_ALLOWED * tol * max(abs(cost), factor * tol * scales.objective)
        of_cost += np.nan_to_num(abs(slope)) * of_level
        level, cost, slope = self._agreed(level, cost, slope)
        rows = structure.constraints + structure.design
        margins = np.minimum(values[rows.entries] - rows.lower, rows.upper - values[rows.entries])
        of_bounds = VIOLATION_ALLOWED * tol * scales.entries[structure.design.entries]
        is_active = margins <= np.r_[allowed, of_bounds]
        is_active[: multipliers.size] |= np.abs(multipliers) > 0
        is_active[: multipliers.size] &= ~axis.is_moved
        is_active &= (rows.lower < rows.upper) & ~np.isin(rows.entries, structure.chosen)
        names = structure.constraints.names + [f"bound on {n}" for n in structure.design.names]
        active = frozenset(name for name, is_so in zip(names, is_active) if is_so)
        return Solution(
            level=level,
            cost=cost,
            slope=slope,
            errors=(of_level, of_cost),
            active=self._ranks.exchange("active", active)[0],
            design=_design(self._model, structure),
            place=self._here(),
            learned=learned,
            rounds=run.state.round,
        )

    def _agreed(self, *numbers: float) -> Vector:
        """Ranks must decide alike, to the last digit."""
        return np.array(self._ranks.exchange("point", numbers)[0])


def _design(model: Model, structure: Structure) -> dict[str, Any]:
    """Each design variable, whole, as `set_val` takes it."""
    design, found = structure.design, dict[str, Any]()
    choices = {own.entry: own for own in structure.choices if not own.is_continuous}
    of_rows = structure.variable_of[design.entries].tolist()
    for name, k in dict(zip(map(variable_name, design.names), of_rows)).items():
        variable = structure.variables[k]
        values = model.values[variable.entries]
        if variable.entries[0] in choices:
            options = [
                choices[e].options[int(np.abs(choices[e].values - value).argmin())]
                for e, value in zip(variable.entries, values)
            ]
            found[name] = options[0] if len(options) == 1 else np.array(options)
        else:
            found[name] = values.reshape(variable.shape or -1)
    return found
