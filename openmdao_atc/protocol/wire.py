"""One JSON message per line, between a coordinator and a private element. See docs/teams.md.

No error quotes a message, since what is garbled may be a team's secret.
"""

import json
import math
import re
from dataclasses import dataclass
from itertools import pairwise
from typing import IO, Any, NoReturn, Protocol, TypeAlias

import numpy as np

from openmdao_atc.numerics.arrays import Vector, join

KEY, VERSION = "atc", 1
MOST_BYTES = 2**26
#: The most characters of a text.
MOST_TEXT = 500
# What OpenMDAO allows, and the dots of a path.
_NAME = r"(?!\s)[^*?!\[\]]+(?<!\s)"
# The fields that have a number per entry of the inputs, the outputs or both.
_OVER_PORTS = (
    *("inputs", "outputs", "lower", "upper", "linked", "scales", "origins", "descent"),
    *("targets", "responses", "multipliers", "weights", "slope_weights"),
)

Fields: TypeAlias = dict[str, Any]


class WireError(Exception):
    """A message is malformed, too long or unknown."""


def encode(**fields: Any) -> bytes:
    """Floats keep every digit. In an array, one that is infinite becomes `null`."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return [each if math.isfinite(each) else None for each in value.ravel().tolist()]
        return value.item()

    return json.dumps({KEY: VERSION, **fields}, default=plain).encode() + b"\n"


def read_line(stream: IO[bytes]) -> bytes:
    """Empty at the stream's end. Of a line that is too long, only enough to tell is kept."""
    line = rest = stream.readline(MOST_BYTES + 1)
    while rest and not rest.endswith(b"\n"):
        rest = stream.readline(2**20)
    return line


def runs_so_far(line: bytes) -> int | None:
    """The count in a line that only tells of progress. None for any other line."""
    if b'"runs_so_far"' not in line:
        return None
    try:
        message = decode(line)
        return message.count("runs_so_far") if message.has("runs_so_far") else None
    except WireError:
        return None


def decode(line: bytes) -> "Message":
    if len(line) > MOST_BYTES:
        raise WireError(f"a message is longer than {MOST_BYTES:,} bytes")
    try:
        fields = json.loads(line.decode())
    except (ValueError, RecursionError):
        raise WireError("a line is not JSON in UTF-8") from None
    if not isinstance(fields, dict) or KEY not in fields:
        raise WireError(f"a message is not an object with the key '{KEY}'")
    if type(fields[KEY]) is not int or fields[KEY] != VERSION:
        raise WireError(f"a message is not of version {VERSION}, the only one that this side reads")
    return Message(fields)


@dataclass(frozen=True)
class Message:
    """Its fields, each checked as it is read. One that is missing is the same as `null`."""

    fields: dict[str, Any]

    def has(self, key: str) -> bool:
        return self.fields.get(key) is not None

    def numbers(self, key: str, size: int, default: float | None = None) -> Vector:
        """`default` stands in for the list, or for any of its entries."""
        given = self.fields.get(key)
        given = [None] * size if given is None and (default is not None or not size) else given
        if not isinstance(given, list) or len(given) != size:
            _refuse(key, f"a list of {size} numbers")
        if set(map(type, given)) == {float} and np.isfinite(found := np.array(given)).all():
            return found  # A block has thousands.
        return np.array([_number(key, value, default) for value in given], float)

    def number(self, key: str, default: float | None = None) -> float:
        return _number(key, self.fields.get(key), default)

    def positive(self, key: str, default: float | None = None) -> float:
        if (value := self.number(key, default)) <= 0:
            _refuse(key, "a positive number")
        return value

    def count(self, key: str) -> int:
        if not 0 <= (value := self.number(key, 0)) < 2**53:
            _refuse(key, "a count")
        return int(value)

    def flag(self, key: str) -> bool:
        if not isinstance(value := self.fields.get(key), bool | None):
            _refuse(key, "true or false")
        return bool(value)

    def text(self, key: str, pattern: str = rf"[^\0-\x1f]{{0,{MOST_TEXT}}}") -> str:
        value = self.fields[key] if self.has(key) else ""
        if not isinstance(value, str) or not re.fullmatch(pattern, value):
            _refuse(key, f"text that matches {pattern}")
        return value

    def token(self, key: str) -> str:
        """Names a design. It is safe in a file's name."""
        return self.text(key, r"([0-9a-f]{1,32}-[0-9]{1,12})?")

    def tokens(self, key: str) -> list[str]:
        return [Message({key: item}).token(key) for item in self.items(key, str)]

    def items(self, key: str, kind: type) -> list[Any]:
        given = self.fields[key] if self.has(key) else []
        if not isinstance(given, list) or any(type(item) is not kind for item in given):
            _refuse(key, f"a list of {kind.__name__}")
        return given


def _number(key: str, value: Any, default: float | None) -> float:
    if value is None and default is not None:
        return default
    if type(value) not in (int, float) or not abs(value) <= np.finfo(float).max.item():
        _refuse(key, "made of finite numbers")
    return float(value)


def _refuse(key: str, wanted: str) -> NoReturn:
    raise WireError(f"the field '{key}' must be {wanted}")


@dataclass(frozen=True)
class Port:
    """An input or an output of a private element."""

    name: str
    shape: tuple[int, ...]
    units: str | None
    value: Vector
    #: Per entry, whether it is a design variable of the team, and its bounds if so.
    moves: Vector
    lower: Vector
    upper: Vector

    @classmethod
    def read(cls, fields: dict[str, Any]) -> "Port":
        own = Message(fields)
        shape = tuple(own.items("shape", int)) or (1,)
        if len(shape) > 32 or min(shape) < 1 or (size := math.prod(shape)) > MOST_BYTES // 32:
            _refuse("shape", "a few positive whole numbers")
        return cls(
            own.text("name", _NAME),
            shape,
            own.text("units") or None,
            own.numbers("value", size, 1.0),
            own.numbers("moves", size, 0.0) != 0,
            own.numbers("lower", size, -np.inf),
            own.numbers("upper", size, np.inf),
        )


@dataclass(frozen=True)
class Interface:
    """The reply to `describe`."""

    inputs: list[Port]
    outputs: list[Port]
    has_objective: bool
    #: What it answers besides `describe` and `solve`.
    offers: frozenset[str]
    #: Names the folders through which it, or a team within it, answers. Empty if there is none.
    exchange: str = ""

    @classmethod
    def read(cls, reply: Message) -> "Interface":
        inputs, outputs = (
            list(map(Port.read, reply.items(k, dict))) for k in ("inputs", "outputs")
        )
        offers = frozenset(reply.items("offers", str))
        return cls(inputs, outputs, reply.flag("has_objective"), offers, reply.text("exchange"))

    @property
    def input_size(self) -> int:
        return sum(port.value.size for port in self.inputs)

    @property
    def signature(self) -> list[tuple[str, tuple[int, ...], str | None]]:
        return [(port.name, port.shape, port.units) for port in self.inputs + self.outputs]

    def flat(self, field: str) -> Vector:
        """Of the inputs and then the outputs."""
        return join(getattr(port, field) for port in self.inputs + self.outputs)

    @property
    def units(self) -> dict[str, str | None]:
        return {port.name: port.units for port in self.inputs + self.outputs}

    def by_name(self, fields: Fields) -> Fields:
        """For a reader: each vector over the inputs or the outputs is split by their names."""

        def named(key: str, value: Any) -> Any:
            for ports in (
                [self.outputs] if key == "outputs" else [self.inputs + self.outputs, self.inputs]
            ):
                ends = np.cumsum([0, *(port.value.size for port in ports)])
                if key in _OVER_PORTS and isinstance(value, list) and len(value) == ends[-1]:
                    parts = (value[start:end] for start, end in pairwise(ends))
                    return {p.name: own if own[1:] else own[0] for p, own in zip(ports, parts)}
            return value

        return {key: named(key, value) for key, value in fields.items()}

    def joined(self, fields: Fields) -> Fields:
        """The inverse."""

        def flat(named: Fields) -> list[Any]:
            parts = (named[p.name] for p in self.inputs + self.outputs if p.name in named)
            return [each for own in parts for each in (own if isinstance(own, list) else [own])]

        return {key: flat(own) if isinstance(own, dict) else own for key, own in fields.items()}


class Channel(Protocol):
    """Lines to a private element and back. `receive` raises `WireError` where none comes."""

    #: After `abort`: the runs that the element had told of, for the request that it was at.
    unanswered_runs: int
    #: The team's `om.Problem`, if that is in this process and has been set up.
    problem: Any

    def open(self) -> None:
        """Start the element, unless it is running. This doesn't wait."""

    def post(self, line: bytes) -> None: ...

    def receive(self) -> bytes: ...

    def abort(self) -> str:
        """Stop the element at once. Returns the end of its error output."""

    def close(self) -> None:
        """Let the element finish."""
