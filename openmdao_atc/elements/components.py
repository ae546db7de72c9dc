"""A subproblem's model: the driver's step, the user's variables, the analysis, the relaxation."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from itertools import product
from typing import Any, TextIO

import numpy as np
import openmdao.api as om

from openmdao_atc.elements.ports import NamedSlice, gather
from openmdao_atc.elements.relaxed import MOST_MIXED, Relaxed
from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.numerics.triplets import Triplets


@dataclass
class Shared:
    """What the components of one subproblem have in common. `relaxed` changes with each solve."""

    relaxed: Relaxed
    variables: list[NamedSlice]
    results: list[NamedSlice]
    #: Bounds are the driver's constraints. Otherwise overshooting them is penalized.
    bounds_as_constraints: bool = True
    #: Where the user's code prints while the inner driver is silenced.
    stdout: TextIO | None = None

    @property
    def is_large(self) -> bool:
        """Whether dense derivatives would cost more than they save."""
        return bool(self.relaxed.request.start.size > MOST_MIXED)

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
        if self._writes and not self.matrix_free:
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

    def _read_penalty(self) -> None:
        """For recorders and the N2: the relaxation has these values already."""
        if slots := self.shared.relaxed.request.penalty.targets.size:
            for name in ("targets", "multipliers", "weights"):
                self.add_input(name, shape=slots)

    def _values(self, inputs: Any) -> Any:
        ports = self.shared.variables + self.shared.results
        return self.shared.relaxed.functions.stacked(gather(inputs, ports))

    @property
    def _bound_count(self) -> int:
        arrangement = self.shared.relaxed.arrangement
        return arrangement.capped.size + arrangement.floored.size


def _place(spans: dict[str, slice], name: str, size: int) -> None:
    start = max((span.stop for other, span in spans.items() if other != name), default=0)
    spans.setdefault(name, slice(start, start + size))


class Variables(SparseComponent):
    """The element's design variables and copies, from the inner driver's step."""

    def setup(self) -> None:
        self._read("step", self.shared.relaxed.request.start.size)
        self._add(self._write, self.shared.variables)
        if self._bound_count:
            self._write("overshoot", self._bound_count, desc="Positive beyond a bound")

    def compute(self, inputs: Any, outputs: Any) -> None:
        relaxed = self.shared.relaxed
        x = relaxed.point(inputs["step"])
        point = relaxed.functions.unscaled(relaxed.inside(x))
        for port in self.shared.variables:
            outputs[port.name] = point[port.span]
        if self._bound_count:
            outputs["overshoot"] = relaxed.overshoot(x)

    def slopes(self, inputs: Any) -> Triplets:
        relaxed = self.shared.relaxed
        x = relaxed.point(inputs["step"])
        follows = self.shared.bounds_as_constraints | np.isclose(x, relaxed.inside(x), 1e-14, 1e-14)
        own = relaxed.transform.scaled(follows * relaxed.functions.scales)
        parts = [(0, 0, own), (x.size, 0, relaxed.overshoot_jacobian())]
        return Triplets.placed(parts, (x.size + self._bound_count, x.size))


class ElementAnalysis(SparseComponent):
    """The user's own components, run where they stand in the user's model."""

    def setup(self) -> None:
        self._add(self._read, self.shared.variables)
        self._add(self._write, self.shared.results)
        if not self.shared.results:  # OpenMDAO wants an output. Another element has this one's.
            self.add_output("idle")

    def point(self, inputs: Any) -> Vector:
        return gather(inputs, self.shared.variables)

    def compute(self, inputs: Any, outputs: Any) -> None:
        with self.shared.users_code():
            results = self.shared.relaxed.visit(self.point(inputs))
        for port in self.shared.results:
            outputs[port.name] = results[port.span]

    def slopes(self, inputs: Any) -> Triplets:
        with self.shared.users_code():
            return Triplets.of(self.shared.relaxed.linearize(self.point(inputs)))


class Relaxation(SparseComponent):
    """`f + v.c + |w*c|^2`, and the element's constraints as `= 0` and `<= 0`."""

    def setup(self) -> None:
        shared, arrangement = self.shared, self.shared.relaxed.arrangement
        self._add(self._read, shared.variables + shared.results)
        self._write("objective", 1, desc="The relaxed objective, less its value at the start")
        for name, size in arrangement.counts.items():
            if size:
                self._write(name, size)
        self._penalizes_overshoot = self._bound_count and not shared.bounds_as_constraints
        if self._penalizes_overshoot:
            self._read("overshoot", self._bound_count)
        self._read_penalty()

    def compute(self, inputs: Any, outputs: Any) -> None:
        relaxed, values = self.shared.relaxed, self._values(inputs)
        rows, factor, bound = relaxed.constraint_rows()
        stacked = np.r_[relaxed.objective(values), factor * (values[rows] - bound)]
        if self._penalizes_overshoot:
            stacked[0] += np.sum(np.maximum(inputs["overshoot"], 0) ** 2)
        for name, span in self._writes.items():
            outputs[name] = stacked[span]

    def slopes(self, inputs: Any) -> Triplets:
        relaxed, matrix = self.shared.relaxed, self.shared.relaxed.functions.matrix
        slope = relaxed.objective_slope(self._values(inputs)) @ matrix
        if self._penalizes_overshoot:
            slope = np.r_[slope, 2 * np.maximum(inputs["overshoot"], 0)]
        rows, factor, _ = relaxed.constraint_rows()
        parts = [
            (0, 0, Triplets.of(slope[None])),
            (1, 0, Triplets.of(matrix.tocsr()[rows]).scaled(factor)),
        ]
        return Triplets.placed(parts, (1 + rows.size, slope.size))
