"""Carry the curvature that an earlier run has seen over to a model that may have changed."""

from dataclasses import replace
from typing import Any

from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.protocol.sample import Sample

# No stand-in lies exactly where a step may end, such as on a bound, or it would pass for a run.
_NEARLY = 1 - 1e-9


def inherited(linearizations: list[dict[str, Any]], present: Sample) -> list[Sample]:
    """Stand-ins for a checkpoint's linearizations, which have the same secants about `present`.

    The old ones themselves would make any change of the model look like a huge curvature.
    """
    if len(linearizations) < 2 or not present.is_linearized:
        return []

    def jacobian(stored: dict[str, Any]) -> Triplets:
        return Triplets(**{**stored["jacobian"], "shape": tuple(stored["jacobian"]["shape"])})

    *earlier, last = linearizations
    origin, found = jacobian(last), []
    for stored in earlier:
        step = stored["x"] - last["x"]
        bent = stored["values"] - last["values"] - origin @ step
        change = (jacobian(stored) + origin.scaled(-1.0)).merged().scaled(_NEARLY)
        step = _NEARLY * step
        values = present.values + present.jacobian @ step + _NEARLY**2 * bent
        slopes = (present.jacobian + change).merged()
        found.append(replace(present, x=present.x + step, values=values, slopes=slopes))
    return found
