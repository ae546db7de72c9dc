"""Bring what earlier releases recorded up to today's format.

A restarted run carries older notes over, so each part is known by its keys, not by a version.
"""

from dataclasses import asdict
from typing import Any

import numpy as np

from openmdao_atc.coordination.checkpoint import Checkpoint, limits_digest, scaled_entries
from openmdao_atc.coordination.names import names_of
from openmdao_atc.coordination.plan import Plan
from openmdao_atc.numerics.arrays import locate, ranges, split
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.protocol.snapshot import ElementSnapshot


def migrate_round(summary: dict[str, Any]) -> dict[str, Any]:
    """Format 1 counts no products and no linear solves, and format 2 no runs and no choices.

    Format 3 has no shares of the objective, and no trials.
    """
    none = np.zeros(len(summary["evaluations"]), int)
    counts = {"products": none, "linear_solves": none, "runs": none}
    return counts | {"choices": [], "objectives": none + np.nan, "trial": 0} | summary


def has_names(checkpoints: list[dict[str, Any]]) -> bool:
    """Before format 4, checkpoints name nothing, so they fit only a model in the same order."""
    return all("legend" in checkpoint for checkpoint in checkpoints)


def last_by_name(
    checkpoints: list[dict[str, Any]], identity: dict[str, list[str]]
) -> tuple[dict[str, float], dict[str, ElementSnapshot]]:
    """The last round's design, and the elements' snapshots. It takes no plan that fits."""
    design, elements = identity["design variables"], identity["elements"]
    if has_names(checkpoints):
        names = checkpoints[0]["legend"]["names"]
        design, elements = names["design"], [own["name"] for own in names["elements"]]
    # Formats 1 and 2 have no snapshots, and no teams that would need them.
    snapshots = map(ElementSnapshot.of, checkpoints[-1].get("elements", []))
    return dict(zip(design, checkpoints[-1]["design"])), dict(zip(elements, snapshots))


def read_checkpoint(stored: dict[str, Any], plan: Plan) -> Checkpoint:
    if "legend" not in stored:
        stored = _to_format_4(stored if "elements" in stored else _to_format_3(stored, plan), plan)
    return Checkpoint.of(stored)


def _to_format_4(stored: dict[str, Any], plan: Plan) -> dict[str, Any]:
    kept = "round", "method", "design", "objective", "values", "multipliers", "weights", "elements"
    return {key: stored[key] for key in kept} | {
        "method_state": _method_state(stored),
        "legend": _legend(stored, plan) if "variable_scales" in stored else None,
    }


def _legend(stored: dict[str, Any], plan: Plan) -> dict[str, Any]:
    """Format 3 digests the limits in the model's order, and earlier ones not at all."""
    has_same_limits = stored.get("limits") in (None, limits_digest(plan, in_model_order=True))
    return {
        "names": asdict(names_of(plan)),
        "scales": stored["variable_scales"],
        "limits": limits_digest(plan) if has_same_limits else "",
    }


def _method_state(stored: dict[str, Any]) -> dict[str, Any] | None:
    """Of format 3. `autonomous` has no use for its old blocks, and goes on from the multipliers."""
    if stored["method"] == "autonomous":
        return None
    progress = stored["progress"] and _renamed(stored["progress"])
    return {"memory": stored["memory"], "progress": progress}


def _renamed(progress: dict[str, Any]) -> dict[str, Any]:
    """Format 3 has other names for the state of `second_order`."""
    names = {"sizes": "scales", "row_sizes": "row_scales"}
    names |= {"level": "objective_scale", "excesses": "signed_violations"}
    return {
        names.get(key, key): _renamed(value) if key == "filter" else value
        for key, value in progress.items()
        if key != "forecast"
    }


def _to_format_3(stored: dict[str, Any], plan: Plan) -> dict[str, Any]:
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
