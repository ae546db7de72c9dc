"""`PrivateElement`: a team's own problem as a component."""

import os
import shlex
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real

import openmdao.api as om

from openmdao_atc.errors import LinkError, SetupError
from openmdao_atc.executors.command import CommandChannel
from openmdao_atc.executors.post import PostedSession
from openmdao_atc.executors.session import Session
from openmdao_atc.model.hooks.opaque import Opaque
from openmdao_atc.protocol.wire import encode
from openmdao_atc.teams.links import require_folder, require_names
from openmdao_atc.teams.problem import ServedProblem
from openmdao_atc.teams.team import Team


class PrivateElement(Opaque):
    """A team's own problem, which shows only its inputs and outputs.

    It keeps its design variables, constraints, start values, recorders and driver. Its objective,
    as its driver sees it, adds to the total. Give one of `problem`, `command` and `folder`.

    Parameters
    ----------
    problem : Problem
        A problem in this process. It is set up if it has not been.
    inputs, outputs : list of str
        With `problem`: the variables that it shares, by their promoted names.
    command : list of str
        A program that ends with `serve`, or that speaks the same protocol.
    timeout : float
        With `command`: the seconds that one answer may take, before it is started again. With
        `folder`: the seconds to wait for one before the run ends `WAITING`, 0 by default.
    folder : str or Path
        Where the questions and answers are exchanged with a script that ends with
        `serve(..., folder=...)`.
    """

    def __init__(
        self,
        problem: om.Problem | None = None,
        inputs: Sequence[str] = (),
        outputs: Sequence[str] = (),
        command: Sequence[str | os.PathLike[str]] | None = None,
        timeout: float | None = None,
        folder: str | os.PathLike[str] | None = None,
    ) -> None:
        if sum(own is not None for own in (problem, command, folder)) != 1:
            raise ValueError("PrivateElement takes either problem or command or folder.")
        self._team_problem = problem
        self._folder = None if folder is None else require_folder("PrivateElement", folder)
        if problem is not None:
            require_names(problem, inputs, outputs)
            if timeout is not None:
                raise ValueError("PrivateElement: only a command or a folder can have a timeout.")
            channel = _InProcess(lambda: ServedProblem(problem, inputs, outputs))
            super().__init__(Session(channel, "its problem"))
            return
        if inputs or outputs:
            raise ValueError(
                "PrivateElement: a team elsewhere lists its inputs and outputs in serve."
            )
        is_time = isinstance(timeout, Real) and 0 <= float(timeout) < 1e9
        if not (timeout is None or (is_time and (timeout or folder is not None))):
            raise ValueError(f"PrivateElement: timeout is {timeout!r}, but must be some seconds.")
        if self._folder:
            warn = partial(om.issue_warning, category=om.DriverWarning)
            super().__init__(PostedSession(self._folder, timeout or 0.0, warn))
            return
        assert command is not None
        is_list = isinstance(command, list | tuple) and command
        if not (is_list and all(isinstance(word, str | os.PathLike) for word in command)):
            raise TypeError(
                f"PrivateElement: command is {command!r}, but must be a list like "
                "['python', 'body.py']."
            )
        words = [os.fspath(word) for word in command]
        super().__init__(Session(CommandChannel(words, timeout), f"`{shlex.join(words)}`"))

    def setup(self) -> None:
        """Ask the team for its links."""
        own = self._team_problem
        # Only one that is set up knows its whole path.
        for other in (other for other in self.siblings if hasattr(other, "interface")):
            theirs = other._team_problem if isinstance(other, PrivateElement) else None
            if own and theirs and theirs.model is own.model:
                raise SetupError(
                    f"The PrivateElements '{other.pathname}' and '{self.pathname}' have the same "
                    "problem, which can hold only one design. If one design is to serve both, use "
                    "one PrivateElement, and give its problem an input per product. Otherwise "
                    "build a problem for each."
                )
            if self._folder and isinstance(other, PrivateElement) and other._folder == self._folder:
                raise SetupError(
                    f"The PrivateElements '{other.pathname}' and '{self.pathname}' have the same "
                    "folder. Give each team its own."
                )
        super().setup()


class _InProcess:
    """The same lines pass as to a command, so that nothing more can leak."""

    unanswered_runs = 0

    def __init__(self, make: Callable[[], ServedProblem]) -> None:
        self._make, self._line = make, b""
        self._team: Team | None = None
        #: Once it is set up, for a side study to put its values back.
        self.problem: om.Problem | None = None

    def open(self) -> None:
        """The problem is set up at the first request."""

    def post(self, line: bytes) -> None:
        self._line = line

    def receive(self) -> bytes:
        try:
            if not self._team:
                self._served = served = self._make()
                self._team, self.problem = Team(served), served.problem
        except LinkError as error:
            return encode(error=str(error))
        return self._team.answer(self._line)

    def abort(self) -> str:
        return ""

    def close(self) -> None:
        """The team's problem is the user's to clean up, but its own teams' processes are not."""
        if self._team:
            self._served.close()
