"""Top-level targets at the final design, as plain data for a recording."""

from typing import Any

import numpy as np

from openmdao_atc.model.structure.description import Rows, Structure, variable_name
from openmdao_atc.numerics.arrays import Indices, Mask, Vector
from openmdao_atc.numerics.graphs import reachable


def plain_targets(structure: Structure, solved: Vector) -> dict[str, dict[str, Any]]:
    """The fields of each `FinalTarget`, by its name. `solved` has the model's entries."""
    found, of_rows = {}, structure.variable_of[structure.targets.entries]
    for k in dict.fromkeys(of_rows.tolist()):
        rows, variable = structure.targets.only(of_rows == k), structure.variables[k]
        freedoms = _freedoms(structure, k)
        is_related = structure.dependents(freedoms)
        found[variable_name(rows.names[0])] = {
            "units": variable.units,
            "description": variable.description,
            "entries": rows.names,
            "targets": -rows.adder,
            "tolerances": 1 / rows.scaler,
            "values": solved[rows.entries],
            "constraints": _names(structure.constraints, is_related),
            "variables": _names(structure.design, is_related),
            "teams": structure.paths_of(
                team
                for team in structure.private
                if is_related[structure.components[team].outputs].any()
                or is_related[structure.components[team].reads].any()
            ),
        }
    return found


def _freedoms(structure: Structure, variable: int) -> Indices:
    """The entries of the design, and of the teams' outputs, on which that variable depends."""
    depends_on: list[set[int]] = [set() for _ in structure.variables]
    for of, wrt in (
        pair for k in structure.active for pair in structure.components[k].dependencies
    ):
        depends_on[of].add(wrt)
    free = np.r_[structure.design.entries, structure.outputs_of(structure.private)]
    return free[np.isin(structure.variable_of[free], list(reachable([variable], depends_on)))]


def _names(rows: Rows, is_related: Mask) -> list[str]:
    return list(dict.fromkeys(map(variable_name, rows.only(is_related[rows.entries]).names)))
