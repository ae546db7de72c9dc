"""Pass a run's progress on: to the screen, the history and the recorders."""

from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np

from openmdao_atc.coordination.checkpoint import plain, take_checkpoint
from openmdao_atc.coordination.loop import Settings
from openmdao_atc.coordination.plan import Plan
from openmdao_atc.coordination.run import Run
from openmdao_atc.errors import disk_failure
from openmdao_atc.executors.ranks import Ranks
from openmdao_atc.model.hooks.driver import InPlaceDriver
from openmdao_atc.protocol.outcome import Round, Status, Verdict
from openmdao_atc.reporting import progress, recording
from openmdao_atc.reporting.coordination_problem import CoordinationProblem
from openmdao_atc.reporting.design import describe_design
from openmdao_atc.reporting.history import History, assemble
from openmdao_atc.reporting.outline import outline
from openmdao_atc.reporting.sheets import tell_teams


class Reporter:
    def __init__(
        self,
        driver: InPlaceDriver,
        kind: str,
        plan: Plan,
        ranks: Ranks,
        settings: Settings,
        earlier_rounds: list[dict[str, Any]],
        earlier_checkpoints: list[dict[str, Any]],
        coordination: CoordinationProblem | None,
        prints: bool,
    ) -> None:
        prints, coordination = prints and not ranks.rank, None if ranks.rank else coordination
        is_watched = driver._has_recorders or bool(driver.options["debug_print"])
        watching = is_watched, driver._has_recorders
        self._is_watched, self._is_recorded = ranks.exchange("recorders", watching)[0]
        self._prints_design = bool(driver.options["debug_print"]) and (
            plan.model.is_spread or not ranks.rank
        )
        self._driver, self._kind, self._plan, self._settings = driver, kind, plan, settings
        self._earlier, self._coordination, self._prints = earlier_rounds, coordination, prints
        #: What a restart goes on from, until this run has a round of its own.
        self._inherited = earlier_checkpoints
        self._has_recorded = False
        #: This run's own rounds.
        self.rounds: list[Round] = []
        self.verdict: Verdict | None = None
        self._run: Run | None = None
        self._print(
            progress.heading(kind, plan, settings.method.name), *progress.partition_lines(plan)
        )

    def opened(self) -> None:
        self._start = self._plan.model.values.copy(), np.nan
        if self._driver._has_recorders:
            note = recording.write_note(**self._opening(), earlier_checkpoints=self._inherited)
            self._driver._record_note(recording.KEY, note)

    def began(self, run: Run) -> None:
        start, meaning = self._start[0], run.state.meaning
        start[self._plan.model.structure.design.entries] = run.design(run.points(run.state.round))
        objective = meaning.objective_factor * run.state.objective + meaning.objective_offset
        self._run, self._start = run, (start, objective)
        if self._earlier:
            self._print(f"  restarting after round {len(self._earlier)}")
        if self._prints_design:
            self._plan.model.publish()
            self._driver._print_design()
        self._counts_runs = bool(run.runs().any())
        self._print(progress.columns(self._counts_runs))

    def during_next(self) -> AbstractContextManager[None]:
        return self._driver._iteration(len(self._earlier) + len(self.rounds))

    def round_ended(self, run: Run, summary: Round, verdict: Verdict | None) -> None:
        verdict = verdict and self._with_design(verdict)
        if self._is_watched:
            if verdict is None:
                run.place(run.points(summary.number))  # All ranks take part in this.
            self._plan.model.publish()
        if self._is_recorded:
            checkpoint = take_checkpoint(run, self._settings.method, is_first=not self.rounds)
            if self._driver._has_recorders:
                self._record(verdict, round=vars(summary), checkpoint=plain(checkpoint))
        if self._prints_design:
            self._driver._print_design()
        before = self.rounds[-1].choices if self.rounds else None
        self._print(*progress.choice_lines(self._plan.choice_names, before, summary.choices))
        self.rounds.append(summary)
        if self._coordination:
            self._coordination.record(summary)
        self._print(progress.round_line(summary, self._counts_runs))
        if verdict:
            self._conclude(verdict)

    def stopped(self, verdict: Verdict) -> None:
        verdict = self._with_design(verdict)
        self._plan.model.publish()
        if self._driver._has_recorders:
            with self.during_next():
                inherited = {} if self.rounds else {"earlier_checkpoints": self._inherited}
                self._record(verdict, **inherited)
        self._conclude(verdict)

    def history(self) -> History:
        verdict = _plain(self.verdict) if self.verdict else recording.UNFINISHED
        return assemble(
            self._opening()["outline"], [*self._earlier, *map(vars, self.rounds)], **verdict
        )

    def _with_design(self, verdict: Verdict) -> Verdict:
        is_optimal = verdict.status == Status.SUCCESS
        design = describe_design(self._plan, self._run, *self._start, is_optimal)
        return replace(verdict, findings=verdict.findings | {"design": design})

    def _opening(self) -> dict[str, Any]:
        return {
            "outline": outline(self._plan, self._kind, self._settings),
            "earlier_rounds": self._earlier,
        }

    def _record(self, verdict: Verdict | None, **parts: Any) -> None:
        parts |= {} if self._has_recorded else self._opening()
        parts |= {"verdict": _plain(verdict)} if verdict else {}
        try:
            self._driver._record_case(recording.write_note(**parts))
        except Exception as error:
            if not (cause := disk_failure(error)):
                raise
            raise OSError(
                f"{self._kind}: the driver's recording can't be written ({cause}). It holds the "
                "rounds so far. Make room, and go on from it with the option restart."
            ) from error
        self._has_recorded = True

    def _conclude(self, verdict: Verdict) -> None:
        self.verdict = verdict
        if self._plan.teams:
            tell_teams(self._plan, self.history())
        self._print(progress.verdict_line(verdict, len(self._earlier) + len(self.rounds)))

    def _print(self, *lines: str) -> None:
        if self._prints and lines:
            print(*lines, sep="\n", flush=True)


def _plain(verdict: Verdict) -> dict[str, Any]:
    return vars(verdict) | {"status": str(verdict.status)}
