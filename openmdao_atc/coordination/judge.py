"""Decide when a run ends, with what verdict, and at which design."""

from contextlib import suppress

import numpy as np

from openmdao_atc.coordination.forecast import Forecast
from openmdao_atc.coordination.outcome import Round, Status, Verdict
from openmdao_atc.coordination.run import Run
from openmdao_atc.coordination.trend import Observation, Trend
from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.methods.base import Method
from openmdao_atc.model.whole import Whole
from openmdao_atc.numerics.arrays import excess, largest
from openmdao_atc.numerics.local import Sample
from openmdao_atc.verification.check import GAIN_ALLOWED, VIOLATION_ALLOWED, Check, Finding
from openmdao_atc.verification.inquiry import Budget

# Runs of the whole model for checks. With one at the start and one at the end, that makes 12.
_SOLVES = 10
# A check takes at least so many of them, and all but the last leave twice that for later ones.
_LEAST_SOLVES = 2
# Ranks designs: what a unit of relative infeasibility costs in the objective's first scale.
_INFEASIBILITY_COST = 30.0
# Growth of a design variable that a failed run mentions.
_RUNAWAY = 1e3
# Below this, no forecast can be told from rounding.
_FINEST = 1e-13


class Judge:
    def __init__(self, run: Run, method: Method, maxiter: int) -> None:
        self.run, self.method, self._last_round = run, method, run.state.round + maxiter
        self._solves = _SOLVES
        #: Shrinks after each failed check, so that the next comes only after real progress.
        self._caution = 1.0
        self._trend, self._tested_for_conflict = Trend(run.state.tol), np.inf
        self._best = (np.inf, np.inf), list(run.state.samples)
        self._least_infeasible = np.inf, list(run.state.samples)
        self._rank()
        self._start_sizes = run.design_sizes()[run.plan.model.structure.design.entries]

    def before_rounds(self) -> Verdict | None:
        """A constraint that nothing moves can be judged at once."""
        structure, run = self.run.plan.model.structure, self.run
        rows, terms = structure.constraints, run.units.terms
        fixed, values = np.diff(terms.matrix.indptr)[1:] == 0, terms.constants[1:]
        off = np.abs(excess(values, rows.lower, rows.upper)) > max(run.state.tol, _FINEST) * np.abs(
            values
        )
        if names := [repr(rows.names[k]) for k in np.flatnonzero(fixed & off)]:
            return Verdict(
                Status.INFEASIBLE,
                f"No design variable moves the violated constraint {', '.join(names)}. "
                "Correct its bounds or its inputs, or remove it.",
            )
        return None

    def after_round(self, summary: Round) -> Verdict | None:
        """With a verdict, the model is left at the final design."""
        state, outlook = self.run.state, self.run.state.coordinator
        worst = max(summary.inconsistency, summary.violation / VIOLATION_ALLOWED)
        if outlook:
            worst = max(worst, largest(self.run.offsets()) / 3.0)
        agreed, objective = worst <= state.tol, self.run.units.objective(state.objective)
        seen = Observation(state.point, state.multipliers.copy(), objective, self._rank(), agreed)
        self._trend.rounds.append(seen)
        if self.method.is_finished(state):
            cause = "The method's own stopping rule is met."
            return self._conclude(Status.NOT_OPTIMAL, cause, agreed, state.samples)
        is_stuck = outlook.is_stuck if outlook else self._trend.stands_still(self._caution)
        if outlook and self._trend.gets_nowhere(self._caution):
            is_stuck = True
        is_close = worst <= max(state.tol * self._caution**0.5, _FINEST)
        if (is_close and self._looks_optimal()) or (outlook and agreed and is_stuck):
            finding = self._check(state.samples)
            if verdict := self._verdict_on(finding, is_stuck):
                return verdict
            is_stuck = False
        elif not agreed and self._suspects_conflict(is_stuck):
            samples = state.samples if outlook else self._least_infeasible[1]
            finding = self._check(samples, suspects_conflict=True)
            if finding.conflict:
                return self._end(Status.INFEASIBLE, _conflict(finding.conflict))
            if is_stuck or finding.blames_partials or self._solves < _LEAST_SOLVES:
                return self._give_up(Status.NOT_OPTIMAL, self._where_stuck(), finding)
        if is_stuck:
            cause = "The elements agree and no longer move." if agreed else self._where_stuck()
            return self._conclude(Status.NOT_OPTIMAL, cause, agreed)
        if state.round >= self._last_round:
            return self._conclude(Status.MAX_ITER, "Raise maxiter to go on.", agreed)
        return None

    def leave_at(self, samples: list[Sample] | None = None) -> None:
        """Leave the model at this design, by default the best so far, and solved if it can be."""
        model, samples = self.run.plan.model, samples or self._best[1]
        design = self.run.design(samples)
        try:
            self.run.place(samples)
            self._solve_once_more()
        finally:
            model.values[model.structure.design.entries] = design

    def _verdict_on(self, finding: Finding, is_stuck: bool) -> Verdict | None:
        """Or None, where the rounds are to go on."""
        found, tol = finding.verification, self.run.state.tol
        if found.success:
            return self._end(Status.SUCCESS, found.message)
        has_no_lead = is_stuck and finding.better is None
        if finding.blames_partials or has_no_lead or self._solves < _LEAST_SOLVES:
            cause = f"The elements agree{' and no longer move' if is_stuck else ''}."
            return self._give_up(Status.NOT_OPTIMAL, cause, finding)
        shortfall = max(found.violation / VIOLATION_ALLOWED, found.optimality / GAIN_ALLOWED) / tol
        self._caution *= float(np.clip(0.1 / shortfall**2, 1e-3, 0.03))
        if (
            self.run.state.coordinator
            and finding.better is not None
            and (there := self.run.samples_at(finding.better))
        ):
            self.run.state.coordinator.go_on_from(*there)
            self._trend.rounds.clear()
        return None

    def _rank(self) -> float:
        """Remember the best design so far. Returns this one's infeasibility."""
        state, run = self.run.state, self.run
        offsets = run.offsets()
        infeasibility = float(offsets.sum())
        objective = (
            state.objective * run.units.scales.objective / run.start.natural.scales.objective
        )
        merit = objective + _INFEASIBILITY_COST * infeasibility
        if (0, merit) <= self._best[0]:
            self._best = (0, merit), list(state.samples)
        if infeasibility <= self._least_infeasible[0]:
            self._least_infeasible = infeasibility, list(state.samples)
        return infeasibility

    def _forecast(self) -> Forecast | None:
        state = self.run.state
        found = self.run.team.linearize([sample.x for sample in state.samples])
        return (
            None
            if None in found
            else Forecast(state, self.run.team.require(found), self.run.sizes())
        )

    def _looks_optimal(self) -> bool:
        state = self.run.state
        allowed = max(GAIN_ALLOWED * state.tol * self._caution, _FINEST)
        if outlook := state.coordinator:
            return outlook.progress.forecast <= 1.0 * allowed
        forecast = self._forecast()
        return forecast is not None and forecast.gain() <= 0.2 * allowed

    def _suspects_conflict(self, is_stuck: bool) -> bool:
        state, trend = self.run.state, self._trend
        if state.coordinator:
            return is_stuck
        # The test is a QP and then a check, so it is made only now and then, and once at rest.
        is_due = state.round % 3 == 0 and trend.stays_infeasible()
        if not (is_due and trend.moved() <= min(1e-3, 0.01 * self._tested_for_conflict)):
            return False
        forecast = self._forecast()
        if forecast is None or forecast.unmendable_share() < 1e-4:
            return False
        self._tested_for_conflict = trend.moved()
        return True

    def _check(
        self, samples: list[Sample], suspects_conflict: bool = False, is_last: bool = False
    ) -> Finding:
        run, model = self.run, self.run.plan.model
        run.place(samples)
        placed, whole = model.snapshot(), Whole(model)
        spare = 0 if is_last or suspects_conflict or self._solves < 6 else self._solves - 3
        budget = Budget(self._solves - spare)
        check = Check(whole, run.state.tol, run.design_sizes()[whole.variables], budget)
        finding = check.run(suspects_conflict)
        self._solves = budget.left + spare
        if not check.is_solved:
            model.restore(placed)
        return finding

    def _conclude(
        self, status: Status, cause: str, agreed: bool, samples: list[Sample] | None = None
    ) -> Verdict:
        finding = self._check(
            samples or (self.run.state.samples if agreed else self._best[1]), is_last=True
        )
        if agreed and finding.verification:
            return self._end(Status.SUCCESS, finding.verification.message)
        return self._give_up(status, cause, finding)

    def _give_up(self, status: Status, cause: str, finding: Finding) -> Verdict:
        return self._end(status, f"{cause} {finding.verification.message}{self._runaway()}")

    def _end(self, status: Status, message: str) -> Verdict:
        self._solve_once_more()
        return Verdict(status, message)

    def _solve_once_more(self) -> None:
        """Components may keep what they last computed, which was for an element or a probe."""
        model = self.run.plan.model
        before = model.snapshot()
        with suppress(AnalysisFailure):
            return model.run()
        model.restore(before)

    def _where_stuck(self) -> str:
        offsets, run = self.run.offsets(), self.run
        if largest(offsets) <= run.state.tol:
            return "The rounds make no more progress."
        return f"The rounds make no more progress, and are stuck on {run.describe(int(offsets.argmax()))}."

    def _runaway(self) -> str:
        """A hint at the design variable that has grown most, if it looks unbounded."""
        design = self.run.plan.model.structure.design
        now = self.run.design(self.run.state.samples)
        unbounded = np.isinf(np.where(now > 0, design.upper, design.lower)) & (
            self._start_sizes > 0
        )
        growth = np.abs(now) / np.where(unbounded, self._start_sizes, np.inf)
        if growth.max(initial=0.0) <= _RUNAWAY:
            return ""
        k = int(growth.argmax())
        return f" {design.names[k]!r} has grown to {now[k]:.0e}: it may need a bound."


def _conflict(what: str) -> str:
    return (
        f"No design near this one meets {what}. Relax one of them, or start elsewhere if you know "
        "of a feasible design."
    )
