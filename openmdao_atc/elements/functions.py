"""An element's scaled objective, constraints and slots."""

from dataclasses import replace

import numpy as np

from openmdao_atc.decomposition.layout import ElementLayout
from openmdao_atc.elements.terms import Terms
from openmdao_atc.model.execution.analysis import Analysis
from openmdao_atc.numerics.arrays import Indices, Vector, locate
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.protocol.sample import Domain, Sample
from openmdao_atc.scaling.scales import Scales

# An output within this many scales of its bound has reached it. An optimizer stops just short.
_REACHED = 1e-6


class ElementFunctions:
    """Each function is a weighted sum of the analysis's variables, results and residuals.

    The objective also has the squared misses of the targets that the element carries.
    """

    def __init__(
        self,
        analysis: Analysis,
        element: ElementLayout,
        terms: Terms,
        scales: Scales,
        slot_origins: Vector,
    ) -> None:
        structure = analysis.model.structure
        self.analysis, self.scales = analysis, scales.entries[element.variables]
        self.origins = scales.origins[element.variables]
        variables, results, states = element.variables, element.results, analysis.states
        width = variables.size + results.size + states.size

        def columns(entries: Indices) -> Indices:
            at = locate(entries, variables)
            return np.where(at >= 0, at, variables.size + locate(entries, results))

        def pick(at: Indices, units: Vector, among: int = width) -> Triplets:
            return Triplets(np.arange(at.size), at, 1 / units, (at.size, among))

        def own_terms(rows: Indices, units: Vector) -> Triplets:
            found = pick(rows, units, terms.matrix.shape[0]).times(terms.matrix)
            own = locate(found.columns, element.carried) >= 0
            at = columns(found.columns[own])
            return Triplets(found.rows[own], at, found.values[own], (rows.size, width))

        rows, units = element.constraints, scales.constraints[element.constraints]
        parts = [
            own_terms(np.zeros(1, int), np.array([scales.objective])),
            own_terms(1 + rows, units),
            pick(np.arange(width - states.size, width), scales.residuals[states]),
            pick(columns(element.linked), scales.entries[element.linked]),
            own_terms(1 + element.shares, scales.constraints[element.shares]),
        ]
        self.matrix = Triplets.side_by_side([p.transposed() for p in parts], width).transposed()
        slot_scales = np.r_[scales.entries[element.linked], scales.constraints[element.shares]]
        #: A slot is `slot_scales * scaled + slot_origins` in the model's units.
        self.slot_scales, self.slot_origins = slot_scales, slot_origins
        self.objective_unit = scales.objective
        self._offsets = np.r_[np.zeros(1 + rows.size + states.size), slot_origins / slot_scales]
        self._targets = structure.targets.only(np.isin(structure.targets.entries, element.carried))
        self._targets = replace(self._targets, entries=columns(self._targets.entries))
        self._is_variable = np.arange(width) < variables.size
        self._linear_slopes = self._split(self.matrix)

        lower, upper = (self.scaled(bound[variables]) for bound in structure.bounds)
        is_copy = ~structure.is_design[variables] & ~np.isin(variables, states)
        #: A copy's range in the tables that read it. Unlike a bound, it is never dropped.
        self._least, self._most = np.full(variables.size, -np.inf), np.full(variables.size, np.inf)
        for known in (r for k in element.sequence.members for r in structure.components[k].ranges):
            at = locate(known.entries, variables)
            keep = np.r_[is_copy, False][at]
            origins, scale = self.origins[at[keep]], self.scales[at[keep]]
            np.maximum.at(self._least, at[keep], (known.lower[keep] - origins) / scale)
            np.minimum.at(self._most, at[keep], (known.upper[keep] - origins) / scale)
        zeros, constants = np.zeros(states.size), terms.constants[1 + rows]
        #: Its rows among the model's constraints. Then come the residuals, which stay scaled.
        self.constraints, self.constraint_scales = rows, np.r_[units, 1 + zeros]
        self._constants = np.r_[constants, zeros]
        self.domain = Domain(
            lower=np.maximum(lower, self._least),
            upper=np.minimum(upper, self._most),
            slot_variables=np.r_[
                locate(element.linked, variables), np.full(element.shares.size, -1)
            ],
            is_design=structure.is_design[variables],
            iterates=analysis.iterates,
            constraint_lower=np.r_[(structure.constraints.lower[rows] - constants) / units, zeros],
            constraint_upper=np.r_[(structure.constraints.upper[rows] - constants) / units, zeros],
        )
        #: Its variables that are choices, and the bounds that those have while they are relaxed.
        self.chosen = (
            np.flatnonzero(np.isin(variables, structure.chosen))
            if structure.choices
            else structure.chosen
        )
        self._relaxed = self.domain.lower[self.chosen], self.domain.upper[self.chosen]
        at = variables[self.chosen]
        self.hold(np.where(structure.is_discrete[at], analysis.model.values[at], np.nan))

    def hold(self, values: Vector) -> None:
        """Hold its choices at these unscaled values. NaN lets one move between its options."""
        held = (values - self.origins[self.chosen]) / self.scales[self.chosen]
        for bound, relaxed in zip((self.domain.lower, self.domain.upper), self._relaxed):
            bound[self.chosen] = np.where(np.isnan(held), relaxed, held)

    def scaled(self, point: Vector) -> Vector:
        return (point - self.origins) / self.scales

    def unscaled(self, x: Vector) -> Vector:
        return x * self.scales + self.origins

    def unscaled_constraints(self, constraints: Vector) -> Vector:
        return constraints * self.constraint_scales + self._constants

    def stacked(self, point_and_results: Vector) -> Vector:
        """The functions, from the analysis's variables, results and residuals."""
        values = self.matrix @ point_and_results - self._offsets
        if self._targets.names:
            misses = self._targets.scaled_values(point_and_results)
            values[0] += misses @ misses / self.objective_unit
        return values

    def stacked_slopes(self, point_and_results: Vector) -> Triplets:
        targets = self._targets
        slopes = 2 * targets.scaler * targets.scaled_values(point_and_results) / self.objective_unit
        of_misses = Triplets(0 * targets.entries, targets.entries, slopes, self.matrix.shape)
        return self.matrix + of_misses

    def _slopes(self, point_and_results: Vector) -> tuple[Triplets, Triplets]:
        """With respect to the variables, and to the results and residuals."""
        if not self._targets.names:
            return self._linear_slopes
        return self._split(self.stacked_slopes(point_and_results))

    def _split(self, slopes: Triplets) -> tuple[Triplets, Triplets]:
        return slopes.with_columns(self._is_variable), slopes.with_columns(~self._is_variable)

    def free_copies(self, copies: Indices, responses: Vector) -> None:
        """Drop a bound once its output has reached it: OpenMDAO may not enforce it at all."""
        lower, upper = self.domain.lower, self.domain.upper
        low = copies[responses <= lower[copies] + _REACHED]
        high = copies[responses >= upper[copies] - _REACHED]
        lower[low], upper[high] = self._least[low], self._most[high]

    def frozen(self, x: Vector, results: Vector) -> Sample:
        """As if the analysis gave these results everywhere."""
        values = self.stacked(known := np.concatenate([self.unscaled(x), results]))
        jacobian = self._slopes(known)[0].merged().scaled(1.0, self.scales)
        return Sample(x, values, jacobian, constraint_count=self.domain.constraint_lower.size)

    def sample(self, x: Vector, linearized: bool = False) -> Sample:
        """Raises `AnalysisFailure` where the analysis has no answer."""
        point = self.unscaled(x)
        if linearized:
            of_results, effects = self.analysis.linearize(point), self.analysis.noise(point)
        known = np.concatenate([point, self.analysis.evaluate(point)])
        jacobian, noise = None, np.zeros(())
        if linearized:
            on_variables, on_results = self._slopes(known)
            through = on_results.times(of_results)
            jacobian = (on_variables + through).merged().scaled(1.0, self.scales)
            if effects.size:
                noise = np.linalg.norm([on_results @ own for own in effects.T], axis=0)
        count = self.domain.constraint_lower.size
        return Sample(x, self.stacked(known), jacobian, noise, constraint_count=count)
