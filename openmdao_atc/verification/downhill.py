"""Look for a better design where the slopes show none: at a saddle, a maximum or an inflection.

Probes go both ways along the constraints that have a price. A descent method stops at a saddle only
if it never tried the direction that leads down, and it creeps up to an inflection along the flat
one. So the probes go across the run's steps, and along its last. Where there was no run, or it kept
to a subspace, Lanczos's (1950) iteration finds the direction of least curvature from gradients.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.numerics.arrays import Matrix, Vector, excess, largest
from openmdao_atc.numerics.program import Program
from openmdao_atc.numerics.quadratic import WorkingSet
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.verification.approach import Approach
from openmdao_atc.verification.inquiry import Inquiry

# The share of a variable's range that a probe moves it by. Over less, a cubic gains too little.
_STEP = 0.05
# A probe that gains, but less than may remain, is repeated this much further out.
_FURTHER = 4.0
# The most gradients for Lanczos's iteration.
_LANCZOS = 12
# Up to so many directions, values alone give the curvature.
_FEW = 3
# A shorter step has the direction of its rounding errors.
_SHORTEST = 1e-5
# A limit holds the probes if leaving it would cost this share of what may be gained.
_HOLDS = 10.0


class Downhill:
    """Steps are in `scales`. A better design is left with the inquiry."""

    def __init__(self, inquiry: Inquiry, approach: Approach | None) -> None:
        evidence, self._weights = inquiry.evidence, inquiry.bound.weights
        self._inquiry, self._base, limits = inquiry, evidence.base, evidence.limits
        base, self._allowance = self._base, evidence.allowed * inquiry.bound.worth
        # A variable that stands at zero has no length of its own.
        wide = np.minimum(np.maximum(evidence.extent.travel, limits.nominal), limits.width)
        scales = np.maximum(evidence.magnitudes, np.minimum(wide, inquiry.bound.reaches))
        self._scales = scales
        self._past = [design - base.x for design in approach.designs] if approach else []

        matrix = base.jacobian.scaled(1.0, scales)
        norms = self._norms = np.maximum(matrix.row_norms(), 1e-300)
        cost = _HOLDS * self._allowance / _STEP
        is_held = (np.abs(self._weights) * norms > cost) | (limits.row_lower == limits.row_upper)
        is_held[0] = False
        met, slope = base.values - evidence.excesses, self._weights @ base.jacobian
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            least = np.nan_to_num(np.minimum(limits.lower - base.x, 0) / scales, neginf=-np.inf)
            most = np.nan_to_num(np.maximum(limits.upper - base.x, 0) / scales, posinf=np.inf)
            lower, upper = (limits.row_lower - met) / norms, (limits.row_upper - met) / norms
        is_pinned = np.abs(slope) * scales > cost
        is_pinned &= np.where(slope > 0, -least, most) < 1e-3
        is_pinned |= least == most
        self._program = Program(
            np.zeros(scales.size),
            Triplets.diagonal(np.ones(scales.size)),
            matrix.scaled(1 / norms),
            np.where(is_held, 0.0, lower),
            np.where(is_held, 0.0, upper),
            np.where(is_pinned, 0.0, least),
            np.where(is_pinned, 0.0, most),
            np.full(norms.size, 1e3),
        )
        self._working_set = WorkingSet(self._program, is_held, is_pinned)

    def search(self) -> None:
        randoms = np.random.default_rng(1).standard_normal((_FEW + 1, self._scales.size))
        free = np.array([self._along(random) for random in randoms])
        if largest(free) < 1e-6:
            return
        tried, is_confined = self._tried()
        _, singular, across = np.linalg.svd(free - free @ tried @ tried.T, full_matrices=False)
        across = across[singular > 1e-6 * largest(free)]
        directions = [self._along(-step / self._divisors) for step in self._past[-1:]]
        with suppress(AnalysisFailure, np.linalg.LinAlgError):
            if len(across) > 1 and is_confined:
                across = self._by_gradients(across[0])[None]
            elif 1 < len(across) <= _FEW:
                across = self._by_values(across)[None]
        for direction in (d for d in [*across[:1], *directions] if largest(d)):
            for sign in (1.0, -1.0):
                with suppress(AnalysisFailure):
                    if self._gains(sign * _STEP * direction / largest(direction)):
                        return

    @property
    def _divisors(self) -> Vector:
        return np.where(self._scales > 0, self._scales, np.inf)

    def _along(self, direction: Vector) -> Vector:
        """The part that keeps to the limits that hold."""
        return self._working_set.step(-direction)[0]

    def _tried(self) -> tuple[Matrix, bool]:
        """A basis of the run's last steps, and whether all its steps kept to a subspace."""
        offsets = [step / self._divisors for step in self._past]
        steps = np.array([self._along(own) for own in offsets]).reshape(-1, self._scales.size)
        lengths = np.linalg.norm(steps, axis=1)
        is_real = lengths > _SHORTEST
        steps = steps[is_real] / lengths[is_real, None]
        # Further off, the constraints' curvature would pass for a direction.
        is_near = np.array([largest(own) < 0.1 for own in offsets], bool)[is_real]
        _, singular, basis = np.linalg.svd(steps[is_near], full_matrices=False)
        slopes = np.abs(self._weights) @ abs(self._base.jacobian)
        is_still = ~np.any(self._past, axis=0) & ~self._working_set.pinned & (slopes == 0)
        rank = np.linalg.matrix_rank(steps, 1e-9) if len(steps) else 0
        return basis[singular > 0.03].T, bool(rank < max(len(steps), 2) or is_still.any())

    def _by_values(self, basis: Matrix) -> Vector:
        """The direction of least curvature among these few."""
        base, program, bends = self._base, self._program, np.zeros((len(basis), len(basis)))
        for i, j in zip(*np.triu_indices(len(basis))):
            step = np.clip(0.1 * _STEP * (basis[i] + basis[j]), program.least, program.most)
            linear = base.values + base.jacobian @ (step * self._scales)
            bends[i, j] = bends[j, i] = self._weights @ (self._evaluate(step) - linear)
        own = bends.diagonal() / 4
        return np.linalg.eigh(bends - own - own[:, None])[1][:, 0] @ basis

    def _by_gradients(self, first: Vector) -> Vector:
        """The direction of least curvature that Lanczos's iteration finds from this one."""
        basis, products, direction = [first / np.linalg.norm(first)], [], first
        with suppress(AnalysisFailure):
            for _ in range(_LANCZOS):
                products.append(self._bent(basis[-1]))
                known = np.array(basis)
                inner = known @ np.array(products).T
                bends, blends = np.linalg.eigh(inner + inner.T)
                direction = blends[:, 0] @ known
                if bends[0] * _STEP**2 < -8 * self._allowance:
                    break
                new = products[-1] - (known @ products[-1]) @ known
                new = self._along(new - (known @ new) @ known)
                if np.linalg.norm(new) <= 1e-3 * np.linalg.norm(products[-1]):
                    break
                basis.append(new / np.linalg.norm(new))
        return direction

    def _bent(self, direction: Vector) -> Vector:
        """The Lagrangian's Hessian times this direction, from whichever side the bounds allow."""
        functions, program = self._inquiry.functions, self._program

        def slope_at(step: Vector) -> Vector:
            functions.evaluate(self._base.x + step * self._scales)
            return self._weights @ functions.linearize()

        step = 0.02 * _STEP * direction
        inside = np.clip(step, program.least, program.most)
        beyond = np.clip(inside - step, program.least, program.most)
        other = slope_at(beyond) if largest(beyond) > 1e-9 else self._weights @ self._base.jacobian
        return self._along((slope_at(inside) - other) * self._scales / (0.02 * _STEP))

    def _gains(self, step: Vector) -> bool:
        base, evidence = self._base, self._inquiry.evidence
        for length in (1.0, _FURTHER):
            if (found := self._nearest(self._program, length * step)) is None:
                return False
            values = self._evaluate(found)
            gain = (
                self._weights @ (base.values - values) - np.abs(self._weights) @ evidence.rounding
            )
            if gain > self._allowance:
                return self._is_better(found, values)
            if gain < 1e-3 * self._allowance:
                break
        return False

    def _is_better(self, step: Vector, values: Vector) -> bool:
        """Once it is moved back onto the constraints, which bend away from the step."""
        base, evidence, program = self._base, self._inquiry.evidence, self._program
        for _ in range(4):
            off = excess(values, evidence.limits.row_lower, evidence.limits.row_upper)
            off = np.maximum(np.abs(off) - np.abs(evidence.excesses) - evidence.rounding, 0.0)
            gain = base.values[0] - values[0] - np.abs(self._weights) @ off
            if gain > self._allowance and (off <= 1e-3 * _STEP**2 * self._norms).all():
                self._inquiry.refute(base.x + step * self._scales, float(gain))
                return True
            missed = (values - base.values) / self._norms - program.matrix @ step
            moved = replace(program, lower=program.lower - missed, upper=program.upper - missed)
            if (corrected := self._nearest(moved, step)) is None:
                break
            step, values = corrected, self._evaluate(corrected)
        return False

    def _evaluate(self, step: Vector) -> Vector:
        return self._inquiry.functions.evaluate(self._base.x + step * self._scales)

    def _nearest(self, program: Program, step: Vector) -> Vector | None:
        """The step within the linearized limits that is most like this one, if any is left."""
        beyond = excess(program.matrix @ step, program.lower, program.upper)
        if largest(np.r_[beyond, excess(step, program.least, program.most)]) <= 1e-10:
            return np.clip(step, program.least, program.most)
        solution = replace(program, gradient=-step).solve(_STEP)
        return solution.step if solution and largest(solution.step) > 1e-3 * _STEP else None
