"""`trade_off`: from a sweep to what the user sees, and keeps."""

import numpy as np

from openmdao_atc.coordination.loop import Settings
from openmdao_atc.coordination.plan import Plan
from openmdao_atc.executors.ranks import Ranks
from openmdao_atc.model.hooks.driver import InPlaceDriver
from openmdao_atc.model.hooks.keeping import kept
from openmdao_atc.protocol.outcome import Verdict
from openmdao_atc.reporting.progress import count, first_of
from openmdao_atc.reporting.trade_off import TradeOff
from openmdao_atc.studies.aside import aside
from openmdao_atc.studies.axis import Axis
from openmdao_atc.studies.solutions import PointSolver, Solution
from openmdao_atc.studies.sweep import Sweep

# Active constraints that a printed line names.
_LISTED = 4


class TradeOffStudy:
    def __init__(
        self, plan: Plan, settings: Settings, axis: Axis, points: int, prints: bool
    ) -> None:
        self._plan, self._settings, self._axis, self._prints = plan, settings, axis, prints
        self._structure = plan.model.structure
        #: From a cost to the user's objective.
        self._sense = np.sign(self._structure.objective_scaler)
        self.sweep = Sweep(points, not axis.is_equality, self._tell)

    def run(self, ranks: Ranks, between: tuple[float, float] | None, driver: str) -> None:
        self._prints = self._prints and not ranks.rank
        self._print(
            f"{driver}: {self._structure.objective_name} against {self._axis.name}, method "
            f"{self._settings.method.name}\n"
            f"  {'limit':>13}  {'objective':>13}  {'slope':>10}  rounds  active"
        )
        with aside(self._plan, self._settings):
            self.sweep.run(PointSolver(self._plan, ranks, self._settings, self._axis), between)
        unmet = f", and {count(len(self.sweep.unmet), 'limit')} not met" * bool(self.sweep.unmet)
        self._print(f"The curve has {count(len(self._points), 'point')}{unmet}.")

    def curve(self) -> TradeOff:
        """Of the points so far."""
        structure, axis, points = self._structure, self._axis, self._points
        return TradeOff(
            name=axis.name,
            units=structure.units(axis.rows.entries[0]),
            objective_name=structure.objective_name,
            objective_units=structure.objective_units,
            limits=np.array([axis.sign * own.level for own in points]),
            objectives=np.array([self._sense * own.cost for own in points]),
            slopes=np.array([self._slope(own) for own in points]),
            designs=[own.design for own in points],
            active=[sorted(own.active) for own in points],
            gaps=self.sweep.front.breaks()[:: int(axis.sign)],
            unmet={axis.sign * level: _cause(own) for level, own in self.sweep.unmet.items()},
        )

    def shortfall(self) -> str:
        """What the user must hear of, even with `disp` off. Or it is empty."""
        if self.sweep.is_cut_short:
            found = count(len(self._points), "point")
            return f"max_evaluations is spent, so the trade-off ends with {found}. Raise it."
        if unmet := self.curve().unmet:
            limits = first_of([f"{limit:.7g}" for limit in sorted(unmet)], _LISTED)
            return (
                f"trade_off has no verified optimum with '{self._axis.name}' at {limits}. The "
                "result's unmet says why."
            )
        return ""

    def record(self, driver: InPlaceDriver) -> None:
        """A case per point. Nothing is run."""
        model = self._plan.model
        with kept(self._plan.problem), model.borrowed():
            for point in self._points:
                model.restore(point.place.snapshot)
                model.publish()
                driver._record_aside("trade_off")

    @property
    def _points(self) -> list[Solution]:
        return self.sweep.front.points[:: int(self._axis.sign)]

    def _slope(self, point: Solution) -> float:
        return float(self._sense * self._axis.sign * point.slope + 0.0)

    def _tell(self, level: float, found: Solution | Verdict) -> None:
        if isinstance(found, Verdict):
            told = f"not met. {_cause(found)}"
        else:
            told = (
                f"{self._sense * found.cost:13.8g}  {self._slope(found):10.4g}  {found.rounds:6}  "
                + first_of(sorted(found.active), _LISTED)
            )
        self._print(f"  {self._axis.sign * level:13.8g}  {told}".rstrip())

    def _print(self, text: str) -> None:
        if self._prints:
            print(text, flush=True)


def _cause(verdict: Verdict) -> str:
    return f"{verdict.status}: {verdict.message}"
