"""Pose the continuous problem of one trial to the elements, and read off where it stands."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from openmdao_atc.coordination.run import Run
from openmdao_atc.elements.choices import catalogue_of
from openmdao_atc.errors import ElementFailure
from openmdao_atc.methods.base import Method
from openmdao_atc.methods.integer.catalogue import RELAXED, Trial
from openmdao_atc.methods.integer.space import SearchedElement, SearchSpace, TiedLinks
from openmdao_atc.numerics.arrays import Indices, Vector, join
from openmdao_atc.protocol.choices import Options, Runs
from openmdao_atc.protocol.element import Element, OpenElement
from openmdao_atc.protocol.snapshot import Detail, ElementSnapshot


class Trials:
    def __init__(self, run: Run, method: Method) -> None:
        self._run, self._method, plan = run, method, run.plan
        self._catalogue, self.choices = catalogue_of(run.frames, plan.model.structure.choices)
        self._teams = [e for e, element in enumerate(plan.layout.elements) if element.is_private]
        network, elements = run.state.network, []
        for e, own in enumerate(run.frames):
            scales = run.start.natural.scales.entries[own.variables] / own.scales
            domain = None if e in self._teams else own.domain
            elements.append(
                SearchedElement(domain, scales, network.slots[e], own.domain.slot_variables)
            )
        described = run.rounds.descriptions
        lower, upper = join(own.lower for own in described), join(own.upper for own in described)
        self.space = SearchSpace(self._catalogue, elements, TiedLinks(network, lower, upper))

    @property
    def has_others(self) -> bool:
        """Whether some other choice might have an answer where the first has none."""
        return bool(self._catalogue.is_discrete.any())

    def ask(self, options: Mapping[int, Options | Runs]) -> dict[int, Any]:
        return self._run.executor.send(
            OpenElement.try_options, {e: (own,) for e, own in options.items()}
        )

    def here(self, round_number: int) -> Trial:
        run, teams = self._run, list[ElementSnapshot | None]([None] * len(self.space.elements))
        points = run.points(round_number)
        for e, stored in zip(
            self._teams,
            run.executor.tell(Element.snapshot, dict.fromkeys(self._teams, (Detail.INCREMENT,))),
        ):
            teams[e] = stored
        places = np.rint(self._catalogue.places(points)).astype(int)
        return Trial(places, points, run.state.values.copy(), run.state.multipliers.copy(), teams)

    def on_lists(self, trial: Trial) -> Trial:
        return self.space.moved(trial, trial.places)

    def begin(self, trial: Trial, centre: Trial) -> None:
        """Unless the method may move the elements, they begin where they stood at the `centre`."""
        self._run.trial += 1
        self._hold(trial.places)
        unmoved = replace(trial, points=self.space.moved(centre, trial.places).points)
        if self._method._opens_elements:
            try:
                return self._begin(trial)
            except ElementFailure:
                unmoved = replace(unmoved, values=centre.values)
        return self._begin(unmoved)

    def other_start(self, trial: Trial, centre: Trial) -> Trial | None:
        """The same choices from the `centre`, if the trial began where linear models had led it."""
        unmoved = self.space.moved(centre, trial.places)
        is_same = all(map(np.array_equal, trial.points, unmoved.points))
        return unmoved if self._method._opens_elements and not is_same else None

    def points_of(self, trial: Trial) -> list[Vector]:
        """With the teams back at their designs."""
        executor, points = self._run.executor, list(trial.points)
        executor.tell(Element.restore, {e: (own,) for e, own in enumerate(trial.teams) if own})
        for e, [x] in zip(
            self._teams, executor.tell(Element.designs, dict.fromkeys(self._teams, ([0],)))
        ):
            points[e] = x
        return points

    def _begin(self, trial: Trial) -> None:
        self._run.begin_again(self._method, self.points_of(trial), trial.values, trial.multipliers)

    def _hold(self, places: Indices) -> None:
        values = np.array([own.values[k] for own, k in zip(self.choices, places)])
        values = np.where(places == RELAXED, np.nan, values)
        held = {e: (values[own],) for e, (own, _) in enumerate(self._catalogue.held) if own.size}
        self._run.executor.tell(Element.hold, held)
        self._run.choices = {own.name: own.plain(k) for own, k in zip(self.choices, places)}
