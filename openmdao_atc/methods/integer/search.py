"""Which choices to try next, and when to stop.

The master problem proposes choices and shared variables together, and the trial that follows tells
the truth. That is outer approximation (Duran and Grossmann, 1986) with a trust region in the place
of convexity, as in MISQP (Exler and Schittkowski, 2007).
"""

from dataclasses import dataclass, field, replace

import numpy as np

from openmdao_atc.methods.integer.catalogue import RELAXED, Design, Trial
from openmdao_atc.methods.integer.field import Field
from openmdao_atc.methods.integer.master import MixedIntegerMaster, Proposal
from openmdao_atc.methods.integer.tables import Ask, Tables
from openmdao_atc.numerics.arrays import Indices

# A design variable may change by about a factor of two. After failures, by less.
_RADIUS, _LEAST_RADIUS = 0.7, 0.02
# Shares of the objective: a gain that counts, and a loss that the models may have imagined.
_GAIN, _MARGIN = 1e-4, 0.02
# A smaller gain from a team's offer is a tie. Rounding would otherwise begin the search anew.
_TIE = 1e-6
# Trials running that may fail: in all, those that promised no gain, and while none is feasible.
_PATIENCE, _LONG_SHOTS, _DESPERATE = 12, 4, 40
# The most trials of neighbours that the models can't rule out.
_NEIGHBOURS = 12


@dataclass(frozen=True)
class Neighbour:
    """The best design with one choice changed."""

    choice: int
    place: int
    #: Infinite where it can't meet the limits.
    objective: float
    is_solved: bool
    #: It is not solved, and might be better.
    is_doubted: bool = False


@dataclass
class SearchState:
    """What the trials have shown. A restart begins without it, since the model may have changed."""

    #: The best feasible design on the lists, and the one that the models are made at.
    best: Design | None = None
    centre: Design | None = None
    #: The places of each trial, and its objective, which is infinite if it was infeasible.
    tried: list[Indices] = field(default_factory=list)
    objectives: list[float] = field(default_factory=list)
    #: The least infeasible design on the lists.
    nearest: Design | None = None
    radius: float = _RADIUS
    #: Trials since the last gain: all, those that promised none, and those of neighbours.
    failures: int = 0
    long_shots: int = 0
    neighbours: int = 0


class Search:
    def __init__(
        self, field: Field, ask: Ask, constant: float, objective_scale: float, relaxes: bool = True
    ) -> None:
        """The objective is the elements' sum plus `constant`. `level` is its first scale."""
        self._field, self._catalogue = field, field.catalogue
        self._tables = Tables(field.catalogue, field.parts, field.network, ask)
        self._constant, self._objective_scale = constant, objective_scale
        self._is_held = field.catalogue.is_discrete | (not relaxes)
        self.memory = SearchState()
        self._proposal: Proposal | None = None
        self._masters: dict[float, MixedIntegerMaster] = {}
        self._made_at: Design | None = None
        #: At that design: whether the master has no more to offer, and the neighbours' estimates.
        self._is_spent = False
        self._estimates: dict[tuple[int, int], Proposal | None] = {}
        #: The places of the trials that were given up before they had an outcome.
        self._unsettled: set[tuple[int, ...]] = set()
        #: Of the best design, once the search has ended.
        self.neighbours: list[Neighbour] = []

    def first(self, start: Trial) -> Trial:
        return replace(start, places=self._relaxed(start.places))

    def objective_reference(self, design: Design) -> float:
        """What gains are relative to."""
        return max(abs(design.objective + self._constant), 1e-2 * self._objective_scale)

    @property
    def is_exhausted(self) -> bool:
        """Whether no other choices are left that could be feasible."""
        return self.memory.failures < _DESPERATE

    def note(self, design: Design, is_teams: bool = False, is_settled: bool = True) -> None:
        """A trial has ended. It may have been of the teams' choices, which are none of these."""
        memory, proposal = self.memory, self._proposal
        if is_teams:
            if (known := memory.best or memory.nearest) and design.rank < (
                known.infeasibility * (1 - _GAIN),
                known.objective - _TIE * self.objective_reference(known),
            ):
                vars(memory).update(vars(SearchState()))
                self._unsettled.clear()
            else:
                return
        best, centre, is_feasible = memory.best, memory.centre, not design.infeasibility
        memory.tried.append(design.places)
        if not is_settled:
            self._unsettled.add(tuple(design.places))
        memory.objectives.append(design.objective if is_feasible else np.inf)
        gain = (
            (best.objective - design.objective) / self.objective_reference(best) if best else np.inf
        )
        memory.failures += 1
        if design.is_relaxed:
            leads = not (centre and centre.is_relaxed and centre.rank < design.rank)
            if leads and (
                (is_feasible and gain > _GAIN)
                or not (best or (centre and centre.rank < design.rank))
            ):
                memory.centre, memory.radius = design, _RADIUS
            return
        if not (memory.nearest and memory.nearest.rank <= design.rank):
            memory.nearest = design
        if is_feasible and gain > 0:
            memory.best = memory.centre = design
            if gain > _GAIN:
                memory.failures = memory.long_shots = memory.neighbours = 0
        elif not best and (not centre or design.rank < centre.rank or memory.failures % 2 == 0):
            memory.centre = design
        elif proposal and proposal.length > 0.5:
            has_erred = memory.objectives[
                -1
            ] > proposal.objective + _GAIN * self.objective_reference(design)
            memory.radius = max(memory.radius / 2, _LEAST_RADIUS) if has_erred else memory.radius

    def next(self) -> Trial | None:
        memory = self.memory
        self._proposal = self._from_master()
        if not self._proposal and memory.best and memory.centre is not memory.best:
            memory.centre, memory.radius, memory.failures = (
                memory.best,
                _RADIUS,
                memory.failures // 2,
            )
            self._proposal = self._from_master()
        self._proposal = self._proposal or self._from_neighbours()
        if not self._proposal:
            return None
        trial = self._proposal.trial
        relaxed = self._relaxed(trial.places)
        is_known = RELAXED not in relaxed or self._outcome(relaxed) is not None
        return trial if is_known else replace(trial, places=relaxed)

    def _relaxed(self, places: Indices) -> Indices:
        return np.where(self._is_held, places, RELAXED)

    def _outcome(self, places: Indices) -> float | None:
        pairs = zip(self.memory.tried, self.memory.objectives)
        return next((found for tried, found in pairs if np.array_equal(tried, places)), None)

    def _master(self, centre: Design, radius: float) -> MixedIntegerMaster:
        if centre is not self._made_at:
            self._made_at, self._masters, self._estimates = centre, {}, {}
            self._is_spent = False
            self._table = self._tables.at(centre, radius)
        if radius not in self._masters:
            self._masters[radius] = MixedIntegerMaster(
                self._field, self._table, centre, radius, self.objective_reference(centre)
            )
        return self._masters[radius]

    def _barred(self) -> list[Indices]:
        """The trials, and every rounding of a relaxed one that is no better than the best."""
        memory = self.memory
        least = memory.best.objective if memory.best else np.inf
        pairs = zip(memory.tried, memory.objectives)
        return [p for p, found in pairs if RELAXED not in p or (memory.best and found >= least)]

    def _from_master(self) -> Proposal | None:
        memory, (best, centre) = self.memory, (self.memory.best, self.memory.centre)
        # No rounding of an infeasible relaxation is likely to be feasible.
        is_futile = not self._is_held.any() and memory.objectives[0] == np.inf
        patience = _PATIENCE if best else _LONG_SHOTS if is_futile else _DESPERATE
        if not (centre and self._catalogue.values) or memory.failures >= patience:
            return None
        if self._is_spent and centre is self._made_at:
            return None
        master, cutoff = self._master(centre, memory.radius), np.inf
        if best:
            allowed = _MARGIN if memory.long_shots < _LONG_SHOTS else -_GAIN
            cutoff = best.objective + allowed * self.objective_reference(best)
        found = master.propose(self._barred(), cutoff, is_elastic=False)
        if not (found or best):
            found = master.propose(self._barred(), cutoff, is_elastic=True)
        if (
            found
            and best
            and found.objective > best.objective - _GAIN * self.objective_reference(best)
        ):
            memory.long_shots += 1
        self._is_spent = not found
        return found

    def _from_neighbours(self) -> Proposal | None:
        """One that may be better, or whose name says nothing of how near the models are."""
        memory, catalogue = self.memory, self._catalogue
        if not ((best := memory.best) and catalogue.values):
            return None
        master, self.neighbours, doubted = self._master(best, _RADIUS), [], []
        for j, place, places in catalogue.neighbours(best.places):
            if (found := self._outcome(places)) is not None:
                is_settled = tuple(places) not in self._unsettled
                self.neighbours.append(Neighbour(j, place, found, is_settled, not is_settled))
                continue
            if (j, place) not in self._estimates:
                self._estimates[j, place] = master.estimate(places)
            guess, loose = self._estimates[j, place], self._relaxed(places)
            relaxed = None if tuple(loose) in self._unsettled else self._outcome(loose)
            found = guess.objective if guess else np.inf
            if relaxed is not None and relaxed >= best.objective:  # It bounds its roundings.
                found = max(found, relaxed) if guess else relaxed
                self.neighbours.append(Neighbour(j, place, found, False))
                continue
            is_better = found < best.objective - _GAIN * self.objective_reference(best)
            is_doubted = is_better or not self._field.is_foreseen[j]
            self.neighbours.append(Neighbour(j, place, found, False, is_doubted))
            if is_doubted:
                doubted.append(guess or Proposal(self._field.moved(best, places), np.inf, 0.0))
        if not doubted or memory.neighbours >= _NEIGHBOURS:
            return None
        memory.neighbours += 1
        return min(doubted, key=lambda proposal: proposal.objective)
