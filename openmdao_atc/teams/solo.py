"""A team without teams of its own: one open element, whose slots are its links."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from openmdao_atc.coordination.plan import Units
from openmdao_atc.coordination.start import find_start
from openmdao_atc.decomposition.partition import partition
from openmdao_atc.executors.executor import RankExecutor
from openmdao_atc.numerics.arrays import Mask, Vector, locate
from openmdao_atc.protocol.effort import Effort
from openmdao_atc.protocol.element import Assessment, Question, Reply, Task
from openmdao_atc.protocol.network import Penalty
from openmdao_atc.protocol.served import Alternative, Answered, Occasion
from openmdao_atc.protocol.snapshot import Detail, ElementSnapshot, TeamAnswer
from openmdao_atc.teams.choosing import Chooser
from openmdao_atc.teams.frame import LinkFrame
from openmdao_atc.teams.model import TeamModel

# Scaled functions that differ by more belong to a model that has changed since its last solve.
_SAME = 1e-5


class Solo:
    """An `Optimizer`."""

    def __init__(
        self,
        team: TeamModel,
        occasion: Occasion,
        inputs: Vector,
        is_linked: Mask,
        memory: dict[str, Any] | None,
    ) -> None:
        self._team, self._is_linked, self._chooser = team, is_linked, Chooser()
        team.bound_inputs(occasion)
        structure = team.model.structure
        exposed, self._places = team.exposed(is_linked)
        parts = partition(structure, {"team": set(structure.active)}, relaxes_coupling=False)
        plan = self._plan = team.plan(parts, exposed)
        with team.model.in_place():
            team.place(occasion.design, inputs)
            team.recall(memory["token"] if memory else "")
            team.standing = ""
            team.round_choices()
            known = partial(team.scales_in, memory) if memory else None
            begun = find_start(plan, RankExecutor(plan, team.model.ranks), known)
            self._element, self.natural, self._first = (
                plan.opened[0],
                begun.natural,
                begun.points[0],
            )
            self._rescale(self.natural.scales.objective)
            self._has_shared_scale = False
            #: The design that its last solve ended at, and the one that it began from.
            self._last: str | None = occasion.token or occasion.design
            self._anchor: str | None = None
            answer = self._answer(occasion, self._element.report(), self._element.designs([0])[0])
            self.opening = team.opening(plan, self.natural, self._places, answer)
            if not (memory and memory["token"]):
                team.store(occasion)
            if memory:
                self._remember(memory)

    @property
    def effort(self) -> Effort:
        return self._plan.efforts[0]

    def solve(self, occasion: Occasion, task: Task) -> Answered:
        element, origin = self._element, occasion.design
        with self._team.model.in_place():
            if not self._has_shared_scale:  # The elements of one run share the objective's scale.
                self._rescale(task.objective_scale)
                self._has_shared_scale = True
                element.report()
            is_retry = origin == self._anchor and origin != self._last
            x = self._point(origin)
            if self._confine(x, occasion.lower, occasion.upper):
                element.begin(self._frame.unscaled(x), self._scales)
                element.report()
                is_retry = False
            elif origin not in (self._anchor, self._last):
                element.restore(ElementSnapshot(x))
            self._anchor, self._last = origin, None
            reply = element.solve(replace(self._links.task(task), is_retry=is_retry))
            self._last = occasion.token
            answer = self._answer(occasion, reply, element.designs([task.round])[0])
            self._team.store(occasion)
        told = reply.sensitivity and self._links.sensitivity(reply.sensitivity)
        return Answered(answer, self._links.unscaled(reply.scales), told)

    def check(self, occasion: Occasion, question: Question) -> tuple[TeamAnswer, Assessment]:
        team, element, frame = self._team, self._element, self._frame
        with team.model.in_place():
            team.place(occasion.design, question.point)
            team.standing = ""
            x = frame.scaled(team.model.values[frame.variables])
            self._confine(x.copy(), occasion.lower, occasion.upper)
            found = element.check(replace(self._links.question(question), point=x))
            noise = np.r_[0.0, found.noise] if np.any(found.noise) else None
            reply = Reply(found.responses, element.sample(x, False).objective, noise=noise)
            answer = self._answer(occasion, reply, x)
        multipliers = np.zeros(team.model.structure.constraints.entries.size)
        rows = self._plan.layout.elements[0].constraints
        if found.multipliers is not None:
            multipliers[rows] = found.multipliers[: rows.size] * frame.objective_unit
        multipliers /= self.natural.scales.constraints
        return answer, replace(self._links.assessment(found), multipliers=multipliers)

    def choose(
        self, occasion: Occasion, penalty: Penalty, refused: list[str], objective_reference: float
    ) -> Alternative | None:
        unit = self._frame.objective_unit
        with self._team.model.in_place():
            points = [self._point(token) for token in refused]
            self._confine(x := self._point(occasion.design), occasion.lower, occasion.upper)
            self._last = self._anchor = None
            found = self._chooser.best_other(
                self._element, x, self._links.penalty(penalty), objective_reference / unit, points
            )
            if not found:
                return None
            sample = self._element.sample(found.point, False)
            answer = self._answer(occasion, Reply(sample.slots, sample.objective), sample.x)
            self._team.store(occasion)
        return Alternative(answer, found.change * unit, found.is_neighbour)

    def memory(self, occasion: Occasion) -> dict[str, Any]:
        return {
            **self._team.plain_scales(self._plan, self.natural.scales),
            "objective_unit": self._frame.objective_unit,
            "bounds": [occasion.lower, occasion.upper],
            "first": self._first,
            "anchor": self._anchor,
            "element": self._element.snapshot(Detail.WHOLE).plain(),
        }

    def conclude(self, status: str, rounds: int) -> None:
        """It has no one to tell."""

    def _remember(self, memory: dict[str, Any]) -> None:
        """Take up its Hessians again, unless the model has changed."""
        self._last = None
        if not self._team.scales_in(memory, self._plan):
            return
        self._first, snapshot = memory["first"], ElementSnapshot.of(memory["element"])
        self._rescale(memory["objective_unit"])
        self._has_shared_scale = True
        self._confine(snapshot.point.copy(), *memory["bounds"])
        now = self._element.sample(snapshot.point, False).values
        if snapshot.values is not None and np.allclose(now, snapshot.values, _SAME, _SAME):
            self._element.restore(snapshot)
            self._last, self._anchor = memory["token"], memory["anchor"]
        else:
            self._element.report()

    def _rescale(self, objective: float) -> None:
        natural = self.natural
        self._plan.rescale(Units(natural.terms, replace(natural.scales, objective=objective)))
        frame = self._frame = self._element.frame()
        self._links = LinkFrame(
            self._is_linked,
            self._places,
            frame.slot_scales,
            frame.slot_origins,
            frame.objective_unit,
        )
        self._scales = natural.scales.entries[frame.variables]
        self._element.begin(self._first, self._scales)

    def _confine(self, x: Vector, lower: Vector, upper: Vector) -> bool:
        """Hold the choices as in `x`, and clip that to the inputs' bounds. True if any is new."""
        frame, inputs = self._frame, self._team.inputs
        at, before = locate(inputs, frame.variables), self._element.frame().domain
        old = np.array([before.lower, before.upper])
        new = old.copy()
        for bounds, asked, own in zip(new, (lower, upper), self._team.model.structure.bounds):
            unscaled = np.zeros(bounds.size)
            unscaled[at[at >= 0]] = np.where(np.isfinite(asked), asked, own[inputs])[at >= 0]
            bounds[at[at >= 0]] = frame.scaled(unscaled)[at[at >= 0]]
        self._element.confine(new[0], new[1])
        self._element.hold(frame.unscaled(x)[frame.chosen])
        domain = self._element.frame().domain
        x[:] = np.clip(x, domain.lower, domain.upper)
        return not np.array_equal(old, [domain.lower, domain.upper])

    def _answer(self, occasion: Occasion, reply: Reply, x: Vector) -> TeamAnswer:
        """Leaves the model's values at `x`."""
        frame, values = self._frame, self._team.model.values
        values[frame.computed] = self._element.computed_at(x)
        values[frame.variables] = frame.unscaled(x)
        objective = reply.objective * frame.objective_unit + self.natural.terms.constants[0]
        links, noise = values[self._team.entries], self._links.noise(reply.noise)
        return TeamAnswer(occasion.token, links, objective, reply.violation, reply.moved, noise)

    def _point(self, token: str) -> Vector:
        self._team.recall(token)
        self._team.standing = ""
        return self._frame.scaled(self._team.model.values[self._frame.variables])
