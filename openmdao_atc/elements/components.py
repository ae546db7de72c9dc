"""A subproblem's model: the user's analysis, and the relaxation of its links."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from itertools import product
from typing import Any, TextIO

import numpy as np
import openmdao.api as om

from openmdao_atc.elements.ports import NamedSlice, gather
from openmdao_atc.elements.relaxed import Relaxed
from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.numerics.arrays import Indices, Vector, join
from openmdao_atc.numerics.triplets import Triplets

#: The coordinator's outputs in a subproblem that has links.
PENALTY = ("targets", "multipliers", "weights")
# Beyond this many variables, dense derivatives cost more than they save.
_MOST_DENSE = 300


@dataclass
class Shared:
    """What the components of one subproblem have in common. `relaxed` changes with each solve."""

    relaxed: Relaxed
    variables: list[NamedSlice]
    results: list[NamedSlice]
    #: Where the user's code prints while the inner driver is silenced.
    stdout: TextIO | None = None

    @property
    def is_large(self) -> bool:
        return bool(self.relaxed.request.start.size > _MOST_DENSE)

    @property
    def penalty_names(self) -> tuple[str, ...]:
        return PENALTY if self.relaxed.request.penalty.targets.size else ()

    @contextmanager
    def users_code(self) -> Iterator[None]:
        if self.stdout:
            with redirect_stdout(self.stdout):
                yield
            return
        try:
            yield
        except AnalysisFailure as failure:
            raise om.AnalysisError(str(failure)) from failure


class SparseComponent(om.ExplicitComponent):
    """Its derivatives are one sparse matrix. OpenMDAO gets them dense, or if large, as products."""

    def __init__(self, shared: Shared) -> None:
        super().__init__()
        self.shared, self.matrix_free = shared, shared.is_large
        self._reads: dict[str, slice] = {}
        self._writes: dict[str, slice] = {}
        self._known: tuple[Relaxed, bytes, Triplets] | None = None

    def slopes(self, inputs: Any) -> Triplets:
        """Of what it writes with respect to what it reads, in the order of their declaration."""
        raise NotImplementedError

    def setup_partials(self) -> None:
        if self._writes and self._reads and not self.matrix_free:
            self.declare_partials(list(self._writes), list(self._reads))

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        if not self.matrix_free:
            slopes = self.slopes(inputs).toarray()
            for (of, rows), (wrt, columns) in product(self._writes.items(), self._reads.items()):
                partials[of, wrt] = slopes[rows, columns]

    def compute_jacvec_product(self, inputs: Any, d_inputs: Any, d_outputs: Any, mode: str) -> None:
        relaxed, at = self.shared.relaxed, inputs.asarray().tobytes()
        if not (self._known and self._known[0] is relaxed and self._known[1] == at):
            self._known = relaxed, at, self.slopes(inputs)
        slopes = self._known[2] if mode == "fwd" else self._known[2].transposed()
        sides = [(self._reads, d_inputs), (self._writes, d_outputs)][:: 1 if mode == "fwd" else -1]
        (given, seeds), (wanted, results) = sides
        seed = np.zeros(slopes.shape[1])
        for name in (name for name in given if name in seeds):
            seed[given[name]] = seeds[name]
        result = slopes @ seed
        for name in (name for name in wanted if name in results):
            results[name] += result[wanted[name]]

    def _read(self, name: str, size: int, **meta: Any) -> None:
        self.add_input(name, shape=size, **meta)
        _place(self._reads, name, size)

    def _write(self, name: str, size: int, **meta: Any) -> None:
        self.add_output(name, shape=size, **meta)
        _place(self._writes, name, size)

    def _add(self, add: Callable[..., None], ports: list[NamedSlice]) -> None:
        for port in ports:
            add(port.name, port.size, units=port.units, desc=port.description)


def _place(spans: dict[str, slice], name: str, size: int) -> None:
    start = max((span.stop for other, span in spans.items() if other != name), default=0)
    spans.setdefault(name, slice(start, start + size))


class ElementAnalysis(SparseComponent):
    """The user's own components, run where they stand in the user's model."""

    def setup(self) -> None:
        self._add(self._read, self.shared.variables)
        self._add(self._write, self.shared.results)
        if not self.shared.results:  # OpenMDAO wants an output. Another element has this one's.
            self.add_output("idle")

    def compute(self, inputs: Any, outputs: Any) -> None:
        with self.shared.users_code():
            results = self.shared.relaxed.visit(gather(inputs, self.shared.variables))
        for port in self.shared.results:
            outputs[port.name] = results[port.span]

    def slopes(self, inputs: Any) -> Triplets:
        with self.shared.users_code():
            point = gather(inputs, self.shared.variables)
            return Triplets.of(self.shared.relaxed.linearize(point))


class Relaxation(SparseComponent):
    """`f + v.c + |w*c|^2`, and the element's constraints in the model's units."""

    def __init__(self, shared: Shared, constraints: list[Indices]) -> None:
        """Each of `constraints` holds the element's rows that make up one output."""
        super().__init__(shared)
        self._constraints = constraints
        self._rows = join(constraints, int)

    def setup(self) -> None:
        shared = self.shared
        self._add(self._read, shared.variables + shared.results)
        self._write("objective", 1, desc="The relaxed objective, less its value at the start")
        for k, rows in enumerate(self._constraints):
            self._write(f"constraint{k}", rows.size)
        for name in shared.penalty_names:  # Only for recorders and the N2.
            self.add_input(name, shape=shared.relaxed.request.penalty.targets.size)

    def compute(self, inputs: Any, outputs: Any) -> None:
        relaxed, values = self.shared.relaxed, self._values(inputs)
        constraints = relaxed.functions.unscaled_constraints(values[1 : 1 + relaxed.soft.size])
        overshoot = self._overshoot(inputs)
        objective = relaxed.objective(values) + overshoot @ overshoot / relaxed.unit
        stacked = np.r_[objective, constraints[self._rows]]
        for name, span in self._writes.items():
            outputs[name] = stacked[span]

    def slopes(self, inputs: Any) -> Triplets:
        relaxed, functions = self.shared.relaxed, self.shared.relaxed.functions
        known = gather(inputs, self.shared.variables + self.shared.results)
        slope = relaxed.objective_slope(functions.stacked(known)) @ functions.stacked_slopes(known)
        slope[: functions.scales.size] += (
            2 * self._overshoot(inputs) / functions.scales / relaxed.unit
        )
        constraints = Triplets.of(functions.matrix.tocsr()[1 + self._rows])
        parts = [
            (0, 0, Triplets.of(slope[None])),
            (1, 0, constraints.scaled(functions.constraint_scales[self._rows])),
        ]
        return Triplets.placed(parts, (1 + self._rows.size, slope.size))

    def _values(self, inputs: Any) -> Vector:
        ports = self.shared.variables + self.shared.results
        return self.shared.relaxed.functions.stacked(gather(inputs, ports))

    def _overshoot(self, inputs: Any) -> Vector:
        return self.shared.relaxed.overshoot(gather(inputs, self.shared.variables))
