"""The arrays that a history is made of."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from openmdao_atc.numerics.arrays import Matrix, Vector


class Record:
    """Compares by value, arrays included."""

    def __eq__(self, other: object) -> bool:
        def same(ours: Any, theirs: Any) -> bool:
            if isinstance(ours, np.ndarray):
                return np.array_equal(ours, theirs, equal_nan=True)
            return bool(ours == theirs)

        return type(other) is type(self) and all(
            same(v, vars(other)[k]) for k, v in vars(self).items()
        )


@dataclass(frozen=True, eq=False)
class LinkHistory(Record):
    """One linked variable, or one constraint that spans several elements.

    Each array has a row per round, and a column per entry and pair of parties.

    Attributes
    ----------
    name, units, description : str
        As in the model.
    holders : list of str
        The elements that hold the value, or have a share in the constraint.
    entries : list of str
        Per column, the variable's entry, such as `z[1]`.
    setters, responders : list of str or None
        Per column, the element that sets the target and the one that responds. None is the
        coordinator: a master copy, a consensus, or either side of a spanning constraint.
    targets, responses, inconsistencies : ndarray
        In the variable's units. For a spanning constraint, the target is its value, and the
        response is the allowed value that it is held to.
    scaled_inconsistencies : ndarray
        As `tol` measures them.
    multipliers : ndarray
        What the objective would fall by, in its units, per unit by which the target could exceed
        the response.
    weights : ndarray
        `w` of the penalty `(w c)^2`, with `c` in the variable's units and that in the objective's.
    """

    name: str
    units: str | None
    description: str
    holders: list[str]
    entries: list[str]
    setters: list[str | None]
    responders: list[str | None]
    targets: Matrix = field(repr=False)
    responses: Matrix = field(repr=False)
    scaled_inconsistencies: Matrix = field(repr=False)
    multipliers: Matrix = field(repr=False)
    weights: Matrix = field(repr=False)

    @property
    def inconsistencies(self) -> Matrix:
        return self.targets - self.responses

    @property
    def is_constraint(self) -> bool:
        return not any(self.responders)


@dataclass(frozen=True, eq=False)
class ElementHistory(Record):
    """One element: its size, and what it has cost.

    Attributes
    ----------
    parent : str or None
        Its parent in the hierarchy, under ATCDriver.
    components, variables, constraints : int
        How many it has. Its variables are design variables and copies. A private element's own are
        not among them.
    is_private : bool
        Whether it is a `PrivateElement`.
    objective : ndarray
        Per round, its share of the objective. A team's is its objective as its own driver sees it,
        with its scaler. NaN in a recording of format 1, 2 or 3.
    evaluations, gradients, solves, seconds : ndarray
        Per round, its analyses, linearizations, subproblem solves and time since the run began.
    linear_solves, products : ndarray
        Likewise, what those linearizations took where the element is matrix-free or solves its own
        linear systems: solves, and calls of `compute_jacvec_product` and `apply_linear`.
    runs : ndarray
        Likewise, the most runs of any one of its codes, with those for differences and the check.
    """

    name: str
    parent: str | None
    components: int
    variables: int
    constraints: int
    evaluations: Vector = field(repr=False)
    gradients: Vector = field(repr=False)
    solves: Vector = field(repr=False)
    seconds: Vector = field(repr=False)
    linear_solves: Vector = field(repr=False, default_factory=lambda: np.zeros(0, int))
    products: Vector = field(repr=False, default_factory=lambda: np.zeros(0, int))
    runs: Vector = field(repr=False, default_factory=lambda: np.zeros(0, int))
    objective: Vector = field(repr=False, default_factory=lambda: np.zeros(0))
    is_private: bool = False


@dataclass(frozen=True, eq=False)
class ChoiceHistory(Record):
    """One choice.

    Attributes
    ----------
    values : list
        Per round, its option as a number or as text. None while it was relaxed.
    start, value : float or str or None
        Its option at the start, and in the final design.
    runner_up : float or str or None
        After a success, the best of its neighbouring options.
    runner_up_change : float or None
        What that would change the objective by. None where it can't meet the constraints.
    runner_up_is_solved : bool
        Whether that was found by solving with it. Otherwise it is an estimate from linear models.
    """

    name: str
    values: list[float | str | None] = field(repr=False)
    runner_up: float | str | None = None
    runner_up_change: float | None = None
    runner_up_is_solved: bool = False
    start: float | str | None = None
    value: float | str | None = None


@dataclass(frozen=True, eq=False)
class FinalValues(Record):
    """A constraint or a design variable at the final design, in the units of its source.

    Attributes
    ----------
    name, units, description : str
        As in the model.
    entries : list of str
        Such as `z[1]`. The arrays are in this order.
    values, lower, upper : ndarray
        A constraint's values are NaN if the model could not be solved there.
    margins : ndarray
        The distance to the nearer limit, negative beyond it.
    tolerances : ndarray
        The margin within which it counts as at its limit: `10 * tol` of its scale.
    multipliers : ndarray
        What the objective would fall by, in its units, per unit by which the active limit rose.
        NaN unless the run succeeded, and for the bounds in a model with private elements.
    starts : ndarray or None
        A design variable's values when the run began.
    """

    name: str
    units: str | None
    description: str
    entries: list[str] = field(repr=False)
    values: Vector
    lower: Vector
    upper: Vector
    tolerances: Vector = field(repr=False)
    multipliers: Vector
    starts: Vector | None = None

    @property
    def margins(self) -> Vector:
        with np.errstate(invalid="ignore"):
            return np.minimum(self.values - self.lower, self.upper - self.values)


@dataclass(frozen=True, eq=False)
class FinalTarget(Record):
    """A top-level target at the final design, in the units of its variable.

    Attributes
    ----------
    name, units, description : str
        As in the model.
    entries : list of str
        Such as `z[1]`. The arrays are in this order.
    targets, tolerances, values : ndarray
        What was asked for, and what was reached.
    misses : ndarray
        `(values - targets) / tolerances`.
    constraints, variables : list of str
        The constraints and design variables that share some freedom with it.
    teams : list of str
        Likewise the private elements, whose own limits are out of sight.
    """

    name: str
    units: str | None
    description: str
    entries: list[str] = field(repr=False)
    targets: Vector
    tolerances: Vector
    values: Vector
    constraints: list[str] = field(repr=False)
    variables: list[str] = field(repr=False)
    teams: list[str] = field(repr=False)

    @property
    def misses(self) -> Vector:
        return (self.values - self.targets) / self.tolerances


@dataclass(frozen=True, eq=False)
class Course(Record):
    """The fields of `History`, which describes them."""

    driver: str
    method: str
    status: str
    message: str
    tol: float
    objective_name: str
    objective_units: str | None
    rounds: Vector = field(repr=False)
    objective: Vector = field(repr=False)
    inconsistency: Vector = field(repr=False)
    violation: Vector = field(repr=False)
    seconds: Vector = field(repr=False)
    links: dict[str, LinkHistory] = field(repr=False)
    elements: dict[str, ElementHistory] = field(repr=False)
    choices: dict[str, ChoiceHistory] = field(repr=False, default_factory=dict)
    is_maximized: bool = field(repr=False, default=False)
    trials: Vector = field(repr=False, default_factory=lambda: np.zeros(0, int))
    is_start_feasible: bool | None = field(repr=False, default=None)
    start_objective: float | None = field(repr=False, default=None)
    final_objective: float | None = field(repr=False, default=None)
    design_variables: dict[str, FinalValues] = field(repr=False, default_factory=dict)
    constraints: dict[str, FinalValues] = field(repr=False, default_factory=dict)
    targets: dict[str, FinalTarget] = field(repr=False, default_factory=dict)
