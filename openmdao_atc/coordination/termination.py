"""Decide when a run ends, with what verdict, and at which design."""

import numpy as np
import openmdao.api as om

from openmdao_atc.coordination.checks import Checks
from openmdao_atc.coordination.forecast import Forecast
from openmdao_atc.coordination.run import Run
from openmdao_atc.coordination.trend import Observation, Trend
from openmdao_atc.methods.base import Method
from openmdao_atc.methods.second_order.coordinator import Coordinator
from openmdao_atc.numerics.arrays import Vector, excess, largest
from openmdao_atc.numerics.sample import Sample
from openmdao_atc.protocol.outcome import Round, Status, Verdict
from openmdao_atc.verification.check import GAIN_ALLOWED, VIOLATION_ALLOWED, Finding
from openmdao_atc.verification.evidence import unmoved

# Ranks designs: what a unit of relative infeasibility costs in the objective's first scale.
_INFEASIBILITY_COST = 30.0
# Growth of a design variable that a failed run mentions.
_RUNAWAY = 1e3
# Growth of a design variable, or a fall of the objective, that is taken for one without end.
_ENDLESS = 1e20
# A design that runs away meets its constraints to no better than this.
_ROUGHLY = 1e-3
# A run that stalls short of a finer `tol` is judged at this one, the root of the rounding error.
_ATTAINABLE = 1.5e-8
# Below this, nothing can be told from rounding.
_FINEST = 1e-13
# The published methods approach the optimum slowly, so their forecast must leave this margin.
_MARGIN = 0.2


class Termination:
    def __init__(self, run: Run, method: Method, maxiter: int) -> None:
        self.run, self.method, self._last_round = run, method, run.state.round + maxiter
        self._checks, self._trend = Checks(run), Trend(run.state.tol)
        #: Shrinks after each failed check, so that the next comes only after real progress.
        self._caution = 1.0
        #: How far the rounds still moved when they were last tested for a conflict, and the
        #: forecast of the round before.
        self._moved_then = self._last_forecast = np.inf
        self._best = self._least_infeasible = np.inf, list(run.state.samples)
        self._rank(run.offsets())
        self._start_sizes = run.design_sizes()[run.plan.model.structure.design.entries]
        self._start, self._first_objective = run.design(run.state.samples), run.state.objective

    def before_rounds(self) -> Verdict | None:
        """A constraint that nothing moves can be judged at once."""
        rows, terms = self.run.plan.model.structure.constraints, self.run.units.terms
        fixed, values = np.diff(terms.matrix.indptr)[1:] == 0, terms.constants[1:]
        allowed = max(self.run.state.tol, _FINEST) * unmoved(values)
        off = np.abs(excess(values, rows.lower, rows.upper)) > allowed
        if names := [repr(rows.names[k]) for k in np.flatnonzero(fixed & off)]:
            return Verdict(
                Status.INFEASIBLE,
                f"No design variable moves the violated constraint {', '.join(names)}. "
                "Correct its bounds or its inputs, or remove it.",
            )
        return None

    def after_round(self, summary: Round, offsets: Vector) -> Verdict | None:
        """With a verdict, the model is left at the final design."""
        state, coordinator = self.run.state, self.run.state.coordinator
        worst = max(summary.inconsistency, summary.violation / VIOLATION_ALLOWED)
        if coordinator:  # Its sizes are current, so it is held to those as well.
            worst = max(worst, largest(offsets) / 3)
        agreed, objective = worst <= state.tol, self.run.units.objective(state.objective)
        excesses = state.joint.excess(state.joint.values(state.samples, state.free))
        self._trend.rounds.append(
            Observation(
                state.point, state.multipliers.copy(), objective, self._rank(offsets), excesses
            )
        )
        self._checks.note(state.samples)
        if worst <= _ROUGHLY and self._falls_without_end():
            self._checks.leave_at(state.samples)
            cause = "The objective falls without end, while the constraints hold."
            return Verdict(Status.UNBOUNDED, cause + (self._runaway() or " Look for a pole."))
        if self.method.is_finished(state):
            cause = "The method's own stopping rule is met."
            return self._conclude(Status.NOT_OPTIMAL, cause, agreed, state.samples)

        is_stuck = self._is_stuck(coordinator, worst)
        is_close = worst <= max(state.tol * self._caution**0.5, _FINEST)
        is_promising = is_close and self._looks_optimal(coordinator)
        self._last_forecast = coordinator.progress.forecast if coordinator else np.inf
        if is_promising or (coordinator and agreed and is_stuck):
            finding = self._checks.run(state.samples, is_last=is_stuck)
            if verdict := self._verdict_on(finding, is_stuck):
                return verdict
        elif not agreed and self._suspects_conflict(coordinator):
            samples = state.samples if coordinator else self._least_infeasible[1]
            finding = self._checks.run(samples, is_last=True, suspects_conflict=True)
            if finding.conflict:
                return self._end(Status.INFEASIBLE, _advice_on(finding.conflict))
            if is_stuck or finding.blames_partials or self._checks.are_spent:
                return self._give_up(Status.NOT_OPTIMAL, self._where_stuck(offsets), finding)
        elif is_stuck:
            cause = (
                "The elements agree and no longer move." if agreed else self._where_stuck(offsets)
            )
            return self._conclude(Status.NOT_OPTIMAL, cause, agreed)
        if state.round >= self._last_round:
            return self._conclude(Status.MAX_ITER, "Raise maxiter to go on.", agreed)
        return None

    def leave_at_best(self) -> None:
        self._checks.leave_at(self._best[1])

    def _is_stuck(self, coordinator: Coordinator | None, worst: float) -> bool:
        if not coordinator:
            return self._trend.stands_still(self._caution)
        is_lost = self._trend.gets_nowhere(self._caution, coordinator.progress.row_sizes)
        is_infeasible = worst > VIOLATION_ALLOWED * max(self.run.state.tol, _FINEST)
        if coordinator.progress.has_rested or (
            is_lost and is_infeasible and coordinator.start_over()
        ):
            self._trend.rounds.clear()
            return False
        return coordinator.is_stuck or is_lost

    def _verdict_on(self, finding: Finding, is_stuck: bool) -> Verdict | None:
        """Or None, where the rounds are to go on."""
        found, state = finding.verification, self.run.state
        if found.success:
            return self._succeed(finding)
        has_no_lead = is_stuck and (finding.better is None or not state.coordinator)
        if finding.blames_partials or has_no_lead or self._checks.are_spent:
            cause = f"The elements agree{' and no longer move' if is_stuck else ''}."
            return self._give_up(Status.NOT_OPTIMAL, cause, finding)
        over = found.violation / VIOLATION_ALLOWED / state.tol
        if over <= 1:  # An infeasible design isn't probed, so its optimality says little.
            over = found.optimality / GAIN_ALLOWED / state.tol
        # Where no better design was seen, only the slopes are at fault. They must fall by `over`.
        least = 1e-5 if finding.better is None else 3e-3
        self._caution *= (
            1.0 if finding.is_saddle else float(np.clip(0.1 / min(over, 1e9) ** 2, least, 0.03))
        )
        if state.coordinator and finding.better is not None:
            if there := self.run.samples_at(finding.better):
                state.coordinator.go_on_from(*there)
            self._trend.rounds.clear()
        return None

    def _rank(self, offsets: Vector) -> float:
        """Remember the best design so far. Returns this one's infeasibility."""
        state, infeasibility = self.run.state, float(offsets.sum())
        merit = state.objective / state.meaning.level + _INFEASIBILITY_COST * infeasibility
        if merit <= self._best[0]:
            self._best = merit, list(state.samples)
        if infeasibility <= self._least_infeasible[0]:
            self._least_infeasible = infeasibility, list(state.samples)
        return infeasibility

    def _forecast(self) -> Forecast | None:
        run = self.run
        found = run.team.linearize([sample.x for sample in run.state.samples])
        return None if None in found else Forecast(run.state, run.team.require(found), run.sizes())

    def _looks_optimal(self, coordinator: Coordinator | None) -> bool:
        allowed = max(GAIN_ALLOWED * self.run.state.tol * self._caution, _FINEST)
        if coordinator:
            # On a fine mesh, rounding may keep the forecast above what caution asks for.
            now = coordinator.progress.forecast
            has_stalled = 0.5 * self._last_forecast < now <= allowed / self._caution**0.5
            return now <= allowed or has_stalled
        forecast = self._forecast()
        return forecast is not None and forecast.gain() <= _MARGIN * allowed

    def _suspects_conflict(self, coordinator: Coordinator | None) -> bool:
        if coordinator:
            return coordinator.suspects_conflict
        # The test is a QP and then a check, so it is made only now and then, and once at rest.
        is_due = self.run.state.round % 3 == 0 and self._trend.stays_infeasible()
        if not (is_due and self._trend.moved() <= min(1e-3, 0.01 * self._moved_then)):
            return False
        forecast = self._forecast()
        if forecast is None or forecast.unmendable_share() < 1e-4:
            return False
        self._moved_then = self._trend.moved()
        return True

    def _conclude(
        self, status: Status, cause: str, agreed: bool, samples: list[Sample] | None = None
    ) -> Verdict:
        samples = samples or (self.run.state.samples if agreed else self._best[1])
        finding = self._checks.run(samples, is_last=True)
        if agreed and finding.verification:
            return self._succeed(finding)
        return self._give_up(status, cause, finding)

    def _give_up(self, status: Status, cause: str, finding: Finding) -> Verdict:
        state = self.run.state
        is_near = largest(self.run.offsets()) <= _ATTAINABLE and not finding.blames_partials
        if status == Status.NOT_OPTIMAL and state.tol < _ATTAINABLE and is_near:
            self._checks.renew()
            if (coarser := self._checks.run(state.samples, True, tol=_ATTAINABLE)).verification:
                return self._succeed(coarser, f" Rounding keeps tol={state.tol:g} out of reach.")
        return self._end(status, f"{cause} {finding.verification.message}{self._runaway()}")

    def _succeed(self, finding: Finding, remark: str = "") -> Verdict:
        if finding.idle:
            om.issue_warning(
                f"The design variables {finding.idle} move neither the objective nor a constraint.",
                category=om.DerivativesWarning,
            )
        return self._end(Status.SUCCESS, finding.verification.message + remark)

    def _end(self, status: Status, message: str) -> Verdict:
        self._checks.solve_once_more()
        return Verdict(status, message)

    def _where_stuck(self, offsets: Vector) -> str:
        worst = self.run.describe(int(offsets.argmax())) if offsets.any() else "the objective"
        return f"The rounds make no more progress, and are stuck on {worst}."

    def _falls_without_end(self) -> bool:
        state = self.run.state
        fall = (self._first_objective - state.objective) / state.meaning.level
        return fall > _ENDLESS or (fall > 1 and largest(self._growth()) > _ENDLESS)

    def _growth(self) -> Vector:
        """Per design variable, how many of its first sizes it has gone where it has no bound."""
        design = self.run.plan.model.structure.design
        now = self.run.design(self.run.state.samples) - self._start
        unbounded = np.isinf(np.where(now > 0, design.upper, design.lower))
        return np.abs(now) / np.where(
            unbounded & (self._start_sizes > 0), self._start_sizes, np.inf
        )

    def _runaway(self) -> str:
        """A hint at the design variable that has grown most, if it looks unbounded."""
        design, growth = self.run.plan.model.structure.design, self._growth()
        now = self.run.design(self.run.state.samples)
        if growth.max(initial=0.0) <= _RUNAWAY:
            return ""
        k = int(growth.argmax())
        return f" {design.names[k]!r} has grown to {now[k]:.0e}: it may need a bound."


def _advice_on(conflict: str) -> str:
    return (
        f"No design near this one meets {conflict}. Relax one of them, or start elsewhere if you "
        "know of a feasible design."
    )
