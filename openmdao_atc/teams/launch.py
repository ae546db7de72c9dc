"""`openmdao atc_serve`: a team's script, with all its output in the team's log."""

import os
import sys
import traceback
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from pathlib import Path

from openmdao_atc.model.hooks.scripts import run_script
from openmdao_atc.teams.streams import LOG, standard_streams


def serve_command() -> tuple[
    Callable[[ArgumentParser], None], Callable[[Namespace, list[str]], None], str
]:
    def declare(parser: ArgumentParser) -> None:
        parser.add_argument("file", type=Path, help="A team's script, which ends with serve.")

    return declare, _launch, "Run a team's script, with all its output in the team's log."


def _launch(options: Namespace, arguments: list[str]) -> None:
    script: Path = options.file
    if not script.is_file():
        sys.exit(f"atc_serve: the script '{script}' does not exist.")
    # The outputs folder of a problem that has no name of its own.
    log = Path(os.environ.get("OPENMDAO_WORKDIR", ""), f"{script.stem}_out", LOG).resolve()
    streams = standard_streams()
    try:
        streams.log_to(log)
    except OSError as error:
        streams.complain(f"atc_serve: {log} can't be written: {error.strerror}.")
        sys.exit(1)
    try:
        run_script(script, arguments)
    except Exception:
        traceback.print_exc()
        has_failed = True
    else:
        has_failed = streams.is_open
    finally:
        if streams.is_open:
            streams.complain(f"atc_serve: the script ended before it had served. See {log}.")
    if has_failed:
        streams.fail()
