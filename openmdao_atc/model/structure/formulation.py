"""Design variables, constraints and objectives, the same on every OpenMDAO version."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.core.driver import Driver

from openmdao_atc.errors import SetupError
from openmdao_atc.model.structure import choices
from openmdao_atc.model.structure.choices import Choice, Lists
from openmdao_atc.model.structure.description import Rows
from openmdao_atc.model.structure.ports import with_exposure, with_teams_inputs
from openmdao_atc.model.structure.targets import Target, source_of, target_rows
from openmdao_atc.model.structure.wiring import Wiring
from openmdao_atc.numerics.arrays import Indices, Vector, join

# How OpenMDAO writes "no bound", before or after scaling. Any other number is a bound.
_UNBOUNDED = 1e30


class IncompleteProblem(SetupError, RuntimeError):
    """In the type and the words of OpenMDAO's drivers, which scripts catch. Advice is in a note."""


def read_rows(
    problem: om.Problem, wiring: Wiring, lists: Lists
) -> tuple[Rows, Rows, Rows, tuple[Choice, ...]]:
    """The problem's design variables, constraints, objectives and choices."""
    driver, outputs = problem.driver, problem.model._var_allprocs_abs2meta["output"]
    entries_of, exposure = wiring.output_entries, wiring.inventory.exposure

    listed: list[Choice] = []
    ranks = wiring.inventory.ranks

    def rows(kind: str, declared: dict[str, dict[str, Any]]) -> Rows:
        names: list[str] = []
        columns = []
        for name, meta in declared.items():
            if meta["source"] not in outputs and declared is not driver._designvars:
                raise SetupError(f"the {kind} '{name}' is discrete. Make it a continuous output.")
            entries = whole = entries_of[meta["source"]]
            if meta["indices"] is not None:
                shape = outputs.get(meta["source"], {}).get("global_shape", ())
                entries = _select(whole, shape, meta["indices"])
            own = [name] if whole.size == 1 else [f"{name}[{k - whole[0]}]" for k in entries]
            units = outputs.get(meta["source"], {}).get("units")
            columns.append((entries, *_limits(meta, units, entries.size)))
            names += own
            if declared is driver._designvars:
                each = list(zip(own, entries.tolist(), *columns[-1][1:3]))
                if meta["source"] in outputs:
                    listed.extend(choices.of_continuous(lists, name, each, _units(meta, units)))
                else:
                    value = wiring.inventory.discrete_value(meta["source"])
                    value = next(v for v in ranks.exchange("value", value) if v is not None)
                    listed.extend(choices.of_discrete(lists, name, value, each))
        kinds = (int, float, float, float, float, bool)
        found = Rows(names, *(join((c[k] for c in columns), t) for k, t in enumerate(kinds)))
        for k in np.flatnonzero(~((found.lower < np.inf) & (found.upper > -np.inf))):
            raise SetupError(
                f"the {kind} '{names[k]}' has the limits {found.lower[k]:g} and "
                f"{found.upper[k]:g}, which no value meets. Correct them, or use None for no limit."
            )
        for k in np.flatnonzero(~np.isfinite(found.scaler + found.adder) | (found.scaler == 0)):
            raise SetupError(
                f"the {kind} '{names[k]}' has a scaler of {found.scaler[k]:g} and an adder of "
                f"{found.adder[k]:g}. Give it a finite ref that differs from its ref0."
            )
        for k in np.flatnonzero(found.lower > found.upper):
            raise SetupError(
                f"the {kind} '{names[k]}' has a lower bound ({found.lower[k]:g}) above its upper "
                f"bound ({found.upper[k]:g}). Swap or correct them."
            )
        return found

    if not (driver._objs or exposure or wiring.inventory.targets):
        raise _incomplete(
            "Driver requires objective to be declared",
            "Declare one with add_objective, or give the driver targets.",
        )
    if not (driver._designvars or exposure or wiring.inventory.teams):
        raise _incomplete("Problem has no design variables.", "Declare them with add_design_var.")
    design = rows("design variable", driver._designvars)
    choices.require_known(lists, list(driver._designvars), design.names)
    design = with_teams_inputs(_within_lists(design, listed), wiring)
    constraints = rows("constraint", driver._cons)
    if exposure:
        design, constraints = with_exposure(design, constraints, exposure, entries_of)
    return design, constraints, rows("objective", driver._objs), tuple(listed)


def read_target_rows(wiring: Wiring, targets: Iterable[Target]) -> Rows:
    inventory, found = wiring.inventory, []
    for target in targets:
        source = source_of(inventory.root, target)
        shape = tuple(inventory.metadata["output"][source]["global_shape"])
        found.append((target, wiring.output_entries[source], shape))
    return target_rows(found)


def _incomplete(message: str, advice: str) -> IncompleteProblem:
    error = IncompleteProblem(message)
    error.add_note(advice)
    return error


def _within_lists(design: Rows, listed: list[Choice]) -> Rows:
    lower, upper, scaler, adder, scaled = (
        vars(design)[key].copy() for key in ("lower", "upper", "scaler", "adder", "scaled")
    )
    row_of = dict(zip(design.entries.tolist(), range(lower.size)))
    for choice in listed:
        row = row_of[choice.entry]
        lower[row], upper[row] = choice.values[[0, -1]]
        if choice.is_discrete:
            scaler[row], adder[row], scaled[row] = 1.0, 0.0, False
    return replace(design, lower=lower, upper=upper, scaler=scaler, adder=adder, scaled=scaled)


def _units(meta: dict[str, Any], native_units: str | None) -> Vector:
    """The factor and the offset from the source's units to the declared ones."""
    is_converted = meta.get("units") and native_units
    return np.array(om.unit_conversion(native_units, meta["units"]) if is_converted else (1.0, 0.0))


def _select(entries: Indices, shape: tuple[int, ...], indices: Any) -> Indices:
    source = entries if indices._flat_src or not shape else entries.reshape(shape)
    return np.ravel(source[indices()])


def _limits(meta: dict[str, Any], native_units: str | None, size: int) -> tuple[Vector, ...]:
    """Lower, upper, scaler and adder in the source's units, and whether the user gave a scaler."""

    def full(key: str, default: float) -> Vector:
        value = meta.get(key)
        return np.broadcast_to(np.ravel(default if value is None else value), size).astype(float)

    # Before autoscalers, OpenMDAO stored bounds scaled and folded units into the totals.
    stored_scaled = not hasattr(Driver, "autoscaler")
    prefix = "" if stored_scaled else "total_"
    scaler, adder = full(prefix + "scaler", 1.0), full(prefix + "adder", 0.0)
    factor, offset = _units(meta, native_units)

    def bound(key: str, infinity: float) -> Vector:
        stored = full("equals" if meta.get("equals") is not None else key, infinity)
        value = stored / scaler - adder if stored_scaled else stored
        missing: Any = np.zeros(size, bool)
        if meta.get("equals") is None:
            missing = np.isclose([stored, value], np.sign(infinity) * _UNBOUNDED, 1e-9).any(axis=0)
            missing |= stored == infinity
        return np.where(missing, infinity, value / factor - offset)

    lower, upper = bound("lower", -np.inf), bound("upper", np.inf)
    return lower, upper, scaler * factor, offset + adder / factor, np.abs(scaler) != 1
