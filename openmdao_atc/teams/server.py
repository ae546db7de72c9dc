"""`serve`: a team's script as a private element."""

import os
import signal
import sys
import traceback
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from tempfile import TemporaryFile
from threading import Event, Thread
from time import sleep
from typing import IO

import openmdao.api as om

from openmdao_atc.errors import LinkError
from openmdao_atc.protocol.wire import read_line
from openmdao_atc.teams.links import require_names
from openmdao_atc.teams.team import Team

# Seconds that an answer may still take, once nobody waits for it.
_PATIENCE = 2.0


def serve(problem: om.Problem, inputs: Sequence[str] = (), outputs: Sequence[str] = ()) -> None:
    """Answer a `PrivateElement` on standard input and output, until its run ends.

    The problem is then at the run's final design. From this call on, all that the process prints
    goes to `atc_team.log` in the problem's outputs folder.

    Parameters
    ----------
    problem : Problem
        The team's own. It is set up if it has not been.
    inputs, outputs : list of str
        The variables that it shares, by their promoted names.
    """
    require_names(problem, inputs, outputs)
    # Neither the team's code nor its child processes may touch the wire.
    requests, replies, errors = open(os.dup(0), "rb"), open(os.dup(1), "wb"), os.dup(2)  # noqa: SIM115
    with open(os.devnull) as nothing:
        os.dup2(nothing.fileno(), 0)
    team = _set_up(problem, inputs, outputs, errors)
    lines: SimpleQueue[bytes] = SimpleQueue()
    is_busy = Event()
    Thread(target=_listen, args=(requests, lines, is_busy), daemon=True).start()
    with suppress(BrokenPipeError), replies:
        replies.write(b"\n")  # Ends any line that the script has begun.
        while line := lines.get():
            is_busy.set()
            reply = team.answer(line)
            is_busy.clear()
            replies.write(reply)
            replies.flush()


def _set_up(
    problem: om.Problem, inputs: Sequence[str], outputs: Sequence[str], errors: int
) -> Team:
    """The log's folder is known only afterwards, so what is printed meanwhile waits."""
    with TemporaryFile() as early, open(errors, "w") as outside:
        _print_to(early)
        try:
            team = Team(problem, inputs, outputs)
        except Exception as error:
            traceback.print_exc()
            _hand_over(early, log := Path("atc_team.log").resolve())
            said = error if isinstance(error, LinkError) else f"the set-up fails. See {log}."
            print(f"serve: {said}", file=outside)
            raise SystemExit(1) from None
        _hand_over(early, team.log)
    return team


def _hand_over(early: IO[bytes], path: Path) -> None:
    _flush()
    early.seek(0)
    with path.open("ab") as log:
        log.write(early.read())
        _print_to(log)


def _print_to(file: IO[bytes]) -> None:
    os.dup2(file.fileno(), 1)
    os.dup2(file.fileno(), 2)


def _flush() -> None:
    sys.stdout.flush()
    sys.stderr.flush()


def _listen(requests: IO[bytes], lines: SimpleQueue[bytes], is_busy: Event) -> None:
    while line := read_line(requests):
        lines.put(line)
    lines.put(b"")
    # The coordinator has hung up. On another machine, nothing else would stop a long analysis.
    sleep(_PATIENCE)
    if is_busy.is_set():
        if os.name == "posix" and os.getpgrp() == os.getpid():
            os.killpg(0, signal.SIGKILL)
        os._exit(1)
