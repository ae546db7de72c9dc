"""From the `subsystems` option to a partition that is fit to run."""

from dataclasses import dataclass

import numpy as np

from openmdao_atc.decomposition.automatic import choose_cut
from openmdao_atc.decomposition.partition import Partition, partition
from openmdao_atc.decomposition.selection import Subsystems, select
from openmdao_atc.decomposition.size import describe_too_wide
from openmdao_atc.errors import SetupError
from openmdao_atc.model.structure.description import Structure


@dataclass(frozen=True)
class Cut:
    partition: Partition
    #: The value of `subsystems` that was picked, where the user gave none.
    picked: Subsystems | None
    warnings: list[str]


def make_cut(structure: Structure, given: Subsystems | None, relaxes_coupling: bool) -> Cut:
    warnings = []
    _require_reached_targets(structure)
    if not structure.moves[structure.goals.entries].any():
        fault = f"no design variable reaches the objective '{structure.objectives.names[0]}'"
        if not structure.moves[structure.constraints.entries].any():
            raise SetupError(f"{fault}. Check the model's connections.")
        warnings.append(f"{fault}, so the run only seeks a design that meets the constraints.")
    subsystems = choose_cut(structure) if given is None else given
    if subsystems is None:
        subsystems = {"model": [child.path for child in structure.root.children]}
        warnings.append(
            "found nothing to split with any gain, so the model is solved as one element. To split "
            "it anyway, name the parts with subsystems=[...]."
        )
    listed = select(structure, subsystems)
    warnings += [
        f"'{name}' is no element: nothing in it lies between a design variable and an objective "
        "or constraint."
        for name, components in listed.items()
        if not components and given is not None and not structure.private
    ]
    listed = _with_teams_apart(structure, listed)
    parts = partition(structure, {n: c for n, c in listed.items() if c}, relaxes_coupling)
    if too_wide := describe_too_wide(structure, parts.members):
        raise SetupError(f"{too_wide[0]} {_advice(structure, given, too_wide[1])}")
    return Cut(parts, subsystems if given is None else None, warnings)


def _require_reached_targets(structure: Structure) -> None:
    targets = structure.targets
    moved = np.r_[structure.design.entries, structure.outputs_of(structure.private)]
    for k in np.flatnonzero(~structure.dependents(moved)[targets.entries]):
        raise SetupError(
            f"no design variable reaches '{targets.names[k]}', so nothing can bring it nearer to "
            "its target. Check the model's connections and partials, or drop the target."
        )


def _with_teams_apart(structure: Structure, listed: dict[str, set[int]]) -> dict[str, set[int]]:
    """A private element is alone in its element, which keeps any name that it was given."""
    for k in structure.private:
        name = next((n for n, own in listed.items() if own == {k}), structure.components[k].path)
        if listed.get(name, {k}) - {k}:
            raise SetupError(
                f"subsystems puts more in '{name}' than the PrivateElement of that name, which "
                "must be an element by itself. Give the others another key."
            )
        listed = {n: own - {k} if n != name else own for n, own in listed.items()} | {name: {k}}
    return listed


def _advice(structure: Structure, given: Subsystems | None, holders: list[str]) -> str:
    better = None if given is None else choose_cut(structure)
    advice = f" A cut within the limit is subsystems={better!r}." if better else ""
    if len(holders) > 1:
        together = " and ".join(map(repr, holders))
        return f"A better cut keeps {together} in one element, by a dict of name to paths.{advice}"
    return f"Cut that element further, or shrink it: aggregate constraints, or use splines.{advice}"
