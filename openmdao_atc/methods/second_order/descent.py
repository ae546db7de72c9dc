"""The joint step, and the line search with a filter (Wächter and Biegler, 2006) along it."""

from dataclasses import replace

import numpy as np

from openmdao_atc.methods.second_order.filter import Filter, Gauge
from openmdao_atc.methods.second_order.joint_model import Found, JointModel, Trial
from openmdao_atc.numerics.arrays import Vector, excess, largest
from openmdao_atc.numerics.curvature import Curvature
from openmdao_atc.numerics.kinks import Kinks
from openmdao_atc.numerics.program import Program, Solution
from openmdao_atc.numerics.quadratic import Quadratic, WorkingSet
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.scaling.influence import whole_of, worth

# In levels: what the QP pays for a row that it leaves unmet, beyond ten times the last price.
_CEILING = 1e3
# A higher price may be one of several that cancel.
_DEAR = 30.0
# Where the rows can't all be met, the step mends this share of what it could, which leaves room
# for the objective and gives prices that mean something (Byrd, 1987; Omojokun, 1989).
_MENDED = 0.8
# Mending all rows alike is given up where that could mend less than this share.
_SLIGHT = 0.02
# The share of its promise that a step must keep.
_ENOUGH = 0.01
# No step may leave a function further off than this many of its sizes, unless it was already.
_FURTHEST = 0.5
# Nor may it lose this many times what it set out to gain.
_WILD = 5.0
_CORRECTIONS = 3
# What a step leaves of the slope that it sets out to remove, as the check weighs its square.
_SLOPE_LEFT = 1e-5
_ROUNDING = 10 * np.finfo(float).eps


class Descent:
    """Gains and prices are in levels."""

    def __init__(self, model: JointModel, weights: Vector, level: float) -> None:
        """`weights` are the Lagrangian's, and `level` is the last round's."""
        self.model, self._weights, (bends, kinks) = model, weights, model.curvature(weights)
        #: The Lagrangian's curvature in each variable, and the objective's change over one size.
        self.diagonal = bends.convex.main_diagonal()
        self.level = (
            max(largest(model.gradient), min(level, 0.01 * largest(self.diagonal))) or level
        )
        self.gradient, self._bends = model.gradient / self.level, bends.scaled(1 / self.level)
        self._kinks = Kinks(kinks.slopes.scaled(1 / self.level), kinks.gaps / self.level)
        self.gauge = Gauge(model.row_sizes, self.level)
        self.violation = float(self.gauge.violation(model.excesses))
        self._furthest = max(_FURTHEST, largest(model.excesses / model.row_sizes))

    def aim(self, radius: float, damping: float, length: float) -> bool:
        """Find the step, within `radius`. `length` is a guess at it. False if the QP fails."""
        model, bends = self.model, self._bends.plus(self.model.damping(damping))
        ceiling = np.minimum(
            10 * np.abs(self._weights) * model.row_sizes / self.level
            + _CEILING * model.joint.urgency,
            1e10,
        )
        program = Program(
            self.gradient,
            bends.convex,
            model.matrix,
            model.lower,
            model.upper,
            *model.box(radius),
            ceiling,
        )
        self._box, self.curvature = (program.least, program.most), bends
        program, bends = _with_kinks(program, bends, self._kinks)
        if (solution := _solved(program, length)) is None:
            return False
        self.is_unmet = bool(solution.unmet.any())
        if self.is_unmet:
            now = excess(0 * solution.unmet, program.lower, program.upper)
            left = _MENDED * self._least_left(now, solution.unmet) + (1 - _MENDED) * now
            equal = program.lower == program.upper
            relaxed = replace(
                program,
                lower=program.lower + np.where(equal, left, np.minimum(left, 0)),
                upper=program.upper + np.where(equal, left, np.maximum(left, 0)),
            )
            if second := _solved(relaxed, length):
                program, solution = relaxed, second
        self._quadratic, size, count = Quadratic(program, bends), model.sizes.size, ceiling.size
        self._working_set: WorkingSet | None
        self._solution, self._working_set = self._quadratic.refine(solution)
        prices = self._solution.multipliers
        if largest(prices * (self._solution.unmet == 0)) > _DEAR:
            self._working_set = self._working_set or self._quadratic.working_set(self._solution)
            prices = self._quadratic.least_multipliers(self._solution, self._working_set)
        self.step, self.prices = self._solution.step[:size], prices[:count]
        self._holding = (self._solution.active & (self._solution.unmet == 0))[:count]
        #: The step of the convex model, if that differs.
        self.convex_step = None if solution is self._solution else solution.step[:size]
        return True

    @property
    def weights(self) -> Vector:
        """The Lagrangian's, by the step's prices."""
        return np.r_[1.0, (self.prices * self.level / self.model.row_sizes)[1:]]

    @property
    def gain(self) -> float:
        """What the step promises for the Lagrangian."""
        model = self.model
        priced = float(self.prices @ (model.excesses / model.row_sizes))
        return abs(self.expected(self.step) + priced)

    def forecast(self, found: Found | None, radius: float, start: Vector) -> float:
        """What the check would make of the gain and the slope that the step set out to remove."""
        model, weights = self.model, np.abs(self.weights)
        values, tol = found.trial.values if found else model.values, model.state.tol
        own = np.abs(model.point) / model.sizes
        swings = (abs(model.matrix) @ np.maximum(own, 1e-3)) * model.row_sizes
        variation, meaning = swings[0] + self.diagonal @ own**2, model.state.meaning
        far = np.maximum(own, np.abs(model.point - start) / model.sizes)
        parts = (weights * model.row_sizes) @ abs(model.matrix), self.diagonal * far
        whole = whole_of(*(np.bincount(model.joint.kin, part * far) for part in parts))
        size = worth(values[0] + meaning.constant, swings[0], variation, whole, tol)
        is_held = model.length(self.step) > 0.99 * radius
        gain = self.gain * self.level / size / (min(radius, 1.0) if is_held else 1.0)
        slopes = np.bincount(model.joint.kin, self.curvature @ self.step) * self.level / size
        left = _SLOPE_LEFT * (slopes @ slopes) / tol if found and found.share == 1 else 0.0
        return float(max(gain, left, weights @ np.abs(model.joint.excess(values)) / size))

    def expected(self, step: Vector) -> float:
        """The gain in the objective."""
        return -float(step @ (self.gradient + 0.5 * (self.curvature @ step))) - self._kinks.cost(
            step
        )

    def mendable(self, step: Vector) -> float:
        """The fall of the violation, as the linear models have it."""
        return self.violation - self._violation_of(self.model.predict(step))

    def descends(self, step: Vector) -> bool:
        """Whether the step must lower the objective. Any other puts its origin into the filter."""
        return bool(self.expected(step) > self.violation**2 and self.gradient @ step < 0)

    def search(self, step: Vector, filter_: Filter, backtracks: int) -> Found | None:
        model, share, bend = self.model, 1.0, 0 * step
        filter_ = filter_.adding(model.values[0], model.excesses)
        for _ in range(backtracks):
            trial = model.attempt(share * step + share**2 * bend)
            quality = self._judge(trial, share * step, filter_)
            if trial and (share == 1 or quality is None):
                better, quality = self._correct(trial, quality, share * step, filter_)
                if better is not trial:
                    trial, bend = better, (better.step - share * step) / share**2
            if trial and quality is not None:
                return Found(trial, share * model.length(step), share, quality)
            share *= self._shortening(trial, share * step)
            if share * largest(step) < 1e-14:
                break
        return None

    def _least_left(self, now: Vector, unmet: Vector) -> Vector:
        """Of each row's excess, by a step within the box.

        The QP may heap all that is `unmet` on a few rows, where a chain of defects gets stuck.
        The part of the demanded move that fits mends all rows alike.
        """
        if self.model.demand is None:
            return unmet
        step, (least, most) = self.model.demand / self.model.sizes, self._box
        moves = np.abs(step) > 1e-7
        share = (np.where(step > 0, most, least)[moves] / step[moves]).min(initial=1.0)
        is_heaped = (np.abs(unmet) > (1 - share) * np.abs(now)).any()
        return (1 - share) * now if is_heaped and share > _SLIGHT else unmet

    def _violation_of(self, values: Vector) -> float:
        return float(self.gauge.violation(self.model.joint.excess(values)))

    def _merit_gain(self, values: Vector) -> float:
        """The objective's gain, less what the violation has grown by at its prices."""
        model = self.model
        grown = (np.abs(model.joint.excess(values)) - np.abs(model.excesses)) / model.row_sizes
        return float((model.values[0] - values[0]) / self.level - np.abs(self.prices) @ grown)

    def _missed(self, trial: Trial, step: Vector) -> Vector:
        """By how much the rows that hold the step are off what it aimed them at."""
        off = (trial.values - self.model.predict(step)) / self.model.row_sizes
        return off * self._holding

    def _correct(
        self, trial: Trial, quality: float | None, step: Vector, filter_: Filter
    ) -> tuple[Trial, float | None]:
        """Second-order corrections: they cost no gradient, and often save a round."""
        tol, length, (least, most) = self.model.state.tol, largest(step), self._box
        for _ in range(_CORRECTIONS):
            missed = self._missed(trial, step)
            wanted = max(0.01 * tol, 0.01 * min(length, 1.0) ** 2)
            if not wanted < largest(missed) < 2 * max(length, tol):
                break
            self._working_set = self._working_set or self._quadratic.working_set(self._solution)
            bend = self._working_set.step(
                0 * self._solution.step, -np.r_[missed, 0 * self._kinks.gaps]
            )[0]
            second = self.model.attempt(np.clip(trial.step + bend[: step.size], least, 1.2 * most))
            if not second or largest(self._missed(second, step)) > 0.7 * largest(missed):
                break
            judged = self._judge(second, step, filter_)
            if quality is not None and judged is None:
                break
            trial, quality = second, judged
        return trial, quality

    def _judge(self, trial: Trial | None, step: Vector, filter_: Filter) -> float | None:
        """The share of its promise that the step has kept, or None if it is refused."""
        if trial is None:
            return None
        model, excesses = self.model, self.model.joint.excess(trial.values)
        noise = _ROUNDING * abs(model.values[0])
        if largest(excesses / model.row_sizes) > self._furthest:
            return None
        if not filter_.admits(trial.values[0] - noise, excesses, self.gauge):
            return None
        expected, mendable = self.expected(step), self.mendable(step)
        # The filter takes any gain in one respect, however much is lost in the other.
        stakes, noise = abs(expected) + abs(self.gradient @ step) + mendable, noise / self.level
        if self._merit_gain(trial.values) + noise < -_WILD * stakes - 1e-3 * model.state.tol:
            return None
        if self.descends(step):
            gain = (model.values[0] - trial.values[0]) / self.level
            # A gain that only the rows' curvature brought is gone once they are mended.
            gain -= max(self.prices @ self._missed(trial, step), 0.0)
            return (gain + noise) / expected if gain + noise >= _ENOUGH * expected else None
        mended = self.violation - self._violation_of(trial.values)
        return mended / mendable if mendable > 0 else 1.0

    def _shortening(self, trial: Trial | None, step: Vector) -> float:
        """Where a parabola through the merit, or through the rows, would put the next trial."""
        if trial is None:
            return 0.25
        off = largest(self.model.joint.excess(trial.values) / self.model.row_sizes)
        by_rows = np.sqrt(0.5 * self._furthest / off) if off > self._furthest else 0.5
        slope = max(self._merit_gain(self.model.predict(step)), self.mendable(step))
        curved = slope - self._merit_gain(trial.values)
        by_merit = 0.5 * slope / curved if slope > 0 and curved > 0 else 0.5
        return float(np.clip(min(by_rows, by_merit), 0.1, 0.5))


def _solved(program: Program, length: float) -> Solution | None:
    return program.solve(length) or program.solve(max(100 * length, 0.1))


def _with_kinks(program: Program, bends: Curvature, kinks: Kinks) -> tuple[Program, Curvature]:
    """With an unknown per kink, for what the step pays beyond it."""
    count, size = kinks.slopes.shape
    if not count:
        return program, bends
    rows, none, anywhere = program.lower.size, np.zeros(count), np.full(count, np.inf)
    norms = np.maximum(kinks.slopes.row_norms(), 1e-300)
    bends = Curvature.joined([bends, Curvature.of(Triplets.diagonal(none))])
    parts = [
        (0, 0, program.matrix),
        (rows, 0, kinks.slopes.scaled(1 / norms)),
        (rows, size, Triplets.diagonal(none - 1)),
    ]
    return Program(
        np.r_[program.gradient, norms],
        bends.convex,
        Triplets.placed(parts, (rows + count, size + count)),
        np.r_[program.lower, -anywhere],
        np.r_[program.upper, kinks.gaps / norms],
        np.r_[program.least, none],
        np.r_[program.most, anywhere],
        np.r_[program.ceiling, anywhere],
    ), bends
