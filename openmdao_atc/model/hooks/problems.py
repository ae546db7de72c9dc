"""Problems and drivers of our own that live under the user's."""

import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import openmdao.api as om
from openmdao.core import problem as problem_module
from openmdao.core.constants import _SetupStatus
from openmdao.core.driver import Driver
from openmdao.recorders.recording_manager import _get_all_requesters
from openmdao.solvers.solver import Solver
from openmdao.utils import reports_system

from openmdao_atc.errors import SetupError
from openmdao_atc.executors.ranks import Ranks
from openmdao_atc.model.hooks.replacing import replaced
from openmdao_atc.numerics.triplets import Triplets

# The communicators that `keep_whole` has taken from problems.
_GIVEN_COMMS: WeakKeyDictionary[om.Problem, Any] = WeakKeyDictionary()


def inner_problem(parent: om.Problem, name: str) -> om.Problem:
    """A serial problem with no reports. Once set up with `parent`, its files go in the parent's."""
    # Names need only differ within one parent, but OpenMDAO keeps one list for the whole process,
    # warns of repeats, and numbers the user's next problem by its length.
    names = problem_module._problem_names
    known, names[:] = list(names), []
    try:
        problem = om.Problem(
            name=name, reports=False, comm=_own_comm(parent), work_dir=parent.options["work_dir"]
        )
    finally:
        names[:] = known
    problem.options["group_by_pre_opt_post"] = False
    return problem


def _own_comm(parent: om.Problem) -> Any:
    """With OpenMDAO's stand-in for a communicator, pyOptSparse would use all ranks."""
    mpi = sys.modules.get("mpi4py.MPI")
    is_parallel = mpi and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1
    return mpi.COMM_SELF if mpi and is_parallel else parent.comm


@contextmanager
def interruptible(driver: Driver) -> Iterator[None]:
    """pyOptSparse's handler makes Ctrl-C end only its own solve, and may stay installed."""
    if not hasattr(driver, "_user_termination_flag"):
        yield
        return
    handler, driver._user_termination_flag = signal.getsignal(signal.SIGINT), False
    try:
        yield
    finally:
        if signal.getsignal(signal.SIGINT) is not handler:
            signal.signal(signal.SIGINT, handler)
        if driver._user_termination_flag and driver.options["user_terminate_signal"] is None:
            raise KeyboardInterrupt


def declare_sparsity(driver: Driver, patterns: dict[str, dict[str, Triplets]]) -> None:
    """By constraint and design variable, for the next run. Only pyOptSparse uses it."""
    driver._total_jac_sparsity = {
        constraint: {name: (own.rows, own.columns, own.shape) for name, own in blocks.items()}
        for constraint, blocks in patterns.items()
    }


def has_recorders(problem: om.Problem) -> bool:
    return any(requester._rec_mgr._recorders for requester in _get_all_requesters(problem))


@contextmanager
def unobserved(problem: om.Problem) -> Iterator[None]:
    """Finish the problem's set-up. Whatever runs meanwhile is neither recorded nor counted."""
    if problem._metadata is None or problem._metadata["setup_status"] == _SetupStatus.PRE_SETUP:
        raise SetupError("the problem is not set up. Call setup on it first.")
    # A second final_setup would start the driver and its recorders afresh.
    is_final = problem._metadata["setup_status"] >= _SetupStatus.POST_FINAL_SETUP
    if not is_final or problem.driver._designvars is None:
        problem.final_setup()
    requesters = list(_get_all_requesters(problem))
    recorders = [requester._rec_mgr._recorders for requester in requesters]
    systems = list(problem.model.system_iter(include_self=True, recurse=True))
    counters = ("iter_count", "iter_count_apply", "iter_count_without_approx")
    counts = [{name: getattr(system, name) for name in counters} for system in systems]
    for requester in requesters:
        requester._rec_mgr._recorders = []
    try:
        yield
    finally:
        for requester, own in zip(requesters, recorders):
            requester._rec_mgr._recorders = own
        for system, own_counts in zip(systems, counts):
            vars(system).update(own_counts)


def start_system_recorders(problem: om.Problem) -> None:
    """Users get our problems already set up, which is too late for OpenMDAO to start these."""
    problem.model._setup_recording()


def unopened_recorders(problem: om.Problem, path: Path) -> list[om.SqliteRecorder]:
    """The problem's recorders that will replace this file when they start."""
    found = []
    for recorder in {
        r for requester in _get_all_requesters(problem) for r in requester._rec_mgr._recorders
    }:
        if isinstance(recorder, om.SqliteRecorder) and not recorder._database_initialized:
            target = (
                problem.get_outputs_dir() if recorder._use_outputs_dir else Path()
            ) / recorder._filepath
            found += [recorder] if target.exists() and target.samefile(path) else []
    return found


def count_as_recorded(recorder: om.SqliteRecorder, cases: int) -> None:
    recorder._counter += cases


def register_default_report(
    name: str, write: Callable[[om.Problem], None], description: str
) -> None:
    """Written after every `run_driver`, unless OpenMDAO's switches turn it off."""
    if name not in reports_system._reports_registry:
        om.register_report(name, write, description, "Problem", "run_driver", "post")
        report = reports_system._reports_registry[name]
        for _, keywords in report.hooks:
            keywords["ncalls"] = None
        reports_system._default_reports.append(name)


def has_report(problem: om.Problem, name: str) -> bool:
    return name in problem._reports


def silence(problem: om.Problem) -> None:
    """Drop the problem's recorders and reports: another rank writes the same files."""
    for requester in _get_all_requesters(problem):
        requester._rec_mgr._recorders.clear()
    om.clear_reports(problem)
    om.clear_reports(problem.driver)


def keep_whole(problem: om.Problem, is_wanted: Callable[[], bool]) -> None:
    """At `setup`, stop OpenMDAO from spreading the model over the ranks, which needs PETSc."""

    def split() -> None:
        # A problem that is given its driver as an argument has no status yet.
        status = getattr(problem, "_metadata", {}).get("setup_status")
        if problem.comm.size > 1 and status == _SetupStatus.PRE_SETUP and is_wanted():
            whole = problem.comm.Split(problem.comm.rank)
            _GIVEN_COMMS[problem], problem.comm = problem.comm, whole

    def set_up(*args: Any, **kwargs: Any) -> om.Problem:
        del problem.setup
        vars(problem).update(hooked)
        split()
        return problem.setup(*args, **kwargs)

    split()
    if problem.comm.size > 1:
        # The option may yet be set, and OpenMDAO asks the driver nothing before it spreads.
        hooked = {key: own for key, own in vars(problem).items() if key == "setup"}
        problem.setup = set_up


def ranks_of(problem: om.Problem) -> Ranks:
    """Those of the problem's communicator. Where OpenMDAO's MPI is off and it has none, all."""
    comm = _GIVEN_COMMS.get(problem, problem.comm)
    return Ranks(comm) if hasattr(comm, "Create_group") else Ranks.world()


def set_up(problem: om.Problem) -> om.Problem:
    """Unless it has been. Its driver stays out of that."""
    if problem._metadata is None or problem._metadata["setup_status"] == _SetupStatus.PRE_SETUP:
        with replaced(problem, "_driver", Driver()):
            problem.setup()
    return problem


def start_recorders(problem: om.Problem) -> None:
    """Those of the problem, its systems and its solvers, which were held back at its set-up."""
    if has_recorders(problem):
        with without_driver(problem):
            start_system_recorders(problem)
        for solver in (own for own in _get_all_requesters(problem) if isinstance(own, Solver)):
            if solver._rec_mgr._recorders:
                Solver._setup_solvers(solver, solver._system(), solver._depth)


@contextmanager
def without_driver(problem: om.Problem) -> Iterator[None]:
    """Set the problem up fully. Its driver stays out of that, to serve a subproblem instead."""
    driver, problem._driver = problem.driver, Driver()
    try:
        set_up(problem)
        problem._driver._set_problem(problem)
        problem.final_setup()
        yield
    finally:
        problem._driver = driver


def lend_driver(problem: om.Problem) -> Driver | None:
    """The problem's optimizer, if it has one. Its recorders keep their files in a subproblem."""
    driver = problem.driver
    for recorder in driver._rec_mgr._recorders:
        if isinstance(recorder, om.SqliteRecorder):
            recorder._started.discard(driver)
            if recorder._use_outputs_dir and not recorder._database_initialized:
                recorder._filepath = problem.get_outputs_dir(mkdir=True) / recorder._filepath
                recorder._use_outputs_dir = False
    return None if type(driver) is Driver else driver


def set_up_inner(problem: om.Problem, parent: om.Problem) -> None:
    """Its driver's recorders start with the first solve, since its model may change before that."""
    with replaced(problem.driver._rec_mgr, "_recorders", []):
        problem.setup(parent=parent)
        problem.final_setup()
