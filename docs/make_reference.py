"""Write reference.md from the drivers' options and the public classes' docstrings."""

import inspect
import re
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path

from openmdao.core.driver import Driver

from openmdao_atc import (
    ALCDriver,
    ATCDriver,
    NTCDriver,
    PrivateElement,
    methods,
    read_history,
    serve,
    verify,
)
from openmdao_atc.reporting.course import (
    ChoiceHistory,
    ElementHistory,
    FinalTarget,
    FinalValues,
    LinkHistory,
)
from openmdao_atc.reporting.history import History
from openmdao_atc.reporting.sheets import TargetRow
from openmdao_atc.reporting.trade_off import TradeOff
from openmdao_atc.teams.result import TeamResult
from openmdao_atc.verification.check import Verification

PAGE = Path(__file__).with_name("reference.md")
DRIVERS = (ATCDriver, ALCDriver, NTCDriver)
PROPERTIES = ("subproblems", "coordination")


def summary(kind: object) -> str:
    return re.split(r"\n\n\w+\n-+\n", inspect.cleandoc(kind.__doc__ or ""))[0]


def entries(kind: object) -> list[tuple[str, str]]:
    """The parameters or attributes that a class's own docstring describes."""
    found = re.findall(
        r"^(\w[\w, ]*) : .*((?:\n {4}.*)*)", inspect.cleandoc(kind.__doc__ or ""), re.M
    )
    return [(names, " ".join(text.split())) for names, text in found]


def described(*kinds: object) -> str:
    return "\n".join(
        f"- `{names.replace(', ', '`, `')}`: {text}"
        for kind in kinds
        for names, text in entries(kind)
    )


def call(kind: Callable[..., object], heading: str = "##") -> list[str]:
    parameters = (own for own in inspect.signature(kind).parameters.values() if own.name != "self")
    plain = ", ".join(str(own.replace(annotation=own.empty)) for own in parameters)
    name = kind.__name__
    return [f"{heading} {name}", f"`{name}({plain})`", summary(kind), described(kind)]


def section(kind: object, title: str) -> str:
    """The text under a docstring's `Returns` or `Raises`, as a paragraph."""
    found = re.search(rf"^{title}\n-+\n(.*)((?:\n {{4}}.*)*)", inspect.getdoc(kind) or "", re.M)
    return f"**{title}** `{found[1]}`. {' '.join(found[2].split())}"


def record(kind: type, heading: str = "###") -> list[str]:
    return [f"{heading} {kind.__name__}", summary(kind), described(kind)]


def options() -> str:
    declared = {kind.__name__: kind().options for kind in DRIVERS}
    rows = {}
    for own in declared.values():
        for name in (name for name in own if name not in Driver().options):
            takers = [driver for driver, others in declared.items() if name in others]
            who = "" if len(takers) == len(DRIVERS) else f", of `{takers[0]}`"
            rows[name] = f"- `{name}={own[name]!r}`{who}: {own._dict[name]['desc']}"
    return "\n".join(rows.values())


def method(kind: type[methods.Method]) -> list[str]:
    defaults = ", ".join(
        f"{own.name}={own.default!r}" for own in fields(kind) if own.default is not None
    )
    heading = f"### {kind.__name__}\n\n`method={kind().name!r}`, under {', '.join(kind.drivers)}."
    text = summary(kind)
    if kind in (methods.SecondOrder, methods.Autonomous):  # They have sections of their own.
        text = f"{text.splitlines()[0]} See [its section](drivers-and-methods.md#{kind().name})."
    return [heading, f"Defaults: `{defaults}`.", text, described(kind)]


def render() -> str:
    concrete = [
        getattr(methods, name) for name in methods.__all__ if name not in ("Method", "State")
    ]
    shared = methods.Multipliers.__mro__[1]
    parts = [
        "# Reference",
        "This page is written by `docs/make_reference.py`, from the code.",
        "## Options",
        "Each is also a keyword of the driver's constructor.",
        options(),
        "## The drivers' members",
        "`history` is the last run's [History](#history), or None before a run.",
        *(f"`{name}`: {summary(getattr(ATCDriver, name))}" for name in PROPERTIES),
        *call(ATCDriver.attainable, "###"),
        *(section(ATCDriver.attainable, title) for title in ("Returns", "Raises")),
        *call(ATCDriver.trade_off, "###"),
        section(ATCDriver.trade_off, "Returns"),
        *record(TradeOff),
        *call(TradeOff.to_csv, "####"),
        "## Methods",
        "These classes are in `openmdao_atc.methods`, and take keywords only. A default that isn't "
        "listed is `None`. The common parameters are:",
        described(methods.Method, shared),
        *(part for kind in concrete for part in method(kind)),
        *record(methods.State),
        *call(PrivateElement),
        *call(serve),
        *record(TeamResult),
        *call(verify),
        *record(Verification),
        *call(read_history),
        *record(History, "##"),
        *call(History.target_sheet, "###"),
        *call(History.plot, "###"),
    ]
    for kind in (TargetRow, FinalValues, FinalTarget, LinkHistory, ElementHistory, ChoiceHistory):
        parts += record(kind)
    return "\n\n".join(part for part in parts if part) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
