"""What a noisy model could still gain. Its slopes prove little, so values over wide steps tell.

A quadratic is fitted to the Lagrangian along the limits that hold. A direction whose curvature
drowns in the noise is probed further out. The fit's own errors count as gain.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.nlp.check.bound import local_step
from openmdao_atc.nlp.check.evidence import Evidence
from openmdao_atc.nlp.check.finding import Finding, NoiseFloor
from openmdao_atc.nlp.check.inquiry import Inquiry
from openmdao_atc.nlp.check.tangents import Tangents
from openmdao_atc.nlp.check.tolerances import MOST_ERROR
from openmdao_atc.nlp.lengths import Functions
from openmdao_atc.nlp.program import NOISES
from openmdao_atc.nlp.qp import QP
from openmdao_atc.nlp.reference import objective_reference
from openmdao_atc.numerics.arrays import Matrix, Vector, largest
from openmdao_atc.numerics.retry import retry
from openmdao_atc.numerics.triplets import Triplets

# Noise below this share of what may be gained leaves slopes good enough for the usual probes.
_SLIGHT = 1e-3
# The gain that the multipliers are sought for. It keeps their QP's step near the design.
_COARSE = 2e-2
# A smaller gain than this many times the noise is not worth going on for.
_RESOLVED = 5.0
# An objective near zero counts as this share of its scale, which is at least as much of its fall.
_FLOOR = 1e-3
# One that the noise can't tell from zero counts as this share of its fall.
_OF_FALL_AT_ZERO = 1e-4
# The most directions that are probed. Among more, Lanczos's iteration picks.
_DIRECTIONS = 6
# A probe is lengthened by this factor, up to that many scales.
_WIDER, _WIDEST = 3.0, 0.8
# Probes that rise by so many times the noise are taken again, shorter.
_STEEP = 500.0


def is_noisy(inquiry: Inquiry) -> bool:
    evidence, weights = inquiry.evidence, np.abs(inquiry.bound.weights)
    noise, allowed = evidence.base.noise, _SLIGHT * evidence.allowed
    reference = max(abs(evidence.base.objective), evidence.given_reference)
    relative = noise / np.maximum(evidence.row_scales, 1e-300)
    return not (weights @ noise <= allowed * reference and largest(relative) <= allowed)


def judge_by_values(
    functions: Functions, evidence: Evidence, scales: Vector | None, on_better: Callable[[], None]
) -> Finding:
    """Of a feasible point."""
    base, limits = evidence.base, evidence.limits
    inquiry = Inquiry(functions, replace(evidence, allowed=_COARSE, probes=[]), scales, on_better)
    bound = _ErrorBound(inquiry, evidence.allowed)
    try:
        bound.measure()
    except AnalysisFailure as failure:
        inquiry.failure, bound.gain = str(failure), np.inf
    beyond = np.maximum(limits.row_lower - base.values, base.values - limits.row_upper)
    beyond = np.maximum(beyond + base.noise, 0.0) * (base.noise > 0)
    row_scales = np.maximum(abs(base.jacobian) @ bound.scales, np.abs(base.values))
    is_reached = inquiry.better is None and bool(bound.slack <= 2 * bound.resolution)
    floor = NoiseFloor(is_reached, beyond / np.maximum(row_scales, 1e-300))
    return Finding(inquiry, bound.optimality, inquiry.suspects_slopes, floor)


@dataclass(frozen=True)
class _Parabola:
    """The Lagrangian along one direction, measured over `length`."""

    slope: float
    curvature: float
    length: float


class _ErrorBound:
    """A better design is left with the `inquiry`."""

    def __init__(self, inquiry: Inquiry, allowed: float) -> None:
        self._inquiry, evidence = inquiry, inquiry.evidence
        base, limits = evidence.base, evidence.limits
        # The strictest lengths would keep the probes within the noise. They must go far enough to
        # gain all that `optimality` may be relative to, or they would pass any slope.
        judged = max(float(abs(base.values[0])), _OF_FALL_AT_ZERO * evidence.extent.fall)
        needed = evidence.radii(inquiry.bound.weights, [], evidence.given_reference or judged)
        radii = np.maximum(inquiry.bound.radii, needed)
        at_zero = np.minimum(limits.nominal, radii) * (limits.lower <= 0)
        own = np.maximum(np.abs(base.x), at_zero)
        travel = np.maximum(evidence.extent.travel, limits.nominal)
        far = np.minimum(np.clip(inquiry.bound.radii, travel, 100 * travel), limits.width)
        self.scales = np.maximum(evidence.lengths, np.minimum(far, own))
        row_scales = abs(base.jacobian) @ self.scales
        if found := local_step(evidence, [], row_scales[0] or 1.0, self.scales):
            inquiry.bound = replace(inquiry.bound, weights=found[1])
        self._downhill = found[0] if found else 0 * base.x
        self._weights = inquiry.bound.weights
        self.noise = float(np.linalg.norm(self._weights * evidence.base.noise))
        linear_change, fall = float(row_scales[0]), evidence.extent.fall
        scale = float(np.clip(linear_change, _FLOOR * fall, fall))
        #: What gains are relative to, and the gain that is worth going on for.
        self.objective_reference: float = evidence.given_reference or objective_reference(
            base.objective, scale, floor=_FLOOR
        )
        vanished = (
            0.3
            * MOST_ERROR
            * (self.objective_reference - abs(base.values[0]))
            * (not evidence.given_reference)
        )
        self.resolution = max(_RESOLVED * self.noise, allowed * self.objective_reference, vanished)
        self.noise = max(self.noise, 0.01 * self.resolution)
        variation = max(self.objective_reference, float(np.abs(self._weights) @ row_scales))
        self._tangents = Tangents(inquiry, 3 * np.sqrt(self.noise * variation), self.scales)
        self._length = min(1.5 * (self.noise / variation) ** (1 / 3), _WIDEST)
        #: What the limits that hold would give if they were met exactly.
        self.slack = self._slack(evidence)
        self.gain, self._leverage = np.inf, 1.0
        #: The least rise that a probe has shown, and its step.
        self._lowest = 0.0, 0 * base.x

    @property
    def optimality(self) -> float:
        """A quadratic may foretell only two thirds of what a cubic gains."""
        gain = max(
            1.5 * self.gain + self._leverage * (self.slack + self.noise), self._inquiry.seen_gain
        )
        evidence = self._inquiry.evidence
        is_zero = abs(evidence.base.values[0]) < gain and not evidence.given_reference
        return gain / max(
            self.objective_reference, is_zero * _OF_FALL_AT_ZERO * evidence.extent.fall
        )

    def measure(self) -> None:
        """Raises `AnalysisFailure` where the model fails around the design."""
        self._test_slopes()
        self.gain = 0.0
        if self._slopes_lead_on():
            return
        if self.slack + NOISES * self.noise > 0.1 * MOST_ERROR * self.objective_reference:
            self._leverage = self._measured_leverage()
        if len(basis := self._basis()):
            self._widen_until_changed(basis)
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
        share, values = self._try(step)
        step, change = share * step, values - base.values
        missed = np.abs(change - base.jacobian @ (step * tangents.scales)) - evidence.rounding
        terms = abs(base.jacobian) @ np.abs(step * tangents.scales)
        weights = np.abs(self._weights)
        self._inquiry.suspects_slopes = bool(weights @ missed > 0.1 * weights @ terms + self.noise)

    def _slopes_lead_on(self) -> bool:
        """Far from the optimum, the slopes alone find a better design."""
        step, tangents = self._downhill / np.maximum(self.scales, 1e-300), self._tangents
        with suppress(AnalysisFailure):
            if -self._inquiry.evidence.gradient @ self._downhill > self.slack + 3 * self.resolution:
                return tangents.is_better(step, tangents.evaluate(step), self.resolution)
        return False

    def _measured_leverage(self) -> float:
        """The factor by which the multipliers understate the limits' noise, as near a cusp."""
        tangents, base, weights = self._tangents, self._inquiry.evidence.base, self._weights
        program, noise = tangents.program, np.abs(weights) * base.noise
        shift = (self.slack + NOISES * self.noise) * np.sign(weights) * base.noise / noise.sum()
        shift = shift * tangents.working_set.active
        step = tangents.working_set.step(0 * base.x, shift / tangents.norms)[0]
        if not (weights @ shift > self.noise and step.any()):
            return 1.0
        leverage = 1.0
        for length in _WIDER ** np.arange(1, 4):  # Until the limits show a change at all.
            values = self._try(np.clip(length * step, program.least, program.most))[1]
            weighted = weights[1:] @ (values - base.values)[1:]
            gain = base.values[0] - values[0]
            leverage = max(leverage, float(gain / max(weighted, self.noise)))
            if weighted > self.noise:
                break
        return leverage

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
            new = (
                tangents.hessian_product(found[-1], self._length)
                if len(found) < _DIRECTIONS
                else new
            )
        return np.array(found)

    def _widen_until_changed(self, basis: Matrix) -> None:
        """An objective that has never changed has not shown its last digit, so it may hide one."""
        evidence, program = self._inquiry.evidence, self._tangents.program
        if evidence.gradient.any():
            return
        direction = np.random.default_rng(2).uniform(0.5, 1.0, len(basis)) @ basis
        while self._length < _WIDEST:
            for step in (self._length * direction, -self._length * direction):
                values = self._try(np.clip(step, program.least, program.most))[1]
                if values[0] != evidence.base.values[0]:
                    return
            self._length = min(_WIDER * self._length, _WIDEST)

    def _fit(self, basis: Matrix) -> tuple[Matrix, list[_Parabola]]:
        """The fitted quadratic's principal axes."""
        program, lines = self._tangents.program, [self._line(own, self._length) for own in basis]
        # Higher terms would pass for slopes where the rise is far above the noise.
        rise = largest([line.curvature for line, _ in lines]) * self._length**2 / 2
        if rise > max(_STEEP * self.noise, MOST_ERROR * self.objective_reference):
            self._length *= max(np.sqrt(0.1 * _STEEP * self.noise / rise), 0.1)
            lines = [self._line(own, self._length) for own in basis]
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
        return blends.T @ basis, [
            _Parabola(slope, curvature, self._length) for slope, curvature in pairs
        ]

    def _resolved(self, axis: Vector, parabola: _Parabola) -> _Parabola:
        enough = min(2 * self.resolution, 0.05 * MOST_ERROR * self.objective_reference)
        tried = [parabola]
        while tried[-1].length < _WIDEST and self._hidden_gain(tried[-1]) > enough:
            wider, side = self._line(axis, min(_WIDER * tried[-1].length, _WIDEST))
            if not side:
                break
            tried.append(wider)
        # Too wide a parabola has a slope that only the higher terms gave it.
        return min(tried, key=lambda own: self._hidden_gain(own, abs(own.slope)))

    def _sure_curvature(self, parabola: _Parabola) -> float:
        return max(parabola.curvature - 2.5 * self.noise / parabola.length**2, 0.0)

    def _hidden_gain(self, parabola: _Parabola, slope: float = 0.0) -> float:
        """What this slope, and one that the noise hides, could gain, within one scale."""
        error, curvature = slope + self.noise / parabola.length, self._sure_curvature(parabola)
        return error - curvature / 2 if curvature < error else error**2 / (2 * curvature)

    def _line(self, direction: Vector, length: float) -> tuple[_Parabola, float]:
        """From two steps within the bounds. Returns the first of those too, or 0 if none fits."""
        program, moving = self._tangents.program, np.abs(direction) > 1e-3
        ends = np.array([program.least, program.most])[:, moving] / direction[moving]
        low, high = ends.min(axis=0).max(initial=-np.inf), ends.max(axis=0).min(initial=np.inf)
        if high - low < 0.5 * length:  # The bounds bar it, but maybe not a blend with others.
            slopes = self._weights @ self._inquiry.evidence.base.jacobian
            return _Parabola(float(slopes @ (direction * self.scales)), 0.0, _WIDEST), 0.0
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
        """The share of the step that was taken, and the Lagrangian's rise."""
        share, values = self._try(step)
        rise = float(self._weights @ (values - self._inquiry.evidence.base.values))
        self._lowest = min(self._lowest, (rise, share * step), key=lambda pair: pair[0])
        return share, rise

    def _try(self, step: Vector) -> tuple[float, Vector]:
        """The share of the step at which the model has an answer, and that answer."""
        return retry(lambda share: self._tangents.evaluate(share * step))

    def _newton(self, axes: Matrix, parabolas: list[_Parabola]) -> float:
        """What the fit could gain within the limits. If that is much, a step shows whether so."""
        limits, count = self._tangents.program, len(axes)
        slopes = np.array([parabola.slope for parabola in parabolas])
        curvatures = np.array([self._sure_curvature(parabola) for parabola in parabolas])
        rows = np.vstack([np.array([limits.matrix @ axis for axis in axes]).T, axes.T])
        program = QP(
            slopes / self.objective_reference,
            Triplets.diagonal(curvatures / self.objective_reference + 1e-9),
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
        if self._inquiry.better is None and self._lowest[0] < -self.resolution:
            with suppress(AnalysisFailure):
                if (low := self._tangents.nearest(self._lowest[1])) is not None:
                    self._tangents.is_better(low, self._tangents.evaluate(low), self.resolution)
        return max(gain, 0.0) + sum(map(self._hidden_gain, parabolas))
