"""What a team learns in the end: the verdict, its targets, and its own report."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from openmdao_atc.model.hooks.problems import has_report
from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.protocol.outcome import Status
from openmdao_atc.protocol.served import Ending
from openmdao_atc.reporting.design import plain_design, read_design
from openmdao_atc.reporting.history import History
from openmdao_atc.reporting.plugin import tolerated
from openmdao_atc.reporting.progress import count
from openmdao_atc.reporting.sheets import TargetRow
from openmdao_atc.teams.model import TeamModel


@dataclass(frozen=True)
class TeamResult:
    """What `serve` returns.

    Attributes
    ----------
    exit_status : str
        The integrator's. `WAITING` while an exchange through a folder goes on, and `UNFINISHED` if
        the integrator has hung up without a verdict.
    message : str
        What that means for this team. It tells nothing of the others.
    target_sheet : dict of str to TargetRow
        By the team's own names, and in its own units. Empty before the verdict.
    """

    exit_status: str
    message: str
    target_sheet: dict[str, TargetRow] = field(default_factory=dict)

    @property
    def success(self) -> bool:
        """Whether the team's design is part of a verified optimum."""
        return self.exit_status == Status.SUCCESS


UNFINISHED = TeamResult("UNFINISHED", "The integrator has hung up without a verdict.")


def result_of(team: TeamModel, ending: Ending) -> TeamResult:
    if ending.status == Status.WAITING:
        return TeamResult(ending.status, "The integrator is waiting for another team's answer.")
    meaning = "is part of a verified optimum"
    if ending.status != Status.SUCCESS:
        meaning = (
            "is the best that the run has found, and no verified optimum. The integrator knows why"
        )
    message = (
        f"The run has ended after {count(ending.rounds, 'round')}. This team's design {meaning}."
    )
    return TeamResult(ending.status, message, _sheet(team, ending))


def _sheet(team: TeamModel, ending: Ending) -> dict[str, TargetRow]:
    structure, sheet, start = team.model.structure, {}, 0
    for name, path in (team.links.inputs | team.links.outputs).items():
        entries = team.model.wiring.output_entries[path]
        numbers, start = ending.sheet[:, start : start + entries.size], start + entries.size
        if (linked := np.flatnonzero(~np.isnan(numbers[0]))).size:
            variable = structure.variables[structure.variable_of[entries[0]]]
            labels = [f"{name}[{k}]" for k in linked] if entries.size > 1 else [name]
            target, response, multiplier = (
                numbers[:, linked] if entries.size > 1 else numbers[:, 0].tolist()
            )
            about = name, variable.units, variable.description, labels
            sheet[name] = TargetRow(
                *about, target, response, multiplier, ["integrator"], ["this team"]
            )
    return sheet


def write_team_report(
    team: TeamModel,
    result: TeamResult,
    ending: Ending,
    first_values: Vector,
    costs: dict[str, Any] | None,
    inside: History | None,
) -> None:
    """`costs` are its check's at the final design, and `inside` has its own teams."""
    if ending.status == Status.WAITING or not has_report(team.problem, "atc"):
        return
    from openmdao_atc.reporting.page import write_report

    with tolerated("the team's report"):
        folder = team.problem.get_reports_dir(force=True)
        if not team.model.ranks.rank:
            history = _history(team, result, ending, first_values, costs, inside)
            write_report(history, folder / "atc_report.html", result.target_sheet)


def _history(
    team: TeamModel,
    result: TeamResult,
    ending: Ending,
    first_values: Vector,
    costs: dict[str, Any] | None,
    inside: History | None,
) -> History:
    structure, values = team.model.structure, team.model.values
    design, rows = structure.design, structure.constraints
    tolerances, multipliers = np.zeros(rows.entries.size), np.full(rows.entries.size, np.nan)
    if costs and costs["tolerances"].size == tolerances.size:
        tolerances = costs["tolerances"]
        multipliers = costs["multipliers"] if result.success else multipliers
    total = structure.users_objective(structure.objective(values))
    described = plain_design(
        structure,
        (first_values, values, values),
        (1e-5 * np.abs(values[design.entries]), tolerances),
        (np.full(design.entries.size, np.nan), multipliers / structure.objective_scaler),
    )
    objective = np.array([np.nan, total if structure.goals.names else np.nan])
    fields = read_design(described | {"objective": objective})
    # Its links have been added to both, and are on its sheet.
    fields["constraints"] = {
        name: own
        for name, own in fields["constraints"].items()
        if np.isfinite([own.lower, own.upper]).any()
    }
    own_names = {name.partition("[")[0] for name in design.names[: team.own.size]}
    fields["design_variables"] = {
        n: own for n, own in fields["design_variables"].items() if n in own_names
    }
    none = np.zeros(0)
    history = inside or History(
        "serve", "", "", "", 0.0, "", None, none, none, none, none, none, {}, {}
    )
    return replace(
        history,
        **fields,
        status=result.exit_status,
        message=result.message,
        objective_name=structure.objective_name,
        objective_units=structure.objective_units,
    )
