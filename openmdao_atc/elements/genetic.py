"""SimpleGADriver takes a design variable that its `bits` option leaves out for an integer."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from math import ceil, floor

import numpy as np
from openmdao.core.driver import Driver

from openmdao_atc.model.structure.choices import Lists
from openmdao_atc.model.structure.description import Structure

# For what the user could not have named, such as the copy of another element's output.
_BITS = 16


def integers_of(driver: Driver, structure: Structure, entries: Iterable[int]) -> Lists:
    """The choices that this driver's settings imply among those entries."""
    if "bits" not in driver.options or "step" in driver.options["bits"]:
        return {}
    design, bits = structure.design, driver.options["bits"]
    own = set(entries) - {choice.entry for choice in structure.choices}
    return {
        name: range(ceil(lower), floor(upper) + 1)
        for name, entry, lower, upper in zip(
            design.names, design.entries.tolist(), design.lower, design.upper
        )
        if entry in own and np.isfinite(upper - lower) and name.partition("[")[0] not in bits
    }


@contextmanager
def all_continuous(driver: Driver, names: Iterable[str]) -> Iterator[None]:
    """A subproblem's bounds are no integers. Its choices are held on their lists from outside."""
    if "bits" not in driver.options:
        yield
        return
    given = driver.options["bits"]
    with driver.options.temporary(bits=dict.fromkeys(names, given.get("step", _BITS)) | given):
        yield
