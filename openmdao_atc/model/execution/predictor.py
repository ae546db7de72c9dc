"""Start an element's solvers from its states' tangent, which saves them an iteration or two."""

from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import SuperLU

from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.model.derivatives.partials import Partials
from openmdao_atc.numerics.arrays import Indices, Vector
from openmdao_atc.numerics.factors import factorize

# The share of its value that a state may lose. A flow or a temperature then keeps its sign.
_MOST_LOSS = 0.5


class Predictor:
    def __init__(self, partials: Partials, variables: Indices, computed: Indices) -> None:
        self._direct = partials.block(computed, variables)
        self._square = partials.block(computed, computed)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_lu"}

    def after(self, states: Vector, step: Vector) -> Vector:
        if not (self._lu and step.any()):
            return states
        change = np.nan_to_num(-self._lu.solve(self._direct @ step), posinf=0.0, neginf=0.0)
        most = np.where(change * states < 0, _MOST_LOSS * np.abs(states), np.inf)
        return states + np.clip(change, -most, most)

    @cached_property
    def _lu(self) -> SuperLU | None:
        with suppress(AnalysisFailure):
            return factorize(self._square)
        return None
