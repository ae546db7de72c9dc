"""The elements' quadratic models joined in one QP, and the search along its step."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from openmdao_atc.methods.base import SHORTEST_REACH
from openmdao_atc.methods.measure import LEAST_SIZE, Measure
from openmdao_atc.methods.state import State
from openmdao_atc.numerics import curvature, qp
from openmdao_atc.numerics.arrays import Vector, excess, join, largest
from openmdao_atc.numerics.curvature import Hessian
from openmdao_atc.numerics.local import Sample

# A multiplier may reach `_GROWTH * previous + _JUMP`. Unbounded, one bad linearization throws it
# so far that the next subproblems and Hessians are useless.
_GROWTH, _JUMP, _LARGEST_MULTIPLIER = 3.0, 10.0, 1e6
# The merit function's penalty. Much stiffer, and good steps along curved constraints are refused.
_MERIT_STIFFNESS = 10.0
# Copies may move further than the design variables that drive them.
_COPY_REACH = 2.0
# A positive variable loses at most this share of itself in a step, or it lands on its bound,
# where the model is least like its linearization.
_SHRINK = 0.6
# The share of the promised gain below which a step is refused, and below which it is re-aimed.
_ENOUGH, _DISAPPOINTING = 0.05, 0.7
_BACKTRACKS = 10
# An element whose step is shorter stays put, and needs no new analysis.
_MOTIONLESS = 1e-10
# A response that misses its linear model by this share of its value takes its copies along.
_ASTRAY, _SWEEPS = 0.3, 3


@dataclass(frozen=True)
class Trial:
    """The elements after a step."""

    samples: list[Sample]
    free: Vector
    rows: Vector
    #: By how much the merit function has fallen.
    gain: float


@dataclass(frozen=True)
class Step:
    trial: Trial
    #: The share of the QP's step that was taken, and that step's relative length.
    share: float
    full_length: float
    #: The gain that the model predicted.
    promised: float


class JointModel:
    def __init__(self, state: State, measure: Measure, multipliers: Vector, radius: float) -> None:
        self._state, self._measure = state, measure
        #: For the network's rows, then the elements' constraints. A search replaces them.
        self.multipliers = multipliers
        self._rows = qp.linearize(state.network, state.elements.domains, state.samples, state.free)
        self._gradient = np.r_[join(s.jacobian[0] for s in state.samples), 0 * state.free]
        self.row_sizes = measure.of_rows(self._rows, multipliers)
        self._stiffness = _MERIT_STIFFNESS * measure.level / self.row_sizes**2
        self._hessian = self._estimate_hessian()
        unit = measure.level / self.row_sizes
        ceiling = np.minimum(
            _GROWTH * np.abs(multipliers) + _JUMP * unit, _LARGEST_MULTIPLIER * unit
        )
        length = float(np.clip(state.memory["length"], SHORTEST_REACH, 1.0))
        self._program = qp.Program(
            self._gradient, self._rows, self._bounds(radius), ceiling, length, measure.level
        )

    def search(self) -> Step | None:
        """None if the QP fails, or no length of its step lowers the merit function."""
        if (solution := self._program.solve(self._hessian)) is None:
            return None
        state, sizes, straight = self._state, self._measure.sizes, solution.step.copy()
        self.multipliers = solution.multipliers
        for span in state.variable_spans:
            straight[span] *= largest(straight[span] / sizes[span]) > _MOTIONLESS
        noise = 1e-13 * (self._measure.level + abs(state.objective))
        trial, bend = self._aim(straight)
        share = 1.0
        for _ in range(_BACKTRACKS):
            promised = self._promise(share * straight)
            if trial and trial.gain >= _ENOUGH * promised - noise:
                return Step(trial, share, largest(straight[: sizes.size] / sizes), promised)
            slope = 1e3 * self._promise(1e-3 * share * straight)
            if trial and slope > max(trial.gain, 0):  # The least of a parabola.
                share *= float(np.clip(0.5 * slope / (slope - trial.gain), 0.1, 0.5))
            else:
                share *= 0.3
            trial = self._try(share * straight + share**2 * bend)
        return None

    def _aim(self, straight: Vector) -> tuple[Trial | None, Vector]:
        """Try the step. Where the rows' curvature spoils it, aim again by what the trial showed."""
        rows, tol = self._rows, self._state.tol
        trial, promised = self._try(straight), self._promise(straight)
        if trial:
            off = largest(excess(trial.rows, rows.lower, rows.upper) / self.row_sizes)
            # Close to the end, the correction may be all that agreement still needs.
            if off > 0.3 * tol and (trial.gain < _DISAPPOINTING * promised or off < 1e3 * tol):
                missed = trial.rows - rows.values - rows.matrix @ straight
                if corrected := self._program.solve(self._hessian, missed):
                    second = self._try(corrected.step)
                    if second and second.gain > trial.gain - 0.1 * abs(promised):
                        return second, corrected.step - straight
        return trial, 0 * straight

    def _bounds(self, radius: float) -> tuple[Vector, Vector]:
        state, measure, domains = self._state, self._measure, self._state.elements.domains
        is_design = join((domain.is_design for domain in domains), bool)
        reach = radius * measure.sizes * np.where(is_design, 1, _COPY_REACH)
        lower, upper = qp.step_bounds(state.network, domains, state.samples, state.free, reach)
        at = np.flatnonzero(measure.positive)
        lower[at] = np.maximum(lower[at], -np.maximum(_SHRINK * state.point[at], LEAST_SIZE))
        return lower, upper

    def _estimate_hessian(self) -> Hessian:
        state, measure, free = self._state, self._measure, np.zeros(self._state.free.size)
        of_links, local = np.split(self.multipliers, [state.network.rows])
        prices = state.network.matrix.T @ of_links
        places = zip(state.constraint_spans, state.network.slots)
        weights = [np.r_[1.0, local[span], prices[slots]] for span, slots in places]
        parts = zip(state.histories, weights, state.variable_spans)
        blocks = [curvature.estimate(h, w, measure.level, measure.sizes[at]) for h, w, at in parts]
        known = [{sample.x.tobytes(): sample for sample in history} for history in state.histories]
        visited = []
        for point in state.memory["path"]:
            samples = [k.get(point[span].tobytes()) for k, span in zip(known, state.variable_spans)]
            gradients = [w @ sample.jacobian for w, sample in zip(weights, samples) if sample]
            if len(gradients) == len(samples):
                visited.append((np.r_[point, free], np.r_[join(gradients), free]))
        pairs = [(b[0] - a[0], b[1] - a[1]) for a, b in pairwise(visited)]
        return Hessian.of(qp.blocks([*blocks, np.diag(free)]), pairs)

    def _merit(self, objective: float, rows: Vector) -> float:
        """The augmented Lagrangian of all rows, at the QP's multipliers."""
        shift = self.multipliers / self._stiffness
        beyond = excess(rows + shift, self._rows.lower, self._rows.upper)
        return float(objective + 0.5 * self._stiffness @ ((beyond - shift) * (beyond + shift)))

    def _promise(self, step: Vector) -> float:
        rows, change = self._rows, self._gradient @ step + 0.5 * step @ (self._hessian @ step)
        return self._merit(0.0, rows.values) - self._merit(change, rows.values + rows.matrix @ step)

    def _try(self, step: Vector) -> Trial | None:
        state, network, count = self._state, self._state.network, self._measure.sizes.size
        if (samples := self._evaluate(step[:count])) is None:
            return None
        free = np.clip(state.free + step[count:], network.lower, network.upper)
        rows = qp.row_values(network, samples, free)
        change = sum(sample.objective for sample in samples) - state.objective
        return Trial(
            samples, free, rows, self._merit(0.0, self._rows.values) - self._merit(change, rows)
        )

    def _evaluate(self, step: Vector) -> list[Sample] | None:
        """The elements after this step, with no copy left far from its response."""
        state, copies, spans = self._state, self._measure.copies, self._state.variable_spans
        x, precisions = state.point + step, self._measure.precisions(self.multipliers)
        expected = join(s.predict(step[span]).slots for s, span in zip(state.samples, spans))[
            copies.sources
        ]
        for _ in range(1 + _SWEEPS):
            points = [
                np.clip(x[at], d.lower, d.upper) for at, d in zip(spans, state.elements.domains)
            ]
            found = state.elements.evaluate(points)
            slots = (
                new.slots if new else np.nan * old.slots for new, old in zip(found, state.samples)
            )
            responses = join(slots)[copies.sources]
            missed = np.nan_to_num(responses - expected)
            allowed = _ASTRAY * np.clip(np.abs(responses), 1e-3 * precisions, precisions)
            if not (np.abs(missed) > allowed).any():
                break
            x[copies.variables] += missed
            expected += missed
        samples = [sample for sample in found if sample]
        return samples if len(samples) == len(found) else None
