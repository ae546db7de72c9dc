"""The set-up, which the three drivers share: from a problem and the options to a `Plan`."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, ClassVar

import openmdao.api as om

from openmdao_atc.coordination.plan import Plan
from openmdao_atc.decomposition.cut import make_cut
from openmdao_atc.decomposition.layout import Layout
from openmdao_atc.decomposition.links import Linkage
from openmdao_atc.decomposition.selection import select
from openmdao_atc.drivers.options import declare_shared_options
from openmdao_atc.drivers.restarting import Restart
from openmdao_atc.elements.genetic import integers_of
from openmdao_atc.errors import SetupError
from openmdao_atc.executors.ranks import Ranks
from openmdao_atc.model.execution.view import Model
from openmdao_atc.model.hooks.driver import InPlaceDriver, targets_of
from openmdao_atc.model.hooks.problems import keep_whole, ranks_of, silence
from openmdao_atc.model.structure.description import Structure
from openmdao_atc.model.structure.formulation import IncompleteProblem
from openmdao_atc.model.structure.sealing import Wishes
from openmdao_atc.protocol.outcome import Round
from openmdao_atc.reporting.coordination_problem import CoordinationProblem
from openmdao_atc.reporting.fit import what_changed
from openmdao_atc.reporting.outline import identity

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


class PlanningDriver(InPlaceDriver):
    #: The public class's name, which stays the same in a user's subclass.
    _kind: ClassVar[str]
    #: Options that change the subproblems.
    _structural_options: ClassVar[tuple[str, ...]] = ("subsystems", "subdriver")
    #: Functions of several elements are relaxed, instead of given an element of their own.
    _relaxes_coupling: ClassVar[bool] = False

    _uncopied: ClassVar[tuple[str, ...]] = ("_model", "_plan", "_coordination", "_restart", "_host")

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

    def cleanup(self) -> None:
        """Close the recorders, those of the subproblems too."""
        super().cleanup()
        if self._plan:
            self._plan.close_recorders()
        if self._coordination:
            self._coordination.problem.cleanup()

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
        self._host = problem  # OpenMDAO's reference is weak, and a study needs only the driver.
        keep_whole(problem, lambda: problem.driver is self and self.options["run_parallel"])

    def _when_set_up(self, problem: om.Problem) -> None:
        self._implied = {}
        # A wrong path or target is refused now. A missing objective only matters in a run.
        # A spread model is read now too, while all ranks are sure to take part.
        given = self.options["subsystems"]
        if (given is not None or targets_of(self) or self._is_spread) and self._has_formulation:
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
        targets = targets_of(self)
        is_known = model is not None and model.is_current(problem, lists, targets)
        if not (model and is_known) or (model.depends_on_cut and repr(given) != self._sealed_for):
            model, self._sealed_for = Model(problem, wishes, None, lists, targets), repr(given)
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

    def _warn(self, advice: str) -> None:
        om.issue_warning(advice, prefix=self._kind, category=om.DriverWarning)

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
    solvers = plan.solvers
    for element in plan.layout.elements:
        if (own := solvers.get(element.name)) and own.has_users_driver:
            entries = element.variables.tolist()
            found |= integers_of(own.problem.driver, plan.model.structure, entries)
    return found
