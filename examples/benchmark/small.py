"""The sections on models of a fixed size: the papers' problems, and existing models."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from importlib.util import find_spec
from statistics import geometric_mean

import problems
from problems import shipped

from . import files
from .measure import ALL_IN_ONE, Source
from .settings import Settings
from .tables import Comparison, results, show, table


def _shipped(index: int) -> problems.Case:
    return shipped.ALL[index]


def _report(settings: Settings, sources: Sequence[Source]) -> Iterator[str]:
    comparisons = [Comparison(source(), settings.compare(source)) for source in sources]
    yield results(comparisons)
    rows = []
    for driver in settings.drivers:
        runs = [(each, each.runs[driver]) for each in comparisons]
        ratios = [c.gradient_ratio(run) for c, run in runs if c.runs[ALL_IN_ONE].succeeded]
        ratios = [value for value in ratios if value > 0]
        right = sum(run.succeeded and each.error(run) < 1e-5 for each, run in runs)
        mean = geometric_mean(ratios) if ratios else math.nan
        rows.append([driver, show(mean), str(len(ratios)), f"{right} of {len(runs)}"])
    columns = ["gradients ÷ SLSQP, geometric mean", "models in the mean", "SUCCESS, error < 1e-5"]
    yield table(["driver", *columns], rows)


def papers(settings: Settings) -> Iterator[str]:
    splits = [] if settings.quick else [partial(problems.geometric, k) for k in (1, 2, 3, 4)]
    yield from _report(settings, [*splits, problems.speed_reducer])


def models(settings: Settings) -> Iterator[str]:
    if settings.models:
        yield from _report(settings, [partial(files.model, path) for path in settings.models])
    elif settings.quick:
        yield from _report(settings, [problems.sellar])
    elif not (find_spec("dymos") and find_spec("openaerostruct")):
        yield 'Skipped: this needs dymos and OpenAeroStruct. Run `pip install ".[examples]"`.'
    else:
        wings = [problems.multipoint_wing, problems.aerostructural_wing]
        yield "### Our models"
        yield from _report(settings, [problems.sellar, problems.trajectory, *wings])
        yield "### Models that OpenMDAO, dymos and OpenAeroStruct ship"
        yield from _report(settings, [partial(_shipped, i) for i in range(len(shipped.ALL))])
