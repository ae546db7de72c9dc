"""The `openmdao atc_show` and `openmdao atc_report` commands."""

import sys
import webbrowser
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

from openmdao_atc.reporting.page import write_report
from openmdao_atc.reporting.recording import RecordingError, read_history

Command: TypeAlias = tuple[
    Callable[[ArgumentParser], None], Callable[[Namespace, list[str]], None], str
]


def add_page_options(parser: ArgumentParser, default: str) -> None:
    parser.add_argument(
        "-o",
        dest="outfile",
        type=Path,
        default=Path(default),
        help=f"The page to write. Default: {default}.",
    )
    parser.add_argument("--no_browser", action="store_true", help="Don't open the page.")


def announce(options: Namespace) -> None:
    print(f"Wrote {options.outfile}")
    if not options.no_browser:
        webbrowser.open(options.outfile.resolve().as_uri())


def report_command() -> Command:
    def declare(parser: ArgumentParser) -> None:
        parser.add_argument("file", type=Path, help="The driver's recording.")
        add_page_options(parser, "atc_report.html")

    def execute(options: Namespace, user_arguments: list[str]) -> None:
        try:
            history = read_history(options.file)
            if options.outfile.exists() and options.outfile.samefile(options.file):
                raise RecordingError(
                    f"-o names the recording '{options.file}' itself. Choose another file."
                )
            write_report(history, options.outfile)
        except (RecordingError, OSError) as error:
            sys.exit(f"atc_report: {error}")
        announce(options)

    return declare, execute, "Write a report on a recorded ATC, ALC or NTC run."
