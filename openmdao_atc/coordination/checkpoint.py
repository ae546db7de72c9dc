"""A run's state after a round, as plain data, and a run resumed from it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_atc.coordination.plan import Plan
from openmdao_atc.coordination.run import Run
from openmdao_atc.methods.base import Method
from openmdao_atc.methods.second_order.coordinator import Coordinator
from openmdao_atc.methods.second_order.method import SecondOrder
from openmdao_atc.methods.second_order.progress import Progress
from openmdao_atc.numerics.arrays import Indices, Vector, join, ranges, split
from openmdao_atc.numerics.sample import Sample
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.scaling.scales import Scales


class Checkpoints:
    """Each checkpoint holds only what the earlier ones of this run lack."""

    def __init__(self) -> None:
        self._written: list[list[Sample]] | None = None

    def take(self, run: Run, method: Method) -> dict[str, Any]:
        state = run.state
        written = self._written or [[] for _ in state.histories]
        known = {id(sample) for history in written for sample in history}
        checkpoint = {
            "round": state.round,
            "method": method.name,
            "design": run.design(state.samples),
            "objective": state.objective,
            **{
                key: getattr(state, key)
                for key in ("point", "values", "multipliers", "weights", "moved", "memory")
            },
            "progress": state.coordinator and state.coordinator.progress.plain(),
            "history_lengths": [len(history) for history in state.histories],
            "linearizations": [
                [
                    {"x": s.x, "values": s.values, "jacobian": vars(s.jacobian)}
                    for s in history
                    if id(s) not in known
                ]
                for history in state.histories
            ],
        }
        if self._written is None:
            natural, moved = run.start.natural.scales, _moved(run.plan)
            of_variables = {
                key: vars(natural)[key][moved] for key in ("entries", "residuals", "origins")
            }
            checkpoint["variable_scales"] = vars(natural) | of_variables
        self._written = [list(history) for history in state.histories]
        return checkpoint


@dataclass(frozen=True)
class Resume:
    """All the checkpoints of one run."""

    checkpoints: list[dict[str, Any]]

    @property
    def design(self) -> Vector:
        return self.checkpoints[-1]["design"]

    def scales(self, plan: Plan) -> Scales:
        first, structure = self.checkpoints[0], plan.model.structure
        if stored := first.get("variable_scales"):
            entries, places = _moved(plan), np.arange(len(stored["entries"]))
        else:  # Format 1 has a scale for every output, also for the fields in blocks.
            stored, (_, sizes, starts) = first["scales"], map(np.array, zip(*structure.catalogue))
            kept = starts >= 0
            entries = ranges(starts[kept], sizes[kept])
            places = ranges((np.cumsum(sizes) - sizes)[kept], sizes[kept])
        of_entries, of_residuals = np.ones((2, structure.producer.size))
        of_entries[entries] = stored["entries"][places]
        of_residuals[entries] = stored["residuals"][places]
        origins, constraints = 0 * of_entries, stored["constraints"]
        if "origins" in stored:  # Formats 1 and 2 measure everything from zero.
            origins[entries] = stored["origins"]
        of_constraints = stored.get("constraint_origins", 0 * constraints)
        return Scales(
            of_entries, of_residuals, constraints, stored["objective"], origins, of_constraints
        )

    def apply(self, run: Run, method: Method) -> None:
        state, last, team = run.state, self.checkpoints[-1], run.team
        state.values[:] = last["values"]
        run.free_copies()
        parts = zip(split(last["point"], (s.x.size for s in state.samples)), team.domains)
        points = [np.clip(x, domain.lower, domain.upper) for x, domain in parts]
        samples = team.require(team.evaluate(points))
        unchanged = np.isclose(sum(s.objective for s in samples), last["objective"], 1e-5, 1e-8)
        if not unchanged:
            om.issue_warning(
                "The model's objective differs from the recording's at the same design, so the "
                "restart keeps only the design and the multipliers.",
                category=om.DriverWarning,
            )
        continues = unchanged and last["method"] == method.name
        for e, sample in enumerate(samples):
            if continues:
                stored = [
                    s for checkpoint in self.checkpoints for s in checkpoint["linearizations"][e]
                ]
                recent = stored[-last["history_lengths"][e] :]
                state.histories[e] = [
                    Sample(s["x"], s["values"], sample.constraint_count, _jacobian(s["jacobian"]))
                    for s in recent
                ]
                # A sample that was linearized must be so again, or the next solve would differ.
                if np.array_equal(state.histories[e][-1].x, sample.x):
                    sample = state.histories[e][-1]
            state.accept(e, [sample])
        state.multipliers = last["multipliers"]
        if continues:
            state.weights, state.moved, state.memory = (
                last["weights"],
                last["moved"],
                last["memory"],
            )
            if last.get("progress"):
                state.coordinator = Coordinator(state, Progress.of(last["progress"]))
            elif isinstance(method, SecondOrder):  # Format 1 kept a state that is of no use now.
                method.start(state)
        else:
            method.start(state)
        state.round = last["round"]


def _moved(plan: Plan) -> Indices:
    """The entries that have a scale. Their order doesn't depend on the number of ranks."""
    return join((element.variables for element in plan.layout.elements), int)


def _jacobian(stored: Any) -> Triplets:
    """Format 1 has dense ones."""
    if isinstance(stored, dict):
        return Triplets(**{**stored, "shape": tuple(stored["shape"])})
    return Triplets.of(stored)
