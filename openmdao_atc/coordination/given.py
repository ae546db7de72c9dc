"""The design that a run was given. It never leaves a worse one.

Two designs are compared by the rule of Deb (2000): the less violated is the better, and of two
feasible ones, that with the lower objective. Both are measured on the whole model, in the scales of
the start, which nothing that the rounds do can inflate.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import openmdao.api as om

from openmdao_atc.coordination.checkpoint import stand_teams_at
from openmdao_atc.coordination.checks import SOLVES, Checks
from openmdao_atc.coordination.partwise import check_by_parts
from openmdao_atc.coordination.run import Run
from openmdao_atc.errors import AnalysisFailure, ElementFailure, OutOfRuns
from openmdao_atc.methods.course import Standing
from openmdao_atc.model.execution.whole import Whole
from openmdao_atc.nlp.check.inquiry import Budget
from openmdao_atc.nlp.check.tolerances import GAIN_ALLOWED, MOST_ERROR, VIOLATION_ALLOWED
from openmdao_atc.numerics.arrays import Vector, largest, signed_violation
from openmdao_atc.protocol.element import Element
from openmdao_atc.protocol.outcome import Status, Verdict
from openmdao_atc.protocol.snapshot import Detail, ElementSnapshot
from openmdao_atc.verification.check import Judgement, ModelCheck

# Rounds after which a start that they haven't improved on is checked. Any sooner, and runs that
# begin with a short step or end at once would pay for a check that they don't need.
_PATIENCE = 3
# Solves for that check. With no curvature from the rounds to aim by, an optimum needs more probes.
_SOLVES = 3 * SOLVES
# The check has scales of its own, so it may pass a start that is this many tolerances off in ours.
_NEARLY_FEASIBLE = 100.0


class Quality(NamedTuple):
    """The lesser of two is the better design."""

    #: The largest, in the start's scales. It is zero for a feasible design.
    violation: float
    #: The driver's.
    objective: float


_NO_DESIGN = Quality(np.inf, np.inf)


class Given:
    def __init__(self, run: Run, maxiter: int, has_budgets: bool) -> None:
        """Of a run that has just found its start."""
        self._run, self._model = run, run.plan.model
        self._maxiter = maxiter
        self._has_budgets = has_budgets
        self._has_choices = run.plan.has_choices
        self._teams = [e for e, own in enumerate(run.plan.layout.elements) if own.is_private]
        #: Per design that a round has reached, what the round says of it.
        self._estimates: dict[tuple[bytes, ...], Quality] = {}
        self._rounds = 0
        self._finding: Judgement | None = None
        self._has_led = False
        self._snapshot = run.start.snapshot
        self._answers = self._teams_answers()
        self._quality = self._quality_of_start()
        if self._quality < _NO_DESIGN:
            run.is_start_feasible = not self._quality.violation

    def consider(self, design: Vector) -> None:
        """Take this design in place of the start, if it is better. The model stays as it is."""
        model, entries = self._model, self._model.structure.design.entries
        if self._teams or np.allclose(design, self._snapshot.outputs[entries], 1e-12, 0.0):
            return
        before = model.snapshot()
        model.values[entries] = design
        if (quality := self._solved_quality()) < self._quality and self._is_allowed(model.values):
            self._snapshot, self._quality = model.snapshot(), quality
        model.restore(before)

    def after_round(self, standing: Standing, verdict: Verdict | None) -> Verdict | None:
        """The verdict that stands. With one, the model is left at the final design."""
        self._rounds += 1
        run = self._run
        design = run.design(run.points(run.state.round))
        objective = run.units.objective(run.state.objective)
        tokens = [own.answer.design for own in self._teams_answers().values() if own.answer]
        has_limits = self._teams or self._model.structure.constraints.entries.size
        offset = standing.offset if has_limits else 0.0
        self._estimates[_key(design, tokens)] = self._rated(offset, objective)
        if verdict is None:
            is_beaten = self._loss(objective) < -self._gain_allowed
            is_due = self._rounds >= _PATIENCE and not is_beaten and self._finding is None
            return self._success() if is_due else None
        if verdict.status == Status.UNBOUNDED:  # The design that runs away is the evidence.
            return verdict
        if verdict.status == Status.SUCCESS:
            return self._review_success(verdict)
        held = self._held_quality(is_cut_short=False)
        is_beaten = not held.violation and self._loss(held.objective) < -self._gain_allowed
        if not is_beaten and (success := self._success()):
            return success
        return self._restored(verdict) if self._quality < held else self._kept(verdict)

    def after_stop(self, verdict: Verdict) -> Verdict:
        """The same, for a run that is cut short and can't be asked for a check."""
        if verdict.status == Status.INFEASIBLE:  # Of a limit that nothing moves, at the start.
            return verdict
        if self._quality < self._held_quality(is_cut_short=True):
            return self._restored(verdict)
        return verdict

    def _review_success(self, verdict: Verdict) -> Verdict | None:
        """The rounds may have crossed into the basin of a worse optimum."""
        run = self._run
        loss = self._loss(self._measure(self._model.values).objective)
        if not loss > self._gain_allowed:
            return verdict
        if success := self._success():
            return success
        # A violation within the tolerance, or a code's noise, may account for a small loss.
        is_slight = loss <= max(run.state.tol**0.5, MOST_ERROR * run.runs().any())
        finding = self._finding
        violation = max(self._quality.violation, finding.verification.violation if finding else 0.0)
        if is_slight or violation > self._violation_allowed:
            return self._kept(verdict)
        may_go_on = self._rounds < self._maxiter and not (self._has_led or self._has_budgets)
        if finding and finding.better is not None and run.rounds.takes_leads and may_go_on:
            self._has_led = True
            run.go_on_from(finding.better)
            return None
        return self._restored(Verdict(Status.NOT_OPTIMAL, "The rounds found a local optimum."))

    def _success(self) -> Verdict | None:
        """If the given design passes the check. The model is then left there."""
        # Teams can be checked only at the multipliers of a round, and choices only by a search.
        if self._teams or self._has_choices or self._finding:
            return None
        if self._quality.violation > _NEARLY_FEASIBLE * self._violation_allowed:
            return None
        model, before = self._model, self._model.snapshot()
        model.restore(self._snapshot)
        whole = Whole(model, self._run.plan.differenced)
        try:
            self._finding = ModelCheck(whole, self._run.state.tol, None, Budget(_SOLVES)).run()
        finally:
            model.restore(before)
        if not self._finding.verification:
            return None
        self._run.multipliers = self._finding.multipliers
        self._restore()
        message = self._finding.verification.message
        return Verdict(Status.SUCCESS, f"{message} That is the design that the run was given.")

    def _kept(self, verdict: Verdict) -> Verdict:
        if self._finding:  # Components may keep what they computed for its probes.
            Checks(self._run).solve_once_more()
        return verdict

    def _restored(self, verdict: Verdict) -> Verdict:
        """Put the model back at the given design, and say so."""
        held = self._measure(self._model.values)
        self._restore()
        if held.objective < self._quality.objective:
            warn_of_start()
        # A conflict near another design says nothing of one that is feasible.
        is_disproved = verdict.status == Status.INFEASIBLE and not self._quality.violation
        standing = "less violated" if self._quality.violation else "feasible, and better"
        return replace(
            verdict,
            status=Status.NOT_OPTIMAL if is_disproved else verdict.status,
            message=f"{verdict.message} The model is back at the design that it was given, which "
            f"is {standing} than where the rounds ended.",
        )

    def _restore(self) -> None:
        run, outputs = self._run, self._snapshot.outputs
        self._model.restore(self._snapshot)
        stand_teams_at(run.plan, {run.plan.names[e]: own for e, own in self._answers.items()})
        run.solved = outputs.copy()
        with suppress(ElementFailure):
            Checks(run).solve_once_more()

    def _quality_of_start(self) -> Quality:
        model, run = self._model, self._run
        teams = model.inventory.teams.values()
        # A team that can't be started or checked never says whether its first design is feasible.
        if any({"start", "check"} - set(team.interface.offers) for team in teams):
            return _NO_DESIGN
        if not self._is_allowed(self._snapshot.outputs):
            return _NO_DESIGN
        if model.outside.runs_before:  # The start was pieced together, and is no solve.
            before = model.snapshot()
            model.restore(self._snapshot)
            is_solved = self._solved_quality() < _NO_DESIGN
            self._snapshot = model.snapshot()
            model.restore(before)
            if not is_solved:
                return _NO_DESIGN
        in_teams = run.rounds.standing().offset if self._teams else 0.0
        return self._measure(self._snapshot.outputs, in_teams)

    def _is_allowed(self, values: Vector) -> bool:
        structure = self._model.structure
        design, x = structure.design, values[structure.design.entries]
        is_listed = (
            own.nearest(values[own.entry]) == values[own.entry] for own in structure.choices
        )
        return not signed_violation(x, design.lower, design.upper).any() and all(is_listed)

    def _solved_quality(self) -> Quality:
        try:
            self._model.run()
        except AnalysisFailure:
            return _NO_DESIGN
        return self._measure(self._model.values)

    def _held_quality(self, is_cut_short: bool) -> Quality:
        """Where the model's values don't show all violations, its round's figures stand in."""
        run, model = self._run, self._model
        design = model.values[model.structure.design.entries]
        is_solved = run.solved is not None and np.array_equal(
            run.solved[model.structure.design.entries], design
        )
        shown = self._measure(model.values)
        if is_solved and (not self._teams or self._quality < shown):
            return shown
        tokens = [team.design for team in model.inventory.teams.values()]
        estimate = self._estimates.get(_key(design, tokens), _NO_DESIGN)
        if not is_solved:  # Unless the solve was cut short, the model fails there.
            return estimate if is_cut_short or self._has_budgets else _NO_DESIGN
        estimate = self._measure(model.values, estimate.violation)
        if is_cut_short or estimate <= self._quality:
            return estimate
        with suppress(OutOfRuns, ElementFailure):
            finding = check_by_parts(run, run.state.tol, self._quality.objective)
            Checks(run).solve_once_more()
            return self._measure(model.values, finding.verification.violation)
        return estimate

    def _measure(self, values: Vector, hidden_violation: float = 0.0) -> Quality:
        structure, scales = self._model.structure, self._run.start.natural.scales
        rows = structure.constraints
        violations = (
            signed_violation(values[rows.entries], rows.lower, rows.upper) / scales.constraints
        )
        violation = largest(np.r_[violations, hidden_violation])
        return self._rated(violation, structure.objective(values))

    def _rated(self, violation: float, objective: float) -> Quality:
        quality = Quality(violation if violation > self._violation_allowed else 0.0, objective)
        if np.isnan([violation, objective]).any():
            quality = _NO_DESIGN
        # Ranks must decide alike, to the last digit.
        agreed: Quality = self._model.ranks.exchange("quality", quality)[0]
        return agreed

    def _loss(self, objective: float) -> float:
        """Against the given design, in the objective's scale."""
        return (objective - self._quality.objective) / self._run.start.natural.scales.objective

    def _teams_answers(self) -> dict[int, ElementSnapshot]:
        if not self._teams:
            return {}
        asked = dict.fromkeys(self._teams, (Detail.INCREMENT,))
        return dict(zip(self._teams, self._run.executor.tell(Element.snapshot, asked)))

    @property
    def _violation_allowed(self) -> float:
        return VIOLATION_ALLOWED * self._run.state.tol

    @property
    def _gain_allowed(self) -> float:
        return GAIN_ALLOWED * self._run.state.tol


def warn_of_start() -> None:
    om.issue_warning(
        "The model holds its start. The rounds have reached a lower objective, but no design that "
        "is near enough to feasible. A restart goes on from the last round.",
        category=om.DriverWarning,
    )


def _key(design: Vector, tokens: list[str]) -> tuple[bytes, ...]:
    return (design.tobytes(), *sorted(token.encode() for token in tokens))
