"""SimpleGADriver takes a design variable that its `bits` option leaves out for an integer."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from math import ceil, floor

import numpy as np
from openmdao.core.driver import Driver

from openmdao_atc.errors import SetupError
from openmdao_atc.model.structure.choices import Lists
from openmdao_atc.model.structure.description import Structure
from openmdao_atc.numerics.arrays import Indices

# For what the user could not have named, such as the copy of another element's output.
_BITS = 16


def integers_of(driver: Driver, structure: Structure, entries: Iterable[int]) -> Lists:
    """The choices that this driver's settings imply among those entries."""
    if "bits" not in driver.options:
        return {}
    design, bits = structure.design, driver.options["bits"]
    if "step" in bits and not _bits_by_entry({"step": bits["step"]}, structure):
        # Every variable would silently be taken for an integer.
        raise SetupError(
            "a subdriver's `bits` names 'step', which is no design variable. "
            "Give it the bits of each continuous design variable by name."
        )
    own = set(entries) - {choice.entry for choice in structure.choices}
    own -= _bits_by_entry(bits, structure).keys()
    return {
        name: range(ceil(lower), floor(upper) + 1)
        for name, entry, lower, upper in zip(
            design.names, design.entries.tolist(), design.lower, design.upper
        )
        if entry in own and np.isfinite(upper - lower)
    }


@contextmanager
def all_continuous(
    driver: Driver, structure: Structure, variables: Mapping[str, Indices]
) -> Iterator[None]:
    """A subproblem's bounds are no integers. Its choices are held on their lists from outside.

    `variables` has the entries of each design variable, by its name in the subproblem.
    """
    if "bits" not in driver.options:
        yield
        return
    given = driver.options["bits"]
    known = _bits_by_entry(given, structure)
    bits = {
        name: next((known[entry] for entry in entries.tolist() if entry in known), _BITS)
        for name, entries in variables.items()
    }
    with driver.options.temporary(bits=bits | given):
        yield


def _bits_by_entry(bits: Mapping[str, int], structure: Structure) -> dict[int, int]:
    """SimpleGADriver's rule: by the declared name, or if that is absolute, by the promoted one."""
    found = {}
    for row, entry in zip(structure.design.names, structure.design.entries.tolist()):
        variable = structure.variables[structure.variable_of[entry]]
        name = row if len(variable.entries) == 1 else row.rpartition("[")[0]
        if name not in bits and name == variable.path:
            name = variable.name
        if name in bits:
            found[entry] = bits[name]
    return found
