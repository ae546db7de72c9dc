"""A team with teams of its own: a coordination, which goes on from one request to the next."""

from dataclasses import replace
from typing import Any

import numpy as np

from openmdao_atc.coordination.checkpoint import Checkpoint, plain, take_checkpoint
from openmdao_atc.coordination.link_conflict import find_link_conflict
from openmdao_atc.coordination.loop import Settings
from openmdao_atc.coordination.partwise import check_as_part
from openmdao_atc.coordination.plan import Units
from openmdao_atc.coordination.resume import go_on_from
from openmdao_atc.coordination.run import Run
from openmdao_atc.coordination.start import find_start
from openmdao_atc.decomposition.partition import REMAINDER, Partition, partition
from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.executors.executor import RankExecutor
from openmdao_atc.methods.autonomous.nested import Nested, NestedRounds
from openmdao_atc.model.structure.description import Structure
from openmdao_atc.numerics.arrays import Indices, Mask, Vector, join, largest, peaks
from openmdao_atc.protocol.effort import Effort
from openmdao_atc.protocol.element import Assessment, Question, Task
from openmdao_atc.protocol.network import Outside, Penalty
from openmdao_atc.protocol.served import Alternative, Answered, Occasion
from openmdao_atc.protocol.snapshot import TeamAnswer
from openmdao_atc.reporting.history import History, assemble
from openmdao_atc.reporting.outline import outline
from openmdao_atc.reporting.sheets import tell_teams
from openmdao_atc.teams.frame import LinkFrame
from openmdao_atc.teams.model import TeamModel
from openmdao_atc.teams.suppliers import other_choices

# A solve doesn't tell the top's `tol`. This only sets what counts as rounding, and is below it.
_TOL = 1e-8
# The most rounds of an inexact solve and of a full one, and those that may be taken back besides.
_FEW_ROUNDS, _MOST_ROUNDS, _TAKEN_BACK = 3, 30, 4
_METHOD = Nested()


class Programme:
    """An `Optimizer`. Its own components are one open element, beside its teams."""

    #: What the last check has found: a better design's values, and the multipliers.
    _lead: Vector | None
    _balanced: Vector | None

    def __init__(
        self,
        team: TeamModel,
        occasion: Occasion,
        inputs: Vector,
        is_linked: Mask,
        memory: dict[str, Any] | None,
    ) -> None:
        self._team, self._is_linked = team, is_linked
        #: What earlier coordinations have cost. Other choices or bounds each get a new one.
        self._spent: list[Effort] = []
        self._open(occasion, inputs)
        with team.model.in_place():
            self._begin(self.natural.scales.objective)
            answer = self._answer(occasion)
            self.opening = team.opening(self._plan, self.natural, self._places, answer)
            if not memory:
                team.store(occasion)
        self._opened_at, self._has_shared_scale = "", False
        self._tokens = {occasion.token, occasion.design}
        if memory:
            self._remember(occasion, memory)

    @property
    def effort(self) -> Effort:
        evaluations, gradients = np.sum([(e.evaluations, e.gradients) for e in self._spent], axis=0)
        return Effort(int(evaluations), int(gradients))

    def solve(self, occasion: Occasion, task: Task) -> Answered:
        self._stand_at(occasion, task.objective_scale)
        with self._team.model.in_place():
            before = take_checkpoint(self._run, _METHOD, True) if occasion.is_probe else None
            outside = self._rounds.outside
            try:
                return self._solve(occasion, self._links.task(task))
            finally:
                if before:
                    self._return_to(before, outside)

    def _solve(self, occasion: Occasion, task: Task) -> Answered:
        run, rounds, start = self._run, self._rounds, self._run.state.values.copy()
        rounds.follow(Outside(self._positions, task.penalty), task.objective_scale)
        if self._lead is not None and not occasion.is_probe:
            rounds.go_on_from([], self._lead)
            self._lead = None
        most = _FEW_ROUNDS if task.accuracy else _MOST_ROUNDS
        for number in range(1, most + _TAKEN_BACK + 1):
            if number == most + _TAKEN_BACK:
                rounds.accept_next()
            run.advance()
            occasion.on_run()
            is_accepted = rounds.progress.iterate and not rounds.progress.rejections
            if rounds.has_settled(start, task.accuracy) or (is_accepted and number >= most):
                break
        else:
            raise AnalysisFailure("one of its elements fails near these targets.")
        answer = self._answer(occasion, largest(run.state.values - start))
        self._team.store(occasion)
        if not occasion.is_probe:
            self._tokens.add(occasion.token)
        told = rounds.sensitivity(task.objective_scale, task.margins)
        terms = join(np.broadcast_to(own.scales, own.responses.size) for own in rounds.replies)
        scales = self._links.unscaled(self._of_links(terms))
        return Answered(answer, scales, told and self._links.sensitivity(told))

    def check(self, occasion: Occasion, question: Question) -> tuple[TeamAnswer, Assessment]:
        self._stand_at(occasion, question.objective_reference)
        team, run, rounds, asked = (
            self._team,
            self._run,
            self._rounds,
            self._links.question(question),
        )
        with team.model.in_place():
            centred = Penalty(run.state.values[self._positions], asked.multipliers, asked.weights)
            if not rounds.progress.iterate:  # A new process has no multipliers yet.
                rounds.follow(Outside(self._positions, centred), asked.objective_reference)
                run.advance()
            hopeless = rounds.conflict_multipliers()
            has_conflict = hopeless is not None and bool(find_link_conflict(run, hopeless))
            outside, multipliers = rounds.outside, run.state.multipliers
            try:
                rounds.balance(Outside(self._positions, centred))
                team.place(occasion.design, question.point)
                team.standing = ""
                team.model.run()
                answer = team.answer(occasion.token)
                found, self._lead = check_as_part(run, asked)
                self._balanced = run.state.multipliers
            finally:
                rounds.outside, run.state.multipliers = outside, multipliers
        noise = self._links.noise(np.r_[0.0, found.noise]) if np.any(found.noise) else None
        found = replace(
            self._links.assessment(found), has_conflict=has_conflict or found.has_conflict
        )
        return replace(answer, noise=noise), found

    def choose(
        self, occasion: Occasion, penalty: Penalty, refused: list[str], objective_reference: float
    ) -> Alternative | None:
        self._stand_at(occasion, objective_reference)
        team, unit = self._team, self._links.objective_unit
        with team.model.in_place():
            found = other_choices(
                team, self._run, occasion.design, refused, objective_reference / unit
            )
            if found:
                team.store(occasion)
        return found and Alternative(team.answer(occasion.token), found[0] * unit, found[1])

    def memory(self, occasion: Occasion) -> dict[str, Any]:
        outside = self._rounds.outside
        with self._team.model.in_place():
            checkpoint = plain(take_checkpoint(self._run, _METHOD, True))
        return {
            **self._team.plain_scales(self._plan, self.natural.scales),
            "opened_at": self._opened_at,
            "tokens": sorted(self._tokens),
            "bounds": list(self._bounds),
            "objective_unit": self._links.objective_unit,
            "penalty": vars(outside.penalty),
            "checkpoint": checkpoint,
        }

    def conclude(self, status: str, rounds: int) -> History:
        """Tell its own teams. Returns where they stand, as a history of one round."""
        run = self._run
        if self._balanced is not None and status == "SUCCESS":
            run.state.multipliers = self._balanced
        summary = replace(run.summarize(self._rounds.standing()), number=rounds)
        described = outline(self._plan, "serve", Settings(_METHOD, _TOL, rounds, True, {}))
        history = assemble(described, [vars(summary)], status, "")
        tell_teams(self._plan, history)
        return history

    # Its coordination.

    @property
    def _rounds(self) -> NestedRounds:
        assert isinstance(self._run.rounds, NestedRounds)
        return self._run.rounds

    def _open(self, occasion: Occasion, inputs: Vector | None) -> None:
        """Start its teams, at that design."""
        team = self._team
        team.bound_inputs(occasion)
        exposed, self._places = team.exposed(self._is_linked)
        plan = self._plan = team.plan(_partition(team.model.structure, exposed), exposed)
        self._executor = RankExecutor(plan, team.model.ranks)
        self._spent += plan.efforts
        with team.model.in_place():
            team.recall(occasion.design)
            inputs = team.model.values[team.inputs] if inputs is None else inputs
            team.model.values[team.inputs] = np.clip(inputs, occasion.lower, occasion.upper)
            team.standing = ""
            team.round_choices()
            self._begun = find_start(plan, self._executor)
        self.natural, self._bounds = self._begun.natural, (occasion.lower, occasion.upper)
        free = plan.linkage.network.free
        self._positions = np.array([free[plan.linkage.entries[free] == k][0] for k in exposed], int)
        self._opened_at, self._tokens = occasion.design, {occasion.design}
        self._lead = self._balanced = None

    def _begin(self, objective_unit: float) -> None:
        plan, natural = self._plan, self.natural
        units = Units(natural.terms, replace(natural.scales, objective=objective_unit))
        plan.model.restore(self._begun.snapshot)
        run = self._run = Run(
            plan, self._executor, replace(self._begun, natural=units), _METHOD, True, _TOL
        )
        for element, frame, point in zip(plan.elements, run.frames, self._begun.points):
            if frame.chosen.size:
                element.hold(point[frame.chosen])
        run.begin_again(_METHOD, run.points(0), run.state.values, run.state.multipliers)
        scales, origins = units.of_values(plan.linkage), units.origins_of(plan.linkage)
        at = self._positions
        self._links = LinkFrame(
            self._is_linked, self._places, scales[at], origins[at], objective_unit
        )

    def _stand_at(self, occasion: Occasion, objective_scale: float) -> None:
        """Rounds go on from wherever they stand, unless the choices or the bounds are others."""
        team, bounds = self._team, (occasion.lower, occasion.upper)
        is_near = occasion.design in self._tokens
        if not (is_near and np.array_equal(bounds, self._bounds)):
            self._open(occasion, None)
            self._has_shared_scale = False
        if not self._has_shared_scale:  # The elements of one run share the objective's scale.
            with team.model.in_place():
                self._begin(objective_scale)
            self._has_shared_scale = True

    def _remember(self, occasion: Occasion, memory: dict[str, Any]) -> None:
        """Its teams are started as they were then, so that those by post know the question."""
        if memory["opened_at"]:
            lower, upper = memory["bounds"]
            self._open(
                replace(occasion, design=memory["opened_at"], lower=lower, upper=upper), None
            )
        checkpoint = Checkpoint.of(memory["checkpoint"])
        if scales := self._team.scales_in(memory, self._plan):
            self.natural = replace(self.natural, scales=scales)
            with self._team.model.in_place():
                self._begin(memory["objective_unit"])
                self._return_to(checkpoint, Outside(self._positions, Penalty(**memory["penalty"])))
            self._run.state.round = checkpoint.round
            self._tokens, self._has_shared_scale = set(memory["tokens"]), True

    def _return_to(self, checkpoint: Checkpoint, outside: Outside) -> None:
        self._run.state.values[:] = checkpoint.values
        go_on_from(checkpoint, self._run, _METHOD)
        self._rounds.outside = outside

    def _of_links(self, of_slots: Vector) -> Vector:
        """Per link to the outside, the largest among its holders'."""
        network = self._run.state.network
        subjects = network.value_subjects
        return peaks(subjects[: of_slots.size], of_slots, network.rows)[subjects[self._positions]]

    def _answer(self, occasion: Occasion, moved: float = 0.0) -> TeamAnswer:
        """Leaves the model's values at the last round's design."""
        run, rounds, links, team = self._run, self._rounds, self._links, self._team
        run.place(run.points(run.state.round))
        values = team.model.values[team.entries]
        values[links.places] = run.state.values[self._positions] * links.scales + links.origins
        of_slots = (0 * r.responses if r.noise is None else r.noise[1:] for r in rounds.replies)
        noise = np.r_[rounds.noise(), self._of_links(join(of_slots))]
        return TeamAnswer(
            design=occasion.token,
            values=values,
            objective=run.units.objective(run.state.objective),
            violation=rounds.standing().offset,
            moved=max(moved, *(reply.moved for reply in rounds.replies)),
            noise=links.noise(noise if noise.any() else None),
        )


def _partition(structure: Structure, exposed: Indices) -> Partition:
    teams = {structure.components[k].path: {k} for k in structure.private}
    parts = partition(structure, teams, relaxes_coupling=False)
    held = np.r_[structure.reads_of(structure.active), structure.outputs_of(structure.active)]
    if parts.remainder or np.isin(exposed, held).all():
        return parts
    name = REMAINDER + "_" * max(map(len, teams))  # It holds the inputs that nothing reads.
    return replace(parts, members=parts.members | {name: frozenset()}, remainder=name)
