"""The sections on what each method costs, and on how `autonomous` grows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from importlib.metadata import version

import problems

from . import traffic
from .measure import ALL_IN_ONE, Job, Measurement, Source, measure
from .processes import isolated
from .settings import Settings
from .tables import Comparison, ratio, show, table
from .tools.search import ACCURATE, best
from .tools.section import is_installed, skipped
from .tools.splits import GEOMETRIC, SELLAR

_NEWTON = ("second_order", "autonomous")
_ALL = (*_NEWTON, "alternating_directions", "consensus", "multipliers")
_MOST_ROUNDS = 500
_COLUMNS = (
    *("problem", "method", "status", "rounds", "evaluations", "gradients"),
    *("kB per round", "kB", "error"),
)
_NOTE = f"""\
- Each method has its defaults and at most {_MOST_ROUNDS} rounds. `consensus` runs under NTC.
- Bytes are 8 for each number that passes to or from an element, from the first round on.
- alcoord runs at the best of its settings: the fewest calls with an error under {ACCURATE:g}."""


def _metered(job: Job) -> Measurement:
    with traffic.metered() as passed:
        run = measure(job)
    return replace(run, bytes=passed.bytes)


def _row(
    problem: str,
    method: str,
    status: str,
    rounds: float,
    calls: tuple[float, float],
    passed: float,
    error: float,
) -> list[str]:
    return [
        *(problem, method, status, show(rounds, ".0f"), *(show(mean, ".1f") for mean in calls)),
        *(show(ratio(passed, rounds) / 1e3, ",.2f"), show(passed / 1e3, ",.1f")),
        show(error, ".0e"),
    ]


def _rows(settings: Settings, source: Source, methods: Sequence[str]) -> Iterator[list[str]]:
    # Only counts are reported, and a fork doesn't distort those.
    runs = {ALL_IN_ONE: isolated(partial(measure, Job(source, ALL_IN_ONE)), fork=True)}
    for method in methods:
        driver = "NTC" if method == "consensus" else settings.drivers[0]
        job = Job(source, driver, {"method": method, "maxiter": _MOST_ROUNDS})
        runs[method] = isolated(partial(_metered, job), fork=True)
    comparison = Comparison(source(), runs)
    name = comparison.case.name
    for method, run in runs.items():
        calls, error = comparison.means(run), comparison.error(run)
        yield _row(name, method, run.status, run.rounds, calls, run.bytes, error)
    for split in (SELLAR, GEOMETRIC):
        if split.source is source and is_installed("alcoord"):
            trial, _ = best(f"{__package__}.tools.with_alcoord", split, settings.quick)
            label, calls = f"alcoord {version('alcoord')}", (trial.evaluations, trial.gradients)
            yield _row(name, label, trial.status, trial.rounds, calls, trial.bytes, trial.error)


def report(settings: Settings) -> Iterator[str]:
    plan = [(source, _ALL) for source in (SELLAR.source, GEOMETRIC.source, problems.speed_reducer)]
    # The same links around larger elements. The published methods take minutes here.
    plan += [(partial(problems.network, 4, size, settings.seed), _NEWTON) for size in (10, 40)]
    plan = [(GEOMETRIC.source, _NEWTON)] if settings.quick else plan
    yield table(_COLUMNS, [row for each in plan for row in _rows(settings, *each)])
    yield _NOTE
    if not is_installed("alcoord"):
        yield skipped("alcoord")


def rings(settings: Settings) -> Iterator[str]:
    sizes, driver = (2, 3) if settings.quick else settings.rings, settings.drivers[0]
    runs = [settings.run(Job(settings.member(n), driver, {"method": "autonomous"})) for n in sizes]
    figures = [
        (run.rounds, run.seconds, ratio(run.seconds - run.setting_up, run.rounds), run.added)
        for run in runs
    ]
    rows = [
        [f"{n:,}", run.status, *map(show, own, (".0f", ".1f", ".3f", ".0f"))]
        for n, run, own in zip(sizes, runs, figures)
    ]
    rows.append(["growth", "", *(show(ratio(large, small)) for small, large in zip(*figures))])
    columns = ["rounds", "time (s)", "time per round (s)", "added memory (MiB)"]
    yield table(["elements, under autonomous", "status", *columns], rows)
    yield "The time per round is all the time after `final_setup`, over the rounds."
