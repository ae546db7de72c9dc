"""An element whose components run in this process."""

from dataclasses import replace

import numpy as np

from openmdao_atc.elements.assessment import assess
from openmdao_atc.elements.choices import try_options
from openmdao_atc.elements.part import ModelPart
from openmdao_atc.elements.sensitivity import concave_direction, sensitivity
from openmdao_atc.elements.start import first_answer, run_as_it_stands
from openmdao_atc.elements.subproblem import Subproblem
from openmdao_atc.errors import AnalysisFailure, probing
from openmdao_atc.nlp.check.approach import Approach
from openmdao_atc.nlp.scales import function_scales
from openmdao_atc.nlp.sqp.step import QPStep
from openmdao_atc.numerics.arrays import Vector, largest
from openmdao_atc.protocol.choices import Options, Runs
from openmdao_atc.protocol.coupling import Coupling
from openmdao_atc.protocol.element import (
    Assessment,
    Description,
    Inside,
    Outputs,
    Question,
    Reply,
    Revision,
    Task,
)
from openmdao_atc.protocol.memory import Trail, remember
from openmdao_atc.protocol.network import Penalty
from openmdao_atc.protocol.request import Request
from openmdao_atc.protocol.sample import Sample
from openmdao_atc.protocol.snapshot import Detail, ElementSnapshot, Journal
from openmdao_atc.scaling.variables import ScaleRules, Unlinked

# An inner solve is posed no finer than this, or its objective is all rounding error.
_SHORTEST_STEP = 1e-4
# In one solve, no variable moves by more than this many times its scale. A nonconvex subproblem
# with a small weight would otherwise run away.
_MOVE_LIMIT = 10.0


class LocalElement(ModelPart):
    """An `OpenElement`. It owns its design, its history and its scales."""

    def __init__(self, subproblem: Subproblem) -> None:
        super().__init__(subproblem)
        #: The element of the coupling functions, if there is one.
        self.coupler: LocalElement | None = None
        self.takes_gradients = subproblem.abilities.gradients

    def run_as_it_stands(self) -> tuple[Vector, Vector]:
        analysis, values = self.analysis, self.analysis.model.values
        before = values[analysis.computed]
        try:
            run_as_it_stands(analysis)
        except AnalysisFailure:
            return values[analysis.states], before
        return values[analysis.states], values[analysis.computed]

    def first_answer(self, given: Vector) -> Vector | Revision:
        return first_answer(self.analysis, given, self.takes_gradients)

    def begin(self, point: Vector, scales: Vector) -> None:
        """Start a run. Both are unscaled."""
        self._start, self._scales = self.functions.scaled(point), scales / self.functions.scales
        self._scales = self._first_scales = np.maximum(self._scales, np.abs(self._start))
        #: Under `second_order`, the coordinator holds the element's point, and this stays.
        self._sample = Sample(self._start, np.zeros(1), constraint_count=0)
        self._history: list[Sample] = []
        #: Those in the history that only stand in for another run's.
        self._inherited: list[Sample] = []
        #: Where its last solve began, and the multipliers of its constraints there.
        self._anchor = self._start, self.subproblem.multipliers
        self._trail, self._journal, self._moved = Trail(self._start), Journal(), 1.0

    def describe(self) -> Description:
        domain = self.functions.domain
        held = domain.slot_variables
        is_design = np.r_[domain.is_design, False][held]
        lower, upper = np.r_[domain.lower, -np.inf][held], np.r_[domain.upper, np.inf][held]
        return Description(
            lower=np.where(is_design, lower, -np.inf),
            upper=np.where(is_design, upper, np.inf),
            is_computed=held < 0,
            has_bounded_copies=bool(np.isfinite([lower[~is_design], upper[~is_design]]).any()),
        )

    def report(self) -> Reply:
        if not self._history:
            self._accept([self.functions.sample(self._start, True)])
        return self._reply()

    def solve(self, task: Task) -> Reply:
        if not task.is_retry:
            self._anchor = self._sample.x, self.subproblem.multipliers
        (start, self.subproblem.multipliers), coupling = self._anchor, None
        if task.coupling and self.coupler:
            coupling = Coupling(**vars(task.coupling), sample=self.coupler.sample)
        # The coordinator has heard all the holders of a value, so its scale is the better one.
        held, told = self.functions.domain.slot_variables, task.scales + 0 * task.penalty.targets
        is_told = (held >= 0) & (told > 0)
        self._scales = self._scales.copy()
        self._scales[held[is_told]] = told[is_told]
        scales = self.scales()
        request = Request(
            start=start,
            penalty=task.penalty,
            coupling=coupling,
            history=self._history,
            scales=scales,
            objective_scale=task.objective_scale,
            step_length=float(np.clip(self._moved, _SHORTEST_STEP, 1.0)),
            move_limit=_MOVE_LIMIT * scales,
            accuracy=task.accuracy if task.margins else 0.0,
            last_step=0.0 if task.margins else task.accuracy,
        )
        self._accept(self.refine(request, task.round))
        self._moved = largest((self._sample.x - start) / scales)
        self._trail.note(task.round, self._sample.x, task.keep)
        if not (task.wants_sensitivity and self.takes_gradients and self._sample.x.size):
            return self._reply()
        request = replace(
            request, step_length=float(np.clip(self._moved, _SHORTEST_STEP, 1.0)), move_limit=np.inf
        )
        domain, guess = self.functions.domain, self.subproblem.multipliers
        if not (found := sensitivity(request, domain, self._history, guess, task.margins)):
            return self._reply()
        told, step = found
        self.subproblem.multipliers = step.weights[1:]
        if task.margins:
            self._revise_scales(step, task.penalty)
        return replace(self._reply(), sensitivity=told)

    def _revise_scales(self, step: QPStep, penalty: Penalty) -> None:
        """By the rules of `second_order`, with its slots as functions that have no limits."""
        sample, domain, scales = self._history[-1], self.functions.domain, step.model.scales
        free = np.full(sample.slots.size, np.inf)
        rows = (
            np.r_[-np.inf, domain.constraint_lower, -free],
            np.r_[np.inf, domain.constraint_upper, free],
        )
        layout = Unlinked(domain.lower, domain.upper, *rows)
        rules = ScaleRules(layout, sample.x, sample.values, sample.jacobian, sample.x - self._start)
        weights = np.r_[step.weights, -penalty.multipliers]
        self._scales = rules.next(scales, weights, step.diagonal / scales**2)

    def probe(self, task: Task) -> Reply:
        kept = self._sample, self._anchor, self._moved, self._trail, self._history
        multipliers = self.subproblem.multipliers
        self._trail, self._history = Trail(self._sample.x), list(self._history)
        try:
            with probing():
                return self.solve(task)
        finally:
            self._sample, self._anchor, self._moved, self._trail, self._history = kept
            self.subproblem.multipliers = multipliers

    def check(self, question: Question) -> Assessment:
        passed_over = {sample.x.tobytes() for sample in self._inherited}
        visited = (sample.x for sample in self._history if sample.x.tobytes() not in passed_over)
        recent = [x for x in visited if (x != question.point).any()]
        approach = Approach([self._start, *recent], self._sample.objective, self.scales())
        found = assess(self.functions, question, approach)
        if found.descent is not None or not found.responses.size or not self._history:
            return found
        # The probes skip the directions that its solves explored, but those were under a penalty.
        last, scales = self._history[-1], self.scales()
        penalty = Penalty(last.slots, question.multipliers, question.weights)
        request = Request(
            last.x,
            penalty,
            scales=scales,
            objective_scale=question.objective_reference,
            step_length=_SHORTEST_STEP,
        )
        guess = self.subproblem.multipliers
        told = sensitivity(request, self.functions.domain, self._history, guess, 0)
        descent = concave_direction(told[0], penalty) if told else 0 * last.slots
        return replace(found, descent=descent)

    def hints(self) -> None:
        """Its derivatives tell its scales."""

    def follow(self, arguments: Vector, task: Task) -> tuple[Reply, Vector | None]:
        self._accept([sample := self.functions.sample(arguments, self.takes_gradients)])
        self._trail.note(task.round, arguments, task.keep)
        self._moved, multipliers = 0.0, task.penalty.gradient(sample.slots)
        return self._reply(), sample.relaxed_gradient(multipliers) if sample.is_linearized else None

    def free_copies(self, outputs: Vector) -> None:
        copies = ~np.isnan(outputs)
        self.functions.free_copies(self.functions.domain.slot_variables[copies], outputs[copies])

    def designs(self, rounds: list[int]) -> list[Vector]:
        return [self._trail.at(number) for number in rounds]

    def scales(self) -> Vector:
        return np.maximum(self._scales, np.abs(self._sample.x))

    def snapshot(self, detail: Detail) -> ElementSnapshot:
        workspace = None
        if detail is Detail.WORKSPACE:
            own = self._sample, self._inherited, self._trail, self._journal
            workspace = self.subproblem.export(), *own
        return replace(
            self._journal.snapshot(self._sample, self._history, detail),
            moved=self._moved,
            multipliers=self.subproblem.multipliers,
            anchor=self._anchor,
            scales=self._scales,
            workspace=workspace,
        )

    def restore(self, snapshot: ElementSnapshot) -> Reply:
        domain = self.functions.domain
        sample = self.functions.sample(np.clip(snapshot.point, domain.lower, domain.upper))
        self._accept([snapshot.recall(sample, self._history)])
        self._take_multipliers(snapshot, sample.x)
        self._anchor = snapshot.anchor or self._anchor
        self._trail, self._moved = Trail(sample.x), snapshot.moved
        return self._reply()

    def inherit(self, snapshot: ElementSnapshot) -> None:
        self._inherited = snapshot.stand_ins(self._history[-1])
        self._history[:] = [*self._inherited, self._history[-1]]
        self._take_multipliers(snapshot, self._anchor[0])

    def take_over(self, snapshot: ElementSnapshot) -> None:
        of_subproblem, self._sample, self._inherited, self._trail, self._journal = (
            snapshot.workspace
        )
        self.subproblem.take_over(of_subproblem)
        self._scales = self._scales if snapshot.scales is None else snapshot.scales
        self._history = [own for own in snapshot.linearizations if isinstance(own, Sample)]
        self._anchor, self._moved = snapshot.anchor or self._anchor, snapshot.moved

    def _take_multipliers(self, snapshot: ElementSnapshot, start: Vector) -> None:
        self._scales = self._scales if snapshot.scales is None else snapshot.scales
        if snapshot.multipliers is not None:
            self.subproblem.multipliers = snapshot.multipliers
        self._anchor = start, self.subproblem.multipliers

    def open(self) -> Inside:
        return Inside(
            self.functions.domain,
            self._start,
            self._scales,
            self.takes_gradients,
            self.analysis.runs_code,
        )

    def confine(self, lower: Vector, upper: Vector) -> None:
        domain = self.functions.domain
        domain.lower[:], domain.upper[:] = lower, upper

    def computed_at(self, x: Vector) -> Vector:
        return self.analysis.state_at(self.functions.unscaled(x))

    def sample(self, x: Vector, linearized: bool) -> Sample:
        return self.functions.sample(x, linearized)

    def refine(self, request: Request, round_number: int) -> list[Sample]:
        if known := self.subproblem.recall(request):
            return [known]
        self.analysis.effort.solves += 1
        return self.subproblem.solve(request, round_number)

    def hold(self, values: Vector) -> None:
        self.functions.hold(values)

    def try_options(self, options: Options | Runs) -> list[Sample | None]:
        effort = self.analysis.effort
        failures, found = effort.failures, try_options(self.functions, options, self._scales)
        effort.failures = failures  # An option that fails is only one to pass over.
        return found

    def insist(self, x: Vector) -> None:
        analysis = self.analysis
        # In a loop, its own missing outputs may be what the others fail on.
        if analysis.effort.may_be_bug and not analysis.is_in_loop:
            analysis.is_strict = True
            try:
                self.functions.sample(x)
            finally:
                analysis.is_strict = False

    def outputs(self, x: Vector) -> Outputs:
        analysis, point = self.analysis, self.functions.unscaled(x)
        fields = analysis.fields(point)
        # Fields travel only between ranks that each hold the whole model.
        return analysis.state_at(point), [] if analysis.model.is_spread else fields

    def _accept(self, visited: list[Sample]) -> None:
        for sample in visited:
            if sample.is_linearized:
                remember(self._history, sample)
        self._sample = visited[-1]

    def _reply(self) -> Reply:
        sample = self._sample
        signed_violations = np.r_[
            0.0, self.functions.domain.violation(sample.constraints), 0 * sample.slots
        ]
        offsets = np.abs(signed_violations)
        noise = self._history[-1].noise if self._history and self._history[-1].noise.any() else None
        if noise is not None:
            offsets = np.maximum(offsets - noise / 2, 0.0)
            own, of_slots = np.split(noise, [1 + sample.constraint_count])
            noise = np.r_[np.linalg.norm(np.r_[1.0, self.subproblem.multipliers] * own), of_slots]
        if offsets.any():
            offsets /= function_scales(self._history[-1].jacobian, self.scales(), signed_violations)
        return Reply(
            responses=sample.slots,
            objective=sample.objective,
            violation=largest(offsets),
            infeasibility=float(offsets.sum()),
            worst=max(int(offsets.argmax()) - 1, 0),
            moved=self._moved,
            magnitude=largest(sample.x / self._first_scales),
            noise=noise,
            scales=self._slot_scales(),
        )

    def _slot_scales(self) -> Vector | float:
        if not self._history:
            return 0.0
        terms = abs(self._history[-1].jacobian) @ np.abs(self._sample.x)
        return terms[1 + self._sample.constraint_count :]
