"""Begin a run at the model's present design, with what an earlier run has learned."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from openmdao_atc.coordination.checkpoint import scales_of
from openmdao_atc.coordination.plan import Plan
from openmdao_atc.coordination.run import Run
from openmdao_atc.methods.base import Method
from openmdao_atc.numerics.arrays import Vector, largest
from openmdao_atc.scaling.scales import Scales

# Scales no longer fit once the objective or a link has grown or shrunk by this factor.
_OUTGROWN = 10.0


@dataclass(frozen=True)
class WarmStart:
    #: The earlier run's last, whole.
    checkpoint: dict[str, Any]
    #: The objective and the network's values, at the end of the run that measured the scales.
    reference: tuple[float, Vector]

    @classmethod
    def of(cls, checkpoint: dict[str, Any], used: "WarmStart | None" = None) -> "WarmStart":
        """`used` is what the checkpoint's own run began with."""
        own = checkpoint["objective"], checkpoint["values"]
        return cls(checkpoint, used.reference if used else own)

    def scales(self, plan: Plan) -> Scales | None:
        """None if the elements have turned out to have other variables this time."""
        scales = [own.point.size for own in self.checkpoint["elements"]]
        is_same = scales == [element.variables.size for element in plan.layout.elements]
        return scales_of(self.checkpoint, plan) if is_same else None

    def fits(self, run: Run) -> bool:
        """Whether its scales still suit the model. Stale ones would loosen a check by parts."""
        if not self.scales(run.plan):
            return False
        state, (objective, values) = run.state, self.reference
        network, scaled = state.network, state.values / run.rounds.setting.scales
        links = [network.responses[rows] for rows in network.links.values()]
        now, then = (
            np.array(
                [abs(own) / state.meaning.objective_scale, *(largest(among[at]) for at in links)]
            )
            for own, among in [
                (state.objective, scaled),
                (objective, values / run.rounds.setting.scales),
            ]
        )
        # A link may pass through zero.
        has_shrunk = (now < then / _OUTGROWN) & np.r_[True, then[1:] > 1 / _OUTGROWN]
        return not (has_shrunk | (now > _OUTGROWN * np.maximum(then, 1.0))).any()

    def begin(self, run: Run, method: Method) -> None:
        """In place of the method's own start. The multipliers are set."""
        stored = self.checkpoint
        is_ours = stored["method"] == method.name
        run.rounds.start_warm(stored["elements"], stored.get("progress") if is_ours else None)
