"""A run's state after a round, as plain data, and a run resumed from it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_atc.coordination.plan import Plan
from openmdao_atc.coordination.run import Run
from openmdao_atc.methods.base import Method
from openmdao_atc.numerics.arrays import Indices, Vector, join
from openmdao_atc.protocol.element import TeamElement
from openmdao_atc.protocol.snapshot import Detail, ElementSnapshot
from openmdao_atc.scaling.scales import Scales

_OF_VARIABLES = ("entries", "residuals", "origins")


def take_checkpoint(run: Run, method: Method, is_first: bool) -> dict[str, Any]:
    """Unless it `is_first`, it holds only what the earlier ones lack. All ranks take part."""
    state, own = run.state, run.rounds.snapshots(Detail.WHOLE if is_first else Detail.INCREMENT)
    checkpoint = {
        "round": state.round,
        "method": method.name,
        "design": run.design([element.point for element in own]),
        "objective": state.objective,
        **{key: getattr(state, key) for key in ("values", "multipliers", "weights", "memory")},
        "elements": own,
        "progress": run.rounds.plain_progress(),
    }
    if is_first:
        natural, moved = vars(run.start.natural.scales), scaled_entries(run.plan)
        checkpoint["limits"] = _limits(run.plan)
        checkpoint["variable_scales"] = natural | {
            key: natural[key][moved] for key in _OF_VARIABLES
        }
    return checkpoint


def plain(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """As numbers and arrays, for a recording."""
    return checkpoint | {"elements": [own.plain() for own in checkpoint["elements"]]}


def snapshots_of(stored: dict[str, Any]) -> list[ElementSnapshot]:
    """Of a recorded checkpoint. Formats 1 and 2 have no teams, and their others need migration."""
    return [ElementSnapshot.of(own) for own in stored.get("elements", [])]


def scales_of(checkpoint: dict[str, Any], plan: Plan) -> Scales:
    stored, scales = checkpoint["variable_scales"], vars(plan.raw_scales())
    of_variables = {key: scales[key].copy() for key in _OF_VARIABLES}
    for key, values in of_variables.items():
        values[scaled_entries(plan)] = stored[key]
    return Scales(**stored | of_variables)


@dataclass(frozen=True)
class Resume:
    """All the checkpoints of one run."""

    checkpoints: list[dict[str, Any]]
    #: Brings one of an earlier format up to date, which takes the model's structure.
    migrate: Callable[[dict[str, Any], Plan], dict[str, Any]]
    #: The design that the run left the model at, which may be better than its last round's.
    final_design: Vector | None = None

    @property
    def design(self) -> Vector:
        return self.checkpoints[-1]["design"]

    def scales(self, plan: Plan) -> Scales:
        return scales_of(self.migrate(self.checkpoints[0], plan), plan)

    def last(self, plan: Plan) -> dict[str, Any]:
        """The last checkpoint, with all that earlier ones hold for it."""
        checkpoints = [self.migrate(checkpoint, plan) for checkpoint in self.checkpoints]
        elements = [own[-1].after(own[:-1]) for own in zip(*map(snapshots_of, checkpoints))]
        return checkpoints[0] | checkpoints[-1] | {"elements": elements}


@dataclass(frozen=True)
class Remnant:
    """What still fits of a run, once its model has changed."""

    #: Per row of the design. NaN where the run had no such variable.
    design: Vector
    #: By name, the last checkpoint of each element.
    elements: Mapping[str, ElementSnapshot]

    def place(self, plan: Plan) -> None:
        entries, fits = plan.model.structure.design.entries, ~np.isnan(self.design)
        plan.model.values[entries[fits]] = self.design[fits]
        stand_teams_at(plan, self.elements)


def stand_teams_at(plan: Plan, elements: Mapping[str, ElementSnapshot]) -> None:
    """Point each team to the design in its element's checkpoint. It is evaluated there anew."""
    for element in plan.layout.elements:
        if (
            element.is_private
            and element.name in elements
            and (answer := elements[element.name].answer)
        ):
            [path] = plan.model.structure.paths_of(element.sequence.members)
            team = plan.model.inventory.teams[path]
            defaults = team.interface.flat("value")
            values = answer.values if answer.values.size == defaults.size else defaults
            team.stand_at(answer.design, values, answer.objective)


def return_to(checkpoint: dict[str, Any], run: Run) -> bool:
    """Put the elements back at their points. False if the problem has changed since."""
    state, rounds, elements = run.state, run.rounds, checkpoint["elements"]
    state.values[:] = checkpoint["values"]
    rounds.restore([ElementSnapshot(own.point, answer=own.answer) for own in elements])
    teams = [e for e, element in enumerate(run.plan.layout.elements) if element.is_private]
    unchanged = (
        run.executor.require(TeamElement.is_unchanged, dict.fromkeys(teams, ())) if teams else []
    )
    if checkpoint.get("limits", limits := _limits(run.plan)) != limits:
        return False
    pairs = zip(elements, rounds.snapshots(Detail.INCREMENT))
    is_same = all(unchanged) and np.isclose(state.objective, checkpoint["objective"], 1e-5, 1e-8)
    is_same = is_same and all(
        np.allclose(now.values, then.values, 1e-5, 1e-5)
        for then, now in pairs
        if then.values is not None and now.values is not None
    )
    if not is_same:
        om.issue_warning(
            "The model's response differs from the recording's at the same design, so the restart "
            "is a warm start from that design.",
            category=om.DriverWarning,
        )
    return bool(is_same)


def go_on_from(checkpoint: dict[str, Any], run: Run, method: Method) -> None:
    """After `return_to`, as if the run had never stopped."""
    state, rounds = run.state, run.rounds
    state.multipliers = checkpoint["multipliers"]
    if checkpoint["method"] == method.name:
        rounds.restore(checkpoint["elements"])
        state.weights, state.memory = checkpoint["weights"], checkpoint["memory"]
        rounds.resume(checkpoint)
    else:
        rounds.start()


def _limits(plan: Plan) -> str:
    """A digest of all bounds."""
    rows = plan.model.structure.design + plan.model.structure.constraints
    # Other versions of OpenMDAO round them differently.
    bounds = np.r_[rows.lower, rows.upper].astype(np.float32) + np.float32(0)
    return blake2b(bounds.tobytes(), digest_size=8).hexdigest()


def scaled_entries(plan: Plan) -> Indices:
    """The entries that have a scale. Their order doesn't depend on the number of ranks."""
    return join((element.variables for element in plan.layout.elements), int)
