"""The model's systems and variables as plain data, from whichever ranks hold them."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.core.component import Component
from openmdao.core.system import System
from openmdao.utils.shell_proc import DEV_NULL

from openmdao_atc.executors.ranks import Ranks
from openmdao_atc.model.hooks.error_files import DEFAULT_ERROR_FILE, EXTERNAL_CODES
from openmdao_atc.model.hooks.opaque import Opaque, local_name
from openmdao_atc.model.structure.description import Exposure, Solves
from openmdao_atc.model.structure.targets import Target, source_of

#: The methods by which OpenMDAO runs and differentiates a system.
STEPS = ("_solve_nonlinear", "_apply_nonlinear", "_linearize", "_solve_linear", "_apply_linear")


@dataclass(frozen=True)
class Part:
    """A Group or a component."""

    path: str
    kind: str
    #: The ranks that hold it, and whether one of them can run it alone.
    ranks: frozenset[int]
    is_portable: bool
    #: None for a component.
    children: tuple[str, ...] | None
    is_parallel: bool
    #: What its nonlinear solver converges, and what its linear one does.
    solves: Solves
    solves_linear: Solves
    #: That solver is the user's own code.
    has_users_solver: bool
    #: Its linear solver factorizes the partials of all that is below it.
    assembles: bool
    approximates: bool
    observed: bool
    #: A Group with steps of its own around its children's, as an MPhys scenario changes folder.
    wraps: bool
    # The rest is for components.
    is_independent: bool = False
    is_private: bool = False
    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    discrete_inputs: tuple[str, ...] = ()
    needs_solver: bool = False
    #: Pairs of (output, input or state that it depends on).
    dependencies: tuple[tuple[str, str], ...] = ()
    is_matrix_free: bool = False
    is_implicit: bool = False
    has_solve_linear: bool = False
    #: Only its `solve_linear` knows how its residuals depend on its states.
    hides_states: bool = False
    declares_partials: bool = True
    has_differences: bool = False
    #: Unlike OpenMDAO's own formulas and tables, it may keep data in files.
    runs_users_code: bool = False
    always_runs: bool = False
    #: For an external code: its command, and the files that it declares.
    is_external: bool = False
    command: str = ""
    files_read: tuple[str, ...] = ()
    files_written: tuple[str, ...] = ()


def is_unconnected(source: str) -> bool:
    """Whether OpenMDAO has made this output up, for inputs that the user connected to nothing."""
    return source.startswith("_auto_ivc.")


class Inventory:
    def __init__(
        self,
        problem: om.Problem,
        ranks: Ranks,
        exposure: Exposure | None,
        targets: tuple[Target, ...] = (),
    ) -> None:
        self.exposure = exposure
        root = self.root = problem.model
        self.targets = targets
        self.targeted = {source_of(root, target) for target in targets}
        self.ranks, self.is_spread = ranks, ranks.size > 1
        #: The systems on this rank.
        self.systems: dict[str, System] = {
            system.pathname: system for system in root.system_iter(include_self=True, recurse=True)
        }
        self.source_of: dict[str, str] = root._conn_global_abs_in2out
        self.metadata: dict[str, dict[str, dict[str, Any]]] = root._var_allprocs_abs2meta
        paths = [path for path, *_ in root._outputs.ranges()]
        if self.is_spread:  # As they would be on one rank.
            paths = sorted(self.metadata["output"], key=lambda path: path.split(".")[:-1])
        #: Of every continuous output, over all ranks.
        self.sizes = {path: int(self.metadata["output"][path]["global_size"]) for path in paths}
        driver = problem.driver
        self.design, self.responses = (
            {meta["source"] for meta in declared.values()} & self.sizes.keys()
            for declared in (driver._designvars, driver._cons | driver._objs)
        )
        #: The size of each discrete design variable, by its source.
        self.discrete_design: dict[str, int] = {}
        for meta in driver._designvars.values():
            if (source := meta["source"]) not in self.sizes:
                value = self.discrete_value(source)
                size = value.size if isinstance(value, np.ndarray) else 1
                self.discrete_design[source] = max(ranks.exchange("discrete", size))
        self.responses |= self.targeted
        if exposure:
            self.design |= set(exposure.inputs.values())
            self.responses |= set(exposure.outputs.values())
        self.teams = {p: s for p, s in self.systems.items() if isinstance(s, Opaque)}
        for path, team in self.teams.items():
            sources = (self.source_of[f"{path}.{local_name(p)}"] for p in team.interface.inputs)
            self.design |= set(filter(is_unconnected, sources))
        self.design_size, self.response_size = (
            sum(meta["global_size"] or 0 for meta in declared.values())
            for declared in (driver._designvars, driver._cons | driver._objs)
        )
        self.response_size += sum(self.sizes[source] for source in self.targeted)
        self.design_size += sum(self.discrete_design.values()) - sum(
            meta["global_size"] or 0
            for meta in driver._designvars.values()
            if meta["source"] in self.discrete_design
        )
        self.mode: str = root._problem_meta["mode"]
        self.parts = self._gather()
        for path, system in self.systems.items():
            if system.comm.size == len(self.parts[path].ranks) > 1:
                ranks.among(self.parts[path].ranks, system.comm)

    def discrete_value(self, path: str) -> Any:
        """Of that discrete output, or None where it is on other ranks."""
        owner, _, name = path.rpartition(".")
        return self.systems[owner]._discrete_outputs[name] if owner in self.systems else None

    def is_distributed(self, path: str, io: str = "output") -> bool:
        return self.is_spread and bool(self.metadata[io][path]["distributed"])

    def offset(self, path: str) -> int:
        """Where this rank's share of an output begins."""
        return int(
            self._shares(path, "output")[: self.ranks.rank].sum() * self.is_distributed(path)
        )

    def speaks_for(self, path: str, io: str) -> bool:
        """Whether this rank's value of a variable counts in a sum over the ranks."""
        if not self.is_spread or self.is_distributed(path, io):
            return True
        return bool(np.argmax(self._shares(path, io) > 0) == self.ranks.rank)

    def below(self, path: str) -> list[Part]:
        """That system and all inside it, in the order in which they run."""
        part = self.parts[path]
        return [part, *(inner for child in part.children or () for inner in self.below(child))]

    def above(self, path: str) -> list[Part]:
        """The Groups that hold that system, from the root down."""
        ends = [k for k, letter in enumerate(path) if letter == "."]
        return [self.parts[path[:k]] for k in [0, *ends]] if path else []

    def is_solved_above(self, path: str) -> bool:
        """Whether a Group's linear solver needs no exact solve of this system's own."""
        return any(part.solves_linear is Solves.EVERYTHING for part in self.above(path))

    def _shares(self, path: str, io: str) -> Any:
        return self.root._var_sizes[io][:, self.root._var_allprocs_abs2idx[path]]

    def _gather(self) -> dict[str, Part]:
        own = {path: _describe(system, self.ranks) for path, system in self.systems.items()}
        parts: dict[str, Part] = {}
        for theirs in self.ranks.exchange("inventory", own):
            for path, part in theirs.items():
                if known := parts.get(path):
                    part = replace(
                        known,
                        ranks=known.ranks | part.ranks,
                        is_portable=known.is_portable and part.is_portable,
                        observed=known.observed or part.observed,
                    )
                parts[path] = part
        return parts


def iterates(system: System) -> bool:
    solver = system._nonlinear_solver
    return solver is not None and not isinstance(solver, om.NonlinearRunOnce)


def _describe(system: System, ranks: Ranks) -> Part:
    nonlinear, linear = system._nonlinear_solver, system._linear_solver
    solves = Solves.EVERYTHING if iterates(system) else Solves.NOTHING
    if isinstance(nonlinear, om.NonlinearBlockGS | om.NonlinearBlockJac):
        solves = Solves.CYCLES
    solves_linear = Solves.EVERYTHING
    if linear is None or isinstance(linear, om.LinearRunOnce):
        solves_linear = Solves.NOTHING
    elif isinstance(linear, om.LinearBlockGS | om.LinearBlockJac):
        solves_linear = Solves.CYCLES
    is_group = isinstance(system, om.Group)
    return Part(
        path=system.pathname,
        kind=type(system).__name__,
        ranks=frozenset([ranks.rank]),
        is_portable=ranks.size == 1 or (not is_group and _is_portable(system)),
        children=_children(system) if is_group else None,
        is_parallel=isinstance(system, om.ParallelGroup),
        solves=solves,
        solves_linear=solves_linear,
        has_users_solver=isinstance(linear, om.LinearUserDefined),
        assembles=isinstance(linear, om.DirectSolver),
        approximates=is_group and (system._owns_approx_jac or not system._use_derivatives),
        observed=bool(system._rec_mgr._recorders or (is_group and nonlinear._rec_mgr._recorders)),
        wraps=is_group and any(getattr(type(system), s) is not getattr(om.Group, s) for s in STEPS),
        **({} if is_group else _of_component(system)),
    )


def _children(group: om.Group) -> tuple[str, ...]:
    names = [system.name for system in group._subsystems_myproc]
    if len(names) < len(group._subsystems_allprocs):
        # OpenMDAO has put them in the order of their ranks, which must not change the cut.
        added = list(group._static_subsystems_allprocs)
        names = sorted(group._subsystems_allprocs)
        names = added if sorted(added) == names else names
    return tuple(f"{group.pathname}.{name}".lstrip(".") for name in names)


def _runs_users_code(system: Component) -> bool:
    """OpenMDAO's own formulas, sums and tables are known to use no file and no other rank."""
    kind = type(system)
    is_stock = kind.__module__.startswith(("openmdao.core", "openmdao.components"))
    if not is_stock and isinstance(system, om.ExecComp | om.IndepVarComp):
        is_stock = kind.compute.__module__.startswith("openmdao.co")
    wrappers = ("External", "Func", "Jax", "Submodel")
    return not is_stock or any(word in kind.__name__ for word in wrappers)


def _is_portable(system: Component) -> bool:
    """Whether one rank can run it alone. Any code of the user's may wait for the other ranks."""
    colours = system._coloring_info.dynamic and not isinstance(system, om.ExecComp)
    if colours or system._run_root_only() or system._num_par_fd > 1:
        return False
    return not (system._rec_mgr._recorders or system._has_distrib_vars or _runs_users_code(system))


def _of_external_code(system: Component) -> dict[str, Any]:
    options = system.options

    def paths(*files: object) -> tuple[str, ...]:
        named = (os.fspath(file) for file in files if isinstance(file, str | os.PathLike))
        unshared = os.devnull, DEV_NULL, DEFAULT_ERROR_FILE  # Each process has its own of the last.
        return tuple(os.path.realpath(name) for name in named if name not in unshared)

    return {
        "is_external": True,
        "command": str([options[key] for key in options if key.startswith("command")]),
        "files_read": paths(*options["external_input_files"], system.stdin),
        "files_written": paths(*options["external_output_files"], system.stdout, system.stderr),
    }


def _of_component(system: Component) -> dict[str, Any]:
    outputs, inputs = system._var_abs2meta["output"], system._var_abs2meta["input"]
    implicit = isinstance(system, om.ImplicitComponent)
    declared = [key for key in system._subjacs_info if key[0] in outputs]
    solves_itself = implicit and (
        getattr(system.solve_linear, "__func__", None) is not om.ImplicitComponent.solve_linear
        or isinstance(system._linear_solver, om.LinearUserDefined)
    )
    # With solve_linear, OpenMDAO needs no partials of the residuals with respect to the states.
    is_opaque = solves_itself and not outputs.keys() <= {wrt for _, wrt in declared}
    has_none = all(of == wrt for of, wrt in declared)
    if system.matrix_free or is_opaque or has_none:
        declared = [(o, w) for o in outputs for w in [*inputs, *(outputs if implicit else [o])]]
    is_external = isinstance(system, EXTERNAL_CODES)
    methods = {meta.get("method") for meta in system._subjacs_info.values()}
    return (_of_external_code(system) if is_external else {}) | {
        "has_differences": "fd" in methods and system._num_par_fd == 1,
        "runs_users_code": _runs_users_code(system),
        "declares_partials": bool(system.matrix_free) or not has_none,
        "always_runs": system.options["always_opt"],
        "is_independent": isinstance(system, om.IndepVarComp),
        "is_private": isinstance(system, Opaque),
        "inputs": tuple(inputs),
        "outputs": tuple(outputs),
        "discrete_inputs": tuple(f"{system.pathname}.{name}" for name in system._discrete_inputs),
        "needs_solver": implicit and not system._has_solve_nl and not iterates(system),
        "dependencies": tuple(declared),
        "is_matrix_free": bool(system.matrix_free),
        "has_solve_linear": solves_itself,
        "hides_states": is_opaque and not system.matrix_free,
        "is_implicit": implicit,
    }
