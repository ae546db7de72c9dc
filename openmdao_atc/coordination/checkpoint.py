"""A run's state after a round. docs/inspecting.md describes how it is recorded."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from hashlib import blake2b
from typing import Any

import numpy as np

from openmdao_atc.coordination.names import Names, names_of, positions
from openmdao_atc.coordination.plan import Plan
from openmdao_atc.coordination.run import Run
from openmdao_atc.methods.base import Method
from openmdao_atc.numerics.arrays import Indices, Vector, join
from openmdao_atc.protocol.snapshot import Detail, ElementSnapshot
from openmdao_atc.scaling.scales import Scales


@dataclass(frozen=True)
class Legend:
    """What the numbers in all the checkpoints of one run mean."""

    names: Names
    #: Where `Scales` has a number per entry of the model, this has one per `names.variables`.
    scales: Scales
    #: A digest of all bounds and limits.
    limits: str

    def scales_for(self, plan: Plan) -> Scales | None:
        """None if the plan has other variables or functions."""
        names = names_of(plan)
        if names.in_any_order() != self.names.in_any_order():
            return None
        own, raw, moved = self.reordered(names).scales, plan.raw_scales(), scaled_entries(plan)
        entries, residuals, origins = np.array([raw.entries, raw.residuals, raw.origins])
        entries[moved], residuals[moved], origins[moved] = own.entries, own.residuals, own.origins
        return replace(own, entries=entries, residuals=residuals, origins=origins)

    def reordered(self, names: Names) -> "Legend":
        variables = positions(names.variables, self.names.variables)
        constraints = positions(names.constraints, self.names.constraints)
        return Legend(names, _picked(self.scales, variables, constraints), self.limits)

    def plain(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def of(cls, stored: dict[str, Any]) -> "Legend":
        return cls(Names.of(stored["names"]), Scales(**stored["scales"]), stored["limits"])


@dataclass(frozen=True)
class MethodState:
    """Only the method can read it. Without it, a method starts anew from the rest."""

    memory: dict[str, Vector]
    progress: dict[str, Any] | None


@dataclass(frozen=True)
class Checkpoint:
    """All but the design is scaled."""

    round: int
    method: str
    design: Vector
    objective: float
    #: The network's values, and per row of the network, the penalty's coefficients.
    values: Vector
    multipliers: Vector
    weights: Vector
    elements: list[ElementSnapshot]
    method_state: MethodState | None
    #: Only a run's first checkpoint, and a whole one, has it.
    legend: Legend | None

    def reordered(self, names: Names) -> "Checkpoint | None":
        """A whole checkpoint, in the order of these names. None if it has others."""
        assert self.legend
        if (old := self.legend.names) == names:
            return self
        if old.in_any_order() != names.in_any_order():
            return None
        known = {own.name: (own, snapshot) for own, snapshot in zip(old.elements, self.elements)}
        elements = []
        for now in names.elements:
            then, snapshot = known[now.name]
            elements.append(
                snapshot.reordered(
                    positions(now.variables, then.variables),
                    positions(now.functions, then.functions),
                    positions(now.ports, then.ports),
                )
            )
        rows = positions(names.rows, old.rows)
        return replace(
            self,
            design=self.design[positions(names.design, old.design)],
            values=self.values[positions(names.values, old.values)],
            multipliers=self.multipliers[rows],
            weights=self.weights[rows],
            elements=elements,
            method_state=None,  # Nothing says what its arrays run over.
            legend=self.legend.reordered(names),
        )

    @classmethod
    def of(cls, stored: dict[str, Any]) -> "Checkpoint":
        state, legend = stored["method_state"], stored["legend"]
        parts: dict[str, Any] = {
            "elements": [ElementSnapshot.of(own) for own in stored["elements"]],
            "method_state": state and MethodState(**state),
            "legend": legend and Legend.of(legend),
        }
        return cls(**stored | parts)


def plain(checkpoint: Checkpoint) -> dict[str, Any]:
    """As numbers and arrays, for a recording."""
    state, legend = checkpoint.method_state, checkpoint.legend
    return vars(checkpoint) | {
        "elements": [own.plain() for own in checkpoint.elements],
        "method_state": state and vars(state),
        "legend": legend and legend.plain(),
    }


def take_checkpoint(run: Run, method: Method, is_first: bool) -> Checkpoint:
    """Unless it `is_first`, it holds only what the earlier ones lack. All ranks take part."""
    plan, state, legend = run.plan, run.state, None
    elements = run.rounds.snapshots(Detail.WHOLE if is_first else Detail.INCREMENT)
    if is_first:
        scales = _picked(run.start.natural.scales, scaled_entries(plan), slice(None))
        legend = Legend(names_of(plan), scales, limits_digest(plan))
    return Checkpoint(
        round=state.round,
        method=method.name,
        design=run.design([element.point for element in elements]),
        objective=state.objective,
        values=state.values.copy(),
        multipliers=state.multipliers,
        weights=state.weights,
        elements=elements,
        method_state=MethodState(state.memory, run.rounds.plain_progress()),
        legend=legend,
    )


def whole(checkpoints: list[Checkpoint]) -> Checkpoint:
    """The last of a run's checkpoints, with all that the earlier ones hold for it."""
    by_element = zip(*(checkpoint.elements for checkpoint in checkpoints))
    elements = [own[-1].after(own[:-1]) for own in by_element]
    return replace(checkpoints[-1], elements=elements, legend=checkpoints[0].legend)


def stand_teams_at(plan: Plan, elements: Mapping[str, ElementSnapshot]) -> None:
    """Point each team to the design in its snapshot, by name. It is evaluated there anew."""
    for e, team in plan.teams.items():
        if (snapshot := elements.get(plan.names[e])) and snapshot.answer:
            team.stand_at(snapshot.answer)


def limits_digest(plan: Plan, in_model_order: bool = False) -> str:
    """Of all bounds, limits and targets, in the order of their names."""
    structure = plan.model.structure
    targets = replace(
        structure.targets, lower=structure.targets.adder, upper=structure.targets.scaler
    )
    rows = structure.design + structure.constraints + targets
    order = slice(None) if in_model_order else np.argsort(rows.names, kind="stable")
    # Versions of OpenMDAO round them differently. Adding zero turns -0.0 into 0.0.
    bounds = np.r_[rows.lower[order], rows.upper[order]].astype(np.float32) + np.float32(0)
    return blake2b(bounds.tobytes(), digest_size=8).hexdigest()


def scaled_entries(plan: Plan) -> Indices:
    """The entries that have a scale. Their order doesn't depend on the number of ranks."""
    return join((element.variables for element in plan.layout.elements), int)


def _picked(scales: Scales, variables: Indices, constraints: Indices | slice) -> Scales:
    return Scales(
        entries=scales.entries[variables],
        residuals=scales.residuals[variables],
        constraints=scales.constraints[constraints],
        objective=scales.objective,
        origins=scales.origins[variables],
        constraint_origins=scales.constraint_origins[constraints],
    )
