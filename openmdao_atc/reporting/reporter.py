"""Pass a run's progress on: to the screen and to the driver's recorders."""

from contextlib import AbstractContextManager
from typing import Any

from openmdao_atc.coordination.outcome import Round, Verdict
from openmdao_atc.coordination.plan import Plan
from openmdao_atc.coordination.run import Run
from openmdao_atc.methods.base import Method
from openmdao_atc.model.driver import InPlaceDriver
from openmdao_atc.reporting import progress
from openmdao_atc.reporting.history import History, assemble
from openmdao_atc.reporting.outline import outline


class Reporter:
    def __init__(
        self, driver: InPlaceDriver, kind: str, plan: Plan, method: Method, tol: float, prints: bool
    ) -> None:
        self._driver, self._prints = driver, prints
        self._describe = lambda: outline(plan, kind, method.name, tol)
        self._rounds: list[dict[str, Any]] = []
        self.verdict: Verdict | None = None
        self._print(progress.heading(kind, plan, method.name), *progress.partition_lines(plan))

    def began(self, run: Run) -> None:
        self._print(progress.COLUMNS)

    def during(self, round_number: int) -> AbstractContextManager[None]:
        return self._driver._iteration(round_number - 1)

    def round_ended(self, run: Run, summary: Round, verdict: Verdict | None) -> None:
        if self._driver._has_recorders:
            if verdict is None:
                run.place(run.state.samples)
            self._driver._record_case("")
        self._rounds.append(vars(summary))
        self._print(progress.round_line(summary))
        if verdict:
            self.stopped(verdict)

    def stopped(self, verdict: Verdict) -> None:
        self.verdict = verdict
        self._print(progress.verdict_line(verdict, len(self._rounds)))

    def history(self) -> History:
        status, message = (
            (self.verdict.status, self.verdict.message) if self.verdict else ("UNFINISHED", "")
        )
        return assemble(self._describe(), self._rounds, str(status), message)

    def _print(self, *lines: str) -> None:
        if self._prints:
            print(*lines, sep="\n", flush=True)
