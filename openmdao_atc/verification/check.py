"""Judge the design that a model holds: solve it, check it, and put the outcome in words."""

from dataclasses import dataclass, field, replace

import numpy as np

from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.model.execution.view import Model
from openmdao_atc.model.execution.whole import Whole
from openmdao_atc.nlp.check.approach import Approach
from openmdao_atc.nlp.check.check import Check
from openmdao_atc.nlp.check.evidence import Evidence, LimitMultipliers
from openmdao_atc.nlp.check.finding import Finding
from openmdao_atc.nlp.check.inquiry import Budget
from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.verification.messages import (
    describe,
    describe_conflict,
    describe_suspects,
    noise_in_loops,
)
from openmdao_atc.verification.program import WholeProgram


@dataclass(frozen=True)
class Verification:
    """What the undecomposed model says of a design. It is true where `success` is.

    Attributes
    ----------
    success : bool
        Whether the design is feasible, and a local optimum.
    violation : float
        The worst violation of a constraint or a bound, relative to that constraint's scale. The
        limit is `10 * tol`.
    optimality : float
        What the objective could still gain, relative to its scale. The limit is `3 * tol`, or 1%
        where a code's noise hides the rest.
        Both figures are infinite where the model has no answer.
    message : str
        The figures beside their limits, and after a failure, what is at fault.
    """

    success: bool
    violation: float
    optimality: float
    message: str

    def __bool__(self) -> bool:
        return self.success


@dataclass(frozen=True)
class Judgement:
    verification: Verification
    #: The model's entries at a better design that was seen.
    better: Vector | None = field(default=None, repr=False)
    #: The model's derivatives are wrong, so more rounds won't help.
    blames_partials: bool = False
    #: The constraints and bounds that no design nearby can meet together.
    conflict: str = ""
    #: The design entries that move no response, and the rows that none moves (0: the objective).
    idle: tuple[int, ...] = ()
    unmoved: tuple[int, ...] = ()
    #: The design is stationary, and only a wide step showed the better one.
    is_saddle: bool = False
    #: Noise hides whatever could still be gained.
    is_at_floor: bool = False
    #: Those of an optimum, for the scaled objective. The bounds are in the order of the entries.
    multipliers: LimitMultipliers | None = field(default=None, repr=False)


class ModelCheck:
    """Leaves the model solved at the design that it held, or else as the failed solve left it."""

    def __init__(self, whole: Whole, tol: float, approach: Approach | None, budget: Budget) -> None:
        self._whole = whole
        self._program = WholeProgram(whole)
        self._tol = tol
        self._approach = approach
        self._budget = budget
        self.is_solved = False
        #: Per variable, a large but plausible change, once it is measured.
        self.lengths: Vector | None = None

    def run(self, suspects_conflict: bool = False) -> Judgement:
        model = self._whole.model
        self._budget.spend()
        try:
            model.run()
        except AnalysisFailure as failure:
            return failed_run(model, failure)
        self.is_solved = True
        solved = model.snapshot()
        try:
            judgement = self._judge(suspects_conflict)
        finally:
            model.restore(solved)
        if self._program.suspects and not (found := judgement.verification):
            message = f"{describe_suspects(self._program.suspects)} {found.message}"
            return Judgement(replace(found, message=message), blames_partials=True)
        return judgement

    def _judge(self, suspects_conflict: bool) -> Judgement:
        whole, program = self._whole, self._program
        try:
            base, correction = program.measure(), whole.unconverged()
            evidence = Evidence.gathered(program, program.limits, base, self._approach, self._tol)
            self.lengths = evidence.lengths
            if loose := program.unconverged(evidence, correction):
                why = f"the model's own solvers leave '{loose}' unconverged."
                return unanswered(why + noise_in_loops(whole.model))
        except AnalysisFailure as failure:
            return unanswered(f"the whole model has no derivatives there: {failure}")
        try:
            finding = Check(program, self._approach, self._budget).run(evidence, suspects_conflict)
        except AnalysisFailure:
            return unanswered("the model can't be differenced there.")
        return self._judgement(finding)

    def _judgement(self, finding: Finding) -> Judgement:
        whole, evidence = self._whole, finding.evidence
        message = describe(whole, finding)
        judgement = Judgement(
            Verification(finding.passes, evidence.violation, finding.optimality, message),
            better=whole.kept,
            blames_partials=bool(finding.hidden),
            conflict=describe_conflict(whole, finding),
            is_saddle=finding.is_saddle,
            is_at_floor=bool(finding.floor and finding.floor.is_reached),
            multipliers=finding.multipliers if finding.passes else None,
        )
        if not finding.flat:
            return judgement
        idle = whole.variables[finding.flat.idle]
        unmoved = np.flatnonzero(evidence.base.jacobian.row_peaks() == 0)
        return replace(judgement, idle=tuple(idle.tolist()), unmoved=tuple(unmoved.tolist()))


def unanswered(why: str) -> Judgement:
    return Judgement(Verification(False, np.inf, np.inf, f"The design can't be checked: {why}"))


def failed_run(model: Model, failure: AnalysisFailure) -> Judgement:
    why, noise = f"the whole model fails there: {failure}", noise_in_loops(model)
    return unanswered(f"{why.rstrip('.')}.{noise}" if noise and "converge" in why else why)
