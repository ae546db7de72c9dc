"""The conversation with one private element, which survives the element's death."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from openmdao_atc.errors import AnalysisFailure, OutOfRuns, SetupError, Waiting
from openmdao_atc.executors.folder import Folder
from openmdao_atc.protocol.wire import (
    Channel,
    Fields,
    Interface,
    Message,
    WireError,
    decode,
    encode,
)

Result = TypeVar("Result")
# How often an element is started again for one request. Without a limit, one that always crashes
# would hold the run for ever.
_RESTARTS = 3


class Lost(AnalysisFailure):
    """The element can't be kept running, or refuses the request."""


class Conversation(ABC):
    """With one team, however it is reached."""

    #: An answer may take days, so no question is asked that a run can do without.
    is_by_post = False

    def __init__(self) -> None:
        self._interface: Interface | None = None
        self._path = ""
        #: Its requests belong to a side study, which the element is not to record.
        self.is_aside = False
        #: The next `start` is of the same problem as the last, but for the integrator's limits.
        self.is_warm = False
        #: The run may stop to wait for some team, and be taken up by other processes.
        self.may_pause = False
        #: Then this keeps the answers so far, unless they come through a folder anyway.
        self.journal: Folder | None = None
        self.limit("", None)

    @property
    def problem(self) -> Any:
        """The team's `om.Problem`, if it is in this process and has been set up."""
        return None

    def limit(self, name: str, most: int | None) -> None:
        """From now on, the element of that name may run its codes so often."""
        self._name, self._most, self.runs = name, most, 0

    def allow(self, more: int | None) -> None:
        """The same, beyond its runs so far."""
        self._most = None if more is None else self.runs + more

    def open(self) -> None:  # noqa: B027
        """Start the team's process, if it has one. This doesn't wait."""

    @abstractmethod
    def describe(self, name: str) -> Interface:
        """As the element is now. Raises `SetupError` if that can't be found out."""

    @abstractmethod
    def post(self, verb: str, **fields: Any) -> None:
        """Send a request without waiting. `ask` then takes its reply."""

    @abstractmethod
    def ask(self, verb: str, read: Callable[[Message], Result], **fields: Any) -> Result:
        """Raises `AnalysisFailure` where the element has no answer, or `Waiting` if none yet."""

    @abstractmethod
    def tell(self, verb: str, **fields: Any) -> None:
        """A request whose reply says nothing."""

    @abstractmethod
    def close(self) -> None: ...

    def _encode(self, verb: str, fields: Fields) -> bytes:
        """With the budget as it stands now."""
        flags = {"is_aside": self.is_aside, "may_pause": self.may_pause}
        fields = fields | {key: True for key, is_set in flags.items() if is_set}
        if self._most is None:
            return encode(ask=verb, **fields)
        # One run is kept back, to leave the team's problem solved at the final design.
        is_final = verb == "end" or (verb == "evaluate" and not fields.get("is_interim"))
        kept = 0 if is_final or self._most == 1 else 1
        runs_left = max(self._most - kept - self.runs, 0)
        return encode(ask=verb, **fields, runs_left=runs_left, wants_progress=True)

    def _judged(self, reply: Message) -> Message:
        """Counts its runs. Raises unless it is an answer."""
        self.runs += reply.count("runs")
        if reply.flag("out_of_runs") and self._most is not None:
            raise OutOfRuns(self._name)
        if reply.flag("is_waiting"):
            raise Waiting({self._path: "it waits for a team of its own, which its log names."})
        if reply.has("error"):
            raise Lost(f"it says: {reply.text('error')}")
        if reply.flag("failed"):
            raise AnalysisFailure("its analysis fails. The team's own log has the details.")
        return reply


class Session(Conversation):
    """With a team that answers while it is waited for."""

    def __init__(self, channel: Channel, label: str) -> None:
        super().__init__()
        self.channel, self._label = channel, label
        #: The `start` that a new process must be given before it can solve.
        self._opening: Fields = {}
        self._is_greeted = self._is_started = False
        self._pending, self._lost = b"", ""

    @property
    def problem(self) -> Any:
        return self.channel.problem

    def open(self) -> None:
        self.channel.open()

    def describe(self, name: str) -> Interface:
        self._path = name
        if self._pending:  # An interrupt has left it at other work.
            self._abort()
        try:
            self._interface = self._greet()
        except (WireError, AnalysisFailure) as error:
            errors = self._abort()
            raise SetupError(
                f"PrivateElement '{name}': {self._label} doesn't start: {error}."
                + f" The end of its error output is:\n{errors}" * bool(errors)
            ) from None
        return self._interface

    def post(self, verb: str, **fields: Any) -> None:
        is_ready = self._is_greeted and self._is_started and not self._pending
        if is_ready and not self._recall(verb, fields):
            self._pending = self._encode(verb, fields)
            self.channel.post(self._pending)

    def ask(self, verb: str, read: Callable[[Message], Result], **fields: Any) -> Result:
        if verb == "start":
            self._opening = fields
        kept, before = self._recall(verb, fields), self.runs
        # A verdict rests on what the team's model does today, so a check is always made anew.
        if kept and verb != "check":
            if verb == "start":
                self._opening, self._is_started = fields | {"as": kept.token("as")}, False
            return read(self._judged(kept))

        def read_and_keep(reply: Message) -> Result:
            # The later questions on file follow from the reply on file.
            if kept and _bears_out(reply, kept, fields["tol"]):
                return read(kept)
            found = read(reply)
            self._keep(verb, fields, reply.fields | {"runs": self.runs - before})
            return found

        return self._ask_anew(verb, read_and_keep, fields)

    def tell(self, verb: str, **fields: Any) -> None:
        """No process is started for that."""
        if self._is_greeted and not self._pending:
            try:
                self._exchange(self._encode(verb, fields))
            except WireError:
                self._abort()

    def close(self) -> None:
        self._is_greeted = self._is_started = False
        self._pending, self._lost = b"", ""
        self._most = None
        self.channel.close()

    def _ask_anew(self, verb: str, read: Callable[[Message], Result], fields: Fields) -> Result:
        if self._pending not in (b"", self._encode(verb, fields)):
            self._abort()  # An interrupt has left it at other work.
        for _ in range(0 if self._lost else 1 + _RESTARTS):
            try:
                self._catch_up(verb, fields.get("design"))
                found = read(self._exchange(self._encode(verb, fields)))
            except WireError as error:
                fault = error
                self._abort()
            else:
                self._is_started |= verb == "start"
                return found
        self._lost = self._lost or f"{self._label} failed {1 + _RESTARTS} times, and last {fault}."
        raise Lost(self._lost)

    def _recall(self, verb: str, fields: Fields) -> Message | None:
        """What the team has answered to this on an earlier day."""
        if not (self.journal and (request := self._journalled(verb, fields))):
            return None
        question = self.journal.find(request, {})
        answers = self.journal.answers(question) if question else []
        if not (question and answers):
            return None
        return Message(answers[0].message | {"as": question.message.get("as")})

    def _keep(self, verb: str, fields: Fields, reply: Fields) -> None:
        if self.journal and (request := self._journalled(verb, fields)):
            with suppress(OSError):  # The team would only be asked again.
                number = self.journal.next_number("question")
                question = self.journal.write("question", number, verb, {}, request)
                self.journal.write("answer", number, verb, {"question": question.digest}, reply)

    def _journalled(self, verb: str, fields: Fields) -> Fields | None:
        """The last evaluation is not, since it leaves the team's problem at the final design."""
        is_final = verb == "evaluate" and not fields.get("is_interim")
        return None if is_final else decode(self._encode(verb, fields)).fields

    def _catch_up(self, verb: str, design: str | None) -> None:
        if not self._is_greeted:
            assert self._interface
            if self._greet().signature != self._interface.signature:
                raise WireError("it has changed its inputs or outputs")
        if verb in ("solve", "check", "choose") and self._opening and not self._is_started:
            resume = {"resume": design} if self.may_pause else {}
            self._exchange(self._encode("start", self._opening | resume))
            self._is_started = True

    def _greet(self) -> Interface:
        interface = Interface.read(self._exchange(encode(ask="describe")))
        self._is_greeted, self._is_started = True, "start" not in interface.offers
        return interface

    def _exchange(self, line: bytes) -> Message:
        if self._pending != line:
            self._pending = line
            self.channel.post(line)
        reply = decode(self.channel.receive())
        self._pending = b""
        return self._judged(reply)

    def _abort(self) -> str:
        unanswered, self._pending = self._pending, b""
        self._is_greeted = self._is_started = False
        errors = self.channel.abort()
        if unanswered and self._interface:
            # One that tells of no progress may have spent all that it was granted.
            tells = "progress" in self._interface.offers
            granted = decode(unanswered).count("runs_left")
            self.runs += self.channel.unanswered_runs if tells else granted
        return errors


def _bears_out(fresh: Message, kept: Message, tol: float) -> bool:
    """Whether today's check finds what an earlier day's did."""
    figures = ("violation", "optimality")
    is_as_good = all(fresh.number(k, np.inf) <= 2 * kept.number(k, np.inf) + tol for k in figures)
    size = len(kept.fields.get("outputs") or ())
    now, then = (
        np.r_[own.number("objective", 0.0), own.numbers("outputs", size)] for own in (fresh, kept)
    )
    return is_as_good and bool(np.allclose(now, then, rtol=tol, atol=0.0))
