"""The elements' quadratic models joined in one QP, and the search along its step."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from openmdao_atc.methods.base import SHORTEST_REACH
from openmdao_atc.methods.copies import Copies
from openmdao_atc.methods.state import State
from openmdao_atc.numerics import curvature, qp
from openmdao_atc.numerics.arrays import Vector, excess, join, largest
from openmdao_atc.numerics.curvature import Hessian
from openmdao_atc.numerics.local import Sample

# All weights and curvatures here are multiples of the *level*, the size of the objective's slope.
# A multiplier may reach `_GROWTH * previous + _JUMP`. Unbounded, one bad linearization throws it
# so far that the next subproblems and Hessians are useless.
_GROWTH, _JUMP, _LARGEST_MULTIPLIER = 3.0, 10.0, 1e6
# The merit function's penalty. Much stiffer, and good steps along curved constraints are refused.
_MERIT_STIFFNESS = 10.0
# Copies may move further than the design variables that drive them.
_COPY_REACH = 2.0
# The share of the promised gain below which a step is refused, and below which it is re-aimed.
_ENOUGH, _DISAPPOINTING = 0.05, 0.7
_BACKTRACKS = 10
_MOTIONLESS = 1e-10
# An error in a copy matters once, at its price, it comes to this many levels.
_PRICEY = 3.0
# A positive variable loses at most this share of itself in a step, until it is this small.
_SHRINK, _LEAST_SIZE = 0.6, 0.02
# A response that misses its linear model by this share of its value takes its copies along.
_ASTRAY, _SWEEPS = 0.3, 3


@dataclass(frozen=True)
class Step:
    """An accepted step."""

    samples: list[Sample]
    free: Vector
    #: Per slot, its target and its size.
    targets: Vector
    target_sizes: Vector
    #: For the network's rows, then the elements' constraints.
    multipliers: Vector
    #: The share of the QP's step that was taken, and that step's relative length.
    share: float
    full_length: float
    #: The merit function's fall, real and predicted.
    gain: float
    promised: float


def lagrangian_weights(state: State, multipliers: Vector) -> list[Vector]:
    """Per element, the weights of its stacked functions in the Lagrangian."""
    network = state.network
    prices, local = network.matrix.T @ multipliers[: network.rows], multipliers[network.rows :]
    return [
        np.r_[1.0, local[span], prices[slots]]
        for span, slots in zip(state.constraint_spans, network.slots)
    ]


class JointModel:
    def __init__(self, state: State, multipliers: Vector, radius: float) -> None:
        network, domains, samples, free = (
            state.network,
            state.elements.domains,
            state.samples,
            state.free,
        )
        self._state, self._multipliers = state, multipliers
        self._copies = copies = Copies(state)
        #: Per variable, a large but plausible change from here.
        self.sizes = np.maximum(1.0, np.abs(state.point))
        # What its bounds keep positive, like a thickness, acts through its ratio to itself.
        positive = join((domain.lower > 0 for domain in domains), bool)
        self.sizes[positive] = np.clip(2 * state.point, _LEAST_SIZE, self.sizes)[positive]
        self.sizes[copies.variables] = copies.sizes(state, self._with_last_copies())
        self._rows = rows = qp.linearize(network, domains, samples, free)
        self._gradient = np.r_[join(sample.jacobian[0] for sample in samples), np.zeros(free.size)]
        self.level = self._level()
        self.row_sizes = self._row_sizes()
        is_design = join((domain.is_design for domain in domains), bool)
        bounds = qp.step_bounds(
            network,
            domains,
            samples,
            free,
            radius * self.sizes * np.where(is_design, 1, _COPY_REACH),
        )
        lowest = np.where(positive, -np.maximum(_SHRINK * state.point, _LEAST_SIZE), -np.inf)
        bounds[0][: lowest.size] = np.maximum(bounds[0][: lowest.size], lowest)
        unit = self.level / self.row_sizes
        ceiling = np.minimum(
            _GROWTH * np.abs(multipliers) + _JUMP * unit, _LARGEST_MULTIPLIER * unit
        )
        length = float(np.clip(state.memory["length"], SHORTEST_REACH, 1.0))
        self._program = qp.Program(self._gradient, rows, bounds, ceiling, length, self.level)
        self._stiffness = _MERIT_STIFFNESS * self.level / self.row_sizes**2
        self._hessian = self._estimate_hessian()

    def search(self) -> Step | None:
        """None if the QP fails, or no length of its step lowers the merit function."""
        if (solution := self._program.solve(self._hessian)) is None:
            return None
        self._multipliers = solution.multipliers
        rows, straight, state = self._rows, solution.step.copy(), self._state
        for span in state.variable_spans:  # An element that stays put needs no new analysis.
            straight[span] *= largest(straight[span] / self.sizes[span]) > _MOTIONLESS
        noise = 1e-13 * (self.level + abs(state.objective))
        trial, promised = self._try(straight), self._promise(straight)

        # Where the rows' curvature spoils the step, aim again at what the trial showed.
        bend = np.zeros(straight.size)
        if trial:
            off = largest(excess(trial.values, rows.lower, rows.upper) / self.row_sizes)
            if off > 0.3 * state.tol and (
                trial.gain < _DISAPPOINTING * promised or off < 1e3 * state.tol
            ):
                corrected = self._program.solve(
                    self._hessian, trial.values - rows.values - rows.matrix @ straight
                )
                second = corrected and self._try(corrected.step)
                if corrected and second and second.gain > trial.gain - 0.1 * abs(promised):
                    bend, trial = corrected.step - straight, second

        share = 1.0
        for _ in range(_BACKTRACKS):
            if trial and trial.gain >= _ENOUGH * promised - noise:
                return self._accept(trial, share, straight, promised)
            slope = 1e3 * self._promise(1e-3 * share * straight)
            fitted = (
                0.5 * slope / (slope - trial.gain) if trial and slope > max(trial.gain, 0) else 0.3
            )
            share *= float(np.clip(fitted, 0.1, 0.5))
            trial, promised = (
                self._try(share * straight + share**2 * bend),
                self._promise(share * straight),
            )
        return None

    def _precisions(self) -> Vector:
        """Per copy, the error that matters: its size, or less where its price is high."""
        copies, network = self._copies, self._state.network
        prices = np.abs(network.matrix.T @ self._multipliers[: network.rows])[copies.slots]
        sizes = self.sizes[copies.variables]
        return sizes / np.maximum(1.0, prices * sizes / (_PRICEY * self.level))

    def _with_last_copies(self) -> Vector:
        sizes = self.sizes.copy()
        sizes[self._copies.variables] = self._state.memory["sizes"][self._copies.variables]
        return sizes

    def _accept(self, trial: "_Trial", share: float, step: Vector, promised: float) -> Step:
        copies, targets = self._copies, join(sample.slots for sample in trial.samples)
        targets[copies.slots] = targets[copies.sources]
        sizes = np.maximum(1.0, np.abs(targets))
        sizes[copies.slots] = sizes[copies.sources] = self._precisions()
        length = largest(step[: self.sizes.size] / self.sizes)
        return Step(
            trial.samples,
            trial.free,
            targets,
            sizes,
            self._multipliers,
            share,
            length,
            trial.gain,
            promised,
        )

    def _estimate_hessian(self) -> Hessian:
        state, free = self._state, np.zeros(self._state.free.size)
        weights = lagrangian_weights(state, self._multipliers)
        parts = zip(state.histories, weights, state.variable_spans)
        blocks = [curvature.estimate(h, w, self.level, self.sizes[span]) for h, w, span in parts]
        known = [{sample.x.tobytes(): sample for sample in history} for history in state.histories]
        visited = []
        for point in state.memory["path"]:
            samples = [
                k.get(x.tobytes()) for k, x in zip(known, qp.element_steps(point, state.samples))
            ]
            gradients = [w @ sample.jacobian for w, sample in zip(weights, samples) if sample]
            if len(gradients) == len(samples):
                visited.append((np.r_[point, free], np.r_[join(gradients), free]))
        pairs = [(b[0] - a[0], b[1] - a[1]) for a, b in pairwise(visited)]
        return Hessian.of(qp.blocks([*blocks, np.diag(free)]), pairs)

    def _row_sizes(self) -> Vector:
        """A link is measured against its value, a constraint against its slope or its slack."""
        state, rows, links = self._state, self._rows, self._state.network.rows
        slopes = np.sqrt(rows.matrix.power(2) @ np.r_[self.sizes**2, np.ones(state.free.size)])
        slack = np.minimum(np.abs(rows.values - rows.lower), np.abs(rows.values - rows.upper))
        sizes = np.maximum(np.maximum(slopes, np.nan_to_num(slack, posinf=1.0)), 1e-6)
        sizes[:links] = np.maximum(1.0, np.abs(state.values[state.network.responses]))
        of_sources = np.ones(state.values.size)
        of_sources[self._copies.sources] = self._precisions()
        computed = np.flatnonzero(self._copies.row_sources >= 0)
        sizes[computed] = of_sources[self._copies.row_sources[computed]]
        return sizes

    def _level(self) -> float:
        """The objective's slope in a typical element, or near a minimum, some curvature."""
        state, last = self._state, float(self._state.memory["level"])
        if not state.round:
            return last
        slopes = []
        for history, span in zip(state.histories, state.variable_spans):
            sizes, objective = self.sizes[span], np.eye(1, history[-1].values.size)[0]
            bend = curvature.typical(curvature.secants(history[-4:], objective), sizes) or 0.0
            slopes.append(max(float(np.linalg.norm(history[-1].jacobian[0] * sizes)), 0.1 * bend))
        return float(np.clip(np.sqrt(np.mean(np.square(slopes))), max(last / 10, 1e-30), last * 10))

    def _merit(self, objective: float, values: Vector) -> float:
        """The augmented Lagrangian of all rows, at the QP's multipliers."""
        shift = self._multipliers / self._stiffness
        beyond = excess(values + shift, self._rows.lower, self._rows.upper)
        return float(objective + 0.5 * self._stiffness @ ((beyond - shift) * (beyond + shift)))

    def _promise(self, step: Vector) -> float:
        rows, change = self._rows, self._gradient @ step + 0.5 * step @ (self._hessian @ step)
        return self._merit(0.0, rows.values) - self._merit(change, rows.values + rows.matrix @ step)

    def _predict_slots(self, step: Vector) -> Vector:
        samples = self._state.samples
        return join(s.predict(d).slots for s, d in zip(samples, qp.element_steps(step, samples)))

    def _evaluate(self, step: Vector) -> list[Sample] | None:
        """The elements after this step, with no copy left far from its response."""
        state, copies = self._state, self._copies
        x, predicted = (
            state.point + step[: self.sizes.size],
            self._predict_slots(step)[copies.sources],
        )
        precisions = self._precisions()
        for _ in range(1 + _SWEEPS):
            bounded = zip(state.variable_spans, state.elements.domains)
            found = state.elements.evaluate(
                [np.clip(x[span], d.lower, d.upper) for span, d in bounded]
            )
            slots = join(
                new.slots if new else np.nan * old.slots for new, old in zip(found, state.samples)
            )
            responses = slots[copies.sources]
            missed = np.nan_to_num(responses - predicted)
            if not (
                np.abs(missed) > _ASTRAY * np.clip(np.abs(responses), 1e-3 * precisions, precisions)
            ).any():
                break
            x[copies.variables] += missed
            predicted += missed
        samples = [sample for sample in found if sample]
        return samples if len(samples) == len(found) else None

    def _try(self, step: Vector) -> "_Trial | None":
        state = self._state
        if (samples := self._evaluate(step)) is None:
            return None
        free = np.clip(
            state.free + step[self.sizes.size :], state.network.lower, state.network.upper
        )
        values, change = (
            qp.row_values(state.network, samples, free),
            sum(s.objective for s in samples) - state.objective,
        )
        return _Trial(
            samples, free, values, self._merit(0.0, self._rows.values) - self._merit(change, values)
        )


@dataclass(frozen=True)
class _Trial:
    samples: list[Sample]
    free: Vector
    values: Vector
    gain: float
