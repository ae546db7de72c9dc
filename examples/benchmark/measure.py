"""One solver on one model, in this process."""

import math
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from openmdao.core.driver import Driver

import problems
from openmdao_atc import ALCDriver, ATCDriver, NTCDriver
from problems.case import SummingDriver

from . import memory
from .counting import Tally
from .ipopt import IpoptDriver

ALL_IN_ONE, SPARSE = "SLSQP", "IPOPT"
DRIVERS = {"ATC": ATCDriver, "ALC": ALCDriver, "NTC": NTCDriver}

# It must pickle, since the case is made in the process that measures it.
Source = Callable[[], problems.Case]


@dataclass(frozen=True)
class Job:
    source: Source
    solver: str
    options: dict[str, Any] = field(default_factory=dict)
    delays: dict[str, float] = field(default_factory=dict)
    #: CPU time, which other programs disturb less. Only a wall clock sees work in parallel.
    clock: Callable[[], float] = time.process_time


@dataclass
class Measurement:
    """Counts are by component, memory is in MiB, and what a run never reached is NaN."""

    status: str
    rounds: float = math.nan
    evaluations: Counter[str] = field(default_factory=Counter)
    gradients: Counter[str] = field(default_factory=Counter)
    products: int = 0
    linear_solves: int = 0
    #: Between the coordinator and the elements, where a section counts them.
    bytes: float = math.nan
    seconds: float = math.nan
    #: Of that, what `final_setup` took.
    setting_up: float = 0.0
    #: The part of that time which went into colouring the totals.
    colouring: float = 0.0
    peak: float = math.nan
    rise: float = math.nan
    #: The peak less what was resident just before `run_driver`.
    added: float = math.nan
    #: Of that, what `final_setup` kept.
    set_up: float = 0.0
    objective: float = math.nan
    violation: float = math.nan
    design: np.ndarray = field(default_factory=lambda: np.full(1, np.nan))

    @property
    def succeeded(self) -> bool:
        return self.status == "SUCCESS"


def all_in_one(case: problems.Case) -> Driver:
    return SummingDriver(case.objective_size, tol=1e-8, maxiter=500, disp=False)


def _driver(job: Job, case: problems.Case) -> Driver:
    if job.solver == ALL_IN_ONE:
        return all_in_one(case)
    if job.solver == SPARSE:
        return IpoptDriver(colours=True)
    return DRIVERS[job.solver](subsystems=case.subsystems, disp=False, **job.options)


def measure(job: Job, line_up: Callable[[], None] = lambda: None) -> Measurement:
    """Run the job. `line_up` is called just before the clock starts."""
    case = job.source()
    before = memory.resident()
    prob = case.setup(_driver(job, case))
    tally = Tally(prob.model, job.delays)
    line_up()
    ready = memory.resident()
    start = job.clock()
    try:
        prob.final_setup()
        setting_up, set_up = job.clock() - start, memory.resident() - ready
        result = prob.run_driver()
    except Exception as error:  # One failed run must not cost the rest of a long benchmark.
        return Measurement(f"{type(error).__name__}: {' '.join(str(error).split())[:80]}")
    seconds, peak = job.clock() - start, memory.peak()
    evaluations, gradients = tally.evaluations.copy(), tally.gradients.copy()
    products, linear_solves = tally.products.total(), tally.linear_solves.total()
    if job.solver in (ALL_IN_ONE, SPARSE):
        status, rounds = "SUCCESS" if result.success else "FAIL", math.nan
    else:
        status, rounds = result.exit_status, prob.driver.iter_count

    prob.run_model()
    named = getattr(case, "objective", None)
    design = prob.driver.get_design_var_values(driver_scaling=False)
    return Measurement(
        status=status,
        rounds=rounds,
        evaluations=evaluations,
        gradients=gradients,
        products=products,
        linear_solves=linear_solves,
        seconds=seconds,
        setting_up=setting_up,
        colouring=getattr(prob.driver, "colouring_seconds", 0.0),
        peak=peak,
        added=peak - ready,
        set_up=set_up,
        rise=peak - before,
        objective=prob.get_val(named).item() if named else problems.objective(prob),
        violation=problems.violation(prob),
        design=np.concatenate([np.ravel(value) for value in design.values()]),
    )
