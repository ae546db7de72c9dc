"""Which choices to try next, and when to stop.

The master problem proposes choices and shared variables together, and the trial that follows tells
the truth. That is outer approximation (Duran and Grossmann, 1986) with a trust region in the place
of convexity, as in MISQP (Exler and Schittkowski, 2007).
"""

from dataclasses import dataclass, field, replace

import numpy as np

from openmdao_atc.methods.integer.catalogue import RELAXED, Design, Trial
from openmdao_atc.methods.integer.master import MixedIntegerMaster, Proposal
from openmdao_atc.methods.integer.space import SearchSpace
from openmdao_atc.methods.integer.tables import Ask, ElementOptions, converse
from openmdao_atc.numerics.arrays import Indices

# The trust region, in which a design variable may change by about a factor of two. It halves after
# a long step that did worse than predicted, but must still reach the next option.
_RADIUS, _LEAST_RADIUS, _LONG_STEP = 0.7, 0.02, 0.5
# Relative to the objective, a gain that counts. Trials are not solved much more exactly.
_GAIN = 1e-4
# A proposal that predicts up to this loss is a long shot. It is tried, since the models may err.
_MARGIN = 0.02
# A smaller gain from a team's offer is a tie. Rounding would otherwise begin the search anew.
_TIE = 1e-6
# No bound ends a nonconvex search, so counts do. The most trials in a row without a gain: in all,
# of long shots, of neighbours that the models can't rule out, and while no design is feasible.
_MOST_FAILURES, _MOST_LONG_SHOTS, _MOST_NEIGHBOURS, _MOST_INFEASIBLE = 12, 4, 12, 40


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
    #: By the places of each trial, its objective, which is infinite if it was infeasible.
    tried: dict[tuple[int, ...], float] = field(default_factory=dict)
    #: The trials that were given up before they had an outcome.
    unsettled: set[tuple[int, ...]] = field(default_factory=set)
    #: The least infeasible design on the lists.
    nearest: Design | None = None
    radius: float = _RADIUS
    #: Trials since the last gain: all, those that promised none, and those of neighbours.
    failures: int = 0
    long_shots: int = 0
    neighbours: int = 0


class Search:
    def __init__(
        self,
        space: SearchSpace,
        ask: Ask,
        constant: float,
        least_reference: float,
        relaxes: bool = True,
    ) -> None:
        """The objective is the elements' sum plus `constant`."""
        self._space, self._catalogue, self.ask = space, space.catalogue, ask
        self._constant, self._least_reference = constant, least_reference
        self._is_held = space.catalogue.is_discrete | (not relaxes)
        opened = (e for e, element in enumerate(space.elements) if element.domain)
        self.options = {e: ElementOptions(space, e) for e in opened}
        self.state = SearchState()
        self._proposal: Proposal | None = None
        self._masters: dict[float, MixedIntegerMaster] = {}
        self._made_at: Design | None = None
        #: At that design: whether the master has no more to offer, and the neighbours' estimates.
        self._is_spent = False
        self._estimates: dict[tuple[int, int], Proposal | None] = {}
        #: Of the best design, once the search has ended.
        self.neighbours: list[Neighbour] = []

    def first(self, start: Trial) -> Trial:
        return replace(start, places=self._relaxed(start.places))

    def objective_reference(self, design: Design) -> float:
        """What gains are relative to."""
        return max(abs(design.objective + self._constant), self._least_reference)

    @property
    def is_exhausted(self) -> bool:
        """Whether no other choices are left that could be feasible."""
        return self.state.failures < _MOST_INFEASIBLE

    def note_offer(self, design: Design, is_settled: bool) -> None:
        """A trial of a team's choices has ended. If it is better, the search begins anew there."""
        if known := self.state.best or self.state.nearest:
            tie = _TIE * self.objective_reference(known)
            if design.rank < (known.infeasibility * (1 - _GAIN), known.objective - tie):
                self.state = SearchState()
                self.note(design, is_settled)

    def note(self, design: Design, is_settled: bool = True) -> None:
        """A trial has ended."""
        state, proposal = self.state, self._proposal
        best, centre, is_feasible = state.best, state.centre, not design.infeasibility
        objective = design.objective if is_feasible else np.inf
        state.tried.setdefault(tuple(design.places.tolist()), objective)
        if not is_settled:
            state.unsettled.add(tuple(design.places))
        gain = np.inf
        if best:
            gain = (best.objective - design.objective) / self.objective_reference(best)
        state.failures += 1
        if design.is_relaxed:
            is_behind = centre is not None and centre.rank < design.rank
            leads = not (is_behind and centre and centre.is_relaxed)
            if (leads and is_feasible and gain > _GAIN) or not (best or is_behind):
                state.centre, state.radius = design, _RADIUS
            return
        if not (state.nearest and state.nearest.rank <= design.rank):
            state.nearest = design
        if is_feasible and gain > 0:
            state.best = state.centre = design
            if gain > _GAIN:
                state.failures = state.long_shots = state.neighbours = 0
        elif not best and (not centre or design.rank < centre.rank or state.failures % 2 == 0):
            # Every other failure moves the centre too, or misleading models would be kept for good.
            state.centre = design
        elif proposal and proposal.length > _LONG_STEP:
            error = objective - proposal.objective
            if error > _GAIN * self.objective_reference(design):
                state.radius = max(state.radius / 2, _LEAST_RADIUS)

    def next(self) -> Trial | None:
        state = self.state
        self._proposal = self._from_master()
        if not self._proposal and state.best and state.centre is not state.best:
            state.centre, state.radius = state.best, _RADIUS
            state.failures //= 2
            self._proposal = self._from_master()
        self._proposal = self._proposal or self._from_neighbours()
        if not self._proposal:
            return None
        trial = self._proposal.trial
        relaxed = self._relaxed(trial.places)
        is_known = RELAXED not in relaxed or tuple(relaxed) in state.tried
        return trial if is_known else replace(trial, places=relaxed)

    def _relaxed(self, places: Indices) -> Indices:
        return np.where(self._is_held, places, RELAXED)

    def _master(self, centre: Design, radius: float) -> MixedIntegerMaster:
        if centre is not self._made_at:
            self._made_at, self._masters, self._estimates = centre, {}, {}
            self._is_spent = False
            places = self._catalogue.places(centre.points)
            dialogues = {e: own.table(centre, places, radius) for e, own in self.options.items()}
            self._tables = converse(dialogues, self.ask)
        if radius not in self._masters:
            self._masters[radius] = MixedIntegerMaster(
                self._space, self._tables, centre, radius, self.objective_reference(centre)
            )
        return self._masters[radius]

    def _barred(self) -> list[Indices]:
        """The trials, and every rounding of a relaxed one that is no better than the best."""
        state = self.state
        least = state.best.objective if state.best else np.inf
        return [
            np.array(places)
            for places, objective in state.tried.items()
            if RELAXED not in places or (state.best and objective >= least)
        ]

    def _from_master(self) -> Proposal | None:
        state = self.state
        best, centre = state.best, state.centre
        # No rounding of an infeasible relaxation is likely to be feasible.
        is_futile = not self._is_held.any() and next(iter(state.tried.values())) == np.inf
        patience = _MOST_FAILURES if best else _MOST_LONG_SHOTS if is_futile else _MOST_INFEASIBLE
        if not (centre and self._catalogue.values) or state.failures >= patience:
            return None
        if self._is_spent and centre is self._made_at:
            return None
        master, cutoff = self._master(centre, state.radius), np.inf
        if best:
            allowed = _MARGIN if state.long_shots < _MOST_LONG_SHOTS else -_GAIN
            cutoff = best.objective + allowed * self.objective_reference(best)
        found = master.propose(self._barred(), cutoff, is_elastic=False)
        if not (found or best):
            found = master.propose(self._barred(), cutoff, is_elastic=True)
        if (
            found
            and best
            and found.objective > best.objective - _GAIN * self.objective_reference(best)
        ):
            state.long_shots += 1
        self._is_spent = not found
        return found

    def _from_neighbours(self) -> Proposal | None:
        """One that may be better, or whose name says nothing of how near the models are."""
        state, catalogue = self.state, self._catalogue
        if not ((best := state.best) and catalogue.values):
            return None
        master, self.neighbours, doubted = self._master(best, _RADIUS), [], []
        for j, place, places in catalogue.neighbours(best.places):
            if (found := state.tried.get(tuple(places))) is not None:
                is_settled = tuple(places) not in state.unsettled
                self.neighbours.append(Neighbour(j, place, found, is_settled, not is_settled))
                continue
            if (j, place) not in self._estimates:
                self._estimates[j, place] = master.estimate(places)
            guess, loose = self._estimates[j, place], self._relaxed(places)
            relaxed = None if tuple(loose) in state.unsettled else state.tried.get(tuple(loose))
            found = guess.objective if guess else np.inf
            if relaxed is not None and relaxed >= best.objective:  # It bounds its roundings.
                found = max(found, relaxed) if guess else relaxed
                self.neighbours.append(Neighbour(j, place, found, False))
                continue
            is_better = found < best.objective - _GAIN * self.objective_reference(best)
            is_doubted = is_better or not self._space.is_predictable[j]
            self.neighbours.append(Neighbour(j, place, found, False, is_doubted))
            if is_doubted:
                doubted.append(guess or Proposal(self._space.moved(best, places), np.inf, 0.0))
        if not doubted or state.neighbours >= _MOST_NEIGHBOURS:
            return None
        state.neighbours += 1
        return min(doubted, key=lambda proposal: proposal.objective)
