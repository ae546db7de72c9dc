"""How much of a recording fits the problem that restarts from it: all, a part, or nothing."""

import re
from collections import Counter
from typing import Any, TypeAlias

import numpy as np

from openmdao_atc.coordination.names import positions
from openmdao_atc.coordination.resume import Remnant, Resume
from openmdao_atc.errors import SetupError
from openmdao_atc.reporting.migrations import has_names, last_by_name, read_checkpoint
from openmdao_atc.reporting.recording import Recording

#: What `outline.identity` gives.
Identity: TypeAlias = dict[str, list[str]]

# Most names listed in one difference.
_LISTED = 5
# The parts of an identity that the model decides. The others follow from the driver's options.
_OF_MODEL = ("design variables", "choices", "objectives", "constraints", "outputs")
# The fields of a `Round` that run over the network's rows, and those that run over the elements.
_OF_ROWS = "targets", "responses", "scaled_inconsistencies", "multipliers", "weights"
_COUNTS = "evaluations", "gradients", "runs", "products", "linear_solves", "solves"
_OF_ELEMENTS = *_COUNTS, "element_seconds"


def what_changed(recording: Recording, ours: Identity) -> str:
    """How the model differs from the recorded one, if it does. Another problem is refused."""
    theirs = ours | recording.outline["identity"]
    altered = [what for what in ours if sorted(theirs[what]) != sorted(ours[what])]
    # Nothing in a checkpoint of any format follows the order of the components.
    moved = [what for what in ours if theirs[what] != ours[what] and what != "components"]
    if not (altered or (moved and not has_names(recording.checkpoints))):
        return ""
    changed = altered + moved
    difference = _difference(changed[0], theirs[changed[0]], ours[changed[0]])
    is_of_model = any(what in changed for what in _OF_MODEL)
    if {"drivers", "options"} & set(changed) or not (is_of_model and _is_akin(theirs, ours)):
        raise SetupError(
            f"can't restart from '{recording.path}', which is of another model or cut. "
            f"{difference} Restore that, or run without restart."
        )
    return difference


def resume_of(recording: Recording, ours: Identity) -> Resume:
    """Of a model that has not changed."""
    final_design = None
    if left := recording.findings.get("design"):
        at = positions(ours["design variables"], recording.outline["identity"]["design variables"])
        final_design = left["variables"]["numbers"]["values"][at]
    return Resume(recording.checkpoints, read_checkpoint, remnant_of(recording, ours), final_design)


def rounds_of(recording: Recording, outline: dict[str, Any]) -> list[dict[str, Any]]:
    """The recorded rounds of a model that has not changed, in the order of this outline."""

    def row_names(own: dict[str, Any]) -> list[str]:
        return list(map(str, zip(*(own["rows"][key] for key in outline["rows"]))))

    theirs = recording.outline
    rows = positions(row_names(outline), row_names(theirs))
    elements = positions(outline["identity"]["elements"], theirs["identity"]["elements"])
    listed = theirs.get("choices", [])
    choices = [listed.index(name) for name in outline["choices"] if name in listed]
    return [
        summary
        | {key: summary[key][rows] for key in _OF_ROWS}
        | {key: summary[key][elements] for key in _OF_ELEMENTS}
        | {"choices": [summary["choices"][k] for k in choices]}
        for summary in recording.rounds
    ]


def remnant_of(recording: Recording, ours: Identity) -> Remnant:
    """The variables that have kept their name, size and options, and the teams' designs."""
    theirs = recording.outline["identity"]
    before, now = theirs["design variables"], ours["design variables"]
    values, elements = last_by_name(recording.checkpoints, theirs)
    old_sizes, sizes = Counter(map(_variable, before)), Counter(map(_variable, now))
    changed = set(theirs.get("choices", [])) ^ set(ours["choices"])
    relisted = {line.partition(" from ")[0] for line in changed}

    def fits(row: str) -> bool:
        is_resized = old_sizes[_variable(row)] != sizes[_variable(row)]
        return row in values and not is_resized and row not in relisted

    design = np.array([values[row] if fits(row) else np.nan for row in now], float)
    return Remnant(design, elements)


def _is_akin(theirs: Identity, ours: Identity) -> bool:
    """Whether, by name, all elements remain, and half of the components and of the variables."""

    def names(identity: Identity) -> tuple[set[str], set[str]]:
        components = {line.partition(" in ")[0] for line in identity["components"]}
        variables = set(map(_variable, identity["design variables"]))
        return components, variables

    pairs = zip(names(theirs), names(ours))
    has_elements = set(theirs["elements"]) <= set(ours["elements"])
    return has_elements and all(len(before & now) >= len(before) / 2 for before, now in pairs)


def _variable(row: str) -> str:
    return re.sub(r"\[\d+\]\Z", "", row)


def _difference(what: str, before: list[str], now: list[str]) -> str:
    def listing(names: list[str], others: list[str]) -> str:
        known = set(others)
        only = [repr(name) for name in names if name not in known]
        return ", ".join(only[:_LISTED]) + (" and more" if len(only) > _LISTED else "")

    sides = ("the recording", listing(before, now)), ("this run", listing(now, before))
    differences = [f"only {side} has {names}" for side, names in sides if names]
    return f"The {what} differ: {', and '.join(differences) or 'their order has changed'}."
