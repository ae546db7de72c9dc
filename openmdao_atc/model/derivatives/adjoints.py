"""A block's derivatives, by the model's own linear solvers: one solve per input or output."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from operator import methodcaller
from typing import Any

import numpy as np
import scipy.sparse as sp

from openmdao_atc.model.derivatives.partials import BlackBox, Leaf, Partials
from openmdao_atc.model.derivatives.preconditioned import solve_exactly
from openmdao_atc.model.execution.runner import Runner
from openmdao_atc.model.execution.view import Model
from openmdao_atc.model.structure.description import Node
from openmdao_atc.model.structure.sealing import NARROW
from openmdao_atc.numerics.arrays import (
    Indices,
    Matrix,
    Sparse,
    Vector,
    common,
    distinct,
    join,
    largest,
    locate,
    without,
)
from openmdao_atc.numerics.graphs import reachable

# The relative error in the dot-product test beyond which a mode counts as not implemented.
_MODES_AGREE = 1e-9


class AdjointBlock(BlackBox):
    def __init__(self, model: Model, node: Node) -> None:
        structure, self._runner = model.structure, model.runner(node)
        super().__init__(model, [node], node.components, model.solver_of(node))
        self._rows = self.outputs[structure.is_used[self.outputs]]
        self._columns = structure.reads_of(node.components)

    @property
    def gives_field(self) -> bool:
        """Whether to seed with the readers' partials, which takes fewer solves than its outputs."""
        is_looped = any(self.model.structure.loops[k] for k in self.components)
        return self.model.inventory.mode == "rev" and self._rows.size > NARROW and not is_looped

    def linearize(self) -> Partials:
        """At the point where the block ran last."""
        with self._linearized():
            if self._cheaper_mode() == "rev":
                matrix = self._solve("rev", sp.eye(self._rows.size, format="csr"))
            else:
                matrix = self._solve("fwd", sp.eye(self._columns.size, format="csr")).T
        return self._partials(self._rows, matrix)

    def pull_back(self, readers: Partials, wanted: Indices) -> Partials:
        """Its partials of the `wanted` entries, and the `readers`' chained to its inputs."""
        own, theirs = common(self._rows, wanted), distinct(readers.rows)
        if own.size + theirs.size >= self._rows.size:
            return Partials.merge([readers, self.linearize()])
        picks = Partials(own, own, np.ones(own.size)).block(own, self._rows)
        seeds = sp.vstack([picks, readers.block(theirs, self._rows)], format="csr")
        with self._linearized():
            return self._partials(np.r_[own, theirs], self._solve("rev", seeds))

    def _partials(self, rows: Indices, matrix: Matrix) -> Partials:
        i, j = np.nonzero(matrix)
        found = Partials(rows[i], self._columns[j], matrix[i, j])
        return Partials.merge([self.explicit_diagonal(), found])

    def _cheaper_mode(self) -> str:
        """The problem's mode, unless that is `auto` and the other is cheaper and proves correct."""
        model, counts = self.model, {"rev": self._rows.size, "fwd": self._columns.size}
        usual = model.inventory.mode
        other = "fwd" if usual == "rev" else "rev"
        if model.root._problem_meta["orig_mode"] != "auto" or counts[other] >= counts[usual]:
            return usual
        tried = model.modes.setdefault(self.path, {})
        if other not in tried:
            # The dot-product test. Code that lacks a mode may raise, do nothing, or ignore it.
            random, tried[other] = np.random.default_rng(0), False
            seeds = {mode: random.uniform(0.5, 1, (1, count)) for mode, count in counts.items()}
            known = self._solve(usual, sp.csr_matrix(seeds[usual])) * seeds[other]
            with suppress(Exception):
                found = self._solve(other, sp.csr_matrix(seeds[other])) * seeds[usual]
                scale = min(np.abs(known).sum(), np.abs(found).sum())
                tried[other] = bool(largest(found.sum() - known.sum()) < _MODES_AGREE * scale)
        return other if tried[other] else usual

    def _solve(self, mode: str, seeds: Sparse) -> Matrix:
        """Each seed times the Jacobian in reverse mode, and times its transpose in forward mode."""
        sweep = self._backwards if mode == "rev" else self._forwards
        width = (self._columns if mode == "rev" else self._rows).size

        count = seeds.shape[0]

        def work() -> Matrix:
            found = [sweep(seeds[k].toarray()[0]) for k in range(count)]
            return np.array(found).reshape(count, width)

        self.model.meter.linear_solves += count
        try:
            return np.sum(self.model.crew(self.holders).gather("derivatives", work), axis=0)
        finally:
            self._clear()

    # Both sweeps do what a LinearRunOnce above the systems would.

    def _backwards(self, seed: Vector) -> Vector:
        inputs, outputs, residuals = self._clear()
        edge, runner = self._edge, self._runner
        outputs[edge.row_spots] = -seed[edge.rows]
        with runner.scaled():
            given = [system._doutputs.asarray(copy=True) for system in runner.systems]
            for system, own in reversed(list(zip(runner.systems, given))):
                system._doutputs.set_val(0.0)
                if runner.parent:
                    runner.parent._transfer("linear", "rev", system.name)
                system._doutputs.set_val(own - system._doutputs.asarray())
                if is_inexact := system.pathname in self._inexact:
                    solve_exactly(system, "rev", self._total)
                else:
                    system._solve_linear("rev", frozenset(), edge.scopes[system.pathname])
                if is_inexact or system._iter_call_apply_linear():
                    system._apply_linear("rev", frozenset(), edge.scopes[system.pathname])
        of_inputs = inputs[edge.inputs] * edge.factors * edge.input_counts
        of_own = residuals[edge.own_spots] * edge.own_factors * edge.own_counts
        places = np.r_[edge.input_columns, edge.own_columns]
        return np.bincount(places, np.r_[of_inputs, of_own], self._columns.size)

    def _forwards(self, seed: Vector) -> Vector:
        inputs, outputs, residuals = self._clear()
        edge, runner = self._edge, self._runner
        residuals[edge.own_spots] = -edge.own_factors * seed[edge.own_columns]
        with runner.scaled():
            given = [system._dresiduals.asarray(copy=True) for system in runner.systems]
            for system, own in zip(runner.systems, given):
                if runner.parent:
                    runner.parent._transfer("linear", "fwd", system.name)
                inputs[edge.inputs] = edge.factors * seed[edge.input_columns]
                system._dresiduals.set_val(0.0)
                is_inexact = system.pathname in self._inexact
                if is_inexact or system._iter_call_apply_linear():
                    system._apply_linear("fwd", frozenset(), edge.scopes[system.pathname])
                system._dresiduals.set_val(own - system._dresiduals.asarray())
                if is_inexact:
                    solve_exactly(system, "fwd", self._total)
                else:
                    system._solve_linear("fwd", frozenset(), edge.scopes[system.pathname])
        return np.bincount(edge.rows, outputs[edge.row_spots] * edge.row_counts, self._rows.size)

    @cached_property
    def _inexact(self) -> set[str]:
        """The systems whose linear solve OpenMDAO uses at most as a preconditioner."""
        inventory = self.model.inventory

        def may_be_inexact(path: str) -> bool:
            parts = inventory.below(path)
            iterates = (p.has_solve_linear or (p.solves_linear and not p.assembles) for p in parts)
            return not parts[0].assembles and any(iterates)

        paths = self._runner.paths
        return {p for p in paths if inventory.is_solved_above(p) and may_be_inexact(p)}

    def _total(self, share: float) -> float:
        return float(sum(self.model.crew(self.holders).exchange("sum", share)))

    def _clear(self) -> list[Vector]:
        """Zero the block's share of the root's linear vectors, and return those."""
        root, runner = self.model.root, self._runner
        for system in [runner.parent] if runner.parent else runner.systems:
            for vector in (system._dinputs, system._doutputs, system._dresiduals):
                vector.set_val(0.0)
        return [vector.asarray() for vector in (root._dinputs, root._doutputs, root._dresiduals)]

    @cached_property
    def _edge(self) -> "_Edge":
        return _Edge(self.model, self._runner, self._rows, self._columns)

    @contextmanager
    def _linearized(self) -> Iterator[None]:
        """Linearize under the whole model's relevance, where it has any."""
        self.model.root._problem_meta["ncompute_totals"] += 1  # Solvers may cache by it.
        relevance = self.model.root._relevance
        was, relevance._active = relevance._active, None if self.model.uses_relevance else False
        try:
            with relevance.all_seeds_active():
                for system in self._runner.systems:
                    system.run_linearize()
                yield
        finally:
            relevance._active = was


class Unsettled(AdjointBlock):
    """A block with one more column: the Newton step that would remove its remaining residuals.

    In reverse mode that costs no solve: it is the adjoints times the residuals.
    """

    def __init__(self, model: Model, node: Node) -> None:
        super().__init__(model, node)
        self._reads, self._columns = self._columns, np.r_[self._columns, model.wiring.stand_in]

    @contextmanager
    def _linearized(self) -> Iterator[None]:
        model, runner = self.model, self._runner
        self._edge = _Edge(model, runner, self._rows, self._reads)
        # An implicit component that solves itself need not say what its residuals are.
        with suppress(NotImplementedError), model.crew(self.holders).together():
            self._edge.add_column(self._reads.size, runner.residuals())
        with super()._linearized():
            yield


def linearize(
    leaves: Sequence[Leaf],
    wanted: Indices,
    ask: Callable[[Sequence[Leaf], Callable[[Leaf], Any]], list[Any]],
) -> Partials:
    """Partials that give the totals of the `wanted` entries. `ask` does a job for some leaves."""
    waiting = [leaf for leaf in leaves if isinstance(leaf, AdjointBlock) and leaf.gives_field]
    others = [leaf for leaf in leaves if leaf not in waiting]
    partials = Partials.merge(ask(others, methodcaller("linearize")))
    waiting.sort(key=lambda leaf: len(reachable(leaf.components, leaf.model.structure.consumers)))
    for leaf in waiting:  # Those furthest downstream come first.
        reads_field = np.isin(partials.columns, leaf.outputs)
        [found] = ask([leaf], methodcaller("pull_back", partials.only(reads_field), wanted))
        partials = Partials.merge([partials.only(~reads_field), found])
    if leaves and not (is_finite := np.isfinite(partials.values)).all():
        return partials.only(is_finite | leaves[0].model.structure.is_used[partials.rows])
    return partials


class _Edge:
    """Where a block's rows and columns lie in this rank's linear vectors.

    A value that several ranks hold counts on only one of them.
    """

    def __init__(self, model: Model, runner: Runner, rows: Indices, columns: Indices) -> None:
        wiring, inventory, systems = model.wiring, model.inventory, runner.systems

        def speaks_for(path: str, io: str) -> bool:
            return not runner.node.ranks or inventory.speaks_for(path, io)

        outputs = [path for system in systems for path in system._var_abs2meta["output"]]
        self._spoken = [path for path in outputs if speaks_for(path, "output")]
        self._vector = wiring.vector
        #: Per system, the inputs that its own transfers don't feed.
        self.scopes = {
            system.pathname: frozenset(
                path
                for path in system._var_abs2meta["input"]
                if inventory.source_of[path] not in system._var_allprocs_abs2meta["output"]
            )
            for system in systems
        }
        visible = [path for path in outputs if path in wiring.output_entries]
        held = wiring.here(np.sort(join((wiring.output_entries[path] for path in visible), int)))
        spoken = [wiring.output_entries[p] for p in self._spoken if p in wiring.output_entries]

        def among_outputs(entries: Indices) -> tuple[Indices, Indices, Vector]:
            at = np.flatnonzero(np.isin(entries, held))
            return at, wiring.spot[entries[at]], 1.0 * np.isin(entries[at], join(spoken, int))

        self.rows, self.row_spots, self.row_counts = among_outputs(rows)
        # Design variables inside the block are seeded as OpenMDAO does, in their residuals.
        self.own_columns, self.own_spots, self.own_counts = among_outputs(columns)
        self.own_factors = np.ones(self.own_spots.size)
        inside = {path for system in systems for path in system._var_allprocs_abs2meta["output"]}
        paths = sorted(
            p
            for scope in self.scopes.values()
            for p in scope
            if inventory.source_of[p] not in inside
        )
        inputs = join((wiring.input_entries[path] for path in paths), int)
        counts = join(np.full(wiring.input_entries[p].size, speaks_for(p, "input")) for p in paths)
        at = locate(wiring.source[inputs], columns)
        self.inputs, self.input_columns = inputs[at >= 0], at[at >= 0]
        self.input_counts, self.factors = counts[at >= 0], wiring.factor[self.inputs]

    def add_column(self, column: int, residuals: Vector) -> None:
        """For a variable with these partials of this rank's residuals."""
        counts, spots = np.zeros(residuals.size), np.flatnonzero(residuals)
        for path in self._spoken:
            counts[slice(*self._vector.get_range(path))] = 1.0
        spots = without(spots, self.own_spots)
        self.own_spots = np.r_[self.own_spots, spots]
        self.own_columns = np.r_[self.own_columns, np.full(spots.size, column)]
        self.own_factors = np.r_[self.own_factors, residuals[spots]]
        self.own_counts = np.r_[self.own_counts, counts[spots]]
