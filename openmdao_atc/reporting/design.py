"""The final design against its limits: as plain data for a recording, and back."""

from collections import defaultdict
from typing import Any

import numpy as np

from openmdao_atc.coordination.plan import Plan
from openmdao_atc.coordination.run import Run
from openmdao_atc.model.structure.choices import Choice
from openmdao_atc.model.structure.description import Rows, Structure, variable_name
from openmdao_atc.nlp.check.tolerances import VIOLATION_ALLOWED
from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.reporting.course import FinalTarget, FinalValues
from openmdao_atc.reporting.targets import plain_targets

# A margin below this share of the value is rounding, however small the scale.
_ROUNDING = 1e-9


def describe_design(
    plan: Plan, run: Run | None, start: Vector, start_objective: float, is_optimal: bool
) -> dict[str, Any]:
    """Of the design that the model holds. `start` has the model's entries. Nothing is run."""
    structure, values = plan.model.structure, plan.model.values
    design, constraints = structure.design, structure.constraints
    # After a failure, the model's outputs may belong to another design, or to none.
    solved, objective = np.full(values.size, np.nan), np.nan
    tolerances = np.zeros(design.entries.size), np.zeros(constraints.entries.size)
    multipliers = np.full(design.entries.size, np.nan), np.full(constraints.entries.size, np.nan)
    if run:
        if run.solved is not None and (run.solved == values)[design.entries].all():
            solved = run.solved
        objective = structure.users_objective(structure.objective(solved))
        scales, allowed = run.start.natural.scales, VIOLATION_ALLOWED * run.state.tol
        tolerances = allowed * scales.entries[design.entries], allowed * scales.constraints
        if is_optimal and (found := run.multipliers):
            factor = run.state.meaning.objective_factor / run.units.scales.objective
            order = np.unique(design.entries, return_inverse=True)[1]
            multipliers = factor * found.bounds[order], factor * found.constraints
    described = plain_design(structure, (start, values, solved), tolerances, multipliers)
    return described | {
        "objective": np.array([start_objective, objective]),
        "is_start_feasible": run.is_start_feasible if run else None,
    }


def plain_design(
    structure: Structure,
    entries: tuple[Vector, Vector, Vector],
    tolerances: tuple[Vector, Vector],
    multipliers: tuple[Vector, Vector],
) -> dict[str, Any]:
    """From the model's entries at the start, in the end, and as solved there.

    The pairs are for the design variables and for the constraints.
    """
    (start, values, solved), design, constraints = entries, structure.design, structure.constraints

    def option(entries: Vector, choice: Choice) -> float | str | None:
        return choice.plain(int(np.abs(choice.values - entries[choice.entry]).argmin()))

    return {
        "variables": _plain(
            structure, design, values, tolerances[0], multipliers[0], starts=start[design.entries]
        ),
        "constraints": _plain(structure, constraints, solved, tolerances[1], multipliers[1]),
        "targets": plain_targets(structure, solved),
        "choices": {
            choice.name: {"start": option(start, choice), "value": option(values, choice)}
            for choice in structure.choices
        },
    }


def _plain(
    structure: Structure,
    rows: Rows,
    values: Vector,
    tolerances: Vector,
    multipliers: Vector,
    **more: Vector,
) -> dict[str, Any]:
    sources = dict(
        zip(map(variable_name, rows.names), structure.variable_of[rows.entries].tolist())
    )
    numbers = {"values": values[rows.entries], "lower": rows.lower, "upper": rows.upper}
    tolerances = np.fmax(tolerances, _ROUNDING * np.abs(numbers["values"]))
    return {
        "entries": rows.names,
        "labels": {
            name: [structure.variables[k].units, structure.variables[k].description]
            for name, k in sources.items()
        },
        "numbers": numbers | {"tolerances": tolerances, "multipliers": multipliers} | more,
    }


def read_design(stored: dict[str, Any]) -> dict[str, Any]:
    """The fields of a history that it fills."""
    first, last = (value if np.isfinite(value) else None for value in stored["objective"].tolist())
    return {
        "start_objective": first,
        "final_objective": last,
        "is_start_feasible": stored.get("is_start_feasible"),
        "design_variables": _by_name(stored["variables"], without=stored["choices"]),
        "constraints": _by_name(stored["constraints"], without={}),
        "targets": {
            name: FinalTarget(name, **own) for name, own in stored.get("targets", {}).items()
        },
    }


def _by_name(stored: dict[str, Any], without: dict[str, Any]) -> dict[str, FinalValues]:
    rows_of, entries = defaultdict(list), stored["entries"]
    for row, entry in enumerate(entries):
        if entry not in without:
            rows_of[variable_name(entry)].append(row)
    return {
        name: FinalValues(
            name=name,
            units=stored["labels"][name][0],
            description=stored["labels"][name][1],
            entries=[entries[row] for row in rows],
            **{key: values[rows] for key, values in stored["numbers"].items()},
        )
        for name, rows in rows_of.items()
    }
