"""The elements at work: every request to one goes through here."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from time import perf_counter
from typing import Any, TypeVar

import numpy as np

from openmdao_atc.coordination.plan import Plan
from openmdao_atc.errors import AnalysisFailure, ElementFailure
from openmdao_atc.executors.balance import is_better, share_out
from openmdao_atc.executors.ranks import Ranks
from openmdao_atc.numerics.arrays import Indices, Vector
from openmdao_atc.numerics.sample import Domain, Sample
from openmdao_atc.protocol.effort import Effort
from openmdao_atc.protocol.request import Request

Result = TypeVar("Result")


class Team:
    def __init__(self, plan: Plan, ranks: Ranks) -> None:
        self.plan, self.ranks = plan, ranks
        self.everyone = range(len(plan.analyses))
        self.efforts = plan.efforts
        for effort in self.efforts:
            vars(effort).update(vars(Effort()))
        self._round_began = [Effort() for _ in self.everyone]
        # Only rank 0 records, so it keeps the elements that are being recorded.
        self._recorded = ranks.exchange("pin", plan.recorded_elements())[0]
        plan.model.ranks = ranks
        self.assign()

    @property
    def domains(self) -> list[Domain]:
        return self.plan.domains

    def assign(self) -> None:
        """Elements stay where OpenMDAO has put their systems. The others are shared out by size."""
        analyses = self.plan.analyses
        self._pinned = {e: frozenset([0]) for e in self._recorded}
        self._pinned |= {e: own.holders for e, own in enumerate(analyses) if own.holders}
        sizes = np.array([own.computed.size + own.variables.size for own in analyses], float)
        self._hand_to(share_out(sizes, self.ranks.size, self._pinned))

    def carry_on(self, last: dict[str, Any]) -> None:
        """Count on from a recorded round."""
        for e, effort in enumerate(self.efforts):
            effort.evaluations, effort.gradients = last["evaluations"][e], last["gradients"][e]
            effort.solves, effort.seconds = last["solves"][e], last["element_seconds"][e]
            if "products" in last:  # Format 1 has none.
                effort.products, effort.linear_solves = (
                    last["products"][e],
                    last["linear_solves"][e],
                )

    def is_mine(self, element: int) -> bool:
        return self.ranks.rank in self.crews[element]

    def each(self, job: Callable[[int], Result], elements: Iterable[int]) -> list[Result | None]:
        """Do the job for each element, on its own ranks. One whose analysis fails gives None."""
        crews = {e: self.crews[e] for e in elements}
        done = self.ranks.each(
            job.__qualname__, crews, lambda e: (self.work(job, e), self.efforts[e])
        )
        for e, (_, effort) in done.items():
            vars(self.efforts[e]).update(vars(effort))
        return [found for found, _ in done.values()]

    def rebalance(self, round_number: int) -> None:
        """Share the elements out again by their measured time, ever more rarely."""
        if self.ranks.size == 1 or round_number & (round_number - 1):
            return
        costs = np.array([effort.seconds for effort in self.efforts])
        proposed = share_out(costs, self.ranks.size, self._pinned)
        if is_better(costs, proposed, self.owners):
            moving, subproblems = (
                np.flatnonzero(proposed != self.owners).tolist(),
                self.plan.subproblems,
            )
            memories = self.each(lambda e: subproblems[e].export(), moving)
            self._hand_to(proposed)
            for e, memory in zip(moving, self.require(memories, moving)):
                if self.is_mine(e):
                    subproblems[e].take_over(memory)

    def sample(self, element: int, x: Vector, linearized: bool) -> Sample:
        return self.plan.subproblems[element].functions.sample(x, linearized)

    def evaluate(self, points: list[Vector]) -> list[Sample | None]:
        return self._sample(points, linearized=False)

    def linearize(self, points: list[Vector]) -> list[Sample | None]:
        return self._sample(points, linearized=True)

    def insist(self, element: int, x: Vector) -> None:
        """The element has failed although its copies equal their responses. A bug surfaces now."""
        analysis = self.plan.analyses[element]
        # In a loop, its own missing outputs leave the others' responses in doubt.
        if self.efforts[element].may_be_bug and not analysis.is_in_loop:
            analysis.is_strict = True
            try:
                self.each(lambda e: self.sample(e, x, False), [element])
            finally:
                analysis.is_strict = False

    def solve_here(self, element: int, request: Request, round_number: int) -> list[Sample]:
        """The points linearized on the way, and last the solution."""
        subproblem = self.plan.subproblems[element]
        if known := subproblem.recall(request):
            return [known]
        self.efforts[element].solves += 1
        return subproblem.solve(request, round_number)

    def require(
        self, results: list[Result | None], elements: Iterable[int] | None = None
    ) -> list[Result]:
        """The results, none of which may be a failure."""
        for e, result in zip(self.everyone if elements is None else elements, results):
            if result is None:
                raise self._failure(e)
        return [result for result in results if result is not None]

    def end_round(self) -> None:
        """Raise if an element failed at every point that it tried in this round."""
        for e, (now, before) in enumerate(zip(self.efforts, self._round_began)):
            if now.failures > before.failures and now.successes == before.successes:
                raise self._failure(e)
        self._round_began = [replace(effort) for effort in self.efforts]

    def adopt(self, consistent: bool) -> list[Vector]:
        """Start every element from the values that the model holds. Returns the unscaled points."""
        return [a.adopt(consistent and self.is_mine(e)) for e, a in enumerate(self.plan.analyses)]

    def place(self, samples: list[Sample], design: Vector) -> None:
        """Fill the model with what the elements computed, and with the agreed design."""
        plan, model = self.plan, self.plan.model

        def computed(e: int) -> tuple[Vector, Any]:
            analysis, x = plan.analyses[e], plan.subproblems[e].functions.unscaled(samples[e].x)
            fields = analysis.fields(x)
            # Fields travel only between ranks that each hold the whole model.
            return analysis.state_at(x), [] if model.is_spread else fields

        # Backwards, since the first element to hold an entry has the last word on it.
        for e, found in reversed(list(enumerate(self.each(computed, self.everyone)))):
            analysis, x = plan.analyses[e], plan.subproblems[e].functions.unscaled(samples[e].x)
            model.values[analysis.states] = x[np.isin(analysis.variables, analysis.states)]
            if found is not None:
                analysis.set_fields(found[1])
                model.values[analysis.computed] = found[0]
        model.values[model.structure.design.entries] = design
        plan.sums.update()

    def _hand_to(self, owners: Indices) -> None:
        self.owners, model = owners, self.plan.model
        self.crews = [
            self._pinned.get(e, frozenset([own])) for e, own in enumerate(owners.tolist())
        ]
        model.owners = {}
        for element, crew in zip(self.plan.layout.elements, self.crews):
            for k in element.sequence.members if self.ranks.size > 1 else ():
                model.owners[k] = model.owners.get(k, frozenset()) | crew

    def _sample(self, points: list[Vector], linearized: bool) -> list[Sample | None]:
        return self.each(lambda e: self.sample(e, points[e], linearized), self.everyone)

    def work(self, job: Callable[[int], Result], e: int) -> Result | None:
        """Do one job here and now."""
        began = perf_counter()
        try:
            return job(e)
        except AnalysisFailure:
            return None
        finally:
            self.efforts[e].seconds += perf_counter() - began

    def _failure(self, e: int) -> ElementFailure:
        return ElementFailure(self.plan.layout.names[e], self.efforts[e].last_failure)
