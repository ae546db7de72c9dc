"""The ranges outside which OpenMDAO's table components refuse to interpolate."""

from collections.abc import Iterator

import numpy as np
import openmdao.api as om
from openmdao.core.system import System

from openmdao_atc.model.structure.description import Range
from openmdao_atc.model.structure.wiring import Wiring

# Keeps a value inside, whatever a change of units rounds it to.
_MARGIN = 1e-12


def table_ranges(wiring: Wiring, system: System | None) -> Iterator[Range]:
    """In the units of the entries that the table reads."""
    if isinstance(system, om.MetaModelStructuredComp):
        grids = system.inputs
    elif isinstance(system, om.MetaModelSemiStructuredComp):
        grids = [system.training_inputs[name] for name in system.pnames]
    else:
        return
    for name, grid in () if system.options["extrapolate"] else zip(system.pnames, grids):
        at, margin = wiring.input_entries[f"{system.pathname}.{name}"], _MARGIN * np.abs(grid).max()
        ends = np.array([[np.min(grid) + margin], [np.max(grid) - margin]])
        lower, upper = np.sort((ends - wiring.shift[at]) / wiring.factor[at], axis=0)
        yield Range(wiring.source[at], lower, upper)
