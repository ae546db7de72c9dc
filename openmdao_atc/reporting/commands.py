"""The `openmdao atc_show` and `openmdao atc_report` commands."""

import sys
import webbrowser
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

from openmdao_atc.reporting.page import write_report
from openmdao_atc.reporting.recording import RecordingError, read_history
from openmdao_atc.reporting.spreadsheet import write_sheets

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
            sheets = options.outfile.parent / f"{options.outfile.stem}_sheets.csv"
            if any(
                out.exists() and out.samefile(options.file) for out in (options.outfile, sheets)
            ):
                raise RecordingError(
                    f"-o names the recording '{options.file}' itself. Choose another file."
                )
            write_report(history, options.outfile)
            write_sheets(history, sheets)
        except (RecordingError, OSError) as error:
            sys.exit(f"atc_report: {error}")
        print(f"Wrote {sheets}")
        announce(options)

    return (
        declare,
        execute,
        "Write the report and the target sheets of a recorded ATC, ALC or NTC run.",
    )
