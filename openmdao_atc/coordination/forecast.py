"""What the elements' linear models foresee, for methods that have no joint model of their own."""

import numpy as np

from openmdao_atc.methods.state import State
from openmdao_atc.numerics.arrays import Vector, largest
from openmdao_atc.numerics.program import Program
from openmdao_atc.numerics.sample import Sample
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.scaling.functions import joint_sizes
from openmdao_atc.scaling.influence import worth

# The curvature that the forecast assumes, relative to the objective. It only times the check.
_FLATNESS = 1e-2
# How far, in sizes, the linear models may reach for a feasible point.
_REACH = 100.0


class Forecast:
    def __init__(self, state: State, samples: list[Sample], sizes: Vector) -> None:
        """`samples` are the state's, with derivatives."""
        joint = self._joint = state.joint
        self._state, self._sizes = state, sizes
        self._point, self._values = (
            joint.point(samples, state.free),
            joint.values(samples, state.free),
        )
        jacobian, self._excesses = joint.jacobian(samples), joint.excess(self._values)
        self._row_sizes = joint_sizes(joint, jacobian, sizes, self._excesses)
        self._matrix, self._gradient = (
            jacobian.scaled(1 / self._row_sizes, sizes),
            jacobian.row(0) * sizes,
        )

    def gain(self) -> float:
        """Relative to the objective."""
        state, joint, swing = self._state, self._joint, float(np.abs(self._gradient).sum())
        value = self._values[0] + state.meaning.constant
        size = worth(
            value,
            max(swing, 1e-2 * state.meaning.level),
            max(swing, state.meaning.level),
            state.meaning.level,
            state.tol,
        )
        flatness = _FLATNESS * max(size, largest(self._gradient)) / size
        diagonal = np.where(joint.follows, 1e-10, flatness / np.bincount(joint.kin)[joint.kin])
        gradient = self._gradient / size
        program = self._program(gradient, diagonal, self._values - self._excesses, 1e6)
        if (solution := program.solve(1e-2)) is None:
            return np.inf
        step, priced = solution.step, solution.multipliers @ (self._excesses / self._row_sizes)
        return float(-gradient @ step - 0.5 * diagonal @ step**2 + abs(priced))

    def unmendable_share(self) -> float:
        """Of the violation, as the linear models have it."""
        now, none = np.abs(self._excesses / self._row_sizes).sum(), 0 * self._gradient
        solution = self._program(none, none + 1e-6 * now, self._values, 1.0).solve()
        return float(np.abs(solution.unmet).sum() / now) if solution and now else 0.0

    def _program(
        self, gradient: Vector, diagonal: Vector, values: Vector, ceiling: float
    ) -> Program:
        joint = self._joint
        return Program(
            gradient,
            Triplets.diagonal(diagonal),
            self._matrix,
            (joint.row_lower - values) / self._row_sizes,
            (joint.row_upper - values) / self._row_sizes,
            np.clip((joint.lower - self._point) / self._sizes, -_REACH, 0.0),
            np.clip((joint.upper - self._point) / self._sizes, 0.0, _REACH),
            np.full(values.size, ceiling),
        )
