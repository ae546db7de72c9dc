"""The section on large models, beside sparse all-in-one IPOPT."""

from collections.abc import Iterator
from importlib.util import find_spec

from . import ipopt
from .measure import SPARSE, Job, Measurement, Source
from .settings import Settings
from .tables import Comparison, ratio, show, table

_CHAINS, _QUICK_CHAINS = [(2, 20), (2, 60), (2, 200), (24, 10)], [(2, 4)]
_COLUMNS = (
    *("problem", "variables", "solver", "status", "rounds", "gradients", "time (s)"),
    *("without colouring", "time ÷ IPOPT", "÷ IPOPT without colouring", "error"),
)


def _rows(comparison: Comparison) -> Iterator[list[str]]:
    peer = comparison.runs[SPARSE]
    for solver, run in comparison.runs.items():
        error = comparison.error(run)
        if comparison.case.optimum is None:
            error = abs(run.objective / peer.objective - 1)
        yield [
            *(comparison.case.name, f"{run.design.size:,}", solver, run.status),
            *(show(run.rounds, ".0f"), show(comparison.means(run)[1], ".1f"), show(run.seconds)),
            show(run.seconds - run.colouring),
            *(show(ratio(run.seconds, peer.seconds - less)) for less in (0.0, peer.colouring)),
            show(error, ".0e"),
        ]


def _draw(settings: Settings, series: dict[str, list[Measurement]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for solver, runs in series.items():
        sizes = [run.design.size for run in runs]
        [line] = axes.loglog(sizes, [run.seconds for run in runs], "o-", label=solver)
        if solver == SPARSE:
            plain = [run.seconds - run.colouring for run in runs]
            axes.loglog(sizes, plain, "o--", color=line.get_color(), label="without its colouring")
    axes.set(xlabel="design variables, in two phases", ylabel="time (s)")
    axes.grid(alpha=0.3, which="both")
    axes.legend()
    figure.savefig(settings.plot("time-against-size"), dpi=90)


def report(settings: Settings) -> Iterator[str]:
    if not (ipopt.is_available() and find_spec("dymos")):
        yield ipopt.MISSING
        return
    shapes, driver = _QUICK_CHAINS if settings.quick else _CHAINS, settings.drivers[0]
    sources = [
        *(settings.chain(*shape) for shape in shapes),
        settings.member(4 if settings.quick else 64),
    ]

    def beside_ipopt(source: Source) -> Comparison:
        peer, ours = settings.fastest(Job(source, SPARSE), Job(source, driver))
        return Comparison(source(), {SPARSE: peer, driver: ours})

    comparisons = [beside_ipopt(source) for source in sources]
    yield table(_COLUMNS, [row for comparison in comparisons for row in _rows(comparison)])
    if settings.quick:
        return

    def alone(*sizes: Source) -> list[Measurement]:
        return settings.fastest(*(Job(source, driver) for source in sizes))

    pairs = {
        "2 phases, from 60 segments to 600": alone(settings.chain(2, 60), settings.chain(2, 600)),
        "from {:,} elements to {:,}".format(*settings.rings): alone(
            *map(settings.member, settings.rings)
        ),
    }
    fields = ("rounds", "seconds", "added")
    rows = [
        [
            name,
            large.status,
            show(large.seconds),
            *(show(ratio(getattr(large, f), getattr(small, f)), ".1f") for f in fields),
            show(ratio(large.seconds - large.setting_up, small.seconds - small.setting_up), ".1f"),
            show(ratio(large.added - large.set_up, small.added - small.set_up), ".1f"),
        ]
        for name, (small, large) in pairs.items()
    ]
    columns = ["rounds", "time", "added memory", "time after final_setup", "memory after it"]
    yield table(["growth", "status", "time at the end (s)", *columns], rows)
    if settings.plots:
        series = {s: [each.runs[s] for each in comparisons[:3]] for s in (SPARSE, driver)}
        series[driver].append(next(iter(pairs.values()))[1])
        _draw(settings, series)
