"""Differences of one code, with steps that suit its noise, and a model of it near its runs.

Where the model errs by less than the noise, it answers in the code's place. That spares runs, and
gives optimizers a smooth function over their last short steps.
"""

from collections import deque
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from openmdao_atc.codes.examination import CLEAN, Diagnosis, examine
from openmdao_atc.codes.noise import quantum
from openmdao_atc.codes.site import Run, Site
from openmdao_atc.codes.stairs import Stairs, zeros_to_test
from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.numerics.arrays import Mask, Matrix, Vector, largest
from openmdao_atc.numerics.retry import retry

# The share of a curvature that is assumed to be left in a forward difference after its correction.
_CURVATURE_ERROR = 0.2
# In scales: the longest step, and how far from where it was measured a curvature is trusted.
_LONGEST, _NEARBY = 0.1, 0.2
# A user's step is kept while its slopes err by less than this, or by so many times the least error.
_WORKS, _NEARLY_BEST = 1e-3, 3.0
# A code is examined again once an output has grown so much, since its last digit has too.
_GROWN = 100.0
# Scatter grows with the output too, and a violation of twice the measured noise would count.
_GROWN_NOISY = 2.0
# In steps: how far beside a failed run another may stand in for it.
_NUDGE = 0.02
# Such runs that may fail per one that succeeds. Outside the code's domain, all are wasted.
_IN_VAIN = 4
# Past runs that the local model may answer from.
_REMEMBERED = 30
# Tries at a step that the noise doesn't drown. The first follows a value that may be almost zero.
_ATTEMPTS = 10
# A step grows by the first factor if its change drowns, and by the second if there is none at all.
_GROWTH, _BLIND_GROWTH = 10.0, 1e3
# A step is tried again only if it could grow so many times, or is so many times too long.
_USEFUL_GROWTH, _TOO_LONG = 3.0, 10.0
# The attempts in which a step may shrink. Later it only grows, so that they end.
_SHRINKING_ATTEMPTS = 2
# The signal-to-noise ratio from which a change gives a slope.
_LEAST_SIGNAL = 30.0
# A smaller relative change keeps fewer than five digits in double precision.
_LOST = 1e-11
# The shortest step in units of the input's last place, so that it is not rounded away.
_LEAST_PLACES = 100
# A scale is at most so many steps, plus a share of the value: a large value may be an offset.
_MOST_STEPS = 1e3
# The local model answers while its estimated error is below this share of the noise.
_MODEL_ERROR = 0.4
# A chosen step is multiplied by this. A round one would make a straight line look rounded.
_IRRATIONAL = np.e / 3


@dataclass(frozen=True)
class Inputs:
    """What is known of a code's inputs without running it."""

    lower: Vector
    upper: Vector
    #: The user's `ref`, or 1.
    nominal: Vector
    #: The user's steps, and whether each is to be taken both ways.
    steps: Vector
    is_central: Mask
    #: Only choices move it, so it may well be a count.
    is_chosen: Mask
    #: Longer steps, for where the first are lost in rounding. Zero where there is none.
    fallbacks: Vector | None = None


@dataclass(frozen=True)
class _Anchor:
    """A separable quadratic model around `x`. Rows are outputs, and columns inputs."""

    x: Vector
    slopes: Matrix
    curvatures: Matrix


class Code:
    """Plain data, so that it can move to another process. `watched` outputs are read by others."""

    def __init__(self, watched: Mask) -> None:
        self._watched = watched
        #: Per output, how far a value may be off.
        self._noise = np.zeros(watched.size)
        self.stairs = Stairs(watched)
        self._diagnosis: Diagnosis | None = None
        self._anchor: _Anchor | None = None
        #: Where the curvatures were last measured, and the steps that they were measured with.
        self._curved: tuple[_Anchor, Vector] | None = None
        self._runs: deque[tuple[Vector, Vector]] = deque(maxlen=_REMEMBERED)
        self._context = b""
        self._spare_nudges = _IN_VAIN
        #: Its steps are chosen here. Otherwise they are the user's.
        self._chooses = False
        #: The first of the user's steps that was replaced: its input, it, and its successor.
        self.replaced: tuple[int, float, float] | None = None
        #: Values have contradicted its slopes, so its noise is to be measured in full.
        self.is_suspect = self.has_failed = False

    @property
    def is_measured(self) -> bool:
        return self._chooses

    @property
    def noise(self) -> Vector:
        """Per output. Zero where it has all its digits."""
        return np.maximum(self._fine_noise, self.stairs.noise)

    @property
    def _fine_noise(self) -> Vector:
        """The noise without that of stairs."""
        if not self._chooses:
            return 0 * self._noise
        return self._noise * (self._noise > CLEAN * self._magnitudes)

    def at(self, context: bytes) -> "Code":
        """`context` stands for all else that the outputs depend on."""
        if context != self._context:
            self._context, self._anchor = context, None
            self._runs.clear()
        return self

    def value(self, run: Run, x: Vector, may_estimate: bool, may_detour: bool) -> Vector | None:
        """The outputs at `x`, from a run there, or from one beside it. None if those fail."""
        if found := (may_estimate and self._covering(x)) or self._run_near(run, x, may_detour):
            there, y = found
            if self._anchor and (x != there).any():
                return y + self._slopes_at((x + there) / 2) @ (x - there)
            return y
        return None

    def slopes(self, run: Run, x: Vector, inputs: Inputs) -> Matrix:
        """Raises `AnalysisFailure` where the code fails all around `x`."""
        if self._anchor and not self.is_suspect and self._covers(self._anchor.x, x):
            return self.stairs.mended(self._slopes_at(x))
        self._declared = inputs
        covering = None if self.is_suspect else self._covering(x)
        if not (found := self._run_near(run, covering[0] if covering else x)):
            raise AnalysisFailure("it fails at these inputs")
        known: dict[bytes, Vector | None] = {}

        def once(point: Vector) -> Vector | None:
            if point.tobytes() not in known:
                known[point.tobytes()] = run(point)
            return known[point.tobytes()]

        there, y = found
        # An input without bounds may still be a thickness, so no step changes its sign.
        lower = np.where(np.isinf(inputs.lower) & (there >= 0), 0.0, inputs.lower)
        upper = np.where(np.isinf(inputs.upper) & (there < 0), 0.0, inputs.upper)
        bounds = np.minimum(lower, there), np.maximum(upper, there)
        site = Site(once, there, y, *bounds)
        if self.is_suspect or self._is_outgrown(y):
            self._examine(site)
        # Where a step that changed nothing is lengthened, it may climb a stair and seem to work.
        self._was_zero = np.zeros((y.size, x.size), bool)
        anchor = self._chosen(site) if self._chooses else self._as_asked(site)
        self._anchor = anchor
        if self._fine_noise.any():
            # Mixed second derivatives are not measured, so a long step proves no wide validity.
            input_scales, is_noisy = self._scales(there), self._fine_noise > 0
            variations = (
                np.abs(anchor.slopes) @ input_scales + np.abs(anchor.curvatures) @ input_scales**2
            )
            share = np.min((self._fine_noise / np.maximum(variations, 1e-300))[is_noisy])
            self._radii = np.minimum(self._steps, 4 * input_scales * np.sqrt(share))
        scales = np.maximum(np.abs(there), inputs.nominal)
        is_zero = self._was_zero | ((anchor.slopes == 0) & (anchor.curvatures == 0))
        if not self._chooses:
            is_zero = zeros_to_test(is_zero, self._watched, inputs.lower, inputs.is_chosen)
        self.stairs.find(site, is_zero, ~inputs.is_chosen, self._steps, scales)
        self.stairs.measure(site, np.abs(anchor.slopes) * self._steps, scales)
        return self.stairs.mended(self._slopes_at(x))

    def _is_outgrown(self, y: Vector) -> bool:
        """Whether the noise is unknown at values as large as these."""
        if not self._diagnosis:
            return True
        if not self._chooses:
            return bool((np.abs(y) > _GROWN * self._magnitudes)[self._watched].any())
        is_scattered = (self._fine_noise > 0) & ~self._diagnosis.is_rounded
        return bool((np.abs(y) > _GROWN_NOISY * self._magnitudes)[is_scattered].any())

    def _examine(self, site: Site) -> None:
        scales = self._scales(site.x)
        found = examine(site, self._declared.steps, scales, self._watched, self.is_suspect)
        self._diagnosis, self._magnitudes = found, np.abs(site.y) + found.variation
        self._noise, self._curved = found.noise, None
        is_noisy = (found.noise > CLEAN * self._magnitudes).any() or found.is_rounded.any()
        self._chooses = bool(is_noisy or self.is_suspect or not found.steps_work)
        self.is_suspect, self._steps = False, np.abs(self._declared.steps)

    def _as_asked(self, site: Site) -> _Anchor:
        inputs, slopes = self._declared, np.zeros((site.y.size, site.x.size))
        for k, is_central in enumerate(inputs.is_central):
            for step in (inputs.steps[k], 0 if inputs.fallbacks is None else inputs.fallbacks[k]):
                if (
                    step
                    and not (np.abs(slopes[:, k] * inputs.steps[k]) > _LOST * abs(site.y)).any()
                ):
                    slopes[:, k] = site.parabola(k, step)[0] if is_central else site.slope(k, step)
        if self._anchor and ((slopes == 0) & self._has_slope)[self._watched].any():
            self._has_slope &= slopes != 0
            self._examine(site)  # A slope that has become zero is a sign of rounding.
            return self._chosen(site) if self._chooses else _Anchor(site.x, slopes, 0 * slopes)
        if not self._anchor:
            self._has_slope: Mask = slopes != 0
        self._steps = np.abs(inputs.steps)
        return _Anchor(site.x, slopes, 0 * slopes)

    def _chosen(self, site: Site) -> _Anchor:
        """Forward differences, corrected by a curvature that central ones measure now and then."""
        scales = self._scales(site.x)

        def is_near(anchor: _Anchor | None, share: float) -> bool:
            return anchor is not None and largest((site.x - anchor.x) / scales) < share

        is_known = self._curved is not None and is_near(self._curved[0], _NEARBY)
        is_wanted = is_near(self._anchor, _NEARBY) and not is_known
        if not self._curved or is_wanted or self._declared.is_central.any():
            return self._central(site)
        self._steps, curvatures = self._best_steps(site), self._curved[0].curvatures * is_known
        taken, changes = zip(*(site.step(k, step) for k, step in enumerate(self._signed())))
        self._read_digits([site.y, *(site.y + change for change in changes)])
        is_lost = self._is_lost(site, np.abs(np.array(changes).T))
        if not is_known and (is_lost & self._may_grow(site.x)).any():
            return self._central(site)
        slopes = np.array(changes).T / taken - curvatures * taken / 2
        return _Anchor(site.x, slopes, curvatures)

    def _central(self, site: Site) -> _Anchor:
        assert self._diagnosis
        if self._curved:
            self._steps = self._best_steps(site)
        elif not self._diagnosis.steps_work or self._fine_noise.any():
            self._steps = self._first_steps(site)
        slopes, curvatures = np.zeros((2, site.y.size, site.x.size))
        pending = np.ones(site.x.size, bool)
        for attempt in range(_ATTEMPTS):
            values = [site.y]
            for k in np.flatnonzero(pending).tolist():
                slopes[:, k], curvatures[:, k], changes = site.parabola(k, self._signed()[k])
                values += [site.y + change for change in changes]
            self._read_digits(values)
            self._curved = _Anchor(site.x, slopes, curvatures), self._steps
            # A relative step changes with its input, so it can't be recognized later.
            self._was_asked = self._steps == np.abs(self._declared.steps)
            best = self._best_steps(site)
            signal = (np.abs(slopes) + np.abs(curvatures) * self._steps) * self._steps
            is_lost = self._is_lost(site, signal)
            self._was_zero |= signal == 0
            # A change of one last digit looks like curvature, so `best` fails for a lost step.
            pending = is_lost & self._may_grow(site.x)
            pending |= (_TOO_LONG * best < self._steps) & (attempt < _SHRINKING_ATTEMPTS)
            if not pending.any():
                break
            factor = np.where(signal[self._watched].any(axis=0), _GROWTH, _BLIND_GROWTH)
            grown = np.minimum(factor * self._steps, self._longest(site.x))
            self._steps = np.where(pending, np.where(is_lost, grown, best), self._steps)
        self._steps = self._curved[1] if self._curved else self._steps
        return _Anchor(site.x, slopes, curvatures)

    def _is_lost(self, site: Site, changes: Matrix) -> Mask:
        """Per input, whether these changes all drown in the noise."""
        is_signal = changes > _LEAST_SIGNAL * self._noise_at(site.y)[:, None]
        return np.logical_not(is_signal[self._watched].any(axis=0))

    def _may_grow(self, x: Vector) -> Mask:
        return _USEFUL_GROWTH * self._steps < self._longest(x)

    def _first_steps(self, site: Site) -> Vector:
        """Before any curvature is known: as if each slope doubled over its input's scale."""
        assert self._diagnosis
        shares = self._noise_at(site.y) / np.maximum(self._diagnosis.variation, 1e-300)
        share = largest(shares[self._watched & (self._diagnosis.variation > 0)])
        steps = np.minimum(self._scales(site.x) * np.sqrt(4 * share), self._longest(site.x))
        asked = np.abs(self._declared.steps)
        is_kept = self._diagnosis.steps_work & (asked > steps / _TOO_LONG)
        return np.where(is_kept | (steps == 0), asked, steps)

    def _best_steps(self, site: Site) -> Vector:
        """Those that balance noise against curvature (Gill, Murray, Saunders and Wright, 1983)."""
        assert self._curved
        (curved, measured_with), scales = self._curved, self._scales(site.x)
        slopes = np.abs((self._anchor or curved).slopes[self._watched])
        noise, seen = self._noise_at(site.y)[self._watched, None], curved.curvatures[self._watched]
        curvatures = np.maximum(np.abs(seen), noise / measured_with**2)
        variations = slopes @ scales + np.abs(seen) @ scales**2
        weights = 1 / np.where(variations > 0, variations, np.inf)[:, None]
        weights = weights * ((slopes > 0) | (slopes == 0).all(axis=0))
        by_noise = 2 * (weights * noise).sum(axis=0)
        by_curvature = _CURVATURE_ERROR / 2 * (weights * curvatures).sum(axis=0)
        longest, asked = self._longest(site.x), np.abs(self._declared.steps)
        best = np.sqrt(by_noise / np.maximum(by_curvature, 1e-300))
        best = np.where(best > 0, np.minimum(best, longest), longest)
        best = np.maximum(best, _LEAST_PLACES * np.spacing(np.abs(site.x)))

        def error(steps: Vector) -> Vector:
            return (by_noise / steps + by_curvature * steps) * scales

        is_kept = error(asked) <= np.maximum(_WORKS, _NEARLY_BEST * error(best))
        is_kept &= (by_noise > 0) & self._was_asked
        if not (self.replaced or is_kept.all()):
            k = int(is_kept.argmin())
            self.replaced = k, float(asked[k]), float(best[k])
        return np.where(is_kept, asked, best)

    def _signed(self) -> Vector:
        asked = self._declared.steps
        return (
            np.sign(asked) * self._steps * np.where(self._steps == np.abs(asked), 1.0, _IRRATIONAL)
        )

    def _read_digits(self, values: list[Vector]) -> None:
        """The last digit of a rounded output follows its value."""
        assert self._diagnosis
        table = np.array([*values, *(y for _, y in list(self._runs)[-3:])])
        found = quantum(table) / 2
        # A few values may all end in zero by chance.
        is_sure = np.count_nonzero(np.diff(np.sort(table, axis=0), axis=0), axis=0) > 2
        found = np.where(is_sure | (self._noise == 0), found, np.minimum(found, self._noise))
        is_rounded = self._diagnosis.is_rounded | (self._noise == 0)
        is_read = self._watched & is_rounded & (found > 0)
        if (self._steps == np.abs(self._declared.steps)).all():
            found = np.minimum(
                found, self._noise * np.maximum(abs(values[0]) / self._magnitudes, 1)
            )
        self._noise = np.where(is_read, found, self._noise)
        self._diagnosis.is_rounded[is_read] = True
        self._magnitudes = np.where(is_read, np.abs(values[0]), self._magnitudes)

    def _noise_at(self, y: Vector) -> Vector:
        return np.maximum(self._noise, np.finfo(float).eps * np.abs(np.nan_to_num(y)))

    def _scales(self, x: Vector) -> Vector:
        inputs = self._declared
        scales = np.where(x != 0, np.abs(x), inputs.nominal)
        if self._curved:  # A value tells little near zero, or far from it.
            scales = np.clip(
                scales, self._steps / _LONGEST, _MOST_STEPS * self._steps + _LONGEST * scales
            )
        return np.minimum(scales, inputs.upper - inputs.lower)

    def _longest(self, x: Vector) -> Vector:
        inputs = self._declared
        scales = np.maximum(np.abs(x), inputs.nominal * (inputs.lower <= 0))
        return _LONGEST * np.minimum(scales, inputs.upper - inputs.lower)

    def _slopes_at(self, x: Vector) -> Matrix:
        assert self._anchor
        return self._anchor.slopes + self._anchor.curvatures * (x - self._anchor.x)

    def _covers(self, there: Vector, x: Vector) -> bool:
        """Whether the model errs by less than the noise, from a run `there` to `x`."""
        if not (self._anchor and self._fine_noise.any()):
            return bool((there == x).all())
        move, stale = (np.linalg.norm((p - there) / self._radii) for p in (x, self._anchor.x))
        return bool(move * (1 + (stale + move) / _CURVATURE_ERROR) <= _MODEL_ERROR)

    def _covering(self, x: Vector) -> tuple[Vector, Vector] | None:
        if not self._fine_noise.any():
            return None
        return next((run for run in reversed(self._runs) if self._covers(run[0], x)), None)

    def _run_near(
        self, run: Run, x: Vector, may_detour: bool = True
    ) -> tuple[Vector, Vector] | None:
        """A mesher may fail at one point and work just beside it."""
        y, there = run(x), x
        self.has_failed |= y is None
        if y is None and self._anchor and may_detour:
            inputs = self._declared
            nudge = Site(run, x, x, inputs.lower, inputs.upper).inward(_NUDGE * self._steps)

            def attempt(share: float) -> Vector | None:
                if self._spare_nudges <= 0:
                    return None
                self._spare_nudges -= 1
                return run(x + share * nudge)

            with suppress(AnalysisFailure):
                share, y = retry(attempt)
                there = x + share * nudge
                self._spare_nudges += 1 + _IN_VAIN
        if y is None:
            return None
        if not (self._runs and np.array_equal(self._runs[-1][0], there)):
            self._runs.append((there.copy(), y))
        return there, y
