"""Go on from a recorded run: exactly, or with what still fits a model that has changed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_atc.coordination.checkpoint import Checkpoint, limits_digest, stand_teams_at, whole
from openmdao_atc.coordination.names import names_of
from openmdao_atc.coordination.plan import Plan
from openmdao_atc.coordination.run import Run
from openmdao_atc.methods.base import Method
from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.protocol.element import TeamElement
from openmdao_atc.protocol.snapshot import Detail, ElementSnapshot
from openmdao_atc.scaling.scales import Scales

# Scaled functions that differ by less have only had their loops solved anew. Without it, every
# model with a solver would pass for a changed one.
_SAME = 1e-5
# The objective's scale may be far above its value, so a small objective is held to this instead.
_SAME_OBJECTIVE = 1e-8


@dataclass(frozen=True)
class Remnant:
    """What still fits of a run, once its model has changed."""

    #: Per row of the design. NaN where the run had no such variable.
    design: Vector
    #: By name, each element's last snapshot.
    elements: Mapping[str, ElementSnapshot]

    def place(self, plan: Plan) -> None:
        entries, fits = plan.model.structure.design.entries, ~np.isnan(self.design)
        plan.model.values[entries[fits]] = self.design[fits]
        stand_teams_at(plan, self.elements)


@dataclass(frozen=True)
class Resume:
    """A run of the same model, whose variables may have been in another order."""

    #: All its checkpoints, as they were recorded.
    checkpoints: list[dict[str, Any]]
    #: Reads one of any format. The earlier formats need the plan, since they name nothing.
    read: Callable[[dict[str, Any], Plan], Checkpoint]
    #: Where its last round stood.
    remnant: Remnant
    #: The design that it left the model at, which may be better than its last round's.
    final_design: Vector | None

    def scales(self, plan: Plan) -> Scales | None:
        legend = self.read(self.checkpoints[0], plan).legend
        return legend.scales_for(plan) if legend else None

    def last(self, plan: Plan) -> Checkpoint | None:
        """Whole, and in the plan's order. None if the elements now have other variables."""
        return whole([self.read(own, plan) for own in self.checkpoints]).reordered(names_of(plan))


def return_to(checkpoint: Checkpoint, run: Run) -> bool:
    """Put the elements back at their points. False if the problem has changed since."""
    state, rounds, elements = run.state, run.rounds, checkpoint.elements
    state.values[:] = checkpoint.values
    rounds.restore([ElementSnapshot(own.point, answer=own.answer) for own in elements])
    teams = dict.fromkeys(run.plan.teams, ())
    unchanged = run.executor.require(TeamElement.is_unchanged, teams) if teams else []
    if checkpoint.legend and checkpoint.legend.limits != limits_digest(run.plan):
        return False
    is_same = (
        all(unchanged)
        and np.isclose(state.objective, checkpoint.objective, _SAME, _SAME_OBJECTIVE)
        and all(
            np.allclose(now.values, then.values, _SAME, _SAME)
            for then, now in zip(elements, rounds.snapshots(Detail.INCREMENT))
            if then.values is not None and now.values is not None
        )
    )
    if not is_same:
        om.issue_warning(
            "The model's response differs from the recording's at the same design, so the restart "
            "is a warm start from that design.",
            category=om.DriverWarning,
        )
    return bool(is_same)


def go_on_from(checkpoint: Checkpoint, run: Run, method: Method) -> None:
    """After `return_to`. With the method's own state, it is as if the run had never stopped."""
    state, rounds = run.state, run.rounds
    state.multipliers = checkpoint.multipliers
    if checkpoint.method != method.name:
        return rounds.start()
    rounds.restore(checkpoint.elements)
    if own := checkpoint.method_state:
        state.weights, state.memory = checkpoint.weights, own.memory
        rounds.resume(own.progress)
    else:
        rounds.start()
        state.weights = checkpoint.weights
