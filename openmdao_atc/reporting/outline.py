"""Describe a decomposition as plain data."""

from typing import Any

from openmdao_atc.coordination.plan import Plan
from openmdao_atc.numerics.network import COORDINATOR


def outline(plan: Plan, driver: str, method: str, tol: float) -> dict[str, Any]:
    structure, linkage, names = plan.model.structure, plan.linkage, plan.layout.names
    network, objectives = linkage.network, structure.objectives

    def party(index: int) -> str | None:
        return None if index == COORDINATOR else names[index]

    entries = linkage.entries[network.responses].tolist()
    spanned = linkage.constraints[network.responses].tolist()
    variables = [structure.variables[k] for k in structure.variable_of[entries]]
    single = objectives.entries.size == 1
    return {
        "run": {
            "driver": driver,
            "method": method,
            "tol": tol,
            "objective_name": " + ".join(objectives.names),
            "objective_units": structure.variables[
                structure.variable_of[objectives.entries[0]]
            ].units
            if single
            else None,
        },
        "elements": [
            {
                "name": element.name,
                "parent": party(linkage.parents[e]) if linkage.parents else None,
                "components": len(element.sequence.members),
                "variables": element.variables.size,
                "constraints": element.constraints.size,
            }
            for e, element in enumerate(plan.layout.elements)
        ],
        "links": {
            name: {"units": v.units, "description": v.description}
            for name, v in zip(network.names, variables)
        },
        "rows": {
            "links": network.names,
            "entries": [
                structure.label(entry) if row < 0 else structure.constraints.names[row]
                for entry, row in zip(entries, spanned)
            ],
            "setters": [party(index) for index in network.setters],
            "responders": [party(index) for index in network.responders],
        },
    }
