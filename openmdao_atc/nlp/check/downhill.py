"""Look for a better design where the slopes show none: at a saddle, a maximum or an inflection.

Probes go both ways along the strongly active constraints. A descent method stops at a saddle only
if it never tried the direction that leads down, and it creeps up to an inflection along the flat
one. So the probes go across the run's steps, and along its last. Where there was no run, or it kept
to a subspace, Lanczos's (1950) iteration finds the direction of least curvature from gradients.
"""

from contextlib import suppress

import numpy as np

from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.nlp.check.approach import Approach
from openmdao_atc.nlp.check.inquiry import Inquiry
from openmdao_atc.nlp.check.tangents import STEP, Tangents
from openmdao_atc.numerics.arrays import Matrix, Vector, largest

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
        self._inquiry, self._base = inquiry, evidence.base
        self._allowance = evidence.allowed * inquiry.bound.objective_reference
        self._past = [design - self._base.x for design in approach.designs] if approach else []
        # A variable that stands at zero has no length of its own.
        limits = evidence.limits
        wide = np.minimum(np.maximum(evidence.extent.travel, limits.nominal), limits.width)
        scales = np.maximum(evidence.lengths, np.minimum(wide, inquiry.bound.radii))
        self._tangents = Tangents(inquiry, _HOLDS * self._allowance / STEP, scales)
        self._scales, self._along = self._tangents.scales, self._tangents.along

    def search(self) -> None:
        randoms = np.random.default_rng(1).standard_normal((_FEW + 1, self._scales.size))
        free = np.array([self._along(random) for random in randoms])
        if largest(free) < 1e-6:
            return
        tried, is_confined = self._tried(free)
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
                    if self._gains(sign * STEP * direction / largest(direction)):
                        return

    @property
    def _divisors(self) -> Vector:
        return np.where(self._scales > 0, self._scales, np.inf)

    def _tried(self, free: Matrix) -> tuple[Matrix, bool]:
        """A basis of the run's last steps, and whether all its steps kept to a subspace.

        `free` has random directions along the constraints.
        """
        offsets = [step / self._divisors for step in self._past]
        steps = np.array([self._along(own) for own in offsets]).reshape(-1, self._scales.size)
        lengths = np.linalg.norm(steps, axis=1)
        is_real = lengths > _SHORTEST
        steps = steps[is_real] / lengths[is_real, None]
        # Further off, the constraints' curvature would pass for a direction.
        is_near = np.array([largest(own) < 0.1 for own in offsets], bool)[is_real]
        _, singular, basis = np.linalg.svd(steps[is_near], full_matrices=False)
        slopes = np.abs(self._weights) @ abs(self._base.jacobian)
        is_still = ~np.any(self._past, axis=0) & ~self._tangents.working_set.pinned & (slopes == 0)
        rank = np.linalg.matrix_rank(steps, 1e-9) if len(steps) else 0
        spans_all = len(steps) > 1 and np.linalg.matrix_rank(np.vstack([steps, free]), 1e-9) == rank
        is_confined = (rank < max(len(steps), 2) and not spans_all) or is_still.any()
        return basis[singular > 0.03].T, bool(is_confined)

    def _by_values(self, basis: Matrix) -> Vector:
        """The direction of least curvature among these few."""
        base, program, curvatures = (
            self._base,
            self._tangents.program,
            np.zeros((len(basis), len(basis))),
        )
        for i, j in zip(*np.triu_indices(len(basis))):
            step = np.clip(0.1 * STEP * (basis[i] + basis[j]), program.least, program.most)
            linear = base.values + base.jacobian @ (step * self._scales)
            curvatures[i, j] = curvatures[j, i] = self._weights @ (
                self._tangents.evaluate(step) - linear
            )
        own = curvatures.diagonal() / 4
        return np.linalg.eigh(curvatures - own - own[:, None])[1][:, 0] @ basis

    def _by_gradients(self, first: Vector) -> Vector:
        """The direction of least curvature that Lanczos's iteration finds from this one."""
        basis, products, direction = [first / np.linalg.norm(first)], [], first
        with suppress(AnalysisFailure):
            for _ in range(_LANCZOS):
                products.append(self._tangents.hessian_product(basis[-1], 0.02 * STEP))
                known = np.array(basis)
                inner = known @ np.array(products).T
                curvatures, blends = np.linalg.eigh(inner + inner.T)
                direction = blends[:, 0] @ known
                if curvatures[0] * STEP**2 < -8 * self._allowance:
                    break
                new = products[-1] - (known @ products[-1]) @ known
                new = self._along(new - (known @ new) @ known)
                if np.linalg.norm(new) <= 1e-3 * np.linalg.norm(products[-1]):
                    break
                basis.append(new / np.linalg.norm(new))
        return direction

    def _gains(self, step: Vector) -> bool:
        base, evidence = self._base, self._inquiry.evidence
        for length in (1.0, _FURTHER):
            if (found := self._tangents.nearest(length * step)) is None:
                return False
            values = self._tangents.evaluate(found)
            gain = (
                self._weights @ (base.values - values) - np.abs(self._weights) @ evidence.rounding
            )
            if gain > self._allowance:
                return self._tangents.is_better(found, values, self._allowance)
            if gain < 1e-3 * self._allowance:
                break
        return False
