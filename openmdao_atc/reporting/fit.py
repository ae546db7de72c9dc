"""How much of a recording fits the problem that restarts from it: all, a part, or nothing."""

import re
from collections import Counter
from typing import TypeAlias

import numpy as np

from openmdao_atc.coordination.checkpoint import Remnant, snapshots_of
from openmdao_atc.errors import SetupError
from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.reporting.recording import Recording

#: What `outline.identity` gives.
Identity: TypeAlias = dict[str, list[str]]

# Most names listed in one difference.
_LISTED = 5
# The parts of an identity that the model decides. The others follow from the driver's options.
_OF_MODEL = ("design variables", "choices", "objectives", "constraints", "outputs")


def what_changed(recording: Recording, ours: Identity) -> str:
    """How the model differs from the recorded one, if it does. Another problem is refused."""
    theirs = ours | recording.outline["identity"]

    def differs(what: str) -> bool:
        before, now = theirs[what], ours[what]
        # Nothing in a checkpoint follows the order of the components.
        return sorted(before) != sorted(now) if what == "components" else before != now

    if not (changed := list(filter(differs, ours))):
        return ""
    difference = _difference(changed[0], theirs[changed[0]], ours[changed[0]])
    is_of_model = any(what in changed for what in _OF_MODEL)
    if {"drivers", "options"} & set(changed) or not (is_of_model and _is_akin(theirs, ours)):
        raise SetupError(
            f"can't restart from '{recording.path}', which is of another model or cut. "
            f"{difference} Restore that, or run without restart."
        )
    return difference


def final_design(recording: Recording) -> Vector | None:
    """The design that the run left, if it came to a verdict."""
    stored = recording.findings.get("design")
    return stored["variables"]["numbers"]["values"] if stored else None


def remnant_of(recording: Recording, ours: Identity) -> Remnant:
    """The variables that have kept their name, size and options, and the teams' designs."""
    theirs, last = recording.outline["identity"], recording.checkpoints[-1]
    before, now = theirs["design variables"], ours["design variables"]
    values = dict(zip(before, last["design"]))
    old_sizes, sizes = Counter(map(_variable, before)), Counter(map(_variable, now))
    changed = set(theirs.get("choices", [])) ^ set(ours["choices"])
    relisted = {line.partition(" from ")[0] for line in changed}

    def fits(row: str) -> bool:
        is_resized = old_sizes[_variable(row)] != sizes[_variable(row)]
        return row in values and not is_resized and row not in relisted

    design = np.array([values[row] if fits(row) else np.nan for row in now], float)
    return Remnant(design, dict(zip(theirs["elements"], snapshots_of(last))))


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
