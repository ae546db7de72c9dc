"""A team's OpenMDAO problem, as what stands behind the wire."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

import openmdao.api as om

from openmdao_atc.coordination.plan import Units
from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.executors.ranks import Ranks
from openmdao_atc.model.hooks.keeping import unrecorded
from openmdao_atc.model.hooks.opaque import describe_teams_anew, exchange_of, teams_of
from openmdao_atc.model.hooks.problems import set_up, start_recorders
from openmdao_atc.model.hooks.recordings import protect_recordings
from openmdao_atc.model.hooks.replacing import replaced
from openmdao_atc.nlp.check.tolerances import VIOLATION_ALLOWED
from openmdao_atc.numerics.arrays import Mask, Vector
from openmdao_atc.protocol.effort import Effort
from openmdao_atc.protocol.element import Assessment, Question, Task
from openmdao_atc.protocol.network import Penalty
from openmdao_atc.protocol.served import Alternative, Answered, Ending, Occasion, Opening
from openmdao_atc.protocol.snapshot import TeamAnswer
from openmdao_atc.reporting.history import History
from openmdao_atc.teams.model import TeamModel
from openmdao_atc.teams.nested import Programme
from openmdao_atc.teams.result import UNFINISHED, TeamResult, result_of, write_team_report
from openmdao_atc.teams.solo import Solo


class Optimizer(Protocol):
    """The verbs of `Served` that follow a `start`."""

    opening: Opening
    natural: Units

    @property
    def effort(self) -> Effort: ...

    def solve(self, occasion: Occasion, task: Task) -> Answered: ...

    def check(self, occasion: Occasion, question: Question) -> tuple[TeamAnswer, Assessment]:
        """The multipliers are those of all the model's constraints, in their own units."""

    def choose(
        self, occasion: Occasion, penalty: Penalty, refused: list[str], objective_reference: float
    ) -> Alternative | None: ...

    def memory(self, occasion: Occasion) -> dict[str, Any]:
        """After a solve: all that another process needs to go on as this one would."""

    def conclude(self, status: str, rounds: int) -> History | None: ...


class ServedProblem:
    """It is `Served`."""

    def __init__(
        self,
        problem: om.Problem,
        inputs: Sequence[str],
        outputs: Sequence[str],
        is_own_process: bool = False,
    ) -> None:
        self.problem, self._is_own_process = problem, is_own_process
        # Its recorders start with the first request that they are to see, which tells their names.
        self._is_recording = self._is_described = False
        with unrecorded(set_up(problem)):
            self._team = TeamModel(problem, inputs, outputs)
        self._first_values = self._team.model.values.copy()
        self._optimizer: Optimizer | None = None
        #: What its last check has found of its own constraints.
        self._costs: dict[str, Any] | None = None
        self.result: TeamResult = UNFINISHED

    @property
    def folder(self) -> Path:
        return self._team.folder

    @property
    def ranks(self) -> Ranks:
        return self._team.model.ranks

    @property
    def has_teams(self) -> bool:
        return bool(self._team.model.inventory.teams)

    @property
    def sizes(self) -> tuple[int, int]:
        return self._team.links.input_size, self._team.entries.size

    @property
    def runs(self) -> int:
        model = self._team.model
        of_teams = (team.session.runs for team in model.inventory.teams.values())
        return max([0, *model.codes.ledger.counts.values(), *of_teams])

    @property
    def effort(self) -> Effort | None:
        return self._optimizer.effort if self._optimizer else None

    @contextmanager
    def attending(self, occasion: Occasion) -> Iterator[None]:
        self._occasion, model = occasion, self._team.model
        if not (self._is_recording or occasion.is_aside):
            # A process that is started again finds the run's first design stored already.
            is_new = not (occasion.design or self._team.designs.has(occasion.token))
            if not self.ranks.rank:
                protect_recordings(self.problem, is_new, is_own_process=self._is_own_process)
            self._is_recording = True
            start_recorders(self.problem)
        ledger, structure = model.codes.ledger, model.structure
        ledger.limits, ledger.reserve, ledger.on_run = {}, 0, occasion.on_run
        if occasion.runs_left is not None:
            most = self.runs + occasion.runs_left
            ledger.limits = dict.fromkeys(structure.paths_of(structure.active), (most, ""))
        with ExitStack() as stack:
            stack.enter_context(self.ranks.together())
            stack.enter_context(unrecorded(self.problem) if occasion.is_aside else nullcontext())
            for session in (team.session for team in model.inventory.teams.values()):
                session.allow(occasion.runs_left)
                stack.enter_context(replaced(session, "is_aside", occasion.is_aside))
                if occasion.may_pause:
                    stack.enter_context(replaced(session, "may_pause", True))
            yield

    def describe(self) -> dict[str, Any]:
        team, self.result = self._team, UNFINISHED
        describe_teams_anew(self.problem)
        if self._is_described:  # In the coordinator's process, it may have been changed since.
            with nullcontext() if self._is_recording else unrecorded(self.problem):
                team.read()
            self._optimizer, self._first_values = None, team.model.values.copy()
        structure, self._is_described = team.model.structure, True
        has_choices = any("choose" in own.interface.offers for own in teams_of(self.problem))
        offers = ["evaluate", "start", "check", "progress", "end"]
        return team.links.describe(team.model, structure.design.entries[: team.own.size]) | {
            "has_objective": bool(structure.goals.entries.size),
            "offers": offers + ["choose"] * bool(structure.choices or has_choices),
            "exchange": exchange_of(self.problem) or None,
        }

    def evaluate(self, inputs: Vector, is_interim: bool) -> tuple[TeamAnswer, bool]:
        team, model = self._team, self._team.model
        with model.in_place():
            fits = team.place(self._occasion.design, inputs)
            before = model.snapshot()
            try:
                model.run() if is_interim else model.run_finally()
            except AnalysisFailure:
                model.restore(before)
                raise
        return team.answer(self._occasion.design), fits

    def start(self, inputs: Vector, is_linked: Mask, resumed: str, is_warm: bool) -> Opening:
        team, last, self._optimizer = self._team, self._optimizer, None
        memory = team.designs.last_note(resumed, "memory") if resumed else None
        kind = Programme if self.has_teams else Solo
        if memory and memory["kind"] != kind.__name__:
            memory = None
        if is_warm and isinstance(last, Solo) and not memory:
            memory = last.memory(self._occasion) | {"token": "", "anchor": None}
        self._optimizer = kind(team, self._occasion, inputs, is_linked, memory)
        return self._optimizer.opening

    def solve(self, task: Task) -> Answered:
        optimizer, occasion = self._optimizer, self._occasion
        assert optimizer
        solved = optimizer.solve(occasion, task)
        if occasion.may_pause and occasion.token and not occasion.is_probe:
            memory = optimizer.memory(occasion) | {"kind": type(optimizer).__name__}
            self._team.designs.note(occasion.token, "memory", memory)
        return solved

    def check(self, question: Question) -> tuple[TeamAnswer, Assessment]:
        optimizer, occasion = self._optimizer, self._occasion
        assert optimizer
        answer, found = optimizer.check(occasion, question)
        tolerances = VIOLATION_ALLOWED * question.tol * optimizer.natural.scales.constraints
        self._costs = {
            "token": occasion.design,
            "multipliers": found.multipliers,
            "tolerances": tolerances,
        }
        if occasion.may_pause and occasion.design:
            self._team.designs.note(occasion.design, "check", self._costs)
        violation = max(found.violation, optimizer.opening.fixed_violation)
        return answer, replace(found, responses=answer.values, violation=violation)

    def choose(
        self, penalty: Penalty, refused: list[str], objective_reference: float
    ) -> Alternative | None:
        assert self._optimizer
        return self._optimizer.choose(self._occasion, penalty, refused, objective_reference)

    def end(self, ending: Ending) -> None:
        team, design = self._team, self._occasion.design
        inside = self._optimizer.conclude(ending.status, ending.rounds) if self._optimizer else None
        self.result = result_of(team, ending)
        costs = self._costs or (team.designs.last_note(design, "check") if design else None)
        costs = costs if costs and costs["token"] == design else None
        write_team_report(team, self.result, ending, self._first_values, costs, inside)

    def close(self) -> None:
        """Let its own teams finish."""
        with ExitStack() as stack:
            for team in teams_of(self.problem):
                stack.callback(team.session.close)
