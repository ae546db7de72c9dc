"""The command line."""

import argparse
import os
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from . import michalek, mikulecka, tosserams, wang
from .report import Experiment
from .runs import climb

EXPERIMENTS: dict[str, Experiment] = {
    **tosserams.EXPERIMENTS,
    **michalek.EXPERIMENTS,
    **wang.EXPERIMENTS,
    **mikulecka.EXPERIMENTS,
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="reproduce", description="Rerun the published experiments beside the papers' figures."
    )
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"default: all of {', '.join(EXPERIMENTS)}"
    )
    parser.add_argument("--quick", action="store_true", help="only the first round of each method")
    parser.add_argument("--plots", type=Path, metavar="DIR", help="write the plots to this folder")
    parser.add_argument("--jobs", type=int, default=min(8, os.cpu_count() or 1), help="processes")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.names if name not in EXPERIMENTS]:
        parser.error(f"no experiment is named {unknown[0]!r}. Use {', '.join(EXPERIMENTS)}.")
    if options.jobs < 1:
        parser.error("--jobs must be at least 1.")
    if options.plots:
        from .plots import draw  # Without Matplotlib, fail before the runs.

        options.plots.mkdir(parents=True, exist_ok=True)
    if options.quick:
        print("Quick mode cuts every run short, so its figures don't compare with the papers'.\n")

    with ProcessPoolExecutor(options.jobs) as pool:
        pending = {
            name: {
                label: pool.submit(climb, [runs[0].shortened()] if options.quick else runs)
                for label, runs in EXPERIMENTS[name].series.items()
            }
            for name in options.names or EXPERIMENTS
        }
        for name, futures in pending.items():
            report = EXPERIMENTS[name].report({label: f.result() for label, f in futures.items()})
            print(f"## {name}: {report}\n", flush=True)
            if options.plots and report.curves:
                draw(report, options.plots / f"{name}.png")
