"""What `autonomous` carries from one round to the next."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from openmdao_atc.methods.autonomous.models import ElementModel
from openmdao_atc.nlp.sqp.filter import Filter
from openmdao_atc.nlp.sqp.radius import FIRST_RADIUS
from openmdao_atc.numerics.arrays import Indices, Mask, Vector

#: The least `ρ`, scaled. Near 1, nonconvex subproblems run away.
STIFFNESS = 10.0
#: The factor by which it rises or falls with the answers' misses.
STIFFER = 4.0
# Where all multipliers are zero, the objective still needs some scale.
_MOST_LAG = 1e-6


@dataclass(frozen=True)
class Iterate:
    """The answers of one round."""

    values: Vector
    #: With the cost of the elements' own violations.
    objective: float
    #: The links' gaps, and then each element's own scaled violation.
    violations: Vector
    models: list[ElementModel]

    @classmethod
    def of(cls, stored: dict[str, Any] | None) -> "Iterate | None":
        if stored is None:
            return None
        models = [ElementModel(**own) for own in stored["models"]]
        return cls(stored["values"], stored["objective"], stored["violations"], models)


@dataclass(frozen=True)
class Prediction:
    """What the master problem expects of the round that it has posed."""

    objective: float
    gaps: Vector
    #: The links can't be narrowed, so only the multipliers can make the elements yield.
    is_hopeless: bool


@dataclass
class MasterState:
    #: The next round's, per position in the network's values and per slot.
    targets: Vector
    slot_multipliers: Vector
    scales: Vector
    #: What the objective changes by over one scale of the dearest link.
    objective_scale: float
    filter: Filter
    #: What that scale is on its way to.
    wanted_scale: float = np.inf
    #: In a team's own coordination, what the level above calls for.
    least_scale: float = 0.0
    #: The last answers that were accepted. Without a prediction, the next ones will be.
    iterate: Iterate | None = None
    prediction: Prediction | None = None
    #: Where those are accepted only on probation: the ones before.
    fallback: Iterate | None = None
    radius: float = FIRST_RADIUS
    #: The factor on the penalty, which rises until the answers follow their targets.
    stiffening: float = 1.0
    #: Of the last step, as in an `SQPState`.
    length: float = 1.0
    slope: float = np.inf
    #: Per value, the move along that step which would gain the objective's scale, if its slope is
    #: as steep as the one before. Otherwise zero.
    unopposed: Vector | float = 0.0
    #: Consecutive rounds that were taken back, and consecutive steps that were hopeless.
    rejections: int = 0
    hopeless_steps: int = 0
    restarts: int = 0
    #: The least merit of any accepted answers, and their values. The filter is not monotone.
    best: tuple[float, Vector] | None = None

    @classmethod
    def of(cls, stored: dict[str, Any]) -> "MasterState":
        state = cls(**stored)
        state.filter = Filter(**stored["filter"])
        state.iterate, state.fallback = map(Iterate.of, (stored["iterate"], stored["fallback"]))
        state.prediction = stored["prediction"] and Prediction(**stored["prediction"])
        return state

    def plain(self) -> dict[str, Any]:
        """As numbers and arrays, for a recording."""
        return asdict(self)

    @property
    def present_scale(self) -> float:
        """The objective's, without the lag by which the penalty follows it down."""
        return float(
            np.clip(self.wanted_scale, _MOST_LAG * self.objective_scale, self.objective_scale)
        )

    def is_fitted(self, slots: list[Indices]) -> Mask:
        """Per value. Such an element's slopes err by the penalty times the error of its solve."""
        found = np.zeros(self.scales.size, bool)
        for model, own in zip(self.iterate.models if self.iterate else (), slots):
            found[own] = model.is_fitted
        return found

    def stiffenings(self, slots: list[Indices]) -> Vector:
        """Per value. A fitted element's penalty rises only while its answers are taken back."""
        of_fitted = min(STIFFER**self.rejections, self.stiffening)
        return np.where(self.is_fitted(slots), of_fitted, self.stiffening)

    def weights(self, stiffening: Vector | float = 1.0) -> Vector:
        return np.sqrt(stiffening * STIFFNESS * self.objective_scale / 2) / self.scales
