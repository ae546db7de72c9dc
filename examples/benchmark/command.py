"""The command line."""

import argparse
import os
import platform
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from . import (
    catalogues,
    codes,
    draws,
    fields,
    growth,
    methods,
    parallel,
    robustness,
    small,
    sparse,
    teams,
    trade_offs,
)
from .libraries import section as libraries
from .measure import DRIVERS
from .settings import Settings
from .tables import LEGEND
from .tools import section as tools

SECTIONS = {
    "papers": small.papers,
    "models": small.models,
    "methods": methods.report,
    "codes": codes.report,
    "catalogues": catalogues.report,
    "trade_offs": trade_offs.report,
    "draws": draws.report,
    "libraries": libraries.report,
    "robustness": robustness.report,
    "sparse": sparse.report,
    "growth": growth.report,
    "teams": teams.report,
    "rings": methods.rings,
    "fields": fields.report,
    "parallel": parallel.report,
    "tools": tools.report,
}


def _file(text: str) -> Path:
    if not Path(text).is_file():
        raise argparse.ArgumentTypeError(f"{text} is not a file.")
    return Path(text).resolve()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="benchmark", description="Measure our drivers beside all-in-one SLSQP and IPOPT."
    )
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help=f"default: all of {', '.join(SECTIONS)}")
    add("--quick", action="store_true", help="tiny problems, to check that the benchmark runs")
    add("--drivers", nargs="+", choices=list(DRIVERS), help="default: all, or NTC with --quick")
    add("--sizes", nargs="+", type=int, metavar="N", help="elements; default: 8 32 64 320")
    add("--rings", nargs=2, type=int, default=(100, 1000), metavar="N", help="default: 100 1000")
    add("--size", type=int, default=20, metavar="N", help="variables per element; default: 20")
    add("--points", nargs="*", type=int, metavar="N", help="of the wing; default: 2 4 8")
    add("--seed", type=int, default=0, help="of the family's coefficients, and of other units")
    add(
        "--model",
        nargs="+",
        type=_file,
        default=[],
        metavar="FILE",
        help="in place of our models: files with build(), init(prob), OBJECTIVE, OPTIMUM and "
        "SUBSYSTEMS",
    )
    add(
        "--family",
        type=_file,
        metavar="FILE",
        help="in place of our network: a file with build(elements, size, seed, delay) and "
        "subsystems(elements)",
    )
    add(
        "--chain",
        type=_file,
        metavar="FILE",
        help="in place of our chain: a file with build(phases, segments), init(prob, phases), "
        "subsystems(phases) and OPTIMUM",
    )
    add("--every", type=int, default=1, metavar="N", help="take every Nth problem of CUTEst")
    add("--repeats", type=int, default=1, metavar="N", help="in sparse, keep the fastest of N runs")
    add("--budget", type=int, default=20_000, metavar="N", help="the GA's runs; default: 20000")
    add("--libraries", nargs="+", default=[], metavar="NAME", help="default: all installed")
    add("--grids", type=Path, metavar="FOLDER", help="with PGLib-OPF's cases, for teams")
    add("--plots", type=Path, metavar="FOLDER", help="draw the manual's plots there")
    return parser


def main(arguments: Sequence[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.sections if name not in SECTIONS]:
        parser.error(f"no section is named {unknown[0]!r}. Use {', '.join(SECTIONS)}.")
    sizes = options.sizes or ([2, 4] if options.quick else [8, 32, 64, 320])
    points = options.points
    if points is None:
        points = [] if options.quick else [2, 4, 8]
    if min(*sizes, *points, *options.rings) < 2:
        parser.error("--sizes, --rings and --points must be at least 2.")
    if min(options.every, options.repeats, options.size, options.budget) < 1:
        parser.error("--every, --repeats, --size and --budget must be at least 1.")
    settings = Settings(
        options.drivers or (["NTC"] if options.quick else list(DRIVERS)),
        sorted(set(sizes)),
        points,
        options.seed,
        options.model,
        options.family,
        options.quick,
        options.chain,
        options.every,
        options.plots,
        options.libraries,
        options.repeats,
        tuple(options.rings),
        options.size,
        options.budget,
        options.grids,
    )

    packages = ", ".join(f"{name} {version(name)}" for name in ("openmdao", "numpy", "scipy"))
    print(f"# Benchmark\n\nPython {platform.python_version()}, {packages}.")
    print(f"{platform.system()} on {platform.machine()}, {os.cpu_count()} cores.\n\n{LEGEND}")
    if options.quick:
        print("Quick mode forks its processes and shrinks the problems: don't quote it.\n")
    for name in options.sections or SECTIONS:
        print(f"## {name}\n", flush=True)
        for block in SECTIONS[name](settings):
            print(f"{block}\n", flush=True)
