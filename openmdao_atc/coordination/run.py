"""One run's state, and what it means in the user's units."""

from time import perf_counter

import numpy as np

from openmdao_atc.coordination.plan import Units
from openmdao_atc.coordination.start import Start
from openmdao_atc.coordination.team import Team
from openmdao_atc.methods.state import Meaning, State
from openmdao_atc.numerics.arrays import Vector, join, largest
from openmdao_atc.numerics.sample import Sample
from openmdao_atc.protocol.outcome import Round
from openmdao_atc.scaling.functions import joint_sizes
from openmdao_atc.scaling.scales import Scales


class Run:
    def __init__(self, team: Team, start: Start, normalize: bool, tol: float) -> None:
        plan = team.plan
        structure, natural = plan.model.structure, start.natural
        self.team, self.plan, self.start, self.normalize = team, plan, start, normalize
        self.units = natural if normalize else Units(natural.terms, Scales.raw(structure))
        network = plan.rescale(self.units)
        self._began = perf_counter()
        self._functions = [subproblem.functions for subproblem in plan.subproblems]
        self._variables = join((analysis.variables for analysis in plan.analyses), int)
        free = plan.free_values(network, self.units, plan.model.values)
        self._unread = plan.model.values[structure.design.entries]

        samples = team.require(
            team.linearize([own.scaled(p) for p, own in zip(start.points, self._functions)])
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
        self.free_copies()
        if not normalize:
            own = self.state.sizes[: self._variables.size]
            own[:] = np.maximum(natural.scales.entries[self._variables], np.abs(self.state.point))

    def free_copies(self) -> None:
        """An output's bounds keep its copies from straying, but never hold the output back."""
        joint = self.state.joint
        copies, responses = joint.unknowns[joint.copies], self.state.values[joint.sources]
        if np.isinf(joint.lower[copies]).all() and np.isinf(joint.upper[copies]).all():
            return
        order = np.argsort(copies)
        parts = np.split(order, np.searchsorted(copies[order], [s.stop for s in joint.spans]))
        for subproblem, span, own in zip(self.plan.subproblems, joint.spans, parts):
            functions = subproblem.functions
            functions.free_copies(copies[own] - span.start, responses[own])
            joint.lower[span], joint.upper[span] = functions.domain.lower, functions.domain.upper

    def design(self, samples: list[Sample]) -> Vector:
        """The agreed design: each variable's mean over the elements that hold it."""
        design = self.plan.model.structure.design
        size = self.plan.model.values.size
        x = join(own.unscaled(sample.x) for sample, own in zip(samples, self._functions))
        totals = np.bincount(self._variables, x, size)[design.entries]
        counts = np.bincount(self._variables, minlength=size)[design.entries]
        means = np.where(counts > 0, totals / np.maximum(counts, 1), self._unread)
        return np.clip(means, design.lower, design.upper)

    def design_sizes(self) -> Vector:
        """Per entry of the model that an element moves, a large but plausible change."""
        sizes = np.zeros(self.plan.model.values.size)
        scales = join(own.sizes for own in self._functions)
        sizes[self._variables] = self.sizes()[: self._variables.size] * scales
        return sizes

    def sizes(self) -> Vector:
        """Per joint unknown."""
        state = self.state
        return np.maximum(state.sizes, np.abs(state.joint.point(state.samples, state.free)))

    def samples_at(self, values: Vector) -> tuple[list[Sample], Vector] | None:
        """The elements and the free values where the model's entries have these values."""
        parts = zip(self.plan.analyses, self._functions, self.team.domains)
        points = [np.clip(f.scaled(values[a.variables]), d.lower, d.upper) for a, f, d in parts]
        samples = [sample for sample in self.team.evaluate(points) if sample]
        free = self.plan.free_values(self.state.network, self.units, values)
        return (samples, free) if len(samples) == len(points) else None

    def place(self, samples: list[Sample]) -> None:
        self.team.place(samples, self.design(samples))

    def users_objective(self, drivers: float) -> float:
        """A single objective is shown unscaled. Several are summed, each with its scaler."""
        objectives = self.plan.model.structure.objectives
        if objectives.entries.size > 1:
            return drivers
        return float(drivers / objectives.scaler[0] - objectives.adder[0])

    def summarize(self, offsets: Vector) -> Round:
        state, meaning, efforts = self.state, self.state.meaning, self.team.efforts
        c, responses = state.inconsistency, state.values[state.network.responses]
        scaled = c / np.maximum(1.0, np.abs(responses)) if self.normalize else c
        spanned = self.plan.linkage.constraints[state.network.responses]
        responses = responses * meaning.sizes + np.r_[self.units.terms.constants[1:], 0.0][spanned]
        origins = self.units.origins_of(self.plan.linkage)
        responses += origins[state.network.responses]
        return Round(
            number=state.round,
            objective=meaning.objective_size * state.objective + meaning.objective_offset,
            inconsistency=largest(scaled),
            violation=largest(offsets[state.joint.links.stop :]),
            seconds=perf_counter() - self._began,
            targets=responses + c * meaning.sizes,
            responses=responses,
            scaled_inconsistencies=scaled,
            multipliers=state.multipliers * meaning.objective_size / meaning.sizes,
            weights=state.weights * np.sqrt(abs(meaning.objective_size)) / meaning.sizes,
            values=state.values * self.units.of_values(self.plan.linkage) + origins,
            evaluations=np.array([effort.evaluations for effort in efforts]),
            gradients=np.array([effort.gradients for effort in efforts]),
            products=np.array([effort.products for effort in efforts]),
            linear_solves=np.array([effort.linear_solves for effort in efforts]),
            solves=np.array([effort.solves for effort in efforts]),
            element_seconds=np.array([effort.seconds for effort in efforts]),
        )

    def offsets(self) -> Vector:
        """Per joint function, its violation, relative to what one size changes it by."""
        state, joint = self.state, self.state.joint
        excesses = joint.excess(joint.values(state.samples, state.free))
        jacobian = joint.jacobian([history[-1] for history in state.histories])
        return np.abs(excesses) / joint_sizes(joint, jacobian, self.sizes(), excesses)

    def describe(self, function: int) -> str:
        """A joint function, in the user's words."""
        joint, plan, structure = self.state.joint, self.plan, self.plan.model.structure
        if function < joint.links.stop:
            row = function - joint.links.start
            kind = "constraint" if joint.network.spans[row] else "link"
            return f"the {kind} '{joint.network.names[row]}'"
        e = next(e for e, span in enumerate(joint.constraints) if function < span.stop)
        element, row = plan.layout.elements[e], function - joint.constraints[e].start
        names = [f"the constraint '{structure.constraints.names[k]}'" for k in element.constraints]
        names += [f"the residual of '{structure.label(k)}'" for k in plan.analyses[e].states]
        return f"{names[row]} in element '{element.name}'"

    def _meaning(self, responses: Vector) -> Meaning:
        linkage = self.plan.linkage
        objectives = self.plan.model.structure.objectives
        scaler = objectives.scaler[0] if objectives.entries.size == 1 else 1.0
        return Meaning(
            sizes=self.units.of_values(linkage)[responses],
            objective_size=float(self.units.scales.objective / scaler),
            objective_offset=self.users_objective(self.units.objective(0.0)),
            constant=self.units.objective(0.0) / self.units.scales.objective,
            level=self.start.natural.scales.objective / self.units.scales.objective,
        )
