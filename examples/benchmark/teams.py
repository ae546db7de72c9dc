"""The section on private teams: wide links, and power flow beside PowerModelsADA."""

from collections.abc import Iterator

import openmdao.api as om

from problems.power_flow import power_flow
from problems.wide_links import wide_links

from .measure import DRIVERS
from .settings import Settings
from .tables import show, table

# Per case of PGLib-OPF: its baseline cost, our areas if the file has none, and the rounds that the
# manual of PowerModelsADA (Alkhraijah et al., 2023) gives for ADMM, ATC and APP.
_GRIDS = {
    "case14_ieee": (2.1781e3, [1] * 5 + [2] * 9, (14, 28, 31)),
    "case24_ieee_rts": (6.3352e4, None, (97, 67, 207)),
    "case39_epri": (1.3842e5, None, (89, 1261, 873)),
    "case73_ieee_rts": (1.8976e5, None, (61, 58, 83)),
}
_NOTE = """\
PowerModelsADA's rounds are to a cost within 1% of the optimum,
and its areas may differ from ours. Ours are to a checked optimum, with links that agree to
1e-6, under default options. PGLib's baseline has five digits."""


def _solve(prob: om.Problem, optimum: float, settings: Settings) -> list[str]:
    prob.driver = DRIVERS[settings.drivers[0]](disp=False, maxiter=100)
    result = prob.setup().run_driver()
    error = abs(prob.driver.history.final_objective / optimum - 1)
    return [result.exit_status, str(result.iter_count), show(error, ".0e")]


def report(settings: Settings) -> Iterator[str]:
    widths = (8,) if settings.quick else (20, 65, 200)
    rows = [[str(n), *_solve(*wide_links(n, settings.seed), settings)] for n in widths]
    yield table(["link entries per team", "status", "rounds", "error"], rows)
    if not settings.grids:
        yield "Skipped the power flow: give `--grids` the folder of PGLib-OPF's cases."
        return
    rows = []
    for name, (cost, areas, theirs) in _GRIDS.items():
        prob = power_flow(settings.grids / f"pglib_opf_{name}.m", areas)
        rows.append([name, *_solve(prob, cost, settings), *map(str, theirs)])
    yield table(["case", "status", "rounds", "error", "ADMM", "ATC", "APP"], rows)
    yield _NOTE
