"""All that an element needs to go on: after a restart, in a warm start, or in another process."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from enum import Enum, auto
from typing import Any

import numpy as np

from openmdao_atc.nlp.program import Point
from openmdao_atc.numerics.arrays import Indices, Vector
from openmdao_atc.numerics.triplets import Triplets
from openmdao_atc.protocol.sample import Sample

# No stand-in lies exactly where a step may end, such as on a bound, or it would pass for a run.
_NEARLY = 1 - 1e-9


class Detail(Enum):
    #: Only the linearizations that no earlier snapshot has, for a recording.
    INCREMENT = auto()
    WHOLE = auto()
    #: With the element's caches too, for another process.
    WORKSPACE = auto()


@dataclass(frozen=True)
class TeamAnswer:
    """In the team's own units."""

    #: The token that names its design.
    design: str
    #: Its inputs, and then its outputs.
    values: Vector
    objective: float
    violation: float = 0.0
    moved: float = 0.0
    #: Of the objective, and then of the values.
    noise: Vector | None = None

    def reordered(self, ports: Indices) -> "TeamAnswer":
        noise = None if self.noise is None else self.noise[np.r_[0, 1 + ports]]
        return replace(self, values=self.values[ports], noise=noise)


@dataclass(frozen=True)
class ElementSnapshot:
    """Scaled. An open element has functions and linearizations, and a team has answers."""

    point: Vector
    #: Its functions there, which tell whether the model has changed since.
    values: Vector | None = None
    #: Oldest first, and how many there are with those of earlier snapshots.
    linearizations: Sequence[Point] = ()
    history_length: int = 0
    #: How far its last solve moved it.
    moved: float = 1.0
    #: Of its constraints.
    multipliers: Vector | None = None
    #: The point and the multipliers that its last solve began with, for a retry.
    anchor: tuple[Vector, Vector] | None = None
    #: Of its variables, where it revises them itself.
    scales: Vector | None = None
    #: A team's last answer, and the one before its last solve.
    answer: TeamAnswer | None = None
    earlier_answer: TeamAnswer | None = None
    #: Only for `Detail.WORKSPACE`, and never stored.
    workspace: Any = None

    def plain(self) -> dict[str, Any]:
        """As numbers and arrays, for a recording."""
        stored: dict[str, Any] = {
            "point": self.point,
            "values": self.values,
            "linearizations": [
                {"x": own.x, "values": own.values, "jacobian": vars(own.jacobian)}
                for own in self.linearizations
            ],
            "history_length": self.history_length,
            "moved": self.moved,
            "multipliers": self.multipliers,
            "anchor": self.anchor,
            "scales": self.scales,
        }
        if self.answer and self.earlier_answer:
            stored["team"] = {"answer": asdict(self.answer), "anchor": asdict(self.earlier_answer)}
        return {key: value for key, value in stored.items() if value is not None}

    @classmethod
    def of(cls, stored: dict[str, Any]) -> "ElementSnapshot":
        def linearization(own: dict[str, Any]) -> Point:
            parts = own["jacobian"] | {"shape": tuple(own["jacobian"]["shape"])}
            return Point(own["x"], own["values"], Triplets(**parts))

        answers = {key: TeamAnswer(**own) for key, own in stored.get("team", {}).items()}
        return cls(
            point=stored["point"],
            values=stored.get("values"),
            linearizations=list(map(linearization, stored["linearizations"])),
            history_length=stored["history_length"],
            moved=stored.get("moved", 1.0),
            multipliers=stored.get("multipliers"),
            anchor=stored.get("anchor"),
            scales=stored.get("scales"),
            answer=answers.get("answer"),
            earlier_answer=answers.get("anchor"),
        )

    def after(self, earlier: Sequence["ElementSnapshot"]) -> "ElementSnapshot":
        """This increment, with the linearizations that the earlier ones hold for it."""
        stored = [own for snapshot in (*earlier, self) for own in snapshot.linearizations]
        return replace(self, linearizations=stored[-self.history_length :])

    def reordered(
        self, variables: Indices, functions: Indices, ports: Indices
    ) -> "ElementSnapshot":
        """Each argument has, per new position, the old one."""

        def linearization(own: Point) -> Point:
            old = own.jacobian
            rows, columns = np.argsort(functions)[old.rows], np.argsort(variables)[old.columns]
            jacobian = Triplets(rows, columns, old.values, old.shape).merged()
            return Point(own.x[variables], own.values[functions], jacobian)

        def of_constraints(multipliers: Vector) -> Vector:
            return multipliers[functions[1 : 1 + multipliers.size] - 1]

        return replace(
            self,
            point=self.point[variables],
            values=None if self.values is None else self.values[functions],
            linearizations=list(map(linearization, self.linearizations)),
            multipliers=None if self.multipliers is None else of_constraints(self.multipliers),
            anchor=self.anchor and (self.anchor[0][variables], of_constraints(self.anchor[1])),
            scales=None if self.scales is None else self.scales[variables],
            answer=self.answer and self.answer.reordered(ports),
            earlier_answer=self.earlier_answer and self.earlier_answer.reordered(ports),
        )

    def recall(self, sample: Sample, history: list[Sample]) -> Sample:
        """Put its linearizations, if it has any, into `history`. `sample` is at its point."""
        if not self.linearizations:
            return sample
        count = sample.constraint_count
        history[:] = [
            Sample(own.x, own.values, own.slopes, constraint_count=count)
            for own in self.linearizations
        ]
        # A sample that was linearized must be so again, or the next solve would differ.
        return history[-1] if np.array_equal(history[-1].x, sample.x) else sample

    def stand_ins(self, present: Sample) -> list[Sample]:
        """Linearizations with the same secants about `present`, in a model that may have changed.

        The old ones themselves would make any change of the model look like a huge curvature.
        """
        if len(self.linearizations) < 2 or not present.is_linearized:
            return []
        *earlier, last = self.linearizations
        found = []
        for own in earlier:
            step = own.x - last.x
            second_order = own.values - last.values - last.jacobian @ step
            change = (own.jacobian + last.jacobian.scaled(-1.0)).merged().scaled(_NEARLY)
            step = _NEARLY * step
            values = present.values + present.jacobian @ step + _NEARLY**2 * second_order
            slopes = (present.jacobian + change).merged()
            found.append(replace(present, x=present.x + step, values=values, slopes=slopes))
        return found


class Journal:
    """Knows which of an element's linearizations its earlier snapshots hold."""

    def __init__(self) -> None:
        self._written: list[Sample] = []

    def snapshot(self, sample: Sample, history: list[Sample], detail: Detail) -> ElementSnapshot:
        known = {id(own) for own in self._written if detail is Detail.INCREMENT}
        if detail is not Detail.WORKSPACE:
            self._written = list(history)
        new = [own for own in history if id(own) not in known]
        return ElementSnapshot(sample.x, sample.values, new, len(history))
