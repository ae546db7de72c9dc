"""One relaxed subproblem, in the variables that its inner driver sees.

The driver moves `step`, with `x = start + transform @ step`. The transform and the objective's
unit are chosen so that the Hessian is near the identity and the solution is about one unit away.
So every driver, with its own default settings, starts with the curvature found in earlier rounds,
and its tolerance tightens as coordination converges.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from openmdao_atc.elements.functions import ElementFunctions
from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.numerics.arrays import (
    Indices,
    Mask,
    Sparse,
    Vector,
    largest,
    signed_violation,
    split,
)
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.protocol.request import Request
from openmdao_atc.protocol.sample import Domain, Sample

# The objective where an analysis fails: any optimizer backs away from it.
FAILED = 1e10
# Weight of a violation when two points are compared. Above any sane scaled multiplier.
_VIOLATION_COST = 100.0
# SLSQP's own QP loses digits with the cube of the objective's slope, and fails beyond about 1e5.
_STEEPEST = 1e3
# Beyond this many variables a dense change of variables costs more than it gives.
MOST_MIXED = 300


@dataclass(frozen=True)
class Arrangement:
    """Which of an element's constraints go to its driver, and in what form."""

    equal: Indices
    below_upper: Indices
    above_lower: Indices
    #: Constraints that the driver can't take. They join the objective as an augmented Lagrangian.
    soft: Mask
    #: Variables with a finite bound.
    capped: Indices
    floored: Indices

    @classmethod
    def of(cls, domain: Domain, soft: Mask) -> "Arrangement":
        equal = domain.constraint_lower == domain.constraint_upper
        return cls(
            np.flatnonzero(equal & ~soft),
            np.flatnonzero(~equal & ~soft & np.isfinite(domain.constraint_upper)),
            np.flatnonzero(~equal & ~soft & np.isfinite(domain.constraint_lower)),
            soft,
            np.flatnonzero(np.isfinite(domain.upper)),
            np.flatnonzero(np.isfinite(domain.lower)),
        )

    @property
    def counts(self) -> dict[str, int]:
        """Of the driver's constraints, in the order of `Relaxed.constraint_rows`."""
        unequal = self.below_upper.size + self.above_lower.size
        return {"equalities": self.equal.size, "inequalities": unequal}


class Relaxed:
    def __init__(
        self, functions: ElementFunctions, arrangement: Arrangement, request: Request
    ) -> None:
        self.functions, self.arrangement, self.request = functions, arrangement, request
        self.domain = functions.domain
        self.count = self.domain.constraint_lower.size
        self.transform = Triplets.diagonal(np.ones(request.start.size))
        self.unit, self.offset = 1.0, 0.0
        self._shown: Vector | None = None
        #: The driver sees constraints divided by this.
        self.leeway = 1.0
        self.soft_multipliers = np.zeros(self.count)
        self.soft_stiffness = 20 * max(1.0, float(np.max(request.penalty.weights, initial=0)) ** 2)
        #: While a driver runs, points are kept within bounds and failures become `FAILED`.
        self.solving = self.failed = False
        self.evaluated: list[Sample] = []
        self.linearized: list[Sample] = []
        self._objectives: dict[bytes, float] = {}

    def precondition(
        self, first: Sample, hessian: Triplets | None, mix: bool, step_length: float
    ) -> None:
        """`hessian` is the Lagrangian's at `first`, or None for a driver without gradients."""
        request, size = self.request, first.x.size
        stiffness = Triplets.diagonal(np.r_[0.0, self.soft_stiffness * self.arrangement.soft])
        if hessian is None:
            mean = np.r_[stiffness.values, 2 * request.penalty.weights**2].mean()
            diagonal = np.full(size, 1 + mean)
        else:
            jacobian = first.jacobian.tocsr()
            weighted = (
                Triplets.blocks([stiffness, request.stiffness(first.slots)]).tocsr() @ jacobian
            )
            diagonal = hessian.main_diagonal() + np.ravel(weighted.multiply(jacobian).sum(axis=0))
            diagonal = np.maximum(diagonal, 1e-14 * diagonal.max())
        self.transform = Triplets.diagonal(diagonal**-0.5)
        if mix and hessian is not None:
            dense = hessian.toarray() + (jacobian.T @ weighted).toarray()
            with suppress(np.linalg.LinAlgError):  # Rounding can cost an estimate its convexity.
                factor = cholesky(dense + np.diag(1e-10 * diagonal))
                self.transform = Triplets.of(solve_triangular(factor, np.eye(size)))
        self.leeway = max(step_length, 1e-2)  # Any finer, and drivers chase rounding errors.
        self.unit = step_length / np.sqrt(np.sum(self.transform.values**2) / size)
        if first.is_linearized:
            slope = self._slope(first.values) @ first.jacobian @ self.transform
            self.unit = max(self.unit, float(np.linalg.norm(slope)) / _STEEPEST)
        self.transform = self.transform.scaled(self.unit)
        self.offset, self.solving = self._note(first), True

    def magnify(self, first: Sample, step_length: float) -> None:
        """For a driver that moves the variables themselves: only the objective gets a unit."""
        unit = self.request.objective_scale * max(step_length, 0.1)
        if first.is_linearized:  # SLSQP gives up early where a steep objective meets constraints.
            slope = self._slope(first.values) @ first.jacobian
            unit = max(unit, largest(slope * self.request.scales))
        self.unit = float(np.sqrt(unit))
        self.offset, self.solving = self._note(first), True

    @contextmanager
    def showing(self, x: Vector) -> Iterator[None]:
        """Meanwhile the step leads to `x` to the last digit, so the analysis there is known."""
        self._shown = x
        try:
            yield
        finally:
            self._shown = None

    def point(self, step: Vector) -> Vector:
        return self.request.start + self.transform @ step if self._shown is None else self._shown

    def inside(self, x: Vector) -> Vector:
        return np.clip(x, self.domain.lower, self.domain.upper) if self.solving else x

    def overshoot(self, x: Vector) -> Vector:
        """One row per finite bound, positive where `x` is beyond it."""
        capped, floored, domain = self.arrangement.capped, self.arrangement.floored, self.domain
        return np.r_[(x - domain.upper)[capped], (domain.lower - x)[floored]] / self.leeway

    def overshoot_jacobian(self) -> Triplets:
        capped, floored = self.arrangement.capped, self.arrangement.floored
        signs = np.repeat([1.0, -1.0], [capped.size, floored.size]) / self.leeway
        picker = Triplets(
            np.arange(signs.size),
            np.r_[capped, floored],
            signs,
            (signs.size, self.transform.shape[0]),
        )
        return picker.times(self.transform.tocsr())

    def visit(self, point: Vector) -> Vector:
        """The analysis's results at this unscaled point."""
        x, analysis = self.functions.scaled(point), self.functions.analysis
        if not self.solving:
            return analysis.evaluate(point)
        self.failed = bool((np.abs(x - self.request.start) > 1.001 * self.request.move_limit).any())
        if not self.failed:
            try:
                self._note(self.functions.sample(x))
                return analysis.evaluate(point)
            except AnalysisFailure:
                self.failed = True
        return np.zeros(analysis.results.size + analysis.states.size)

    def linearize(self, point: Vector) -> Sparse:
        """The analysis's Jacobian at this unscaled point."""
        if self.solving:
            if self.failed:
                raise AnalysisFailure("the inner driver wants derivatives where the analysis fails")
            self.linearized.append(self.functions.sample(self.evaluated[-1].x, True))
        return self.functions.analysis.linearize(point)

    def objective(self, values: Vector) -> float:
        """The driver's objective, from the stacked values."""
        return FAILED if self.failed else (self._relaxed(values) - self.offset) / self.unit**2

    def objective_slope(self, values: Vector) -> Vector:
        return self._slope(values) / self.unit**2

    def _slope(self, values: Vector) -> Vector:
        soft, slots = self.soft_estimates(values[1 : 1 + self.count]), values[1 + self.count :]
        return np.r_[self.request.objective_weight, soft, self.request.slope(slots)]

    def constraint_rows(self) -> tuple[Indices, Vector, Vector]:
        """The driver's equalities, then its inequalities: `factor * (values[rows] - bound)`."""
        a, domain = self.arrangement, self.domain
        from_above = np.r_[a.equal, a.below_upper]
        bound = np.r_[domain.constraint_upper[from_above], domain.constraint_lower[a.above_lower]]
        sign = np.r_[np.ones(from_above.size), -np.ones(a.above_lower.size)]
        return 1 + np.r_[from_above, a.above_lower], sign / self.leeway, bound

    def sparsity(self, first: Sample) -> dict[str, Triplets]:
        """Per constraint of the driver, the entries that have had a slope. Unmixed steps only."""
        seen = [abs(sample.jacobian) for sample in (*self.request.history, first)]
        pattern = Triplets.placed(((0, 0, own) for own in seen), seen[0].shape).tocsr()
        counts = self.arrangement.counts
        rows = split(self.constraint_rows()[0], counts.values())
        return {name: Triplets.of(pattern[own]) for name, own in zip(counts, rows) if own.size}

    def soft_estimates(self, constraints: Vector) -> Vector:
        """The soft constraints' next multipliers."""
        shifted = constraints + self.soft_multipliers / self.soft_stiffness
        missed = signed_violation(
            shifted, self.domain.constraint_lower, self.domain.constraint_upper
        )
        return self.soft_stiffness * missed * self.arrangement.soft

    def merit(self, sample: Sample) -> float:
        violation = np.abs(self.domain.violation(sample.constraints))[~self.arrangement.soft]
        return self._objectives[sample.x.tobytes()] + _VIOLATION_COST * float(violation.sum())

    def _note(self, sample: Sample) -> float:
        objective = self._objectives[sample.x.tobytes()] = self._relaxed(sample.values)
        self.evaluated.append(sample)
        return objective

    def _relaxed(self, values: Vector) -> float:
        soft = self.soft_estimates(values[1 : 1 + self.count])
        plain = self.request.relaxed(
            Sample(self.request.start, values, constraint_count=self.count)
        )
        return float(plain + soft @ soft / (2 * self.soft_stiffness))
