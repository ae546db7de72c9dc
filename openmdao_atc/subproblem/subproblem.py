"""Solve an element's relaxed subproblem with its own OpenMDAO driver."""

import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from dataclasses import replace
from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.core.driver import Driver
from scipy.linalg import qr

from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.model.problems import has_recorders, inner_problem, start_system_recorders
from openmdao_atc.numerics.arrays import Mask, Vector, largest
from openmdao_atc.numerics.local import Sample
from openmdao_atc.numerics.network import Pull
from openmdao_atc.numerics.request import Request
from openmdao_atc.subproblem.abilities import Abilities
from openmdao_atc.subproblem.components import Shared
from openmdao_atc.subproblem.functions import Functions
from openmdao_atc.subproblem.ports import ports
from openmdao_atc.subproblem.problem import RESERVED, assemble
from openmdao_atc.subproblem.relaxed import FEASIBLE, Arrangement, Relaxed, Settled
from openmdao_atc.subproblem.slsqp import InnerSLSQP

# SLSQP's tolerance for a full solve, relative to the expected gain.
_FULL_ACCURACY = 1e-6
# A driver that searches a box gets this many expected steps each way.
_BOX = 10.0
# Most solves per round while the multipliers of soft constraints settle.
_SOFT_PASSES = 4
# A smaller change in the penalty's slope moves no solution by more than it is accurate.
_UNMOVED = 1e-10


class Subproblem:
    def __init__(self, functions: Functions, parent: om.Problem, name: str, driver: Driver) -> None:
        """`name` is safe in a path. Only the default driver is tuned for each solve."""
        analysis = functions.analysis
        structure, taken = analysis.model.structure, set(RESERVED)
        self._parent, self._tunes_driver = parent, isinstance(driver, InnerSLSQP)
        self.problem = inner_problem(parent, name)
        self.problem.driver = driver
        driver.recording_options["includes"] = driver.recording_options["includes"] or ["*"]
        self.functions, self.abilities = functions, Abilities()
        self._arrangement = Arrangement.of(functions.domain, self._unsupported())
        self._shared = Shared(
            self._at_rest(),
            ports(structure, analysis.variables, taken),
            ports(structure, analysis.results, taken)
            + ports(structure, analysis.states, taken, ":residual", analysis.results.size),
        )
        self._set_up()
        if (abilities := Abilities.of(self.problem.driver)) != self.abilities:
            self.abilities = abilities
            self._rearrange(self._unsupported())
        self.restart(functions)

    def restart(self, functions: Functions) -> None:
        """Begin a run, with that run's scales."""
        self.functions = functions
        start_system_recorders(self.problem)
        self._soft_multipliers = np.zeros(self._arrangement.soft.size)
        self._solved: tuple[Pull, Sample] | None = None
        self._pose(self._at_rest())

    def export(self) -> tuple[Any, ...]:
        """What this subproblem on another rank needs to go on exactly as this one would."""
        return (
            self.functions.analysis.export(),
            self._soft_multipliers,
            self._arrangement.soft,
            self._solved,
        )

    def take_over(self, memory: tuple[Any, ...]) -> None:
        of_analysis, self._soft_multipliers, soft, self._solved = memory
        self.functions.analysis.take_over(of_analysis)
        if not np.array_equal(soft, self._arrangement.soft):
            self._rearrange(soft)

    def recall(self, request: Request) -> Sample | None:
        """The last solution, if it was final and the penalty's slope there is what it was."""
        if (
            self._solved is None
            or request.coupling
            or not np.array_equal(request.start, self._solved[1].x)
        ):
            return None
        pull, solution = self._solved
        change = request.pull.gradient(solution.slots) - pull.gradient(solution.slots)
        return (
            solution if largest(change) <= _UNMOVED * max(1.0, largest(pull.multipliers)) else None
        )

    def rest_at(self, x: Vector) -> None:
        """Outside a solve, the problem is left plain, for users to run and check."""
        request = replace(self._shared.relaxed.request, start=x, reach=1.0)
        self._pose(Relaxed(self.functions, self._arrangement, request))

    def solve(self, request: Request, round_number: int) -> list[Sample]:
        """The points that were linearized on the way, and last the solution."""
        gradients = self.abilities.gradients
        best = self.functions.sample(request.start, gradients)
        self._soften_dependent_equalities(best)
        visited = [best]
        for _ in range(_SOFT_PASSES):
            relaxed = Relaxed(self.functions, self._arrangement, replace(request, start=best.x))
            relaxed.soft_multipliers = self._soft_multipliers
            relaxed.precondition(best, self.abilities.mixes_variables, self._posed_reach(request))
            converged = self._run(relaxed, round_number)
            visited += relaxed.linearized
            best = self._choose(relaxed, converged, fallback=best)
            self._soft_multipliers = relaxed.soft_estimates(best.constraints)
            unsettled = largest(self._soft_multipliers - relaxed.soft_multipliers)
            if request.negligible or unsettled < 0.1 * relaxed.soft_stiffness * request.reach:
                break
        self.rest_at(best.x)
        # An inexact solve leaves more to gain, unless it found nothing at all.
        exact = not request.negligible or np.array_equal(best.x, request.start)
        is_final = converged and exact and not self._arrangement.soft.any()
        self._solved = (request.pull, best) if is_final else None
        distinct = {sample.x.tobytes(): sample for sample in visited if sample.is_linearized}
        distinct.pop(best.x.tobytes(), None)
        return [*distinct.values(), best]

    def _run(self, relaxed: Relaxed, round_number: int) -> bool:
        problem, request = self.problem, relaxed.request
        self._pose(relaxed)
        problem.set_val("round", round_number)
        if self._tunes_driver:
            self._tune(relaxed)
        if not self.abilities.mixes_variables:
            box = np.minimum(request.move_limit, _BOX * request.reach)
            domain, diagonal = relaxed.domain, np.diag(relaxed.transform)
            problem.model.set_design_var_options(
                "step",
                lower=np.maximum(domain.lower - request.start, -box) / diagonal,
                upper=np.minimum(domain.upper - request.start, box) / diagonal,
            )
        try:
            with self._quietly():
                result = problem.run_driver(
                    case_prefix=f"round{round_number}", reset_iter_counts=False
                )
        except Settled:
            return True
        except AnalysisFailure:
            return False
        return bool(result.success and self.abilities.gradients and not relaxed.failed)

    def _posed_reach(self, request: Request) -> float:
        """Magnifying steepens the objective against active constraints, which costs digits."""
        least = 1e-2 if self._tunes_driver else 1e-3 if self.abilities.gradients else 0.0
        return max(request.reach, least)

    def _tune(self, relaxed: Relaxed) -> None:
        """Give SLSQP a tolerance that fits this solve. It applies the same one to constraints."""
        request, driver = relaxed.request, self.problem.driver
        enough = max(
            _FULL_ACCURACY * relaxed.expected_gain, 1e-15 * abs(relaxed.offset), request.negligible
        )
        tol = driver.options["tol"] = max(enough / relaxed.unit**2, 1e-300)
        driver.shortcut = None if has_recorders(self.problem) else self._shared
        driver.opt_settings["maxiter"] = request.iterations
        relaxed.leeway, relaxed.stops_early = max(relaxed.leeway, FEASIBLE / tol), True

    def _choose(self, relaxed: Relaxed, converged: bool, fallback: Sample) -> Sample:
        """The driver's answer if it vouches for it, and otherwise the best point that it saw."""
        chosen = relaxed.evaluated[-1] if converged else min(relaxed.evaluated, key=relaxed.merit)
        for known in [fallback, *relaxed.linearized]:
            if np.array_equal(known.x, chosen.x):
                return known
        try:
            return self.functions.sample(chosen.x, True) if self.abilities.gradients else chosen
        except AnalysisFailure:
            return fallback

    @contextmanager
    def _quietly(self) -> Iterator[None]:
        """Hide the driver's notes on inexact solves: they are routine here."""
        options = self.problem.driver.options
        talks = "disp" in options and options["disp"]
        self._shared.stdout = sys.stdout
        try:
            with (
                warnings.catch_warnings(),
                nullcontext() if talks else redirect_stdout(io.StringIO()),
            ):
                warnings.filterwarnings("ignore", module=r"scipy\.(optimize|_lib)")
                warnings.filterwarnings("ignore", "(?s).*(cannot be impacted|have no impact)")
                yield
        finally:
            self._shared.stdout = None
            if self._tunes_driver:
                self.problem.driver.shortcut = None

    def _unsupported(self) -> Mask:
        domain = self.functions.domain
        equal = domain.constraint_lower == domain.constraint_upper
        return ~np.where(equal, self.abilities.equalities, self.abilities.inequalities)

    def _soften_dependent_equalities(self, sample: Sample) -> None:
        """SQP drivers give up at once on equalities that repeat others or that nothing moves."""
        equal, domain = self._arrangement.equal, self.functions.domain
        if not equal.size or not sample.is_linearized:
            return
        jacobian = sample.constraint_jacobian[equal] * (domain.lower < domain.upper)
        triangle, order = qr(jacobian.T, mode="r", pivoting=True)
        rank = np.count_nonzero(np.abs(np.diag(triangle)) > 1e-10 * max(1.0, largest(jacobian)))
        if rank < equal.size:
            soft = self._arrangement.soft.copy()
            soft[equal[order[rank:]]] = True
            self._rearrange(soft)

    def _rearrange(self, soft: Mask) -> None:
        self._arrangement = Arrangement.of(self.functions.domain, soft)
        self._shared.relaxed = self._at_rest()
        self._set_up()

    def _set_up(self) -> None:
        self.problem.model = assemble(self._shared, self.abilities, not self._tunes_driver)
        self.problem.setup(parent=self._parent)
        self.problem.final_setup()

    def _at_rest(self) -> Relaxed:
        """Before any round: the model's own point, with unit weights and zero targets."""
        functions = self.functions
        start: Vector = (
            functions.analysis.model.values[functions.analysis.variables] / functions.sizes
        )
        slots = functions.matrix.shape[0] - 1 - functions.domain.constraint_lower.size
        pull = Pull(np.zeros(slots), np.zeros(slots), np.ones(slots))
        return Relaxed(functions, self._arrangement, Request(start, pull))

    def _pose(self, relaxed: Relaxed) -> None:
        self._shared.relaxed, pull = relaxed, relaxed.request.pull
        self.problem.set_val("step", 0.0)
        for name in ("targets", "multipliers", "weights") if pull.targets.size else ():
            self.problem.set_val(name, getattr(pull, name))
