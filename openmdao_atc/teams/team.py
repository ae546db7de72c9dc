"""A team's end of the wire: lines in, typed calls of what it serves, and lines out."""

import traceback
from collections.abc import Callable
from contextlib import nullcontext, suppress
from pathlib import Path

import numpy as np

from openmdao_atc.errors import (
    AnalysisFailure,
    ElementFailure,
    LinkError,
    OutOfRuns,
    Waiting,
    disk_failure,
    probing,
)
from openmdao_atc.protocol.element import SLACKENED, Question, Task, most_margins
from openmdao_atc.protocol.network import Penalty
from openmdao_atc.protocol.served import Ending, Occasion, Served
from openmdao_atc.protocol.snapshot import TeamAnswer
from openmdao_atc.protocol.wire import MOST_TEXT, Fields, Message, WireError, decode, encode
from openmdao_atc.teams.streams import LOG

# Stands for infinity, which JSON lacks.
_HUGE = 1e30


class Team:
    def __init__(self, served: Served, send: Callable[[bytes], None] | None = None) -> None:
        """In a process of its own, it has `send` to tell of its progress before an answer."""
        self._served = served
        self._send = send
        #: The evaluations and gradients that its replies have told of since `start`.
        self._counts = 0, 0
        self._verbs: dict[str, Callable[[Message], Fields]] = {
            "evaluate": self._evaluate,
            "start": self._start,
            "solve": self._solve,
            "check": self._check,
            "choose": self._choose,
            "end": self._end,
        }

    @property
    def log(self) -> Path:
        self._served.folder.mkdir(parents=True, exist_ok=True)
        return self._served.folder / LOG

    def answer(self, line: bytes) -> bytes:
        before = self._served.runs
        try:
            with np.errstate(all="ignore"):
                fields = self._answer(decode(line))
        except (WireError, LinkError) as error:
            fields = _error(str(error))
        except OutOfRuns:
            fields = {"out_of_runs": True}
        except Waiting as waiting:
            with suppress(OSError), self.log.open("a") as log:
                print(waiting, file=log)
            fields = {"is_waiting": True}
        except Exception as error:
            fields = self._failure(error)
        return encode(**fields, runs=max(self._served.runs - before, 0))

    def _answer(self, request: Message) -> Fields:
        if (verb := request.text("ask")) == "describe":
            return self._served.describe()
        if verb not in self._verbs:
            raise WireError(f"the field 'ask' must be one of describe, {', '.join(self._verbs)}")
        if verb not in ("evaluate", "start", "end") and not self._served.effort:
            raise WireError("'solve', 'check' and 'choose' must follow a 'start'")
        manner = probing() if request.flag("is_probe") else nullcontext()
        with self._served.attending(self._occasion(request)), manner:
            return self._verbs[verb](request)

    def _failure(self, error: Exception) -> Fields:
        """The traceback may hold a secret, so it stays in the team's log."""
        with suppress(OSError), self.log.open("a") as log:
            traceback.print_exc(file=log)
        if isinstance(error, AnalysisFailure | ElementFailure):
            return {"failed": True}
        if cause := disk_failure(error):
            folder = self._served.folder
            return _error(f"it can't write its files ({cause}). Make room for {folder}.")
        return _error(f"the team's model raised an error, which its {LOG} shows.")

    def _occasion(self, request: Message) -> Occasion:
        served, wants_progress = self._served, request.flag("wants_progress")
        before = told = served.runs

        def tell() -> None:
            nonlocal told
            if wants_progress and self._send and served.runs > told:
                told = served.runs
                self._send(encode(runs_so_far=told - before))

        return Occasion(
            design=request.token("design"),
            token=request.token("as"),
            lower=request.numbers("lower", served.sizes[0], -np.inf),
            upper=request.numbers("upper", served.sizes[0], np.inf),
            is_aside=request.flag("is_aside") or request.flag("is_probe"),
            is_probe=request.flag("is_probe"),
            may_pause=request.flag("may_pause"),
            runs_left=request.count("runs_left") if request.has("runs_left") else None,
            on_run=tell,
        )

    def _evaluate(self, request: Message) -> Fields:
        count, _ = self._served.sizes
        inputs = request.numbers("inputs", count)
        answer, fits = self._served.evaluate(inputs, request.flag("is_interim"))
        fields = {"outputs": answer.values[count:], "objective": answer.objective}
        return fields if fits else fields | {"has_changed": True}

    def _start(self, request: Message) -> Fields:
        count, size = self._served.sizes
        inputs, is_linked = (
            request.numbers("inputs", count),
            request.numbers("linked", size, 1.0) != 0,
        )
        self._counts = 0, 0
        opening = self._served.start(
            inputs, is_linked, request.token("resume"), request.flag("is_warm")
        )
        return self._fields(opening.answer) | {
            "fixed_violation": min(opening.fixed_violation, _HUGE),
            "scales": opening.scales,
            "origins": opening.origins,
            "level": opening.objective_scale,
        }

    def _solve(self, request: Message) -> Fields:
        task = Task(
            request.count("round"),
            self._penalty(request),
            objective_scale=request.positive("level", 1.0),
            wants_sensitivity=True,
            margins=self._margins(request),
            scales=np.abs(request.numbers("scales", self._served.sizes[1], 0.0)),
            accuracy=min(abs(request.number("accuracy", 0.0)), 1.0),
        )
        solved = self._served.solve(task)
        fields = self._fields(solved.answer) | {"scales": solved.scales}
        if told := solved.sensitivity:
            fields |= {"block": told.block, "slopes": told.slopes, "reactions": told.reactions}
            fields |= {"shift": told.shift, "change": told.change, "diagonal": told.diagonal}
            fields |= {"violation_cost": told.violation_cost, "curvature": _finite(told.curvature)}
            fields |= {"margin_lower": told.lower, "margin_upper": told.upper}
        return fields

    def _margins(self, request: Message) -> int:
        """The team decides the most that it shows, whatever it is asked."""
        most = most_margins(self._served.sizes[1])
        if (margins := request.count("margins")) > most:
            raise WireError(f"the field 'margins' must be at most {most}")
        return margins

    def _check(self, request: Message) -> Fields:
        count, size = self._served.sizes
        weights = request.numbers("weights", size)
        slack = request.numbers("slope_weights", size, np.inf)
        question = Question(
            point=request.numbers("inputs", count),
            multipliers=request.numbers("multipliers", size),
            weights=weights,
            slope_weights=np.minimum(slack, SLACKENED * weights),
            objective_reference=request.positive("worth"),
            tol=request.positive("tol"),
            scales=np.r_[np.abs(request.numbers("scales", count, 0.0)), np.zeros(size - count)],
            least_reference=abs(request.number("least_worth", 0.0)),
        )
        answer, found = self._served.check(question)
        convexity = {"is_convex": True} if found.descent is None else {"descent": found.descent}
        return self._fields(answer) | {
            "violation": _finite(found.violation),
            "optimality": _finite(found.optimality),
            "doubt": min(found.error_bound, _HUGE),
            "has_conflict": found.has_conflict,
            "trusts_others": not found.is_checked,
            **convexity,
        }

    def _choose(self, request: Message) -> Fields:
        penalty, refused = self._penalty(request), request.tokens("refused")
        if not (found := self._served.choose(penalty, refused, request.positive("worth"))):
            return {"has_none": True}
        offer = {"change": _finite(found.change), "is_neighbour": found.is_neighbour}
        return self._fields(found.answer) | offer

    def _end(self, request: Message) -> Fields:
        count, size = self._served.sizes
        if request.has("inputs"):
            with suppress(AnalysisFailure, OutOfRuns):  # It is still to learn the verdict.
                self._served.evaluate(request.numbers("inputs", count), is_interim=False)
        sheet = [
            request.numbers(key, size, np.nan) for key in ("targets", "responses", "multipliers")
        ]
        status = request.text("status", "[A-Z_]{1,30}")
        self._served.end(Ending(status, request.count("rounds"), np.array(sheet)))
        return {}

    def _penalty(self, request: Message) -> Penalty:
        _, size = self._served.sizes
        keys = "targets", "multipliers", "weights"
        return Penalty(*(request.numbers(key, size) for key in keys))

    def _fields(self, answer: TeamAnswer) -> Fields:
        (count, _), effort = self._served.sizes, self._served.effort
        assert effort
        before, self._counts = self._counts, (effort.evaluations, effort.gradients)
        fields = {
            "inputs": answer.values[:count],
            "outputs": answer.values[count:],
            "objective": answer.objective,
            "violation": answer.violation,
            "moved": answer.moved,
            "evaluations": effort.evaluations - before[0],
            "gradients": effort.gradients - before[1],
        }
        return fields if answer.noise is None else fields | {"noise": answer.noise}


def _finite(value: float) -> float | None:
    return value if np.isfinite(value) else None


def _error(text: str) -> Fields:
    """As one line that the wire takes, whatever a folder's name holds."""
    return {"error": "".join(c if c.isprintable() else " " for c in text)[:MOST_TEXT]}
