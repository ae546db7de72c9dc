"""What the check has found at a point."""

from dataclasses import dataclass

import numpy as np

from openmdao_atc.nlp.check.conflict import Conflict
from openmdao_atc.nlp.check.evidence import Evidence, LimitMultipliers
from openmdao_atc.nlp.check.flat import Flat
from openmdao_atc.nlp.check.inquiry import Inquiry
from openmdao_atc.nlp.check.tolerances import MOST_ERROR, MOST_ERROR_OF_LIMIT
from openmdao_atc.numerics.arrays import Vector, largest


@dataclass(frozen=True)
class NoiseFloor:
    """How closely noise lets the point be judged."""

    #: Going on would gain nothing that the noise lets one see.
    is_reached: bool
    #: Per function, the share of its scale by which it may be beyond its limit.
    error_bounds: Vector

    @property
    def obscures_limits(self) -> bool:
        return largest(self.error_bounds) > MOST_ERROR_OF_LIMIT


@dataclass(frozen=True)
class Finding:
    inquiry: Inquiry
    #: What the objective could still gain, relative to its reference.
    optimality: float
    #: The values contradict the derivatives, or no probe has confirmed those.
    suspects_slopes: bool
    #: None where noise is too slight to matter.
    floor: NoiseFloor | None = None
    #: The variables without a slope. None where the point fails before they are probed.
    flat: Flat | None = None
    #: A better point that a wide probe saw without the penalty. With it, there may be none.
    descent: Vector | None = None
    conflict: Conflict | None = None

    @property
    def evidence(self) -> Evidence:
        return self.inquiry.evidence

    @property
    def passes(self) -> bool:
        if self.floor:
            is_accurate = self.optimality <= MOST_ERROR and not self.floor.obscures_limits
            return bool(self.floor.is_reached and is_accurate)
        return bool(self.evidence.is_feasible and self.optimality <= self.evidence.allowed)

    @property
    def is_saddle(self) -> bool:
        """The point is stationary, and only a wide step showed a better one."""
        return self.flat is not None and self.inquiry.better is not None

    @property
    def hidden(self) -> list[int]:
        """The variables that move a function, although its derivatives say that they don't."""
        return np.flatnonzero(self.flat.hidden).tolist() if self.flat else []

    @property
    def multipliers(self) -> LimitMultipliers:
        bound = self.inquiry.bound
        return self.evidence.multipliers(bound.weights, bound.objective_reference)
