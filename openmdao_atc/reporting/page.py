"""The report: one page that needs no script and no other file.

All markup is in `templates/`. To add a section, write `templates/sections/NAME.html` and include it
in `templates/page.html`. It sees `history`, and the functions that `_environment` lists.
"""

from functools import cache
from pathlib import Path

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from openmdao_atc.reporting import charts, diagram, digest, tables
from openmdao_atc.reporting.history import History
from openmdao_atc.reporting.progress import count
from openmdao_atc.reporting.sheets import Sheet, target_sheets
from openmdao_atc.reporting.trade_off import TradeOff


def write_report(
    history: History | None, path: Path, sheet: Sheet | None = None, curve: TradeOff | None = None
) -> None:
    """Write the report on a run, a trade-off or both to `path`, creating its folder if need be.

    With its own `sheet`, it is a team's.
    """
    if history:
        standings = digest.standings(history)
        template = _environment().get_template("page.html" if sheet is None else "team.html")
        page = template.render(
            history=history,
            sheet=sheet,
            curve=curve,
            is_optimal=history.status == "SUCCESS",
            standings=standings,
            plots=digest.plots(history, standings),
            requirements=tables.requirements(history),
        )
    else:
        page = _environment().get_template("curve.html").render(curve=curve)
    path.parent.mkdir(parents=True, exist_ok=True)
    # A message may quote a file name that holds lone surrogates.
    path.write_text(page, encoding="utf-8", errors="replace")


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=lambda value: "" if value is None else value,
        extensions=["jinja2.ext.do"],
        trim_blocks=True,
        lstrip_blocks=True,
        # A process seldom writes many pages, so folding constants costs more than it saves.
        optimized=False,
    )
    environment.filters.update(
        number=tables.number,
        span=tables.span,
        shorten=digest.shorten,
        total=digest.total,
        count_of=count,
        px="{:.1f}".format,
    )
    environment.globals.update(
        np=np,
        zip=zip,
        charts=charts,
        diagram=diagram,
        digest=digest,
        tables=tables,
        target_sheets=target_sheets,
    )
    return environment
