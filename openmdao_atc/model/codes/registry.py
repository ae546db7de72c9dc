"""All of a model's codes during a run: what is known of each, and which process may run it."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import openmdao.api as om

from openmdao_atc.codes.code import Code
from openmdao_atc.codes.site import Run
from openmdao_atc.executors.ranks import Ranks
from openmdao_atc.model.codes.ledger import Ledger, Memory
from openmdao_atc.model.codes.partials import Approximations
from openmdao_atc.model.hooks.replacing import replaced
from openmdao_atc.model.structure.description import Structure
from openmdao_atc.model.structure.wiring import Wiring
from openmdao_atc.numerics.arrays import Mask, Vector
from openmdao_atc.numerics.graphs import reachable

Result = TypeVar("Result")
# Of a Group with more codes than this, only the Group is named.
_NAMED = 3


class Codes:
    def __init__(self, structure: Structure, wiring: Wiring) -> None:
        self._structure, self._wiring, self._parts = structure, wiring, wiring.inventory.parts
        components = structure.components
        #: Those that one process holds by itself, by path.
        self._own = {
            c.path: k
            for k, c in enumerate(components)
            if not (c.block or c.is_private)
            and c.path in wiring.systems
            and wiring.systems[c.path].comm.size == 1
        }
        #: The paths of the codes.
        self.paths = {
            path
            for path, k in self._own.items()
            if self._parts[path].is_external or (k in structure.active and components[k].is_code)
        }
        #: Per entry: whether choices move it, and no other design variable does.
        self.follows_choices = _follows_choices(structure)
        #: Set while all ranks run the same part of the model, with each component's owner.
        self._shared: tuple[Ranks, Callable[[int], int]] | None = None
        #: Set during a run of the whole model, to the codes that have had their real run in it.
        self._have_run: set[str] | None = None
        self._is_strict = False
        self._approximations: dict[str, Approximations] = {}
        self._known: dict[str, Code] = {}
        self.begin([frozenset(range(len(components)))])

    def begin(
        self, elements: Iterable[Set[int]], limits: Mapping[str, tuple[int, str]] | None = None
    ) -> None:
        """Forget all runs, since the user may have changed what a code does."""
        structure, self.ledger, self._reported = self._structure, Ledger(), set[str]()
        self.ledger.limits, self.ledger.reserve, self._known = dict(limits or {}), 1, {}
        sources = [set(component.file_sources) for component in structure.components]
        for members in elements:
            for together in structure.differenced_together:
                chain = sorted(together & members)
                for writer, reader in pairwise(chain):
                    sources[reader].add(writer)
        is_explicit = {k: p for p, k in self._own.items() if not self._parts[p].is_implicit}
        for reader in (k for k in is_explicit if sources[k]):
            writers = sorted(reachable(sources[reader], sources) & is_explicit.keys())
            self.ledger.writers[is_explicit[reader]] = [is_explicit[k] for k in writers]

    @contextmanager
    def watched(self) -> Iterator[None]:
        ledger, systems, structure = self.ledger, self._wiring.systems, self._structure
        recalling = self.paths | ledger.limits.keys()
        in_files = {*ledger.writers, *(p for own in ledger.writers.values() for p in own)}
        with ExitStack() as stack:
            for path in recalling & systems.keys():
                ledger.count(systems[path], stack)
            for path, k in self._own.items():
                system, part = systems[path], self._parts[path]
                if not part.is_implicit and (path in recalling or path in in_files):
                    ledger.remember(system, path in recalling, stack)
                if system._has_approx and k in structure.active:
                    if path not in self._approximations:
                        own = Approximations(system, structure, self._wiring, self)
                        self._approximations[path] = own
                    takes_over = path in self.paths and not system._coloring_info.use_coloring()
                    self._approximations[path].install(takes_over, stack)
                if path in recalling or path in in_files:
                    self._keep_to_one_process(system, stack)
            yield

    @contextmanager
    def whole_run(self, is_strict: bool) -> Iterator[None]:
        """Each code really runs once. If `is_strict`, no run beside a failed one stands in."""
        self._have_run, self._is_strict = set(), is_strict
        try:
            yield
        finally:
            self._have_run, self._is_strict = None, False

    @contextmanager
    def shared_by(self, ranks: Ranks, owner: Callable[[int], int]) -> Iterator[None]:
        """All these ranks make the same calls. Only a code's owner runs it, and tells the rest."""
        self._shared = (ranks, owner) if ranks.size > 1 else None
        try:
            yield
        finally:
            self._shared = None

    def on_owner(self, path: str, job: Callable[[], Result]) -> Result:
        return self._on_owners([path], lambda _: job())[0]

    def _on_owners(self, paths: list[str], job: Callable[[str], Result]) -> list[Result]:
        """The owners work at the same time, each through its own codes in this order."""
        if not (shared := self._shared):
            return list(map(job, paths))
        ranks, owner = shared
        firsts = ([*self.ledger.writers.get(path, ()), path][0] for path in paths)
        holders = {k: frozenset([owner(self._own[first])]) for k, first in enumerate(firsts)}
        self._shared = None
        try:
            return list(ranks.each("code", holders, lambda k: job(paths[k])).values())
        finally:
            self._shared = shared

    def revise(self, structure: Structure) -> None:
        """Other choices are discrete now, so the codes have other inputs to difference."""
        self._structure, self._known = structure, {}
        for own in self._approximations.values():
            own.leave_out(structure.is_discrete)

    def refresh_files(self) -> None:
        """Run each code whose last real run was at other inputs than it holds now."""
        paths = [path for path in self._own if path in self.ledger.memories]
        self._on_owners(paths, lambda path: self.ledger.catch_up(self._wiring.systems[path]))

    def code(self, name: str, watched: Mask) -> Code:
        if name not in self._known:
            self._known[name] = Code(watched)
        return self._known[name]

    def noise_of(self, name: str) -> Vector | None:
        return self._known[name].noise if name in self._known else None

    def noisy_in_loops(self) -> list[str]:
        looping = (path for path in self.paths if self._structure.loops[self._own[path]])
        return [path for path in looping if path in self._known and self._known[path].noise.any()]

    def blamed(self, name: str) -> str:
        """In words, the codes that may be behind the noise of that system, or of "the model"."""
        structure = self._structure
        node = structure.nodes.get(name, structure.root)
        inside = (structure.components[k] for k in sorted(node.components & structure.active))
        codes = [f"'{own.path}'" for own in inside if own.is_code]
        if 0 < len(codes) <= _NAMED:
            return " or ".join(codes)
        return f"'{node.path}'" if node.path else "the model"

    def answer(self, name: str, code: Code, run: Run, x: Vector) -> Vector | None:
        is_first = self._have_run is not None and name not in self._have_run
        if self._have_run is not None:
            self._have_run.add(name)
        may_estimate = not (is_first or self._wiring.inventory.is_spread)
        return code.value(run, x, may_estimate, may_detour=not self._is_strict)

    @property
    def has_detoured(self) -> bool:
        return any(code.has_failed for code in self._known.values())

    def suspect(self) -> bool:
        """Have the noise measured in full of all that are taken for clean. False if none is."""
        clean = [code for code in self._known.values() if not code.is_measured]
        for code in clean:
            code.is_suspect = True
        return bool(clean)

    def report_steps(self, name: str, code: Code, label: Callable[[int], str]) -> None:
        if code.stairs.noise.any() and f"{name} stairs" not in self._reported:
            self._reported.add(f"{name} stairs")
            om.issue_warning(
                f"The outputs of {self.blamed(name)} move in jumps of up to "
                f"{2 * code.stairs.noise.max():.0e} as '{label(code.stairs.inputs[0])}' changes, "
                "which count as noise. If that is a count, list its values in choices. Otherwise "
                "let the code give more digits.",
                category=om.DerivativesWarning,
            )
        if code.replaced and name not in self._reported:
            self._reported.add(name)
            k, asked, step = code.replaced
            cause = f"its outputs are noisy by up to {code.noise.max():.0e}"
            om.issue_warning(
                f"The difference steps of {self.blamed(name)} are replaced, since "
                f"{cause if code.noise.any() else 'they give wrong slopes'}. In '{label(k)}' the "
                f"step is now about {step:.0e}, and not {asked:.0e}.",
                category=om.DerivativesWarning,
            )

    def most_runs(self, paths: Iterable[str]) -> int:
        return max((self.ledger.counts[path] for path in paths), default=0)

    def export(self, paths: Iterable[str], names: Iterable[str]) -> tuple[Any, ...]:
        """What another process needs, to run these components from now on."""
        ledger, paths = self.ledger, list(paths)
        return (
            {path: ledger.counts[path] for path in paths},
            {
                path: Memory(ledger.memories[path].answers)
                for path in paths & ledger.memories.keys()
            },
            {name: self._known[name] for name in {*paths, *names} & self._known.keys()},
            self._reported,
        )

    def take_over(self, exported: tuple[Any, ...]) -> None:
        counts, memories, known, reported = exported
        dict.update(self.ledger.counts, counts)
        self.ledger.memories |= memories
        self._known |= known
        self._reported |= reported

    def _keep_to_one_process(self, system: Any, stack: ExitStack) -> None:
        def on_owner(step: Callable[[], None]) -> Callable[[], None]:
            def job() -> tuple[Vector, Vector]:
                step()
                return system._outputs.asarray(), system._residuals.asarray()

            def run() -> None:
                if not self._shared or system._discrete_outputs:
                    return step()
                found = self.on_owner(system.pathname, job)
                system._outputs.asarray()[:], system._residuals.asarray()[:] = found

            return run

        for name in ("_solve_nonlinear", "_apply_nonlinear"):
            stack.enter_context(replaced(system, name, on_owner(getattr(system, name))))


def _follows_choices(structure: Structure) -> Mask:
    mask = np.zeros(structure.producer.size, bool)
    if structure.choices:
        is_free = structure.is_design.copy()
        is_free[structure.chosen] = False
        first = [k for k, own in enumerate(structure.components) if is_free[own.reads].any()]
        moved = reachable([*first, *structure.private], structure.consumers)
        mask[np.r_[structure.chosen, structure.outputs_of(structure.varying - moved)]] = True
    return mask
