"""The section on MPI ranks."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import problems

from .measure import ALL_IN_ONE, Job, Measurement
from .processes import find_mpiexec, on_ranks
from .settings import Settings
from .tables import Comparison, ratio, results, show, table

_DELAY = 0.02
_UNEVEN_DELAY = 0.003
_UNEVEN_TOL = 1e-6
_SLOWER = 5


def amdahl(speedup_on_two: float) -> tuple[float, float, float]:
    """The serial share that explains a speed-up on two ranks, and its speed-ups on 4 and 8."""
    share = float(np.clip(ratio(2, speedup_on_two) - 1, 0, 1))
    return share, 1 / (share + (1 - share) / 4), 1 / (share + (1 - share) / 8)


def _summary(driver: str, one: Measurement, two: Measurement) -> list[str]:
    speedup = ratio(one.seconds, two.seconds)
    difference = np.max(np.abs(np.append(one.design - two.design, one.objective - two.objective)))
    share, on_four, on_eight = amdahl(speedup)
    projected = [show(on_four), show(on_eight)]
    return [driver, show(speedup), show(difference, ".1e"), show(share, ".1%"), *projected]


def _speedup(settings: Settings, mpiexec: str) -> Iterator[str]:
    elements, delay = (2, 0.0) if settings.quick else (8, _DELAY)
    yield f"### One rank and two: {elements} elements, delay={delay}"
    source = settings.member(elements, delay)
    runs = {ALL_IN_ONE: settings.run(Job(source, ALL_IN_ONE))}
    rows = []
    for driver in settings.drivers[: 1 if settings.quick else None]:
        job = Job(source, driver, {"run_parallel": True})
        one, two = (on_ranks(mpiexec, job, ranks) for ranks in (1, 2))
        runs |= {f"{driver}, 1 rank": one, f"{driver}, 2 ranks": two}
        rows.append(_summary(driver, one, two))
    yield results([Comparison(source(), runs)])
    columns = ["speed-up on 2", "largest difference", "serial share"]
    yield table(["driver", *columns, "projected on 4", "projected on 8"], rows)
    yield (
        "Counts are summed over the ranks, and time and memory are the largest of any rank. The "
        "difference is absolute, over the design and the objective. The serial share is "
        "2 ÷ speed-up - 1, by Amdahl's law, so it includes messages and uneven loads."
    )


def _uneven(settings: Settings, mpiexec: str) -> Iterator[str]:
    delay, tol = (1e-4, 1e-2) if settings.quick else (_UNEVEN_DELAY, _UNEVEN_TOL)
    yield f"### Consensus on two ranks, with one element {_SLOWER} times slower"
    # Consensus takes about a hundred rounds on even a small network, and far fewer here.
    source = problems.geometric_small if settings.quick else partial(problems.geometric, 2)
    case = source()
    slow, *others = case.subsystems or []
    delays = {slow: _SLOWER * delay} | dict.fromkeys(others, delay)
    runs = {ALL_IN_ONE: settings.run(Job(source, ALL_IN_ONE, delays=delays))}
    options = {"run_parallel": True, "method": "consensus", "tol": tol}
    waiting, free = (
        on_ranks(mpiexec, Job(source, "NTC", options | {"asynchronous": flag}, delays), 2)
        for flag in (False, True)
    )
    yield results(
        [Comparison(case, runs | {"NTC, synchronous": waiting, "NTC, asynchronous": free})]
    )
    yield (
        f"Each call of `{slow}` takes {_SLOWER * delay:g} s more, and each call of another element "
        f"{delay:g} s more. With `tol={tol:g}`, asynchronous consensus is "
        f"{show(ratio(waiting.seconds, free.seconds))} times as fast as synchronous."
    )


def report(settings: Settings) -> Iterator[str]:
    mpiexec = find_mpiexec()
    if mpiexec is None:
        yield "Skipped: this needs mpi4py and mpiexec. Run `pip install mpich mpi4py`."
        return
    yield from _speedup(settings, mpiexec)
    if "NTC" in settings.drivers:
        yield from _uneven(settings, mpiexec)
