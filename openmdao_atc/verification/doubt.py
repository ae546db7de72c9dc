"""What a noisy model could still gain. Its slopes prove little, so values over wide steps tell.

A quadratic is fitted to the Lagrangian along the limits that hold. A direction whose curvature
drowns in the noise is probed further out. The fit's own errors count as gain.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.numerics.arrays import Matrix, Vector, largest
from openmdao_atc.numerics.program import Program
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.verification.evidence import Evidence
from openmdao_atc.verification.inquiry import Inquiry
from openmdao_atc.verification.tangents import Tangents

#: The shares of the objective, and of a constraint's scale, that noise may leave in doubt.
MOST_DOUBT, MOST_DOUBT_OF_LIMIT = 1e-2, 1e-3
# A smaller gain than this many times the noise is not worth going on for.
_RESOLVED = 10.0
# An objective near zero counts as these shares of its slope's swing, and of its fall.
_OF_SWING, _OF_FALL = 1e-3, 1e-6
# The most directions that are probed. Among more, Lanczos's iteration picks.
_DIRECTIONS = 6
# A probe is lengthened by this factor, up to that many scales.
_WIDER, _WIDEST = 4.0, 0.5


@dataclass(frozen=True)
class _Parabola:
    """The Lagrangian along one direction, measured over `length`."""

    slope: float
    curvature: float
    length: float


class Doubt:
    """A better design is left with the `inquiry`."""

    def __init__(self, inquiry: Inquiry, allowed: float) -> None:
        evidence, self._weights = inquiry.evidence, inquiry.bound.weights
        self._inquiry, base = inquiry, evidence.base
        self.noise = float(np.linalg.norm(self._weights * evidence.base.noise))
        swing, fall = evidence.swing(), evidence.extent.fall
        least = max(_OF_SWING * min(swing, fall), _OF_FALL * fall)
        #: What gains are relative to, and the gain that is worth going on for.
        self.worth = evidence.given_worth or max(abs(base.values[0]), least)
        vanished = (
            0.3 * MOST_DOUBT * (self.worth - abs(base.values[0])) * (not evidence.given_worth)
        )
        self.resolution = max(_RESOLVED * self.noise, allowed * self.worth, vanished)
        self.noise = max(self.noise, 0.01 * self.resolution)
        variation = max(self.worth, float(np.abs(self._weights) @ evidence.yardsticks))
        self._tangents = Tangents(inquiry, 3 * np.sqrt(self.noise * variation))
        self._length = min(1.5 * (self.noise / variation) ** (1 / 3), _WIDEST)
        #: What the limits that hold would give if they were met exactly.
        self.slack = self._slack(evidence)
        self.gain = np.inf

    @property
    def optimality(self) -> float:
        return max(self.gain + self.slack + self.noise, self._inquiry.seen_gain) / self.worth

    def measure(self) -> None:
        """Raises `AnalysisFailure` where the model fails around the design."""
        self._test_slopes()
        self.gain = 0.0
        if len(basis := self._basis()):
            axes, parabolas = self._fit(basis)
            self.gain = self._newton(axes, [self._resolved(*pair) for pair in zip(axes, parabolas)])

    def _slack(self, evidence: Evidence) -> float:
        base, limits, held = evidence.base, evidence.limits, self._tangents.working_set
        pressed = np.where(self._weights > 0, limits.row_upper, limits.row_lower)
        slope = self._weights @ base.jacobian
        room = np.where(slope > 0, base.x - limits.lower, limits.upper - base.x)
        rows = held.active & (self._weights != 0)
        of_rows = np.abs(self._weights[rows]) @ np.abs(base.values - pressed)[rows]
        return float(of_rows + np.abs(slope[held.pinned]) @ np.maximum(room[held.pinned], 0.0))

    def _test_slopes(self) -> None:
        """The limits that hold rest on slopes, so one short step across them tests those."""
        base, tangents, evidence = (
            self._inquiry.evidence.base,
            self._tangents,
            self._inquiry.evidence,
        )
        limits, random = evidence.limits, np.random.default_rng(0).uniform(0.5, 1.0, base.x.size)
        inward = np.where(limits.upper - base.x >= base.x - limits.lower, 1.0, -1.0)
        step = 0.2 * self._length * random * inward * (limits.width > 0)
        change = tangents.evaluate(step) - base.values
        missed = np.abs(change - base.jacobian @ (step * tangents.scales)) - evidence.rounding
        terms = abs(base.jacobian) @ np.abs(step * tangents.scales)
        weights = np.abs(self._weights)
        self._inquiry.doubts_slopes = bool(weights @ missed > 0.1 * weights @ terms + self.noise)

    def _basis(self) -> Matrix:
        """Orthonormal rows. They keep to single variables where the limits let them."""
        tangents, base = self._tangents, self._inquiry.evidence.base
        free = np.flatnonzero(~tangents.working_set.pinned)
        randoms = np.random.default_rng(1).standard_normal((_DIRECTIONS + 1, base.x.size))
        _, singular, basis = np.linalg.svd([tangents.along(own) for own in randoms], False)
        basis = basis[singular > 1e-6]
        if len(basis) == free.size <= _DIRECTIONS:
            return 1.0 * (free[:, None] == np.arange(base.x.size))
        if len(basis) <= _DIRECTIONS:
            return basis
        found: list[Vector] = []
        new = tangents.along((self._weights @ base.jacobian) * tangents.scales)
        for spare in basis[:_DIRECTIONS]:
            new = new / (np.linalg.norm(new) or 1.0) + 1e-3 * spare
            new = new - sum((own @ new) * own for own in found)
            found.append(new / np.linalg.norm(new))
            new = tangents.bent(found[-1], self._length) if len(found) < _DIRECTIONS else new
        return np.array(found)

    def _fit(self, basis: Matrix) -> tuple[Matrix, list[_Parabola]]:
        """The fitted quadratic's principal axes."""
        program, lines = self._tangents.program, [self._line(own, self._length) for own in basis]
        slopes, sides = np.array([line.slope for line, _ in lines]), [side for _, side in lines]
        hessian = np.diag([line.curvature for line, _ in lines])
        for i, j in combinations(range(len(basis)), 2):
            if sides[i] and sides[j]:
                step = np.clip(
                    sides[i] * basis[i] + sides[j] * basis[j], program.least, program.most
                )
                share, rise = self._rise(step)
                z = basis @ step * share
                if z[i] * z[j]:
                    rest = rise - slopes @ z - 0.5 * z @ hessian @ z
                    hessian[i, j] = hessian[j, i] = rest / (z[i] * z[j])
        curvatures, blends = np.linalg.eigh(hessian)
        pairs = zip(slopes @ blends, curvatures)
        return blends.T @ basis, [_Parabola(slope, bend, self._length) for slope, bend in pairs]

    def _resolved(self, axis: Vector, parabola: _Parabola) -> _Parabola:
        while parabola.length < _WIDEST and self._doubted(parabola) > self.resolution:
            parabola = self._line(axis, min(_WIDER * parabola.length, _WIDEST))[0]
        return parabola

    def _sure_curvature(self, parabola: _Parabola) -> float:
        return max(parabola.curvature - 4 * self.noise / parabola.length**2, 0.0)

    def _doubted(self, parabola: _Parabola) -> float:
        """What a slope that the noise hides could gain, within one scale."""
        error, curvature = self.noise / parabola.length, self._sure_curvature(parabola)
        return error - curvature / 2 if curvature < error else error**2 / (2 * curvature)

    def _line(self, direction: Vector, length: float) -> tuple[_Parabola, float]:
        """From two steps within the bounds. Returns the first of those too, or 0 if none fits."""
        program, moving = self._tangents.program, np.abs(direction) > 1e-3
        ends = np.array([program.least, program.most])[:, moving] / direction[moving]
        low, high = ends.min(axis=0).max(initial=-np.inf), ends.max(axis=0).min(initial=np.inf)
        if high - low < 0.1 * length:  # The bounds bar this direction.
            return _Parabola(0.0, self.worth, _WIDEST), 0.0
        first = min(length, high) if high >= -low else max(-length, low)
        second = float(np.clip(-first, low, high))
        first, second = (first, second) if abs(second) > 0.3 * abs(first) else (first, first / 2)
        found = [
            self._rise(np.clip(t * direction, program.least, program.most)) for t in (first, second)
        ]
        (a, at_a), (b, at_b) = (
            (t * share, rise) for t, (share, rise) in zip((first, second), found)
        )
        curvature = 2 * (at_a / a - at_b / b) / (a - b)
        return _Parabola(at_a / a - curvature * a / 2, curvature, length), a

    def _rise(self, step: Vector) -> tuple[float, float]:
        """The share of the step at which the model has an answer, and the Lagrangian's rise."""
        base, tangents = self._inquiry.evidence.base, self._tangents
        for share in (1.0, 0.97, 0.9, 0.3):
            try:
                values = tangents.evaluate(share * step)
            except AnalysisFailure as failure:
                self._inquiry.failure = str(failure)
                continue
            return share, float(self._weights @ (values - base.values))
        raise AnalysisFailure(self._inquiry.failure)

    def _newton(self, axes: Matrix, parabolas: list[_Parabola]) -> float:
        """What the fit could gain within the limits. If that is much, a step shows whether so."""
        limits, count = self._tangents.program, len(axes)
        slopes = np.array([parabola.slope for parabola in parabolas])
        curvatures = np.array([self._sure_curvature(parabola) for parabola in parabolas])
        rows = np.vstack([np.array([limits.matrix @ axis for axis in axes]).T, axes.T])
        program = Program(
            slopes / self.worth,
            Triplets.diagonal(curvatures / self.worth + 1e-9),
            Triplets.of(rows * (np.abs(rows) > 1e-6)),
            np.r_[limits.lower, limits.least] - 1e-6,
            np.r_[limits.upper, limits.most] + 1e-6,
            -np.ones(count),
            np.ones(count),
            np.full(len(rows), 1e3),
        )
        if not (solution := program.solve(self._length) or program.solve(1.0)):
            return np.inf
        gain = -float(solution.step @ (slopes + 0.5 * curvatures * solution.step))
        if gain > self.resolution:
            measured = np.array([parabola.length for parabola in parabolas])
            near = replace(
                program, least=-np.minimum(2 * measured, 1), most=np.minimum(2 * measured, 1)
            )
            z = (near.solve(self._length) or solution).step
            for share in (1.0, 0.4):
                step = np.clip(share * z @ axes, limits.least, limits.most)
                if largest(step) and -share * z @ slopes > self.resolution:
                    with suppress(AnalysisFailure):
                        values = self._tangents.evaluate(step)
                        if self._tangents.is_better(step, values, self.resolution):
                            break
        return (np.sqrt(max(gain, 0.0)) + np.sqrt(sum(map(self._doubted, parabolas)))) ** 2
