"""Judge the design that a model holds: run it, probe it, and put the outcome in words."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.model.derivatives.differences import Differenced
from openmdao_atc.model.derivatives.suspects import find_suspects
from openmdao_atc.model.execution.view import Model
from openmdao_atc.model.execution.whole import Whole
from openmdao_atc.nlp.check.approach import Approach
from openmdao_atc.nlp.check.conflict import find_conflict
from openmdao_atc.nlp.check.downhill import Downhill
from openmdao_atc.nlp.check.evidence import Evidence, Extent, LimitMultipliers
from openmdao_atc.nlp.check.flat import probe_flat_variables
from openmdao_atc.nlp.check.inquiry import MOST_SUSPECT_PROBES, Budget, Inquiry
from openmdao_atc.nlp.check.noisy import is_noisy, judge_noisy
from openmdao_atc.nlp.check.tolerances import (
    GAIN_ALLOWED,
    MOST_ERROR,
    MOST_ERROR_OF_LIMIT,
    VIOLATION_ALLOWED,
)
from openmdao_atc.nlp.program import Limits, Point
from openmdao_atc.numerics.arrays import Vector, largest, signed_violation

# The least relative error that a model's own solvers are asked for.
_SOLVED = 1e-8
# Most names listed of each kind.
_LISTED = 8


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
        What the objective could still gain, relative to its size. The limit is `3 * tol`, or 1%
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


Finding = Judgement


class Check:
    """Leaves the model solved at the design that it held, or else as the failed solve left it."""

    def __init__(self, whole: Whole, tol: float, approach: Approach | None, budget: Budget) -> None:
        """The `budget` is for the probes of first order. The others are few in any case."""
        self._whole, self._tol, self._approach, self._budget = whole, tol, approach, budget
        self._scales = approach.scales if approach else None
        rows = whole.structure.constraints
        self._limits = Limits(
            whole.lower,
            whole.upper,
            np.r_[-np.inf, rows.lower],
            np.r_[np.inf, rows.upper],
            whole.nominal,
            whole.stated,
        )
        self.is_solved = self._suspects_slopes = False
        #: Per variable, a large but plausible change, once it is measured.
        self.lengths: Vector | None = None

    def run(self, suspects_conflict: bool = False) -> Judgement:
        whole = self._whole
        self._budget.spend()
        try:
            whole.model.run()
        except AnalysisFailure as failure:
            return failed_run(whole.model, failure)
        self.is_solved = True
        with self._returning():
            try:
                base = Point(whole.design, whole.values(), whole.anchor(), self._noise)
                correction = whole.unconverged()
                evidence = self._evidence(base)
                self.lengths = evidence.magnitudes
                whole.return_to_anchor()
                if loose := self._unconverged(evidence, correction):
                    why = f"the model's own solvers leave '{loose}' unconverged."
                    return unanswered(why + _noise_in_loops(whole.model))
            except AnalysisFailure as failure:
                return unanswered(f"the whole model has no derivatives there: {failure}")
            if suspects_conflict and not self._is_feasible(evidence):
                return self._judge_conflict(evidence)
            return self._judge(Inquiry(whole, evidence, self._scales))

    def _evidence(self, base: Point) -> Evidence:
        allowed = VIOLATION_ALLOWED * self._tol
        extent = Extent.measured(self._whole, self._limits, base, self._approach, allowed)
        return Evidence(self._limits, base, extent, GAIN_ALLOWED * self._tol)

    @property
    def _noise(self) -> Vector:
        return np.sqrt(sum(noise**2 for noise in self._whole.noises.values()))

    def _anew(self, evidence: Evidence) -> Evidence:
        """With the slopes and the noise as they are measured now."""
        self._whole.return_to_anchor()
        self._whole.kept = None
        base = replace(evidence.base, slopes=self._whole.anchor(), noise=self._noise)
        return replace(evidence, base=base, probes=[])

    def _judge(self, inquiry: Inquiry) -> Judgement:
        """Where values contradict slopes, differences are suspected first, and then partials."""
        finding, evidence, blame = self._weigh(inquiry), inquiry.evidence, ""
        try:
            is_refuted = not finding.verification and self._is_feasible(evidence)
            if (self._suspects_slopes or is_refuted) and self._suspect_noise():
                evidence = self._anew(evidence)
                if np.any(evidence.base.noise) or not finding.verification:
                    finding = self._weigh_again(evidence)
            if self._suspects_slopes and (blame := self._wrong_partials(evidence)):
                finding = self._weigh_again(self._anew(evidence))
        except AnalysisFailure:
            finding = unanswered("the model can't be differenced there.")
        if blame and not finding.verification:
            message = f"{blame} {finding.verification.message}"
            return Judgement(replace(finding.verification, message=message), blames_partials=True)
        return finding

    def _suspect_noise(self) -> bool:
        model = self._whole.model
        return any(model.ranks.exchange("suspect", model.codes.suspect()))

    def _weigh_again(self, evidence: Evidence) -> Judgement:
        self._budget = Budget(
            max(self._budget.left, min(2 * evidence.base.x.size, MOST_SUSPECT_PROBES))
        )
        return self._weigh(Inquiry(self._whole, evidence, self._scales))

    def _weigh(self, inquiry: Inquiry) -> Judgement:
        if self._is_feasible(inquiry.evidence) and is_noisy(inquiry):
            return self._under_noise(inquiry.evidence)
        self._suspects_slopes = self._probed(inquiry).suspects_slopes
        if self._suspects_slopes and np.any(inquiry.evidence.base.noise):
            self._suspects_slopes = self._is_feasible(inquiry.evidence)
        return self._beyond_slopes(inquiry)

    def _under_noise(self, evidence: Evidence) -> Judgement:
        self._budget.spend()
        found, noises = judge_noisy(self._whole, evidence, self._scales), self._whole.noises
        inquiry, (violation, _) = found.inquiry, self._violation(evidence)
        self._suspects_slopes = inquiry.suspects_slopes
        weights = np.abs(inquiry.bound.weights) + 1e-9 / np.maximum(evidence.row_scales, 1e-150)
        if is_limit_uncertain := largest(found.error_bounds) > MOST_ERROR_OF_LIMIT:
            weights = 1.0 * (found.error_bounds == found.error_bounds.max())
        code = max(noises, key=lambda name: float(weights @ noises[name]))
        code = self._whole.model.codes.blamed(code)
        message = (
            f"Checked on the whole model: violation {violation:.0e} beyond the noise (limit "
            f"{VIOLATION_ALLOWED * self._tol:.0e}). "
        )
        if not found.is_at_floor or (inquiry.failure and found.optimality == np.inf):
            message += self._what_could_gain(inquiry)
        elif is_limit_uncertain:
            name = self._whole.structure.constraints.names[found.error_bounds.argmax() - 1]
            message += (
                f"The noise of {code} leaves the constraint '{name}' in doubt by "
                f"{largest(found.error_bounds):.0e} of its scale (limit {MOST_ERROR_OF_LIMIT:.0e})."
            )
        else:
            message += (
                f"The noise of {code} limits the objective's accuracy to {found.optimality:.0e} "
                f"(limit {MOST_ERROR:.0e})."
            )
        if found.is_at_floor and not found.passes:
            message += " Let that code give more digits, or tighten its solver."
        verification = Verification(found.passes, violation, found.optimality, message)
        return replace(self._finding(verification, inquiry), is_at_floor=found.is_at_floor)

    def _beyond_slopes(self, inquiry: Inquiry) -> Judgement:
        """A design that passes to first order must also stand wide steps."""
        if not (finding := self._describe(inquiry)).verification:
            return finding
        flat, names = probe_flat_variables(inquiry), np.array(self._whole.names)
        if flat.hidden.any():
            message = (
                f"The model's values depend on {listing(names[flat.hidden].tolist())}, but its "
                "derivatives say that they don't. Declare the missing partial, or take a longer "
                "difference step: check_partials shows the numbers."
            )
            found = Verification(False, finding.verification.violation, np.inf, message)
            self._suspects_slopes = True
            return Judgement(found, blames_partials=True)
        if inquiry.better is None:
            Downhill(inquiry, self._approach).search()
        idle = tuple(self._whole.variables[flat.idle].tolist())
        unmoved = tuple(np.flatnonzero(inquiry.evidence.base.jacobian.row_peaks() == 0).tolist())
        is_saddle = inquiry.better is not None
        return replace(self._describe(inquiry), idle=idle, unmoved=unmoved, is_saddle=is_saddle)

    def _inquire(self, evidence: Evidence) -> Inquiry:
        return self._probed(Inquiry(self._whole, evidence, self._scales))

    def _probed(self, inquiry: Inquiry) -> Inquiry:
        if self._is_feasible(inquiry.evidence):
            inquiry.run(self._budget)
        return inquiry

    def _is_feasible(self, evidence: Evidence) -> bool:
        return self._violation(evidence)[0] <= VIOLATION_ALLOWED * self._tol

    def _judge_conflict(self, evidence: Evidence) -> Judgement:
        found = find_conflict(self._whole, evidence, self._scales, self._budget)
        if found is None:
            return self._judge(Inquiry(self._whole, evidence, self._scales))
        names = ["", *self._whole.structure.constraints.names]
        parts = [f"the constraints {listing([names[row] for row in found[0]])}"]
        if found[1].size:
            parts.append(f"the bounds of {listing([self._whole.names[k] for k in found[1]])}")
        weights = np.isin(np.arange(len(names)), found[0])
        moving = (1.0 * weights) @ abs(evidence.base.jacobian) * evidence.magnitudes
        movers = listing([self._whole.names[k] for k in np.argsort(-moving) if moving[k] > 0])
        conflict = " and ".join(parts) + (f", however {movers} may move" if movers else "")
        return replace(self._describe(self._inquire(evidence)), conflict=conflict)

    def _violation(self, evidence: Evidence) -> tuple[float, str]:
        whole = self._whole
        outside = np.abs(signed_violation(evidence.base.x, whole.lower, whole.upper))
        outside = np.maximum(outside - np.spacing(np.abs(evidence.base.x)), 0.0)
        of_bounds = outside / np.maximum(evidence.magnitudes, 1e-150)
        if largest(of_bounds) > largest(evidence.violations):
            return largest(of_bounds), f"'{whole.names[of_bounds.argmax()]}' is out of its bounds"
        row, names = evidence.violations.argmax(), ["", *whole.structure.constraints.names]
        beyond = abs(evidence.signed_violations[row])
        words, noises = f"'{names[row]}' is violated by {beyond:.3g}", whole.noises
        code = max(noises, key=lambda name: noises[name][row], default=None)
        if code is not None and noises[code][row] > 0:
            blamed = whole.model.codes.blamed(code)
            words += f", and the noise of {blamed} moves it by up to {noises[code][row]:.1g}"
        return largest(evidence.violations), words

    def _describe(self, inquiry: Inquiry) -> Judgement:
        (violation, worst), optimality = self._violation(inquiry.evidence), inquiry.optimality
        limits = VIOLATION_ALLOWED * self._tol, GAIN_ALLOWED * self._tol
        message = (
            f"Checked on the whole model: violation {violation:.0e} (limit {limits[0]:.0e}), "
            f"optimality {optimality:.0e} (limit {limits[1]:.0e})."
        )
        if violation > limits[0]:
            message += f" The design is infeasible: {worst}."
        elif optimality > limits[1]:
            message += f" {self._what_could_gain(inquiry)}"
        success = bool(violation <= limits[0] and optimality <= limits[1])
        return self._finding(Verification(success, violation, optimality, message), inquiry)

    def _finding(self, verification: Verification, inquiry: Inquiry) -> Judgement:
        bound = inquiry.bound
        found = (
            inquiry.evidence.multipliers(bound.weights, bound.objective_reference)
            if verification
            else None
        )
        return Judgement(verification, self._whole.kept, multipliers=found)

    def _what_could_gain(self, inquiry: Inquiry) -> str:
        shares, evidence = inquiry.bound.shares, inquiry.evidence
        if inquiry.better is not None:
            moves = np.abs(inquiry.better - evidence.base.x)
            shares = moves * np.abs(inquiry.bound.weights @ evidence.base.jacobian)
            if shares.sum() < 0.1 * inquiry.seen_gain:  # The slopes had no part in it.
                shares = moves / np.maximum(evidence.extent.travel, 1e-300)
        if not shares.any():
            return "A constraint with a high price is not met closely enough."
        order = np.argsort(-shares)
        movers = listing([self._whole.names[k] for k in order if shares[k] >= 0.01 * shares.max()])
        if inquiry.better is None and inquiry.failure:
            return f"The objective may fall if {movers} move, but then {inquiry.failure}."
        if inquiry.better is None:
            return f"The objective may still fall if {movers} move: go on optimizing from here."
        return (
            f"The design is not optimal: moving {movers} lowers the scaled objective by "
            f"{inquiry.seen_gain:.3g} or more. Go on optimizing from here."
        )

    def _entry_scales(self, evidence: Evidence) -> Vector:
        """Per entry of the model, its value, or how far the design's own size moves it."""
        values = self._whole.model.values
        of_design = np.zeros(values.size)
        of_design[self._whole.variables] = evidence.magnitudes
        scales = np.maximum(np.abs(values), self._whole.sensitivities.linear_change(of_design))
        return np.where(scales > 0, scales, 1.0)

    def _unconverged(self, evidence: Evidence, correction: Vector) -> str:
        """Names a value that the model's own solvers left inconsistent, if that matters."""
        whole = self._whole
        if not correction.any():
            return ""
        felt = np.abs(whole.effect(correction))
        allowed = max(VIOLATION_ALLOWED * self._tol, _SOLVED)
        scales = np.maximum(evidence.row_scales, np.abs(evidence.base.values))
        # Where the objective is stationary in a value, an error shows only by its square.
        terms = whole.sensitivities.terms(whole.model.values)
        off = np.abs(correction) / whole.structure.peaks(
            np.fmax(self._entry_scales(evidence), terms)
        )
        if (felt <= allowed * scales)[scales > 0].all():
            if largest(off) > allowed**0.5:
                # A value that is zero for every design nearby has no size but what cancels in it.
                upstream = whole.sensitivities.upstream_terms(whole.model.values)
                off[np.abs(correction) <= _SOLVED * upstream] = 0.0
            if largest(off) <= allowed**0.5:
                return ""
        return whole.structure.label(int(off.argmax()))

    def _wrong_partials(self, evidence: Evidence) -> str:
        """Name them, and have them differenced from now on."""
        whole = self._whole
        whole.return_to_anchor()
        scales = self._entry_scales(evidence)
        suspects = find_suspects(whole, scales)
        whole.difference(dict.fromkeys(suspect.leaf for suspect in suspects), scales)
        if not suspects:
            return ""
        pairs = [
            f"of '{s.of}' with respect to '{s.wrt}' in '{s.leaf.path or 'the model'}'"
            for s in suspects[:_LISTED]
        ]
        advice = "Correct it: check_partials shows the numbers."
        if all(isinstance(suspect.leaf, Differenced) for suspect in suspects):
            advice = "That is a difference of approx_totals, which needs another step."
        return f"The model's values contradict the partial {', and that '.join(pairs)}. {advice}"

    @contextmanager
    def _returning(self) -> Iterator[None]:
        solved = self._whole.model.snapshot()
        try:
            yield
        finally:
            self._whole.model.restore(solved)


def unanswered(why: str) -> Judgement:
    return Judgement(Verification(False, np.inf, np.inf, f"The design can't be checked: {why}"))


def failed_run(model: Model, failure: AnalysisFailure) -> Judgement:
    why, noise = f"the whole model fails there: {failure}", _noise_in_loops(model)
    return unanswered(f"{why.rstrip('.')}.{noise}" if noise and "converge" in why else why)


def _noise_in_loops(model: Model) -> str:
    found = model.ranks.exchange("noisy loops", model.codes.noisy_in_loops())
    if not (names := sorted(set().union(*found))):
        return ""
    return (
        f" No loop can settle more finely than the noise of {listing(names)} in it. Let that code "
        "give more digits, or tighten its solver."
    )


def listing(names: list[str]) -> str:
    names = [f"'{name}'" for name in dict.fromkeys(names)]
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more
