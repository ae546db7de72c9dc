"""Hessian estimates from gradients that were already paid for."""

from collections.abc import Iterable
from dataclasses import dataclass
from statistics import median
from typing import TypeAlias

import numpy as np

from openmdao_atc.numerics.arrays import Matrix, Sparse, Vector
from openmdao_atc.numerics.local import Domain, Sample
from openmdao_atc.numerics.network import Pull

#: A step, and how the Lagrangian's gradient changed over it.
Secant: TypeAlias = tuple[Vector, Vector]

# Shorter steps give differences that are mostly noise.
_SHORTEST_STEP = 1e-8
# Relative to the objective's slope: the curvature assumed before an element has moved, and the
# range that is believed after it has.
_FIRST, _LEAST, _MOST = 1.0, 0.001, 30.0
# Unexplored directions are taken to be flatter than explored ones: BFGS corrects a step that is
# too long much sooner than one that is too short.
_UNEXPLORED = 0.4


def estimate(history: list[Sample], weights: Vector, slope: float, sizes: Vector) -> Matrix:
    """A convex Hessian of `weights @ functions`, where the objective's slope is about `slope`."""
    pairs = secants(history, weights)
    seen = typical(pairs[-8:], sizes)
    prior = (
        _FIRST * slope
        if seen is None
        else np.clip(_UNEXPLORED * seen, _LEAST * slope, _MOST * slope)
    )
    return _bfgs(pairs, prior / sizes**2)


def lagrangian_weights(sample: Sample, domain: Domain, pull: Pull) -> Vector:
    """The weights of the stacked functions at a subproblem's solution, by least squares."""
    values, near = sample.constraints, 1e-6
    active = (values <= domain.constraint_lower + near) | (values >= domain.constraint_upper - near)
    free = (sample.x > domain.lower + near) & (sample.x < domain.upper - near)
    multipliers = np.zeros(values.size)
    normals, gradient = (
        sample.constraint_jacobian[np.ix_(active, free)],
        sample.relaxed_gradient(pull),
    )
    multipliers[active] = np.linalg.lstsq(normals.T, -gradient[free], rcond=1e-8)[0]
    return np.r_[1.0, multipliers, pull.gradient(sample.slots)]


def secants(history: list[Sample], weights: Vector) -> list[Secant]:
    """For `weights @ functions`. Keeping whole Jacobians lets old steps count at today's prices."""
    steps = np.diff([sample.x for sample in history], axis=0)
    changes = np.diff([weights @ sample.jacobian for sample in history], axis=0)
    useful = np.linalg.norm(steps, axis=1) > _SHORTEST_STEP
    return list(zip(steps[useful], changes[useful]))


def typical(pairs: list[Secant], sizes: Vector) -> float | None:
    """The curvature along recent steps, in variables divided by `sizes`."""
    if not pairs:
        return None
    steps, changes = np.array(pairs).transpose(1, 0, 2)
    return float(median(np.abs((steps * changes).sum(axis=1)) / ((steps / sizes) ** 2).sum(axis=1)))


def _bfgs(pairs: list[Secant], prior: Vector) -> Matrix:
    """Damped BFGS from the diagonal `prior`."""
    hessian = np.diag(prior)
    for step, change in pairs:
        predicted = hessian @ step
        expected = step @ predicted
        if expected > 1e-12 * (prior * step) @ step:
            change = _damp(step, change, predicted)
            hessian += change[:, None] * (change / (step @ change))
            hessian -= predicted[:, None] * (predicted / expected)
    return hessian


@dataclass(frozen=True)
class Hessian:
    """`M.T @ blocks @ M` with `M = I + left @ right.T`: convex, and nearly sparse."""

    blocks: Sparse
    left: Matrix
    right: Matrix

    @classmethod
    def of(cls, blocks: Sparse, pairs: Iterable[Secant] = ()) -> "Hessian":
        """Apply BFGS updates for steps of the whole problem, in product form.

        Each element's block must be convex, though its true curvature often is not and cancels
        another's. So their sum is too stiff, and only these joint steps can show that.
        """
        none = np.zeros((blocks.shape[0], 0))
        hessian = cls(blocks, none, none)
        for step, change in pairs:
            length = np.linalg.norm(step)
            if length <= _SHORTEST_STEP:
                continue
            step, change = step / length, change / length
            predicted = hessian @ step
            if (expected := step @ predicted) > 0:
                change = _damp(step, change, predicted)
                ratio = np.sqrt(step @ change / expected)
                left = np.column_stack([hessian.left, hessian._mix(step)])
                right = np.column_stack([hessian.right, (change / ratio - predicted) / expected])
                hessian = cls(blocks, left, right)
        return hessian

    def _mix(self, step: Vector) -> Vector:
        return step + self.left @ (self.right.T @ step)

    def __matmul__(self, step: Vector) -> Vector:
        product = self.blocks @ self._mix(step)
        return product + self.right @ (self.left.T @ product)


def _damp(step: Vector, change: Vector, predicted: Vector) -> Vector:
    """Powell's (1978) blend of a gradient's change with its prediction, to stay convex."""
    expected, seen = step @ predicted, step @ change
    if seen >= 0.2 * expected:
        return change
    share = 0.8 * expected / (expected - seen)
    return share * change + (1 - share) * predicted
