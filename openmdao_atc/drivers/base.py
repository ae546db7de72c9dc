"""What the three drivers share: the set-up and the run."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, TypeVar

import numpy as np
import openmdao.api as om

from openmdao_atc.coordination.attaining import prove_conflict
from openmdao_atc.coordination.checkpoint import Resume
from openmdao_atc.coordination.loop import Earlier, Loop, Settings
from openmdao_atc.coordination.plan import Plan
from openmdao_atc.coordination.warm import WarmStart
from openmdao_atc.decomposition.cut import make_cut
from openmdao_atc.decomposition.layout import Layout
from openmdao_atc.decomposition.links import Linkage
from openmdao_atc.decomposition.selection import select
from openmdao_atc.drivers.attainable import best_value, rows_of
from openmdao_atc.drivers.method_fit import require_fit
from openmdao_atc.drivers.options import budgets, declare_shared_options
from openmdao_atc.drivers.restarting import Restart, Restarted
from openmdao_atc.elements.genetic import integers_of
from openmdao_atc.errors import ForkFailed, SetupError
from openmdao_atc.executors.executor import RankExecutor
from openmdao_atc.executors.ranks import Ranks
from openmdao_atc.executors.workers import forked
from openmdao_atc.methods import _BY_NAME, Method
from openmdao_atc.model.execution.view import Model
from openmdao_atc.model.hooks.driver import InPlaceDriver
from openmdao_atc.model.hooks.error_files import own_error_file
from openmdao_atc.model.hooks.opaque import describe_teams_anew
from openmdao_atc.model.hooks.problems import keep_whole, ranks_of, silence, unobserved
from openmdao_atc.model.structure.description import Structure
from openmdao_atc.model.structure.formulation import IncompleteProblem
from openmdao_atc.model.structure.sealing import Wishes
from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.protocol.outcome import Round, Status
from openmdao_atc.reporting.coordination_problem import CoordinationProblem
from openmdao_atc.reporting.fit import final_design, remnant_of, what_changed
from openmdao_atc.reporting.history import History
from openmdao_atc.reporting.migrations import migrate_checkpoint
from openmdao_atc.reporting.outline import identity
from openmdao_atc.reporting.plugin import tolerated
from openmdao_atc.reporting.reporter import Reporter

Result = TypeVar("Result")

_SUPPORTED = (
    "optimization",
    "gradients",
    "inequality_constraints",
    "equality_constraints",
    "two_sided_constraints",
    "linear_constraints",
    "multiple_objectives",
    "simultaneous_derivatives",  # For the totals that are recorded. Rounds need no colouring.
)


class CoordinationDriver(InPlaceDriver):
    #: The public class's name, which stays the same in a user's subclass.
    _kind: ClassVar[str]
    #: Options that change the subproblems.
    _structural_options: ClassVar[tuple[str, ...]] = ("subsystems", "subdriver")
    #: Functions of several elements are relaxed, instead of given an element of their own.
    _relaxes_coupling: ClassVar[bool] = False

    _uncopied = ("_model", "_plan", "_coordination", "_restart", "_restarted", "_learned")

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        for feature in _SUPPORTED:
            self.supports[feature] = True
        self.supports["integer_design_vars"] = self.supports["distributed_design_vars"] = False
        self._model: Model | None = None
        self._plan: Plan | None = None
        self._planned_with = self._sealed_for = ""
        #: The choices that genetic subdrivers imply.
        self._implied: dict[str, Sequence[Any]] = {}
        self._coordination: CoordinationProblem | None = None
        self._last_round: Round | None = None
        self._restart: Restart | None = None
        self._restarted: Restarted | None = None
        #: What the last run leaves for a warm start, and the problem that this is good for.
        self._learned: tuple[WarmStart, object] | None = None
        self._status = "NOT_RUN"
        #: The last run's course, round by round. None before a run.
        self.history: History | None = None

    @property
    def subproblems(self) -> dict[str, om.Problem]:
        """Each element's own problem, by name. Available after `final_setup`."""
        plan = self._current_plan()
        plan.prepare()
        return {name: s.problem for name, s in plan.solvers.items()}

    @property
    def coordination(self) -> om.Problem:
        """A problem with a subsystem per element and one for the coordinator.

        Its N2 is the picture of the decomposition, and a recorder on it gets each round's targets,
        responses, inconsistencies, multipliers and weights. Available after `final_setup`.
        """
        plan = self._current_plan()
        self._coordination = self._coordination or CoordinationProblem(plan, self._set_up_problem)
        if self._last_round:
            self._coordination.show(self._last_round)
        return self._coordination.problem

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
            with self._restarting(plan) as (earlier, rounds):
                reporter = self._on_all_processes(
                    plan, lambda ranks: self._coordinate(plan, settings, ranks, earlier, rounds)
                )
        has_totals = not plan.model.structure.is_discrete.any()
        if reporter.rounds and self._status != Status.SUBPROBLEM_FAILED and has_totals:
            if plan.model.is_spread or not self._ranks().rank:
                with tolerated("the scaling report"):
                    self._write_scaling_report()
            if not (settings.budgets or plan.private):  # It would run their codes.
                with tolerated("the colouring"):
                    self._save_colouring()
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
        with self._named_errors():
            if not (problem := self._attached_problem):
                raise SetupError("the problem is not set up. Call setup on it first.")
            with unobserved(problem):
                describe_teams_anew(problem)
                plan = self._current_plan()
                rows, settings = rows_of(plan, name), self._settings(plan)
                values = self._on_all_processes(
                    plan, lambda ranks: [best_value(plan, ranks, settings, row) for row in rows]
                )
        return values[0] if len(values) == 1 else np.array(values)

    def get_exit_status(self) -> str:
        """Return how the last run ended: `SUCCESS`, `MAX_ITER` and so on."""
        return self._status

    def cleanup(self) -> None:
        """Close the recorders, those of the subproblems too."""
        super().cleanup()
        for subproblem in self._plan.subproblems if self._plan else ():
            if subproblem.built:
                subproblem.built.cleanup()
        if self._coordination:
            self._coordination.problem.cleanup()

    def _settings(self, plan: Plan) -> Settings:
        options = self.options
        return Settings(
            self._choose_method(plan),
            float(options["tol"]),
            options["maxiter"],
            options["normalize"],
            budgets(options["max_evaluations"], plan.names),
        )

    def _likeness(self, plan: Plan) -> object:
        """All that must stay the same for a warm start."""
        objectives = plan.model.structure.objectives
        return identity(plan, self._kind, self.options["normalize"]), objectives.scaler.tolist()

    @contextmanager
    def _restarting(self, plan: Plan) -> Iterator[tuple[Earlier, list[dict[str, Any]]]]:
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
                resume = Resume(recording.checkpoints, migrate_checkpoint, final_design(recording))
                yield resume, recording.rounds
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
        for subproblem, analysis in zip(plan.subproblems, plan.analyses):
            if subproblem.built and ranks.rank != min(analysis.holders, default=0):
                silence(subproblem.built)
        if rounds:
            executor.carry_on(rounds[-1])
        watched = self._coordination, self.options["disp"]
        reporter = Reporter(self, self._kind, plan, ranks, settings, rounds, stored, *watched)
        likeness = self._likeness(plan)
        wants_warm, learned, self._learned = self.options["warm_start"], self._learned, None
        warm = learned[0] if wants_warm and learned and learned[1] == likeness else None
        # In one process it costs nothing, so the option may also be set after the first run.
        settings = replace(settings, learns=wants_warm or ranks.size == 1)
        loop = Loop(plan, executor, settings, reporter, partial(prove_conflict, settings=settings))
        try:
            loop.run(resume or warm)
            self._learned = (loop.learned, likeness) if loop.learned else None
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

    def _warn(self, advice: str) -> None:
        om.issue_warning(advice, prefix=self._kind, category=om.DriverWarning)

    def _forget_verdict(self) -> None:
        self.result.message, self._status = "", "NOT_RUN"

    def _link(self, structure: Structure, layout: Layout) -> Linkage:
        raise NotImplementedError

    def _declare_options(self) -> None:
        declare_shared_options(self.options)

    def _ranks(self) -> Ranks:
        problem = self._own_problem
        if self._is_spread:
            return self._model.inventory.ranks if self._model else Ranks(problem.model.comm)
        with self._named_errors():
            return ranks_of(problem) if self.options["run_parallel"] else Ranks()

    @property
    def _attached_problem(self) -> om.Problem | None:
        return self._own_problem if vars(self).get("_problem") else None

    @property
    def _is_spread(self) -> bool:
        return bool(self._own_problem.model.comm.size > 1)

    def _when_attached(self, problem: om.Problem) -> None:
        keep_whole(problem, lambda: problem.driver is self and self.options["run_parallel"])

    def _when_set_up(self, problem: om.Problem) -> None:
        self._implied = {}
        # A wrong path is refused now. A missing objective only matters if the driver is run.
        # A spread model is read now too, while all ranks are sure to take part.
        given = self.options["subsystems"]
        if (given is not None or self._is_spread) and self._has_formulation:
            with self._named_errors():
                structure = self._current_model(problem).structure
                if given is not None:
                    select(structure, given)

    def _before_recorders_start(self, problem: om.Problem) -> None:
        given = self.options["restart"]
        if given is None or (self._restart and self._restart.given != given):
            self._restart = None
        # OpenMDAO's own recorders and reports need all the ranks of a spread model.
        if not self._is_spread and self._ranks().rank:
            silence(problem)
        if given is not None and not self._restart:
            self._restart = Restart(given, problem, self._ranks())

    def _start_recorders(self, start: Callable[[], None]) -> None:
        change = ""
        if self._restart:
            try:
                with self._named_errors():
                    # Older OpenMDAO gets here before it calls its final setup done.
                    plan = self._current_plan(self._own_problem)
                    ours = identity(plan, self._kind, self.options["normalize"])
                    change = what_changed(self._restart.recording, ours)
            except SetupError:
                self._restart.withdraw()
                self._restart = None
                raise
        with self._ranks().together():
            start()
        if self._restart:
            self._restart.carry_over(fits=not change)

    def _current_model(self, problem: om.Problem) -> Model:
        given, model = self.options["subsystems"], self._model
        wishes: Wishes | None = None if given is None else partial(select, subsystems=given)
        if self._restart:
            wishes = self._restart.wishes
        lists = {**self._implied, **(self.options["choices"] or {})}
        is_known = model is not None and model.is_current(problem, lists)
        if not (model and is_known) or (model.depends_on_cut and repr(given) != self._sealed_for):
            model, self._sealed_for = Model(problem, wishes, lists=lists), repr(given)
        self._model = model
        self.supports["integer_design_vars"] = bool(model.structure.choices)
        return model

    def _current_plan(self, problem: om.Problem | None = None) -> Plan:
        """Built once, so that recorders added to the subproblems stay for the run."""
        with self._named_errors():
            problem = problem or self._set_up_problem
            if problem is None:
                raise SetupError(
                    "the model is not split yet. Call final_setup on the problem first."
                )
            model = self._current_model(problem)
            choices = repr([self.options[name] for name in self._structural_options])
            if not (self._plan and self._plan.model is model and choices == self._planned_with):
                self._plan, self._planned_with = self._make_plan(problem, model), choices
                self._coordination = self._last_round = None
            if implied := _implied_integers(self._plan):
                self._implied |= implied
                return self._current_plan(problem)
            return self._plan

    def _make_plan(self, problem: om.Problem, model: Model) -> Plan:
        structure = model.structure
        cut = make_cut(structure, self.options["subsystems"], self._relaxes_coupling)
        if self._restart and self.options["subsystems"] is None:
            cut = self._restart.keep_to_recorded(cut, structure, self._relaxes_coupling)
        for warning in cut.warnings:
            self._warn(warning)
        link = partial(self._link, structure)
        return Plan(problem, model, cut, link, self.options["subdriver"])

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

    @contextmanager
    def _named_errors(self) -> Iterator[None]:
        try:
            yield
        except SetupError as error:
            if not (isinstance(error, IncompleteProblem) or str(error).startswith(self._kind)):
                error.args = (f"{self._kind}: {error}",)
            raise


def _implied_integers(plan: Plan) -> dict[str, Sequence[Any]]:
    found: dict[str, Sequence[Any]] = {}
    for own in (own for own in plan.solvers.values() if own.has_users_driver):
        entries = own.functions.analysis.variables.tolist()
        found |= integers_of(own.problem.driver, plan.model.structure, entries)
    return found
