"""The loop: solve, update, termination."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Protocol, TypeAlias

import numpy as np

from openmdao_atc.coordination.checkpoint import take_checkpoint
from openmdao_atc.coordination.choosing import Choosing
from openmdao_atc.coordination.given import Given
from openmdao_atc.coordination.plan import Plan
from openmdao_atc.coordination.resume import Remnant, Resume, go_on_from, return_to
from openmdao_atc.coordination.run import Run
from openmdao_atc.coordination.start import find_start
from openmdao_atc.coordination.termination import Prover, Termination
from openmdao_atc.coordination.warm import WarmStart
from openmdao_atc.errors import AnalysisFailure, ElementFailure, OutOfRuns, SetupError, Waiting
from openmdao_atc.executors.executor import RankExecutor
from openmdao_atc.methods.base import Method
from openmdao_atc.model.execution.view import culprit, name_element
from openmdao_atc.model.hooks.keeping import mark
from openmdao_atc.protocol.element import Element
from openmdao_atc.protocol.outcome import Round, Status, Verdict
from openmdao_atc.scaling.scales import Scales
from openmdao_atc.verification.check import Judgement

#: What a run takes over from an earlier one.
Earlier: TypeAlias = Resume | Remnant | WarmStart | None


@dataclass(frozen=True)
class Settings:
    method: Method
    tol: float
    maxiter: int
    normalize: bool
    #: The most runs, by element.
    budgets: Mapping[str, int]
    #: A run that succeeds keeps what another needs for a warm start.
    learns: bool = False


class Watcher(Protocol):
    def opened(self) -> None:
        """No analysis has run yet."""

    def began(self, run: Run) -> None:
        """The scales are set, and no round has started."""

    def during_next(self) -> AbstractContextManager[None]:
        """Wraps work that belongs to the next case that is recorded."""

    def round_ended(self, run: Run, summary: Round, verdict: Verdict | None) -> None:
        """With a verdict, the model holds the final design."""

    def stopped(self, verdict: Verdict) -> None:
        """The run ends between or in the middle of rounds."""


class Loop:
    def __init__(
        self,
        plan: Plan,
        executor: RankExecutor,
        settings: Settings,
        watcher: Watcher,
        prove: Prover | None = None,
    ) -> None:
        self._plan, self._executor, self._model = plan, executor, plan.model
        self._settings, self._watcher, self._prove = settings, watcher, prove
        self._termination: Termination | Choosing | None = None
        self._is_resumed = self.is_out_of_runs = False
        #: None for a run that serves another.
        self._given: Given | None = None
        #: What this run began with, and what it leaves to the next.
        self._warm: WarmStart | None = None
        self.learned: WarmStart | None = None

    @property
    def finding(self) -> Judgement | None:
        """The check that a run without choices has passed."""
        return self._termination.passed if isinstance(self._termination, Termination) else None

    def run(self, resume: Earlier) -> None:
        """Run to a verdict, which goes to the watcher. The model is left at the final design."""
        with ExitStack() as stack:
            self._serves_another = self._model.in_use
            if not self._serves_another:  # Otherwise the other sees to both.
                stack.enter_context(self._model.in_place())
                stack.callback(self._plan.dismiss_teams)
            stack.enter_context(_naming_elements(self._plan))
            self._before = self._model.snapshot()
            go_back = mark(self._plan.problem) if self._plan.private else lambda: None
            self._watcher.opened()
            try:
                self._run_or_stop(resume)
            except Waiting as waiting:
                # The next run must ask the same questions, so it needs the same start.
                go_back()
                self._model.restore(self._before)
                if self._serves_another:
                    raise
                self._watcher.stopped(Verdict(Status.WAITING, str(waiting)))
            except Exception:
                self._model.restore(self._before)
                raise

    def _run_or_stop(self, resume: Earlier) -> None:
        try:
            # Overflow is routine far from an optimum, and every result is tested for it.
            with self._executor.ranks.together(), np.errstate(all="ignore"):
                self._iterate(resume)
        except ElementFailure as failure:
            self._stop(Verdict(Status.SUBPROBLEM_FAILED, str(failure)))
        except OutOfRuns as spent:
            self.is_out_of_runs = True
            cause = (
                f"Element '{spent.element}' has spent its budget of "
                f"{self._settings.budgets[spent.element]} runs. Raise max_evaluations to go on."
            )
            self._stop(Verdict(Status.MAX_ITER, cause))
        except KeyboardInterrupt:
            self._stop(Verdict(Status.INTERRUPTED, "The model holds the best design so far."))
            raise

    def _begin(self, resume: Earlier) -> Termination | Choosing:
        method, maxiter = self._settings.method, self._settings.maxiter
        if isinstance(resume, Remnant):
            resume.place(self._plan)
        if isinstance(resume, Resume):
            run = self._resumed(resume)
        else:
            run = self._warmed(resume) if isinstance(resume, WarmStart) else self._fresh()
        if self._plan.has_choices:  # No earlier trial counts, since any option may have changed.
            return Choosing(run, method, maxiter)
        return Termination(run, method, maxiter, self._prove)

    def _fresh(self, scales: Callable[[Plan], Scales | None] | None = None) -> Run:
        plan, executor, settings = self._plan, self._executor, self._settings
        start = find_start(plan, executor, scales)
        run = Run(plan, executor, start, settings.method, settings.normalize, settings.tol)
        if not self._serves_another:
            self._given = Given(run, settings.maxiter, bool(settings.budgets))
        return run

    def _warmed(self, warm: WarmStart) -> Run:
        run = self._fresh(warm.scales)
        if not warm.fits(run):
            self._model.restore(run.start.snapshot)
            return self._fresh()
        self._warm, run.state.multipliers = warm, warm.checkpoint.multipliers.copy()
        return run

    def _resumed(self, resume: Resume) -> Run:
        """As if the run had never stopped, or a warm start if the problem has changed."""
        resume.remnant.place(self._plan)
        run = self._fresh(resume.scales)
        last = resume.last(self._plan)
        if last and return_to(last, run):
            go_on_from(last, run, self._settings.method)
            self._is_resumed = True
        elif last:
            run.place(run.points(0))
            run = self._warmed(WarmStart.of(last))
        run.state.round = resume.checkpoints[-1]["round"]
        if self._given and resume.final_design is not None:
            self._given.consider(resume.final_design)
        return run

    def _iterate(self, resume: Earlier) -> None:
        watcher = self._watcher
        with watcher.during_next():
            with self._executor.ranks.first_analyses():
                termination = self._termination = self._begin(resume)
            watcher.began(run := termination.run)
            verdict = termination.start(is_resumed=self._is_resumed or bool(self._warm))
            if self._warm and not verdict and not self._plan.has_choices:
                self._warm.begin(run, self._settings.method)
        if verdict:
            return self._stop(verdict)
        while verdict is None:
            with watcher.during_next():
                summary = run.summarize(standing := termination.advance())
                verdict = termination.after_round(summary, standing)
                if self._given:
                    verdict = self._given.after_round(standing, verdict)
                if verdict and verdict.status != Status.SUCCESS:  # It may have sought a proof.
                    summary = run.summarize(standing)
                summary = replace(summary, runs=run.runs())  # With those of the check.
                watcher.round_ended(run, summary, verdict)
        points = run.points(run.state.round)
        self._executor.tell(Element.rest_at, {e: (x,) for e, x in enumerate(points)})
        if self._settings.learns and verdict.status == Status.SUCCESS:
            checkpoint = take_checkpoint(run, self._settings.method, is_first=True)
            self.learned = WarmStart.of(checkpoint, self._warm)

    def _stop(self, verdict: Verdict) -> None:
        self._model.restore(self._before)
        if self._termination:
            with self._last_steps():
                self._termination.leave_at_best()
            with self._last_steps():
                verdict = self._given.after_stop(verdict) if self._given else verdict
        elif verdict.status != Status.INTERRUPTED:  # The codes' files may be those of a probe.
            with suppress(AnalysisFailure), self._last_steps():
                self._model.run_finally()
        self._watcher.stopped(verdict)

    @contextmanager
    def _last_steps(self) -> Iterator[None]:
        together = self._executor.ranks.together()
        with suppress(KeyboardInterrupt, OutOfRuns), self._watcher.during_next(), together:
            yield


@contextmanager
def _naming_elements(plan: Plan) -> Iterator[None]:
    """An error from a run of the whole model also says which element it came from."""
    try:
        yield
    except SetupError:
        raise
    except Exception as error:
        node = plan.model.structure.nodes.get(culprit(error) or "?")
        homes = [
            e.name for e in plan.layout.elements if node and node.components & e.sequence.members
        ]
        if homes and len(plan.names) > 1:
            name_element(error, homes[0])
        raise
