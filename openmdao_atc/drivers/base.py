"""The run, which the three drivers share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from openmdao_atc.coordination.attaining import prove_conflict
from openmdao_atc.coordination.loop import Earlier, Loop, Settings
from openmdao_atc.coordination.plan import Plan
from openmdao_atc.coordination.resume import Resume
from openmdao_atc.coordination.warm import WarmStart
from openmdao_atc.drivers.method_fit import require_fit
from openmdao_atc.drivers.options import budgets
from openmdao_atc.drivers.planning import PlanningDriver
from openmdao_atc.drivers.restarting import Restarted
from openmdao_atc.errors import ForkFailed, SetupError
from openmdao_atc.executors.executor import RankExecutor
from openmdao_atc.executors.ranks import Ranks
from openmdao_atc.executors.workers import forked
from openmdao_atc.methods import _BY_NAME, Method
from openmdao_atc.model.hooks.error_files import own_error_file
from openmdao_atc.model.hooks.opaque import describe_teams_anew, exchange_of
from openmdao_atc.model.hooks.problems import silence, unobserved
from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.protocol.outcome import Status
from openmdao_atc.reporting.fit import remnant_of, resume_of, rounds_of, what_changed
from openmdao_atc.reporting.history import History
from openmdao_atc.reporting.outline import identity, outline
from openmdao_atc.reporting.plugin import report_curve, tolerated
from openmdao_atc.reporting.reporter import Reporter
from openmdao_atc.reporting.trade_off import TradeOff
from openmdao_atc.studies.attainable import best_value, rows_of
from openmdao_atc.studies.axis import find_axis, read_count, read_range
from openmdao_atc.studies.trade_off import TradeOffStudy

Result = TypeVar("Result")


class CoordinationDriver(PlanningDriver):
    _uncopied = (*PlanningDriver._uncopied, "_restarted", "_learned")

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._restarted: Restarted | None = None
        #: What the last run leaves for a warm start, and the problem that this is good for.
        self._learned: tuple[WarmStart, object] | None = None
        self._status = "NOT_RUN"
        #: The last run's course, round by round. None before a run.
        self.history: History | None = None

    def run(self) -> bool:
        """Optimize the model by decomposition.

        Returns
        -------
        bool
            False if the result is a verified optimum, as OpenMDAO's drivers do.
        """
        self.result.reset()
        self._forget_verdict()
        self.iter_count = 0
        with self._named_errors():
            describe_teams_anew(self._own_problem)
        plan = self._current_plan()
        with self._named_errors():
            settings = self._settings(plan)
            self._check_start()
            with self._restarting(plan, settings) as (earlier, rounds):
                reporter = self._on_all_processes(
                    plan, lambda ranks: self._coordinate(plan, settings, ranks, earlier, rounds)
                )
        has_totals = not plan.model.structure.is_discrete.any()
        if (
            reporter.rounds
            and self._status not in (Status.SUBPROBLEM_FAILED, Status.WAITING)
            and has_totals
        ):
            if plan.model.is_spread or not self._ranks().rank:
                with tolerated("the scaling report"):
                    self._write_scaling_report()
            if not (settings.budgets or plan.private):  # It would run their codes.
                with tolerated("the colouring"):
                    self._save_colouring()
            if not exchange_of(self._own_problem):  # Each difference would be a question.
                self._record_totals(reporter.rounds[-1].number - 1)
        return self._status != Status.SUCCESS

    def attainable(self, name: str) -> float | Vector:
        """Find the best value that a constraint can have while the others hold.

        This is an optimization of its own, from the model's present design, by the driver's cut,
        method and options. Its result is a verified local optimum. The model, the driver's result
        and history, and all recordings stay as they were.

        Parameters
        ----------
        name : str
            The constraint's name, or its alias if it has one. `'g[2]'` is one entry of an array.

        Returns
        -------
        float or ndarray
            In the units of the model's variable, and unscaled: the largest value against a lower
            limit, the least against an upper one, and the nearest to the middle of two limits or
            to `equals`. It is infinite if nothing bounds it. An array gets a value per entry, each
            with its other entries held too.

        Raises
        ------
        RuntimeError
            If no value can be verified, as when the others conflict among themselves.
        """
        if not isinstance(name, str):
            raise TypeError(f"{self._kind}: attainable takes a constraint's name, not {name!r}.")
        with self._studying() as plan:
            rows, settings = rows_of(plan, name), self._settings(plan)
            values = self._on_all_processes(
                plan, lambda ranks: [best_value(plan, ranks, settings, row) for row in rows]
            )
        return values[0] if len(values) == 1 else np.array(values)

    def trade_off(
        self, name: str, between: tuple[float, float] | None = None, points: int = 11
    ) -> TradeOff:
        """Find the best objective against one other quantity.

        Each point is a verified local optimum. The model and the driver's result stay as they were.

        Parameters
        ----------
        name : str
            A constraint, whose limit moves. Or one of several objectives, which is then held at
            each limit and left out of the sum.
        between : pair of float
            The range of the limit, in the variable's units. Without it, the ends are found.
        points : int
            How many are spread along the curve.

        Returns
        -------
        TradeOff
            Without dominated points.
        """
        if not isinstance(name, str):
            raise TypeError(f"{self._kind}: trade_off takes a response's name, not {name!r}.")
        limits, count, study = read_range(between), read_count(points), None
        try:
            with self._studying() as plan:
                structure = plan.model.structure
                axis = find_axis(structure, name)
                if axis.objectives is not structure.objectives:  # A sum may be a constraint now.
                    model = plan.model.restated(
                        axis.objectives, axis.constraints, structure.targets
                    )
                    plan = self._make_plan(plan.problem, model)
                study = TradeOffStudy(plan, self._settings(plan), axis, count, self.options["disp"])
                self._on_all_processes(plan, partial(study.run, between=limits, driver=self._kind))
        finally:  # An error or Ctrl-C doesn't lose the points so far.
            if study and (study.sweep.front.points or study.sweep.unmet):
                study.record(self)
                report_curve(self._own_problem, study.curve())
        if advice := study.shortfall():
            self._warn(advice)
        return study.curve()

    def get_exit_status(self) -> str:
        """Return how the last run ended: `SUCCESS`, `MAX_ITER` and so on."""
        return self._status

    @contextmanager
    def _studying(self) -> Iterator[Plan]:
        """Nothing that runs meanwhile is recorded."""
        with self._named_errors():
            if not (problem := self._attached_problem):
                raise SetupError("the problem is not set up. Call setup on it first.")
            with unobserved(problem):
                describe_teams_anew(problem)
                yield self._current_plan()

    def _settings(self, plan: Plan) -> Settings:
        options = self.options
        return Settings(
            self._choose_method(plan),
            float(options["tol"]),
            options["maxiter"],
            options["normalize"],
            budgets(options["max_evaluations"], plan.names),
        )

    def _warm_start_key(self, plan: Plan) -> object:
        """All that must stay the same for a warm start."""
        objectives = plan.model.structure.objectives
        return identity(plan, self._kind, self.options["normalize"]), objectives.scaler.tolist()

    @contextmanager
    def _restarting(
        self, plan: Plan, settings: Settings
    ) -> Iterator[tuple[Earlier, list[dict[str, Any]]]]:
        """What the run takes from the recording, and the rounds that its history begins with."""
        restart, self._restart = self._restart, None
        last, self._restarted = self._restarted, None
        if not (restart and restart.recording.checkpoints):
            yield None, []
            return
        recording, entries = restart.recording, plan.model.structure.design.entries
        with plan.model.borrowed():
            design = plan.model.values[entries]
        ours = identity(plan, self._kind, self.options["normalize"])
        is_superseded = bool(last and last.is_superseded(restart, design))
        if change := what_changed(recording, ours):
            source = "its present design" if is_superseded else "what still fits of that design"
            self._warn(
                f"The model has changed since '{recording.path}' was recorded, so the run starts "
                f"anew from {source}. {change}"
            )
        try:
            if is_superseded:
                yield None, []
            elif change:
                yield remnant_of(recording, ours), []
            else:
                rounds = rounds_of(recording, outline(plan, self._kind, settings))
                yield resume_of(recording, ours), rounds
        finally:
            before = last.before if last and last.given == restart.given else design
            after = plan.model.values[entries]
            self._restarted = Restarted(restart.given, restart.mark, before, after)

    def _coordinate(
        self,
        plan: Plan,
        settings: Settings,
        ranks: Ranks,
        resume: Earlier,
        rounds: list[dict[str, Any]],
    ) -> Reporter:
        stored = resume.checkpoints if isinstance(resume, Resume) else []
        plan.begin(settings.budgets)
        executor = RankExecutor(plan, ranks)
        plan.silence_copies(ranks.rank)
        if rounds:
            executor.carry_on(rounds[-1])
        watched = self._coordination, self.options["disp"]
        reporter = Reporter(self, self._kind, plan, ranks, settings, rounds, stored, *watched)
        key = self._warm_start_key(plan)
        wants_warm, learned, self._learned = self.options["warm_start"], self._learned, None
        warm = learned[0] if wants_warm and learned and learned[1] == key else None
        # In one process it costs nothing, so the option may also be set after the first run.
        settings = replace(settings, learns=wants_warm or ranks.size == 1)
        loop = Loop(plan, executor, settings, reporter, partial(prove_conflict, settings=settings))
        try:
            loop.run(resume or warm)
            self._learned = (loop.learned, key) if loop.learned else None
        finally:
            self._fill_result(reporter, executor)
        return reporter

    def _on_all_processes(self, plan: Plan, work: Callable[[Ranks], Result]) -> Result:
        ranks, workers = self._ranks(), min(int(self.options["workers"]), len(plan.names))
        if plan.private and max(workers, ranks.size) > 1:
            raise SetupError(
                f"'{plan.private[0]}' is a PrivateElement, which neither workers nor MPI can share "
                "out. Give the teams commands instead: those all work at once."
            )
        if workers > 1 and ranks.size > 1:
            raise SetupError("workers can't be used under mpiexec. Leave one of them out.")
        if workers > 1:
            try:
                with forked(workers) as forks, own_error_file(self._own_problem, forks.rank):
                    if forks.rank:
                        silence(self._own_problem)
                    return work(forks)
            except ForkFailed as failure:
                self._warn(
                    f"{str(failure).rstrip('.')}. So the run starts again in one process. MPI "
                    "needs no fork: set run_parallel=True in the place of workers, and run the "
                    "script under mpiexec."
                )
            finally:
                plan.hand_to(Ranks(), [])
        elif self.options["run_parallel"] and ranks.size == 1:
            self._warn("run_parallel has no effect outside mpiexec. Set workers=N instead.")
        with own_error_file(self._own_problem, 0 if self._is_spread else ranks.rank):
            return work(ranks)

    def _forget_verdict(self) -> None:
        self.result.message, self._status = "", "NOT_RUN"

    def _wanted_method(self, plan: Plan) -> Method:
        method = self.options["method"]
        if method == "auto":
            is_open = all(s.abilities.gradients for s in plan.solvers.values()) and not plan.private
            method = "second_order" if is_open else "autonomous"
        return _BY_NAME[method]() if isinstance(method, str) else method

    def _choose_method(self, plan: Plan) -> Method:
        require_fit(method := self._wanted_method(plan), plan, self._kind)
        return method

    def _fill_result(self, reporter: Reporter, executor: RankExecutor) -> None:
        self.history, self.iter_count = reporter.history(), len(reporter.rounds)
        self._last_round = reporter.rounds[-1] if reporter.rounds else None
        self.result.model_evals = sum(effort.evaluations for effort in executor.efforts)
        self.result.deriv_evals = sum(effort.gradients for effort in executor.efforts)
        self.result.model_time = sum(effort.evaluating for effort in executor.efforts)
        self.result.deriv_time = sum(effort.linearizing for effort in executor.efforts)
        if reporter.verdict:
            self._status = str(reporter.verdict.status)
            self.result.message = reporter.verdict.message
