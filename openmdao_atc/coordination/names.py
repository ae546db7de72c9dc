"""A name for every position in a run's vectors.

Positions follow OpenMDAO's order of the variables, which differs between its versions. Names don't.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from openmdao_atc.coordination.plan import Plan
from openmdao_atc.numerics.arrays import Indices


@dataclass(frozen=True)
class ElementNames:
    name: str
    variables: list[str]
    #: Its objective, its constraints, the residuals of its states, and its slots.
    functions: list[str]
    #: A team's inputs and outputs.
    ports: list[str]

    def in_any_order(self) -> tuple[object, ...]:
        return self.name, sorted(self.variables), sorted(self.functions), sorted(self.ports)


@dataclass(frozen=True)
class Names:
    #: The model's design variables and constraints, entry by entry.
    design: list[str]
    constraints: list[str]
    #: The network's rows and values.
    rows: list[str]
    values: list[str]
    elements: list[ElementNames]

    @property
    def variables(self) -> list[str]:
        """Of one element after the other."""
        return [name for element in self.elements for name in element.variables]

    def in_any_order(self) -> tuple[object, ...]:
        """Equal for two runs that differ only in the order of things."""
        lists = map(sorted, (self.design, self.constraints, self.rows, self.values))
        return *lists, sorted(element.in_any_order() for element in self.elements)

    @classmethod
    def of(cls, stored: dict[str, Any]) -> "Names":
        elements = [ElementNames(**own) for own in stored["elements"]]
        return cls(
            stored["design"], stored["constraints"], stored["rows"], stored["values"], elements
        )


def positions(wanted: list[str], given: list[str]) -> Indices:
    """Where each wanted name is among those given, which are the same in another order."""
    found = np.zeros(len(wanted), int)
    found[np.argsort(wanted, kind="stable")] = np.argsort(given, kind="stable")
    return found


def constraint_names(plan: Plan, e: int) -> list[str]:
    """Of an element's own constraints, and then of the residuals of its states."""
    structure, element = plan.model.structure, plan.layout.elements[e]
    states = structure.outputs_of(element.sequence.handed_over)
    names = [f"the constraint '{structure.constraints.names[k]}'" for k in element.constraints]
    return names + [f"the residual of '{structure.label(k)}'" for k in states]


def names_of(plan: Plan) -> Names:
    structure, linkage, network = plan.model.structure, plan.linkage, plan.linkage.network
    parties = [*plan.names, "the coordinator"]
    holders = [e for e, slots in enumerate(network.slots) for _ in slots] + network.hosts.tolist()
    values = [
        f"{structure.label(entry)} in {parties[holder]}"
        if row < 0
        else f"the share of {structure.constraints.names[row]} in {parties[holder]}"
        for entry, row, holder in zip(linkage.entries, linkage.constraints, holders)
    ]
    rows = [
        f"{values[at]}, set by {parties[e]}" for at, e in zip(network.responses, network.setters)
    ]
    elements = [
        ElementNames(
            element.name,
            variables=[structure.label(entry) for entry in element.variables],
            functions=[
                "the objective",
                *constraint_names(plan, e),
                *(values[at] for at in network.slots[e]),
            ],
            ports=plan.teams[e].ports if element.is_private else [],
        )
        for e, element in enumerate(plan.layout.elements)
    ]
    return Names(structure.design.names, structure.constraints.names, rows, values, elements)
