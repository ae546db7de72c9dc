"""The choices, and designs made of them. A *place* is a position in a choice's list."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from openmdao_atc.numerics.arrays import Indices, Mask, Vector
from openmdao_atc.protocol.snapshot import ElementSnapshot

#: In a trial, the place of a choice that may move between its options.
RELAXED = -1
# A list no longer than this is looked at whole, since sampling it would save few runs.
_SHORT = 8


@dataclass(frozen=True)
class Catalogue:
    #: Per choice, its options' scaled values.
    values: list[Vector]
    is_discrete: Mask
    is_ordered: Mask
    #: Per element: its choices, and the variables that those are.
    held: list[tuple[Indices, Indices]]

    @cached_property
    def counts(self) -> Indices:
        return np.array([own.size for own in self.values], int)

    def places(self, points: list[Vector]) -> Vector:
        """Per choice. Between two options, it is a fraction."""
        found = np.zeros(len(self.values))
        for (choices, at), x in zip(self.held, points):
            for j, value in zip(choices, x[at]):
                found[j] = np.interp(value, self.values[j], np.arange(self.counts[j]))
        return np.where(np.abs(found - np.rint(found)) < 1e-6, np.rint(found), found)

    def with_places(self, e: int, x: Vector, places: Indices) -> Vector:
        """That element's point, with these places for its own choices."""
        x, (choices, at) = x.copy(), self.held[e]
        for j, k, place in zip(choices, at, places):
            x[k] = x[k] if place == RELAXED else self.values[j][place]
        return x

    def near(self, j: int, place: float) -> list[int]:
        """That place and its neighbours. Every name is a neighbour of every other."""
        if not self.is_ordered[j]:
            return list(range(self.counts[j]))
        ends = int(np.ceil(place)) - 1, int(place) + 1
        return list(range(max(ends[0], 0), min(ends[1], self.counts[j] - 1) + 1))

    def neighbours(self, places: Indices) -> Iterator[tuple[int, int, Indices]]:
        """All that differ by one step or one name: in which choice, its place, and all places."""
        for j, own in enumerate(places.tolist()):
            for place in self.near(j, own):
                if place != own:
                    yield j, place, np.where(np.arange(places.size) == j, place, places)

    def within(self, j: int, place: float, radius: float, growth: float) -> list[int]:
        """Those, and ever sparser ones further off, as far as that share of the list."""
        count = self.counts[j]
        if not self.is_ordered[j] or count <= _SHORT:
            return list(range(count))
        exponents = np.arange(np.log(max(radius * count, 3)) / np.log(growth))
        offsets = np.unique(np.rint(growth**exponents))
        places = np.r_[np.floor(place) - offsets, np.ceil(place) + offsets]
        return sorted({*self.near(j, place), *np.clip(places, 0, count - 1).astype(int).tolist()})


@dataclass(frozen=True)
class Trial:
    """A continuous problem to solve, and where to begin."""

    places: Indices
    points: list[Vector]
    #: The network's values and multipliers, and per private element what restores it.
    values: Vector
    multipliers: Vector
    teams: list[ElementSnapshot | None]

    @property
    def is_relaxed(self) -> bool:
        return bool((self.places == RELAXED).any())

    @property
    def trial(self) -> "Trial":
        """Without what a subclass adds."""
        return Trial(self.places, self.points, self.values, self.multipliers, self.teams)


@dataclass(frozen=True)
class Design(Trial):
    """Where a trial has ended."""

    #: The elements' shares.
    objectives: Vector
    #: Zero where it is feasible.
    infeasibility: float

    @property
    def objective(self) -> float:
        return float(self.objectives.sum())

    @property
    def rank(self) -> tuple[float, float]:
        return self.infeasibility, self.objective
