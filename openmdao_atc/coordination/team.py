"""The elements at work: every request to one goes through here."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from time import perf_counter
from typing import Any, TypeVar

import numpy as np

from openmdao_atc.coordination.plan import Plan
from openmdao_atc.errors import AnalysisFailure, ElementFailure
from openmdao_atc.model.analysis import Effort
from openmdao_atc.model.partials import Partials
from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.numerics.local import Domain, Request, Sample

Result = TypeVar("Result")


class Team:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.everyone = range(len(plan.analyses))
        self.efforts = plan.efforts
        for effort in self.efforts:
            vars(effort).update(vars(Effort()))
        self._round_began = [Effort() for _ in self.everyone]

    @property
    def domains(self) -> list[Domain]:
        return self.plan.domains

    def carry_on(self, last: dict[str, Any]) -> None:
        """Count on from a recorded round."""
        for e, effort in enumerate(self.efforts):
            effort.evaluations, effort.gradients = last["evaluations"][e], last["gradients"][e]
            effort.solves, effort.seconds = last["solves"][e], last["element_seconds"][e]

    def each(self, job: Callable[[int], Result], elements: Iterable[int]) -> list[Result | None]:
        """Do the job for each element. One whose analysis fails gives None."""
        return [self._work(job, e) for e in elements]

    def sample(self, element: int, x: Vector, linearized: bool) -> Sample:
        return self.plan.subproblems[element].functions.sample(x, linearized)

    def evaluate(self, points: list[Vector]) -> list[Sample | None]:
        return self._sample(points, linearized=False)

    def linearize(self, points: list[Vector]) -> list[Sample | None]:
        return self._sample(points, linearized=True)

    def solve(self, requests: dict[int, Request], round_number: int) -> list[list[Sample]]:
        subproblems = self.plan.subproblems
        for e in requests:
            self.efforts[e].solves += 1
        replies = self.each(lambda e: subproblems[e].solve(requests[e], round_number), requests)
        return self.require(replies, requests)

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
        return [analysis.adopt(consistent) for analysis in self.plan.analyses]

    def partials(self, points: list[Vector]) -> Partials:
        """The partials of the undecomposed model at these unscaled points."""
        analyses = self.plan.analyses
        return self.merge(
            self.require(self.each(lambda e: analyses[e].partials(points[e]), self.everyone))
        )

    def merge(self, of_elements: list[Partials]) -> Partials:
        """Take each row once, though several elements may hold its component."""
        plan = self.plan
        parts = [*of_elements, plan.sums.constant_partials]
        seen = np.zeros(plan.model.values.size, bool)
        for k, part in enumerate(parts):
            parts[k] = part.only(~seen[part.rows])
            seen[part.rows] = True
        return Partials.merge(parts)

    def place(self, samples: list[Sample], design: Vector) -> None:
        """Fill the model with what the elements computed, and with the agreed design."""
        plan, model = self.plan, self.plan.model

        def computed(e: int) -> Vector:
            return plan.analyses[e].state_at(samples[e].x * plan.subproblems[e].functions.sizes)

        # Backwards, since the first element to hold an entry has the last word on it.
        for e, values in reversed(list(enumerate(self.each(computed, self.everyone)))):
            analysis, x = plan.analyses[e], samples[e].x * plan.subproblems[e].functions.sizes
            model.values[analysis.states] = x[np.isin(analysis.variables, analysis.states)]
            if values is not None:
                model.values[analysis.computed] = values
        model.values[model.structure.design.entries] = design
        plan.sums.update()

    def _sample(self, points: list[Vector], linearized: bool) -> list[Sample | None]:
        return self.each(lambda e: self.sample(e, points[e], linearized), self.everyone)

    def _work(self, job: Callable[[int], Result], e: int) -> Result | None:
        began = perf_counter()
        try:
            return job(e)
        except AnalysisFailure:
            return None
        finally:
            self.efforts[e].seconds += perf_counter() - began

    def _failure(self, e: int) -> ElementFailure:
        return ElementFailure(self.plan.layout.names[e], self.efforts[e].last_failure)
