"""One run's state, and what it means in the user's units."""

from time import perf_counter

import numpy as np

from openmdao_atc.coordination.check import Check
from openmdao_atc.coordination.outcome import Round
from openmdao_atc.coordination.plan import Units
from openmdao_atc.coordination.start import Start
from openmdao_atc.coordination.team import Team
from openmdao_atc.decomposition.scales import Scales
from openmdao_atc.methods.state import Meaning, State
from openmdao_atc.numerics.arrays import Vector, join, largest
from openmdao_atc.numerics.local import Sample


class Run:
    def __init__(self, team: Team, start: Start, normalize: bool, tol: float) -> None:
        plan = team.plan
        structure, natural = plan.model.structure, start.natural
        self.team, self.plan, self.start, self.normalize = team, plan, start, normalize
        self.units = natural if normalize else Units(natural.terms, Scales.raw(structure))
        network = plan.rescale(self.units)
        self.check = Check(team, network, self.units, start)
        self._began = perf_counter()
        self._sizes = [subproblem.functions.sizes for subproblem in plan.subproblems]
        self._variables = join((analysis.variables for analysis in plan.analyses), int)
        free = self.check.free_values(plan.model.values)
        self._unread = plan.model.values[structure.design.entries]

        samples = team.require(
            team.linearize([p / size for p, size in zip(start.points, self._sizes)])
        )
        self.state = State(
            network=network,
            elements=team,
            meaning=self._meaning(network.responses),
            tol=tol,
            samples=samples,
            values=np.r_[join(s.slots for s in samples), free],
            multipliers=np.zeros(network.rows),
            weights=np.ones(network.rows),
            histories=[[sample] for sample in samples],
            moved=np.ones(len(samples)),
        )

    def design(self, samples: list[Sample]) -> Vector:
        """The agreed design: each variable's mean over the elements that hold it."""
        design = self.plan.model.structure.design
        size, x = self.plan.model.values.size, join(s.x * k for s, k in zip(samples, self._sizes))
        totals = np.bincount(self._variables, x, size)[design.entries]
        counts = np.bincount(self._variables, minlength=size)[design.entries]
        means = np.where(counts > 0, totals / np.maximum(counts, 1), self._unread)
        return np.clip(means, design.lower, design.upper)

    def place(self, samples: list[Sample]) -> None:
        self.team.place(samples, self.design(samples))

    def users_objective(self, drivers: float) -> float:
        """A single objective is shown unscaled. Several are summed, each with its scaler."""
        objectives = self.plan.model.structure.objectives
        if objectives.entries.size > 1:
            return drivers
        return float(drivers / objectives.scaler[0] - objectives.adder[0])

    def summarize(self) -> Round:
        state, meaning, efforts = self.state, self.state.meaning, self.team.efforts
        c, responses = state.inconsistency, state.values[state.network.responses]
        scaled = c / np.maximum(1.0, np.abs(responses)) if self.normalize else c
        spanned = self.plan.linkage.constraints[state.network.responses]
        responses = responses * meaning.sizes + np.r_[self.units.terms.constants[1:], 0.0][spanned]
        return Round(
            number=state.round,
            objective=meaning.objective_size * state.objective + meaning.objective_offset,
            inconsistency=largest(scaled),
            violation=self._violation(),
            seconds=perf_counter() - self._began,
            targets=responses + c * meaning.sizes,
            responses=responses,
            scaled_inconsistencies=scaled,
            multipliers=state.multipliers * meaning.objective_size / meaning.sizes,
            weights=state.weights * np.sqrt(abs(meaning.objective_size)) / meaning.sizes,
            values=state.values * self.units.of_values(self.plan.linkage),
            evaluations=np.array([effort.evaluations for effort in efforts]),
            gradients=np.array([effort.gradients for effort in efforts]),
            solves=np.array([effort.solves for effort in efforts]),
            element_seconds=np.array([effort.seconds for effort in efforts]),
        )

    def _violation(self) -> float:
        factor, worst = self.units.scales.constraints / self.check.yardsticks, 0.0
        for element, domain, sample in zip(
            self.plan.layout.elements, self.team.domains, self.state.samples
        ):
            violation = domain.violation(sample.constraints)
            violation[: element.constraints.size] *= factor[element.constraints]
            worst = max(worst, largest(violation))
        return worst

    def _meaning(self, responses: Vector) -> Meaning:
        linkage = self.plan.linkage
        objectives = self.plan.model.structure.objectives
        scaler = objectives.scaler[0] if objectives.entries.size == 1 else 1.0
        return Meaning(
            sizes=self.units.of_values(linkage)[responses],
            objective_size=float(self.units.scales.objective / scaler),
            objective_offset=self.users_objective(self.units.objective(0.0)),
        )
