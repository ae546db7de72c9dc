"""Propagate the codes' noise linearly, to what depends on their outputs."""

import numpy as np

from openmdao_atc.model.derivatives.partials import NOISE, Partials
from openmdao_atc.model.derivatives.totals import Totals
from openmdao_atc.numerics.arrays import Indices, Matrix

# Beyond this many noisy outputs, as many random combinations stand for them, to bound the cost.
_SAMPLES = 8


def noise_effects(
    partials: Partials, computed: Indices, results: Indices, states: Indices
) -> Matrix:
    """Rows as in `Totals`. The norm of a row, or of a combination of rows, is its noise."""
    noisy = partials.only(partials.columns == NOISE)
    count = min(noisy.rows.size, _SAMPLES)
    if not count:
        return np.zeros((results.size + states.size, 0))
    combinations = np.eye(count)
    if noisy.rows.size > count:
        combinations = (
            np.random.default_rng(0).choice([-1, 1], (noisy.rows.size, count)) / count**0.5
        )
    columns = NOISE - count + np.arange(count)
    seeds = Partials(
        noisy.rows.repeat(count),
        np.tile(columns, noisy.rows.size),
        (noisy.values[:, None] * combinations).ravel(),
    )
    return Totals(columns, computed, results, states)(Partials.merge([partials, seeds])).toarray()
