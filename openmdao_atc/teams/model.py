"""A team's model, with its links and its stored designs."""

from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_atc.coordination.fixed import fixed_violations
from openmdao_atc.coordination.names import Names, names_of
from openmdao_atc.coordination.plan import Plan, Subdrivers, Units
from openmdao_atc.decomposition.cut import Cut
from openmdao_atc.decomposition.links import link, through_master
from openmdao_atc.decomposition.partition import Partition
from openmdao_atc.errors import LinkError
from openmdao_atc.model.hooks.problems import lend_driver
from openmdao_atc.numerics.arrays import Indices, Mask, Vector, distinct, largest
from openmdao_atc.protocol.served import Occasion, Opening
from openmdao_atc.protocol.snapshot import TeamAnswer
from openmdao_atc.scaling.scales import Scales
from openmdao_atc.teams.designs import Designs, StoredDesign, Supplied
from openmdao_atc.teams.links import Links
from openmdao_atc.teams.streams import LOG

# A constant that is further outside the bounds of a team within this one is a conflict.
_OUTSIDE = 1e-6


class TeamModel:
    def __init__(self, problem: om.Problem, inputs: Sequence[str], outputs: Sequence[str]) -> None:
        self.problem, self._names = problem, (inputs, outputs)
        self.read()
        self.folder = Path(problem.get_outputs_dir()).resolve()
        self.designs = Designs(self.folder / "atc_designs", self.model.ranks)
        #: The token of the design that its problem holds, if no solve has moved it since.
        self.standing = ""
        #: Per team within this one, the offer that its present choices come from.
        self.offers: dict[str, str] = {}

    def read(self) -> None:
        """As the problem is now."""
        self.links = Links(self.problem, *self._names)
        anywhere = np.full(self.links.input_size, np.inf)
        self.model = self.links.model(-anywhere, anywhere)
        #: Of the inputs and then the outputs.
        self.entries = self.links.entries(self.model)
        if self.model.is_spread and any(
            own.is_private for own in self.model.inventory.parts.values()
        ):
            raise LinkError("a team on several ranks can't hold a PrivateElement. Run it on one.")

    @property
    def inputs(self) -> Indices:
        return self.entries[: self.links.input_size]

    @property
    def own(self) -> Indices:
        """The entries of the team's own design variables."""
        return self.model.structure.design.entries[: self.model.inventory.design_size]

    def bound_inputs(self, occasion: Occasion) -> None:
        """Read the model anew, since an input whose bounds meet is a constant."""
        model = self.links.model(occasion.lower, occasion.upper)
        # The run that gave the first outputs is known, and counts.
        old, new = self.model.codes.ledger, model.codes.ledger
        new.counts, new.limits, new.reserve, new.on_run = old.counts, old.limits, 0, old.on_run
        new.memories = {} if occasion.design else old.memories
        self.model, self.entries = model, self.links.entries(model)

    def exposed(self, is_linked: Mask) -> tuple[Indices, Indices]:
        """The sorted entries of the links that can move, and their places."""
        places = np.flatnonzero(is_linked & self.model.structure.moves[self.entries])
        places = places[np.argsort(self.entries[places])]
        return self.entries[places], places

    def plan(self, parts: Partition, exposed: Indices) -> Plan:
        cut = Cut(replace(parts, exposed=frozenset(exposed.tolist())), None, [])
        # One of our own drivers only lists the team's choices, and may name its optimizer.
        options = self.problem.driver.options
        driver = None if "choices" in options else lend_driver(self.problem)
        own: Subdrivers = (
            options["subdriver"] if "choices" in options else driver and (lambda: driver)
        )
        linking = partial(link, self.model.structure, pairing=through_master)
        return Plan(self.problem, self.model, cut, linking, own)

    def opening(self, plan: Plan, natural: Units, places: Indices, answer: TeamAnswer) -> Opening:
        scales, origins = np.zeros((2, self.entries.size))
        scales[places] = natural.scales.entries[self.entries[places]]
        origins[places] = natural.scales.origins[self.entries[places]]
        has_objective = self.model.structure.goals.entries.size
        level = natural.scales.objective if has_objective else None
        return Opening(answer, self._fixed_violation(plan, natural), scales, origins, level)

    def plain_scales(self, plan: Plan, scales: Scales) -> dict[str, Any]:
        return {"names": asdict(names_of(plan)), "scales": asdict(scales)}

    def scales_in(self, memory: dict[str, Any], plan: Plan) -> Scales | None:
        """The inverse. None if the model has other variables or functions by now."""
        scales = Scales(**memory["scales"])
        is_same = Names.of(memory["names"]) == names_of(plan)
        return scales if is_same and scales.entries.size == self.model.values.size else None

    def answer(self, token: str) -> TeamAnswer:
        """As its model has it now."""
        values = self.model.values
        return TeamAnswer(token, values[self.entries], self.model.structure.objective(values))

    def log(self, text: str) -> None:
        with suppress(OSError):
            self.folder.mkdir(parents=True, exist_ok=True)
            with (self.folder / LOG).open("a") as log:
                print(text, file=log)

    def _fixed_violation(self, plan: Plan, natural: Units) -> float:
        """The worst among the limits that nothing moves. They are in no subproblem."""
        constraints = self.model.structure.constraints
        violations = fixed_violations(constraints, natural.terms)
        if violations.any():
            name = constraints.names[violations.argmax()]
            self.log(f"No design variable moves the violated constraint '{name}'.")
        for conflict in filter(None, (own.fixed_conflict(_OUTSIDE) for own in plan.teams.values())):
            self.log(conflict)
            return np.inf
        return largest(violations)

    # Its stored designs.

    def store(self, occasion: Occasion) -> None:
        # No restart needs a side study's designs, so it does without the file if it must.
        with suppress(LinkError) if occasion.is_aside else nullcontext():
            if occasion.token:
                self.designs.store(occasion.token, self._present())

    def place(self, token: str, inputs: Vector) -> bool:
        """Put the design and the inputs into the model. False if it has other variables now."""
        fits = self.recall(token)
        self.model.values[self.inputs] = inputs
        return fits

    def recall(self, token: str) -> bool:
        if token and token == self.standing:  # The user may have set other values since.
            self.designs.amend(token, self._present())
            return True
        fits, self.standing = not token or self._take(self.designs.get(token)), token
        if token:
            self.round_choices()
        return fits

    def round_choices(self) -> None:
        values = self.model.values
        for choice in self.model.structure.choices:
            values[choice.entry] = choice.nearest(values[choice.entry])

    def _present(self) -> StoredDesign:
        values, teams = self.model.values, self.model.inventory.teams
        return StoredDesign(
            {name: values[own].tolist() for name, own in self._variables().items()},
            {
                path: Supplied(team.design, team.known.tolist(), self.offers.get(path, ""))
                for path, team in teams.items()
            },
        )

    def _take(self, design: StoredDesign) -> bool:
        """Set what the design still fits. False if it doesn't fit wholly."""
        values, stored, entries = self.model.values, design.variables, np.r_[self.own, self.inputs]
        recalled = values.copy()
        if isinstance(stored, list):
            if fits := len(stored) == entries.size:
                recalled[entries] = stored
        else:
            variables = self._variables()
            same = [n for n, own in variables.items() if len(stored.get(n, ())) == own.size]
            for name in same:
                recalled[variables[name]] = stored[name]
            fits = len(same) == len(variables) == len(stored)
        # A constant input may have been set anew since.
        moving = entries[self.model.structure.moves[entries]]
        values[moving] = recalled[moving]
        teams = self.model.inventory.teams
        for path, own in design.suppliers.items():
            if path in teams:
                known = own.known if len(own.known) == teams[path].known.size else teams[path].known
                teams[path].stand_at(own.design, np.array(known[:-1]), known[-1])
                self.offers[path] = own.choices
        return fits and teams.keys() == design.suppliers.keys()

    def _variables(self) -> dict[str, Indices]:
        """All the entries of its design variables and inputs, and of those that its teams set."""
        structure = self.model.structure
        entries = np.r_[structure.design.entries, self.inputs]
        variables = (structure.variables[k] for k in distinct(structure.variable_of[entries]))
        return {variable.name: np.array(variable.entries) for variable in variables}
