"""A run's state after a round, as plain data, and a run resumed from it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import openmdao.api as om

from openmdao_atc.coordination.run import Run
from openmdao_atc.decomposition.scales import Scales
from openmdao_atc.methods.base import Method
from openmdao_atc.numerics.arrays import Vector, split
from openmdao_atc.numerics.local import Sample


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
            "history_lengths": [len(history) for history in state.histories],
            "linearizations": [
                [
                    {"x": s.x, "values": s.values, "jacobian": s.jacobian}
                    for s in history
                    if id(s) not in known
                ]
                for history in state.histories
            ],
        }
        if self._written is None:
            natural = run.start.natural.scales
            checkpoint["scales"] = {**vars(natural), "steepness": run.start.steepness}
        self._written = [list(history) for history in state.histories]
        return checkpoint


@dataclass(frozen=True)
class Resume:
    """All the checkpoints of one run."""

    checkpoints: list[dict[str, Any]]

    @property
    def design(self) -> Vector:
        return self.checkpoints[-1]["design"]

    @property
    def scales(self) -> tuple[Scales, float]:
        stored = dict(self.checkpoints[0]["scales"])
        steepness = stored.pop("steepness")
        return Scales(**stored), steepness

    def apply(self, run: Run, method: Method) -> None:
        state, last, team = run.state, self.checkpoints[-1], run.team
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
        if not continues and method._is_joint:
            samples = team.require(team.linearize(points))
        state.values[:] = last["values"]
        for e, sample in enumerate(samples):
            if continues:
                stored = [
                    s for checkpoint in self.checkpoints for s in checkpoint["linearizations"][e]
                ]
                recent = stored[-last["history_lengths"][e] :]
                state.histories[e] = [
                    Sample(**s, constraint_count=sample.constraint_count) for s in recent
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
        else:
            method.start(state)
        state.round = last["round"]
