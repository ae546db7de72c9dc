"""Derivatives by differences or complex steps, as `approx_totals` asks for them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from openmdao.core.system import System

from openmdao_atc.model.derivatives.partials import Leaf, Partials
from openmdao_atc.numerics.arrays import Indices, Vector, distinct

# A relative change that rounding leaves five digits of, and the longest relative step on a link.
_RESOLVED, _LONGEST = 1e-11, 1e-3


def method_of(asker: System | None) -> str:
    """`fd` or `cs`, or nothing if this Group has only switched derivatives off."""
    asked = asker is not None and asker._owns_approx_jac
    return str(next(iter(asker._approx_schemes), "fd")) if asker and asked else ""


class Differenced(Leaf):
    """Another leaf, whose own partials are ignored."""

    def __init__(self, inner: Leaf, asker: System | None, sizes: Vector | None = None) -> None:
        """`sizes`, a plausible change per entry, sets the steps where nobody has asked for any."""
        super().__init__(inner.model, inner.nodes, inner.components)
        self.inner: Leaf = inner.inner if isinstance(inner, Differenced) else inner
        self.outputs, self.black_box, self.implicit = inner.outputs, inner.black_box, inner.implicit
        self._sizes, method = sizes, method_of(asker)
        self._systems = [system for runner in self.runners for system in runner.systems]
        is_plain = len(self._systems) == 1 and not self.runners[0].block and len(self.holders) < 2
        self._is_complex = method == "cs" and is_plain and self._systems[0]._outputs._alloc_complex
        self._settings: dict[str, Any] = (
            dict(asker._owns_approx_jac_meta) if asker and method == "fd" else {}
        )
        self._form = self._settings.get("form", "forward" if method == "fd" else "central")

    def residuals(self) -> Vector:
        return self.inner.residuals()

    def results(self) -> Iterator[tuple[str, Indices]]:
        return self.inner.results()

    def arguments(self) -> Iterator[tuple[str, Indices]]:
        return self.inner.arguments()

    def linearize(self) -> Partials:
        entries = self.model.structure.reads_of(self.components)
        entries = entries if self.black_box else distinct(entries, self.outputs)
        for runner in self.runners:
            runner.feed()
        if self._is_complex:
            columns = [self.column(entry, self._complex_slope(entry)) for entry in entries]
        else:
            with self._differencing():
                base = None if self._form == "central" else self._respond(entries[:0], 0.0)
                columns = [self.column(entry, self._slope(entry, base)) for entry in entries]
        return Partials.merge([self.explicit_diagonal(), *columns] if self.black_box else columns)

    def _slope(self, entry: int, base: Vector | None) -> Vector:
        for step in self._steps(entry):
            ahead = self._respond(entry, step)
            change = ahead - (self._respond(entry, -step) if base is None else base)
            if (np.abs(change) > _RESOLVED * np.abs(ahead)).any():
                break
        return change / (2 * step if base is None else step)

    def _respond(self, entry: int | Indices, step: float) -> Vector:
        values = self.model.values
        given = values[entry].copy()
        try:
            with self.undone():
                values[entry] = given + step
                return self.inner.respond()
        finally:
            values[entry] = given

    def _complex_slope(self, entry: int) -> Vector:
        [system], [runner], wiring = self._systems, self.runners, self.model.wiring
        first = wiring.starts[next(iter(system._var_abs2meta["output"]))]
        outputs, inputs = system._outputs.asarray(copy=True), system._inputs.asarray(copy=True)
        moved = wiring.factor[runner.every_input] * (wiring.source[runner.every_input] == entry)
        system._set_complex_step_mode(True)
        own_outputs, own_inputs = system._outputs.asarray(), system._inputs.asarray()
        try:
            own_inputs[:] = inputs + 1e-40j * moved
            own_outputs[:] = outputs + 1e-40j * (
                first + np.arange(outputs.size) == wiring.spot[entry]
            )
            (system.run_solve_nonlinear if self.black_box else system.run_apply_nonlinear)()
            answer = (system._outputs if self.black_box else system._residuals).asarray()
            return answer[wiring.spot[self.outputs] - first].imag / 1e-40
        finally:
            own_outputs[:], own_inputs[:] = outputs, inputs
            system._set_complex_step_mode(False)

    @contextmanager
    def _differencing(self) -> Iterator[None]:
        """Components can tell, by `under_approx`."""
        for system in self._systems:
            system._set_finite_difference_mode(True)
        try:
            yield
        finally:
            for system in self._systems:
                system._set_finite_difference_mode(False)

    def _steps(self, entry: int) -> list[float]:
        """Each is tried only if the one before is lost in rounding."""
        step: float = self._settings.get("step", 1e-6)
        if self._sizes is not None:
            return [float(step * self._sizes[entry])]
        size, sign = abs(self.model.values[entry]), -1 if self._form == "backward" else 1
        if self._settings.get("step_calc", "abs") != "abs":
            return [sign * max(step * size, 1e-12)]
        if self.model.structure.is_design[entry] and (self._form != "central" or self._settings):
            return [sign * step]
        # The user's step was chosen for the design. A link's own size may be far from that.
        relative = min(step, _LONGEST)
        return [
            sign * relative * scale for scale in ([size, 1.0] if 0 < size < 1 else [size or 1.0])
        ]
