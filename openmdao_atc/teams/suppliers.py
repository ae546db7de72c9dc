"""What a team with teams of its own offers when it is asked for other choices.

An offer differs in one of its own choices, or in the choices of one of its teams.
"""

from dataclasses import dataclass

import numpy as np

from openmdao_atc.coordination.run import Run
from openmdao_atc.elements.choices import catalogue_of
from openmdao_atc.methods.integer.offers import offer_penalty
from openmdao_atc.protocol.element import TeamElement
from openmdao_atc.protocol.snapshot import ElementSnapshot, TeamAnswer
from openmdao_atc.teams.model import TeamModel


@dataclass(frozen=True)
class _Choices:
    #: The team's own, by their entry.
    places: dict[int, int]
    #: Per team within it: the offer that its choices come from, and where it stands.
    offers: dict[str, str]
    answers: dict[str, TeamAnswer]


def other_choices(
    team: TeamModel, run: Run, design: str, refused: list[str], objective_reference: float
) -> tuple[float, bool] | None:
    """Put them into the model. Returns the expected change, and whether they are a neighbour."""
    barred = [_choices_in(team, token) for token in refused]
    present, plan = _choices_in(team, design), run.plan
    asked = {}
    for e in plan.choosing_teams:
        path = plan.names[e]
        # Only a design that differs in that team alone says anything of its offers.
        others = (
            own.answers[path].design
            for own in barred
            if own.places == present.places
            and own.offers | {path: ""} == present.offers | {path: ""}
        )
        base = ElementSnapshot(np.zeros(0), answer=present.answers[path])
        state = run.state
        penalty = offer_penalty(
            state.network, e, state.values, state.multipliers, objective_reference
        )
        asked[e] = base, penalty, list(others), objective_reference
    offers = {e: own for e, own in run.executor.send(TeamElement.offer, asked).items() if own}
    best = min(offers, key=lambda e: offers[e].change, default=None)

    tried = [own.places for own in barred if own.offers == present.offers]
    catalogue, choices = catalogue_of(run.frames, plan.model.structure.choices)
    places = np.array([present.places[own.entry] for own in choices], int)
    for j, place, _ in (
        catalogue.neighbours(places) if best is None or offers[best].change >= 0 else ()
    ):
        if present.places | {choices[j].entry: place} not in tried:
            plan.model.values[choices[j].entry] = choices[j].values[place]
            return 0.0, True
    if best is None:
        return None
    offer = offers[best]
    assert offer.snapshot.answer
    plan.teams[best].stand_at(offer.snapshot.answer)
    team.offers[plan.names[best]] = offer.design
    return offer.change, offer.is_neighbour


def _choices_in(team: TeamModel, token: str) -> _Choices:
    """The model is left at that design."""
    team.standing = ""
    team.recall(token)
    team.standing = ""
    values, teams = team.model.values, team.model.inventory.teams
    return _Choices(
        {
            own.entry: int(np.abs(own.values - values[own.entry]).argmin())
            for own in team.model.structure.choices
        },
        {path: team.offers.get(path, "") for path in teams},
        {
            path: TeamAnswer(own.design, own.known[:-1], own.known[-1])
            for path, own in teams.items()
        },
    )
