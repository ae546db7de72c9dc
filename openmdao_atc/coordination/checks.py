"""A run's visits to the whole model, which are few."""

from contextlib import suppress

import numpy as np

from openmdao_atc.coordination.link_conflict import find_link_conflict
from openmdao_atc.coordination.partwise import check_by_parts
from openmdao_atc.coordination.run import Run
from openmdao_atc.errors import AnalysisFailure, OutOfRuns
from openmdao_atc.model.execution.whole import Whole
from openmdao_atc.nlp.check.approach import Approach
from openmdao_atc.nlp.check.inquiry import Budget
from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.numerics.retry import retry
from openmdao_atc.protocol.memory import RECENT
from openmdao_atc.verification.check import Judgement, ModelCheck, Verification
from openmdao_atc.verification.least_violation import Lesser, find_lesser_violation

#: Solves of the whole model for the probes of first order, between two saddles.
SOLVES = 10
# A check needs the design and a probe. While more rounds may help, it gets only one probe more,
# unless it is about to pass: the next check would have to repeat its probes.
_LEAST, _USUAL = 2, 3
# In scales, how far a design is moved where a code fails at it. No tolerance can tell so little.
_BESIDE = 1e-9


class Checks:
    def __init__(self, run: Run) -> None:
        self._run, self._model, self._left = run, run.plan.model, SOLVES
        self._first_round = run.state.round
        self._first_objective = run.units.objective(run.state.objective)
        #: Of the variables, as the last check of the whole model has measured them.
        self._lengths: Vector | None = None

    def renew(self) -> None:
        self._left = SOLVES

    @property
    def are_spent(self) -> bool:
        return self._left < _LEAST

    def run(
        self,
        round_number: int,
        is_last: bool = False,
        suspects_conflict: bool = False,
        tol: float = 0.0,
        is_counted: bool = True,
    ) -> Judgement:
        """Judge the design of that round. The model is left there."""
        now = self._run.state.round
        recent = range(max(self._first_round, now - RECENT) + 1, now + 1)
        points, *way = self._run.rounds.designs([round_number, 0, *recent])
        self._run.place(points)
        if self._run.plan.private:
            multipliers = self._run.rounds.conflict_multipliers()
            if suspects_conflict and round_number == now and multipliers is not None:
                if conflict := find_link_conflict(self._run, multipliers):
                    return Judgement(Verification(False, np.inf, np.inf, ""), conflict=conflict)
                self._run.place(points)
            self._left -= is_counted
            finding = check_by_parts(self._run, tol or self._run.state.tol, self._first_objective)
            self._run.multipliers = finding.multipliers
            return finding
        self._step_around_failure()
        placed, whole = self._model.snapshot(), Whole(self._model, self._run.plan.differenced)
        granted = self._left if is_last or self._left < 2 * _USUAL else _USUAL
        reserve = max(self._left - granted - _USUAL, 0)
        budget, scales = Budget(granted, reserve), self._run.design_scales()[whole.variables]
        order = np.unique(self._model.structure.design.entries, return_index=True)[1]
        first, *later = (self._run.design(seen)[order] for seen in way)
        later = [design for design in later if not np.array_equal(design, whole.design)]
        approach = Approach([first, *later], self._first_objective, scales)
        check = ModelCheck(whole, tol or self._run.state.tol, approach, budget)
        finding, self._lengths = check.run(suspects_conflict), check.lengths
        self._run.multipliers = finding.multipliers
        self._left -= is_counted * (granted - budget.left + reserve - budget.reserve)
        if finding.is_saddle:
            self.renew()
        if not check.is_solved:
            self._model.restore(placed)
        return finding

    def lesser_violation(self) -> Lesser | None:
        """Beyond the design that was just checked. No one can move a team's own variables."""
        if self._lengths is None:
            return None
        return find_lesser_violation(Whole(self._model, self._run.plan.differenced), self._lengths)

    def conflict_at(self, values: Vector) -> str:
        """The model is left at these entries if one is shown there, and else as it is."""
        before, whole = self._model.snapshot(), Whole(self._model, self._run.plan.differenced)
        self._model.values[:] = values
        conflict = ModelCheck(whole, self._run.state.tol, None, Budget(SOLVES)).run(True).conflict
        if not conflict:
            self._model.restore(before)
        return conflict

    def _step_around_failure(self) -> None:
        """The rounds may have used a code's run just beside a design at which it fails."""
        model, design = self._model, self._model.structure.design
        if not any(model.ranks.exchange("detours", model.codes.has_detoured)):
            return
        placed, scales = model.snapshot(), self._run.design_scales()[design.entries]
        x = placed.outputs[design.entries]
        inward = np.where(design.upper - x >= x - design.lower, scales, -scales)

        def run_beside(share: float) -> bool:
            model.restore(placed)
            moved = x + share * _BESIDE * inward
            model.values[design.entries] = np.clip(moved, design.lower, design.upper)
            model.run()
            return True

        with suppress(AnalysisFailure):
            run_beside(0.0)
            return
        try:
            retry(run_beside)
        except AnalysisFailure:
            model.restore(placed)

    def leave_at(self, round_number: int) -> None:
        """Leave the model at that round's design, and solved if it can be."""
        self.leave_at_points(self._run.points(round_number))

    def leave_at_points(self, points: list[Vector]) -> None:
        design = self._run.design(points)
        try:
            self._run.place(points)
            self.solve_once_more()
        finally:
            self._model.values[self._model.structure.design.entries] = design

    def solve_once_more(self) -> None:
        """Components may keep what they last computed, which was for an element or a probe."""
        with suppress(AnalysisFailure, OutOfRuns):
            self._model.run_finally()
            self._run.solved = self._model.values.copy()
