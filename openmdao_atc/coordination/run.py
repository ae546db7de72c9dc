"""One run's state, and what it means in the user's units."""

from dataclasses import replace
from time import perf_counter

import numpy as np

from openmdao_atc.coordination.names import constraint_names
from openmdao_atc.coordination.plan import Plan, Units
from openmdao_atc.coordination.start import Start
from openmdao_atc.executors.executor import RankExecutor
from openmdao_atc.methods.base import Method
from openmdao_atc.methods.course import Setting, Standing
from openmdao_atc.methods.state import Meaning
from openmdao_atc.nlp.check.evidence import LimitMultipliers
from openmdao_atc.numerics.arrays import Vector, join, largest
from openmdao_atc.protocol.element import Element
from openmdao_atc.protocol.network import COORDINATOR
from openmdao_atc.protocol.outcome import Round


class Run:
    def __init__(
        self,
        plan: Plan,
        executor: RankExecutor,
        start: Start,
        method: Method,
        normalize: bool,
        tol: float,
    ) -> None:
        natural, self._began = start.natural, perf_counter()
        self.plan, self.executor, self.start, self.normalize = plan, executor, start, normalize
        self.units = natural if normalize else Units(natural.terms, plan.raw_scales())
        network = plan.rescale(self.units)
        self.frames = executor.tell(Element.frame, executor.to_all())
        self._variables = join((frame.variables for frame in self.frames), int)
        self._unread = plan.model.values[plan.model.structure.design.entries]
        self._scales = [natural.scales.entries[frame.variables] for frame in self.frames]
        executor.tell(Element.begin, dict(enumerate(zip(start.points, self._scales))))
        #: Those of the present trial, by name. None is a choice that is relaxed.
        self.choices: dict[str, float | str | None] = {}
        self.trial = 0
        #: None where that isn't known.
        self.is_start_feasible: bool | None = None
        #: For the report: the entries of the last solve that the model was left at, and the
        #: multipliers that the last check found.
        self.solved: Vector | None = None
        self.multipliers: LimitMultipliers | None = None
        setting = Setting(
            executor=executor,
            network=network,
            meaning=self._meaning(network.responses),
            tol=tol,
            free=plan.link_values(network, self.units, plan.model.values)[network.free],
            scales=natural.of_values(plan.linkage) / self.units.of_values(plan.linkage),
        )
        self.rounds = method._coordinate(setting)
        self.state = self.rounds.state

    def begin_again(
        self, method: Method, points: list[Vector], values: Vector, multipliers: Vector
    ) -> None:
        """Start the method anew, from these scaled numbers. The count of rounds goes on."""
        unscaled = (own.unscaled(x) for own, x in zip(self.frames, points))
        self.executor.tell(Element.begin, dict(enumerate(zip(unscaled, self._scales))))
        rounds = method._coordinate(
            replace(self.rounds.setting, free=values[self.state.network.free])
        )
        if not method._opens_elements:
            rounds.state.values[:] = values
        rounds.state.multipliers = multipliers.copy()
        rounds.start()
        rounds.state.round = self.state.round
        self.rounds, self.state = rounds, rounds.state

    def advance(self) -> Standing:
        self.state.round += 1
        self.executor.rebalance(self.state.round)
        self.rounds.advance()
        self.executor.end_round()
        return self.rounds.standing()

    def points(self, round_number: int) -> list[Vector]:
        """Each element's, after that round."""
        return self.rounds.designs([round_number])[0]

    def design(self, points: list[Vector]) -> Vector:
        """The agreed design: each variable's mean over the elements that hold it."""
        design = self.plan.model.structure.design
        size = self.plan.model.values.size
        x = join(own.unscaled(x) for x, own in zip(points, self.frames))
        totals = np.bincount(self._variables, x, size)[design.entries]
        counts = np.bincount(self._variables, minlength=size)[design.entries]
        means = np.where(counts > 0, totals / np.maximum(counts, 1), self._unread)
        values = np.zeros(size)
        values[design.entries] = np.clip(means, design.lower, design.upper)
        for choice in self.plan.model.structure.choices:
            own, nearest = values[choice.entry], choice.nearest(values[choice.entry])
            is_relaxed = self.choices.get(choice.name, "") is None and abs(
                own - nearest
            ) > 1e-9 * abs(own)
            values[choice.entry] = own if is_relaxed else nearest
        return values[design.entries]

    def design_scales(self) -> Vector:
        """Per entry of the model that an element moves, a large but plausible change."""
        scales = np.zeros(self.plan.model.values.size)
        scales[self._variables] = self.rounds.scales() * join(own.scales for own in self.frames)
        return scales

    def go_on_from(self, better: Vector) -> None:
        """From what a check has found: the model's entries, or by parts, the network's values."""
        if self.plan.private:
            return self.rounds.go_on_from([], better)
        network = self.state.network
        points = [own.scaled(better[own.variables]) for own in self.frames]
        # The entries don't tell how a constraint is shared among the elements.
        is_share = self.plan.linkage.constraints >= 0
        is_share[network.free] = False
        values = self.plan.link_values(network, self.units, better)
        self.rounds.go_on_from(points, np.where(is_share, self.state.values, values))

    def place(self, points: list[Vector]) -> None:
        """Fill the model with what the elements compute there, and with the agreed design."""
        model = self.plan.model
        outputs = self.executor.send(Element.outputs, {e: (x,) for e, x in enumerate(points)})
        # Backwards, since the first element to hold an entry has the last word on it.
        self.executor.tell(Element.place, {e: (points[e], outputs[e]) for e in reversed(outputs)})
        model.values[model.structure.design.entries] = self.design(points)
        self.plan.sums.update()

    def summarize(self, standing: Standing) -> Round:
        state, meaning, efforts = self.state, self.state.meaning, self.executor.efforts
        c, responses = state.inconsistency, state.values[state.network.responses]
        scaled = c / np.maximum(1.0, np.abs(responses)) if self.normalize else c
        spanned = self.plan.linkage.constraints[state.network.responses]
        responses = responses * meaning.scales + np.r_[self.units.terms.constants[1:], 0.0][spanned]
        origins = self.units.origins_of(self.plan.linkage)
        responses += origins[state.network.responses]
        return Round(
            number=state.round,
            objective=meaning.objective_factor * state.objective + meaning.objective_offset,
            inconsistency=largest(scaled),
            violation=standing.violation,
            seconds=perf_counter() - self._began,
            targets=responses + c * meaning.scales,
            responses=responses,
            scaled_inconsistencies=scaled,
            multipliers=state.multipliers * meaning.objective_factor / meaning.scales,
            weights=state.weights * np.sqrt(abs(meaning.objective_factor)) / meaning.scales,
            values=state.values * self.units.of_values(self.plan.linkage) + origins,
            objectives=meaning.objective_factor * state.objectives,
            trial=self.trial,
            evaluations=np.array([effort.evaluations for effort in efforts]),
            gradients=np.array([effort.gradients for effort in efforts]),
            runs=np.zeros(len(efforts), int),
            products=np.array([effort.products for effort in efforts]),
            linear_solves=np.array([effort.linear_solves for effort in efforts]),
            solves=np.array([effort.solves for effort in efforts]),
            choices=list(map(self.choices.get, self.plan.choice_names)),
            element_seconds=np.array([effort.seconds for effort in efforts]),
        )

    def runs(self) -> Vector:
        """Per element, since the first round of all."""
        own = np.max(self.executor.ranks.exchange("runs", self.plan.runs()), axis=0)
        return own + [effort.earlier_runs for effort in self.executor.efforts]

    def describe(self, e: int, row: int) -> str:
        """A row of the network, or a constraint of an element, in the user's words."""
        network, plan = self.state.network, self.plan
        if e == COORDINATOR:
            return f"the {'constraint' if network.spans[row] else 'link'} '{network.names[row]}'"
        element = plan.layout.elements[e]
        if element.is_private:
            return f"the own constraints of element '{element.name}'"
        return f"{constraint_names(plan, e)[row]} in element '{element.name}'"

    def _meaning(self, responses: Vector) -> Meaning:
        linkage, structure = self.plan.linkage, self.plan.model.structure
        return Meaning(
            scales=self.units.of_values(linkage)[responses],
            objective_factor=float(self.units.scales.objective / structure.objective_scaler),
            objective_offset=structure.users_objective(self.units.objective(0.0)),
            constant=self.units.objective(0.0) / self.units.scales.objective,
            objective_scale=self.start.natural.scales.objective / self.units.scales.objective,
        )
