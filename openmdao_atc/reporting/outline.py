"""Describe a decomposition as plain data."""

from typing import Any

from openmdao_atc.coordination.loop import Settings
from openmdao_atc.coordination.plan import Plan
from openmdao_atc.protocol.network import COORDINATOR


def outline(plan: Plan, driver: str, settings: Settings) -> dict[str, Any]:
    structure, linkage, names = plan.model.structure, plan.linkage, plan.layout.names
    network = linkage.network

    def party(index: int) -> str | None:
        return None if index == COORDINATOR else names[index]

    entries = linkage.entries[network.responses].tolist()
    spanned = linkage.constraints[network.responses].tolist()
    variables = [structure.variables[k] for k in structure.variable_of[entries]]
    return {
        "identity": identity(plan, driver, settings.normalize),
        "run": {
            "driver": driver,
            "method": settings.method.name,
            "tol": settings.tol,
            "is_maximized": structure.objective_scaler < 0,
            "objective_name": structure.objective_name,
            "objective_units": structure.objective_units,
        },
        "elements": [
            {
                "name": element.name,
                "parent": party(linkage.parents[e]) if linkage.parents else None,
                "components": len(structure.paths_of(element.sequence.members)),
                "variables": element.variables.size,
                "constraints": element.constraints.size,
                "is_private": element.is_private,
            }
            for e, element in enumerate(plan.layout.elements)
        ],
        "choices": plan.choice_names,
        "links": {
            name: {
                "units": variables[rows[0]].units,
                "description": variables[rows[0]].description,
                "holders": [names[e] for e in network.holders(rows)],
            }
            for name, rows in network.links.items()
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


def identity(plan: Plan, driver: str, normalize: bool) -> dict[str, list[str]]:
    """All that must be the same for a run to go on from another's checkpoint."""
    structure, network, names = plan.model.structure, plan.linkage.network, plan.layout.names
    parties = [*names, "the coordinator"]
    return {
        "drivers": [driver],
        "options": [f"normalize={normalize}"],
        "design variables": structure.design.names,
        "choices": [
            f"{own.name} from {own.plain(0)} to {own.plain(len(own.options) - 1)} "
            f"in {len(own.options)} options"
            for own in structure.choices
        ],
        "objectives": structure.objectives.names
        + [f"the target for {name}" for name in structure.targets.names],
        "constraints": structure.constraints.names,
        "elements": names,
        "components": [
            f"{path} in {element.name}"
            for element in plan.layout.elements
            for path in structure.paths_of(element.sequence.members)
        ],
        "links": [
            f"{name} from {parties[setter]} to {parties[responder]}"
            for name, setter, responder in zip(network.names, network.setters, network.responders)
        ],
        "outputs": [f"{name} of size {size}" for name, size, _ in structure.catalogue],
    }
