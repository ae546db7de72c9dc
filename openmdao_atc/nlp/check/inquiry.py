"""Probe near a design until the gain is shown to be small, or a better design is seen.

The probes follow Wolfe's (1975) conjugate subgradients. On a smooth model those are conjugate
gradients with measured curvature, and on a kink they gather the slopes of both sides.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.nlp.check.bound import Bound, least_bound, local_step
from openmdao_atc.nlp.check.evidence import STRIDE, Evidence
from openmdao_atc.nlp.lengths import Functions
from openmdao_atc.nlp.program import Point
from openmdao_atc.numerics.arrays import Mask, Vector, largest, signed_violation

# A probe that needs no slopes is this much shorter, so that curvature doesn't blur it.
_SHORT = 1e-3
# Each probe may go this much further than the last, in a variable that has shown no curvature.
_FURTHER = 30.0
# Values that miss their slopes by this share of the objective send us after a wrong partial.
_MISMATCH = 1e-4
#: The most probes with slopes that the values contradict, or that are differenced for that reason.
MOST_SUSPECT_PROBES = 20
# The most that a walk lengthens its step at once, and how often it does.
_LONGER, _WALKS = 30.0, 8


@dataclass
class Budget:
    """How many more times the model may be solved."""

    left: int
    #: Further solves, for probes that are about to prove the design.
    reserve: int = 0

    def spend(self) -> bool:
        allowed, self.left = self.left > 0, max(self.left - 1, 0)
        return allowed

    def borrow(self, before: float, now: float, wanted: float) -> bool:
        """Draw on the reserve, if one more probe like the last would take the bound to `wanted`."""
        allowed = bool(self.reserve > 0 and now < before and now * now <= wanted * before)
        self.reserve -= allowed
        return allowed


class Inquiry:
    def __init__(
        self,
        functions: Functions,
        evidence: Evidence,
        scales: Vector | None,
        on_better: Callable[[], None] = lambda: None,
    ) -> None:
        """`scales` only aims the probes. `on_better` is called right after a probe that gains."""
        self._on_better = on_better
        self.functions, self.evidence, self._allowed = functions, evidence, evidence.allowed
        self._scales = evidence.lengths if scales is None else scales
        self._scales = np.maximum(np.maximum(self._scales, evidence.lengths), 1e-150)
        weights = np.eye(1, evidence.base.values.size)[0]
        self.bound: Bound = least_bound(evidence, weights, self._scales)
        #: The best design that was seen, and what it gains.
        self.better: Vector | None = None
        self.seen_gain = 0.0
        #: Whether the model's values have contradicted its derivatives, or not yet confirmed them.
        self.suspects_slopes = True
        #: Why the last probe that failed did so.
        self.failure = ""

    @property
    def optimality(self) -> float:
        """The gain that was seen, if that is too much, and otherwise the bound."""
        seen = self.seen_gain / self.bound.objective_reference
        return seen if seen > self._allowed else self.bound.optimality

    def run(self, budget: Budget) -> None:
        if budget.spend():
            self._probe_everywhere()
        before = self.bound.optimality
        while self.better is None and (now := self.bound.optimality) > self._allowed:
            is_hopeless = self.suspects_slopes and len(self.evidence.probes) >= MOST_SUSPECT_PROBES
            if is_hopeless or (step := self._aim()) is None:
                return
            if not (budget.spend() or budget.borrow(before, now, self._allowed)):
                return
            before = now
            try:
                if self._try(step, linearized=True) is None:
                    self._walk(step, budget)
            except AnalysisFailure as failure:
                self.failure = str(failure)
                self._scales = np.minimum(self._scales, largest(step / self._scales) * self._scales)
            else:
                self._update(step)

    def refute(self, x: Vector, gain: float) -> None:
        """The design that was evaluated last is better."""
        self.better, self.seen_gain = x, gain
        self._on_better()

    def is_convex_in(self, among: Mask, budget: Budget) -> bool:
        """In these variables. Where slopes vanish, only that tells a minimum from a saddle."""
        strides, known = STRIDE * self._scales, len(self.evidence.probes)
        # A product of two variables is concave along one of these patterns of signs.
        patterns = [
            np.ones(among.size),
            np.where(among, (-1.0) ** np.cumsum(among), 1.0),
            np.where(among, -1.0, 1.0),
        ]
        patterns = patterns[: 2 if among.sum() in (1, among.size) else 3]
        with suppress(AnalysisFailure):
            for signs in patterns:
                if budget.spend():
                    step = self._inside(signs * strides)
                    self._keep(step, self.functions.evaluate(self.evidence.base.x + step))
        cuts = self.evidence.cuts(self.bound.weights)[known:]
        return len(cuts) == len(patterns) and all(
            (c.step * c.change >= 0)[among].all() for c in cuts
        )

    def _probe_everywhere(self) -> None:
        """Move every variable, which tests every partial and shows each one's curvature."""
        base, limits = self.evidence.base, self.evidence.limits
        above, below = limits.upper - base.x, base.x - limits.lower
        needs_slopes = self.bound.optimality > self._allowed
        strides = STRIDE * self._scales * np.random.default_rng(0).uniform(0.5, 1.0, base.x.size)
        strides *= 1.0 if needs_slopes else _SHORT
        # Uphill in the Lagrangian would show nothing of what can be gained.
        sign = np.where(self.bound.weights @ base.jacobian > 0, -1.0, 1.0)
        blocked = np.where(sign > 0, above, below) < np.minimum(strides, np.maximum(above, below))
        step = self._inside(np.where(blocked, -sign, sign) * strides)
        with suppress(AnalysisFailure):
            change = self.functions.evaluate(base.x + step) - base.values
            here = there = base.jacobian @ step
            if needs_slopes:
                self._keep(step, base.values + change)
                there = self.evidence.probes[-1].jacobian @ step
                self._update(0 * step)
            # Where a slope is monotone, kink or not, the change lies between what the ends predict.
            missed = signed_violation(change, np.minimum(here, there), np.maximum(here, there))
            missed = np.maximum(np.abs(missed) - self.evidence.rounding, 0.0)
            variation = self.evidence.variation(self.evidence.cuts(self.bound.weights))
            length = STRIDE * (1.0 if needs_slopes else _SHORT)
            tolerable = _MISMATCH * np.sqrt(self.bound.objective_reference * variation) * length
            self.suspects_slopes = bool(np.abs(self.bound.weights) @ missed > tolerable)

    def _aim(self) -> Vector | None:
        """A step that promises more than may be gained, so that its outcome tells either way."""
        evidence, bound = self.evidence, self.bound
        cuts, scales = evidence.cuts(bound.weights), np.minimum(bound.radii, self._scales)
        if not (found := local_step(evidence, cuts, bound.objective_reference, scales)):
            return None
        step, promised = found[0], -float(evidence.gradient @ found[0])
        if not (length := largest(step / scales)):
            return None
        allowance = self._allowed * bound.objective_reference
        if length < STRIDE * _SHORT and promised < 0.01 * allowance:
            # Within these scales there is nothing to learn.
            if (self._scales >= bound.radii)[bound.shares > 0].all():
                return None
            self._scales = np.where(bound.shares > 0, _FURTHER * self._scales, self._scales)
        share = min(1.0, 1.5 * allowance / max(promised, 1e-300), 0.3 / length)
        return self._inside(share * step)

    def _try(self, step: Vector, linearized: bool) -> Vector | None:
        """The functions' values after this step, or None if they refute the design."""
        evidence, limits, weights = self.evidence, self.evidence.limits, self.bound.weights
        base = evidence.base
        values = self.functions.evaluate(base.x + step)
        # The Lagrangian charges a constraint's curvature as a second-order correction would.
        missed = values - base.values - base.jacobian @ step
        gain = -float(evidence.gradient @ step + weights @ missed)
        gain -= float(np.abs(weights) @ evidence.rounding)
        beyond = np.abs(limits.signed_violations(values) - evidence.signed_violations)
        near = self._allowed * evidence.row_scales + 0.01 * (abs(base.jacobian) @ np.abs(step))
        if (
            gain > max(self._allowed * self.bound.objective_reference, self.seen_gain)
            and (beyond <= near).all()
        ):
            self.refute(base.x + step, gain)
            return None
        if linearized:
            self._keep(step, values)
        return values

    def _walk(self, step: Vector, budget: Budget) -> None:
        """Lengthen a step that has refuted the design, while the objective keeps falling."""
        with suppress(AnalysisFailure):
            for _ in range(min(_WALKS, budget.left // 4)):
                promised = -float(self.evidence.gradient @ step)
                longer = 0.5 * promised / max(promised - self.seen_gain, 0.5 * promised / _LONGER)
                step = self._inside(longer * step)
                if longer < 2 or not budget.spend() or self._try(step, False) is not None:
                    return

    def _keep(self, step: Vector, values: Vector) -> None:
        x = self.evidence.base.x + step
        self.evidence.probes.append(Point(x, values, self.functions.linearize()))

    def _update(self, step: Vector) -> None:
        if self.better is None:
            self.bound = least_bound(self.evidence, self.bound.weights, self._scales)
            unexplored = (
                self.bound.shares > 0.1 * self._allowed * self.bound.objective_reference / step.size
            )
            further = np.minimum(self.bound.radii, _FURTHER * self._scales)
            self._scales = np.where(unexplored, np.maximum(self._scales, further), self._scales)

    def _inside(self, step: Vector) -> Vector:
        x, limits = self.evidence.base.x, self.evidence.limits
        return np.clip(x + step, np.minimum(limits.lower, x), np.maximum(limits.upper, x)) - x
