"""The model's root vectors, and every connection as `input = factor * output[source] + shift`."""

from collections.abc import Callable

import numpy as np
import openmdao.api as om
from openmdao.core.component import Component
from openmdao.core.system import System

from openmdao_atc.numerics.arrays import Indices, join


class Wiring:
    def __init__(self, root: om.Group) -> None:
        self.root = root
        self.outputs = root._outputs.asarray()
        self.inputs = root._inputs.asarray()
        self.residuals = root._residuals.asarray()
        self.output_entries = {n: np.arange(a, b) for n, a, b in root._outputs.ranges()}
        self.input_entries = {n: np.arange(a, b) for n, a, b in root._inputs.ranges()}
        self.source_of: dict[str, str] = root._conn_global_abs_in2out
        self.systems: dict[str, System] = {
            system.pathname: system for system in root.system_iter(include_self=True, recurse=True)
        }
        self.factor, self.shift = np.ones(self.inputs.size), np.zeros(self.inputs.size)
        metadata = root._var_allprocs_abs2meta
        for path, entries in self.input_entries.items():
            given = metadata["output"][self.source_of[path]]["units"]
            wanted = metadata["input"][path]["units"]
            if given and wanted and given != wanted:
                factor, offset = om.unit_conversion(given, wanted)
                self.factor[entries], self.shift[entries] = factor, factor * offset
        self.source = self._probe_sources()

    def _probe_sources(self) -> Indices:
        """Transfer each entry's own number: that reveals `src_indices` on any OpenMDAO version."""
        outputs, inputs = self.outputs.copy(), self.inputs.copy()
        # Spaced widely, so that the rounding of a large `ref0` can't blur neighbours.
        spacing = 2.0**30
        try:
            self.outputs[:] = spacing * np.arange(self.outputs.size)
            with self.root._scaled_context_all():
                for group in self.root.system_iter(include_self=True, recurse=True, typ=om.Group):
                    group._transfer("nonlinear", "fwd")
            return np.rint((self.inputs - self.shift) / self.factor / spacing).astype(int)
        finally:
            self.outputs[:], self.inputs[:] = outputs, inputs

    def outputs_of(self, system: System) -> Indices:
        return join((self.output_entries[path] for path in system._var_abs2meta["output"]), int)

    def inputs_of(self, system: System) -> Indices:
        return join((self.input_entries[path] for path in system._var_abs2meta["input"]), int)

    def feeder(self, system: System) -> Callable[[], None]:
        """A function that gives the system's inputs their sources' values."""
        inputs = self.inputs_of(system)
        source, factor, shift = self.source[inputs], self.factor[inputs], self.shift[inputs]
        discrete = []
        for component in system.system_iter(include_self=True, recurse=True, typ=Component):
            for name in component._discrete_inputs:
                owner, _, output = self.source_of[f"{component.pathname}.{name}"].rpartition(".")
                discrete.append((component, name, self.systems[owner], output))

        def feed() -> None:
            self.inputs[inputs] = factor * self.outputs[source] + shift
            for reader, name, writer, output in discrete:
                reader._discrete_inputs[name] = writer._discrete_outputs[output]

        return feed

    def is_fed(self, inputs: Indices) -> bool:
        """Whether these inputs already hold their sources' values."""
        wanted = self.factor[inputs] * self.outputs[self.source[inputs]] + self.shift[inputs]
        return bool(np.allclose(self.inputs[inputs], wanted, rtol=1e-14, atol=0.0))
