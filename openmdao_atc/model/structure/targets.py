"""Top-level targets: from the user's names and numbers to rows of entries."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_atc.errors import SetupError
from openmdao_atc.model.structure.description import Rows
from openmdao_atc.numerics.arrays import Indices, Vector


@dataclass(frozen=True)
class Target:
    #: As the user wrote it. `index` is the flat index where that names one entry.
    name: str
    variable: str
    index: int | None
    value: Vector
    tolerance: Vector


def read_targets(given: Mapping[str, Any] | None) -> tuple[Target, ...]:
    """Raises `TypeError` or `ValueError` for what makes no sense in any model."""
    if not (given is None or isinstance(given, Mapping)):
        raise TypeError(
            "Option 'targets' must be a dict like {'range': 5000.0, 'mass': (1200.0, 50.0)}."
        )
    return tuple(_read(name, wanted) for name, wanted in (given or {}).items())


def source_of(root: om.Group, target: Target) -> str:
    """The path of the output that it is a target for."""
    resolver, name = root._resolver, target.variable
    try:
        source = str(root.get_source(name))
    except (KeyError, RuntimeError):
        close = get_close_matches(name, list(resolver.prom_iter()), n=1)
        raise SetupError(
            f"targets names '{name}', which is not a variable of the model."
            + (f" Did you mean '{close[0]}'?" if close else " Use its promoted name.")
        ) from None
    if source not in root._var_allprocs_abs2meta["output"]:
        raise SetupError(f"targets names '{name}', which is discrete. Name a continuous output.")
    known_as = resolver.abs2prom(source, "output")
    if source.startswith("_auto_ivc."):
        fed = next(path for path, own in root._conn_global_abs_in2out.items() if own == source)
        known_as = resolver.abs2prom(fed, "input")
    # An input may have other units and indices than its source.
    if name not in (source, known_as):
        raise SetupError(f"targets names the input '{name}'. Name its source, '{known_as}'.")
    return source


def target_rows(targets: list[tuple[Target, Indices, tuple[int, ...]]]) -> Rows:
    """From each target with its variable's entries and shape.

    The driver sees a row as its miss in tolerances. A row has no limits.
    """
    found = Rows.none()
    for target, whole, shape in targets:
        if target.index is not None and target.index >= whole.size:
            raise SetupError(
                f"targets names '{target.name}', but '{target.variable}' has only {whole.size} "
                "entries. An entry is named by its flat index, from 0."
            )
        at = np.arange(whole.size) if target.index is None else np.array([target.index])
        value, tolerance = (
            _per_entry(target, numbers, shape if target.index is None else (1,))
            for numbers in (target.value, target.tolerance)
        )
        names = [f"{target.variable}[{k}]" if whole.size > 1 else target.variable for k in at]
        for k in np.flatnonzero(np.isin(whole[at], found.entries)):
            raise SetupError(f"targets has two values for '{names[k]}'. Keep one.")
        free = np.full(at.size, np.inf)
        found += Rows(names, whole[at], -free, free, 1 / tolerance, -value, free > 0)
    return found


def _read(name: Any, wanted: Any) -> Target:
    if not isinstance(name, str):
        raise TypeError(f"Option 'targets' has the key {name!r}, but needs variables' names.")
    is_pair = isinstance(wanted, tuple)
    if is_pair and len(wanted) != 2:
        raise ValueError(
            f"Option 'targets' gives '{name}' a tuple of {len(wanted)}, but a tuple is "
            "(value, tolerance). Give an array's values as a list."
        )
    value = _numbers(name, "value", wanted[0] if is_pair else wanted)
    tolerance = _numbers(name, "tolerance", wanted[1]) if is_pair else np.abs(value)
    if is_pair and not (tolerance > 0).all():
        raise ValueError(
            f"Option 'targets' gives '{name}' the tolerance {wanted[1]!r}, but it must be positive."
            " To demand a value exactly, use add_constraint with equals."
        )
    if not (tolerance > 0).all():
        raise ValueError(
            f"Option 'targets' gives '{name}' a target of zero, which has no magnitude to measure "
            f"a miss by. Give it a tolerance in the variable's units, as in '{name}': (0.0, 0.01)."
        )
    entry = re.fullmatch(r"(.+)\[(\d+)\]", name)
    variable, index = (entry[1], int(entry[2])) if entry else (name, None)
    return Target(name, variable, index, value, tolerance)


def _numbers(name: str, role: str, given: Any) -> Vector:
    try:
        numbers = np.asarray(given)
    except ValueError:
        numbers = np.asarray(None)
    if numbers.dtype.kind not in "iuf" or not numbers.size:
        raise TypeError(
            f"Option 'targets' gives '{name}' the {role} {given!r}, but needs a number or an array "
            "of numbers, in the variable's units."
        )
    if not np.isfinite(numbers).all():
        raise ValueError(
            f"Option 'targets' gives '{name}' the {role} {given!r}, but it must be finite. To aim "
            "at some entries only, name each, as in 'g[2]'."
        )
    return numbers.astype(float)


def _per_entry(target: Target, numbers: Vector, shape: tuple[int, ...]) -> Vector:
    size = int(np.prod(shape))
    if numbers.size == 1 or numbers.shape in (shape, (size,)):
        return np.broadcast_to(numbers.ravel(), size)
    raise SetupError(
        f"targets gives '{target.name}' numbers of shape {numbers.shape}, but it has the shape "
        f"{shape}. Give one number, or one per entry. A value and its tolerance go in a tuple."
    )
