"""The quantity whose limit a trade-off moves."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from openmdao_atc.decomposition.selection import suggestion
from openmdao_atc.errors import SetupError
from openmdao_atc.model.structure.description import Rows, Structure, variable_name
from openmdao_atc.numerics.arrays import Mask, Vector
from openmdao_atc.verification.messages import listing


@dataclass(frozen=True)
class Axis:
    """A *level* is a limit times `sign`, so that a higher level is a looser one."""

    name: str
    #: What stays in the objective, and all constraints. An objective that is held is among them.
    objectives: Rows
    constraints: Rows
    is_moved: Mask
    sign: float
    is_equality: bool = False

    @property
    def rows(self) -> Rows:
        return self.constraints.only(self.is_moved)

    def at(self, level: float) -> Rows:
        """All constraints, with this one at that level."""
        limit, free = self.sign * level, -self.sign * np.inf
        ends = limit, limit if self.is_equality and np.isfinite(level) else free
        lower, upper = (
            np.where(self.is_moved, new, old)
            for new, old in zip(sorted(ends), (self.constraints.lower, self.constraints.upper))
        )
        return replace(self.constraints, lower=lower, upper=upper)

    def level(self, values: Vector) -> float:
        """The least that these entries of the model meet."""
        return float(np.max(self.sign * values[self.rows.entries]))

    def tightest_row(self, values: Vector) -> int:
        levels = self.sign * values[self.constraints.entries]
        return int(np.where(self.is_moved, levels, -np.inf).argmax())


def find_axis(structure: Structure, name: str) -> Axis:
    objectives, constraints = structure.objectives, structure.constraints
    if (is_moved := _named(constraints, name)).any():
        axis = _of_constraint(name, objectives, constraints, is_moved)
    elif (is_held := _named(objectives, name)).any():
        axis = _of_objective(structure, name, is_held)
    else:
        is_own = ~np.isin(objectives.entries, structure.teams_objectives)
        names = constraints.names + objectives.only(is_own).names
        known = list(dict.fromkeys(map(variable_name, names)))
        raise SetupError(
            f"trade_off got '{name}', which is neither a constraint nor an objective."
            f"{suggestion(name, known)} "
            + (f"Those are {listing(known)}. " if known else "")
            + "To trade against another output, declare it with add_constraint."
            + " A team's own constraints are private." * bool(structure.private)
        )
    if not structure.moves[axis.rows.entries].any():
        raise SetupError(
            f"no design variable reaches '{name}', so its limit trades against nothing. Check the "
            "model's connections."
        )
    return axis


def read_range(between: Any) -> tuple[float, float] | None:
    """The lesser limit and the greater."""
    if between is None:
        return None
    try:
        limits = np.asarray(between)
    except ValueError:
        limits = np.asarray(None)
    if limits.shape != (2,) or limits.dtype.kind not in "iuf":
        raise TypeError(
            f"trade_off: between is {between!r}, but must be two numbers, like (400.0, 700.0)."
        )
    if not np.isfinite(limits).all() or limits[0] == limits[1]:
        raise ValueError(
            f"trade_off: between is {between!r}, but needs two different, finite limits. Leave it "
            "out to have the ends found."
        )
    return float(limits.min()), float(limits.max())


def read_count(points: Any) -> int:
    if isinstance(points, bool) or not isinstance(points, Integral):
        raise TypeError(f"trade_off: points is {points!r}, but must be a whole number, like 11.")
    if int(points) < 2:
        raise ValueError(
            f"trade_off: points is {points}, but a curve needs at least 2. For one limit, set it "
            "and call run_driver."
        )
    return int(points)


def _named(rows: Rows, name: str) -> Mask:
    """The rows of a variable, or the row of one of its entries."""
    return np.array([name in (own, variable_name(own)) for own in rows.names], bool)


def _of_constraint(name: str, objectives: Rows, constraints: Rows, is_moved: Mask) -> Axis:
    is_limited = np.isfinite([constraints.lower, constraints.upper]).any(axis=0)
    is_moved = is_moved & is_limited
    lower, upper = constraints.lower[is_moved], constraints.upper[is_moved]
    if is_moved.any() and np.isinf(lower).all():
        return Axis(name, objectives, constraints, is_moved, 1.0)
    if is_moved.any() and np.isinf(upper).all():
        return Axis(name, objectives, constraints, is_moved, -1.0)
    if is_moved.sum() == 1 and lower == upper:
        return Axis(name, objectives, constraints, is_moved, 1.0, is_equality=True)
    if is_moved.any() and (lower == upper).all():
        entry = constraints.only(is_moved).names[0]
        raise SetupError(f"'{name}' is several equalities. Name one of them, as in '{entry}'.")
    raise SetupError(
        f"trade_off can't tell which limit of '{name}' to move, since it has "
        f"{'both a lower and an upper one' if is_moved.any() else 'none'}. Declare the one to move "
        "as a constraint of its own, with an alias, and name that."
    )


def _of_objective(structure: Structure, name: str, is_held: Mask) -> Axis:
    held, others = structure.objectives.only(is_held), structure.objectives.only(~is_held)
    if np.isin(held.entries, structure.teams_objectives).any():
        raise SetupError(
            f"'{name}' is a team's share of the objective, which only that team can hold. Let the "
            "team list the value among its outputs, and constrain that."
        )
    if not (others.names or structure.targets.names):
        raise SetupError(
            f"'{name}' is the only objective, so nothing would be left to optimize. Name a "
            "constraint, or declare a second objective."
        )
    if np.ptp(np.sign(held.scaler)):
        raise SetupError(
            f"some entries of '{name}' are maximized and some minimized. Name one of them, as in "
            f"'{held.names[0]}'."
        )
    is_moved = np.r_[np.zeros(len(structure.constraints.names), bool), is_held[is_held]]
    sign = float(np.sign(held.scaler[0]))
    held = replace(held, scaler=np.abs(held.scaler))
    return Axis(name, others, structure.constraints + held, is_moved, sign)
