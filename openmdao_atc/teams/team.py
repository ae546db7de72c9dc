"""A team's problem, answering the requests of a coordinator that it shows nothing else."""

import traceback
from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext, suppress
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
from openmdao_atc.errors import (
    AnalysisFailure,
    ElementFailure,
    LinkError,
    OutOfRuns,
    disk_failure,
    probing,
)
from openmdao_atc.executors.executor import RankExecutor
from openmdao_atc.executors.ranks import Ranks
from openmdao_atc.model.hooks.keeping import unrecorded
from openmdao_atc.model.hooks.problems import lend_driver, set_up, start_recorders
from openmdao_atc.model.hooks.recordings import protect_recordings
from openmdao_atc.numerics.arrays import Vector, largest, locate
from openmdao_atc.protocol.element import Question, Reply, Task
from openmdao_atc.protocol.network import Penalty
from openmdao_atc.protocol.wire import MOST_TEXT, Message, WireError, decode, encode
from openmdao_atc.teams.choosing import Chooser
from openmdao_atc.teams.designs import Designs
from openmdao_atc.teams.links import Links
from openmdao_atc.teams.streams import LOG

Fields = dict[str, Any]
# Stands for infinity on the wire.
_HUGE = 1e30


def _error(text: str) -> Fields:
    """As one line that the wire takes, whatever a folder's name holds."""
    return {"error": "".join(c if c.isprintable() else " " for c in text)[:MOST_TEXT]}


class Team:
    def __init__(
        self,
        problem: om.Problem,
        inputs: Sequence[str],
        outputs: Sequence[str],
        send: Callable[[bytes], None] | None = None,
    ) -> None:
        """In a process of its own, it has `send` to tell of its progress before an answer."""
        self._problem, self._names, self._send = problem, (inputs, outputs), send
        # Its recorders start with the first request that they are to see, which tells their names.
        self._is_recording = self._is_described = self._is_aside = False
        self._read_problem()
        self._folder = Path(problem.get_outputs_dir()).resolve()
        self._designs = Designs(self._folder / "atc_designs")
        #: The token of the design that its problem holds, if no solve has moved it since.
        self._standing = ""
        self._verbs: dict[str, Callable[[Message], Fields]] = {
            "describe": self._describe,
            "evaluate": self._evaluate,
            "start": self._start,
            "solve": self._solve,
            "check": self._check,
            "choose": self._choose,
        }

    def _read_problem(self) -> None:
        with nullcontext() if self._is_recording else unrecorded(set_up(self._problem)):
            self._links = Links(self._problem, *self._names)
            anywhere = np.full(self._links.input_size, np.inf)
            self._model = self._links.model(-anywhere, anywhere)
        #: The first rows of the design are the team's own variables.
        self._own = self._model.inventory.design_size
        self._plan: Plan | None = None
        self._chooser = Chooser()

    @property
    def log(self) -> Path:
        self._folder.mkdir(parents=True, exist_ok=True)
        return self._folder / LOG

    def answer(self, line: bytes) -> bytes:
        before = self._runs
        return encode(**self._answer(line), runs=max(self._runs - before, 0))

    @property
    def _runs(self) -> int:
        return max(self._model.codes.ledger.counts.values(), default=0)

    def _answer(self, line: bytes) -> Fields:
        try:
            request = decode(line)
            if (verb := request.text("ask")) not in self._verbs:
                raise WireError(f"the field 'ask' must be one of {', '.join(self._verbs)}")
            self._is_aside = request.flag("is_aside") or request.flag("is_probe")
            if not (self._is_recording or self._is_aside or verb == "describe"):
                self._start_recording(request)
            self._limit(request)
            with np.errstate(all="ignore"), ExitStack() as stack:
                if self._is_aside:
                    stack.enter_context(unrecorded(self._problem))
                if request.flag("is_probe"):
                    stack.enter_context(probing())
                return self._verbs[verb](request)
        except (WireError, LinkError) as error:
            return _error(str(error))
        except OutOfRuns:
            return {"out_of_runs": True}
        except Exception as error:
            with suppress(OSError), self.log.open("a") as log:
                traceback.print_exc(file=log)
            if isinstance(error, AnalysisFailure | ElementFailure):
                return {"failed": True}
            if cause := disk_failure(error):
                return _error(f"it can't write its files ({cause}). Make room for {self._folder}.")
            return _error(f"the team's model raised an error, which its {LOG} shows.")

    def _start_recording(self, request: Message) -> None:
        # A process that is started again finds the run's first design stored already.
        is_new = not (request.token("design") or self._designs.has(request.token("as")))
        protect_recordings(self._problem, is_new, is_own_process=self._send is not None)
        self._is_recording = True
        start_recorders(self._problem)

    def _limit(self, request: Message) -> None:
        ledger, structure = self._model.codes.ledger, self._model.structure
        most = self._runs + request.count("runs_left")
        paths = structure.paths_of(structure.active) if request.has("runs_left") else []
        ledger.limits, ledger.reserve = dict.fromkeys(paths, (most, "")), 0
        before = told = self._runs

        def tell() -> None:
            nonlocal told
            if self._send and self._runs > told:
                told = self._runs
                self._send(encode(runs_so_far=told - before))

        ledger.on_run = tell if request.flag("wants_progress") else lambda: None

    def _describe(self, request: Message) -> Fields:
        if self._is_described:  # In the coordinator's process, it may have been changed since.
            self._read_problem()
        structure, self._is_described = self._model.structure, True
        offers = ["evaluate", "start", "check", "progress"] + ["choose"] * bool(structure.choices)
        return self._links.describe(self._model, structure.design.entries[: self._own]) | {
            "has_objective": bool(structure.objectives.entries.size),
            "offers": offers,
        }

    def _evaluate(self, request: Message) -> Fields:
        model, objectives = self._model, self._model.structure.objectives
        with model.in_place():
            fits = self._place(request)
            before = model.snapshot()
            try:
                model.run() if request.flag("is_interim") else model.run_finally()
            except AnalysisFailure:
                model.restore(before)
                raise
        objective = objectives.scaler @ (model.values[objectives.entries] + objectives.adder)
        outputs = model.values[self._links.entries(model)[self._links.input_size :]]
        return {"outputs": outputs, "objective": objective} | (
            {} if fits else {"has_changed": True}
        )

    def _start(self, request: Message) -> Fields:
        links, count = self._links, self._links.input_size
        bounds = request.numbers("lower", count, -np.inf), request.numbers("upper", count, np.inf)
        self._plan, model = None, links.model(*bounds)
        # The run that gave the first outputs is known, and counts.
        old, new = self._model.codes.ledger, model.codes.ledger
        new.counts, new.limits, new.reserve, new.on_run = old.counts, old.limits, 0, old.on_run
        new.memories = old.memories if request.token("design") == "" else {}
        self._model, structure, entries = model, model.structure, links.entries(model)
        self._is_linked = request.numbers("linked", entries.size, 1.0) != 0
        exposed = entries[self._is_linked & structure.moves[entries]]
        parts = partition(structure, {"team": set(structure.active)}, relaxes_coupling=False)
        cut = Cut(replace(parts, exposed=frozenset(exposed.tolist())), None, [])
        # One of our own drivers only lists the team's choices, and may name its optimizer.
        options = self._problem.driver.options
        driver = None if "choices" in options else lend_driver(self._problem)
        own = options["subdriver"] if "choices" in options else driver and (lambda: driver)
        linking = partial(link, structure, pairing=through_master)
        plan = Plan(self._problem, model, cut, linking, own)
        with model.in_place():
            self._place(request)
            self._standing = ""
            self._round_choices()
            self._begun = find_start(plan, RankExecutor(plan, Ranks()))
            self._plan, self._entries, self._counts = plan, entries, (0, 0)
            #: Per slot of the element, its place among the inputs and outputs.
            self._slots = np.array([np.flatnonzero(entries == e)[0] for e in np.sort(exposed)], int)
            scales = self._begun.natural.scales
            self._scale(scales.objective)
            token = request.token("as") or request.token("design")
            self._is_scaled, self._last, self._anchor = False, token, "none"
            self._fixed_violation = self._judge_fixed_constraints()
            reply = self._fields(self._element.report(), self._element.designs([0])[0])
            self._store(request.token("as"))
        is_told = np.isin(entries, exposed)
        return reply | {
            "fixed_violation": self._fixed_violation,
            "scales": scales.entries[entries] * is_told,
            "origins": scales.origins[entries] * is_told,
            "level": scales.objective if structure.objectives.entries.size else None,
        }

    def _judge_fixed_constraints(self) -> float:
        """The worst violation of those that nothing moves. They are in no subproblem."""
        constraints = self._model.structure.constraints
        violations = fixed_violations(constraints, self._begun.natural.terms)
        if violations.any():
            with suppress(OSError), self.log.open("a") as log:
                name = constraints.names[violations.argmax()]
                print(f"No design variable moves the violated constraint '{name}'.", file=log)
        return min(largest(violations), _HUGE)

    def _solve(self, request: Message) -> Fields:
        origin, token, number = request.token("design"), request.token("as"), request.count("round")
        element, objective_scale = self._element, request.positive("level", 1.0)
        with self._model.in_place():
            if not self._is_scaled:  # The elements of one run share the objective's scale.
                self._scale(objective_scale)
                element.report()
            is_retry = origin == self._anchor and origin != self._last
            x = self._point(origin)
            if self._confine(request, x) or (not is_retry and origin != self._last):
                element.begin(element.functions.unscaled(x), self._scales)
                element.report()
                is_retry = False
            functions = element.functions
            objective_scale /= functions.objective_unit
            task = Task(
                number, self._penalty(request), None, frozenset(), objective_scale, True, is_retry
            )
            self._anchor, self._last = origin, "none"
            reply = element.solve(task)
            [x], self._last = element.designs([number]), token
            fields = self._fields(reply, x) | {"scales": self._unscaled(reply.scales)}
            self._store(token)
        if told := reply.sensitivity:
            # Over all that is linked. What the team can't move is held.
            at, count = locate(self._slots, np.flatnonzero(self._is_linked)), self._is_linked.sum()
            fields |= {"block": np.zeros((count, count)), "reactions": np.zeros(count)}
            fields["block"][np.ix_(at, at)] = told.block
            fields["reactions"][at] = (
                told.reactions * functions.objective_unit / functions.slot_scales
            )
        return fields

    def _check(self, request: Message) -> Fields:
        element, size = self._element, self._entries.size
        given = (request.numbers(key, size)[self._slots] for key in ("multipliers", "weights"))
        penalty = self._scaled(Penalty(np.zeros(self._slots.size), *given))
        objective_reference = request.positive("worth") / element.functions.objective_unit
        with self._model.in_place():
            self._place(request)
            self._standing = ""
            x = element.functions.scaled(self._model.values[element.analysis.variables])
            self._confine(request, x.copy())
            of_inputs = request.numbers("scales", self._links.input_size, 0.0)
            scales = np.r_[of_inputs, np.zeros(size - of_inputs.size)][self._slots]
            question = Question(
                x,
                penalty.multipliers,
                penalty.weights,
                objective_reference,
                request.positive("tol"),
                np.abs(scales) / element.functions.slot_scales,
            )
            found = element.check(question)
            noise = np.r_[0.0, found.noise] if np.any(found.noise) else None
            reply = Reply(found.responses, element.sample(x, False).objective, noise=noise)
            fields = self._fields(reply, x) | {"doubt": min(found.error_bound, _HUGE)}
        fields["has_conflict"] = found.has_conflict
        if found.descent is None:
            fields["is_convex"] = True
        else:
            fields["descent"] = self._unscaled(found.descent)
        violation = max(found.violation, self._fixed_violation)
        figures = {"violation": violation, "optimality": found.optimality}
        return fields | {
            key: value if np.isfinite(value) else None for key, value in figures.items()
        }

    def _choose(self, request: Message) -> Fields:
        element, token = self._element, request.token("as")
        with self._model.in_place():
            refused = [self._point(own) for own in request.tokens("refused")]
            self._confine(request, x := self._point(request.token("design")))
            scale, self._last, self._anchor = element.functions.objective_unit, "none", "none"
            objective_reference = request.positive("worth") / scale
            found = self._chooser.best_other(
                element, x, self._penalty(request), objective_reference, refused
            )
            if not found:
                return {"has_none": True}
            sample = element.sample(found.point, False)
            fields = self._fields(Reply(sample.slots, sample.objective), sample.x)
            self._store(token)
        change = found.change * scale if np.isfinite(found.change) else None
        return fields | {"change": change, "is_neighbour": found.is_neighbour}

    def _confine(self, request: Message, x: Vector) -> bool:
        """Hold the choices as in `x`, and clip that to the inputs' bounds. True if any is new."""
        functions, count = self._element.functions, self._links.input_size
        domain, variables = functions.domain, functions.analysis.variables
        before, at = np.r_[domain.lower, domain.upper], locate(self._entries[:count], variables)
        for side, bounds, none in zip(
            ("lower", "upper"), self._model.structure.bounds, (-np.inf, np.inf)
        ):
            given = request.numbers(side, count, none)
            given = np.where(np.isfinite(given), given, bounds[self._entries[:count]])[at >= 0]
            own = at[at >= 0]
            vars(domain)[side][own] = (given - functions.origins[own]) / functions.scales[own]
        functions.hold(functions.unscaled(x)[functions.chosen])
        x[:] = np.clip(x, domain.lower, domain.upper)
        return not np.array_equal(before, np.r_[domain.lower, domain.upper])

    def _penalty(self, request: Message) -> Penalty:
        keys, size = ("targets", "multipliers", "weights"), self._entries.size
        return self._scaled(Penalty(*(request.numbers(key, size)[self._slots] for key in keys)))

    @property
    def _element(self) -> Any:
        if self._plan is None:
            raise WireError("'solve', 'check' and 'choose' must follow a 'start'")
        return self._plan.elements[0]

    def _scale(self, objective: float) -> None:
        assert self._plan
        natural, self._is_scaled = self._begun.natural, True
        self._plan.rescale(Units(natural.terms, replace(natural.scales, objective=objective)))
        self._scales = natural.scales.entries[self._element.analysis.variables]
        self._element.begin(self._begun.points[0], self._scales)

    def _unscaled(self, changes: Vector | float) -> Vector:
        """From the slots to all the inputs and outputs, in their own units."""
        found = np.zeros(self._entries.size)
        found[self._slots] = changes * self._element.functions.slot_scales
        return found

    def _scaled(self, penalty: Penalty) -> Penalty:
        own = self._element.functions
        shift = -own.slot_origins / own.slot_scales
        return penalty.restated(1 / own.slot_scales, shift, 1 / own.objective_unit)

    def _place(self, request: Message) -> bool:
        """Put a design that it has answered with, and the given inputs, into the model.

        False if the team's variables are no longer those of that design.
        """
        model, count = self._model, self._links.input_size
        inputs = request.numbers("inputs", count)
        fits = self._recall(request.token("design"))
        model.values[self._links.entries(model)[:count]] = inputs
        return fits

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

    def _store(self, token: str) -> None:
        # No restart needs a side study's designs, so it does without the file if it must.
        with suppress(LinkError) if self._is_aside else nullcontext():
            if token:
                self._designs.store(token, self._model.structure, self._stored, self._model.values)

    @property
    def _stored(self) -> Vector:
        inputs = self._links.entries(self._model)[: self._links.input_size]
        return np.r_[self._model.structure.design.entries[: self._own], inputs]

    def _point(self, token: str) -> Vector:
        self._recall(token)
        self._standing = ""
        element = self._element
        return element.functions.scaled(self._model.values[element.analysis.variables])

    def _fields(self, reply: Reply, x: Vector) -> Fields:
        """Leaves the model's values at `x`."""
        element, values, count = self._element, self._model.values, self._links.input_size
        analysis, point = element.analysis, element.functions.unscaled(x)
        values[analysis.computed], values[analysis.variables] = analysis.state_at(point), point
        constant = self._begun.natural.terms.constants[0]
        before, effort = self._counts, analysis.effort
        self._counts = effort.evaluations, effort.gradients
        noisy = {}
        if reply.noise is not None:
            noisy["noise"] = np.zeros(1 + self._entries.size)
            scales = np.r_[element.functions.objective_unit, element.functions.slot_scales]
            noisy["noise"][np.r_[0, 1 + self._slots]] = reply.noise * scales
        return noisy | {
            "inputs": values[self._entries[:count]],
            "outputs": values[self._entries[count:]],
            "objective": reply.objective * element.functions.objective_unit + constant,
            "violation": reply.violation,
            "moved": reply.moved,
            "evaluations": effort.evaluations - before[0],
            "gradients": effort.gradients - before[1],
        }
