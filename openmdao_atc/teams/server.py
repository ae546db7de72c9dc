"""`serve`: a team's script as a private element."""

import traceback
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import openmdao.api as om

from openmdao_atc.errors import LinkError
from openmdao_atc.teams.links import require_names
from openmdao_atc.teams.problem import ServedProblem
from openmdao_atc.teams.streams import LOG, standard_streams
from openmdao_atc.teams.team import Team


def serve(problem: om.Problem, inputs: Sequence[str] = (), outputs: Sequence[str] = ()) -> None:
    """Answer a `PrivateElement` on standard input and output, until its run ends.

    The problem is then at the run's final design. From this call on, all that the process prints
    goes to `atc_team.log` in the problem's outputs folder. Run the script with `openmdao atc_serve`
    to keep what it prints earlier there too.

    Parameters
    ----------
    problem : Problem
        The team's own. It is set up if it has not been.
    inputs, outputs : list of str
        The variables that it shares, by their promoted names.
    """
    require_names(problem, inputs, outputs)
    streams = standard_streams()
    if not streams.is_open:  # An earlier call has served until the input closed.
        return
    try:
        team = Team(ServedProblem(problem, inputs, outputs, is_own_process=True), streams.send)
        streams.log_to(team.log)
    except Exception as error:
        traceback.print_exc()
        log = streams.log_path or Path(LOG).resolve()
        said = error if isinstance(error, LinkError) else f"the set-up fails. See {log}."
        streams.complain(f"serve: {said}")
        streams.log_to(log)
        raise SystemExit(1) from None
    with suppress(BrokenPipeError):
        streams.send(b"\n")  # Ends any line that the script has begun.
        while line := streams.receive():
            streams.send(team.answer(line))
    streams.close()
