"""A team's OpenMDAO problem, served as one open element whose slots are its links."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_atc.coordination.fixed import fixed_violations
from openmdao_atc.coordination.plan import Plan, Units
from openmdao_atc.coordination.start import find_start
from openmdao_atc.decomposition.cut import Cut
from openmdao_atc.decomposition.links import link, through_master
from openmdao_atc.decomposition.partition import partition
from openmdao_atc.errors import AnalysisFailure, LinkError
from openmdao_atc.executors.executor import RankExecutor
from openmdao_atc.executors.ranks import Ranks
from openmdao_atc.model.hooks.keeping import unrecorded
from openmdao_atc.model.hooks.problems import lend_driver, set_up, start_recorders
from openmdao_atc.model.hooks.recordings import protect_recordings
from openmdao_atc.numerics.arrays import Indices, Mask, Vector, largest, locate
from openmdao_atc.protocol.effort import Effort
from openmdao_atc.protocol.element import (
    Assessment,
    OpenElement,
    Question,
    Reply,
    Sensitivity,
    Task,
)
from openmdao_atc.protocol.network import Penalty
from openmdao_atc.protocol.served import Alternative, Answered, Occasion, Opening
from openmdao_atc.protocol.snapshot import TeamAnswer
from openmdao_atc.teams.choosing import Chooser
from openmdao_atc.teams.designs import Designs
from openmdao_atc.teams.links import Links
from openmdao_atc.teams.streams import LOG


class ServedProblem:
    """It is `Served`."""

    #: None before `start`.
    _plan: Plan | None

    def __init__(
        self,
        problem: om.Problem,
        inputs: Sequence[str],
        outputs: Sequence[str],
        is_own_process: bool = False,
    ) -> None:
        self.problem = problem
        self._names = inputs, outputs
        self._is_own_process = is_own_process
        # Its recorders start with the first request that they are to see, which tells their names.
        self._is_recording = False
        self._is_described = False
        self._read_problem()
        self.folder = Path(problem.get_outputs_dir()).resolve()
        self._designs = Designs(self.folder / "atc_designs")
        #: The token of the design that its problem holds, if no solve has moved it since.
        self._standing = ""

    @property
    def sizes(self) -> tuple[int, int]:
        return self._links.input_size, self._entries.size

    @property
    def runs(self) -> int:
        return max(self._model.codes.ledger.counts.values(), default=0)

    @property
    def effort(self) -> Effort | None:
        return self._plan.efforts[0] if self._plan else None

    @contextmanager
    def attending(self, occasion: Occasion) -> Iterator[None]:
        self._occasion = occasion
        if not (self._is_recording or occasion.is_aside):
            # A process that is started again finds the run's first design stored already.
            is_new = not (occasion.design or self._designs.has(occasion.token))
            protect_recordings(self.problem, is_new, is_own_process=self._is_own_process)
            self._is_recording = True
            start_recorders(self.problem)
        ledger, structure = self._model.codes.ledger, self._model.structure
        ledger.limits, ledger.reserve, ledger.on_run = {}, 0, occasion.on_run
        if occasion.runs_left is not None:
            most = self.runs + occasion.runs_left
            ledger.limits = dict.fromkeys(structure.paths_of(structure.active), (most, ""))
        with unrecorded(self.problem) if occasion.is_aside else nullcontext():
            yield

    def describe(self) -> dict[str, Any]:
        if self._is_described:  # In the coordinator's process, it may have been changed since.
            self._read_problem()
        structure, self._is_described = self._model.structure, True
        offers = ["evaluate", "start", "check", "progress"] + ["choose"] * bool(structure.choices)
        return self._links.describe(self._model, structure.design.entries[: self._own]) | {
            "has_objective": bool(structure.objectives.entries.size),
            "offers": offers,
        }

    def evaluate(self, inputs: Vector, is_interim: bool) -> tuple[TeamAnswer, bool]:
        model, objectives = self._model, self._model.structure.objectives
        with model.in_place():
            fits = self._place(inputs)
            before = model.snapshot()
            try:
                model.run() if is_interim else model.run_finally()
            except AnalysisFailure:
                model.restore(before)
                raise
        objective = objectives.scaler @ (model.values[objectives.entries] + objectives.adder)
        return TeamAnswer(
            self._occasion.design, model.values[self._entries], float(objective)
        ), fits

    def start(self, inputs: Vector, is_linked: Mask) -> Opening:
        self._plan = None
        self._bound_inputs()
        model, entries = self._model, self._entries
        is_exposed = is_linked & model.structure.moves[entries]
        exposed = np.sort(entries[is_exposed])
        plan = self._plan_with(exposed)
        with model.in_place():
            self._place(inputs)
            self._standing = ""
            self._round_choices()
            self._begun = find_start(plan, RankExecutor(plan, Ranks()))
            self._plan, self._is_linked = plan, is_linked
            #: Per slot of the element, its place among the inputs and outputs.
            self._slots = np.array([np.flatnonzero(entries == e)[0] for e in exposed], int)
            scales = self._begun.natural.scales
            self._rescale(scales.objective)
            self._has_shared_scale = False
            #: The designs that its last solve ended at and began from.
            self._last: str | None = self._occasion.token or self._occasion.design
            self._anchor: str | None = None
            self._fixed_violation = self._judge_fixed_constraints()
            answer = self._answer(self._element.report(), self._element.designs([0])[0])
            self._store()
        return Opening(
            answer,
            self._fixed_violation,
            scales.entries[entries] * is_exposed,
            scales.origins[entries] * is_exposed,
            scales.objective if model.structure.objectives.entries.size else None,
        )

    def solve(self, task: Task) -> Answered:
        element, origin = self._element, self._occasion.design
        with self._model.in_place():
            if not self._has_shared_scale:  # The elements of one run share the objective's scale.
                self._rescale(task.objective_scale)
                self._has_shared_scale = True
                element.report()
            is_retry = origin == self._anchor and origin != self._last
            x = self._point(origin)
            if self._confine(x) or origin not in (self._anchor, self._last):
                element.begin(self._frame.unscaled(x), self._scales)
                element.report()
                is_retry = False
            scaled = replace(
                task,
                penalty=self._scaled(task.penalty),
                objective_scale=task.objective_scale / self._frame.objective_unit,
                is_retry=is_retry,
                scales=(task.scales + 0.0 * self._entries)[self._slots] / self._frame.slot_scales,
            )
            self._anchor, self._last = origin, None
            reply = element.solve(scaled)
            self._last = self._occasion.token
            answer = self._answer(reply, element.designs([task.round])[0])
            self._store()
        told = reply.sensitivity and self._over_links(reply.sensitivity)
        return Answered(answer, self._unscaled(reply.scales), told)

    def check(self, question: Question) -> tuple[TeamAnswer, Assessment]:
        element, frame = self._element, self._frame
        penalty = self._scaled(
            Penalty(0 * question.weights, question.multipliers, question.weights)
        )
        assert question.slope_weights is not None
        slack = self._scaled(Penalty(*3 * [question.slope_weights])).weights
        with self._model.in_place():
            self._place(question.point)
            self._standing = ""
            x = frame.scaled(self._model.values[frame.variables])
            self._confine(x.copy())
            scaled = replace(
                question,
                point=x,
                multipliers=penalty.multipliers,
                weights=penalty.weights,
                slope_weights=slack,
                objective_reference=question.objective_reference / frame.objective_unit,
                least_reference=question.least_reference / frame.objective_unit,
                scales=question.scales[self._slots] / frame.slot_scales,
            )
            found = element.check(scaled)
            noise = np.r_[0.0, found.noise] if np.any(found.noise) else None
            reply = Reply(found.responses, element.sample(x, False).objective, noise=noise)
            answer = self._answer(reply, x)
        return answer, replace(
            found,
            responses=answer.values,
            violation=max(found.violation, self._fixed_violation),
            noise=self._unscaled(found.noise),
            descent=None if found.descent is None else self._unscaled(found.descent),
        )

    def choose(
        self, penalty: Penalty, refused: list[str], objective_reference: float
    ) -> Alternative | None:
        assert self._plan
        unit = self._frame.objective_unit
        with self._model.in_place():
            points = [self._point(token) for token in refused]
            self._confine(x := self._point(self._occasion.design))
            self._last = self._anchor = None
            found = self._chooser.best_other(
                self._plan.opened[0], x, self._scaled(penalty), objective_reference / unit, points
            )
            if not found:
                return None
            sample = self._element.sample(found.point, False)
            answer = self._answer(Reply(sample.slots, sample.objective), sample.x)
            self._store()
        return Alternative(answer, found.change * unit, found.is_neighbour)

    # The model, and the element that is made of it.

    def _read_problem(self) -> None:
        with nullcontext() if self._is_recording else unrecorded(set_up(self.problem)):
            self._links = Links(self.problem, *self._names)
            anywhere = np.full(self._links.input_size, np.inf)
            self._model = self._links.model(-anywhere, anywhere)
        self._entries = self._links.entries(self._model)
        #: The first rows of the design are the team's own variables.
        self._own = self._model.inventory.design_size
        self._plan = None
        self._chooser = Chooser()

    def _bound_inputs(self) -> None:
        """Read the model anew, since an input whose bounds meet is a constant."""
        model = self._links.model(self._occasion.lower, self._occasion.upper)
        # The run that gave the first outputs is known, and counts.
        old, new = self._model.codes.ledger, model.codes.ledger
        new.counts, new.limits, new.reserve, new.on_run = old.counts, old.limits, 0, old.on_run
        new.memories = {} if self._occasion.design else old.memories
        self._model, self._entries = model, self._links.entries(model)

    def _plan_with(self, exposed: Indices) -> Plan:
        structure = self._model.structure
        parts = partition(structure, {"team": set(structure.active)}, relaxes_coupling=False)
        cut = Cut(replace(parts, exposed=frozenset(exposed.tolist())), None, [])
        # One of our own drivers only lists the team's choices, and may name its optimizer.
        options = self.problem.driver.options
        driver = None if "choices" in options else lend_driver(self.problem)
        own = options["subdriver"] if "choices" in options else driver and (lambda: driver)
        linking = partial(link, structure, pairing=through_master)
        plan = Plan(self.problem, self._model, cut, linking, own)
        return plan

    @property
    def _element(self) -> OpenElement:
        assert self._plan
        return self._plan.opened[0]

    def _rescale(self, objective: float) -> None:
        assert self._plan
        natural = self._begun.natural
        self._plan.rescale(Units(natural.terms, replace(natural.scales, objective=objective)))
        self._frame = self._element.frame()
        self._scales = natural.scales.entries[self._frame.variables]
        self._element.begin(self._begun.points[0], self._scales)

    def _judge_fixed_constraints(self) -> float:
        """The worst violation of those that nothing moves. They are in no subproblem."""
        constraints = self._model.structure.constraints
        violations = fixed_violations(constraints, self._begun.natural.terms)
        if violations.any():
            with suppress(OSError):
                self.folder.mkdir(parents=True, exist_ok=True)
                with (self.folder / LOG).open("a") as log:
                    name = constraints.names[violations.argmax()]
                    print(f"No design variable moves the violated constraint '{name}'.", file=log)
        return largest(violations)

    def _confine(self, x: Vector) -> bool:
        """Hold the choices as in `x`, and clip that to the inputs' bounds. True if any is new."""
        frame, inputs = self._frame, self._entries[: self._links.input_size]
        at, given = locate(inputs, frame.variables), (self._occasion.lower, self._occasion.upper)
        before = self._element.frame().domain
        old = np.array([before.lower, before.upper])
        new = old.copy()
        for bounds, asked, own in zip(new, given, self._model.structure.bounds):
            unscaled = np.zeros(bounds.size)
            unscaled[at[at >= 0]] = np.where(np.isfinite(asked), asked, own[inputs])[at >= 0]
            bounds[at[at >= 0]] = frame.scaled(unscaled)[at[at >= 0]]
        self._element.confine(new[0], new[1])
        self._element.hold(frame.unscaled(x)[frame.chosen])
        domain = self._element.frame().domain
        x[:] = np.clip(x, domain.lower, domain.upper)
        return not np.array_equal(old, [domain.lower, domain.upper])

    # Between the element's scaled slots, and the inputs and outputs in their own units.

    def _scaled(self, penalty: Penalty) -> Penalty:
        frame, at = self._frame, self._slots
        own = Penalty(penalty.targets[at], penalty.multipliers[at], penalty.weights[at])
        shift = -frame.slot_origins / frame.slot_scales
        return own.restated(1 / frame.slot_scales, shift, 1 / frame.objective_unit)

    def _unscaled(self, changes: Vector | float) -> Vector:
        found = np.zeros(self._entries.size)
        found[self._slots] = changes * self._frame.slot_scales
        return found

    def _over_links(self, told: Sensitivity) -> Sensitivity:
        """A link that the team can't move gets zeros."""
        at, links = locate(self._slots, np.flatnonzero(self._is_linked)), self._is_linked.sum()
        frame, margins = self._frame, told.lower.size
        size, unit = links + margins, frame.objective_unit
        shift, reactions, diagonal = np.zeros((3, links))
        shift[at] = told.shift * frame.slot_scales
        reactions[at] = told.reactions / frame.slot_scales
        diagonal[at] = told.diagonal / frame.slot_scales**2
        at = np.r_[at, links + np.arange(margins)]
        block, slopes = np.zeros((size, size)), np.zeros(size)
        block[np.ix_(at, at)] = told.block
        slopes[at] = told.slopes / np.r_[frame.slot_scales, np.ones(margins)]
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

    def _answer(self, reply: Reply, x: Vector) -> TeamAnswer:
        """Leaves the model's values at `x`."""
        frame, values, noise = self._frame, self._model.values, None
        values[frame.computed] = self._element.computed_at(x)
        values[frame.variables] = frame.unscaled(x)
        if reply.noise is not None:
            noise = np.r_[reply.noise[0] * frame.objective_unit, self._unscaled(reply.noise[1:])]
        objective = reply.objective * frame.objective_unit + self._begun.natural.terms.constants[0]
        token = self._occasion.token
        return TeamAnswer(
            token, values[self._entries], objective, reply.violation, reply.moved, noise
        )

    # Its stored designs.

    @property
    def _stored(self) -> Indices:
        inputs = self._entries[: self._links.input_size]
        return np.r_[self._model.structure.design.entries[: self._own], inputs]

    def _store(self) -> None:
        # No restart needs a side study's designs, so it does without the file if it must.
        with suppress(LinkError) if self._occasion.is_aside else nullcontext():
            if token := self._occasion.token:
                self._designs.store(token, self._model.structure, self._stored, self._model.values)

    def _place(self, inputs: Vector) -> bool:
        """Put the design and the inputs into the model. False if it has other variables now."""
        fits = self._recall(self._occasion.design)
        self._model.values[self._entries[: inputs.size]] = inputs
        return fits

    def _point(self, token: str) -> Vector:
        self._recall(token)
        self._standing = ""
        return self._frame.scaled(self._model.values[self._frame.variables])

    def _recall(self, token: str) -> bool:
        where = self._model.structure, self._stored, self._model.values
        if token and token == self._standing:  # The user may have set other values since.
            self._designs.amend(token, *where)
            return True
        fits, self._standing = not token or self._designs.recall(token, *where), token
        if token:
            self._round_choices()
        return fits

    def _round_choices(self) -> None:
        values = self._model.values
        for choice in self._model.structure.choices:
            values[choice.entry] = choice.nearest(values[choice.entry])
