"""A run's visits to the whole model, which are few."""

from contextlib import suppress

from openmdao_atc.coordination.run import Run
from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.model.whole import Whole
from openmdao_atc.numerics.local import Sample
from openmdao_atc.verification.check import Check, Finding, without_noise
from openmdao_atc.verification.inquiry import Budget

# Solves of the whole model for checks. With one at the start and one at the end, that makes 12.
_SOLVES = 10
# A check needs the design and a probe. While more rounds may help, it gets only one probe more,
# unless it is about to pass: the next check would have to repeat its probes.
_LEAST, _USUAL = 2, 3


class Checks:
    def __init__(self, run: Run) -> None:
        self._run, self._model, self._left = run, run.plan.model, _SOLVES

    @property
    def are_spent(self) -> bool:
        return self._left < _LEAST

    def run(
        self, samples: list[Sample], is_last: bool = False, suspects_conflict: bool = False
    ) -> Finding:
        """Judge the design that these samples agree on. The model is left there."""
        self._run.place(samples)
        placed, whole = self._model.snapshot(), Whole(self._model, self._run.plan.differenced)
        usual = _USUAL + (without_noise(whole) is not None)
        granted = self._left if is_last or self._left < usual + _USUAL else usual
        reserve = max(self._left - granted - _USUAL, 0)
        budget, sizes = Budget(granted, reserve), self._run.design_sizes()[whole.variables]
        check = Check(whole, self._run.state.tol, sizes, budget)
        finding = check.run(suspects_conflict)
        self._left -= granted - budget.left + reserve - budget.reserve
        if not check.is_solved:
            self._model.restore(placed)
        return finding

    def leave_at(self, samples: list[Sample]) -> None:
        """Leave the model at this design, and solved if it can be."""
        design = self._run.design(samples)
        try:
            self._run.place(samples)
            self.solve_once_more()
        finally:
            self._model.values[self._model.structure.design.entries] = design

    def solve_once_more(self) -> None:
        """Components may keep what they last computed, which was for an element or a probe."""
        before = self._model.snapshot()
        with suppress(AnalysisFailure):
            return self._model.run(everywhere=True)
        self._model.restore(before)
