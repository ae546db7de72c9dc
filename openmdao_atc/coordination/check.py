"""Test a design on the undecomposed model: feasibility, and the first-order conditions.

The elements only suggest multipliers. The verdict comes from the whole model's own values and one
adjoint solve with its partials, so a poor split can fail a design, but never pass one.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from openmdao_atc.coordination.gain import CEILING, FLATNESS, Gain
from openmdao_atc.coordination.plan import Units
from openmdao_atc.coordination.sizing import constraint_sizes
from openmdao_atc.coordination.start import Start
from openmdao_atc.coordination.team import Team
from openmdao_atc.decomposition.scales import peaks
from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.model.sensitivities import Sensitivities
from openmdao_atc.numerics import qp
from openmdao_atc.numerics.arrays import Vector, excess, join, largest, split
from openmdao_atc.numerics.curvature import Hessian
from openmdao_atc.numerics.local import Sample
from openmdao_atc.numerics.network import Network

# In multiples of `tol`: the relative gain that may remain, and the violation, which is the
# elements' inconsistency as the model amplifies it.
_GAIN_ALLOWED, VIOLATION_ALLOWED = 3.0, 10.0


@dataclass(frozen=True)
class Finding:
    """What the whole model says about a design. Infinite where it has no answer."""

    violation: float = np.inf
    optimality: float = np.inf
    #: Why the model has no answer, or else its most violated constraint.
    detail: str = ""
    objective: float = np.nan

    def shortfall(self, tol: float) -> float:
        """At most 1 where the design passes."""
        return max(self.violation / VIOLATION_ALLOWED, self.optimality / _GAIN_ALLOWED) / tol


class Check:
    def __init__(self, team: Team, network: Network, units: Units, start: Start) -> None:
        self.team, self.plan, self.network, self.units, self.start = (
            team,
            team.plan,
            network,
            units,
            start,
        )
        self.model, self.structure = self.plan.model, self.plan.model.structure
        self._holders = np.bincount(join((a.variables for a in self.plan.analyses), int))
        self._spanned = self.plan.linkage.constraints[network.responses]
        #: Per constraint row, the violation that counts as 1.
        self.yardsticks = self._yardsticks(start.natural.scales.constraints)

    def run(self, tol: float) -> Finding:
        """Solve the whole model from the values that it holds, and judge it there."""
        try:
            self.model.run()
        except AnalysisFailure as failure:
            return Finding(detail=f"the whole model fails there: {failure}")
        solved = self.model.snapshot()
        try:
            return self._judge(solved.outputs, tol)
        except AnalysisFailure as failure:
            return Finding(detail=f"the whole model has no derivatives there: {failure}")
        finally:
            self.model.restore(solved)

    def forecast(self, samples: list[Sample], free: Vector, tol: float) -> float:
        """The shortfall in optimality that these linearized samples suggest. Runs nothing."""
        values = self._design_values(samples)
        objective = self.units.objective(sum(sample.objective for sample in samples))
        slope = self._slope(samples)
        found = self._multipliers(samples, free, values, self._steepness(slope, objective))
        gain = np.inf if found is None else found[1]
        return Finding(0.0, gain / self._worth(slope, objective)).shortfall(tol)

    def _judge(self, values: Vector, tol: float) -> Finding:
        team, structure = self.team, self.structure
        rows, objectives = structure.constraints, structure.objectives
        points = team.adopt(consistent=True)
        sensitivities = Sensitivities(structure, team.partials(points))
        sizes = [subproblem.functions.sizes for subproblem in self.plan.subproblems]
        samples = team.require(team.linearize([point / size for point, size in zip(points, sizes)]))
        self.model.values[:] = values
        objective = float(objectives.scaler @ (values[objectives.entries] + objectives.adder))
        steps = self._steps(values)
        if unconverged := self._unconverged(samples, values, sensitivities.swing(steps), tol):
            return Finding(detail=unconverged, objective=objective)

        analyses = self.plan.analyses
        jacobians = [
            s.jacobian * steps[a.variables] / k for s, a, k in zip(samples, analyses, sizes)
        ]
        self.yardsticks = self._yardsticks(
            constraint_sizes(self.plan, jacobians, self.units.scales.constraints, values)
        )
        responses = values[rows.entries]
        violations = np.abs(excess(responses, rows.lower, rows.upper)) / self.yardsticks
        worst = (
            f"'{rows.names[violations.argmax()]}' is violated"
            if largest(violations) > VIOLATION_ALLOWED * tol
            else ""
        )

        gain = Gain(structure, sensitivities, values, steps)
        steepness, worth = (
            self._steepness(gain.slope, objective),
            self._worth(gain.slope, objective),
        )
        found = self._multipliers(samples, self.free_values(values), values, steepness)
        left = gain.at_most(found[0] if found else np.zeros(rows.entries.size), steepness)
        # An ill-conditioned cut spoils the elements' prices.
        if (
            left > _GAIN_ALLOWED * tol * worth
            and (prices := gain.best_prices(steepness)) is not None
        ):
            left = min(left, gain.at_most(prices, steepness))
        return Finding(largest(violations), left / worth, worst, objective)

    def _unconverged(self, samples: list[Sample], values: Vector, swing: Vector, tol: float) -> str:
        """Names a value that the model's own solvers left inconsistent."""
        natural, used = self.start.natural.scales, self.units.scales
        # Judged by today's sizes, since the start's may be those of a model that had diverged.
        sizes = np.maximum(
            peaks(self.structure, np.maximum(np.abs(values), swing)),
            np.minimum(natural.entries, 1.0),
        )
        for element, subproblem, sample in zip(
            self.plan.layout.elements, self.plan.subproblems, samples
        ):
            states, linked = subproblem.functions.analysis.states, element.linked
            off = np.abs(sample.slots[: linked.size] * used.entries[linked] - values[linked])
            off /= sizes[linked]
            residuals = sample.constraints[element.constraints.size :]
            off = np.r_[off, np.abs(residuals) * used.residuals[states] / natural.residuals[states]]
            if largest(off) > max(10 * tol, 1e-8):
                label = self.structure.label(np.r_[linked, states][off.argmax()])
                return f"the model's own solvers leave '{label}' unconverged"
        return ""

    def _multipliers(
        self, samples: list[Sample], free: Vector, values: Vector, steepness: float
    ) -> tuple[Vector, float] | None:
        """Prices of the model's constraints that leave the least gain, and that gain."""
        domains, network, scales = self.team.domains, self.network, self.units.scales
        rows = qp.linearize(network, domains, samples, free)
        missed = excess(rows.values, rows.lower, rows.upper)
        variables = join((analysis.variables for analysis in self.plan.analyses), int)
        steps = self._steps(values)[variables] / scales.entries[variables]
        flatness = np.where(
            self.structure.is_design[variables], FLATNESS / self._holders[variables], 1e-10
        )
        diagonal = np.r_[flatness / steps**2, np.zeros(free.size)]
        gradient = (
            np.r_[join(s.jacobian[0] for s in samples), np.zeros(free.size)]
            * scales.objective
            / steepness
        )
        bounds = qp.step_bounds(network, domains, samples, free, np.full(variables.size, np.inf))
        norms = np.sqrt(rows.matrix.power(2) @ np.r_[steps**2, np.ones(free.size)])
        ceiling = CEILING / np.where(norms > 1e-12, norms, 1.0)
        solution = qp.Program(gradient, rows, bounds, ceiling, 1e-2).solve(
            Hessian.of(sp.diags(diagonal)), -missed
        )
        if solution is None:
            return None
        step, multipliers = solution.step, solution.multipliers
        gain = -gradient @ step - 0.5 * diagonal @ step**2 + abs(multipliers @ missed)

        prices = np.zeros(scales.constraints.size)
        spanning = np.flatnonzero(self._spanned >= 0)
        prices[self._spanned[spanning]] = multipliers[spanning]
        local = split(multipliers[network.rows :], [s.constraint_count for s in samples])
        for element, own in zip(self.plan.layout.elements, local):
            prices[element.constraints] = own[: element.constraints.size]
        return prices * steepness / scales.constraints, gain * steepness

    def _steps(self, values: Vector) -> Vector:
        """Per entry, a large but plausible change from here."""
        design = self.structure.design
        steps = self.start.natural.scales.entries.copy()
        # The start's size is no guide once the design has become much smaller.
        steps[design.entries] = np.minimum(
            steps[design.entries],
            np.maximum(1 / np.abs(design.scaler), 1e-3 * steps[design.entries]),
        )
        magnitude = peaks(self.structure, values)
        span = design.upper - design.lower
        magnitude[design.entries] = np.minimum(magnitude[design.entries], span) * ~design.scaled
        return np.maximum(steps, magnitude)

    def _design_values(self, samples: list[Sample]) -> Vector:
        values = np.zeros(self.model.values.size)
        for subproblem, sample in zip(self.plan.subproblems, samples):
            values[subproblem.functions.analysis.variables] = sample.x * subproblem.functions.sizes
        return values

    def _slope(self, samples: list[Sample]) -> float:
        """The whole objective's slope, guessed from the elements'. Theirs partly cancel."""
        scale, slopes = self.units.scales.objective, [sample.jacobian[0] for sample in samples]
        over_unit_steps = np.linalg.norm(join(slopes)) * scale
        over_values = np.linalg.norm(join(slope * s.x for slope, s in zip(slopes, samples))) * scale
        return float(max(min(over_unit_steps, self.start.steepness), 0.3 * over_values))

    def free_values(self, values: Vector) -> Vector:
        linkage, free = self.plan.linkage, self.network.free
        constants = np.r_[self.units.terms.constants[1:], 0.0][linkage.constraints[free]]
        scaled = (values[linkage.entries[free]] - constants) / self.units.of_values(linkage)[free]
        return np.clip(scaled, self.network.lower, self.network.upper)

    def _steepness(self, slope: float, objective: float) -> float:
        """The objective's slope here. At an interior optimum that is 0, so the start's helps."""
        return max(slope, min(self.start.steepness, max(abs(objective), 1.0)))

    def _worth(self, slope: float, objective: float) -> float:
        """What a gain is relative to: the objective, unless that is near 0 or mostly constant."""
        steepness = self.start.steepness
        return min(
            max(slope, steepness), max(abs(objective), 1e-2 * max(slope, min(steepness, 1.0)))
        )

    def _yardsticks(self, sizes: Vector) -> Vector:
        """The user's scaling, unless that is far too lax, or finer than rounding allows."""
        users = 1 / np.abs(self.structure.constraints.scaler)
        natural = np.maximum(sizes, self.start.natural.scales.constraints)
        return np.minimum(natural, np.maximum(users, 1e-5 * sizes))
