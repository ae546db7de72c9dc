"""The decomposition as an `om.Problem`, for the N2 and for recorders. It computes nothing."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
import openmdao.api as om

from openmdao_atc.coordination.outcome import Round
from openmdao_atc.coordination.plan import Plan
from openmdao_atc.model.problems import has_recorders, inner_problem, start_system_recorders
from openmdao_atc.numerics.arrays import Indices
from openmdao_atc.numerics.network import COORDINATOR
from openmdao_atc.subproblem.ports import legal_name


@dataclass
class _Ports:
    name: str
    #: Name -> the keywords of `add_input` or `add_output`.
    inputs: dict[str, dict] = field(default_factory=dict)
    outputs: dict[str, dict] = field(default_factory=dict)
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


class CoordinationProblem:
    def __init__(self, plan: Plan, parent: om.Problem) -> None:
        network, structure = plan.linkage.network, plan.model.structure
        # OpenMDAO refuses a subsystem that is named like an attribute of its Group.
        taken = {"coordinator", *dir(om.Group())}
        self._parties = {COORDINATOR: _Ports("coordinator")}
        self._parties |= {
            e: _Ports(legal_name(n, taken, system=True)) for e, n in enumerate(plan.layout.names)
        }
        self._connections: list[tuple[str, str]] = []
        #: Path of an output -> the field of `Round` that it shows, and which of its entries.
        self._shown: dict[str, tuple[str, Indices]] = {}
        self._parties[COORDINATOR].outputs |= {"round": {}, "objective": {}}
        self._parties[COORDINATOR].taken |= {"round", "objective"}

        grouped = defaultdict(list)
        for row, key in enumerate(zip(network.names, network.setters, network.responders)):
            grouped[key].append(row)
        for (name, setter, responder), listed in grouped.items():
            rows = np.array(listed)
            variable = structure.variables[
                structure.variable_of[plan.linkage.entries[network.responses[rows[0]]]]
            ]
            value = {"units": variable.units, "desc": variable.description}
            if responder == COORDINATOR:
                involved = [
                    e
                    for e, slots in enumerate(network.slots)
                    if np.isin(rows, network.rows_of(slots)).any()
                ]
                for e in involved:
                    slots = np.intersect1d(network.matrix[rows].indices, network.slots[e])
                    self._flow(
                        name,
                        "share",
                        e,
                        [COORDINATOR],
                        e,
                        "values",
                        slots,
                        {"desc": "This element's terms"},
                    )
            else:
                involved = [party for party in (setter, responder) if party != COORDINATOR]
            self._flow(
                name, "target", setter, [responder, COORDINATOR], responder, "targets", rows, value
            )
            self._flow(
                name,
                "response",
                responder,
                [setter, COORDINATOR],
                responder,
                "responses",
                rows,
                value,
            )
            self._flow(
                name,
                "inconsistency",
                COORDINATOR,
                [],
                responder,
                "inconsistencies",
                rows,
                {"desc": "Target less response"},
            )
            self._flow(
                name,
                "multiplier",
                COORDINATOR,
                involved,
                responder,
                "multipliers",
                rows,
                {"desc": "Objective units per unit"},
            )
            self._flow(name, "weight", COORDINATOR, involved, responder, "weights", rows, {})

        self.problem = inner_problem(parent, "coordination")
        for index, ports in self._parties.items():
            if index != COORDINATOR:
                ports.outputs[legal_name("solves", ports.taken)] = {
                    "desc": "Subproblems solved so far"
                }
                self._shown[f"{ports.name}.{next(reversed(ports.outputs))}"] = (
                    "solves",
                    np.array([index]),
                )
            self.problem.model.add_subsystem(ports.name, Party(ports))
        for source, target in self._connections:
            self.problem.model.connect(source, target)
        self.problem.driver.recording_options["includes"] = ["*"]
        self.problem.driver.recording_options["record_inputs"] = False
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

    def _flow(
        self,
        link: str,
        role: str,
        source: int,
        readers: list[int],
        about: int,
        key: str,
        entries: Indices,
        keywords: dict,
    ) -> None:
        """An output such as `z:target`. Outside the element that it is `about`, `z:target:wing`."""

        def port(party: int) -> str:
            suffix = "" if about in (party, COORDINATOR) else f":{self._parties[about].name}"
            return legal_name(f"{link}:{role}{suffix}", self._parties[party].taken)

        keywords, writer, output = (
            {"shape": entries.size, **keywords},
            self._parties[source],
            port(source),
        )
        writer.outputs[output] = keywords
        self._shown[f"{writer.name}.{output}"] = key, entries
        for party in dict.fromkeys(readers):
            if party != source:
                reader, name = self._parties[party], port(party)
                reader.inputs[name] = keywords
                self._connections.append((f"{writer.name}.{output}", f"{reader.name}.{name}"))
