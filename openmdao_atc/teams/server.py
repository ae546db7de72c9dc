"""`serve`: a team's script as a private element."""

import os
import traceback
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path

import openmdao.api as om

from openmdao_atc.errors import LinkError
from openmdao_atc.teams.links import require_folder, require_names
from openmdao_atc.teams.post import PostOffice
from openmdao_atc.teams.problem import ServedProblem
from openmdao_atc.teams.result import UNFINISHED, TeamResult
from openmdao_atc.teams.streams import LOG, standard_streams
from openmdao_atc.teams.team import Team


def serve(
    problem: om.Problem,
    inputs: Sequence[str] = (),
    outputs: Sequence[str] = (),
    folder: str | os.PathLike[str] | None = None,
) -> TeamResult:
    """Answer a `PrivateElement` on standard input and output, until its run ends.

    The problem is then at the run's final design. From this call on, all that the process prints
    goes to `atc_team.log` in the problem's outputs folder. Run the script with `openmdao atc_serve`
    to keep what it prints earlier there too. Under MPI, all ranks call it.

    Parameters
    ----------
    problem : Problem
        The team's own. It is set up if it has not been.
    inputs, outputs : list of str
        The variables that it shares, by their promoted names.
    folder : str or Path
        Answer the questions that wait in this folder instead, and return.

    Returns
    -------
    TeamResult
        The verdict, and the team's target sheet.
    """
    require_names(problem, inputs, outputs)
    if folder is not None:
        path = require_folder("serve", folder)
        with closing(ServedProblem(problem, inputs, outputs, is_own_process=True)) as served:
            return PostOffice(served, path).answer_all()
    streams = standard_streams()
    if not streams.is_open:  # An earlier call has served until the input closed.
        return UNFINISHED
    try:
        served = ServedProblem(problem, inputs, outputs, is_own_process=True)
        team = Team(served, streams.send)
        streams.log_to(team.log)
    except Exception as error:
        traceback.print_exc()
        log = streams.log_path or Path(LOG).resolve()
        said = error if isinstance(error, LinkError) else f"the set-up fails. See {log}."
        streams.complain(f"serve: {said}")
        streams.log_to(log)
        streams.fail()
    with suppress(BrokenPipeError), closing(served):
        streams.send(b"\n")  # Ends any line that the script has begun.
        while line := streams.receive():
            streams.send(team.answer(line))
    streams.close()
    return served.result
