"""A private element, as the coordinator holds it: scaled numbers in, messages out."""

import secrets
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from openmdao_atc.decomposition.layout import ElementLayout
from openmdao_atc.elements.part import ModelPart
from openmdao_atc.elements.subproblem import Subproblem
from openmdao_atc.errors import (
    AnalysisFailure,
    ElementFailure,
    ElementLost,
    OutOfRuns,
    SetupError,
    Waiting,
)
from openmdao_atc.executors.session import Lost, Result
from openmdao_atc.nlp.check.tolerances import VIOLATION_ALLOWED
from openmdao_atc.nlp.program import NOISES
from openmdao_atc.numerics.arrays import Vector, largest, signed_violation, without
from openmdao_atc.protocol.choices import Offer
from openmdao_atc.protocol.element import (
    Assessment,
    Description,
    Hints,
    Outputs,
    Question,
    Reply,
    Sensitivity,
    Task,
)
from openmdao_atc.protocol.memory import Trail
from openmdao_atc.protocol.network import Penalty
from openmdao_atc.protocol.outcome import Status
from openmdao_atc.protocol.sample import Sample
from openmdao_atc.protocol.snapshot import Detail, ElementSnapshot, TeamAnswer
from openmdao_atc.protocol.wire import Fields, Interface, Message

# Its analysis may fail in so many consecutive rounds while the targets back off. Without a limit, a
# team that always fails would use up `maxiter`.
_FAILURES = 4
# A team that makes no check is taken to have at least this share of the penalty's curvature, which
# turns its last gradient into a bound on the gain that is left.
_FLATNESS = 1e-3
# An answer within this relative error of the stored one has only had its loops solved anew.
_SAME = 1e-5
# No round has so high a number, so tokens from here on name other designs.
_SPARE = 10**9


class RemoteElement(ModelPart):
    """An `Element`. Its variables, as the coordinator knows them, are its inputs that move."""

    def __init__(self, subproblem: Subproblem, element: ElementLayout) -> None:
        super().__init__(subproblem)
        analysis = self.analysis
        self._model, self._effort, self._name = analysis.model, analysis.effort, element.name
        structure, wiring = self._model.structure, self._model.wiring
        [path] = structure.paths_of(element.sequence.members)
        self._team = wiring.inventory.teams[path]
        self._session = self._team.session
        inputs = wiring.inputs_of(self._team)
        outputs = without(analysis.computed, structure.teams_objectives)
        #: Per input and output, its entry: `value = factor * entry + shift`.
        self._entries = np.r_[wiring.source[inputs], outputs]
        self._factor = np.r_[wiring.factor[inputs], np.ones(outputs.size)]
        self._shift = np.r_[wiring.shift[inputs], np.zeros(outputs.size)]
        self._require_plain_links(element)
        #: Per input and output, the choice that it is held at, or NaN.
        self._held = np.full(self._entries.size, np.nan)
        self._answer: TeamAnswer
        #: The first part of this run's tokens.
        self._run = "0"
        # The objective comes last.
        place = {entry: k for k, entry in enumerate(self._entries.tolist())}
        self._slots, self._variables, self._results, self._computed = (
            np.array([place.get(entry, -1) for entry in own.tolist()], int)
            for own in (element.linked, element.variables, element.results, analysis.computed)
        )
        is_own = np.isin(structure.objectives.entries, analysis.computed)
        is_own &= np.isin(structure.objectives.entries, structure.teams_objectives)
        self._scaler = float(structure.objectives.scaler[is_own].sum()) or 1.0

    @property
    def _interface(self) -> Interface:
        return self._team.interface

    @property
    def has_choices(self) -> bool:
        return "choose" in self._interface.offers

    @property
    def ports(self) -> list[str]:
        """A name for each entry of its inputs and outputs."""
        ports = self._interface.inputs + self._interface.outputs
        return [f"{port.name}[{k}]" for port in ports for k in range(port.value.size)]

    def stand_at(self, answer: TeamAnswer) -> None:
        """Let the model's next run ask the team at that design. Its links may have changed."""
        defaults = self._interface.flat("value")
        values = answer.values if answer.values.size == defaults.size else defaults
        self._team.stand_at(answer.design, values, answer.objective)

    def hold(self, values: Vector) -> None:
        at = self._variables[self.functions.chosen]
        self._held[at] = self._factor[at] * values + self._shift[at]
        bounds = (
            bound[: self._interface.input_size] for bound in self._bounds(self._answer.values)
        )
        self._limits = dict(zip(("lower", "upper"), bounds))

    def offer(
        self,
        base: ElementSnapshot,
        penalty: Penalty,
        refused: list[str],
        objective_reference: float,
    ) -> Offer | Literal[False]:
        fields = self._to_offer(base, penalty, refused, objective_reference)

        def read(reply: Message) -> Offer | Literal[False]:
            if reply.flag("has_none"):
                return False
            answer = self._read(fields["as"], reply)
            change = reply.number("change", -np.inf) / self._units[2]
            kept = self._snapshot(answer, answer)
            return Offer(answer.design, kept, change, reply.flag("is_neighbour"))

        return self._ask("choose", read, **fields)

    def _to_offer(
        self, base: ElementSnapshot, penalty: Penalty, refused: list[str], reference: float
    ) -> Fields:
        assert base.answer
        return {
            "design": base.answer.design or None,
            "as": self._spare_token(),
            "refused": refused,
            "worth": reference * self._units[2],
            **self._spread(penalty),
            **self._limits,
        }

    def run_as_it_stands(self) -> tuple[Vector, Vector]:
        return np.zeros(0), self._model.values[self.analysis.computed]

    def first_answer(self, given: Vector) -> Vector:
        self._run, self._failures, size = secrets.token_hex(8), 0, self._entries.size
        fields, values = self._to_start(), self._present_values()
        #: What every request for a solve repeats.
        self._limits = {key: fields[key] for key in ("lower", "upper")}
        self._told = np.zeros(size), np.zeros(size), 0.0
        objective = self._model.values[self.analysis.computed[self._computed < 0]].sum()
        self._answer = TeamAnswer(self._team.design, values, float(np.nan_to_num(objective)))
        #: The scales of its inputs and outputs at its last answer.
        self._link_scales = np.zeros(size)
        #: The worst relative violation among its constraints that nothing moves.
        self._fixed_violation = 0.0

        def read(reply: Message) -> None:
            self._answer = self._read(fields["as"], reply)
            self._fixed_violation = reply.number("fixed_violation", 0.0)
            scales, origins = (reply.numbers(key, size, 0.0) for key in ("scales", "origins"))
            self._told = np.abs(scales), origins, abs(reply.number("level", 0.0))

        if "start" in self._interface.offers:
            self._ask("start", read, **fields)
        return self._raw(self._answer)[self._variables]

    def _present_values(self) -> Vector:
        """Its inputs and outputs, as the model has them."""
        values = self._factor * self._model.values[self._entries] + self._shift
        return np.where(np.isfinite(values), values, self._interface.flat("value"))

    def _to_start(self) -> Fields:
        self._held[:] = np.nan
        values, count = self._present_values(), self._interface.input_size
        lower, upper = (bound[:count] for bound in self._bounds(values))
        return {
            "design": self._team.design or None,
            "as": f"{self._run}-0",
            "inputs": values[:count],
            "lower": lower,
            "upper": upper,
            "linked": 1 * np.isin(np.arange(values.size), self._slots),
            **({"is_warm": True} if self._session.is_warm else {}),
        }

    def fixed_conflict(self, allowed: float) -> str:
        """Names a limit of the team's that is violated, and that nothing moves. Or it is empty."""
        interface, structure = self._interface, self._model.structure
        values = self._factor * self._model.values[self._entries] + self._shift
        beyond = np.abs(signed_violation(values, interface.flat("lower"), interface.flat("upper")))
        is_fixed = ~structure.moves[self._entries] & (np.arange(values.size) < interface.input_size)
        for entry in self._entries[is_fixed & (beyond > allowed * np.abs(values))]:
            return (
                f"The constant '{structure.label(entry)}' is outside the bounds that the team "
                f"'{self._name}' has for it. Correct it, or let that team widen them."
            )
        if self._fixed_violation > allowed:
            return (
                f"No design variable moves a violated constraint of the team '{self._name}'. "
                "Correct the constants that it is given, or let it look in its atc_team.log."
            )
        return ""

    def is_unchanged(self) -> bool:
        """Whether the team still gives the answer that was restored. If not, that is replaced."""
        stored, count = self._answer, self._interface.input_size

        def read(reply: Message) -> bool:
            outputs = reply.numbers("outputs", stored.values.size - count)
            objective = reply.number("objective", 0.0)
            now, then = np.r_[objective, outputs], np.r_[stored.objective, stored.values[count:]]
            noise = 0.0 if stored.noise is None else np.delete(stored.noise, 1 + np.arange(count))
            # The links within a team of teams may still have been apart.
            allowed = _SAME + VIOLATION_ALLOWED * stored.violation
            is_same = np.abs(now - then) <= allowed * np.abs(then) + NOISES * noise
            if is_same.all() and not reply.flag("has_changed"):
                return True
            values = np.r_[stored.values[:count], outputs]
            self._begin_at(replace(stored, values=values, objective=objective))
            return False

        if "evaluate" not in self._interface.offers:
            return True
        fields = {"design": stored.design or None, "inputs": stored.values[:count]}
        return self._ask("evaluate", read, **fields, is_interim=True)

    def hints(self) -> Hints:
        scales, origins, objective_scale = self._told
        origins = np.where(origins != 0, (origins - self._shift) / self._factor, 0.0)
        objective_scale = self._scaler * (objective_scale or abs(self._answer.objective))
        return Hints(self._entries, scales / self._factor, origins, objective_scale)

    def sample(self, x: Vector, linearized: bool) -> Sample:
        """For the first scales, which see no slopes of its outputs."""
        return self.functions.frozen(x, self._raw(self._answer)[self._results])

    def begin(self, point: Vector, scales: Vector) -> None:
        self._scales, self._slot_multipliers = scales / self.functions.scales, 0 * self._slots
        self._begin_at(self._answer)

    def _begin_at(self, answer: TeamAnswer) -> None:
        self._answer = self._anchor = answer
        self._trail = Trail((self._point(answer), answer))

    def describe(self) -> Description:
        factor, shift, _ = self._units
        lower, upper = (
            (b[self._slots] - shift) / factor for b in self._bounds(self._answer.values)
        )
        return Description(lower, upper, is_computed=self._slots >= self._interface.input_size)

    def report(self) -> Reply:
        return self._reply(self._answer)

    def _reply(self, answer: TeamAnswer) -> Reply:
        x = self._point(answer)
        sample = self.functions.frozen(x, self._raw(answer)[self._results])
        return Reply(
            responses=sample.slots,
            objective=sample.objective,
            violation=answer.violation,
            infeasibility=answer.violation,
            moved=answer.moved,
            magnitude=largest(x / self._scales),
            noise=self._scaled_noise(answer),
            scales=np.abs(self._link_scales[self._slots] / self._units[0]),
        )

    def post(self, verb: str, *arguments: Any) -> None:
        """Set the team to work, so that all teams work at once."""
        if verb == "solve":
            self._session.post(verb, **self._to_solve(*arguments))
        elif verb == "probe":
            self._session.post("solve", **self._to_probe(*arguments))
        elif verb == "check" and "check" in self._interface.offers:
            self._session.post(verb, **self._to_check(*arguments))
        elif verb == "offer" and self._session.is_by_post:
            self._session.post("choose", **self._to_offer(*arguments))
        elif verb == "first_answer" and self._session.is_by_post:
            self._session.post("start", **self._to_start())

    def announce(self, verb: str, *arguments: Any) -> None:
        if self._session.is_by_post:
            self.post(verb, *arguments)

    def conclude(self, status: str, rounds: int, sheet: Mapping[str, Vector]) -> None:
        """Tell the team how the run has ended, and nothing of the others.

        By an entry's label, `sheet` has its target, its response and its multiplier.
        """
        if "end" not in self._interface.offers or (
            self._session.is_by_post and status == Status.WAITING
        ):
            return
        labels = map(self._model.structure.label, self._entries)
        rows = np.array([sheet.get(label, np.full(3, np.nan)) for label in labels]).reshape(-1, 3)
        fields: Fields = {
            "status": status,
            "rounds": rounds,
            "design": self._team.design or None,
            "targets": self._factor * rows[:, 0] + self._shift,
            "responses": self._factor * rows[:, 1] + self._shift,
            "multipliers": rows[:, 2] / self._factor,
        }
        if self._session.is_by_post:  # Any other team has been evaluated there.
            fields["inputs"] = self._present_values()[: self._interface.input_size]
        with suppress(AnalysisFailure, OutOfRuns, Waiting):  # The verdict stands.
            self._session.tell("end", **fields)

    def solve(self, task: Task) -> Reply:
        fields, before = self._to_solve(task), self.report().responses

        def read(reply: Message) -> tuple[TeamAnswer, Sensitivity | None]:
            answer = self._read(fields["as"], reply)
            self._link_scales = reply.numbers("scales", self._entries.size, 0.0)
            return answer, self._sensitivity(reply, task, answer)

        self._anchor = self._anchor if task.is_retry else self._answer
        self._effort.solves += 1
        self._answer, told = self._ask("solve", read, **fields)
        reply = self.report()
        moved = max(self._answer.moved, largest(reply.responses - before))
        self._answer = replace(self._answer, moved=moved)
        self._slot_multipliers = task.penalty.gradient(reply.responses)
        self._trail.note(task.round, (self._point(self._answer), self._answer), task.keep)
        return replace(reply, moved=moved, sensitivity=told)

    def probe(self, task: Task) -> Reply:
        def read(reply: Message) -> Reply:
            answer = self._read("", reply)
            return replace(self._reply(answer), sensitivity=self._sensitivity(reply, task, answer))

        self._effort.solves += 1
        failures = self._failures
        try:
            return self._ask("solve", read, **self._to_probe(task))
        finally:
            self._failures = failures  # A probe that fails is only one to pass over.

    def check(self, question: Question) -> Assessment:
        untested = np.zeros(self._slots.size)
        if "check" not in self._interface.offers:
            # Its answer is optimal at the penalty's slopes, so those must match the multipliers.
            slopes = (self._slot_multipliers + question.multipliers) / question.weights
            gain = slopes @ slopes / (4 * _FLATNESS) / question.objective_reference
            responses, violation = self.report().responses, self._answer.violation
            return Assessment(responses, violation, gain, False, descent=untested)

        def read(reply: Message) -> Assessment:
            factor, shift, _ = self._units
            answer = self._read("", reply)
            responses = (answer.values[self._slots] - shift) / factor
            noise = self._scaled_noise(answer)
            figures = (abs(reply.number(key, np.inf)) for key in ("violation", "optimality"))
            error_bound = abs(reply.number("doubt", 0.0))
            of_slots = 0.0 if noise is None else noise[1:]
            descent = reply.numbers("descent", self._entries.size, 0.0)[self._slots] / factor
            way_down = None if reply.flag("is_convex") else descent
            violation, optimality = figures
            self._team.stand_at(self._team.design, answer.values, answer.objective)
            is_checked = not reply.flag("trusts_others")
            found = Assessment(
                responses, violation, optimality, is_checked, error_bound, of_slots, way_down
            )
            return replace(found, has_conflict=reply.flag("has_conflict"))

        return self._ask("check", read, **self._to_check(question))

    def designs(self, rounds: list[int]) -> list[Vector]:
        return [self._trail.at(number)[0] for number in rounds]

    def scales(self) -> Vector:
        return np.maximum(self._scales, np.abs(self._point(self._answer)))

    def outputs(self, x: Vector) -> Outputs:
        """At one of its `designs`, which becomes the team's present one."""
        answer = next(answer for point, answer in self._trail if point is x)
        self.stand_at(answer)
        return self._raw(answer)[self._computed], []

    def snapshot(self, detail: Detail) -> ElementSnapshot:
        return self._snapshot(self._answer, self._anchor)

    def _snapshot(self, answer: TeamAnswer, earlier: TeamAnswer) -> ElementSnapshot:
        return ElementSnapshot(self._point(answer), answer=answer, earlier_answer=earlier)

    def restore(self, snapshot: ElementSnapshot) -> Reply:
        assert snapshot.answer
        self._begin_at(snapshot.answer)
        self._anchor = snapshot.earlier_answer or snapshot.answer
        return self.report()

    def limit(self, most: int | None) -> None:
        """Begin to count the team's runs."""
        self._session.limit(self._name, most)

    @property
    def runs(self) -> int:
        return self._session.runs

    def close(self) -> None:
        self._session.close()

    @property
    def _units(self) -> tuple[Vector, Vector, float]:
        """From the slots and the scaled objective to the team's own units."""
        own, factor = self.functions, self._factor[self._slots]
        shift = factor * own.slot_origins + self._shift[self._slots]
        return factor * own.slot_scales, shift, own.objective_unit / self._scaler

    def _bounds(self, values: Vector) -> tuple[Vector, Vector]:
        """Per input and output. An input that nothing moves is held, within the team's bounds."""
        structure, entries, interface = self._model.structure, self._entries, self._interface
        lower, upper = (
            np.where(
                structure.is_design[entries], self._factor * bound[entries] + self._shift, none
            )
            for bound, none in zip(structure.bounds, (-np.inf, np.inf))
        )
        lower = np.maximum(lower, interface.flat("lower"))
        upper = np.minimum(upper, interface.flat("upper"))
        is_held = ~np.isnan(self._held)
        is_fixed = ~structure.moves[entries] | is_held
        values = np.where(is_held, self._held, values)
        values = np.clip(values, interface.flat("lower"), interface.flat("upper"))
        return np.where(is_fixed, values, lower), np.where(is_fixed, values, upper)

    def _spread(self, penalty: Penalty) -> dict[str, Vector]:
        """In the team's units, over all its inputs and outputs."""
        own, spread = penalty.restated(*self._units), np.zeros((3, self._entries.size))
        spread[:, self._slots] = own.targets, own.multipliers, own.weights
        return dict(zip(("targets", "multipliers", "weights"), spread))

    def _to_solve(self, task: Task) -> dict[str, Any]:
        scales = np.zeros(self._entries.size)
        scales[self._slots] = np.abs(task.scales * self._units[0])
        return {
            "round": task.round,
            "design": (self._anchor if task.is_retry else self._answer).design or None,
            "as": f"{self._run}-{task.round}",
            "level": task.objective_scale * self._units[2],
            "margins": task.margins,
            "accuracy": task.accuracy,
            "scales": scales,
            **self._spread(task.penalty),
            **self._limits,
        }

    def _to_probe(self, task: Task) -> dict[str, Any]:
        return self._to_solve(task) | {"as": f"{self._run}-{_SPARE}", "is_probe": True}

    def _spare_token(self) -> str:
        return f"{self._run}-{_SPARE + 1 + secrets.randbelow(_SPARE)}"

    def _to_check(self, question: Question) -> dict[str, Any]:
        values = self._answer.values.copy()
        point, at = self.functions.unscaled(question.point), self._variables
        values[at] = self._factor[at] * point + self._shift[at]
        fields = self._spread(Penalty(0 * question.weights, question.multipliers, question.weights))
        scales = np.zeros(values.size)
        scales[self._slots] = question.scales * self._units[0]
        slack = question.slope_weights
        return {
            "slope_weights": None
            if slack is None
            else self._spread(Penalty(*3 * [slack]))["weights"],
            "scales": scales[: self._interface.input_size],
            "design": self._team.design or None,
            "inputs": values[: self._interface.input_size],
            "multipliers": fields["multipliers"],
            "weights": fields["weights"],
            "worth": question.objective_reference * self._units[2],
            "least_worth": question.least_reference * self._units[2],
            "tol": question.tol,
            **self._limits,
        }

    def _ask(self, verb: str, read: Callable[[Message], Result], **fields: Any) -> Result:
        try:
            found = self._session.ask(verb, read, **fields)
        except AnalysisFailure as failure:
            self._failures, self._effort.last_failure = self._failures + 1, str(failure)
            if isinstance(failure, Lost):
                raise ElementLost(self._name, str(failure)) from None
            if self._failures > _FAILURES:
                raise ElementFailure(self._name, str(failure)) from None
            raise
        self._failures = 0
        return found

    def _read(self, design: str, reply: Message) -> TeamAnswer:
        count = self._interface.input_size
        values = np.r_[
            reply.numbers("inputs", count), reply.numbers("outputs", self._entries.size - count)
        ]
        violation, moved = (abs(reply.number(key, 0.0)) for key in ("violation", "moved"))
        noise = np.abs(reply.numbers("noise", 1 + values.size)) if reply.has("noise") else None
        design = design and (reply.token("as") or design)  # One on file has its own name.
        answer = TeamAnswer(design, values, reply.number("objective", 0.0), violation, moved, noise)
        self._effort.evaluations += reply.count("evaluations")
        self._effort.gradients += reply.count("gradients")
        return answer

    def _sensitivity(self, reply: Message, task: Task, answer: TeamAnswer) -> Sensitivity | None:
        if not reply.has("block"):
            return None
        factor, _, objective = self._units
        links, margins = self._slots.size, task.margins if reply.has("margin_lower") else 0
        size = links + margins
        rank = np.r_[np.argsort(np.argsort(self._slots)), links + np.arange(margins)]
        block = reply.numbers("block", size**2).reshape(size, size)[rank][:, rank]
        reactions = reply.numbers("reactions", links, 0.0)[rank[:links]] * factor / objective
        diagonal = reply.numbers("diagonal", links, np.inf)[rank[:links]]
        if margins or reply.has("slopes"):
            slopes = (
                reply.numbers("slopes", size)[rank] * np.r_[factor, np.ones(margins)] / objective
            )
        else:  # Its answer is taken to be exact.
            slopes = reactions - task.penalty.gradient(self._reply(answer).responses)
        return Sensitivity(
            block=(block + block.T) / 2,
            slopes=slopes,
            reactions=reactions,
            shift=reply.numbers("shift", links, 0.0)[rank[:links]] / factor,
            change=reply.number("change", 0.0) / objective,
            violation_cost=reply.number("violation_cost", 0.0) / objective,
            curvature=abs(reply.number("curvature", np.inf)) / abs(objective),
            diagonal=np.abs(diagonal * factor**2 / objective),
            lower=np.minimum(reply.numbers("margin_lower", margins, -np.inf), 0.0),
            upper=np.maximum(reply.numbers("margin_upper", margins, np.inf), 0.0),
        )

    def _scaled_noise(self, answer: TeamAnswer) -> Vector | None:
        if answer.noise is None:
            return None
        factor, _, objective = self._units
        return np.abs(answer.noise[np.r_[0, 1 + self._slots]] / np.r_[objective, factor])

    def _raw(self, answer: TeamAnswer) -> Vector:
        """As the model's entries have them, and last the objective."""
        return np.r_[(answer.values - self._shift) / self._factor, answer.objective]

    def _point(self, answer: TeamAnswer) -> Vector:
        return self.functions.scaled(self._raw(answer)[self._variables])

    def _require_plain_links(self, element: ElementLayout) -> None:
        structure = self._model.structure
        entries, counts = np.unique(self._entries, return_counts=True)
        for entry in entries[(counts > 1) & structure.moves[entries]]:
            raise SetupError(
                f"'{structure.label(entry)}' feeds the PrivateElement '{element.name}' twice. "
                "Give the team one input for it."
            )
        [own] = element.sequence.members
        readers = structure.consumers[own] & structure.active
        used = np.r_[
            structure.constraints.entries, *(structure.components[k].reads for k in readers)
        ]
        for entry in np.intersect1d(used, structure.teams_objectives):
            raise SetupError(
                f"'{structure.label(entry)}' is a team's share of the objective, and is added by "
                "itself. To use its value, let the team list it among its outputs."
            )
