"""A run with choices: trials of the continuous problem, and a verdict on the best of them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from openmdao_atc.coordination.checks import Checks
from openmdao_atc.coordination.run import Run
from openmdao_atc.coordination.termination import Termination, worst_offset
from openmdao_atc.coordination.trials import Trials
from openmdao_atc.errors import ElementFailure, ElementLost
from openmdao_atc.methods.base import Method
from openmdao_atc.methods.course import Standing
from openmdao_atc.methods.integer.catalogue import Design, Trial
from openmdao_atc.methods.integer.offers import Offers
from openmdao_atc.methods.integer.search import Neighbour, Search
from openmdao_atc.nlp.check.tolerances import GAIN_ALLOWED, VIOLATION_ALLOWED
from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.protocol.outcome import Round, Status, Verdict

# A trial is solved no finer than this, since it only ranks choices.
_ACCURACY = 1e-5
# Within this violation, an objective is worth comparing with the best design's.
_NEARLY_FEASIBLE = _ACCURACY**0.5
# A trial ends early once its loss is so many times its errors, and so many times its possible gain.
_OVER_ERRORS, _OVER_GAIN = 10, 4
# Gains are relative to at least this share of the objective's scale, since its value may be zero.
_LEAST_REFERENCE = 1e-2
# A trial is given up after so many times the rounds of the longest that has converged, and at least
# so many. Infeasible choices would otherwise use up `maxiter`.
_LONGER, _LEAST_ROUNDS = 2, 25


@dataclass(frozen=True)
class _Outcome:
    #: Zero where the trial's design is feasible.
    infeasibility: float
    #: False where it was given up, so that its choices may have a better design.
    is_settled: bool = True


class Choosing:
    """It takes the place of `Termination`, which judges the last trial."""

    def __init__(self, run: Run, method: Method, maxiter: int) -> None:
        self.run, self._method, self._last_round = run, method, run.state.round + maxiter
        trials, meaning = Trials(run, method), run.state.meaning
        self._trials, self._start = trials, trials.here(0)
        least_reference = _LEAST_REFERENCE * meaning.objective_scale
        self._search = Search(trials.space, trials.ask, meaning.constant, least_reference)
        self._offers = Offers(run.executor, run.state.network, run.plan.choosing_teams)
        #: The trial that is being solved, and its rounds so far.
        self._trial: Trial | None = None
        self._rounds = self._longest = 0
        #: The last trial's choices once more, from another start.
        self._again: Trial | None = None
        #: The objective of a start that is feasible and on the lists, until the search has met it.
        self._to_beat = run.state.objective if self._is_start_a_design() else None
        self._termination: Termination | None = None

    def start(self, is_resumed: bool) -> Verdict | None:
        return Termination(self.run, self._method, 0).fixed_violation()

    def advance(self) -> Standing:
        run, number, found = self.run, self.run.state.round, self._search.state
        while True:
            try:
                if not self._trial:
                    self._begin()
                return run.advance()
            except ElementFailure as failure:
                # An offer that can't be analyzed is one to pass over, as an open option is.
                is_offer = self._offers.is_on_trial and not isinstance(failure, ElementLost)
                is_lost = self._termination or (
                    failure.element in run.plan.private and not is_offer
                )
                if is_lost or not self._trial or not (found.tried or self._trials.has_others):
                    raise
                run.state.round = number
                self._end(self._trial, 0 * run.state.objectives, _Outcome(np.inf, is_settled=False))

    def after_round(self, summary: Round, standing: Standing) -> Verdict | None:
        if self._termination:
            verdict = self._termination.after_round(summary, standing)
            return verdict and self._with_search(verdict)
        state, self._rounds = self.run.state, self._rounds + 1
        if outcome := self._outcome(worst_offset(summary, standing), standing):
            self._end(self._trials.here(state.round), state.objectives.copy(), outcome)
        if state.round < self._last_round:
            return None
        self.leave_at_best()
        lacking = "" if self._search.state.best else "No feasible design has been found yet. "
        return Verdict(Status.MAX_ITER, f"{lacking}Raise maxiter to go on.")

    def leave_at_best(self) -> None:
        Checks(self.run).leave_at_points(self._trials.points_of(self._best))

    @property
    def _best(self) -> Trial:
        found = self._search.state
        return found.best or found.nearest or self._trials.on_lists(self._start)

    def _begin(self) -> None:
        search, found = self._search, self._search.state
        trial, self._again = self._again, None
        trial = trial or (search.next() if found.tried else search.first(self._start))
        trial = trial or self._start_if_better()
        if not trial and (base := found.best or found.nearest):
            trial = self._offers.next(base, search.objective_reference(base))
        self._trial, self._rounds = trial or self._best, 0
        try:
            self._trials.begin(self._trial, (found.centre if trial else None) or self._trial)
        except ElementFailure:
            if trial:
                raise
            self._trial = None
            raise
        if not trial:
            self._termination = Termination(
                self.run, self._method, self._last_round - self.run.state.round
            )

    def _is_start_a_design(self) -> bool:
        places = self._trials.space.catalogue.places(self._start.points)
        is_feasible = self.run.rounds.standing().offset <= _NEARLY_FEASIBLE
        return is_feasible and np.array_equal(places, self._start.places)

    def _start_if_better(self) -> Trial | None:
        """The search begins with a relaxation, which may lead it away from a better start."""
        objective, self._to_beat, best = self._to_beat, None, self._search.state.best
        if objective is None:
            return None
        is_met = (
            best
            and best.objective <= objective + _ACCURACY * self._search.objective_reference(best)
        )
        return None if is_met else self._start

    def _outcome(self, worst: float, standing: Standing) -> _Outcome | None:
        """None while the trial goes on."""
        state, rounds = self.run.state, self.run.rounds
        is_feasible, allowed = worst <= state.tol, max(GAIN_ALLOWED * state.tol, _ACCURACY)
        is_stuck = rounds.is_stuck(standing, worst > VIOLATION_ALLOWED * state.tol, 1.0)
        if is_feasible and (is_stuck or rounds.looks_optimal(allowed, 1.0)):
            self._longest = max(self._longest, self._rounds)
            return _Outcome(0.0)
        if (best := self._search.state.best) and worst <= _NEARLY_FEASIBLE:
            loss = (state.objective - best.objective) / self._search.objective_reference(best)
            is_clear = loss > _OVER_ERRORS * (allowed + worst)
            if is_clear and rounds.looks_optimal(loss / _OVER_GAIN, 1.0):
                return _Outcome(0.0)
        is_late = self._longest > 0 and self._rounds > max(_LEAST_ROUNDS, _LONGER * self._longest)
        is_hopeless = not is_feasible and rounds.finds_no_feasible_design()
        if is_stuck or is_late or is_hopeless or self._method.is_finished(state):
            infeasibility = 0.0 if is_feasible else max(standing.infeasibility, worst)
            return _Outcome(infeasibility, is_settled=is_stuck or is_hopeless or not is_late)
        return None

    def _end(self, trial: Trial, objectives: Vector, outcome: _Outcome) -> None:
        assert self._trial
        infeasibility, best = outcome.infeasibility, self._search.state.best
        # A start that the master problem has extrapolated to may be all that is wrong.
        if infeasibility and best and not self._offers.is_on_trial:
            self._again = self._trials.other_start(self._trial, best)
            if self._again:
                self._trial = None
                return
        # Where the limits conflict, the multipliers have grown without end.
        multipliers = np.where(infeasibility, 0.0, trial.multipliers)
        fields = vars(replace(trial.trial, places=self._trial.places, multipliers=multipliers))
        design = Design(**fields, objectives=objectives, infeasibility=infeasibility)
        if self._offers.note(design, outcome.is_settled):
            self._search.note_offer(design, outcome.is_settled)
        else:
            self._search.note(design, outcome.is_settled)
        self._trial = None

    def _with_search(self, verdict: Verdict) -> Verdict:
        search, found, choices = self._search, self._search.state, self._trials.choices
        if verdict.status in (Status.INFEASIBLE, Status.NOT_OPTIMAL) and not found.best:
            status = verdict.status if search.is_exhausted else Status.NOT_OPTIMAL
            tried = f"None of the {len(found.tried)} choices that were tried is feasible."
            return Verdict(status, f"{tried} With the nearest: {verdict.message}")
        if verdict.status != Status.SUCCESS:
            return verdict
        runners_up: dict[str, dict[str, Any]] = {}
        for own in sorted(search.neighbours, key=lambda own: -own.objective):
            loss = (
                own.objective - self.run.state.objective
            ) * self.run.state.meaning.objective_factor
            runners_up[choices[own.choice].name] = {
                "value": choices[own.choice].plain(own.place),
                "change": loss if np.isfinite(loss) else None,
                "is_solved": own.is_solved,
            }
        message = f"{verdict.message} {self._proof()}"
        return replace(
            verdict, message=message, findings=verdict.findings | {"runners_up": runners_up}
        )

    def _proof(self) -> str:
        sentences = ["Every choice is on its list."]
        if neighbours := self._search.neighbours:
            sentences.append(_of_open_choices(neighbours))
        if self.run.plan.choosing_teams:
            sentences.append(_of_teams_choices(self._offers))
        return " ".join([*sentences, "A better design may lie further off."])


def _of_open_choices(neighbours: list[Neighbour]) -> str:
    solved = sum(own.is_solved for own in neighbours)
    doubted = sum(own.is_doubted for own in neighbours)
    text = (
        f"Of the {len(neighbours)} neighbours, which differ by one step or one name in one choice, "
        f"{solved} were solved and are no better, and {len(neighbours) - solved - doubted} were "
        "only estimated to be no better, by relaxations or linear models"
    )
    return f"{text}, which leaves {doubted} in doubt." if doubted else f"{text}."


def _of_teams_choices(offers: Offers) -> str:
    text = f"Of the teams' own other choices, {offers.solved} were solved and are no better."
    if offers.is_complete:
        return f"{text} The teams have no other neighbour that meets their own constraints."
    return (
        f"{text} Others were only estimated, or their trials were given up, so they are in doubt."
    )
