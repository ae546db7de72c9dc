"""The residuals and partial derivatives of one system, however it gives them."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import openmdao.api as om
import scipy.sparse as sp
from openmdao.core.system import System

from openmdao_atc.model.wiring import Wiring
from openmdao_atc.numerics.arrays import Indices, Mask, Sparse, Vector, join, locate

# A relative change that rounding leaves five digits of, and the longest relative step on a link.
_RESOLVED, _LONGEST = 1e-11, 1e-3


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
    """A system that is linearized as one piece."""

    def __init__(self, wiring: Wiring, system: System, moves: Mask) -> None:
        self.wiring, self.system, self.moves = wiring, system, moves
        self.outputs, self.inputs = wiring.outputs_of(system), wiring.inputs_of(system)
        self.feed = wiring.feeder(system)
        self.implicit = isinstance(system, om.ImplicitComponent)

    def residuals(self) -> Vector:
        self.feed()
        before = self.wiring.outputs[self.outputs]
        self.system.run_apply_nonlinear()
        self.wiring.outputs[self.outputs] = before
        return self.wiring.residuals[self.outputs]

    @abstractmethod
    def linearize(self) -> Partials: ...

    def _column(self, entry: int, values: Vector) -> Partials:
        at = np.flatnonzero(values)
        return Partials(self.outputs[at], np.full(at.size, entry), values[at])

    def _explicit_diagonal(self) -> Partials:
        return Partials(self.outputs, self.outputs, np.full(self.outputs.size, -1.0))


class Declared(Leaf):
    """A component with declared partials, whether it computes or approximates them."""

    def __init__(self, wiring: Wiring, system: System, moves: Mask) -> None:
        super().__init__(wiring, system, moves)
        self._columns: dict[str, tuple[Indices, Vector]] = {}
        for path in system._var_abs2meta["input"]:
            inputs = wiring.input_entries[path]
            if moves[wiring.source[inputs]].any():
                self._columns[path] = wiring.source[inputs], wiring.factor[inputs]
        for path in system._var_abs2meta["output"] if self.implicit else ():
            entries = wiring.output_entries[path]
            self._columns[path] = entries, np.ones(entries.size)

    def linearize(self) -> Partials:
        self.system.run_linearize(sub_do_ln=False)
        parts = [] if self.implicit else [self._explicit_diagonal()]
        for (of, wrt), declared in self.system._subjacs_info.items():
            if wrt in self._columns:
                rows, columns, values = _nonzeros(declared)
                entries, factor = self._columns[wrt]
                of_entries = self.wiring.output_entries[of][rows]
                parts.append(Partials(of_entries, entries[columns], values.real * factor[columns]))
        return Partials.merge(parts)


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
        value = np.broadcast_to(value, declared["shape"])
        rows, columns = np.nonzero(value)
        return rows, columns, value[rows, columns]
    return rows, columns, np.broadcast_to(np.ravel(value), len(rows))


class MatrixFree(Leaf):
    """A component that only multiplies by its Jacobian, in the problem's derivative mode."""

    def linearize(self) -> Partials:
        system, wiring = self.system, self.wiring
        system.run_linearize(sub_do_ln=False)
        vectors = (system._dinputs, system._doutputs, system._dresiduals)
        inputs, outputs, residuals = (vector.asarray() for vector in vectors)
        columns = np.r_[wiring.source[self.inputs], self.outputs]
        factor = np.r_[wiring.factor[self.inputs], np.ones(self.outputs.size)]
        wanted = self.moves[columns]
        wanted[inputs.size :] = self.implicit

        def product(mode: str, seeded: Vector, position: int) -> None:
            inputs[:] = outputs[:] = residuals[:] = 0.0
            seeded[position] = 1.0
            system.run_apply_linear(mode)

        parts = [] if self.implicit else [self._explicit_diagonal()]
        if system._problem_meta["mode"] == "rev":
            for k, entry in enumerate(self.outputs):
                product("rev", residuals, k)
                row = np.r_[inputs, outputs] * factor
                at = np.flatnonzero(wanted & (row != 0))
                parts.append(Partials(np.full(at.size, entry), columns[at], row[at]))
        else:
            for k in np.flatnonzero(wanted).tolist():
                product("fwd", *((inputs, k) if k < inputs.size else (outputs, k - inputs.size)))
                parts.append(self._column(columns[k], residuals * factor[k]))
        inputs[:] = outputs[:] = residuals[:] = 0.0
        return Partials.merge(parts)


class Approximated(Leaf):
    """A system whose derivatives are differences, as `approx_totals` above it asks.

    A Group or a component that solves itself is a black box, explicit in what it reads.
    """

    def __init__(
        self,
        wiring: Wiring,
        system: System,
        moves: Mask,
        asker: System | None,
        black_box: bool,
        is_design: Mask,
        sizes: Vector | None = None,
    ) -> None:
        """`sizes`, a plausible change per entry, sets the steps where nobody has asked for any."""
        super().__init__(wiring, system, moves)
        self.black_box, self._is_design, self._sizes = black_box, is_design, sizes
        asked = asker is not None and asker._owns_approx_jac
        self.settings: dict[str, Any] = dict(asker._owns_approx_jac_meta) if asker and asked else {}
        method = next(iter(asker._approx_schemes), "fd") if asker and asked else "fd"
        self.complex_step = method == "cs" and system._outputs._alloc_complex
        if method == "cs":
            self.settings = {}
        self._form = self.settings.get("form", "forward" if asked and method == "fd" else "central")
        # Design variables inside the system are moved at their source, all others at the inputs.
        self._sources = wiring.source[self.inputs]
        self._outside = ~np.isin(self._sources, self.outputs)

    def residuals(self) -> Vector:
        if not self.black_box:
            return super().residuals()
        self.feed()
        before = self.wiring.outputs[self.outputs]
        after = self._respond()
        self.wiring.outputs[self.outputs] = before
        return after - before

    def _respond(self) -> Vector:
        if self.black_box:
            self.system.run_solve_nonlinear()
            return self.system._outputs.asarray(copy=True)
        self.system.run_apply_nonlinear()
        return self.system._residuals.asarray(copy=True)

    def linearize(self) -> Partials:
        wiring = self.wiring
        self.feed()
        outputs, inputs = wiring.outputs[self.outputs], wiring.inputs[self.inputs]
        entries = np.unique(self._sources[self._outside])
        entries = np.r_[entries, self._independent_outputs() if self.black_box else self.outputs]

        def respond(entry: int, step: complex) -> Vector:
            own_outputs, own_inputs = self.system._outputs.asarray(), self.system._inputs.asarray()
            own_outputs[:], own_inputs[:] = outputs, inputs
            own_inputs += step * wiring.factor[self.inputs] * (self._sources == entry)
            own_outputs += step * (self.outputs == entry)
            try:
                return self._respond()
            finally:
                own_outputs[:], own_inputs[:] = outputs, inputs

        parts = [self._explicit_diagonal()] if self.black_box else []
        is_one_sided = self._form != "central" and not self.complex_step
        base = respond(-1, 0.0) if is_one_sided else None

        def difference(entry: int) -> Vector:
            for step in self._steps(entry):
                ahead = respond(entry, step)
                change = ahead - (respond(entry, -step) if base is None else base)
                if (np.abs(change) > _RESOLVED * np.abs(ahead)).any():
                    break
            return change / (2 * step if base is None else step)

        switch = (
            self.system._set_complex_step_mode
            if self.complex_step
            else self.system._set_finite_difference_mode
        )
        for entry in entries[self.moves[entries]]:
            switch(True)
            try:
                slope = (
                    respond(entry, 1e-40j).imag / 1e-40 if self.complex_step else difference(entry)
                )
            finally:
                switch(False)
            if self.black_box:
                slope[self.outputs == entry] = 0.0
            parts.append(self._column(entry, slope))
        return Partials.merge(parts)

    def _independent_outputs(self) -> Indices:
        holders = self.system.system_iter(recurse=True, typ=om.IndepVarComp)
        return join((self.wiring.outputs_of(holder) for holder in holders), int)

    def _steps(self, entry: int) -> list[float]:
        """Each is tried only if the one before is lost in rounding."""
        step: float = self.settings.get("step", 1e-6)
        if self._sizes is not None:
            return [float(step * self._sizes[entry])]
        size, sign = abs(self.wiring.outputs[entry]), -1 if self._form == "backward" else 1
        if self.settings.get("step_calc", "abs") != "abs":
            return [sign * max(step * size, 1e-12)]
        if self._is_design[entry] and (self._form != "central" or self.settings):
            return [sign * step]
        # The user's step was chosen for the design. A link's own size may be far from that.
        relative = min(step, _LONGEST)
        return [
            sign * relative * scale for scale in ([size, 1.0] if 0 < size < 1 else [size or 1.0])
        ]
