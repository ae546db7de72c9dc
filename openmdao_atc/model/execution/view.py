"""The whole model: its values, and one run with the user's own solvers."""

from collections.abc import Callable, Iterator, Set
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from traceback import walk_tb

import numpy as np
import openmdao.api as om
from openmdao.core.component import Component

from openmdao_atc.errors import AnalysisFailure, OutOfRuns, SetupError
from openmdao_atc.executors.ranks import Ranks
from openmdao_atc.model.codes.ledger import FAILURES
from openmdao_atc.model.codes.registry import Codes
from openmdao_atc.model.execution.outside import OutsideLoop
from openmdao_atc.model.execution.relay import Piece, Relay
from openmdao_atc.model.execution.runner import Runner
from openmdao_atc.model.hooks.guards import Meter, guarded
from openmdao_atc.model.structure.choices import Lists
from openmdao_atc.model.structure.description import Exposure, Node, Rows
from openmdao_atc.model.structure.formulation import read_rows, read_target_rows
from openmdao_atc.model.structure.inventory import Inventory
from openmdao_atc.model.structure.sealing import Sealing, Wishes, is_costly
from openmdao_atc.model.structure.sequence import Sequence, is_self_contained
from openmdao_atc.model.structure.survey import survey
from openmdao_atc.model.structure.targets import Target, source_of
from openmdao_atc.model.structure.wiring import Wiring
from openmdao_atc.numerics.arrays import Vector

# What direct solvers say, as a RuntimeError, at a point where the model breaks down.
_NUMERICAL_TROUBLE = ("singular", "nan entries", "not full rank", "identical rows")


@dataclass(frozen=True)
class Snapshot:
    #: Per entry.
    outputs: Vector
    #: This rank's own vectors.
    live: Vector
    inputs: Vector
    residuals: Vector


class Model:
    def __init__(
        self,
        problem: om.Problem,
        wishes: Wishes | None = None,
        exposure: Exposure | None = None,
        lists: Lists | None = None,
        targets: tuple[Target, ...] = (),
    ) -> None:
        """No block is sealed across the cut that `wishes` gives."""
        self.root = problem.model
        inventory = self.inventory = Inventory(problem, Ranks(self.root.comm), exposure, targets)
        sealing = Sealing(inventory, wishes) if is_costly(inventory) else None
        self.depends_on_cut = sealing is not None
        self.wiring = Wiring(inventory, sealing.hidden() if sealing else set())
        self.structure = survey(
            problem, self.wiring, sealing.blocks() if sealing else (), lists or {}
        )
        self.wiring.discrete.know(self.structure.choices)
        self.values = self.wiring.outputs
        #: The ranks that share the whole model's work, and per component those of its elements.
        self.ranks = inventory.ranks
        self.owners: dict[int, frozenset[int]] = {}
        #: Path of a component -> the analysis that last ran it, since elements can share one.
        self.last_user: dict[str, object] = {}
        #: Path of a block -> the derivative modes that it has been tried in, and whether they work.
        self.modes: dict[str, dict[str, bool]] = {}
        self.meter = Meter()
        # OpenMDAO's relevance knows only the responses that are declared in the model.
        self.uses_relevance = self.root._relevance._active is not False and not (
            exposure or targets
        )
        self.in_use = False
        self._runners: dict[str, Runner] = {}
        self.codes = Codes(self.structure, self.wiring)
        self.outside = OutsideLoop(self.structure, self.wiring)
        self._read()

    @property
    def is_spread(self) -> bool:
        """Whether OpenMDAO has spread the model over ranks."""
        return self.inventory.is_spread

    def is_current(self, problem: om.Problem, lists: Lists, targets: tuple[Target, ...]) -> bool:
        """False after another `setup`, or once a bound, scaler, list or target has changed."""
        if problem.model._outputs is not self.wiring.vector:
            return False
        if {source_of(self.root, target) for target in targets} != self.inventory.targeted:
            return False
        structure = self.structure
        known = structure.design, structure.constraints, structure.objectives, structure.targets
        *rows, choices = read_rows(problem, self.wiring, lists)
        rows.append(read_target_rows(self.wiring, targets))
        return choices == structure.choices and all(
            np.array_equal(value, vars(old)[key])
            for old, new in zip(known, rows)
            for key, value in vars(new).items()
        )

    def restated(self, objectives: Rows, constraints: Rows, targets: Rows) -> "Model":
        """With other weights and limits on the same responses. It shares all values and codes."""
        other = copy(self)
        other.structure = replace(
            self.structure, objectives=objectives, constraints=constraints, targets=targets
        )
        return other

    def mark_flat(self, entries: Set[int]) -> bool:
        """From now on these choices, and no others, are flat. Returns whether that is news."""
        choices = self.structure.choices
        if entries == {choice.entry for choice in choices if choice.is_flat}:
            return False
        marked = tuple(replace(choice, is_flat=choice.entry in entries) for choice in choices)
        self.structure = replace(self.structure, choices=marked)
        self.codes.revise(self.structure)
        return True

    def runner(self, node: Node) -> Runner:
        if node.path not in self._runners:
            self._runners[node.path] = Runner(self.structure, self.wiring, node)
        return self._runners[node.path]

    def solver_of(self, node: Node) -> Callable[[], None]:
        """Runs that node alone, and gives its outputs to all of its ranks."""
        piece = Piece(node.components, node.ranks, self.runner(node).run)
        relay = Relay(self.structure, self.wiring, [piece])
        return lambda: relay.run(self.crew(node.ranks))

    def crew(self, holders: frozenset[int]) -> Ranks:
        """The ranks that must work with this one. If no `holders` are needed, it is alone."""
        ranks = self.inventory.ranks
        return ranks.among(holders or frozenset([ranks.rank]))

    def everywhere(self, sequence: Sequence) -> Sequence:
        """The same, for all ranks to run, and to get the results of."""
        return replace(sequence, ranks=self.inventory.ranks.members) if sequence.ranks else sequence

    def snapshot(self) -> Snapshot:
        wiring, outputs = self.wiring, self.values.copy()
        live = wiring.live.copy() if wiring.is_mirror else outputs
        return Snapshot(outputs, live, wiring.inputs.copy(), wiring.residuals.copy())

    def restore(self, snapshot: Snapshot) -> None:
        wiring = self.wiring
        wiring.live[:], wiring.outputs[:] = snapshot.live, snapshot.outputs
        wiring.inputs[:], wiring.residuals[:] = snapshot.inputs, snapshot.residuals
        self.last_user.clear()

    def publish(self) -> None:
        """Let the user and the recorders see `values`."""
        self.wiring.push(np.r_[self.wiring.held, self.structure.chosen])

    def feed_fields(self) -> None:
        """Do the transfers of hidden constants, which usually the first whole run has done."""
        if self.wiring.is_mirror:
            self.publish()
            self.wiring.transfer()

    @contextmanager
    def in_place(self) -> Iterator[None]:
        """Let analyses change the model's values, with relevance off so that nothing is skipped."""
        self._read()
        self.in_use = True
        try:
            with (
                self.root._relevance.active(False),
                guarded(self.inventory, self.meter),
                self.codes.watched(),
                self.outside.skipped(),
            ):
                yield
        finally:
            self.in_use = False
            self.publish()

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Like `in_place`, but outside a run the user's values are put back afterwards."""
        if self.in_use:
            yield
            return
        with self.in_place():
            snapshot = self.snapshot()
            try:
                yield
            finally:
                self.restore(snapshot)

    def run(self, everywhere: bool = False, is_probe: bool = False) -> None:
        """Solve the whole model, starting from the values that it holds.

        Ranks that each hold all of it share the work, unless it is to be run `everywhere`. Only
        in a probe may a code's run beside the design stand in for one that fails.
        """
        structure, root = self.structure, self.structure.root
        self.last_user.clear()
        is_shared = self.owners and not (everywhere or self.is_spread) and self._may_be_split()
        pieces = list(self._pieces(root)) if is_shared else [self._piece(root, self.ranks.members)]
        with as_failure(), self.codes.whole_run(is_strict=not is_probe):
            Relay(structure, self.wiring, pieces).run(self.ranks)
        for entry in structure.matters[~np.isfinite(self.values[structure.matters])]:
            raise AnalysisFailure(f"'{structure.label(entry)}' is {self.values[entry]}")

    def run_once(self, components: Set[int]) -> None:
        """Run only these, in order, and with no solver above them."""
        structure = self.structure
        nodes = (structure.nodes[structure.components[k].path] for k in sorted(components))
        self.last_user.clear()
        with as_failure(), self.codes.whole_run(is_strict=True):
            for node in nodes:
                self._solve(node, self.ranks.members)

    def run_finally(self) -> None:
        """Solve all of the model at the design that it holds, and leave the codes' files there.

        It may spend the run that each budget keeps back. After `AnalysisFailure` or `OutOfRuns`,
        the values are as they were before.
        """
        before = self.snapshot()
        self.codes.ledger.reserve, self.outside.runs_after = 0, True
        try:
            self.run(everywhere=True)
        except (AnalysisFailure, OutOfRuns):
            self.restore(before)
            for path in self.codes.ledger.memories:
                self.runner(self.structure.nodes[path]).feed()
            self._refresh_files()
            raise
        self._refresh_files()

    def _refresh_files(self) -> None:
        with self.codes.shared_by(Ranks() if self.is_spread else self.ranks, self.owner):
            self.codes.refresh_files()

    def _may_be_split(self) -> bool:
        discrete = any(component.discrete_sources for component in self.structure.components)
        return not discrete and is_self_contained(self.structure, self.structure.root)

    def _pieces(self, node: Node) -> Iterator[Piece]:
        everyone = self.ranks.members
        crews = {self.owners.get(k, everyone) for k in node.components & self.structure.active}
        if len(crews) > 1 and not node.is_special:
            for child in node.children:
                yield from self._pieces(child)
        elif node.components:
            yield self._piece(node, crews.pop() if len(crews) == 1 else everyone)

    def _piece(self, node: Node, holders: frozenset[int]) -> Piece:
        return Piece(node.components, holders, partial(self._solve, node, holders))

    def _solve(self, node: Node, holders: frozenset[int]) -> None:
        runner, is_repeated = (
            self.runner(node),
            holders == self.ranks.members and not self.is_spread,
        )
        with self.codes.shared_by(self.ranks if is_repeated else Ranks(), self.owner):
            runner.run()
            # On one rank, a value that is NaN is the better message.
            if self.ranks.size > 1 or np.isfinite(self.values[self.structure.matters]).all():
                runner.require_convergence()

    def owner(self, component: int) -> int:
        """The first rank of those whose elements have it."""
        return min(self.owners.get(component, [0]))

    def _read(self) -> None:
        """Take in the values that the user's model holds, on whichever rank."""
        wiring = self.wiring
        if wiring.is_mirror:
            own = wiring.held, wiring.live[wiring.spot[wiring.held]]
            for values in (own, wiring.discrete.read()):
                wiring.take_in(self.inventory.ranks.exchange("read", values))


@contextmanager
def as_failure() -> Iterator[None]:
    """Turn the errors that mean "not at this point" into `AnalysisFailure`. Others are bugs."""
    try:
        with np.errstate(all="ignore"):
            yield
    except SetupError:
        raise
    except FAILURES as error:
        raise AnalysisFailure(f"{type(error).__name__}: {error}") from error
    except RuntimeError as error:
        if any(phrase in str(error).lower() for phrase in _NUMERICAL_TROUBLE):
            raise AnalysisFailure(str(error)) from error
        raise


def culprit(error: BaseException) -> str | None:
    """The path of the innermost component in this error's traceback."""
    owners = (frame.f_locals.get("self") for frame, _ in walk_tb(error.__traceback__))
    return next(reversed([o.pathname for o in owners if isinstance(o, Component)]), None)


def name_element(error: Exception, name: str) -> None:
    """A bug in the user's code keeps its type and traceback, and gains the element's name."""
    if getattr(error, "_element", None):
        return
    error._element = name  # type: ignore[attr-defined]
    if error.args and isinstance(error.args[0], str):
        error.args = (f"In element '{name}': {error.args[0]}", *error.args[1:])
    else:
        error.add_note(f"In element '{name}'.")
