"""The conversation with one private element, which survives the element's death."""

from collections.abc import Callable
from typing import Any, TypeVar

from openmdao_atc.errors import AnalysisFailure, OutOfRuns, SetupError
from openmdao_atc.protocol.wire import Channel, Interface, Message, WireError, decode, encode

Result = TypeVar("Result")
# How often an element is started again for one request. Without a limit, one that always crashes
# would hold the run for ever.
_RESTARTS = 3


class Lost(AnalysisFailure):
    """The element can't be kept running, or refuses the request."""


class Session:
    def __init__(self, channel: Channel, label: str) -> None:
        self.channel, self._label = channel, label
        self._interface: Interface | None = None
        #: The `start` that a new process must be given before it can solve.
        self._opening: dict[str, Any] = {}
        #: Its requests belong to a side study, which the element is not to record.
        self.is_aside = False
        self._is_greeted = self._is_started = False
        self._pending, self._lost = b"", ""
        self.limit("", None)

    def limit(self, name: str, most: int | None) -> None:
        """From now on, the element of that name may run its codes so often."""
        self._name, self._most, self.runs = name, most, 0

    def describe(self, name: str) -> Interface:
        """As the element is now. Raises `SetupError` if it doesn't start."""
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
        """Send a request without waiting. `ask` then takes its reply."""
        if self._is_greeted and self._is_started and not self._pending:
            self._pending = self._encode(verb, fields)
            self.channel.post(self._pending)

    def ask(self, verb: str, read: Callable[[Message], Result], **fields: Any) -> Result:
        """Raises `AnalysisFailure` where the element has no answer."""
        if verb == "start":
            self._opening = fields
        if self._pending not in (b"", self._encode(verb, fields)):
            self._abort()  # An interrupt has left it at other work.
        for _ in range(0 if self._lost else 1 + _RESTARTS):
            try:
                self._catch_up(needs_start=verb in ("solve", "check", "choose"))
                found = read(self._exchange(self._encode(verb, fields)))
            except WireError as error:
                fault = error
                self._abort()
            else:
                self._is_started |= verb == "start"
                return found
        self._lost = self._lost or f"{self._label} failed {1 + _RESTARTS} times, and last {fault}."
        raise Lost(self._lost)

    def close(self) -> None:
        self._is_greeted = self._is_started = False
        self._pending, self._lost = b"", ""
        self._most = None
        self.channel.close()

    def _encode(self, verb: str, fields: dict[str, Any]) -> bytes:
        """With the budget as it stands now."""
        fields = fields | ({"is_aside": True} if self.is_aside else {})
        if self._most is None:
            return encode(ask=verb, **fields)
        # One run is kept back, to leave the team's problem solved at the final design.
        is_final = verb == "evaluate" and not fields.get("is_interim")
        kept = 0 if is_final or self._most == 1 else 1
        runs_left = max(self._most - kept - self.runs, 0)
        return encode(ask=verb, **fields, runs_left=runs_left, wants_progress=True)

    def _catch_up(self, needs_start: bool) -> None:
        if not self._is_greeted:
            assert self._interface
            if self._greet().signature != self._interface.signature:
                raise WireError("it has changed its inputs or outputs")
        if needs_start and self._opening and not self._is_started:
            self._exchange(self._encode("start", self._opening))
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
        self.runs += reply.count("runs")
        self._pending = b""
        if reply.flag("out_of_runs") and self._most is not None:
            raise OutOfRuns(self._name)
        if reply.has("error"):
            raise Lost(f"it says: {reply.text('error')}")
        if reply.flag("failed"):
            raise AnalysisFailure("its analysis fails. The team's own log has the details.")
        return reply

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
