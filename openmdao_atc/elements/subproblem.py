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

from openmdao_atc.elements.abilities import Abilities
from openmdao_atc.elements.components import Shared
from openmdao_atc.elements.driver import InnerDriver
from openmdao_atc.elements.functions import ElementFunctions
from openmdao_atc.elements.genetic import all_continuous
from openmdao_atc.elements.optimizer import FEASIBILITY
from openmdao_atc.elements.ports import ports
from openmdao_atc.elements.problem import RESERVED, Statement
from openmdao_atc.elements.relaxed import Relaxed
from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.model.hooks.problems import (
    declare_sparsity,
    has_recorders,
    inner_problem,
    interruptible,
    set_up_inner,
    start_system_recorders,
)
from openmdao_atc.numerics.arrays import Mask, Vector, largest
from openmdao_atc.protocol.network import Penalty
from openmdao_atc.protocol.request import Request
from openmdao_atc.protocol.sample import Sample

# The most solves per round while the multipliers of soft constraints settle.
_SOFT_PASSES = 4
# Those have settled once the violation that changes them is this share of the expected step.
_SETTLED = 0.1
# A smaller change in the penalty's slope moves no solution by more than it is accurate.
_UNMOVED = 1e-10
# After a longer scaled move, the same subproblem is solved again.
_FAR = 1e-3
# The share of an element's last move to which a user's driver is asked to resolve the next.
_ACCURACY = 1e-4
# SciPy stops at the first small gain, so it gets this share of the accuracy that is asked for.
_OF_ASKED = 0.01
# Another driver sees a shorter step as this long, up to a magnification that keeps its digits.
_ZOOMED_STEP, _MOST_ZOOM = 0.1, 300.0
# The finest `tol` that a gradient-based driver is given. Below it, it chases rounding errors.
_FINEST_TOL = 1e-13
# The merit, relative to the objective's scale, that a driver's last digits of violation cost.
_LAST_DIGITS = 1e-5
# Of a user's driver's many iterates, so many are kept, or they would displace the earlier rounds'.
_KEPT = 4
# An equality depends on the others if its pivot is below this share of the Jacobian.
_DEPENDENT = 1e-10


class Subproblem:
    def __init__(
        self, functions: ElementFunctions, parent: om.Problem, name: str, driver: Driver | None
    ) -> None:
        """`name` is safe in a path. Without a `driver`, the problem is built only if asked for."""
        analysis = functions.analysis
        structure, taken = analysis.model.structure, set(RESERVED)
        self._parent, self._name = parent, name
        self.functions, self.abilities = functions, Abilities()
        #: The constraints that its driver is not given.
        self._soft = self._unsupported()
        self._shared = Shared(
            self._at_rest(),
            ports(structure, analysis.variables, taken),
            ports(structure, analysis.results, taken)
            + ports(structure, analysis.states, taken, ":residual", analysis.results.size),
        )
        #: The `problem`, once it has been built.
        self.built: om.Problem | None = None
        self._default = InnerDriver(self._shared, lambda x: self._statement.values(x))
        if driver is not None:
            # Its abilities are known only once it is set up, for which it may need finite bounds.
            self.abilities = Abilities(searches_box=True)
            self._build(driver)
            self.abilities = Abilities.of(driver)
            self._rearrange(self._unsupported())
        self.restart(functions)

    @property
    def problem(self) -> om.Problem:
        return self.built or self._build(self._default)

    @property
    def multipliers(self) -> Vector:
        """The latest estimate of its constraints'."""
        known = self._default.multipliers
        return np.zeros(self._soft.size) if known is None else known

    @multipliers.setter
    def multipliers(self, estimate: Vector) -> None:
        self._default.multipliers = estimate

    @property
    def has_users_driver(self) -> bool:
        return bool(self.built and self.built.driver is not self._default)

    def restart(self, functions: ElementFunctions) -> None:
        """Begin a run, with that run's scales."""
        self.functions = functions
        if self.built:
            start_system_recorders(self.built)
        self._soft_multipliers = np.zeros(self._soft.size)
        self._solved: tuple[Penalty, Sample] | None = None
        self._default.multipliers = None
        self._pose(self._at_rest())

    def export(self) -> tuple[Any, ...]:
        """What this subproblem on another rank needs to go on exactly as this one would."""
        own = self._soft_multipliers, self._default.multipliers, self._solved
        return self.functions.analysis.export(), self._soft, *own

    def take_over(self, memory: tuple[Any, ...]) -> None:
        of_analysis, soft, self._soft_multipliers, self._default.multipliers, self._solved = memory
        self.functions.analysis.take_over(of_analysis)
        if not np.array_equal(soft, self._soft):
            self._rearrange(soft)

    def recall(self, request: Request) -> Sample | None:
        """The last solution, if it was final and the penalty's slope there is what it was."""
        if (
            self._solved is None
            or request.coupling
            or not np.array_equal(request.start, self._solved[1].x)
        ):
            return None
        penalty, solution = self._solved
        change = request.penalty.gradient(solution.slots) - penalty.gradient(solution.slots)
        slope = max(min(request.objective_scale, 1.0), largest(penalty.multipliers))
        return solution if largest(change) <= _UNMOVED * slope else None

    def rest_at(self, x: Vector) -> None:
        """Outside a solve, the problem is left plain, for users to run and check."""
        request = replace(self._shared.relaxed.request, start=x)
        self._pose(Relaxed(self.functions, self._soft, request))

    def solve(self, request: Request, round_number: int) -> list[Sample]:
        """The points that were linearized on the way, and last the solution."""
        driver = self.built.driver if self.built else self._default
        is_own = driver is self._default and self._default.is_own
        visited, converged = (self._solve if is_own else self._hand_over)(request, round_number)
        best = visited[-1]
        self.rest_at(best.x)
        # An inexact solve leaves more to gain, unless it found nothing at all.
        moves = np.abs(best.x - request.start)
        is_exact = not (request.negligible or request.accuracy) or not moves.any()
        # A solve stops at a share of the way that it has come, or at its move limit.
        has_come_far = (moves > _FAR * request.scales).any()
        is_final = converged and is_exact and not (has_come_far or self._soft.any())
        self._solved = (request.penalty, best) if is_final else None
        distinct = {sample.x.tobytes(): sample for sample in visited if sample.is_linearized}
        return [*distinct.values(), distinct.get(best.x.tobytes(), best)]

    def _solve(self, request: Request, round_number: int) -> tuple[list[Sample], bool]:
        """By the default driver, which needs its problem only to be watched."""
        driver = self._default
        self._pose(Relaxed(self.functions, self._soft, request))
        if self.built and (has_recorders(self.built) or driver.options["debug_print"]):
            converged = self._run_driver(round_number)
        else:
            converged = driver.solve()
        return driver.visited, converged

    def _hand_over(self, request: Request, round_number: int) -> tuple[list[Sample], bool]:
        """By the user's driver, with the method of multipliers for the soft constraints."""
        best = self.functions.sample(request.start, self.abilities.gradients)
        self._soften_dependent_equalities(best)
        visited = [best]
        for _ in range(_SOFT_PASSES):
            relaxed = Relaxed(self.functions, self._soft, replace(request, start=best.x))
            relaxed.soft_multipliers = self._soft_multipliers
            relaxed.begin(best, self._zoom(request))
            converged = self._run(relaxed, round_number)
            visited += relaxed.linearized[:: 1 + len(relaxed.linearized) // _KEPT]
            best = self._choose(relaxed, converged, fallback=best)
            self._soft_multipliers = relaxed.soft_estimates(best.constraints)
            change = largest(self._soft_multipliers - relaxed.soft_multipliers)
            is_settled = change < _SETTLED * relaxed.soft_stiffness * request.step_length
            if request.negligible or is_settled:
                break
        return [*visited, best], converged

    def _run(self, relaxed: Relaxed, round_number: int) -> bool:
        """Whether the driver vouches for its answer."""
        request, driver, analysis = relaxed.request, self.problem.driver, self.functions.analysis
        self._pose(relaxed)
        if self.abilities.gradients and self._shared.is_large:
            samples = [*request.history, relaxed.evaluated[0]]
            declare_sparsity(driver, self._statement.sparsity(samples))
        entries = {
            name: analysis.variables[port.span]
            for name, port in zip(self._statement.names, self._shared.variables)
        }
        try:
            with (
                self._quietly(),
                self._accurately(request),
                all_continuous(driver, analysis.model.structure, entries),
            ):
                self._statement.update(self.problem.model, self._constraint_factor(request))
                succeeded = self._run_driver(round_number)
        except AnalysisFailure:
            return False
        return succeeded and self.abilities.gradients and not relaxed.has_failed

    def _run_driver(self, round_number: int) -> bool:
        self.problem.set_val("round", round_number)
        prefix = f"round{round_number}"
        with interruptible(self.problem.driver):
            result = self.problem.run_driver(case_prefix=prefix, reset_iter_counts=False)
        return bool(result.success)

    def _choose(self, relaxed: Relaxed, converged: bool, fallback: Sample) -> Sample:
        """The driver's answer if it vouches for it, and otherwise the best point that it saw."""
        chosen, best = relaxed.evaluated[-1], min(relaxed.evaluated, key=relaxed.merit)
        # A driver that gives up over its last digits has still found the answer.
        slack = _LAST_DIGITS * relaxed.request.objective_scale if self.abilities.gradients else 0.0
        if not converged and relaxed.merit(chosen) > relaxed.merit(best) + slack:
            chosen = best
        for known in [fallback, *relaxed.linearized]:
            if np.array_equal(known.x, chosen.x):
                return known
        try:
            return self.functions.sample(chosen.x, True) if self.abilities.gradients else chosen
        except AnalysisFailure:
            return fallback

    @contextmanager
    def _accurately(self, request: Request) -> Iterator[None]:
        """SciPy stops at a small gain, and the links would agree only to the root of that."""
        driver = self.problem.driver
        if not isinstance(driver, om.ScipyOptimizeDriver):
            yield
            return
        accuracy = _OF_ASKED * request.accuracy if self.abilities.gradients else 0.0
        given, finest = driver.options["tol"], max(accuracy, _ACCURACY) * request.step_length
        finest = max(finest**2, _FINEST_TOL) if self.abilities.gradients else finest
        driver.options["tol"] = min(given, finest)
        try:
            yield
        finally:
            driver.options["tol"] = given

    def _constraint_factor(self, request: Request) -> float:
        """SLSQP holds the violation to its `tol` too, and would spend its runs on rounding."""
        driver = self.problem.driver
        if isinstance(driver, om.ScipyOptimizeDriver) and driver.options["optimizer"] == "SLSQP":
            return float(min(1.0, driver.options["tol"] / FEASIBILITY))
        return self._zoom(request)

    def _zoom(self, request: Request) -> float:
        """A tolerance that can't be set counts for less in a magnified subproblem."""
        if isinstance(self.problem.driver, om.ScipyOptimizeDriver):
            return 1.0
        zoom = np.clip(_ZOOMED_STEP / request.step_length, 1.0, _MOST_ZOOM)
        return float(zoom) if self.abilities.gradients else 1.0

    @contextmanager
    def _quietly(self) -> Iterator[None]:
        """Hide the driver's notes on inexact solves: they are routine here."""
        options = self.problem.driver.options
        talks = ("disp" in options and options["disp"]) or options["debug_print"]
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

    def _unsupported(self) -> Mask:
        domain = self.functions.domain
        equal = domain.constraint_lower == domain.constraint_upper
        return ~np.where(equal, self.abilities.equalities, self.abilities.inequalities)

    def _soften_dependent_equalities(self, sample: Sample) -> None:
        """SQP drivers give up at once on equalities that repeat others or that nothing moves."""
        domain = self.functions.domain
        equal = np.flatnonzero((domain.constraint_lower == domain.constraint_upper) & ~self._soft)
        if not equal.size or not sample.is_linearized or self._shared.is_large:
            return
        jacobian = sample.jacobian.toarray()[1 + equal] * (domain.lower < domain.upper)
        triangle, order = qr(jacobian.T, mode="r", pivoting=True)
        pivots = np.abs(np.diag(triangle))
        rank = np.count_nonzero(pivots > _DEPENDENT * max(1.0, largest(jacobian)))
        if rank < equal.size:
            soft = self._soft.copy()
            soft[equal[order[rank:]]] = True
            self._rearrange(soft)

    def _rearrange(self, soft: Mask) -> None:
        self._soft = soft
        self._shared.relaxed = self._at_rest()
        self._set_up()

    def _build(self, driver: Driver) -> om.Problem:
        self.built = inner_problem(self._parent, self._name)
        self.built.driver = driver
        driver.recording_options["includes"] = driver.recording_options["includes"] or ["*"]
        self._set_up()
        return self.built

    def _set_up(self) -> None:
        self._statement = Statement(self._shared, self.abilities)
        self.problem.model = self._statement.assemble()
        set_up_inner(self.problem, self._parent)
        self._pose(self._shared.relaxed)

    def _at_rest(self) -> Relaxed:
        """Before any round: the model's own point, with unit weights and zero targets."""
        functions = self.functions
        start = functions.scaled(functions.analysis.model.values[functions.analysis.variables])
        slots = functions.matrix.shape[0] - 1 - functions.domain.constraint_lower.size
        penalty = Penalty(np.zeros(slots), np.zeros(slots), np.ones(slots))
        return Relaxed(functions, self._soft, Request(start, penalty))

    def _pose(self, relaxed: Relaxed) -> None:
        self._shared.relaxed, penalty = relaxed, relaxed.request.penalty
        if self.built:
            for name, value in self._statement.values(relaxed.request.start).items():
                self.built.set_val(name, value)
            for name in self._shared.penalty_names:
                self.built.set_val(name, getattr(penalty, name))
