"""The decomposition as an `om.Problem`, for the N2 and for recorders. It computes nothing."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_atc.coordination.plan import Plan
from openmdao_atc.elements.ports import as_text, legal_name
from openmdao_atc.model.hooks.problems import has_recorders, inner_problem, start_system_recorders
from openmdao_atc.numerics.arrays import Indices
from openmdao_atc.protocol.network import COORDINATOR, Network
from openmdao_atc.protocol.outcome import Round

# The last word of an output's name -> the field of `Round` that it shows.
_FIELDS = {
    "target": "targets",
    "response": "responses",
    "inconsistency": "inconsistencies",
    "multiplier": "multipliers",
    "weight": "weights",
    "share": "values",
    "solves": "solves",
}


@dataclass
class _Ports:
    name: str
    #: Name -> the keywords of `add_input` or `add_output`.
    inputs: dict[str, dict[str, Any]] = field(default_factory=dict)
    outputs: dict[str, dict[str, Any]] = field(default_factory=dict)
    taken: set[str] = field(default_factory=set)


class Party(om.ExplicitComponent):
    """An element, or the coordinator."""

    def __init__(self, ports: _Ports) -> None:
        super().__init__()
        self._ports = ports

    def setup(self) -> None:
        for name, keywords in self._ports.inputs.items():
            self.add_input(name, **keywords)
        for name, keywords in self._ports.outputs.items():
            self.add_output(name, **keywords)


class PrivateParty(Party):
    """A team. The N2 shows the name of this class."""


class CoordinationProblem:
    def __init__(self, plan: Plan, parent: om.Problem) -> None:
        network, structure = plan.linkage.network, plan.model.structure
        self.problem = inner_problem(parent, "coordination")
        model = self.problem.model
        #: Path of an output -> the field of `Round` that it shows, and which of its entries.
        self._shown: dict[str, tuple[str, Indices]] = {}
        self._parties = {COORDINATOR: _Ports("coordinator", {}, {"round": {}, "objective": {}})}
        # OpenMDAO refuses a subsystem that is named like an attribute of its Group.
        taken = {"coordinator", *dir(model)}
        for e, name in enumerate(plan.layout.names):
            self._parties[e] = _Ports(legal_name(name, taken, system=True))
            if name in plan.private:
                self._parties[e].outputs["private"] = {"desc": "A team, which shows only its links"}
                self._parties[e].taken.add("private")
            self._flow("solves", e, [], e, np.array([e]), desc=as_text(f"Solves of {name}"))

        grouped = defaultdict(list)
        for row, key in enumerate(zip(network.names, network.setters, network.responders)):
            grouped[key].append(row)
        for rows in grouped.values():
            entry = plan.linkage.entries[network.responses[rows[0]]]
            variable = structure.variables[structure.variable_of[entry]]
            self._add_link(
                network, np.array(rows), units=variable.units, desc=as_text(variable.description)
            )

        for e, ports in self._parties.items():
            kind = PrivateParty if e != COORDINATOR and plan.names[e] in plan.private else Party
            model.add_subsystem(ports.name, kind(ports))
        self.problem.driver.recording_options.set(includes=["*"], record_inputs=False)
        self.problem.setup(parent=parent, derivatives=False)
        self.problem.final_setup()

    def record(self, summary: Round) -> None:
        """One case on each recorder, whether of the problem, its driver or its model."""
        problem, case = self.problem, f"round{summary.number}"
        if has_recorders(problem):
            start_system_recorders(problem)
            self.show(summary)
            problem.run_driver(case_prefix=case, reset_iter_counts=False)
            problem.record(case)

    def show(self, summary: Round) -> None:
        fields = {**vars(summary), "inconsistencies": summary.targets - summary.responses}
        self.problem.set_val("coordinator.round", summary.number)
        self.problem.set_val("coordinator.objective", summary.objective)
        for path, (key, entries) in self._shown.items():
            self.problem.set_val(path, fields[key][entries])

    def _add_link(self, network: Network, rows: Indices, **value: Any) -> None:
        name, setter, responder = (
            network.names[rows[0]],
            network.setters[rows[0]],
            network.responders[rows[0]],
        )
        relaxers = [responder]
        if responder == COORDINATOR:  # A constraint that spans several elements.
            positions = np.unique(network.matrix[rows].indices)
            relaxers = network.holders(rows)
            for e in relaxers:
                self._flow(
                    f"{name}:share",
                    e,
                    [COORDINATOR],
                    e,
                    np.intersect1d(positions, network.slots[e]),
                )
        self._flow(f"{name}:target", setter, [responder], responder, rows, **value)
        self._flow(f"{name}:response", responder, [setter], responder, rows, **value)
        self._flow(
            f"{name}:inconsistency", COORDINATOR, [], responder, rows, desc="Target less response"
        )
        self._flow(
            f"{name}:multiplier",
            COORDINATOR,
            relaxers,
            responder,
            rows,
            desc="Objective units per unit",
        )
        self._flow(f"{name}:weight", COORDINATOR, [], responder, rows)

    def _flow(
        self,
        name: str,
        source: int,
        readers: list[int],
        about: int,
        entries: Indices,
        **keywords: Any,
    ) -> None:
        """An output such as `z:target`, or outside the element it is `about`, `z:target:wing`."""

        def port(party: int) -> str:
            suffix = "" if about in (party, COORDINATOR) else f":{self._parties[about].name}"
            return legal_name(name + suffix, self._parties[party].taken)

        writer, output = self._parties[source], port(source)
        writer.outputs[output] = keywords = {"shape": entries.size, **keywords}
        self._shown[f"{writer.name}.{output}"] = _FIELDS[name.rpartition(":")[2]], entries
        for party in set(readers) - {source}:
            reader, taken = self._parties[party], port(party)
            reader.inputs[taken] = keywords
            self.problem.model.connect(f"{writer.name}.{output}", f"{reader.name}.{taken}")
