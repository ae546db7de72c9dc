"""The section on how cost grows with the number of elements."""

from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec

import problems

from .measure import ALL_IN_ONE
from .settings import Settings
from .tables import Comparison, ratio, results, show, table

_MOST_FOR_ALL_IN_ONE = 64
_SPAN = (32, 320)


def _speedups(by_size: dict[int, Comparison], drivers: list[str]) -> str:
    rows = [
        [str(n), *(show(ratio(c.runs[ALL_IN_ONE].seconds, c.runs[d].seconds)) for d in drivers)]
        for n, c in by_size.items()
        if ALL_IN_ONE in c.runs
    ]
    return table(["elements", *(f"{driver}, times as fast as SLSQP" for driver in drivers)], rows)


def _growth(by_size: dict[int, Comparison]) -> str:
    first, last = _SPAN if set(_SPAN) <= set(by_size) else (min(by_size), max(by_size))
    rows = []
    for solver, large in by_size[last].runs.items():
        small = by_size[first].runs[solver]
        fields = ("rounds", "seconds", "peak", "rise")
        rows.append([solver, *(show(ratio(getattr(large, f), getattr(small, f))) for f in fields)])
    return table([f"growth from {first} to {last}", "rounds", "time", "peak", "rise"], rows)


def report(settings: Settings) -> Iterator[str]:
    yield f"### Elements, seed {settings.seed}"
    by_size = {}
    for n in settings.sizes:
        source = settings.member(n)
        by_size[n] = Comparison(source(), settings.compare(source, n <= _MOST_FOR_ALL_IN_ONE))
    yield results(by_size.values())
    if min(by_size) <= _MOST_FOR_ALL_IN_ONE:
        yield _speedups(by_size, settings.drivers)
    if len(by_size) > 1:
        yield _growth(by_size)

    if not settings.points:
        return
    yield "### Points of a multipoint wing"
    if find_spec("openaerostruct"):
        wings = [partial(problems.multipoint_wing, points) for points in settings.points]
        yield results(Comparison(wing(), settings.compare(wing)) for wing in wings)
    else:
        yield 'Skipped: this needs OpenAeroStruct. Run `pip install ".[examples]"`.'
