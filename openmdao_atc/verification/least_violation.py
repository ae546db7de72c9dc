"""Look beyond a conflict for a design that violates far less, if only by trading violations."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from openmdao_atc.errors import AnalysisFailure, OutOfRuns
from openmdao_atc.model.execution.whole import Whole
from openmdao_atc.nlp.check.evidence import unmoved
from openmdao_atc.numerics.arrays import Matrix, Sparse, Vector
from openmdao_atc.verification.program import WholeProgram

# The share of the violation that counts as far less. Splitting one between two rows leaves 0.71.
_FAR_LESS = 0.7
# The share that counts as none.
_GONE = 1e-3
# The most solves of the whole model, and the most variables for dense algebra.
_SOLVES, _DENSE = 40, 200


@dataclass(frozen=True)
class Lesser:
    #: The model's entries there.
    values: Vector
    #: It violates next to nothing, or less than convex constraints could: the conflict was a dip.
    is_beyond_dip: bool


def find_lesser_violation(whole: Whole, scales: Vector) -> Lesser | None:
    """From the model's design, at which it is left. `scales` has a large change per variable."""
    before = whole.model.snapshot()
    try:
        whole.model.run()
        return _Descent(whole, scales).run()
    except (AnalysisFailure, OutOfRuns, np.linalg.LinAlgError):
        return None
    finally:
        whole.model.restore(before)


class _Descent:
    """Least squares of the violations, each in units of its constraint's slope."""

    def __init__(self, whole: Whole, scales: Vector) -> None:
        self._whole, self._start, self._values = whole, whole.design, whole.values()
        self._jacobian, self._limits = whole.anchor(), WholeProgram(whole).limits
        self._bounds = np.minimum(whole.lower, self._start), np.maximum(whole.upper, self._start)
        self._moves = (scales > 0) & (whole.upper - whole.lower > 1e-9 * scales)
        self._scales = scales * self._moves
        slopes = self._jacobian.scaled(1.0, self._scales).row_norms()
        self._weights = 1 / np.where(slopes > 0, slopes, unmoved(self._values))
        self._weights /= self._norm(self._values) or 1.0
        self._least, self._best = self._norm(self._values), self._start
        self._latest = self._values

    def run(self) -> Lesser | None:
        whole, moves = self._whole, self._moves
        if not (moves.any() and 0 < self._least < np.inf):
            return None
        # The start is all ones, since SciPy takes its first trust radius from the start's norm.
        box = [1 + (bound - self._start)[moves] / self._scales[moves] for bound in self._bounds]
        least_squares(
            self._signed_violations, np.ones(moves.sum()), self._slopes, box, max_nfev=_SOLVES
        )
        if self._least > _FAR_LESS or whole.kept is None:
            return None
        linear = self._norm(self._values + self._jacobian @ (self._best - self._start))
        return Lesser(whole.kept, self._least < max(_FAR_LESS * linear, _GONE))

    def _norm(self, values: Vector) -> float:
        return float(np.linalg.norm(self._weights * self._limits.signed_violations(values)))

    def _signed_violations(self, z: Vector) -> Vector:
        x = self._start.copy()
        x[self._moves] += self._scales[self._moves] * (z - 1)
        try:
            self._latest = self._whole.evaluate(x := np.clip(x, *self._bounds))
        except AnalysisFailure:
            if np.allclose(z, 1):
                raise
            return np.full(self._values.size, np.inf)  # SciPy then shortens the step.
        if (norm := self._norm(self._latest)) < self._least:
            self._least, self._best = norm, x
            self._whole.keep()
        return self._weights * self._limits.signed_violations(self._latest)

    def _slopes(self, _: Vector) -> Matrix | Sparse:
        lower, upper = self._limits.row_lower, self._limits.row_upper
        counts = (self._latest <= lower) | (self._latest >= upper)
        found = self._whole.linearize().scaled(self._weights * counts, self._scales)
        if not np.isfinite(found.values).all():
            raise AnalysisFailure("a slope is NaN or infinite")
        found = found.with_columns(self._moves)
        return found.toarray() if found.shape[1] <= _DENSE else found.tocsr()
