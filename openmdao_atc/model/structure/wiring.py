"""The model's root vectors, and every connection as `input = factor * output[source] + shift`."""

from collections.abc import Sequence, Set

import numpy as np
import openmdao.api as om
from openmdao.core.system import System

from openmdao_atc.model.structure.discrete import DiscreteDesign
from openmdao_atc.model.structure.inventory import Inventory
from openmdao_atc.numerics.arrays import Indices, Vector, join


class Wiring:
    """`outputs` has a value per entry. Usually it is the model's own vector, `live`.

    Where some outputs are `hidden`, discrete or on other ranks, it is a mirror, which `push` and
    `pull` keep in step. One more entry then stands for all that is hidden, and never moves.
    """

    def __init__(self, inventory: Inventory, hidden: Set[str]) -> None:
        root = inventory.root
        self.inventory, self.systems = inventory, inventory.systems
        self.vector, self.live = root._outputs, root._outputs.asarray()
        self.inputs = root._inputs.asarray()
        self.residuals = root._residuals.asarray()
        self.input_entries = {n: np.arange(a, b) for n, a, b in root._inputs.ranges()}
        self.is_mirror = bool(hidden or inventory.discrete_design) or inventory.is_spread
        self.output_entries: dict[str, Indices] = {}
        count = 0
        for path, size in inventory.sizes.items():
            if path not in hidden:
                self.output_entries[path] = np.arange(count, count := count + size)
        discrete = {}
        for path, size in inventory.discrete_design.items():
            discrete[path] = np.arange(count, count := count + size)
        self.output_entries |= discrete
        self.discrete = DiscreteDesign(inventory, discrete)
        self.outputs = np.zeros(count + bool(hidden)) if self.is_mirror else self.live
        #: Per entry, its position in this rank's own vectors, or -1.
        self.spot = np.full(self.outputs.size, -1)
        self.starts = {path: start for path, start, _ in root._outputs.ranges()}
        for path, start, stop in root._outputs.ranges():
            if path not in hidden:
                own = self.output_entries[path][inventory.offset(path) :][: stop - start]
                self.spot[own] = np.arange(start, stop)
        self.held = np.flatnonzero(self.spot >= 0)
        self.factor, self.shift = np.ones(self.inputs.size), np.zeros(self.inputs.size)
        for path, entries in self.input_entries.items():
            given = inventory.metadata["output"][inventory.source_of[path]]["units"]
            wanted = inventory.metadata["input"][path]["units"]
            if given and wanted and given != wanted:
                factor, offset = om.unit_conversion(given, wanted)
                self.factor[entries], self.shift[entries] = factor, factor * offset
        #: The entry that stands for the hidden outputs, or one past the last.
        self.stand_in = count
        self.source = self._probe_sources()

    def _probe_sources(self) -> Indices:
        """Transfer each entry's own number: that reveals `src_indices` on any OpenMDAO version."""
        outputs, inputs = self.live.copy(), self.inputs.copy()
        # Spaced widely, so that the rounding of a large `ref0` can't blur neighbours.
        spacing = 2.0**30
        try:
            self.live[:] = spacing * self.stand_in
            self.live[self.spot[self.held]] = spacing * self.held
            self.transfer()
            return np.rint((self.inputs - self.shift) / self.factor / spacing).astype(int)
        finally:
            self.live[:], self.inputs[:] = outputs, inputs

    def transfer(self) -> None:
        """Give every input its source's live value. All ranks take part."""
        root = self.inventory.root
        with root._scaled_context_all():
            for group in root.system_iter(include_self=True, recurse=True, typ=om.Group):
                group._transfer("nonlinear", "fwd")

    def push(self, entries: Indices) -> None:
        if self.is_mirror:
            self.discrete.write(entries, self.outputs)
            entries = self.here(entries)
            self.live[self.spot[entries]] = self.outputs[entries]

    def pull(self, entries: Indices) -> None:
        if self.is_mirror:
            entries = self.here(entries)
            self.outputs[entries] = self.live[self.spot[entries]]

    def take_in(self, by_rank: Sequence[tuple[Indices, Vector]]) -> None:
        """Entries and values. The lowest rank's value wins, so that all get the same digits."""
        for entries, values in reversed(by_rank):
            self.outputs[entries] = values

    def here(self, entries: Indices) -> Indices:
        """Those that this rank holds."""
        return entries[self.spot[entries] >= 0]

    def residuals_of(self, entries: Indices) -> Vector:
        return self.residuals[self.spot[entries]]

    def entries_of(self, path: str) -> Indices:
        """Of all the outputs of this system, on any rank."""
        parts, entries = self.inventory.below(path), self.output_entries
        return np.sort(join((entries[o] for p in parts for o in p.outputs if o in entries), int))

    def inputs_of(self, system: System) -> Indices:
        return join((self.input_entries[path] for path in system._var_abs2meta["input"]), int)

    def is_fed(self, inputs: Indices) -> bool:
        """Whether these inputs already hold their sources' values."""
        wanted = self.factor[inputs] * self.outputs[self.source[inputs]] + self.shift[inputs]
        return bool((np.abs(self.inputs[inputs] - wanted) <= 1e-14 * np.abs(wanted)).all())
