"""The private hooks of OpenMDAO's `Driver`, under names that the rest of the package can use."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from copy import deepcopy
from functools import partial
from typing import Any, ClassVar

import openmdao.api as om
from openmdao.core.constants import _SetupStatus
from openmdao.core.driver import Driver, DriverResult, RecordingDebugging, SaveOptResult

from openmdao_atc.model.hooks.replacing import replaced
from openmdao_atc.model.structure.targets import Target, read_targets

# A total Jacobian with more entries is not coloured for later runs: it would cost as much as a run.
_MOST_COLOURED = 100_000


class InPlaceDriver(Driver):
    """A driver that runs parts of the model itself."""

    iter_count: int
    _case_message = ""
    _cases_aside = 0

    #: Attributes that belong to one problem, and that a copy starts without.
    _uncopied: ClassVar[tuple[str, ...]] = ()

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        """OpenMDAO's options would drop those that can't be recorded."""
        other: Any = object.__new__(type(self))
        memo[id(self)] = other
        for name, value in vars(self).items():
            vars(other)[name] = None if name in self._uncopied else deepcopy(value, memo)
        for name, option in self.options._dict.items():
            other.options._dict.setdefault(name, dict(option))
        return other

    @property
    def _set_up_problem(self) -> om.Problem | None:
        """The problem, once it has had its final setup with this driver."""
        problem = self._problem() if self._problem else None
        ready = (
            problem
            and self._designvars is not None
            and problem._metadata["setup_status"] >= _SetupStatus.POST_FINAL_SETUP
        )
        return problem if ready else None

    @property
    def _has_formulation(self) -> bool:
        return bool((self._objs or targets_of(self)) and self._designvars)

    @property
    def _has_recorders(self) -> bool:
        return bool(self._rec_mgr._recorders)

    def _run(self) -> DriverResult:
        self._spare_optimizer_report()
        # The base class would also solve the model before and after, in parts.
        with SaveOptResult(self):
            self.result.success = not self.run()
        return self.result

    def _setup_driver(self, problem: om.Problem) -> None:
        # Our own errors about discrete design variables come later, when the driver is run.
        claim = self.supports._dict["integer_design_vars"]
        claimed, claim["val"] = claim["val"], True
        try:
            super()._setup_driver(problem)
        finally:
            claim["val"] = claimed
        self._when_set_up(problem)

    def _when_set_up(self, problem: om.Problem) -> None:
        """The design variables and responses are known."""

    def _set_problem(self, problem: om.Problem) -> None:
        super()._set_problem(problem)
        self._when_attached(problem)

    def _when_attached(self, problem: om.Problem) -> None:
        """The earliest point of `setup`."""

    def _setup_recording(self) -> None:
        self._start_recorders(super()._setup_recording)

    def _start_recorders(self, start: Callable[[], None]) -> None:
        start()

    @property
    def _own_problem(self) -> om.Problem:
        return self._problem()

    def _check_start(self) -> None:
        """As `invalid_desvar_behavior` asks."""
        with self._without_discrete_variables():
            self._check_for_invalid_desvar_values()

    def _without_discrete_variables(self) -> AbstractContextManager[Any]:
        known = self._problem().model._var_allprocs_abs2meta["output"]
        continuous = {k: meta for k, meta in self._designvars.items() if meta["source"] in known}
        return replaced(self, "_designvars", continuous)

    def _spare_optimizer_report(self) -> None:
        """It takes the mean of every design variable, and a name has none."""
        if not self._designvars_discrete:
            return
        for entry in getattr(self._problem().run_driver, "post_hooks", ()):
            if getattr(entry.hook, "__name__", "") == "opt_report":
                entry.hook = partial(_report_on_continuous, entry.hook)

    def _get_voi_val(self, *args: Any, **kwargs: Any) -> Any:
        """A discrete design variable may be more than an integer."""
        with replaced(self, "_designvars_discrete", []):
            return super()._get_voi_val(*args, **kwargs)

    def _find_feasible(self, *args: Any, **kwargs: Any) -> Any:
        self._forget_verdict()
        return super()._find_feasible(*args, **kwargs)

    def _forget_verdict(self) -> None:
        """The design is about to move, so what the last run said of it no longer holds."""

    def _print_design(self) -> None:
        """What `debug_print` asks for."""
        self._pre_run_model_debug_print()
        self._post_run_model_debug_print()

    def _write_scaling_report(self) -> None:
        """OpenMDAO writes it after the first dense total Jacobian, which a run never forms."""
        problem = self._problem()
        if "scaling" in problem._reports:
            path = problem.get_reports_dir(force=True) / "driver_scaling_report.html"
            self.scaling_report(outfile=str(path), show_browser=False, jac=False)

    def _get_name(self) -> str:
        return type(self).__name__

    @contextmanager
    def _iteration(self, number: int) -> Iterator[None]:
        """Cases recorded meanwhile, on any system or solver, belong to this driver iteration."""
        stack = self._recording_iter.stack
        depth = len(stack)
        self._recording_iter.push((self._get_name(), number))
        try:
            yield
        finally:
            while len(stack) > depth:
                self._recording_iter.pop()

    def _record_case(self, message: str) -> None:
        self._case_message = message
        self.record_iteration()
        self._case_message = ""

    def _record_aside(self, prefix: str) -> None:
        """A case of the model as it stands, which belongs to no run."""
        with replaced(self._recording_iter, "prefix", prefix), self._iteration(self._cases_aside):
            self.record_iteration()
        self._cases_aside += 1

    def _record_totals(self, number: int) -> None:
        """Add the whole model's derivatives to that iteration's case, if the user wants them."""
        is_recorded = self._has_recorders and self.recording_options["record_derivatives"]
        if is_recorded or "totals" in self.options["debug_print"]:
            count, self.iter_count = self.iter_count, number
            self._compute_totals()
            self.iter_count = count

    def _save_colouring(self) -> None:
        """The rounds need none, but a script may load it later. A large one would cost a run."""
        designs, responses = (
            sum(meta["global_size"] for meta in declared.values())
            for declared in (self._designvars, self._cons | self._objs)
        )
        if self._coloring_info.dynamic and designs * responses <= _MOST_COLOURED:
            self._own_problem.get_total_coloring(self._coloring_info, run_model=False)

    def _get_static_coloring(self) -> Any:
        try:
            return super()._get_static_coloring()
        except FileNotFoundError as error:
            advice = f"The colouring {error.filename} is missing. This driver goes on without it."
            om.issue_warning(advice, category=om.DerivativesWarning)
            self._coloring_info.static = None
            return None

    def _record_note(self, key: str, text: str) -> None:
        for recorder in self._rec_mgr._recorders:
            if isinstance(recorder, om.SqliteRecorder):
                recorder.record_viewer_data({key: text}, key)

    def _update_voi_meta(self, *args: Any) -> Any:
        sizes = super()._update_voi_meta(*args)
        self._before_recorders_start(self._problem())
        return sizes

    def _before_recorders_start(self, problem: om.Problem) -> None:
        """The earliest point of `final_setup`: no recorder has opened its file yet."""

    def _get_recorder_metadata(self, case_name: str) -> dict[str, Any]:
        return {**super()._get_recorder_metadata(case_name), "msg": self._case_message}


def targets_of(driver: Driver) -> tuple[Target, ...]:
    """Only our drivers have any."""
    return read_targets(driver.options["targets"]) if isinstance(driver, InPlaceDriver) else ()


def _report_on_continuous(report: Callable[..., None], problem: om.Problem, **options: Any) -> None:
    is_ours = isinstance(problem.driver, InPlaceDriver)
    with problem.driver._without_discrete_variables() if is_ours else nullcontext():
        report(problem, **options)


class ExtendedScipyDriver(om.ScipyOptimizeDriver):
    """With one more optimizer, `own_optimizer`, which a subclass runs."""

    iter_count: int
    own_optimizer = ""

    @property
    def is_own(self) -> bool:
        return bool(self.options["optimizer"] == self.own_optimizer)

    def _declare_options(self) -> None:
        super()._declare_options()
        own = self.own_optimizer
        self.options.declare("optimizer", own, types=str, desc=f"'{own}', or one of SciPy's.")

    def _get_name(self) -> str:
        return "SparseSQP" if self.is_own else str(super()._get_name())

    def _setup_driver(self, problem: om.Problem) -> None:
        super()._setup_driver(problem)
        if self.is_own:
            self.supports._read_only = False
            for kind in ("inequality", "equality", "two_sided"):
                self.supports[f"{kind}_constraints"] = True
            self.supports["gradients"], self.supports._read_only = True, True

    def _record_run(self, design: dict[str, Any]) -> None:
        """Run the model with these design variables, as one recorded iteration."""
        with RecordingDebugging(self._get_name(), self.iter_count, self):
            for name, value in design.items():
                self._problem().set_val(name, value)
            self._run_solve_nonlinear()
        self.iter_count += 1
