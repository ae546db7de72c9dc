"""A run's course, as arrays over rounds."""

from collections import defaultdict
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from openmdao_atc.decomposition.selection import suggestion
from openmdao_atc.reporting.course import ChoiceHistory, Course, ElementHistory, LinkHistory
from openmdao_atc.reporting.design import read_design
from openmdao_atc.reporting.figures import figures
from openmdao_atc.reporting.sheets import TargetRow, target_sheets
from openmdao_atc.verification.messages import listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class History(Course):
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
        each with its scaler, and so are the targets' squared misses.
    inconsistency, violation : ndarray
        The largest over all links, and over the elements' own constraints, scaled as `tol` is.
    links : dict of str to LinkHistory
        By the name of the variable or constraint.
    elements : dict of str to ElementHistory
        By name.
    choices : dict of str to ChoiceHistory
        By the name of the design variable, or of its entry.
    trials : ndarray
        With choices, the round in which each trial begins.
    is_start_feasible : bool or None
        Whether the start met all constraints, the teams' too. None where that is not known.
    is_maximized : bool
        Whether the objective has a negative scaler.
    start_objective, final_objective : float or None
        At this run's start, and of the whole model at the final design. None where there is none.
    design_variables, constraints : dict of str to FinalValues
        By name, and without the choices. Empty for a run without a verdict, and for a recording
        of format 1 or 2.
    targets : dict of str to FinalTarget
        The top-level targets, by the name of their variable.
    """

    def target_sheet(self, element: str) -> dict[str, TargetRow]:
        """An element's targets, responses and multipliers, by the name of the link."""
        if element not in self.elements:
            names = list(self.elements)
            raise ValueError(
                f"target_sheet: {element!r} is not an element.{suggestion(str(element), names)} "
                f"The elements are {listing(names)}."
            )
        return target_sheets(self, [element])[element]

    def plot(self) -> dict[str, "Figure"]:
        """The report's plots as Matplotlib figures, by name. Needs the `plot` extra."""
        return figures(self)


def assemble(
    outline: dict[str, Any],
    rounds: list[dict[str, Any]],
    status: str,
    message: str,
    findings: dict[str, Any] | None = None,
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

    counts = "evaluations", "gradients", "solves", "products", "linear_solves", "runs"
    costs = {key: over_rounds(key, element_count) for key in counts}
    costs["seconds"] = over_rounds("element_seconds", element_count)
    costs["objective"] = over_rounds("objectives", element_count)
    elements = {
        element["name"]: ElementHistory(
            **element, **{key: values[:, e] for key, values in costs.items()}
        )
        for e, element in enumerate(outline["elements"])
    }
    design = (findings or {}).get("design")
    chosen = design["choices"] if design else {}
    return History(
        **(read_design(design) if design else {}),
        **outline["run"],
        status=status,
        message=message,
        rounds=over_rounds("number"),
        trials=over_rounds("number")[np.diff(over_rounds("trial"), prepend=0) != 0],
        **{key: over_rounds(key) for key in ("objective", "inconsistency", "violation", "seconds")},
        links={name: link(name, rows) for name, rows in rows_of.items()},
        elements=elements,
        choices={
            name: ChoiceHistory(
                name,
                [summary["choices"][k] for summary in rounds],
                **_runner_up(findings, name),
                **chosen.get(name, {}),
            )
            for k, name in enumerate(outline.get("choices", []))
        },
    )


def _runner_up(findings: dict[str, Any] | None, name: str) -> dict[str, Any]:
    found = (findings or {}).get("runners_up", {}).get(name, {})
    names = {"value": "runner_up", "change": "runner_up_change", "is_solved": "runner_up_is_solved"}
    return {names[key]: value for key, value in found.items()}
