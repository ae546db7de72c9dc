"""Decide when a run ends, with what verdict, and at which design."""

from dataclasses import replace

import numpy as np

from openmdao_atc.coordination.check import VIOLATION_ALLOWED, Finding
from openmdao_atc.coordination.conflict import find_conflict
from openmdao_atc.coordination.outcome import Round, Status, Verdict
from openmdao_atc.coordination.run import Run
from openmdao_atc.coordination.trend import Observation, Trend
from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.methods.base import Method
from openmdao_atc.numerics.arrays import excess, join
from openmdao_atc.numerics.local import Sample

# Runs of the whole model after the one at the start. The last is kept for the final design.
_CHECKS = 4
# Only a conflict that is found in so many rounds running counts.
_CONFIRMATIONS = 3
# A second-order step leaves about this much less to gain than where its derivatives were taken.
_FORESIGHT = 8.0
# Ranks designs: what a unit of scaled infeasibility costs in scaled objective.
_INFEASIBILITY_COST = 30.0
# Growth of a design variable that a failed run mentions.
_RUNAWAY = 1e3


class Judge:
    def __init__(self, run: Run, method: Method, maxiter: int) -> None:
        self.run, self.method, self._last_round = run, method, run.state.round + maxiter
        self._checks_left = _CHECKS
        #: Shrinks after each failed check, so that the next comes only after real progress.
        self._caution = 1.0
        self._trend, self._conflicts = Trend(run.state.tol), 0
        self._best = self._least_infeasible = (np.inf, list(run.state.samples))
        self._rank()
        self._start_sizes = np.maximum(1.0, np.abs(run.design(run.state.samples)))

    def before_rounds(self) -> Verdict | None:
        """A constraint that nothing moves can be judged at once."""
        structure, run = self.run.plan.model.structure, self.run
        rows, terms = structure.constraints, run.units.terms
        fixed = np.diff(terms.matrix.indptr)[1:] == 0
        off = np.abs(excess(terms.constants[1:], rows.lower, rows.upper) * rows.scaler)
        if names := [repr(rows.names[k]) for k in np.flatnonzero(fixed & (off > run.state.tol))]:
            return Verdict(
                Status.INFEASIBLE,
                f"No design variable moves the violated constraint {', '.join(names)}. "
                "Correct its bounds or its inputs, or remove it.",
            )
        return None

    def after_round(self, summary: Round) -> Verdict | None:
        """With a verdict, the model is left at the final design."""
        state = self.run.state
        worst = max(summary.inconsistency, summary.violation / VIOLATION_ALLOWED)
        agreed = worst <= state.tol
        objective = self.run.units.objective(state.objective)
        seen = Observation(state.point, state.multipliers.copy(), objective, self._rank(), agreed)
        self._trend.rounds.append(seen)
        if self.method.is_finished(state):
            return self._conclude(
                Status.NOT_OPTIMAL, "The method's own stopping rule is met.", agreed, state.samples
            )
        if worst <= state.tol * self._caution**0.5 and self._looks_optimal():
            if self._checks_left == 1:
                return self._conclude(
                    Status.NOT_OPTIMAL, "The elements agree.", agreed, state.samples
                )
            finding = self._check(state.samples)
            if (shortfall := finding.shortfall(state.tol)) <= 1:
                return Verdict(Status.SUCCESS, _describe(finding))
            self._caution *= float(np.clip(0.1 / shortfall**2, 1e-3, 0.03))
        if not agreed and (conflict := self._conflict()):
            self.leave_at(self._least_infeasible[1])
            return Verdict(Status.INFEASIBLE, conflict)
        if self._has_stalled():
            cause = f"The elements {'agree and ' if agreed else ''}no longer move."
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
            placed = model.snapshot()
            try:
                model.run()
            except AnalysisFailure:
                model.restore(placed)
        finally:
            model.values[model.structure.design.entries] = design

    def _rank(self) -> float:
        """Remember the best design so far. Returns this one's infeasibility."""
        state, run = self.run.state, self.run
        violations = join(
            d.violation(s.constraints) for d, s in zip(run.team.domains, state.samples)
        )
        rows = np.r_[state.inconsistency, violations]
        infeasibility = float(np.abs(rows).sum())
        objective = (
            state.objective * run.units.scales.objective / run.start.natural.scales.objective
        )
        merit = objective + _INFEASIBILITY_COST * infeasibility
        if merit <= self._best[0]:
            self._best = merit, list(state.samples)
        if infeasibility <= self._least_infeasible[0]:
            self._least_infeasible = infeasibility, list(state.samples)
        return infeasibility

    def _linearized(self) -> list[Sample] | None:
        """The current samples with derivatives. A gradient method's last ones will do."""
        state = self.run.state
        if self.method._is_joint or all(sample.is_linearized for sample in state.samples):
            return [
                replace(s, jacobian=h[-1].jacobian) for s, h in zip(state.samples, state.histories)
            ]
        found = self.run.team.linearize([sample.x for sample in state.samples])
        return None if None in found else self.run.team.require(found)

    def _looks_optimal(self) -> bool:
        state, samples = self.run.state, self._linearized()
        # Where a cut is ill-conditioned the forecast is poor, but an objective at rest tells.
        if self.method._is_joint and self._trend.objective_rests(3, self._caution / 10):
            return True
        foresight = _FORESIGHT if self.method._is_joint else 1.0
        allowed = max(foresight * self._caution, 0.1 * self._caution**0.5)
        return (
            samples is not None
            and self.run.check.forecast(samples, state.free, state.tol) <= allowed
        )

    def _check(self, samples: list[Sample]) -> Finding:
        self._checks_left -= 1
        self.run.place(samples)
        placed = self.run.plan.model.snapshot()
        finding = self.run.check.run(self.run.state.tol)
        if np.isnan(finding.objective):
            self.run.plan.model.restore(placed)
        return finding

    def _runaway(self) -> str:
        """A hint at the design variable that has grown most, if it looks unbounded."""
        design = self.run.plan.model.structure.design
        now = self.run.design(self.run.state.samples)
        unbounded = np.isinf(np.where(now > 0, design.upper, design.lower))
        growth = np.abs(now) / self._start_sizes * unbounded
        if growth.max(initial=0.0) <= _RUNAWAY:
            return ""
        k = int(growth.argmax())
        return f" {design.names[k]!r} has grown to {now[k]:.0e}: it may need a bound."

    def _conflict(self) -> str | None:
        run, state, conflict = self.run, self.run.state, None
        # The test is a QP, so it is made only now and then until it first finds something.
        due = self._conflicts or state.round % 3 == 0
        if due and self._trend.stays_infeasible() and (samples := self._linearized()):
            domains, at_rest = run.team.domains, self._trend.is_at_rest()
            conflict = find_conflict(
                run.plan, state.network, domains, samples, state.free, state.tol, at_rest
            )
        self._conflicts = self._conflicts + 1 if conflict else 0
        return conflict if self._conflicts >= _CONFIRMATIONS else None

    def _has_stalled(self) -> bool:
        # A second-order method that had more to give would have given it by then.
        spent = self.method._is_joint and self._trend.has_long_agreed_in_vain()
        return not self._conflicts and (spent or self._trend.stands_still(self._caution))

    def _conclude(
        self, status: Status, cause: str, agreed: bool, samples: list[Sample] | None = None
    ) -> Verdict:
        state = self.run.state
        finding = self._check(samples or (state.samples if agreed else self._best[1]))
        if agreed and finding.shortfall(state.tol) <= 1:
            return Verdict(Status.SUCCESS, _describe(finding))
        return Verdict(status, f"{cause} {_describe(finding)}{self._runaway()}")


def _describe(finding: Finding) -> str:
    if np.isinf(finding.violation):
        return f"The design can't be checked: {finding.detail}"
    detail = f" ({finding.detail})" if finding.detail else ""
    return (
        f"Checked on the whole model: violation {finding.violation:.0e}{detail}, "
        f"optimality {finding.optimality:.0e}."
    )
