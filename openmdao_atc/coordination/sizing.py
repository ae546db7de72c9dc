"""Choose a run's scales from the model's values and derivatives at the start."""

from dataclasses import replace

import numpy as np

from openmdao_atc.coordination.plan import Plan, Units
from openmdao_atc.coordination.team import Team
from openmdao_atc.decomposition.scales import Scales, design_sizes, peaks, power_of_two
from openmdao_atc.model.sensitivities import Sensitivities
from openmdao_atc.numerics.arrays import Indices, Vector, join, largest
from openmdao_atc.numerics.local import Sample
from openmdao_atc.subproblem.terms import Terms

# Step, in scaled variables, over which the objective's curvature is measured.
_PROBE = 0.05
# A variable with less than this share of the strongest one's effect may be sized too small.
_WEAK = 1e-3
_MOST_RESIZED = 10


def natural_scales(
    team: Team, terms: Terms, points: list[Vector], sensitivities: Sensitivities | None
) -> tuple[Scales, float]:
    """The scales, and by how much the objective varies over a unit step of the whole design."""
    model = team.plan.model
    start = model.values.copy()
    sizing = _Sizing(team, terms, points, sensitivities, start)
    sizes = design_sizes(model.structure, start)
    scales, steepness = sizing.scales(sizes)
    for resize in (sizing.shrink_strong_variables, sizing.grow_weak_variables):
        if (resized := resize(scales)).any():
            sizes = np.where(resized > 0, resized, sizes)
            scales, steepness = sizing.scales(sizes)
    model.values[:] = start
    return scales, steepness


def constraint_sizes(
    plan: Plan, jacobians: list[Vector], sampled_in: Vector, values: Vector
) -> Vector:
    """Per constraint row, its change over a unit step, or its distance from its bounds if more."""
    rows = plan.model.structure.constraints
    squares = np.zeros(rows.entries.size)
    for element, jacobian in zip(plan.layout.elements, jacobians):
        norms = np.sum(jacobian**2, axis=1)
        squares[element.constraints] += norms[1 : 1 + element.constraints.size]
        squares[element.shares] += norms[norms.size - element.shares.size :]
    at = values[rows.entries]
    distance = np.minimum(np.abs(at - rows.lower), np.abs(at - rows.upper))
    sizes = np.maximum(np.sqrt(squares) * sampled_in, np.nan_to_num(distance, posinf=0.0))
    users = 1 / np.abs(rows.scaler)
    return np.where(sizes > 1e-12 * users, sizes, users)


class _Sizing:
    def __init__(
        self,
        team: Team,
        terms: Terms,
        points: list[Vector],
        sensitivities: Sensitivities | None,
        values: Vector,
    ) -> None:
        self.team, self.plan, self.structure = team, team.plan, team.plan.model.structure
        self.terms, self.points, self.sensitivities, self.values = (
            terms,
            points,
            sensitivities,
            values,
        )
        objectives = self.structure.objectives
        weights = np.bincount(objectives.entries, objectives.scaler, minlength=values.size)
        self.gradient = sensitivities.gradient(weights) if sensitivities else np.zeros(values.size)
        self.value = abs(float(objectives.scaler @ (values[objectives.entries] + objectives.adder)))
        variables = join((analysis.variables for analysis in self.plan.analyses), int)
        self.holders = np.maximum(np.bincount(variables, minlength=values.size), 1)

    def scales(self, of_design: Vector) -> tuple[Scales, float]:
        scales = replace(Scales.raw(self.structure), entries=self._entry_sizes(of_design))
        samples = self._sample(scales)
        if (raised := self._raise_noise(scales.entries, samples)) is not None:
            scales = replace(scales, entries=raised)
            samples = self._sample(scales)
        residuals = np.ones(self.values.size)
        for analysis, sample in zip(self.plan.analyses, samples):
            if count := analysis.states.size:
                norms = np.linalg.norm(sample.constraint_jacobian[-count:], axis=1)
                residuals[analysis.states] = np.where(norms > 0, norms, 1.0)
        steepness, share = self._objective_sizes(samples, scales.entries)
        jacobians = [sample.jacobian for sample in samples]
        constraints = constraint_sizes(self.plan, jacobians, scales.constraints, self.values)
        return Scales(scales.entries, residuals, constraints, share), steepness

    def shrink_strong_variables(self, scales: Scales) -> Vector:
        """Per design row, a smaller size where a start at zero left it a guess, or else 0."""
        design, sizes = self.structure.design, scales.entries[self.structure.design.entries]
        guessed = ~design.scaled & (peaks(self.structure, self.values)[design.entries] == 0)
        effect = peaks(self.structure, self.gradient * scales.entries)[design.entries]
        suspects = sizes * (guessed & (_WEAK * effect > self.value))
        shrunk = self._shrink_until_linear(
            suspects, self.structure.variable_of[design.entries], scales, 1e-12
        )
        return np.where(shrunk < sizes / 30, shrunk, 0.0)

    def grow_weak_variables(self, scales: Scales) -> Vector:
        """Per design row, a larger size where the start, such as 1e-9, was no guide, or else 0.

        Left so small, a variable would neither move nor count in the check.
        """
        structure, design, sizes = self.structure, self.structure.design, scales.entries
        if not self.sensitivities:
            return np.zeros(design.entries.size)
        rows = structure.constraints
        signs = np.random.default_rng(0).standard_normal(rows.entries.size)
        on_constraints = np.bincount(rows.entries, signs / scales.constraints, minlength=sizes.size)
        pull = self.gradient / self.holders / scales.objective
        pull = np.where(
            peaks(structure, pull) > 0, pull, self.sensitivities.gradient(on_constraints)
        )
        effect, sizes = peaks(structure, pull * sizes)[design.entries], sizes[design.entries]
        # All are weak together where the objective hardly changes, for its value.
        together = largest(effect) < _WEAK * self.value / scales.objective
        strong = self.value / scales.objective if together else largest(effect)
        wanted = np.divide(0.1 * strong * sizes, effect, out=np.ones(effect.size), where=effect > 0)
        wanted = np.minimum(wanted, design.upper - design.lower)
        wanted *= (effect < _WEAK * strong) & (wanted > 30 * sizes)
        return self._shrink_until_linear(
            wanted, structure.variable_of[design.entries] * (not together), scales, 4.0
        )

    def _shrink_until_linear(
        self, wanted: Vector, groups: Indices, scales: Scales, least: float
    ) -> Vector:
        """Group by group, the most of `wanted` over which the elements stay nearly linear.

        Zero where that is under `least` times the present size.
        """
        design, found = self.structure.design, np.zeros(wanted.size)
        if not (wanted.any() and self.sensitivities):
            return found
        samples, at, sizes = self._sample(scales), self.values[design.entries], scales.entries
        inward = np.where(design.upper - at >= at - design.lower, 0.5, -0.5)
        for group in np.unique(groups[wanted > 0])[:_MOST_RESIZED]:
            size, step = wanted * (groups == group), np.zeros(sizes.size)
            while largest(size / sizes[design.entries]) > least:
                step[design.entries] = inward * size
                if (
                    miss := self._miss(samples, self.sensitivities.change(step) / sizes, least < 1)
                ) <= 1:
                    found += size
                    break
                size /= np.clip(np.sqrt(miss), 3, 1e3)
        return found

    def _sample(self, scales: Scales) -> list[Sample]:
        team = self.team
        functions = self._functions = self.plan.functions(Units(self.terms, scales))
        self._objective_unit = scales.objective
        scaled = [point / f.sizes for f, point in zip(functions, self.points)]
        return team.require(
            team.each(lambda e: functions[e].sample(scaled[e], True), team.everyone)
        )

    def _miss(self, samples: list[Sample], step: Vector, strict: bool) -> float:
        """How far the elements stray from their linear models over this step. 1 is tolerable."""

        def miss(e: int) -> float:
            functions, sample = self._functions[e], samples[e]
            predicted = sample.predict(step[functions.analysis.variables])
            off = np.abs(functions.sample(predicted.x).values - predicted.values)
            # A size that is too large inflates the scales too, so the objective is the measure.
            slack = (
                np.r_[self.value / self._objective_unit + 1e-300, np.full(off.size - 1, np.inf)]
                if strict
                else 0.5
            )
            return largest(off / np.maximum(slack, np.abs(predicted.values - sample.values)))

        found = self.team.each(miss, self.team.everyone)
        return max(100.0 if value is None else value for value in found)

    def _entry_sizes(self, of_design: Vector) -> Vector:
        structure = self.structure
        sizes = np.zeros(self.values.size)
        sizes[structure.design.entries] = of_design
        swing = self.sensitivities.swing(sizes) if self.sensitivities else sizes
        # An output that starts near zero is sized by how far the design can move it.
        outputs = np.maximum(peaks(structure, self.values), 0.3 * peaks(structure, swing))
        outputs = np.where(np.isfinite(outputs) & (outputs > 0), outputs, self._references())
        return power_of_two(np.where(structure.is_design, sizes, outputs))

    def _references(self) -> Vector:
        structure = self.structure
        return np.array([v.reference or 1.0 for v in structure.variables])[structure.variable_of]

    def _raise_noise(self, sizes: Vector, samples: list[Sample]) -> Vector | None:
        """A link that is tiny, and that its readers don't feel, is a zero with rounding errors."""
        effect = np.zeros(sizes.size)
        for element, sample in zip(self.plan.layout.elements, samples):
            felt = np.abs(sample.jacobian) / np.maximum(
                np.abs(sample.jacobian).max(axis=1, keepdims=True), 1e-300
            )
            felt[np.count_nonzero(sample.jacobian, axis=1) == 1] = 0.0  # The copies' own slots.
            np.maximum.at(effect, element.variables, felt.max(axis=0))
        references, is_link = self._references(), np.zeros(sizes.size, bool)
        is_link[list(self.plan.layout.holders)] = True
        noise = is_link & ~self.structure.is_design & (sizes < 1e-8 * references)
        noise &= peaks(self.structure, effect) < 1e-6
        felt_at = 1e-2 * sizes / np.maximum(peaks(self.structure, effect), 1e-150)
        return (
            np.where(noise, power_of_two(np.minimum(references, felt_at)), sizes)
            if noise.any()
            else None
        )

    def _objective_sizes(self, samples: list[Sample], sizes: Vector) -> tuple[float, float]:
        """The objective's steepness, and an element's typical share of it."""
        local = np.array([np.linalg.norm(sample.jacobian[0]) for sample in samples])
        shared_out = self.gradient * sizes / self.holders
        shares = np.array([np.linalg.norm(shared_out[a.variables]) for a in self.plan.analyses])
        steepness = float(np.linalg.norm(self.gradient * sizes if self.sensitivities else local))
        share = max(_rms(shares), 0.1 * _rms(local)) if self.sensitivities else _rms(local)

        def bend(e: int) -> float:
            sample, functions = samples[e], self._functions[e]
            lower, upper = functions.domain.lower, functions.domain.upper
            step = _PROBE * np.random.default_rng(0).uniform(0.5, 1.0, sample.x.size)
            x = np.clip(sample.x + np.where(sample.x + step > upper, -step, step), lower, upper)
            missed = functions.sample(x).objective - sample.predict(x - sample.x).objective
            return 2 * abs(missed) / float(step @ step)

        if steepness < 1e-2 * max(self.value, 1.0):  # The start may be near a stationary point.
            bends = self.team.each(bend, self.team.everyone)
            share = max(share, _rms(np.array([found or 0.0 for found in bends])))
        share = share or self.value or 1.0
        return max(steepness, share), share


def _rms(values: Vector) -> float:
    return float(np.sqrt(np.mean(values**2)))
