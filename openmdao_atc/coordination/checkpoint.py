"""A run's state after a round, as plain data, and a run resumed from it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_atc.coordination.plan import Plan
from openmdao_atc.coordination.run import Run
from openmdao_atc.methods.base import Method
from openmdao_atc.numerics.arrays import Indices, Vector, join
from openmdao_atc.scaling.scales import Scales

_OF_VARIABLES = ("entries", "residuals", "origins")


def take_checkpoint(run: Run, method: Method, is_first: bool) -> dict[str, Any]:
    """It holds only what the earlier ones of this run lack. All ranks take part."""
    state, own = run.state, run.rounds.checkpoint()
    checkpoint = {
        "round": state.round,
        "method": method.name,
        "design": run.design([element["point"] for element in own["elements"]]),
        "objective": state.objective,
        **{key: getattr(state, key) for key in ("values", "multipliers", "weights", "memory")},
        **own,
    }
    if is_first:
        natural, moved = vars(run.start.natural.scales), scaled_entries(run.plan)
        checkpoint["variable_scales"] = natural | {
            key: natural[key][moved] for key in _OF_VARIABLES
        }
    return checkpoint


@dataclass(frozen=True)
class Resume:
    """All the checkpoints of one run."""

    checkpoints: list[dict[str, Any]]
    #: Brings one of an earlier format up to date, which takes the model's structure.
    migrate: Callable[[dict[str, Any], Plan], dict[str, Any]]

    @property
    def design(self) -> Vector:
        return self.checkpoints[-1]["design"]

    def scales(self, plan: Plan) -> Scales:
        stored = self.migrate(self.checkpoints[0], plan)["variable_scales"]
        scales = vars(plan.raw_scales())
        of_variables = {key: scales[key].copy() for key in _OF_VARIABLES}
        for key, values in of_variables.items():
            values[scaled_entries(plan)] = stored[key]
        return Scales(**stored | of_variables)

    def apply(self, run: Run, method: Method) -> dict[str, Any]:
        """Returns the last checkpoint, unless the model has changed since."""
        checkpoints = [self.migrate(checkpoint, run.plan) for checkpoint in self.checkpoints]
        state, rounds, last = run.state, run.rounds, checkpoints[-1]
        state.values[:] = last["values"]
        rounds.restore(
            [{"point": own["point"], "team": own.get("team")} for own in last["elements"]]
        )
        unchanged = np.isclose(state.objective, last["objective"], 1e-5, 1e-8)
        if not unchanged:
            om.issue_warning(
                "The model's objective differs from the recording's at the same design, so the "
                "restart keeps only the design and the multipliers.",
                category=om.DriverWarning,
            )
        state.multipliers = last["multipliers"]
        if unchanged and last["method"] == method.name:
            rounds.restore([_whole(own) for own in zip(*(c["elements"] for c in checkpoints))])
            state.weights, state.memory = last["weights"], last["memory"]
            rounds.resume(last)
        else:
            rounds.start()
        state.round = last["round"]
        return last if unchanged else {}


def _whole(parts: tuple[dict[str, Any], ...]) -> dict[str, Any]:
    """An element's last checkpoint, with the linearizations that earlier ones hold for it."""
    stored = [sample for part in parts for sample in part["linearizations"]]
    return parts[-1] | {"linearizations": stored[-parts[-1]["history_length"] :]}


def scaled_entries(plan: Plan) -> Indices:
    """The entries that have a scale. Their order doesn't depend on the number of ranks."""
    return join((element.variables for element in plan.layout.elements), int)
