"""A model split into subproblems, ready to run."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Set
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import openmdao.api as om
from openmdao.core.driver import Driver

from openmdao_atc.decomposition.cut import Cut
from openmdao_atc.decomposition.layout import Layout, lay_out
from openmdao_atc.decomposition.links import Linkage
from openmdao_atc.decomposition.selection import suggestion
from openmdao_atc.elements.functions import ElementFunctions
from openmdao_atc.elements.local import LocalElement
from openmdao_atc.elements.ports import legal_name
from openmdao_atc.elements.remote import RemoteElement
from openmdao_atc.elements.subproblem import Subproblem
from openmdao_atc.elements.terms import Sums, Terms
from openmdao_atc.errors import SetupError
from openmdao_atc.executors.ranks import Ranks
from openmdao_atc.model.execution.analysis import Analysis
from openmdao_atc.model.execution.view import Model
from openmdao_atc.model.hooks.problems import has_recorders, silence
from openmdao_atc.model.structure.description import Rows
from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.numerics.graphs import strongly_connected
from openmdao_atc.protocol.effort import Effort
from openmdao_atc.protocol.element import Element
from openmdao_atc.protocol.network import Network
from openmdao_atc.scaling.scales import Scales

DriverFactory: TypeAlias = Callable[[], Driver]
Subdrivers: TypeAlias = DriverFactory | Mapping[str, DriverFactory] | None


@dataclass(frozen=True)
class Units:
    """What one run's scaled numbers mean."""

    terms: Terms
    scales: Scales

    def objective(self, scaled: float) -> float:
        """The driver's objective, from the sum of the elements' scaled ones."""
        return float(scaled * self.scales.objective + self.terms.constants[0])

    def of_values(self, linkage: Linkage) -> Vector:
        """Per position in the network's values, its scale in the model's units."""
        spanning = np.r_[self.scales.constraints, 0.0][linkage.constraints]
        return np.where(linkage.constraints < 0, self.scales.entries[linkage.entries], spanning)

    def origins_of(self, linkage: Linkage) -> Vector:
        """Per position in the network's values, what is subtracted from it before scaling."""
        scales, network, rows = self.scales, linkage.network, linkage.constraints
        # One share of a spanning constraint takes the same origin as its slack.
        firsts = np.unique(rows, return_index=True)[1]
        takes = np.isin(np.arange(rows.size), np.r_[firsts, network.free])
        spanning = np.r_[scales.constraint_origins, 0.0][rows] * takes
        return np.where(rows < 0, scales.origins[linkage.entries], spanning)


class Plan:
    def __init__(
        self,
        problem: om.Problem,
        model: Model,
        cut: Cut,
        link: Callable[[Layout], Linkage],
        subdrivers: Subdrivers,
    ) -> None:
        self.model, self.problem, self.cut, self._link = model, problem, cut, link
        self._subdrivers = subdrivers
        self._singular: set[int] = set()
        self.differenced: set[int] = set()
        self._is_scaled = False
        self._lay_out()
        self.efforts = [Effort() for _ in self.layout.elements]
        self._drivers = _make_drivers(subdrivers, self.layout.names, self.private)
        self._build()

    def restated(self, objectives: Rows, constraints: Rows, targets: Rows) -> "Plan":
        """The same cut with other weights and limits, and with subproblems that no one records."""
        model = self.model.restated(objectives, constraints, targets)
        plan = Plan(self.problem, model, self.cut, self._link, self._subdrivers)
        for subproblem in plan.subproblems:
            if subproblem.built:
                silence(subproblem.built)
        return plan

    def revise(self, singular: Set[int] = frozenset(), differenced: Set[int] = frozenset()) -> None:
        """Take in what only running the model shows.

        That is implicit components whose states must go to their element's optimizer, and
        components that have no partials.
        """
        self._singular |= singular
        self.differenced |= differenced
        snapshot = self.model.snapshot()
        self._lay_out()
        self._build()
        self.model.restore(snapshot)

    @property
    def solvers(self) -> dict[str, Subproblem]:
        """The subproblems that are solved, by element name. Teams keep theirs."""
        pairs = enumerate(zip(self.layout.names, self.subproblems))
        return {
            name: subproblem
            for e, (name, subproblem) in pairs
            if e != self.layout.coupler and not self.layout.elements[e].is_private
        }

    @property
    def private(self) -> list[str]:
        return [element.name for element in self.layout.elements if element.is_private]

    @property
    def choice_names(self) -> list[str]:
        return [choice.name for choice in self.model.structure.choices]

    @property
    def has_choices(self) -> bool:
        """The model's own, or a team's."""
        return bool(self.model.structure.choices or self.choosing_teams)

    @property
    def choosing_teams(self) -> list[int]:
        return [e for e, team in self.teams.items() if team.has_choices]

    def begin(self, budgets: Mapping[str, int]) -> None:
        """A run with at most so many runs of each component of these elements."""
        structure, limits = self.model.structure, dict[str, tuple[int, str]]()
        for element in self.layout.elements:
            for path in structure.paths_of(element.sequence.members):
                if element.name in budgets and not element.is_private:
                    own = budgets[element.name], element.name
                    limits[path] = min(own, limits.get(path, own))
        for e, team in self.teams.items():
            team.limit(budgets.get(self.names[e]))
        self.model.codes.begin((e.sequence.members for e in self.layout.elements), limits)

    def dismiss_teams(self) -> None:
        with ExitStack() as stack:
            for team in self.teams.values():
                stack.callback(team.close)

    def silence_copies(self, rank: int) -> None:
        """Every rank has each subproblem, but only the first that holds it may record it."""
        for subproblem, analysis in zip(self.subproblems, self.analyses):
            if subproblem.built and rank != min(analysis.holders, default=0):
                silence(subproblem.built)

    def close_recorders(self) -> None:
        for subproblem in self.subproblems:
            if subproblem.built:
                subproblem.built.cleanup()

    def recorded_elements(self) -> set[int]:
        """Those with a recorder on their subproblem, or on one of their systems or solvers."""
        nodes = self.model.structure.nodes
        observed = {
            k for node in nodes.values() if node.observed and node.path for k in node.components
        }
        return {
            e
            for e, (element, subproblem) in enumerate(zip(self.layout.elements, self.subproblems))
            if (subproblem.built and has_recorders(subproblem.built))
            or not observed.isdisjoint(element.sequence.members)
        }

    @property
    def names(self) -> list[str]:
        return self.layout.names

    def homes(self) -> dict[int, frozenset[int]]:
        """The elements that must stay on the ranks where OpenMDAO has put their systems."""
        return {e: own.holders for e, own in enumerate(self.analyses) if own.holders}

    def ties(self) -> list[frozenset[int]]:
        """Sets of elements that one process must run, or they would race on a code's files."""
        structure, parts = self.model.structure, self.model.inventory.parts
        holders: dict[str, set[int]] = defaultdict(set)
        for e, element in enumerate(self.layout.elements):
            for k in element.sequence.members:
                component = structure.components[k]
                for part in (parts[path] for path in component.paths):
                    is_counted = part.path in self.model.codes.ledger.limits
                    keys = [part.command, *part.files_read, *part.files_written]
                    keys += [part.path] * bool(component.is_code or is_counted or part.always_runs)
                    # The check differences the whole Group in one process.
                    keys += ["approx_totals"] * bool(is_counted and structure.is_differenced[k])
                    for key in filter(None, keys):
                        holders[key].add(e)
        edges = {(e, min(own)) for own in holders.values() for e in own}
        edges |= {(b, a) for a, b in edges}
        return [frozenset(own) for own in strongly_connected(edges, len(self.names)) if own[1:]]

    def runs(self) -> Vector:
        """Per element, the most that this process has run any one of its codes."""
        structure, codes = self.model.structure, self.model.codes
        return np.array(
            [
                own.runs
                if isinstance(own, RemoteElement)
                else codes.most_runs(structure.paths_of(element.sequence.members))
                for own, element in zip(self.elements, self.layout.elements)
            ]
        )

    def expected_costs(self) -> Vector:
        return np.array([own.computed.size + own.variables.size for own in self.analyses], float)

    def hand_to(self, ranks: Ranks, holders: list[frozenset[int]]) -> None:
        """Tell the model which ranks run each element's components."""
        self.model.ranks, self.model.owners = ranks, {}
        for element, own in zip(self.layout.elements, holders):
            for k in element.sequence.members if ranks.size > 1 else ():
                self.model.owners[k] = self.model.owners.get(k, frozenset()) | own

    def raw_scales(self) -> Scales:
        structure = self.model.structure
        return Scales.raw(structure.producer.size, structure.constraints.scaler)

    def rescale(self, units: Units) -> Network:
        """Begin a run in these units."""
        for subproblem, functions in zip(self.subproblems, self.functions(units)):
            subproblem.restart(functions)
        self._is_scaled = True
        return self.network(units)

    def network(self, units: Units) -> Network:
        """With its slacks' bounds in these units."""
        network, constraints = self.linkage.network, self.model.structure.constraints
        rows, scales = (
            self.linkage.constraints[network.free],
            units.of_values(self.linkage)[network.free],
        )
        constants = units.terms.constants[1:] + units.scales.constraint_origins
        return replace(
            network,
            lower=np.r_[constraints.lower - constants, -np.inf][rows] / scales,
            upper=np.r_[constraints.upper - constants, np.inf][rows] / scales,
        )

    def link_values(self, network: Network, units: Units, values: Vector) -> Vector:
        """The network's values, from the model's. A share of a constraint gets the whole."""
        linkage = self.linkage
        constants = np.r_[units.terms.constants[1:], 0.0][linkage.constraints]
        constants += units.origins_of(linkage)
        scaled = (values[linkage.entries] - constants) / units.of_values(linkage)
        scaled[network.free] = np.clip(scaled[network.free], network.lower, network.upper)
        return scaled

    def prepare(self) -> None:
        """Before any run, make the subproblems fit for a user to run and check."""
        if not self._is_scaled:
            self.rescale(Units(self.sums.terms(), self.raw_scales()))

    def functions(self, units: Units) -> list[ElementFunctions]:
        origins = units.origins_of(self.linkage)
        parts = zip(self.analyses, self.layout.elements, self.linkage.network.slots)
        return [
            ElementFunctions(analysis, element, units.terms, units.scales, origins[slots])
            for analysis, element, slots in parts
        ]

    def _lay_out(self) -> None:
        self.layout = lay_out(self.model.structure, self.cut.partition, self._singular)
        if self.model.inventory.exposure:  # All of a team's ranks take every request.
            elements = [
                replace(own, sequence=self.model.everywhere(own.sequence))
                for own in self.layout.elements
            ]
            self.layout = replace(self.layout, elements=elements)
        self.linkage = self._link(self.layout)

    def _build(self) -> None:
        model, links = self.model, self.cut.partition.discrete_links
        self.analyses = [
            Analysis(
                model, e.name, e.sequence, e.variables, e.results, self.differenced, effort, links
            )
            for e, effort in zip(self.layout.elements, self.efforts)
        ]
        self.sums = Sums(model, self.layout.sums)
        taken: set[str] = set()
        functions = self.functions(Units(self.sums.blank_terms(), self.raw_scales()))
        self.subproblems = [
            Subproblem(f, self.problem, legal_name(name, taken, system=True), driver)
            for name, f, driver in zip(self.layout.names, functions, self._drivers)
        ]
        self.teams: dict[int, RemoteElement] = {}
        opened: dict[int, LocalElement] = {}
        for e, (subproblem, element) in enumerate(zip(self.subproblems, self.layout.elements)):
            if element.is_private:
                self.teams[e] = RemoteElement(subproblem, element)
            else:
                opened[e] = LocalElement(subproblem)
        self.opened: Mapping[int, LocalElement] = opened
        self.elements: list[Element] = [
            self.teams[e] if e in self.teams else opened[e] for e in range(len(self.subproblems))
        ]
        if self.layout.coupler is not None:
            coupler = opened[self.layout.coupler]
            coupler.takes_gradients = any(s.abilities.gradients for s in self.solvers.values())
            for local in opened.values():
                local.coupler = coupler


def _make_drivers(
    subdrivers: Subdrivers, names: list[str], private: list[str]
) -> list[Driver | None]:
    factories = subdrivers if isinstance(subdrivers, Mapping) else dict.fromkeys(names, subdrivers)
    for name in factories:
        if name in private and factories is subdrivers:
            raise SetupError(
                f"subdriver names '{name}', which is a PrivateElement. Set the driver on the "
                "team's own problem."
            )
        if name not in names:
            raise SetupError(
                f"subdriver names {name!r}, which is not an element.{suggestion(str(name), names)} "
                f"The elements are {', '.join(map(repr, names))}."
            )
    drivers: list[Driver | None] = []
    for name in names:
        factory = None if name in private else factories.get(name)
        driver = factory() if callable(factory) else factory
        is_new = isinstance(driver, Driver) and callable(factory) and driver not in drivers
        if factory is not None and not is_new:
            raise SetupError(
                f"the subdriver of element '{name}' must be a function that returns a new driver "
                f"on each call, such as `lambda: om.ScipyOptimizeDriver()`, but it gave {driver!r}."
            )
        drivers.append(driver)
    return drivers
