"""The residuals and partial derivatives of one system, however it gives them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence, Set
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp
from openmdao.core.system import System

from openmdao_atc.executors.ranks import Ranks
from openmdao_atc.model.execution.view import Model
from openmdao_atc.model.structure.description import Node
from openmdao_atc.numerics.arrays import (
    Indices,
    Mask,
    Sparse,
    Vector,
    distinct,
    join,
    largest,
    locate,
    without,
)

Result = TypeVar("Result")
#: A column that is no entry. It holds the noise in each residual.
NOISE = -1
# If `solve_linear` leaves a larger relative residual, the declared partials are placeholders.
_SOLVE_ERROR = 1e-3


class Partials(NamedTuple):
    """Derivatives of the residuals of entries `rows` with respect to entries `columns`."""

    rows: Indices
    columns: Indices
    values: Vector

    @classmethod
    def merge(cls, parts: Iterable["Partials"]) -> "Partials":
        parts = list(parts)
        return cls(*(join((p[k] for p in parts), t) for k, t in enumerate((int, int, float))))

    def only(self, keep: Mask) -> "Partials":
        return Partials(self.rows[keep], self.columns[keep], self.values[keep])

    def block(self, rows: Indices, columns: Indices) -> Sparse:
        """The matrix of these sorted entries."""
        i, j = locate(self.rows, rows), locate(self.columns, columns)
        keep = (i >= 0) & (j >= 0)
        return sp.csc_matrix((self.values[keep], (i[keep], j[keep])), (rows.size, columns.size))


class Leaf(ABC):
    """Systems that are linearized as one piece. Only the `holders` may call its methods."""

    #: It solves itself, and is explicit in what it reads.
    black_box = False
    implicit = False

    def __init__(self, model: Model, nodes: Sequence[Node], members: Set[int]) -> None:
        self.model, self.nodes, self.path = model, nodes, nodes[0].path
        self.components = frozenset(k for node in nodes for k in node.components if k in members)
        self.holders = frozenset().union(*(node.ranks for node in nodes))
        self.runners = [model.runner(node) for node in nodes]
        self.inputs = join((runner.inputs for runner in self.runners), int)
        self.outputs = model.structure.outputs_of(self.components)

    @abstractmethod
    def residuals(self) -> Vector: ...

    @abstractmethod
    def linearize(self) -> Partials: ...

    def respond(self) -> Vector:
        """The values to difference where partials are lacking."""
        return self.residuals()

    def results(self) -> Iterator[tuple[str, Indices]]:
        """The outputs that have partials, by name."""
        return self._named(self.outputs[self.model.structure.is_used[self.outputs]])

    def arguments(self) -> Iterator[tuple[str, Indices]]:
        """The inputs and states, by name, each with the moving entries that set it."""
        return self._named(self.model.structure.reads_of(self.components))

    @contextmanager
    def undone(self) -> Iterator[None]:
        with ExitStack() as stack:
            for runner in self.runners:
                stack.enter_context(runner.undone())
            yield

    def explicit_diagonal(self) -> Partials:
        return Partials(self.outputs, self.outputs, np.full(self.outputs.size, -1.0))

    def column(self, entry: int, values: Vector) -> Partials:
        at = np.flatnonzero(values)
        return Partials(self.outputs[at], np.full(at.size, entry), values[at])

    def noisy(self, noise: Vector | None) -> Partials:
        return self.column(NOISE, np.zeros(0) if noise is None else noise)

    def _named(self, entries: Indices) -> Iterator[tuple[str, Indices]]:
        structure = self.model.structure
        for k in distinct(structure.variable_of[entries]):
            yield structure.variables[k].name, entries[structure.variable_of[entries] == k]


def ask(ranks: Ranks, leaves: Sequence[Leaf], job: Callable[[Leaf], Result]) -> list[Result]:
    """Per leaf, what the job gives on its ranks. All of these `ranks` take part."""
    if ranks.size == 1:
        return [job(leaf) for leaf in leaves]
    holders = {k: leaf.holders or ranks.members for k, leaf in enumerate(leaves)}
    return list(ranks.each("leaves", holders, lambda k: job(leaves[k])).values())


class BlackBox(Leaf):
    """Systems that solve themselves. Only a subclass or differences can linearize it."""

    black_box = True

    def __init__(
        self, model: Model, nodes: Sequence[Node], members: Set[int], run: Callable[[], None]
    ) -> None:
        super().__init__(model, nodes, members)
        self._run = run

    def respond(self) -> Vector:
        self._run()
        return self.model.values[self.outputs]

    def residuals(self) -> Vector:
        before = self.model.values[self.outputs]
        after = self.respond()
        self.model.values[self.outputs] = before
        return after - before

    def linearize(self) -> Partials:
        raise TypeError(f"'{self.path}' has no partials of its own")


class Single(Leaf):
    """One of the user's components."""

    def __init__(self, model: Model, node: Node) -> None:
        super().__init__(model, [node], node.components)
        self.wiring, self._moves = model.wiring, model.structure.moves
        self._part = model.inventory.parts[node.path]
        self.outputs, self.implicit = self.runners[0].outputs, self._part.is_implicit

    @property
    def system(self) -> System:
        return self.runners[0].systems[0]

    def residuals(self) -> Vector:
        self.runners[0].feed()
        before = self.wiring.outputs[self.outputs]
        self.system.run_apply_nonlinear()
        self.wiring.outputs[self.outputs] = before
        return self.wiring.residuals_of(self.outputs)

    def _with_states(self, partials: Partials) -> Partials:
        """Where `solve_linear` stands in for the states' partials, those are its inverse."""
        inventory, modes = self.model.inventory, self.model.modes
        if not self._part.has_solve_linear or inventory.is_solved_above(self.path):
            return partials
        mode, outputs = inventory.mode, self.outputs
        if "states" not in modes.setdefault(self.path, {}):
            given = np.random.default_rng(0).uniform(0.5, 1.0, outputs.size)
            square = partials.block(outputs, outputs)
            square, found = square if mode == "fwd" else square.T, self._solve_linear(given)
            terms = largest(abs(square) @ np.abs(found)) + 1.0
            modes[self.path]["states"] = not largest(square @ found - given) > _SOLVE_ERROR * terms
        if modes[self.path]["states"]:
            return partials
        try:
            square = np.linalg.inv([self._solve_linear(unit) for unit in np.eye(outputs.size)])
        except np.linalg.LinAlgError:
            return partials
        i, j = np.nonzero(square := square.T if mode == "fwd" else square)
        of_inputs = partials.only(~np.isin(partials.columns, outputs))
        return Partials.merge([of_inputs, Partials(outputs[i], outputs[j], square[i, j])])

    def _solve_linear(self, given: Vector) -> Vector:
        system, mode = self.system, self.model.inventory.mode
        found, seed = (system._doutputs, system._dresiduals)[:: 1 if mode == "fwd" else -1]
        found.set_val(0.0)
        seed.set_val(given)
        system.run_solve_linear(mode)
        solution = found.asarray(copy=True)
        found.set_val(0.0)
        seed.set_val(0.0)
        return solution

    def results(self) -> Iterator[tuple[str, Indices]]:
        for path in self._part.outputs:
            entries = self.wiring.output_entries[path]
            if self.implicit or self.model.structure.is_used[entries].any():
                yield path.rpartition(".")[2], entries

    def arguments(self) -> Iterator[tuple[str, Indices]]:
        wiring, computed = self.wiring, self.outputs[~self.model.structure.is_design[self.outputs]]
        for path in self._part.inputs:
            entries = without(wiring.source[wiring.input_entries[path]], computed)
            if self._moves[entries].any():
                yield path.rpartition(".")[2], entries[self._moves[entries]]
        if self.implicit:
            yield from self.results()


class Declared(Single):
    """A component with declared partials, whether it computes or approximates them."""

    @cached_property
    def _columns(self) -> dict[str, tuple[Indices, Vector]]:
        wiring, columns = self.wiring, {}
        for path in self._part.inputs:
            inputs = wiring.input_entries[path]
            if self._moves[wiring.source[inputs]].any():
                columns[path] = wiring.source[inputs], wiring.factor[inputs]
        for path in self._part.outputs if self.implicit else ():
            entries = wiring.output_entries[path]
            columns[path] = entries, np.ones(entries.size)
        return columns

    def linearize(self) -> Partials:
        self.system.run_linearize(sub_do_ln=False)
        parts = [] if self.implicit else [self.explicit_diagonal()]
        if self.path in self.model.codes.paths:
            parts.append(self.noisy(self.model.codes.noise_of(self.path)))
        for (of, wrt), declared in self.system._subjacs_info.items():
            if wrt in self._columns:
                rows, columns, values = _nonzeros(declared)
                entries, factor = self._columns[wrt]
                of_entries = self.wiring.output_entries[of][rows]
                parts.append(Partials(of_entries, entries[columns], values.real * factor[columns]))
        return self._with_states(Partials.merge(parts))


def _nonzeros(declared: dict[str, Any]) -> tuple[Indices, Indices, Vector]:
    value = declared["val"]
    if sp.issparse(value):
        value = value.tocoo()
        return value.row, value.col, value.data
    if declared.get("diagonal"):
        rows = columns = np.arange(declared["shape"][0])
    elif declared.get("rows") is not None:
        rows, columns = declared["rows"], declared["cols"]
    else:
        if np.shape(value) != declared["shape"]:
            value = np.broadcast_to(value, declared["shape"])
        rows, columns = np.nonzero(value)
        return rows, columns, value[rows, columns]
    value = np.ravel(value)
    return rows, columns, value if value.size == len(rows) else np.broadcast_to(value, len(rows))


class MatrixFree(Single):
    """A component that only multiplies by its Jacobian, and is too narrow to seal, or is cut."""

    def linearize(self) -> Partials:
        system, wiring = self.system, self.wiring
        system.run_linearize(sub_do_ln=False)
        vectors = (system._dinputs, system._doutputs, system._dresiduals)
        inputs, outputs, residuals = (vector.asarray() for vector in vectors)
        every_input = self.runners[0].every_input
        columns = np.r_[wiring.source[every_input], self.outputs]
        factor = np.r_[wiring.factor[every_input], np.ones(self.outputs.size)]
        wanted = self._moves[columns]
        wanted[inputs.size :] = self.implicit

        def product(mode: str, seeded: Vector, position: int) -> None:
            inputs[:] = outputs[:] = residuals[:] = 0.0
            seeded[position] = 1.0
            system.run_apply_linear(mode)

        parts = [] if self.implicit else [self.explicit_diagonal()]
        if system._problem_meta["mode"] == "rev":
            for k, entry in enumerate(self.outputs):
                product("rev", residuals, k)
                row = np.r_[inputs, outputs] * factor
                at = np.flatnonzero(wanted & (row != 0))
                parts.append(Partials(np.full(at.size, entry), columns[at], row[at]))
        else:
            for k in np.flatnonzero(wanted).tolist():
                product("fwd", *((inputs, k) if k < inputs.size else (outputs, k - inputs.size)))
                parts.append(self.column(columns[k], residuals * factor[k]))
        inputs[:] = outputs[:] = residuals[:] = 0.0
        return self._with_states(Partials.merge(parts))
