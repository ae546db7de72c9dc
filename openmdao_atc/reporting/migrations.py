"""Bring what earlier releases recorded up to today's format.

A restarted run carries older notes over, so each part is known by its keys, not by a version.
"""

from typing import Any

import numpy as np

from openmdao_atc.coordination.checkpoint import scaled_entries
from openmdao_atc.coordination.plan import Plan
from openmdao_atc.numerics.arrays import locate, ranges, split
from openmdao_atc.numerics.triplets import Triplets


def migrate_round(summary: dict[str, Any]) -> dict[str, Any]:
    """Format 1 counts no products and no linear solves, and format 2 no runs and no choices."""
    none = np.zeros(len(summary["evaluations"]), int)
    return {"products": none, "linear_solves": none, "runs": none, "choices": []} | summary


def migrate_checkpoint(stored: dict[str, Any], plan: Plan) -> dict[str, Any]:
    found = stored if "elements" in stored else _by_element(stored, plan)
    return found | {"progress": found["progress"] and _in_the_fields_words(found["progress"])}


def _in_the_fields_words(progress: dict[str, Any]) -> dict[str, Any]:
    """Format 3 has other names for the state of `second_order` and `autonomous`."""
    names = {"sizes": "scales", "row_sizes": "row_scales", "prices": "slot_multipliers"}
    names |= {"level": "objective_scale", "least_level": "least_objective_scale"}
    names |= {"excesses": "signed_violations"}
    return {
        names.get(key, key): _in_the_fields_words(value) if key == "filter" else value
        for key, value in progress.items()
        if key != "forecast"
    }


def _by_element(stored: dict[str, Any], plan: Plan) -> dict[str, Any]:
    """Formats 1 and 2 keep the parts of all elements together."""
    points = split(stored["point"], (element.variables.size for element in plan.layout.elements))
    parts = zip(points, stored["moved"], stored["history_lengths"], stored["linearizations"])
    found = stored | {
        "elements": [
            {
                "point": point,
                "moved": moved,
                "history_length": length,
                "linearizations": [s | {"jacobian": _sparse(s["jacobian"])} for s in samples],
            }
            for point, moved, length, samples in parts
        ],
        # Format 1 kept another state of `second_order`, which is of no use now.
        "progress": stored.get("progress") and _progress(stored["progress"]),
    }
    if scales := stored.get("variable_scales") or _scales_of_variables(stored, plan):
        # Formats 1 and 2 measure everything from zero.
        zeros = {"origins": 0 * scales["entries"], "constraint_origins": 0 * scales["constraints"]}
        found["variable_scales"] = scales | zeros
    return found


def _sparse(jacobian: Any) -> dict[str, Any]:
    """Format 1 has dense ones."""
    return jacobian if isinstance(jacobian, dict) else vars(Triplets.of(jacobian))


def _scales_of_variables(stored: dict[str, Any], plan: Plan) -> dict[str, Any] | None:
    """Format 1 has a scale for every output, also for the fields in blocks."""
    if not (scales := stored.get("scales")):
        return None
    _, sizes, starts = map(np.array, zip(*plan.model.structure.catalogue))
    kept = starts >= 0
    entries = ranges(starts[kept], sizes[kept])
    places, order = ranges((np.cumsum(sizes) - sizes)[kept], sizes[kept]), np.argsort(entries)
    at = places[order[locate(scaled_entries(plan), entries[order])]]
    of_variables = {key: scales[key][at] for key in ("entries", "residuals")}
    return of_variables | {key: scales[key] for key in ("constraints", "objective")}


def _progress(stored: dict[str, Any]) -> dict[str, Any]:
    """Format 2 has other names for the state of `second_order`."""
    names = {"barred": "filter", "weights": "multipliers", "restoring": "to_halve"}
    names |= {"creeps": "stalls", "rests": "restarts", "has_rested": "has_restarted"}
    phase = "restoration" if stored["restoring"] else "descent"
    renamed = {names.get(key, key): value for key, value in stored.items() if key != "peaks"}
    return renamed | {"phase": phase}
