"""A trade-off curve, as the user gets it."""

from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.reporting.spreadsheet import write_rows


@dataclass(frozen=True, eq=False)
class TradeOff:
    """The best objective against one other quantity. Its points are by rising limit.

    Attributes
    ----------
    name, units, objective_name, objective_units : str
        The two axes.
    limits, objectives : ndarray
        Unscaled. Several objectives are summed, each with its scaler.
    slopes : ndarray
        The objective's change per unit by which the limit rises, from the multipliers.
    designs : list of dict
        Each design variable's value, for `set_val`. A team keeps its own.
    active : list of list of str
        The other inequalities and the bounds that are at their limits.
    gaps : list of bool
        Per pair of neighbours, whether the front is broken between them.
    unmet : dict of float to str
        The limits at which no optimum was verified, and why.
    """

    name: str
    units: str | None
    objective_name: str
    objective_units: str | None
    limits: Vector
    objectives: Vector
    slopes: Vector
    designs: list[dict[str, Any]] = field(repr=False)
    active: list[list[str]] = field(repr=False)
    gaps: list[bool] = field(repr=False)
    unmet: dict[float, str]

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write a line per point, with its design, and one per limit that was not met."""
        axes = (
            _with_units(self.name, self.units),
            _with_units(self.objective_name, self.objective_units),
        )
        designs = list(map(_cells, self.designs))
        rows: list[list[Any]] = [
            [f"limit on {axes[0]}", axes[1], "slope", "active", "not met", *(designs or [{}])[0]]
        ]
        numbers = np.transpose([self.limits, self.objectives, self.slopes]).tolist()
        for own, active, design in zip(numbers, self.active, designs):
            rows.append([*own, ", ".join(active), None, *design.values()])
        rows += [[limit, None, None, None, cause] for limit, cause in self.unmet.items()]
        write_rows(Path(path), rows)


def _with_units(name: str, units: str | None) -> str:
    return f"{name} ({units})" if units else name


def _cells(design: dict[str, Any]) -> dict[str, float | str]:
    cells = {}
    for name, value in design.items():
        values = value.ravel().tolist() if isinstance(value, np.ndarray) else [value]
        for k, own in enumerate(values):
            is_number = isinstance(own, int | float | np.number)
            cells[f"{name}[{k}]" if values[1:] else name] = float(own) if is_number else str(own)
    return cells
