"""A filter SQP method with a restoration phase (Fletcher and Leyffer, 2002)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.nlp.program import Point
from openmdao_atc.nlp.scales import as_demanded
from openmdao_atc.nlp.sqp.acceptance import LineSearch
from openmdao_atc.nlp.sqp.model import FENCES, Accepted, LinearModel
from openmdao_atc.nlp.sqp.radius import FIRST_RADIUS, next_radius, shrunk
from openmdao_atc.nlp.sqp.restoration import LONG_STEP, RESTARTS, Restoration
from openmdao_atc.nlp.sqp.state import SQPState
from openmdao_atc.nlp.sqp.step import HOPELESS, QPStep
from openmdao_atc.nlp.sqp.structure import StructuredProgram
from openmdao_atc.numerics.arrays import Vector

# Trial points of a line search, and of one that has a fallback.
_MOST_TRIALS, _FEW_TRIALS = 12, 4
# Iterations without a step after which the optimality phase is stuck. Each forgets more curvature.
_MOST_FAILURES = 3
# The proximal term where no curvature is known: this share of the last step's slope, the slope
# that is assumed of a constant objective, and the least that keeps the QP's solution unique.
_DAMPING, _SLOPE_OF_CONSTANT, _LEAST_DAMPING = 0.3, 0.1, 1e-9
# A scaled multiplier may reach `_GROWTH * previous + _JUMP`. Unbounded, one bad linearization
# throws it so far that the next Hessians are useless.
_GROWTH, _JUMP = 3.0, 10.0
# Beyond this violation, the scales may be too small to reach a feasible design.
_FAR_OFF = 1e-2
# In multiples of `tol`: a violation that is none, and one too slight to restart for.
_FEASIBLE, _SLIGHT = 0.1, 10.0
# A smaller violation is rounding, however fine `tol` is.
_ROUNDING = 1e-12
# Restoration has stalled after more than so many steps that each mend less than this share, unless
# they are long and have at least this ratio.
_STALLS, _STALL, _EXACT_RATIO = 3, 3e-3, 0.99
# A step up to this length that is cut back, and then has at least this ratio, has met a kink.
_KINK_LENGTH, _KINK_RATIO = 0.05, 0.9
# A step that moves no expensive variable is taken if it predicts this share of the full one's
# decrease, and if convergence is no faster than the second share.
_OF_FULL_STEP, _SLOW = 0.3, 0.05


@dataclass(frozen=True)
class SQPSettings:
    #: The scaled violation that matters.
    tol: float
    #: Whether an infeasible stationary point is left for other starts.
    may_restart: bool = True
    least_objective_scale: float = 0.0
    #: Of the proximal term, unscaled.
    most_damping: float = np.inf


class SQP:
    def __init__(
        self, program: StructuredProgram, point: Point, state: SQPState, settings: SQPSettings
    ) -> None:
        """`point` is linearized."""
        self.program, self.state, self.settings = program, state, settings
        #: The iterate, and the last one that had derivatives.
        self.point = self._origin = point
        #: The last iteration's step of the optimality phase, and the outcome of its line search.
        self.step: QPStep | None = None
        self.accepted: Accepted | None = None

    @property
    def is_stuck(self) -> bool:
        return self.state.failures >= (1 if self.state.is_restoring else _MOST_FAILURES)

    def iterate(self, is_negligible: Callable[[QPStep], bool] = lambda _: False) -> bool:
        """Take one step, or find that there is none. False if the QP's step `is_negligible`."""
        state = self.state
        try:
            self.point = self.program.linearize(self.point)
        except AnalysisFailure:  # The last step has led to values without derivatives.
            self.point = self.program.linearize(self._origin)
            state.clear_filter()
            state.radius = shrunk(state.radius, state.length / 4)
        model = self._begin_iteration()
        step = None if state.is_restoring else self._solve_qp(model)
        if step and is_negligible(step):
            self.step = step
            return False
        accepted = self._descend(step, _MOST_TRIALS) if step else None
        violation = model.worst_violation(self.point.values)
        is_infeasible = violation > max(_FEASIBLE * self.settings.tol, _ROUNDING)
        if not accepted and (state.is_restoring or is_infeasible):
            accepted = self._restore(model)
        if accepted:
            self._take(accepted)
        else:
            state.failures += 1
            # Curvature met near a singularity can keep every step too short to unlearn it.
            self.program.forget(kept=_MOST_FAILURES if state.failures == 1 else 1)
        return True

    def iterate_from(self, point: Point) -> bool:
        """Take one step from a point that was found elsewhere. If none is at hand, stay put."""
        before, state = self.point, replace(self.state)
        try:
            self.point = self.program.linearize(point)
        except AnalysisFailure:
            return False
        self._add_to_filter(before)
        model = self._begin_iteration()
        if self.state.is_restoring:
            accepted = self._restore(model)
        else:
            step = self._solve_qp(model)
            accepted = self._descend(step, most_trials=2) if step else None
        if accepted:
            self._take(accepted)
        else:
            self.point, self.state = before, state
        return bool(accepted)

    def jump_to(self, point: Point) -> None:
        """Go on from a point that is known to be better. The jump is a short step from now on."""
        state = self.state
        state.scales = np.maximum(state.scales, np.abs(point.x - self.point.x) / LONG_STEP)
        state.radius = max(state.radius, FIRST_RADIUS)
        state.slope, state.failures = 0.0, 0
        state.clear_filter()
        self.point = point

    def start_over(self) -> bool:
        """Seek feasibility from elsewhere, unless that has been tried enough."""
        state = self.state
        if state.restarts >= RESTARTS:
            return False
        state.restore_until(self.settings.tol)
        state.stalls, state.has_restarted = _STALLS + 1, True
        return True

    def _begin_iteration(self) -> LinearModel:
        state, point = self.state, self.point
        self.step = self.accepted = None
        state.iterations += 1
        state.scales = self.program.variable_scales(point, state)
        model = self._scaled_model()
        # Linear models that have just failed over a short step say nothing of a long one.
        if state.radius >= FIRST_RADIUS and model.worst_violation(point.values) > _FAR_OFF:
            cost = float(np.abs(state.multipliers) @ np.abs(model.signed_violations))
            demand, quantities = model.shortest_move(), model.roles.quantities
            scales = as_demanded(quantities, state.scales, demand, state.curvatures, cost)
            if (scales > state.scales).any():
                state.scales = scales
                model = self._scaled_model()
        return model

    def _scaled_model(self) -> LinearModel:
        state = self.state
        row_scales = self.program.row_scales(self.point, state.scales)
        # Restoration lowers one measure of the violation, so that stays until it restarts.
        if not state.is_restoring or state.has_restarted:
            state.row_scales = row_scales
        return LinearModel(self.program, self.point, state.scales, state.row_scales)

    def _take(self, accepted: Accepted) -> None:
        state = self.state
        self._origin, self.point = self.point, accepted.trial.point
        state.radius = next_radius(state.radius, accepted.length, accepted.fraction, accepted.ratio)
        # A step that was cut back far says that the next QP's will be long, too.
        state.length = accepted.length / min(1.0, accepted.fraction / LONG_STEP)
        state.failures = 0

    def _solve_qp(self, model: LinearModel) -> QPStep | None:
        """If the multipliers change much, the Hessian is weighed with the new ones once more."""
        state = self.state
        for _ in range(2):
            last, least_scale = state.multipliers, self.settings.least_objective_scale
            step = QPStep(model, last, state.objective_scale, least_scale)
            if not step.solve(state.radius, self._damping(step), state.expected_length):
                return None
            units = step.objective_scale / model.row_scales
            state.multipliers = capped_multipliers(step.weights, last, units)
            state.objective_scale = step.objective_scale
            state.curvatures = step.diagonal / model.scales**2
            change = np.abs(state.multipliers - last) @ model.row_scales
            if change <= 0.5 * (np.abs(last) @ model.row_scales):
                break
        return step

    def _damping(self, step: QPStep) -> float:
        state, scale = self.state, step.objective_scale
        cost = float(np.abs(state.multipliers) @ np.abs(step.model.signed_violations)) / scale
        damping = proximal_term(step.gradient, state.slope, state.radius, cost)
        return min(damping, self.settings.most_damping / scale)

    def _descend(self, first: QPStep, most_trials: int) -> Accepted | None:
        state, model, tol = self.state, first.model, self.settings.tol
        if accepted := self._descend_cheaply(first):
            return accepted
        if (step := self._around_failures(first)) is None:
            return None
        direction, least_mending = step.direction, HOPELESS * min(step.violation, FIRST_RADIUS)
        is_hopeless = step.is_unmet and step.predicted_mending(direction) < least_mending
        if is_hopeless and step.violation > tol:
            return None
        state.gain = step.gain
        accepted = LineSearch(step, state.filter, tol).run(most_trials)
        self.step, self.accepted = step, accepted
        if not accepted:
            state.radius = shrunk(state.radius, LONG_STEP * min(state.radius, step.length))
            return None
        # Backtracking stays short of a kink, and only the slopes beyond it can show it.
        is_blocked = accepted.fraction < 1 and accepted.ratio > _KINK_RATIO
        if is_blocked and step.length < _KINK_LENGTH and not model.roles.is_expensive.any():
            self.program.explore(model.after(direction))
        if not step.is_for_objective(accepted.fraction * direction):
            self._add_to_filter(model.point)
        state.slope = _slope(step, direction * ~model.roles.is_linear)
        return accepted

    def _around_failures(self, first: QPStep) -> QPStep | None:
        step: QPStep | None = first
        for _ in range(FENCES):
            if not (step and first.model.fence(step.direction)):
                break
            step = self._solve_qp(first.model)
        return step

    def _descend_cheaply(self, full: QPStep) -> Accepted | None:
        """While the cheap variables have much to gain by themselves, no expensive one moves."""
        state, roles = self.state, full.model.roles
        is_mixed = roles.is_expensive.any() and not (roles.is_expensive | roles.is_linear).all()
        if not (is_mixed and state.iterations > 2 and full.gain > _SLOW * state.gain):
            return None
        held = full.within(full.model.with_expensive_held())
        if not held.solve(state.radius, full.damping, state.expected_length) or held.is_unmet:
            return None
        wanted = _OF_FULL_STEP * max(full.gain, full.noise / full.objective_scale)
        if held.predicted_decrease(held.direction) < wanted:
            return None
        if accepted := LineSearch(held, state.filter, self.settings.tol).run(_FEW_TRIALS):
            state.gain, state.slope = full.gain, _slope(held, held.direction)
        return accepted

    def _restore(self, model: LinearModel) -> Accepted | None:
        state, tol, restoration = self.state, self.settings.tol, Restoration(model)
        if not state.is_restoring:
            self._add_to_filter(model.point)
            state.restore_until(restoration.violation)
            state.radius = max(state.radius, FIRST_RADIUS)
        state.multipliers = restoration.weights
        state.curvatures = restoration.diagonal / model.scales**2
        state.objective_scale, state.gain = 1.0, restoration.violation
        may_go_on = restoration.violation and state.stalls <= _STALLS
        if accepted := restoration.search(state.radius) if may_go_on else None:
            state.stalls = 0 if _has_progressed(restoration, accepted) else state.stalls + 1

        is_slight = restoration.violation <= _SLIGHT * tol
        may_restart = self.settings.may_restart and state.restarts <= RESTARTS
        state.has_restarted = may_restart and not (accepted or is_slight)
        if state.has_restarted:
            self._add_to_filter(model.point)
            state.restarts, state.radius, state.stalls = state.restarts + 1, 1.0, 0
            accepted = restoration.restart(state.restarts, state.start)
            # From now on nothing short of feasibility will do, or the objective would lead back.
            state.restore_until(tol)

        point = accepted.trial.point if accepted else model.point
        left = restoration.violation_of(point.values)
        violations = model.limits.signed_violations(point.values)
        is_admitted = state.filter.admits(point.objective, violations, 0.0, model.row_scales)
        is_feasible = left <= _FEASIBLE * tol or (is_slight and not accepted)
        if is_feasible or (is_admitted and left <= 0.5 * state.to_halve):
            state.end_restoration()
            if not is_admitted:
                state.clear_filter()
        return accepted

    def _add_to_filter(self, point: Point) -> None:
        violations = self.program.limits.signed_violations(point.values)
        self.state.filter = self.state.filter.adding(point.objective, violations)


def proximal_term(gradient: Vector, slope: float, radius: float, violation_cost: float) -> float:
    """All scaled. It vanishes with the last step's `slope`, as in Li et al. (2004).

    Far from feasible, the shortest way there is safer than the one that the model favours.
    """
    size = max(gradient.size, 1)
    slope = min(_DAMPING * slope, np.abs(gradient).sum() / size or _SLOPE_OF_CONSTANT)
    return max(float(slope / max(radius, FIRST_RADIUS) + violation_cost / size), _LEAST_DAMPING)


def capped_multipliers(wanted: Vector, last: Vector, units: Vector | float = 1.0) -> Vector:
    most = _GROWTH * np.abs(last) + _JUMP * units
    return np.clip(wanted, -most, most)


def _slope(step: QPStep, moves: Vector) -> float:
    return step.gain / max(float(np.abs(moves).sum()), 1e-300)


def _has_progressed(restoration: Restoration, accepted: Accepted) -> bool:
    """Long steps that do as predicted are on their way to a distant answer."""
    mended = 1 - restoration.violation_of(accepted.trial.point.values) / restoration.violation
    is_long = accepted.fraction == 1 and accepted.length > LONG_STEP
    return mended > _STALL or (is_long and accepted.ratio > _EXACT_RATIO)
