"""A folder of questions and answers, each a file that a person can review. See docs/teams.md.

A file is known by its content, and never by its name or its time, which copying changes.
"""

import json
import os
import secrets
from dataclasses import dataclass
from hashlib import sha256
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from openmdao_atc.protocol.wire import MOST_BYTES, Fields

KEY, VERSION = "atc_exchange", 1
# Two questions are the same if their numbers agree to this. Another machine rounds differently.
_SAME = 1e-9
# These differ from day to day, and change no answer.
_INCIDENTAL = "as", "round", "runs_left", "wants_progress"


@dataclass(frozen=True)
class Letter:
    name: str
    #: `links`, `question` or `answer`.
    kind: str
    number: int
    #: Stands for all its content.
    digest: str
    #: The digests of the letters that it follows from, by their role.
    follows: dict[str, str]
    message: Fields


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        #: By a file's name, size and time: what it holds, or what is wrong with it.
        self._files: dict[tuple[str, int, int], Letter | str] = {}

    def scan(self) -> None:
        files = {}
        for path in sorted(self.path.glob("[!.]*.json*")):
            try:
                stat = path.stat()
                key = path.name, stat.st_size, stat.st_mtime_ns
                known = self._files.get(key)
                files[key] = known if isinstance(known, Letter) else _read(path)
            except OSError as error:
                files[path.name, 0, 0] = f"can't be read ({error.strerror})"
        self._files = files

    def letters(self, kind: str) -> list[Letter]:
        """In the order of their numbers. Copies of one count once."""
        found = (own for own in reversed(self._files.values()) if isinstance(own, Letter))
        distinct = {own.digest: own for own in found if own.kind == kind}
        return sorted(distinct.values(), key=lambda own: own.number)

    def faults(self) -> dict[str, str]:
        """By name, the files that are of no use, and why."""
        asked = {own.digest for own in self.letters("question")}
        faults = {}
        for (name, *_), own in self._files.items():
            if isinstance(own, str):
                faults[name] = own
            elif own.kind == "answer" and own.follows.get("question") not in asked:
                faults[name] = "answers a question that is not in this folder"
            elif (
                own.kind == "answer" and name[:4].isdigit() and int(name[:4]) != own.number % 10**4
            ):
                faults[name] = f"is the answer to question {own.number}"
        return faults

    def answers(self, question: Letter) -> list[Letter]:
        """Those that differ in what they say."""
        found = (
            own for own in self.letters("answer") if own.follows == {"question": question.digest}
        )
        return list({_digest(own.message): own for own in found}.values())

    def find(self, request: Fields, follows: dict[str, str]) -> Letter | None:
        """The latest question that asks the same."""
        wanted = _essence(request)
        for question in reversed(self.letters("question")):
            if question.follows == follows and _is_same(_essence(question.message), wanted):
                # A budget that was spent may have been raised since.
                is_spent = any(own.message.get("out_of_runs") for own in self.answers(question))
                if not is_spent or question.message.get("runs_left") == request.get("runs_left"):
                    return question
        return None

    def next_number(self, kind: str) -> int:
        """A question's is above every answer's too, whose own question may have been lost."""
        others = self.letters("answer") if kind == "question" else []
        return 1 + max((own.number for own in self.letters(kind) + others), default=0)

    def write(
        self,
        kind: str,
        number: int,
        topic: str,
        follows: dict[str, str],
        message: Fields,
        **notes: Any,
    ) -> Letter:
        """Whole or not at all, and under a name that no file has. `notes` are for the reader."""
        content = {KEY: VERSION, "kind": kind, "number": number, "id": secrets.token_hex(8)}
        content |= {"follows": follows, **notes, "message": message}
        content["digest"] = digest = _digest(content)
        self.path.mkdir(parents=True, exist_ok=True)
        draft = self.path / f".{content['id']}.draft"
        try:
            with draft.open("w", encoding="ascii") as file:
                file.write(json.dumps(content, indent=2) + "\n")
                file.flush()
                os.fsync(file.fileno())
            stem = "-".join(filter(None, [f"{number:04}", topic, kind]))
            paths = (self.path / f"{stem}{f'.{k}' * (k > 1)}.json" for k in count(1))
            path = draft.rename(next(path for path in paths if not path.exists()))
        finally:
            draft.unlink(missing_ok=True)
        self.scan()
        return Letter(path.name, kind, number, digest, follows, message)


def _read(path: Path) -> Letter | str:
    if path.stat().st_size > 4 * MOST_BYTES:
        return "is too large for a message"
    try:
        content = json.loads(path.read_bytes())
        if content[KEY] != VERSION:
            return f"is not of format {VERSION}, the only one that this release reads"
        if (digest := content.pop("digest")) != _digest(content):
            return "has been changed since it was written"
        kind, follows, message = (
            str(content["kind"]),
            dict(content["follows"]),
            dict(content["message"]),
        )
        return Letter(path.name, kind, int(content["number"]), digest, follows, message)
    except (ValueError, RecursionError, OverflowError):
        return "is incomplete, or is not JSON"
    except (KeyError, TypeError):
        return "is no message of an exchange"


def _digest(content: Any) -> str:
    """An editor may reorder the keys, and write 1.0 as 1 and -0.0 as 0."""

    def number(text: str) -> float:
        return float(text) + 0.0

    plain = json.loads(json.dumps(content), parse_int=number, parse_float=number)
    return sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()[:32]


def _essence(request: Fields) -> Fields:
    return {key: value for key, value in request.items() if key not in _INCIDENTAL}


def _is_same(one: Any, other: Any) -> bool:
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_is_same(one[key], other[key]) for key in one)
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(_is_same, one, other))
    if isinstance(one, int | float) and isinstance(other, int | float):
        return bool(np.abs(one - other) <= _SAME * abs(other))
    return bool(one == other)
