"""A team's end of an exchange through a folder."""

from pathlib import Path

from openmdao_atc.executors.folder import Folder, Letter
from openmdao_atc.protocol.outcome import Status
from openmdao_atc.protocol.wire import Fields, Interface, Message, decode, encode
from openmdao_atc.reporting.progress import count
from openmdao_atc.teams.problem import ServedProblem
from openmdao_atc.teams.result import TeamResult
from openmdao_atc.teams.team import Team


class PostOffice:
    """All ranks take every request, and the first alone reads and writes the folder."""

    def __init__(self, served: ServedProblem, path: Path) -> None:
        self._served, self._team, self._folder = served, Team(served), Folder(path)
        self._ranks = served.ranks
        #: The digest of the `start` that this process has been given, and the runs that it took.
        self._started, self._unreported = "", 0
        self._starts: dict[str, Letter] = {}

    def answer_all(self) -> TeamResult:
        self._ranks.on_first("scan", self._folder.scan)
        links = self._publish()
        questions, open_ones, faults = self._ranks.on_first("read", lambda: self._read(links))
        self._starts = {own.digest: own for own in questions}
        written, is_waiting = [], False
        for question in (own for own in open_ones if own.message["ask"] != "end"):
            reply = self._reply(question)
            if is_waiting := bool(reply.get("is_waiting")):
                break
            written.append(self._write(question, reply))
        if questions and questions[-1].message["ask"] == "end" and not is_waiting:
            self._reply(questions[-1])
            if self._served.result.exit_status != "UNFINISHED":
                return self._served.result
        names = ", ".join(f"'{name}'" for name in written)
        message = f"{count(len(written), 'answer')} written to '{self._folder.path}'"
        message += f": {names}." if written else "."
        message += " It waits for a team of its own, which its log names." * is_waiting
        message += "".join(f" '{name}' {fault}, and is not used." for name, fault in faults.items())
        return TeamResult(
            Status.WAITING.value, f"{message} Run this script again at the next question."
        )

    def _publish(self) -> Letter:
        """Its links, unless the folder has them as they are."""
        described = self._ask({"ask": "describe"})
        self._interface = Interface.read(Message(described))
        published = self._ranks.on_first("links", lambda: self._folder.letters("links"))
        if published and _essence(published[-1].message) == _essence(described):
            return published[-1]
        # The integrator can't ask for the outputs at the start without losing a day.
        inputs = self._interface.flat("value")[: self._interface.input_size]
        first = self._ask(
            {"ask": "evaluate", "inputs": inputs, "is_interim": True, "is_aside": True}
        )
        values = iter(first.get("outputs") or ())
        for port in described["outputs"]:
            port["value"] = [next(values, known) for known in port["value"]]
        folder = self._folder
        return self._ranks.on_first(
            "links", lambda: folder.write("links", folder.next_number("links"), "", {}, described)
        )

    def _read(self, links: Letter) -> tuple[list[Letter], list[Letter], dict[str, str]]:
        folder = self._folder
        questions = [
            own for own in folder.letters("question") if own.follows["links"] == links.digest
        ]
        return questions, [own for own in questions if not folder.answers(own)], folder.faults()

    def _reply(self, question: Letter) -> Fields:
        request = self._interface.joined(question.message)
        start = question.follows.get("start", self._started)
        # Only a team with teams of its own needs a start for the end, to tell them.
        needs_start = request["ask"] != "evaluate" and (
            request["ask"] != "end" or self._served.has_teams
        )
        if request["ask"] == "start":
            self._started = question.digest
        elif needs_start and start != self._started:
            if start not in self._starts:
                raise RuntimeError(
                    f"serve: '{question.name}' follows a question that is missing from "
                    f"'{self._folder.path}', or damaged. Copy the whole folder again."
                )
            opening = self._interface.joined(self._starts[start].message)
            budget = {"runs_left": request.get("runs_left")}
            reply = self._ask(opening | budget | {"resume": request.get("design")})
            if "objective" not in reply:  # It has failed, or waits.
                return reply
            self._started, self._unreported = start, reply["runs"]
        reply = self._ask(request)
        reply["runs"], self._unreported = reply["runs"] + self._unreported, 0
        return reply

    def _ask(self, request: Fields) -> Fields:
        """An error is for the team to mend, so it is no answer."""
        reply = decode(self._team.answer(encode(**request))).fields
        if reply.get("error"):
            raise RuntimeError(
                f"serve: {reply['error']} See {self._team.log}, and run this script again."
            )
        return reply

    def _write(self, question: Letter, reply: Fields) -> str:
        about = question.number, question.message["ask"], {"question": question.digest}
        named, units = self._interface.by_name(reply), self._interface.units
        return self._ranks.on_first(
            "answer", lambda: self._folder.write("answer", *about, named, units=units).name
        )


def _essence(described: Fields) -> Fields:
    """A script that is run twice in one process has other values by then."""
    ports = {
        side: [own | {"value": None} for own in described.get(side, [])]
        for side in ("inputs", "outputs")
    }
    return described | ports | {"runs": 0}
