"""What the model is made of, as plain data.

An *entry* is a position in a flat vector of the model's outputs. Every input takes its value from
one entry, so the rest of the package refers to values by their entries alone. A sealed `Block`
counts as one component, and the fields inside it have no entries.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property

import numpy as np

from openmdao_atc.model.structure.choices import Choice
from openmdao_atc.numerics.arrays import Indices, Mask, Vector, distinct, join, peaks, without
from openmdao_atc.numerics.graphs import reachable, strongly_connected


class Solves(IntEnum):
    """What a system converges when it runs."""

    NOTHING = 0
    CYCLES = 1
    EVERYTHING = 2


@dataclass(frozen=True)
class Variable:
    """An output, under the name that the user knows it by."""

    name: str
    entries: range
    units: str | None
    description: str
    lower: Vector | float
    upper: Vector | float
    reference: float
    shape: tuple[int, ...] = ()
    #: Its absolute name.
    path: str = ""


@dataclass(frozen=True)
class Block:
    """A system, or siblings that run in turn, which only OpenMDAO's own solvers look into."""

    systems: tuple[str, ...]
    #: Its components that take part in the optimization.
    active: tuple[str, ...]


@dataclass(frozen=True)
class Range:
    """Values of some entries, outside which a component has no answer."""

    entries: Indices
    lower: Vector
    upper: Vector


@dataclass(frozen=True)
class Component:
    path: str
    outputs: Indices
    reads: Indices
    #: Name of a discrete output that this component reads -> the component that computes it.
    discrete_sources: dict[str, int]
    #: Implicit, with no means of finding its own states.
    needs_solver: bool
    #: Pairs of (output, variable that it depends on), as indices into `Structure.variables`.
    dependencies: frozenset[tuple[int, int]]
    #: Known to be affine in whatever the design moves, without running it.
    affine: bool
    block: Block | None = None
    ranges: tuple[Range, ...] = ()
    #: It has design variables and constraints of its own, out of sight.
    is_private: bool = False
    #: Its last output is then its share of the objective.
    has_objective: bool = False
    #: Its runs are the cost: it is an executable, or it is differenced.
    is_code: bool = False
    #: The components that may pass it data in files.
    file_sources: frozenset[int] = frozenset()
    #: It runs even if nothing reads its outputs.
    always_runs: bool = False

    @property
    def hidden_sources(self) -> set[int]:
        """The components that pass it files or discrete values, which no link can carry."""
        return {*self.discrete_sources.values(), *self.file_sources}

    @property
    def paths(self) -> tuple[str, ...]:
        """Of the user's components that it stands for."""
        return self.block.active if self.block else (self.path,)


@dataclass(frozen=True)
class Node:
    """A Group or a component in the model's tree."""

    path: str
    components: frozenset[int]
    #: The name of its class.
    kind: str
    children: tuple["Node", ...] = ()
    solves: Solves = Solves.NOTHING
    approximates: bool = False
    #: Has behaviour of its own, such as a recorder, that running its children would skip.
    observed: bool = False
    #: The ranks that must all run it. None are needed where any one rank can.
    ranks: frozenset[int] = frozenset()
    #: For a block, the paths of the other systems in it.
    aliases: tuple[str, ...] = ()

    @property
    def is_special(self) -> bool:
        """Running its children in turn would not be the same as running it."""
        return bool(self.solves or self.approximates or self.observed)

    def walk(self) -> Iterator["Node"]:
        yield self
        for child in self.children:
            yield from child.walk()


@dataclass(frozen=True)
class Rows:
    """Design variables, constraints, objectives or targets: a row per entry, in its own units."""

    names: list[str]
    entries: Indices
    lower: Vector
    upper: Vector
    #: The driver sees `(value + adder) * scaler`.
    scaler: Vector
    adder: Vector
    #: The user chose the scaler, so it suggests the scale.
    scaled: Mask

    @classmethod
    def plain(cls, names: list[str], entries: Indices, lower: Vector, upper: Vector) -> "Rows":
        ones = np.ones(entries.size)
        return cls(names, entries, lower, upper, ones, 0 * ones, ones == 0)

    @classmethod
    def none(cls) -> "Rows":
        return cls.plain([], np.zeros(0, int), np.zeros(0), np.zeros(0))

    def only(self, chosen: Mask) -> "Rows":
        names = [name for name, is_chosen in zip(self.names, chosen) if is_chosen]
        return Rows(names, *(column[chosen] for column in list(vars(self).values())[1:]))

    def scaled_values(self, values: Vector) -> Vector:
        """As the driver sees them, from the model's entries."""
        return (values[self.entries] + self.adder) * self.scaler

    def __add__(self, other: "Rows") -> "Rows":
        columns = zip(list(vars(self).values())[1:], list(vars(other).values())[1:])
        return Rows(self.names + other.names, *map(np.concatenate, columns))

    @property
    def stated_range(self) -> Vector:
        """`ref - ref0` where the user has given both, and otherwise infinity."""
        return np.where(self.scaled & (self.adder != 0), 1 / np.abs(self.scaler), np.inf)


def variable_name(row: str) -> str:
    """`z` for the row `z[1]`."""
    return re.sub(r"\[\d+\]\Z", "", row)


@dataclass(frozen=True)
class Exposure:
    """What a team shows of its model. Both map a link's name to the path of its source."""

    inputs: dict[str, str]
    outputs: dict[str, str]
    #: Per entry of the inputs. With equal bounds, it is a constant.
    lower: Vector
    upper: Vector


@dataclass(frozen=True)
class Structure:
    variables: list[Variable]
    components: list[Component]
    root: Node
    design: Rows
    constraints: Rows
    objectives: Rows
    #: Per entry: its index in `variables`, and the component that computes it or -1.
    variable_of: Indices
    producer: Indices
    variable_names: frozenset[str] = field(repr=False)
    #: Every output of the model, also those without entries: its name, size and first entry or -1.
    catalogue: list[tuple[str, int, int]] = field(repr=False)
    choices: tuple[Choice, ...] = ()
    #: The squares of these rows' scaled values are added to the objective.
    targets: Rows = field(default_factory=Rows.none)

    @cached_property
    def goals(self) -> Rows:
        """All that the objective is made of."""
        return self.objectives + self.targets

    @cached_property
    def responses(self) -> Indices:
        return np.r_[self.goals.entries, self.constraints.entries]

    def objective(self, values: Vector) -> float:
        """The driver's, from the model's entries."""
        misses = self.targets.scaled_values(values)
        return float(self.objectives.scaled_values(values).sum() + misses @ misses)

    @property
    def has_single_objective(self) -> bool:
        """That is shown unscaled. Several are summed, each with its scaler."""
        return self.objectives.entries.size == self.goals.entries.size == 1

    @property
    def objective_scaler(self) -> float:
        return float(self.objectives.scaler[0]) if self.has_single_objective else 1.0

    def users_objective(self, drivers: float) -> float:
        adder = self.objectives.adder[0] if self.has_single_objective else 0.0
        return float(drivers / self.objective_scaler - adder)

    @property
    def objective_name(self) -> str:
        return " + ".join(self.objectives.names + ["squared misses"] * bool(self.targets.names))

    @property
    def objective_units(self) -> str | None:
        return self.units(self.objectives.entries[0]) if self.has_single_objective else None

    @cached_property
    def chosen(self) -> Indices:
        """The choices' entries."""
        return np.array([choice.entry for choice in self.choices], int)

    @cached_property
    def is_discrete(self) -> Mask:
        """Per entry: whether it stands for a discrete variable, and so has no derivatives."""
        mask = np.zeros(self.producer.size, bool)
        mask[[choice.entry for choice in self.choices if choice.is_discrete]] = True
        return mask

    @cached_property
    def nodes(self) -> dict[str, Node]:
        return {path: node for node in self.root.walk() for path in (node.path, *node.aliases)}

    @cached_property
    def is_design(self) -> Mask:
        mask = np.zeros(self.producer.size, bool)
        mask[self.design.entries] = True
        return mask

    @cached_property
    def sources(self) -> list[set[int]]:
        """Per component, the components that feed it."""
        return [
            {*distinct(self.producer[c.reads]).tolist(), *c.hidden_sources} - {-1}
            for c in self.components
        ]

    @cached_property
    def consumers(self) -> list[set[int]]:
        consumers: list[set[int]] = [set() for _ in self.components]
        for component, sources in enumerate(self.sources):
            for source in sources:
                consumers[source].add(component)
        return consumers

    @cached_property
    def loops(self) -> list[frozenset[int] | None]:
        """Per component, the feedback loop of several components that it is in, if any."""
        edges = {(source, k) for k, sources in enumerate(self.sources) for source in sources}
        loops: list[frozenset[int] | None] = [None] * len(self.components)
        for members in strongly_connected(edges, len(self.components)):
            loop = frozenset(members)
            for k in loop if len(loop) > 1 else ():
                loops[k] = loop
        return loops

    @cached_property
    def private(self) -> list[int]:
        return [k for k, component in enumerate(self.components) if component.is_private]

    @cached_property
    def teams_objectives(self) -> Indices:
        """The entries in which the private elements give their shares of the objective."""
        return join(
            (
                self.components[k].outputs[-1:]
                for k in self.private
                if self.components[k].has_objective
            ),
            int,
        )

    @cached_property
    def varying(self) -> set[int]:
        """The components that the design variables reach."""
        first = [k for k, c in enumerate(self.components) if self.is_design[c.reads].any()]
        return reachable([*first, *self.private], self.consumers)

    @cached_property
    def needed(self) -> set[int]:
        """The components that feed a response."""
        always = (k for k, component in enumerate(self.components) if component.always_runs)
        ends = {*self.producer[self.responses].tolist(), *self.private, *always}
        return reachable(ends - {-1}, self.sources)

    @cached_property
    def active(self) -> frozenset[int]:
        """The components that take part in the optimization."""
        return frozenset(self.varying & self.needed)

    @cached_property
    def moves(self) -> Mask:
        """Per entry: whether it changes during the optimization."""
        mask = self.is_design.copy()
        mask[self.outputs_of(self.active)] = True
        return mask

    @cached_property
    def is_used(self) -> Mask:
        """Per entry: whether it is a response, or an active component reads it."""
        mask = np.zeros(self.producer.size, bool)
        mask[join((self.components[k].reads for k in self.active), int)] = True
        mask[self.responses] = True
        return mask

    @cached_property
    def is_reached(self) -> Mask:
        """Per entry: whether declared partials lead to it from the design.

        Others may count as moving only because their component passes on many values.
        """
        return self.moves & self.dependents(self.design.entries)

    def dependents(self, entries: Indices) -> Mask:
        """Per entry: whether declared partials lead to its variable from these entries."""
        leads_to: list[set[int]] = [set() for _ in self.variables]
        for of, wrt in (pair for k in self.active for pair in self.components[k].dependencies):
            leads_to[wrt].add(of)
        found = reachable(set(self.variable_of[entries].tolist()), leads_to)
        return np.isin(self.variable_of, list(found))

    @cached_property
    def matters(self) -> Indices:
        """The entries that move and are used. Any other may be NaN, as under a stock driver."""
        return np.flatnonzero(self.moves & self.is_used)

    @cached_property
    def is_differenced(self) -> Mask:
        """Per component: whether a Group above it approximates its totals."""
        mask = np.zeros(len(self.components), bool)
        for node in self.root.walk():
            if node.approximates:
                mask[list(node.components)] = True
        return mask

    @cached_property
    def differenced_together(self) -> list[frozenset[int]]:
        """Per outermost `approx_totals`, its codes. They can't be differenced apart."""
        found: list[frozenset[int]] = []
        seen: set[int] = set()
        for node in (node for node in self.root.walk() if node.approximates):
            if (
                codes := {k for k in node.components & self.active if self.components[k].is_code}
                - seen
            ):
                found.append(frozenset(codes))
                seen |= codes
        return found

    @cached_property
    def nominal(self) -> Vector:
        """Per entry: the user's `ref - ref0`, or 1."""
        nominal = np.array([v.reference or 1.0 for v in self.variables])[self.variable_of]
        nominal[self.design.entries] = 1 / np.abs(self.design.scaler)
        return nominal

    @cached_property
    def bounds(self) -> tuple[Vector, Vector]:
        """Per entry: the design variable's bounds, or else the output's."""
        sizes = [len(v.entries) for v in self.variables]
        lower = join(np.broadcast_to(v.lower, n) for v, n in zip(self.variables, sizes))
        upper = join(np.broadcast_to(v.upper, n) for v, n in zip(self.variables, sizes))
        lower[self.design.entries] = self.design.lower
        upper[self.design.entries] = self.design.upper
        return lower, upper

    def needs_all_ranks(self, component: int) -> bool:
        """Whether it is of a spread model, and no element can run it by itself."""
        ranks = self.nodes[self.components[component].path].ranks
        return bool(ranks) and ranks == self.root.ranks

    def paths_of(self, components: Iterable[int]) -> list[str]:
        """Of the user's components that these stand for."""
        return [path for k in sorted(components) for path in self.components[k].paths]

    def outputs_of(self, components: Iterable[int]) -> Indices:
        return np.sort(join((self.components[k].outputs for k in components), int))

    def reads_of(self, components: Iterable[int]) -> Indices:
        """The moving entries that these components read and do not compute."""
        components = list(components)
        reads = join((self.components[k].reads for k in components), int)
        return without(reads[self.moves[reads]], self.outputs_of(components))

    def peaks(self, values: Vector) -> Vector:
        """Per entry, the largest magnitude in its variable."""
        return peaks(self.variable_of, np.abs(values), len(self.variables))[self.variable_of]

    def units(self, entry: int) -> str | None:
        return self.variables[self.variable_of[entry]].units

    def label(self, entry: int) -> str:
        variable = self.variables[self.variable_of[entry]]
        if len(variable.entries) == 1:
            return variable.name
        return f"{variable.name}[{entry - variable.entries.start}]"
