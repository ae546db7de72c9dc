"""Decide when a run ends, with what verdict, and at which design."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import openmdao.api as om

from openmdao_atc.coordination.checks import Checks
from openmdao_atc.coordination.fixed import fixed_conflict
from openmdao_atc.coordination.given import warn_of_start
from openmdao_atc.coordination.run import Run
from openmdao_atc.methods.base import Method
from openmdao_atc.methods.course import Standing
from openmdao_atc.model.structure.description import Rows, Structure
from openmdao_atc.nlp.check.conflict import FLAT
from openmdao_atc.nlp.check.tolerances import GAIN_ALLOWED, VIOLATION_ALLOWED
from openmdao_atc.numerics.arrays import Vector, largest
from openmdao_atc.protocol.outcome import Round, Status, Verdict
from openmdao_atc.verification.check import Judgement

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
# In OpenMDAO's words, so that a user's filters for its warnings hold for ours.
_IDLE = "The following design variables have no impact on the constraints or objective"
_UNMOVED = (
    "The following constraints or objectives cannot be impacted by the design variables of the "
    "problem"
)

#: Names what conflicts near the design at which the model is solved, if it can prove that.
Prover: TypeAlias = Callable[[Run], str]


class Termination:
    def __init__(self, run: Run, method: Method, maxiter: int, prove: Prover | None = None) -> None:
        self._prove = prove
        #: The check that has ended the run in success.
        self.passed: Judgement | None = None
        self.run, self.method, self._last_round = run, method, run.state.round + maxiter
        self._checks = Checks(run)
        #: Shrinks after each failed check, so that the next comes only after real progress.
        self._tolerance_factor = 1.0
        #: The objective when the probes were last granted anew.
        self._renewed_at = np.inf
        #: The least merit and the least infeasibility so far, each with its round.
        self._best = self._least_infeasible = np.inf, run.state.round
        self._rank(run.rounds.standing())
        self._start_scales = run.design_scales()[run.plan.model.structure.design.entries]
        self._start, self._first_objective = self._design(), run.state.objective
        self._has_objective_changed = False

    def start(self, is_resumed: bool) -> Verdict | None:
        if not (verdict := self.fixed_violation()) and not is_resumed:
            self.run.rounds.start()
        return verdict

    def advance(self) -> Standing:
        return self.run.advance()

    def fixed_violation(self) -> Verdict | None:
        """A constraint that nothing moves can be judged at once."""
        conflict = fixed_conflict(self.run.plan, self.run.units.terms, self.run.state.tol)
        return Verdict(Status.INFEASIBLE, conflict) if conflict else None

    def after_round(self, summary: Round, standing: Standing) -> Verdict | None:
        """With a verdict, the model is left at the final design."""
        state, rounds, tolerance_factor = self.run.state, self.run.rounds, self._tolerance_factor
        worst = worst_offset(summary, standing)
        agreed = worst <= state.tol
        self._rank(standing)
        self._has_objective_changed |= state.objective != self._first_objective
        if worst <= _ROUGHLY and self._falls_without_end():
            self._checks.leave_at(state.round)
            cause = "The objective falls without end, while the constraints hold."
            return Verdict(Status.UNBOUNDED, cause + (self._runaway() or " Look for a pole."))
        if self.method.is_finished(state):
            cause = "The method's own stopping rule is met."
            return self._conclude(Status.NOT_OPTIMAL, cause, agreed, state.round)

        is_infeasible = worst > VIOLATION_ALLOWED * max(state.tol, _FINEST)
        is_stuck = rounds.is_stuck(standing, is_infeasible, tolerance_factor)
        if self._checks.are_spent:  # The rounds go as far as they can, and are checked there.
            if not is_stuck and state.round < self._last_round:
                return None
            self._checks.renew()
            self._renewed_at = state.objective
        is_close = worst <= max(state.tol * tolerance_factor**0.5, _FINEST)
        allowed = max(GAIN_ALLOWED * state.tol * tolerance_factor, _FINEST)
        suspect = None if agreed else rounds.suspected_conflict(self._least_infeasible[1])
        if (is_close and rounds.looks_optimal(allowed, tolerance_factor)) or (agreed and is_stuck):
            finding = self._checks.run(state.round, is_last=is_stuck)
            if verdict := self._verdict_on(finding, is_stuck):
                return verdict
        elif suspect is not None:
            finding = self._checks.run(suspect, True, suspects_conflict=True, is_counted=is_stuck)
            if finding.conflict:
                return self._verdict_on_conflict(finding.conflict)
            if is_stuck or finding.blames_partials or self._checks.are_spent:
                return self._stuck_at(suspect, finding)
        elif is_stuck:
            return self._stalled()
        if state.round >= self._last_round:
            return self._conclude(Status.MAX_ITER, "Raise maxiter to go on.", agreed)
        return None

    def leave_at_best(self) -> None:
        self._checks.leave_at(self._best[1])
        state = self.run.state
        if self._best[1] == 0 and state.objective < self._first_objective and state.round > 1:
            warn_of_start()

    def _verdict_on(self, finding: Judgement, is_stuck: bool) -> Verdict | None:
        """Or None, where the rounds are to go on."""
        found, state = finding.verification, self.run.state
        if found.success:
            return self._succeed(finding)
        if finding.conflict and is_stuck:
            return self._verdict_on_conflict(finding.conflict)
        is_gaining = self._renewed_at - state.objective > state.tol * state.meaning.objective_scale
        is_spent = self._checks.are_spent and not is_gaining
        has_no_lead = is_stuck and (finding.better is None or not self.run.rounds.takes_leads)
        if finding.blames_partials or finding.is_at_floor or has_no_lead or is_spent:
            cause = f"The elements agree{' and no longer move' if is_stuck else ''}."
            return self._give_up(Status.NOT_OPTIMAL, cause, finding)
        over = found.violation / VIOLATION_ALLOWED / state.tol
        if over <= 1:  # An infeasible design isn't probed, so its optimality says little.
            over = found.optimality / GAIN_ALLOWED / state.tol
        # Where no better design was seen, only the slopes are at fault. They must fall by `over`.
        least = 1e-5 if finding.better is None else 3e-3
        self._tolerance_factor *= (
            1.0 if finding.is_saddle else float(np.clip(0.1 / min(over, 1e9) ** 2, least, 0.03))
        )
        if self.run.rounds.takes_leads and finding.better is not None:
            self.run.go_on_from(finding.better)
        return None

    def _rank(self, standing: Standing) -> None:
        """Remember the best design so far."""
        state, infeasibility, self._standing = self.run.state, standing.infeasibility, standing
        merit = (
            state.objective / state.meaning.objective_scale + _INFEASIBILITY_COST * infeasibility
        )
        if merit <= self._best[0]:
            self._best = merit, state.round
        if infeasibility <= self._least_infeasible[0]:
            self._least_infeasible = infeasibility, state.round
        self.run.rounds.keep = frozenset([self._best[1], self._least_infeasible[1]])

    def _conclude(
        self, status: Status, cause: str, agreed: bool, round_number: int | None = None
    ) -> Verdict:
        if round_number is None:
            round_number = self.run.state.round if agreed else self._best[1]
        finding = self._checks.run(round_number, is_last=True)
        if agreed and finding.verification:
            return self._succeed(finding)
        return self._give_up(status, cause, finding)

    def _proven_conflict(self, finding: Judgement) -> Verdict | None:
        """Near the design that was just checked. Stalled rounds alone don't show one."""
        if finding.conflict:
            return self._verdict_on_conflict(finding.conflict)
        violation = finding.verification.violation
        is_violated = VIOLATION_ALLOWED * self.run.state.tol < violation < FLAT
        may_prove = is_violated and not finding.blames_partials
        if self._prove and may_prove and (conflict := self._prove(self.run)):
            return self._verdict_on_conflict(conflict)
        return None

    def _verdict_on_conflict(self, conflict: str) -> Verdict:
        """It holds near the design that was just checked, which may not violate the least."""
        lesser = self._checks.lesser_violation() if self._prove else None
        may_move = self.method._opens_elements
        if lesser and may_move and (there := self._checks.conflict_at(lesser.values)):
            return self._end(Status.INFEASIBLE, _advice_on(there))
        if lesser and lesser.is_beyond_dip:
            return self._end(
                Status.NOT_OPTIMAL,
                f"The rounds are stuck where no design nearby meets {conflict}. A design further "
                "off violates them far less, so they may yet be met: start elsewhere.",
            )
        return self._end(Status.INFEASIBLE, _advice_on(conflict))

    def _stalled(self) -> Verdict:
        finding = self._checks.run(self._least_infeasible[1], is_last=True, is_counted=False)
        return self._stuck_at(self._least_infeasible[1], finding)

    def _stuck_at(self, round_number: int, finding: Judgement) -> Verdict:
        """Unless that round's check leads to a conflict, the best design is the one to leave."""
        if verdict := self._proven_conflict(finding):
            return verdict
        if self._best[1] != round_number and not finding.blames_partials:
            finding = self._checks.run(self._best[1], is_last=True)
        return self._give_up(Status.NOT_OPTIMAL, self._where_stuck(), finding)

    def _give_up(self, status: Status, cause: str, finding: Judgement) -> Verdict:
        state = self.run.state
        is_near = self._standing.offset <= _ATTAINABLE and not finding.blames_partials
        if status == Status.NOT_OPTIMAL and state.tol < _ATTAINABLE and is_near:
            self._checks.renew()
            if (coarser := self._checks.run(state.round, True, tol=_ATTAINABLE)).verification:
                return self._succeed(coarser, f" Rounding keeps tol={state.tol:g} out of reach.")
        return self._end(status, f"{cause} {finding.verification.message}{self._runaway()}")

    def _succeed(self, finding: Judgement, remark: str = "") -> Verdict:
        self.passed = finding
        structure = self.run.plan.model.structure
        idle = np.flatnonzero(np.isin(structure.design.entries, finding.idle))
        _warn(_IDLE, structure, [(structure.design, k) for k in idle.tolist()])
        # An objective has no slope at its own least either, and a choice may move what has none.
        if not structure.choices:
            rows = [(structure.constraints, row - 1) for row in finding.unmoved if row]
            is_constant = 0 in finding.unmoved and not self._has_objective_changed
            first = (
                [(structure.objectives, 0)] if is_constant and structure.objectives.names else []
            )
            _warn(_UNMOVED, structure, first + rows)
        return self._end(Status.SUCCESS, finding.verification.message + remark)

    def _end(self, status: Status, message: str) -> Verdict:
        self._checks.solve_once_more()
        return Verdict(status, message)

    def _where_stuck(self) -> str:
        standing = self._standing
        worst = self.run.describe(*standing.culprit) if standing.offset else "the objective"
        return f"The rounds make no more progress, and are stuck on {worst}."

    def _falls_without_end(self) -> bool:
        state = self.run.state
        fall = (self._first_objective - state.objective) / state.meaning.objective_scale
        is_far = self._standing.magnitude > _ENDLESS**0.5  # Spares asking for the design.
        return fall > _ENDLESS or (fall > 1 and is_far and largest(self._growth()) > _ENDLESS)

    def _design(self) -> Vector:
        return self.run.design(self.run.points(self.run.state.round))

    def _growth(self) -> Vector:
        """Per design variable, how many of its first scales it has gone where it has no bound."""
        design = self.run.plan.model.structure.design
        now = self._design() - self._start
        unbounded = np.isinf(np.where(now > 0, design.upper, design.lower))
        return np.abs(now) / np.where(
            unbounded & (self._start_scales > 0), self._start_scales, np.inf
        )

    def _runaway(self) -> str:
        """A hint at the design variable that has grown most, if it looks unbounded."""
        design, growth = self.run.plan.model.structure.design, self._growth()
        now = self._design()
        if growth.max(initial=0.0) <= _RUNAWAY:
            return ""
        k = int(growth.argmax())
        return f" {design.names[k]!r} has grown to {now[k]:.0e}: it may need a bound."


def worst_offset(summary: Round, standing: Standing) -> float:
    """Of all that must come within `tol`."""
    apart = np.max(np.abs(summary.scaled_inconsistencies) - standing.noise, initial=0.0)
    return float(max(apart, summary.violation / VIOLATION_ALLOWED, standing.gap))


def _advice_on(conflict: str) -> str:
    return (
        f"No design near this one meets {conflict}. Relax one of them, or start elsewhere if you "
        "know of a feasible design. driver.attainable(name) gives the best value that a constraint "
        "can have while the others hold."
    )


def _warn(heading: str, structure: Structure, listed: list[tuple[Rows, int]]) -> None:
    """Of these rows, if there are any, with indices into each variable's own shape."""
    indices: dict[str, list[Any]] = defaultdict(list)
    for rows, k in listed:
        entry = int(rows.entries[k])
        variable = structure.variables[structure.variable_of[entry]]
        flat = entry - variable.entries.start
        index = tuple(map(int, np.unravel_index(flat, variable.shape or len(variable.entries))))
        indices[rows.names[k].removesuffix(f"[{flat}]")].append(index if index[1:] else flat)
    if indices:
        lines = "".join(f"  {name}, inds={own}\n" for name, own in indices.items())
        om.issue_warning(
            f"{heading} at the current design point:\n{lines}", category=om.DerivativesWarning
        )
