"""The whole model: its values, and one run with the user's own solvers."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from traceback import walk_tb

import numpy as np
import openmdao.api as om
from openmdao.core.component import Component
from openmdao.core.system import System

from openmdao_atc.errors import AnalysisFailure, SetupError
from openmdao_atc.model.formulation import read_rows
from openmdao_atc.model.survey import iterates, survey
from openmdao_atc.model.wiring import Wiring
from openmdao_atc.numerics.arrays import Vector, largest

# What direct solvers say, as a RuntimeError, at a point where the model breaks down.
_NUMERICAL_TROUBLE = ("singular", "nan entries", "not full rank", "identical rows")


@dataclass(frozen=True)
class Snapshot:
    outputs: Vector
    inputs: Vector
    residuals: Vector


class Model:
    def __init__(self, problem: om.Problem) -> None:
        self.root = problem.model
        if self.root.comm.size > 1:
            raise SetupError(
                f"the model is itself spread over {self.root.comm.size} MPI ranks, but every rank "
                "needs the whole of it. Assign a driver with run_parallel=True before setup, or "
                "set OPENMDAO_USE_MPI=0."
            )
        self.wiring = Wiring(self.root)
        self.structure = survey(problem, self.wiring)
        self.values = self.wiring.outputs
        #: Path of a component -> the analysis that last ran it, since elements can share one.
        self.last_user: dict[str, object] = {}
        self.in_use = False
        self.runs = 0
        self._solvers = solvers_in(self.root)

    def is_current(self, problem: om.Problem) -> bool:
        """False once `setup` has run again, or a bound or a scaler has changed."""
        if not np.may_share_memory(self.values, problem.model._outputs.asarray()):
            return False
        known = self.structure.design, self.structure.constraints, self.structure.objectives
        return all(
            np.array_equal(value, vars(old)[key])
            for old, new in zip(known, read_rows(problem, self.wiring.output_entries))
            for key, value in vars(new).items()
        )

    def snapshot(self) -> Snapshot:
        wiring = self.wiring
        return Snapshot(wiring.outputs.copy(), wiring.inputs.copy(), wiring.residuals.copy())

    def restore(self, snapshot: Snapshot) -> None:
        self.wiring.outputs[:] = snapshot.outputs
        self.wiring.inputs[:] = snapshot.inputs
        self.wiring.residuals[:] = snapshot.residuals
        self.last_user.clear()

    @contextmanager
    def in_place(self) -> Iterator[None]:
        """Let analyses change the model's values, with relevance off so that nothing is skipped."""
        was_in_use, self.in_use = self.in_use, True
        try:
            with self.root._relevance.active(False):
                yield
        finally:
            self.in_use = was_in_use

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Like `in_place`, but outside a run the user's values are put back afterwards."""
        if self.in_use:
            yield
            return
        snapshot = self.snapshot()
        try:
            with self.in_place():
                yield
        finally:
            self.restore(snapshot)

    def run(self) -> None:
        """Solve the whole model, starting from the values that it holds."""
        self.last_user.clear()
        self.runs += 1
        with as_failure():
            self.root.run_solve_nonlinear()
            values = self.values[self.structure.moves]
            if not np.isfinite(values).all():
                entry = np.flatnonzero(self.structure.moves)[~np.isfinite(values)][0]
                raise AnalysisFailure(f"'{self.structure.label(entry)}' is {self.values[entry]}")
            for system in gave_up(self._solvers):
                system.run_apply_nonlinear()
                # A solver often runs out of iterations only because its tolerance is out of reach.
                for path in system._var_abs2meta["output"]:
                    entries = self.wiring.output_entries[path]
                    left, size = (
                        largest(self.wiring.residuals[entries]),
                        largest(self.values[entries]),
                    )
                    if not left <= 1e-6 * max(1.0, size):
                        raise AnalysisFailure(f"the solver of {system.msginfo} does not converge")


def solvers_in(system: System) -> list[System]:
    """The systems at or below this one that have an iterative solver."""
    return [s for s in system.system_iter(include_self=True, recurse=True) if iterates(s)]


def gave_up(systems: list[System]) -> list[System]:
    """Those whose solver may have stopped short in its last run."""

    def stopped_short(solver: om.NewtonSolver) -> bool:
        may_stall = "stall_limit" in solver.options and solver.options["stall_limit"] > 0
        return bool(may_stall or solver._iter_count >= solver.options["maxiter"])

    return [system for system in systems if stopped_short(system._nonlinear_solver)]


@contextmanager
def as_failure() -> Iterator[None]:
    """Turn the errors that mean "not at this point" into `AnalysisFailure`. Others are bugs."""
    try:
        with np.errstate(all="ignore"):
            yield
    except SetupError:
        raise
    except (om.AnalysisError, ValueError, FloatingPointError, OverflowError) as error:
        raise AnalysisFailure(f"{type(error).__name__}: {error}") from error
    except RuntimeError as error:
        if any(phrase in str(error).lower() for phrase in _NUMERICAL_TROUBLE):
            raise AnalysisFailure(str(error)) from error
        raise


def culprit(error: BaseException) -> str | None:
    """The path of the innermost component in this error's traceback."""
    owners = (frame.f_locals.get("self") for frame, _ in walk_tb(error.__traceback__))
    return next(reversed([o.pathname for o in owners if isinstance(o, Component)]), None)


def name_element(error: Exception, name: str) -> None:
    """A bug in the user's code keeps its type and traceback, and gains the element's name."""
    if getattr(error, "_element", None):
        return
    error._element = name  # type: ignore[attr-defined]
    if error.args and isinstance(error.args[0], str):
        error.args = (f"In element '{name}': {error.args[0]}", *error.args[1:])
    else:
        error.add_note(f"In element '{name}'.")
