"""A run's course, as arrays over rounds."""

from collections import defaultdict
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from openmdao_atc.numerics.arrays import Matrix, Vector

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Record:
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
class LinkHistory(_Record):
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
        Prices: what the objective would fall by, in its units, per unit by which the target
        could exceed the response.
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


@dataclass(frozen=True, eq=False)
class ElementHistory(_Record):
    """One element: its size, and what it has cost.

    Attributes
    ----------
    parent : str or None
        Its parent in the hierarchy, under ATCDriver.
    components, variables, constraints : int
        How many it has. Its variables are design variables and copies.
    evaluations, gradients, solves, seconds : ndarray
        Per round, its analyses, linearizations, subproblem solves and time since the run began.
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


@dataclass(frozen=True, eq=False)
class History(_Record):
    """A run of a coordination driver. Arrays have one entry per round.

    Attributes
    ----------
    status, message : str
        The verdict. The status is `UNFINISHED` for the recording of a run that was killed.
    driver, method, tol, objective_name, objective_units : str or float
        What was run.
    rounds, seconds : ndarray
        Each round's number, from 1, and the time at its end.
    objective : ndarray
        The sum of the elements' objectives, in the model's units. Several objectives are summed,
        each with its scaler.
    inconsistency, violation : ndarray
        The largest over all links, and over the elements' own constraints, scaled as `tol` is.
    links : dict of str to LinkHistory
        By the name of the variable or constraint.
    elements : dict of str to ElementHistory
        By name.
    """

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

    def plot(self) -> dict[str, "Figure"]:
        """The report's plots as Matplotlib figures, by name. Needs the `plot` extra."""
        from openmdao_atc.reporting.figures import figures

        return figures(self)


def assemble(
    outline: dict[str, Any], rounds: list[dict[str, Any]], status: str, message: str
) -> History:
    """From plain data: a run's outline, and the fields of each `Round`."""

    def over_rounds(key: str, *shape: int) -> Any:
        return np.array([summary[key] for summary in rounds]).reshape(len(rounds), *shape)

    rows_of = defaultdict(list)
    for row, name in enumerate(outline["rows"]["links"]):
        rows_of[name].append(row)
    row_count, element_count = len(outline["rows"]["links"]), len(outline["elements"])
    of_rows = {f.name: over_rounds(f.name, row_count) for f in fields(LinkHistory) if not f.repr}

    def link(name: str, rows: list[int]) -> LinkHistory:
        labels = ("entries", "setters", "responders")
        columns: dict[str, Any] = {key: [outline["rows"][key][r] for r in rows] for key in labels}
        columns |= {key: values[:, rows] for key, values in of_rows.items()}
        return LinkHistory(name=name, **outline["links"][name], **columns)

    costs = {key: over_rounds(key, element_count) for key in ("evaluations", "gradients", "solves")}
    costs["seconds"] = over_rounds("element_seconds", element_count)
    elements = {
        element["name"]: ElementHistory(
            **element, **{key: values[:, e] for key, values in costs.items()}
        )
        for e, element in enumerate(outline["elements"])
    }
    return History(
        **outline["run"],
        status=status,
        message=message,
        rounds=over_rounds("number"),
        **{key: over_rounds(key) for key in ("objective", "inconsistency", "violation", "seconds")},
        links={name: link(name, rows) for name, rows in rows_of.items()},
        elements=elements,
    )
