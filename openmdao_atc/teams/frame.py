"""Between a team's scaled slots, and its inputs and outputs in their own units."""

from dataclasses import dataclass, replace

import numpy as np

from openmdao_atc.numerics.arrays import Indices, Mask, Vector, locate
from openmdao_atc.protocol.element import Assessment, Question, Sensitivity, Task
from openmdao_atc.protocol.network import Penalty


@dataclass(frozen=True)
class LinkFrame:
    #: Per input and output, whether it is a link. Only those that the team can move have a slot.
    is_linked: Mask
    #: Per slot: its place among the inputs and outputs, and its scale and origin.
    places: Indices
    scales: Vector
    origins: Vector
    objective_unit: float

    def penalty(self, penalty: Penalty) -> Penalty:
        at = self.places
        own = Penalty(penalty.targets[at], penalty.multipliers[at], penalty.weights[at])
        return own.restated(1 / self.scales, -self.origins / self.scales, 1 / self.objective_unit)

    def task(self, task: Task) -> Task:
        return replace(
            task,
            penalty=self.penalty(task.penalty),
            objective_scale=task.objective_scale / self.objective_unit,
            scales=(task.scales + 0.0 * self.is_linked)[self.places] / self.scales,
        )

    def question(self, question: Question) -> Question:
        """But for its point."""
        assert question.slope_weights is not None
        multipliers, unit = question.multipliers, self.objective_unit
        penalty = self.penalty(Penalty(0 * multipliers, multipliers, question.weights))
        return replace(
            question,
            multipliers=penalty.multipliers,
            weights=penalty.weights,
            slope_weights=question.slope_weights[self.places] * self.scales / np.sqrt(unit),
            objective_reference=question.objective_reference / unit,
            least_reference=question.least_reference / unit,
            scales=question.scales[self.places] / self.scales,
        )

    def unscaled(self, changes: Vector | float) -> Vector:
        found = np.zeros(self.is_linked.size)
        found[self.places] = changes * self.scales
        return found

    def noise(self, noise: Vector | None) -> Vector | None:
        """From that of the objective and the slots."""
        if noise is None:
            return None
        return np.r_[noise[0] * self.objective_unit, self.unscaled(noise[1:])]

    def assessment(self, found: Assessment) -> Assessment:
        descent = None if found.descent is None else self.unscaled(found.descent)
        return replace(found, noise=self.unscaled(found.noise), descent=descent)

    def sensitivity(self, told: Sensitivity) -> Sensitivity:
        """Over the links. One that the team can't move gets zeros."""
        at, links = locate(self.places, np.flatnonzero(self.is_linked)), self.is_linked.sum()
        margins, unit = told.lower.size, self.objective_unit
        shift, reactions, diagonal = np.zeros((3, links))
        shift[at] = told.shift * self.scales
        reactions[at] = told.reactions / self.scales
        diagonal[at] = told.diagonal / self.scales**2
        at, size = np.r_[at, links + np.arange(margins)], links + margins
        block, slopes = np.zeros((size, size)), np.zeros(size)
        block[np.ix_(at, at)] = told.block
        slopes[at] = told.slopes / np.r_[self.scales, np.ones(margins)]
        return replace(
            told,
            block=block,
            slopes=slopes * unit,
            reactions=reactions * unit,
            shift=shift,
            change=told.change * unit,
            curvature=told.curvature * unit,
            diagonal=diagonal * unit,
            violation_cost=told.violation_cost * unit,
        )
