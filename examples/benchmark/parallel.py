"""The section on local workers and MPI ranks."""

import multiprocessing
import time
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec

import numpy as np
import openmdao.api as om

import problems

from .measure import ALL_IN_ONE, Job, Measurement
from .processes import find_mpiexec, on_ranks
from .settings import Settings
from .tables import Comparison, ratio, results, show, table

_DELAY = 0.02
_WAIT = 0.3
_UNEVEN_DELAY = 0.003
_UNEVEN_TOL = 1e-6
_SLOWER = 5
_ESTIMATED = (16, 64, 256)
_LARGE_MESH = 200_000
_SPEEDUP_COLUMNS = (
    *("model", "status", "on one (s)", "on two (s)", "speed-up", "largest difference"),
    *("serial share", *(f"estimate on {n}" for n in _ESTIMATED)),
)
_Timed = partial(Job, clock=time.perf_counter)


def amdahl(speedup_on_two: float) -> tuple[float, ...]:
    """The serial share that explains a speed-up on two ranks, and its speed-ups on more."""
    share = float(np.clip(ratio(2, speedup_on_two) - 1, 0, 1))
    return share, *(1 / (share + (1 - share) / ranks) for ranks in _ESTIMATED)


def _summary(label: str, one: Measurement, two: Measurement) -> list[str]:
    speedup = ratio(one.seconds, two.seconds)
    difference = np.max(np.abs(np.append(one.design - two.design, one.objective - two.objective)))
    share, *estimates = amdahl(speedup)
    return [
        *(label, two.status, show(one.seconds), show(two.seconds), show(speedup)),
        *(show(difference, ".0e"), show(share, ".1%"), *(show(e, ".0f") for e in estimates)),
    ]


def _workers(settings: Settings) -> Iterator[str]:
    delay, driver = 0.0 if settings.quick else _DELAY, settings.drivers[0]
    yield f"### One worker and two under {driver}, with {delay} s for each call of an analysis"
    models = {"sails in 2 winds": partial(problems.sails, 2, 100, delay)}
    if not settings.quick:
        models["sails in 4 winds"] = partial(problems.sails, 4, 100, delay)
        models["one loop of 8"] = settings.member(8, delay)
    rows = []
    for label, source in models.items():
        jobs = [_Timed(source, driver, {"workers": count}) for count in (1, 2)]
        rows.append(_summary(label, *settings.fastest(*jobs)))
    yield table(_SPEEDUP_COLUMNS, rows)


class _Waiting(om.ExternalCodeComp):
    """A program that only waits, as for a job on a cluster. Its files are OpenMDAO's defaults."""

    def __init__(self, k: int, seconds: float) -> None:
        super().__init__(command=["sleep", f"{seconds:.3f}{k}"], poll_delay=0.002)
        self._k = k

    def setup(self) -> None:
        self.add_input("x")
        self.add_output("f")
        self.declare_partials("f", "x", method="fd")

    def compute(self, inputs, outputs) -> None:
        super().compute(inputs, outputs)
        outputs["f"] = np.cosh(inputs["x"] - self._k)


def _four_codes(seconds: float) -> problems.Case:
    names = [f"code{k}" for k in range(4)]

    def build() -> om.Problem:
        prob = om.Problem(reports=False)
        for k, name in enumerate(names):
            prob.model.add_subsystem(name, _Waiting(k, seconds), promotes_inputs=["x"])
            prob.model.add_objective(f"{name}.f")
        prob.model.set_input_defaults("x", 4.0)
        prob.model.add_design_var("x", lower=-5, upper=5)
        return prob

    return problems.Case("four codes", build, names, 2 * (np.cosh(0.5) + np.cosh(1.5)))


def _external_codes(settings: Settings) -> Iterator[str]:
    wait, driver = 0.0 if settings.quick else _WAIT, settings.drivers[0]
    jobs = [_Timed(partial(_four_codes, wait), driver, {"workers": count}) for count in (1, 4)]
    one, four = settings.fastest(*jobs)
    yield (
        f"Four external codes that each wait {wait} s end {four.status}, and are "
        f"{show(ratio(one.seconds, four.seconds))} times as fast with `workers=4`."
    )


def _speedup(settings: Settings, mpiexec: str) -> Iterator[str]:
    delay, driver = 0.0 if settings.quick else _DELAY, settings.drivers[0]
    yield f"### One rank and two under {driver}, with {delay} s for each call of an analysis"
    sails, replicas = partial(problems.sails, 2, 100, delay), {"run_parallel": True}
    runs = {"sails, run_parallel": (_Timed(sails, driver, replicas), False)}
    if find_spec("petsc4py"):
        runs["sails, spread by OpenMDAO"] = _Timed(sails, driver), True
    if not settings.quick:
        runs["one loop of 8, run_parallel"] = (
            _Timed(settings.member(8, delay), driver, replicas),
            False,
        )
    rows = [
        _summary(label, *(on_ranks(mpiexec, job, ranks, spread) for ranks in (1, 2)))
        for label, (job, spread) in runs.items()
    ]
    yield table(_SPEEDUP_COLUMNS, rows)
    yield (
        "The difference is absolute, over the design and the objective. The serial share is "
        "2 ÷ speed-up - 1, by Amdahl's law, so it includes messages and uneven loads."
    )
    if not find_spec("petsc4py"):
        yield "Skipped: the model that OpenMDAO spreads, which needs petsc4py."
    elif not settings.quick:
        job = Job(partial(problems.sails, 2, _LARGE_MESH), driver)
        one, two = (on_ranks(mpiexec, job, ranks, spread=True).added for ranks in (1, 2))
        yield (
            f"With {_LARGE_MESH:,} cells, the run adds {one:.0f} MiB on one rank, and at most "
            f"{two:.0f} MiB on each of two: {ratio(two, one):.0%}."
        )


def _uneven(settings: Settings, mpiexec: str) -> Iterator[str]:
    delay, tol = (1e-4, 1e-2) if settings.quick else (_UNEVEN_DELAY, _UNEVEN_TOL)
    yield f"### Consensus on two ranks, with one element {_SLOWER} times slower"
    # Consensus takes about a hundred rounds on even a small network, and far fewer here.
    source = problems.geometric_small if settings.quick else partial(problems.geometric, 2)
    case = source()
    slow, *others = case.subsystems or []
    delays = {slow: _SLOWER * delay} | dict.fromkeys(others, delay)
    runs = {ALL_IN_ONE: settings.run(_Timed(source, ALL_IN_ONE, delays=delays))}
    options = {"run_parallel": True, "method": "consensus", "tol": tol}
    waiting, free = (
        on_ranks(mpiexec, _Timed(source, "NTC", options | {"asynchronous": flag}, delays), 2)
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
    if "fork" in multiprocessing.get_all_start_methods():
        yield from _workers(settings)
        yield from _external_codes(settings)
    mpiexec = find_mpiexec()
    if mpiexec is None:
        yield "Skipped: ranks need mpi4py and mpiexec. Run `pip install mpich mpi4py`."
        return
    yield from _speedup(settings, mpiexec)
    if "NTC" in settings.drivers:
        yield from _uneven(settings, mpiexec)
