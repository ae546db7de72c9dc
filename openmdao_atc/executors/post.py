"""The conversation with a team that answers through a folder, whenever it gets round to it.

No process need stay alive. A script that is run again asks the same questions, finds their answers
on file, and so comes to where it stood.
"""

import secrets
from collections.abc import Callable
from pathlib import Path
from time import monotonic, sleep
from typing import Any

from openmdao_atc.errors import SetupError, Waiting, disk_failure
from openmdao_atc.executors.folder import Folder, Letter
from openmdao_atc.executors.session import Conversation, Lost, Result
from openmdao_atc.protocol.wire import Fields, Interface, Message, WireError, decode

# Seconds between two looks into the folder.
_POLL = 0.1
# The most files whose faults a message lists.
_LISTED = 3
# These say where in a run a question stands.
_PLACE = "ask", "design", "round", "refused", "is_probe", "is_aside"


class PostedSession(Conversation):
    is_by_post = True

    def __init__(self, path: Path, timeout: float, warn: Callable[[str], None]) -> None:
        super().__init__()
        self.folder, self._timeout = Folder(path), timeout
        self._warn = warn
        #: The digests of the team's links, and of the `start` that its solves follow.
        self._links = self._opening = ""
        #: When each question was first posted in this run.
        self._posted: dict[str, float] = {}

    def describe(self, name: str) -> Interface:
        self._path, deadline = name, monotonic() + self._timeout
        self.close()
        while True:
            self.folder.scan()
            if published := self.folder.letters("links"):
                break
            if monotonic() >= deadline:
                raise SetupError(
                    f"PrivateElement '{name}': its team has published no links in "
                    f"'{self.folder.path}'. Let it run its script once, which ends with "
                    f"serve(..., folder=...), and bring that folder here.{self._faults()}"
                )
            sleep(_POLL)
        self._links = published[-1].digest
        try:
            self._interface = Interface.read(
                Message(published[-1].message | {"exchange": self._links})
            )
        except WireError as error:
            raise SetupError(
                f"PrivateElement '{name}': in '{published[-1].name}', {error}."
            ) from None
        return self._interface

    def post(self, verb: str, **fields: Any) -> None:
        self._question(verb, fields)

    def tell(self, verb: str, **fields: Any) -> None:
        self._question(verb, fields)

    def ask(self, verb: str, read: Callable[[Message], Result], **fields: Any) -> Result:
        question = self._question(verb, fields)
        if verb == "start":
            self._opening = question.digest
        while len(answers := self.folder.answers(question)) != 1:
            if monotonic() >= self._posted[question.digest] + self._timeout:
                raise Waiting({self._path: self._awaited(question, answers)})
            sleep(_POLL)
            self.folder.scan()
        assert self._interface
        try:
            reply = self._interface.joined(answers[0].message) | {"as": question.message.get("as")}
            return read(self._judged(Message(reply)))
        except WireError as error:
            raise Lost(f"in '{self.folder.path / answers[0].name}', {error}.") from None

    def close(self) -> None:
        self._opening, self._posted, self._most = "", {}, None

    def _question(self, verb: str, fields: Fields) -> Letter:
        """The one on file, or else a new one."""
        assert self._interface
        folder, follows = self.folder, {"links": self._links}
        if self._opening and verb != "start":
            follows["start"] = self._opening
        request = self._interface.by_name(decode(self._encode(verb, fields)).fields)
        folder.scan()
        question = folder.find(request, follows) or self._write(request, follows)
        self._posted.setdefault(question.digest, monotonic())
        return question

    def _write(self, request: Fields, follows: dict[str, str]) -> Letter:
        assert self._interface
        folder, number = self.folder, self.folder.next_number("question")
        questions = folder.letters("question")
        lost = {own.number for own in folder.letters("answer")} - {own.number for own in questions}
        for name, fault in folder.faults().items():
            # To ask again would repeat every question that has followed it.
            if "question" in name and name[:4].isdigit() and int(name[:4]) in lost:
                advice = "Copy it again from the team's folder, or delete it to ask anew."
                raise Waiting({self._path: f"'{folder.path / name}' {fault}. {advice}"})
        self._warn_of_change(request, follows)
        if "as" in request:  # The number makes it unique, whatever was asked before.
            runs = (
                own.message["as"].partition("-")[0] for own in questions if own.message.get("as")
            )
            request["as"] = f"{next(runs, secrets.token_hex(8))}-{number}"
        try:
            return folder.write(
                "question", number, request["ask"], follows, request, units=self._interface.units
            )
        except OSError as error:
            cause = disk_failure(error) or error.strerror
            raise Lost(f"its question can't be written to '{folder.path}' ({cause}).") from None

    def _warn_of_change(self, request: Fields, follows: dict[str, str]) -> None:
        """If an earlier run has asked something else at this very point."""
        others = (
            own
            for own in self.folder.letters("question")
            if own.follows == follows
            and own.digest not in self._posted
            and not own.message.get("is_probe")
        )
        for own in others:
            if all(own.message.get(key) == request.get(key) for key in _PLACE):
                self._warn(
                    f"PrivateElement '{self._path}': this run does not ask what '{own.name}' asks, "
                    "so it goes on with new questions. The model or the options have changed, or "
                    "the model does not give the same numbers twice."
                )
                return

    def _awaited(self, question: Letter, answers: list[Letter]) -> str:
        if answers:
            names = " and ".join(f"'{own.name}'" for own in answers)
            return f"{names} answer '{question.name}' differently. Delete all but the team's last."
        return f"'{self.folder.path / question.name}' has no answer yet.{self._faults()}"

    def _faults(self) -> str:
        faults = list(self.folder.faults().items())[-_LISTED:]
        return "".join(f" '{name}' {fault}, and is not used." for name, fault in faults)
