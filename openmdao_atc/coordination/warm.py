"""Begin a run at the model's present design, with what an earlier run has learned."""

from dataclasses import dataclass, replace

import numpy as np

from openmdao_atc.coordination.checkpoint import Checkpoint
from openmdao_atc.coordination.names import names_of
from openmdao_atc.coordination.plan import Plan
from openmdao_atc.coordination.run import Run
from openmdao_atc.methods.base import Method
from openmdao_atc.numerics.arrays import Vector, largest
from openmdao_atc.scaling.scales import Scales

# Scales are measured anew once the objective or a link has grown or shrunk by this factor. Stale
# ones would loosen a check by parts.
_OUTGROWN = 10.0


@dataclass(frozen=True)
class WarmStart:
    #: The earlier run's last, whole.
    checkpoint: Checkpoint
    #: The last of the run that measured the scales, whose objective and values they suit.
    reference: Checkpoint
    #: Where the network's values are expected to go, scaled.
    lead: Vector | None = None

    @classmethod
    def of(cls, checkpoint: Checkpoint, used: "WarmStart | None" = None) -> "WarmStart":
        """`used` is what the checkpoint's own run began with."""
        return cls(checkpoint, used.reference if used else checkpoint)

    def along(self, others: list["WarmStart"], weights: Vector) -> "WarmStart":
        """With the links and their multipliers at a weighted sum of those of these runs."""
        used = [(own, weight) for own, weight in zip(others, weights) if weight]
        if len(used) < 2 or any(own.reference is not self.reference for own, _ in used):
            return self
        values = np.sum([weight * own.checkpoint.values for own, weight in used], axis=0)
        multipliers = np.sum([weight * own.checkpoint.multipliers for own, weight in used], axis=0)
        return WarmStart(replace(self.checkpoint, multipliers=multipliers), self.reference, values)

    def scales(self, plan: Plan) -> Scales | None:
        """None if the elements have turned out to have other variables this time."""
        legend = self.checkpoint.legend
        return legend.scales_for(plan) if legend and legend.names == names_of(plan) else None

    def fits(self, run: Run) -> bool:
        """Whether its scales still suit the model."""
        if not self.scales(run.plan):
            return False
        now = _magnitudes(run, run.state.objective, run.state.values)
        then = _magnitudes(run, self.reference.objective, self.reference.values)
        # A link may pass through zero.
        has_shrunk = (now < then / _OUTGROWN) & np.r_[True, then[1:] > 1 / _OUTGROWN]
        return not (has_shrunk | (now > _OUTGROWN * np.maximum(then, 1.0))).any()

    def begin(self, run: Run, method: Method) -> None:
        """In place of the method's own start. The multipliers are set."""
        own = self.checkpoint.method_state if self.checkpoint.method == method.name else None
        run.rounds.start_warm(self.checkpoint.elements, own.progress if own else None)
        if self.lead is not None:
            run.rounds.aim_at(self.lead)


def _magnitudes(run: Run, objective: float, values: Vector) -> Vector:
    """Of the objective and of each link, relative to their scales."""
    network, relative = run.state.network, values / run.rounds.setting.scales
    links = [largest(relative[network.responses[rows]]) for rows in network.links.values()]
    return np.array([abs(objective) / run.state.meaning.objective_scale, *links])
