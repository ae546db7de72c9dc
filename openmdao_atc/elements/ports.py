"""Show a flat vector of entries to OpenMDAO as variables with the user's names."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from html import escape
from itertools import groupby

from openmdao_atc.model.structure.description import Structure
from openmdao_atc.numerics.arrays import Indices, Vector, join


@dataclass(frozen=True)
class NamedSlice:
    name: str
    span: slice
    units: str | None
    description: str

    @property
    def size(self) -> int:
        return int(self.span.stop - self.span.start)


def legal_name(text: str, taken: set[str], system: bool = False) -> str:
    """A name that OpenMDAO accepts, as close to `text` as can be. It is added to `taken`."""
    if system:
        name = re.sub(r"[^A-Za-z0-9_]+", "_", text).strip("_")
        name = name if name[:1].isalpha() else f"element_{name}"
    else:
        name = re.sub(r"[^\w:]", "_", text.replace(".", ":"))
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def as_text(description: str) -> str:
    """The N2 takes a description for HTML."""
    return escape(description, quote=False)


def ports(
    structure: Structure, entries: Indices, taken: set[str], suffix: str = "", start: int = 0
) -> list[NamedSlice]:
    """One port per variable among these sorted entries. With a suffix, they have no units."""
    found = []
    for index, run in groupby(structure.variable_of[entries].tolist()):
        variable, stop = structure.variables[index], start + len(list(run))
        name, units = legal_name(variable.name + suffix, taken), None if suffix else variable.units
        found.append(NamedSlice(name, slice(start, stop), units, as_text(variable.description)))
        start = stop
    return found


def gather(vector: Mapping[str, Vector], of: list[NamedSlice]) -> Vector:
    return join(vector[port.name] for port in of)
