"""A subproblem's model: the driver's step, the user's variables, the analysis, the relaxation."""

from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from typing import Any, TextIO

import numpy as np
import openmdao.api as om

from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.subproblem.ports import Port, gather
from openmdao_atc.subproblem.relaxed import Relaxed


@dataclass
class Shared:
    """What the components of one subproblem have in common. `relaxed` changes with each solve."""

    relaxed: Relaxed
    variables: list[Port]
    results: list[Port]
    #: Bounds are the driver's constraints. Otherwise overshooting them is penalized.
    bounds_as_constraints: bool = True
    #: Where the user's code prints while the inner driver is silenced.
    stdout: TextIO | None = None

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


class _Part(om.ExplicitComponent):
    def __init__(self, shared: Shared) -> None:
        super().__init__()
        self.shared = shared

    def _add(self, add: Any, ports: list[Port]) -> None:
        for port in ports:
            add(port.name, shape=port.size, units=port.units, desc=port.description)

    @property
    def _bound_count(self) -> int:
        arrangement = self.shared.relaxed.arrangement
        return arrangement.capped.size + arrangement.floored.size


class Variables(_Part):
    """The element's design variables and copies, from the inner driver's step."""

    def setup(self) -> None:
        self.add_input("step", shape=self.shared.relaxed.request.start.size)
        self._add(self.add_output, self.shared.variables)
        if self._bound_count:
            self.add_output("overshoot", shape=self._bound_count, desc="Positive beyond a bound")
        self.declare_partials("*", "step")

    def compute(self, inputs: Any, outputs: Any) -> None:
        relaxed = self.shared.relaxed
        x = relaxed.point(inputs["step"])
        point = relaxed.inside(x) * relaxed.functions.sizes
        for port in self.shared.variables:
            outputs[port.name] = point[port.span]
        if self._bound_count:
            outputs["overshoot"] = relaxed.overshoot(x)

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        relaxed = self.shared.relaxed
        x = relaxed.point(inputs["step"])
        follows = self.shared.bounds_as_constraints | np.isclose(x, relaxed.inside(x), 1e-14, 1e-14)
        jacobian = relaxed.transform.scaled(follows * relaxed.functions.sizes).toarray()
        for port in self.shared.variables:
            partials[port.name, "step"] = jacobian[port.span]
        if self._bound_count:
            partials["overshoot", "step"] = relaxed.overshoot_jacobian().toarray()


class ElementAnalysis(_Part):
    """The user's own components, run where they stand in the user's model."""

    def setup(self) -> None:
        self._add(self.add_input, self.shared.variables)
        self._add(self.add_output, self.shared.results)
        if not self.shared.results:  # OpenMDAO wants an output. Another element has this one's.
            self.add_output("idle")
        self.declare_partials("*", "*")

    def compute(self, inputs: Any, outputs: Any) -> None:
        with self.shared.users_code():
            results = self.shared.relaxed.visit(gather(inputs, self.shared.variables))
        for port in self.shared.results:
            outputs[port.name] = results[port.span]

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        with self.shared.users_code():
            jacobian = self.shared.relaxed.linearize(
                gather(inputs, self.shared.variables)
            ).toarray()
        for result in self.shared.results:
            for variable in self.shared.variables:
                partials[result.name, variable.name] = jacobian[result.span, variable.span]


class Relaxation(_Part):
    """`f + v.c + |w*c|^2`, and the element's constraints as `= 0` and `<= 0`."""

    def setup(self) -> None:
        shared, arrangement = self.shared, self.shared.relaxed.arrangement
        self._add(self.add_input, shared.variables + shared.results)
        self.add_output("objective", desc="The relaxed objective, less its value at the start")
        equal, unequal = (
            arrangement.equal.size,
            arrangement.below_upper.size + arrangement.above_lower.size,
        )
        spans = {"equalities": slice(0, equal), "inequalities": slice(equal, equal + unequal)}
        self._spans = {name: span for name, span in spans.items() if span.stop > span.start}
        for name, span in self._spans.items():
            self.add_output(name, shape=span.stop - span.start)
        self.declare_partials("*", [port.name for port in shared.variables + shared.results])
        self._penalizes_overshoot = self._bound_count and not shared.bounds_as_constraints
        if self._penalizes_overshoot:
            self.add_input("overshoot", shape=self._bound_count)
            self.declare_partials("objective", "overshoot")
        if slots := shared.relaxed.request.pull.targets.size:
            # For recorders and the N2: the relaxation has these values already.
            for name in ("targets", "multipliers", "weights"):
                self.add_input(name, shape=slots)

    def _values(self, inputs: Any) -> Any:
        ports = self.shared.variables + self.shared.results
        return self.shared.relaxed.functions.matrix @ gather(inputs, ports)

    def compute(self, inputs: Any, outputs: Any) -> None:
        relaxed, values = self.shared.relaxed, self._values(inputs)
        outputs["objective"] = relaxed.objective(values)
        if self._penalizes_overshoot:
            outputs["objective"] += np.sum(np.maximum(inputs["overshoot"], 0) ** 2)
        rows, factor, bound = relaxed.constraint_rows()
        for name, span in self._spans.items():
            outputs[name] = (factor * (values[rows] - bound))[span]

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        relaxed, matrix = self.shared.relaxed, self.shared.relaxed.functions.matrix
        slope = relaxed.objective_slope(self._values(inputs)) @ matrix
        rows, factor, _ = relaxed.constraint_rows()
        constraints = factor[:, None] * matrix[rows].toarray()
        start = 0
        for port in self.shared.variables + self.shared.results:
            columns, start = slice(start, start + port.size), start + port.size
            partials["objective", port.name] = slope[columns]
            for name, span in self._spans.items():
                partials[name, port.name] = constraints[span, columns]
        if self._penalizes_overshoot:
            partials["objective", "overshoot"] = 2 * np.maximum(inputs["overshoot"], 0)
