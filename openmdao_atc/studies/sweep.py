"""A trade-off by the ε-constraint method (Haimes, Lasdon and Wismer, 1971): ends, then middle."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from openmdao_atc.protocol.outcome import Status, Verdict
from openmdao_atc.studies.front import Front
from openmdao_atc.studies.solutions import Place, PointSolver, Solution

# At the very end of what can be met, the feasible set is a point and the multiplier has no bound.
# So the last point stays this share of the range short of it.
_SHORT = 1e-4
# An end whose slope is so many times its chord's, and its neighbour's, is such a point.
_STEEP = 100.0
# Where the last point fails, the end is found by so many bisections.
_BISECTIONS = 7
# Optima within this share of a push are one.
_SAME = 1e-2
# The share of a slope that is trusted.
_PROMISED = 0.9
# Tries, per point that is wanted. Gaps and failures use up those that add no point.
_TRIES = 3
# Starts across the whole range, of which those in a gap are tried.
_PROBES = 20


class _OutOfRuns(Exception):
    pass


class Sweep:
    def __init__(
        self, count: int, drops_dominated: bool, tell: Callable[[float, Solution | Verdict], None]
    ) -> None:
        """`tell` hears of each point as it is found, and of each level that isn't met."""
        self._count, self._tell = count, tell
        self.front = Front[Solution](drops_dominated)
        self.unmet: dict[float, Verdict] = {}
        self.is_cut_short = False
        #: By a point's level, how far above it a solve from there has last been tried.
        self._tried_from: dict[float, float] = {}

    def run(self, solver: PointSolver, between: tuple[float, float] | None) -> None:
        self._solver = solver
        try:
            if between:
                tight, loose = sorted(solver.axis.sign * limit for limit in between)
                self._given_ends(tight, loose)
            else:
                loose = np.inf
                self._own_ends()
            self._fill()
            # A gap shows that there are several local optima. Choices explain their own gaps.
            if any(self.front.breaks()) and not (solver.axis.is_equality or solver.has_choices):
                self._probe_gaps(loose)
                self._fill()
        except _OutOfRuns:
            self.is_cut_short = True
        self.front.thin(self._count)

    def _fill(self) -> None:
        tried = set[float]()
        for _ in range(_TRIES * self._count):
            self.front.thin(self._count)
            if (level := self.front.next_level(self._count)) is None or level in tried:
                break
            tried.add(level)
            self._between_points(level)

    def _probe_gaps(self, loosest: float) -> None:
        """Look for branches that the solves have stepped over, also beyond the last point."""
        front = self.front
        if np.isinf(loosest):
            verdict, loosest, _ = self._solver.push(front.points[-1], np.inf)
            if verdict.status != Status.SUCCESS:
                loosest = front.points[-1].level + front.width
        for level in np.linspace(front.points[0].level, loosest, _PROBES + 1)[1:]:
            k = sum(own.level < level for own in front.points) - 1
            is_in_gap = [*front.breaks(), True][k]
            if is_in_gap and (found := self._beyond(front.points[k], level, level)):
                self._note(level, found)

    def _given_ends(self, tight: float, loose: float) -> None:
        solver, front = self._solver, self.front
        levels = [loose, tight, (loose + tight) / 2] if solver.axis.is_equality else [loose, tight]
        for level in levels:
            if isinstance(first := self._solve(level, solver.given), Solution):
                break
            self._note(level, first)
        else:
            return
        # Where its limit is idle, a better branch may lie further on.
        further = self._beyond(first, loose, loose) if first.level < level else None
        self._note(level, further or first)
        if further and first.level >= tight:
            self._note(first.level, first)
        if front.points[0].level > tight:
            self._reach(tight)
        if level < loose and not further:
            self._reach(loose)

    def _own_ends(self) -> None:
        solver, front, axis = self._solver, self.front, self._solver.axis
        free = self._solve(np.inf, solver.given)
        if not isinstance(free, Solution):
            raise _no_end(f"Without a limit on '{axis.name}'", free)
        self._note(np.inf, free)
        # An equality costs something to either side, so it goes toward its declared value.
        side = 1.0 if axis.is_equality and axis.rows.lower[0] > free.level else -1.0
        verdict, extreme, place = self._furthest(free, side * np.inf)
        if verdict.status != Status.SUCCESS:
            raise _no_end(f"With '{axis.name}' as the only objective", verdict)
        self._approach(extreme, place)
        while not axis.is_equality and len(front.points) < self._count:
            last = front.points[-1]
            width = front.width or max(abs(last.level), 1.0)
            if not (found := self._beyond(last, last.level + width, np.inf)):
                break
            self._note(np.inf, found)

    def _furthest(self, start: Solution, toward: float) -> tuple[Verdict, float, Place]:
        """A push from that point or from the given design, since either may end in a local dip."""
        first = verdict, reached, _ = self._solver.push(start, toward)
        if abs(reached - toward) <= start.errors[0]:
            return first
        second = self._solver.push(replace(start, place=self._solver.given), toward)
        gain = np.sign(toward - start.level) * (second[1] - reached)
        is_further = verdict.status != Status.SUCCESS or gain > _SAME * abs(reached - start.level)
        return second if second[0].status == Status.SUCCESS and is_further else first

    def _beyond(self, last: Solution, toward: float, level: float) -> Solution | None:
        """An optimum at that level on a better branch, from a start that is pushed across a gap."""
        _, reached, place = self._solver.push(last, toward)
        if not reached > last.level + last.errors[0]:
            return None
        found = self._solve(level, place, is_doubtful=True)
        if not (isinstance(found, Solution) and _is_better(found, last)):
            return None
        # A flat optimum's level is known only to the root of `tol`, so it may be the same one.
        return found if found.level - last.level > _SAME * (reached - last.level) else None

    def _reach(self, end: float) -> None:
        """That level, or else the nearest that can be met."""
        if end not in self.unmet:
            found = self._solve(end, self._neighbours(end), is_doubtful=True)
            if isinstance(found, Solution):
                return self._note(end, self._with_inner_slope(found))
        verdict, extreme, place = self._furthest(self._neighbours(end)[0], end)
        status = verdict.status
        is_met = abs(extreme - end) <= self._neighbours(end)[0].errors[0]
        if end not in self.unmet:
            if is_met:  # The start was at fault.
                found = self._solve(end, place, is_doubtful=True)
            elif status == Status.SUCCESS:
                nearest = self._solver.axis.sign * extreme
                found = Verdict(Status.INFEASIBLE, f"It comes no nearer than {nearest:.7g}.")
            self._note(end, found)
        if end in self.unmet:
            self._approach(extreme if status == Status.SUCCESS else end, place)

    def _with_inner_slope(self, end: Solution) -> Solution:
        """Where the limit meets a bound, any large multiplier is valid. The curve has the least."""
        other = self._neighbours(end.level)[0]
        run = other.level - end.level
        if not abs(end.slope * run) > _STEEP * abs(other.cost - end.cost):
            return end
        inner = self._solve(end.level + _SHORT * run, [end], is_doubtful=True)
        if not (isinstance(inner, Solution) and _STEEP * abs(inner.slope) < abs(end.slope)):
            return end
        return replace(end, slope=inner.slope, errors=inner.errors, learned=inner.learned)

    def _approach(self, extreme: float, place: Place) -> None:
        """Find the point nearest to a level beyond which nothing can be met."""
        nearest = self._neighbours(extreme)[0]
        if abs(nearest.level - extreme) <= nearest.errors[0]:
            return
        level = extreme + _SHORT * (nearest.level - extreme)
        if isinstance(found := self._solve(level, place, is_doubtful=True), Solution):
            return self._note(level, found)
        failed, met, best = level, nearest.level, None
        for _ in range(_BISECTIONS):
            level = (failed + met) / 2
            if isinstance(found := self._solve(level, [best or nearest], True), Solution):
                met, best = found.level, found
            else:
                failed = level
        if best:
            self._note(met, best)

    def _between_points(self, level: float) -> None:
        """It continues the looser branch, unless the tighter one may well be better there."""
        neighbours = self._neighbours(level)
        loose = next(own for own in neighbours if own.level > level)
        tight = next(own for own in neighbours if own is not loose and own.level <= level)
        others = [own for own in self.front.near(level) if own is not loose]
        found = self._solve(level, [loose, *others], is_doubtful=True)
        # That is tried again only once the distance has halved.
        is_due = level - tight.level < self._tried_from.get(tight.level, np.inf) / 2
        if isinstance(found, Solution) and not (is_due and _gains_too_little(tight, found)):
            return self._note(level, found)
        self._tried_from[tight.level] = level - tight.level
        other = self._solve(level, [tight], is_doubtful=True)
        if isinstance(found, Solution) and not _is_better(other, found):
            return self._note(level, found)
        self._note(level, other)
        # The looser points may lie on the worse branch too.
        for later in [own for own in self.front.points if own.level > level]:
            if not (isinstance(other, Solution) and _gains_too_little(other, later)):
                break
            if _is_better(other := self._solve(later.level, [other], True), later):
                self._note(later.level, other)
            else:
                break

    def _neighbours(self, level: float) -> list[Solution]:
        return sorted(self.front.points, key=lambda own: abs(own.level - level))

    def _solve(
        self, level: float, start: Place | list[Solution], is_doubtful: bool = False
    ) -> Solution | Verdict:
        found = self._solver.solve(level, start, is_doubtful)
        if self._solver.is_out_of_runs:
            raise _OutOfRuns
        return found

    def _note(self, level: float, found: Solution | Verdict) -> None:
        if isinstance(found, Verdict):
            self.unmet[level] = found
            self.front.note_failure(level)
            self._tell(level, found)
        elif self.front.add(found, level if np.isfinite(level) else found.level):
            self._tell(found.level, found)


def _is_better(found: Solution | Verdict, than: Solution) -> bool:
    return isinstance(found, Solution) and found.cost < than.cost - than.errors[1]


def _gains_too_little(tight: Solution, loose: Solution) -> bool:
    """Less than either slope promises. On one branch, only an inflection could explain that."""
    promised = _PROMISED * max(tight.slope, loose.slope) * (loose.level - tight.level)
    return tight.slope < 0 and loose.cost > tight.cost + promised + loose.errors[1]


def _no_end(attempt: str, verdict: Verdict) -> RuntimeError:
    return RuntimeError(
        "trade_off can't find the ends of the curve, so give them with between=(low, high). "
        f"{attempt}, the run ended {verdict.status}. {verdict.message}"
    )
