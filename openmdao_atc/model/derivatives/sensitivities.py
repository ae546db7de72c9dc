"""Derivatives of the undecomposed model, as products with its Jacobian."""

from collections.abc import Callable

import numpy as np

from openmdao_atc.model.derivatives.partials import Partials
from openmdao_atc.model.structure.description import Structure
from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.numerics.factors import factorize

# Random steps per estimate of a norm. Each costs a solve, and a scale needs no more accuracy.
_DIRECTIONS = 8


class Sensitivities:
    """One sparse LU of all components' partials. No link or copy takes part in it."""

    def __init__(self, structure: Structure, partials: Partials) -> None:
        self._size = structure.producer.size
        self._design = np.flatnonzero(structure.is_design)
        self._computed = structure.outputs_of(structure.active)
        self._direct = partials.block(self._computed, self._design)
        square = partials.block(self._computed, self._computed)
        self._square = square
        self._lu = factorize(square) if self._computed.size else None

    def change(self, step: Vector) -> Vector:
        """Per entry, its change when the design entries move by those of `step`."""
        change = np.zeros(self._size)
        change[self._design] = step[self._design]
        if self._lu:
            change[self._computed] = -self._lu.solve(self._direct @ step[self._design])
        return change

    def correction(self, residuals: Vector) -> Vector:
        """Per entry, the Newton step that removes these residuals with the design held fixed."""
        correction = np.zeros(self._size)
        if self._lu:
            correction[self._computed] = -self._lu.solve(residuals[self._computed])
        return correction

    def terms(self, values: Vector) -> Vector:
        """Per entry, the magnitude of the terms that make it up, which may cancel."""
        own, terms = np.abs(self._square.diagonal()), np.zeros(self._size)
        terms[self._computed] = self._residual_terms(values) / np.where(own > 0, own, np.inf)
        return terms

    def upstream_terms(self, values: Vector) -> Vector:
        """Per entry, its typical change when each residual is off by its terms' magnitude."""
        terms = self._residual_terms(np.where(np.isfinite(values), values, 0.0))
        return self._typical(self.correction, self._computed, terms)

    def linear_change(self, scales: Vector) -> Vector:
        """Per entry, its typical change when each design entry moves by about its scale."""
        return self._typical(self.change, self._design, scales[self._design])

    def _typical(self, effect: Callable[[Vector], Vector], moved: Vector, scales: Vector) -> Vector:
        """The root mean square of the effect, over random steps of those entries."""
        step, squares = np.zeros(self._size), np.zeros(self._size)
        for direction in np.random.default_rng(0).standard_normal((_DIRECTIONS, moved.size)):
            step[moved] = scales * direction
            squares += effect(step) ** 2
        return np.sqrt(squares / _DIRECTIONS)

    def _residual_terms(self, values: Vector) -> Vector:
        of_computed = abs(self._square) @ np.abs(values[self._computed])
        return of_computed + abs(self._direct) @ np.abs(values[self._design])
