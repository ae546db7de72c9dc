"""What a private element's links add to the formulation, on either side of them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from openmdao_atc.errors import LinkError
from openmdao_atc.model.hooks.opaque import local_name
from openmdao_atc.model.structure.description import Exposure, Rows
from openmdao_atc.model.structure.inventory import is_unconnected
from openmdao_atc.model.structure.wiring import Wiring
from openmdao_atc.numerics.arrays import Indices, Vector, join


def with_teams_inputs(design: Rows, wiring: Wiring) -> Rows:
    """A team's bounds limit the design variables that feed it, and it may set what nothing feeds.

    A constant of the outer model stays one.
    """
    inventory = wiring.inventory
    for path, team in inventory.teams.items():
        for port in (port for port in team.interface.inputs if port.moves.any()):
            name = f"{path}.{local_name(port)}"
            inputs = wiring.input_entries[name]
            is_free = is_unconnected(inventory.source_of[name])
            moves = port.moves & (is_free | np.isin(wiring.source[inputs], design.entries))
            at = inputs[moves]
            lower, upper = (
                (bound[moves] - wiring.shift[at]) / wiring.factor[at]
                for bound in (port.lower, port.upper)
            )
            names = _labels(inventory.root._resolver.abs2prom(name, "input"), moves.size)
            names = [label for label, kept in zip(names, moves) if kept]
            design = _within(design, names, wiring.source[at], lower, upper, name)
    return design


def with_exposure(
    design: Rows, constraints: Rows, exposure: Exposure, entries_of: Mapping[str, Indices]
) -> tuple[Rows, Rows]:
    """A team's inputs become design variables, and its outputs constraints without limits."""

    def flat(ports: dict[str, str]) -> tuple[list[str], Indices]:
        names = [n for name, path in ports.items() for n in _labels(name, entries_of[path].size)]
        return names, join((entries_of[path] for path in ports.values()), int)

    names, entries = flat(exposure.inputs)
    matters = (exposure.lower < exposure.upper) | np.isin(entries, design.entries)
    names = [name for name, kept in zip(names, matters) if kept]
    bounds = exposure.lower[matters], exposure.upper[matters]
    design = _within(design, names, entries[matters], *bounds, "the rest of the model")
    names, entries = flat(exposure.outputs)
    anywhere = np.full(entries.size, np.inf)
    return design, constraints + Rows.plain(names, entries, -anywhere, anywhere)


def _within(
    design: Rows, names: list[str], entries: Indices, lower: Vector, upper: Vector, whose: str
) -> Rows:
    """These entries are design variables too, and keep to these bounds as well."""
    is_new = ~np.isin(entries, design.entries)
    new = [name for name, kept in zip(names, is_new) if kept]
    design += Rows.plain(new, entries[is_new], lower[is_new], upper[is_new])
    least, most = design.lower.copy(), design.upper.copy()
    row_of = dict(zip(design.entries.tolist(), range(least.size)))
    rows = np.array([row_of[entry] for entry in entries.tolist()], int)
    least[rows], most[rows] = np.maximum(least[rows], lower), np.minimum(most[rows], upper)
    for k in np.flatnonzero(least[rows] > most[rows]):
        raise LinkError(f"the bounds of '{names[k]}' don't overlap with those in '{whose}'.")
    return replace(design, lower=least, upper=most)


def _labels(name: str, size: int) -> list[str]:
    return [name] if size == 1 else [f"{name}[{k}]" for k in range(size)]
