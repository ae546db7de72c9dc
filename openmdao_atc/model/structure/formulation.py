"""Design variables, constraints and objectives, the same on every OpenMDAO version."""

from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.core.driver import Driver

from openmdao_atc.errors import SetupError
from openmdao_atc.model.structure.description import Rows
from openmdao_atc.model.structure.ports import with_exposure, with_teams_inputs
from openmdao_atc.model.structure.wiring import Wiring
from openmdao_atc.numerics.arrays import Indices, Vector, join

# How OpenMDAO writes "no bound", before or after scaling. Any other number is a bound.
_UNBOUNDED = 1e30


def read_rows(problem: om.Problem, wiring: Wiring) -> tuple[Rows, Rows, Rows]:
    """The problem's design variables, constraints and objectives."""
    driver, outputs = problem.driver, problem.model._var_allprocs_abs2meta["output"]
    entries_of, exposure = wiring.output_entries, wiring.inventory.exposure

    def rows(kind: str, declared: dict[str, dict[str, Any]]) -> Rows:
        names: list[str] = []
        columns = []
        for name, meta in declared.items():
            if meta["source"] not in entries_of:
                raise SetupError(
                    f"the {kind} '{name}' is discrete, and coordination needs continuous values. "
                    "Make it continuous, or loop over its values outside the driver."
                )
            entries = whole = entries_of[meta["source"]]
            if meta["indices"] is not None:
                shape = outputs[meta["source"]]["global_shape"]
                entries = _select(whole, shape, meta["indices"])
            names += [name] if whole.size == 1 else [f"{name}[{k - whole[0]}]" for k in entries]
            columns.append(
                (entries, *_limits(meta, outputs[meta["source"]]["units"], entries.size))
            )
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

    if not (driver._objs or exposure):
        raise SetupError("the model has no objective. Declare one with add_objective.")
    if not (driver._designvars or exposure or wiring.inventory.teams):
        raise SetupError("the model has no design variables. Declare them with add_design_var.")
    design = with_teams_inputs(rows("design variable", driver._designvars), wiring)
    constraints = rows("constraint", driver._cons)
    if exposure:
        design, constraints = with_exposure(design, constraints, exposure, entries_of)
    return design, constraints, rows("objective", driver._objs)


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
    factor, offset = 1.0, 0.0
    if meta.get("units") and native_units:
        factor, offset = om.unit_conversion(native_units, meta["units"])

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
