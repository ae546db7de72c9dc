"""The section on matrix-free models, whose cost is in products and linear solves."""

from collections.abc import Iterator
from functools import partial

import problems

from .measure import ALL_IN_ONE
from .settings import Settings
from .tables import Comparison, ratio, show, table

_COLUMNS = (
    *("cells", "solver", "status", "gradients", "solve_linear calls", "products"),
    *("products ÷ SLSQP", "time (s)", "added memory (MiB)", "error"),
)


def report(settings: Settings) -> Iterator[str]:
    rows = []
    for cells in [100] if settings.quick else [2000, 20_000, 200_000]:
        source = partial(problems.sails, 2, cells)
        comparison = Comparison(source(), settings.compare(source))
        rows += [
            [
                *(f"{cells:,}", solver, run.status, show(comparison.means(run)[1], ".1f")),
                *(str(run.linear_solves), str(run.products)),
                show(ratio(run.products, comparison.runs[ALL_IN_ONE].products)),
                *(show(run.seconds), show(run.added, ".0f"), show(comparison.error(run), ".0e")),
            ]
            for solver, run in comparison.runs.items()
        ]
    yield table(_COLUMNS, rows)
