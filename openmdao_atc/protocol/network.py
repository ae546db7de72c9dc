"""The relaxed agreements among elements, as `inconsistency = matrix @ values`.

`values` has one *slot* for each value that an element contributes, element by element, and then
the *free* values, which no analysis reads: master copies, targets that a parent only passes
between its children, and the slacks of constraints that span several elements.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from openmdao_atc.numerics.arrays import Indices, Mask, Sparse, Vector, ranges, rows_of

COORDINATOR = -1
#: Stands in for a weight of zero, which would leave a target undefined.
NO_WEIGHT = 1e-12


@dataclass(frozen=True)
class Penalty:
    """The penalty `multipliers @ c + |weights * c|^2`, with `c = targets - values`."""

    targets: Vector
    multipliers: Vector
    weights: Vector

    def value(self, values: Vector) -> float:
        c = self.targets - values
        return float(self.multipliers @ c + np.sum((self.weights * c) ** 2))

    def gradient(self, values: Vector) -> Vector:
        return -self.multipliers - 2 * self.weights**2 * (self.targets - values)

    def restated(self, factor: Vector, shift: Vector, objective: float) -> "Penalty":
        """The same for `factor * values + shift`, and `objective` times as large."""
        weights = self.weights * np.sqrt(objective) / factor
        return Penalty(
            factor * self.targets + shift, self.multipliers * objective / factor, weights
        )

    def minimizer(self) -> Vector:
        return self.targets + self.multipliers / (2 * self.weights**2)


@dataclass(frozen=True)
class Outside:
    """A higher level's penalty on some of a network's free values."""

    positions: Indices
    penalty: Penalty

    @classmethod
    def none(cls) -> "Outside":
        return cls(np.zeros(0, int), Penalty(*np.zeros((3, 0))))

    def value(self, values: Vector) -> float:
        return self.penalty.value(values[self.positions])

    def spread(self, own: Vector, size: int) -> Vector:
        """Over all the network's values, with zeros for the others."""
        return np.bincount(self.positions, own, size).astype(float)


@dataclass(frozen=True)
class Network:
    #: One row per agreement, with +1 at a target and -1 at a response.
    matrix: Sparse
    #: Per element, the positions of its slots.
    slots: list[Indices]
    #: Per free value, the element that sets it or `COORDINATOR`, and its bounds.
    hosts: Indices
    lower: Vector
    upper: Vector
    #: Per row, a number shared by the rows that concern the same value or constraint.
    subjects: Indices
    #: Per element, its depth in the hierarchy. All zero where there is none.
    levels: Indices
    has_objective: Mask
    #: Per row: its link's name, who sets its target, and who responds.
    names: list[str]
    setters: Indices
    responders: Indices
    #: The element that only evaluates nonlinear coupling functions, if any. It solves no
    #: subproblem: its first slots are the functions' arguments, tied to the elements' values.
    coupler: int | None = None

    @property
    def rows(self) -> int:
        return int(self.matrix.shape[0])

    @cached_property
    def free(self) -> Indices:
        return np.arange(self.matrix.shape[1] - self.hosts.size, self.matrix.shape[1])

    @cached_property
    def _transposed(self) -> Sparse:
        return self.matrix.T.tocsr()

    @cached_property
    def responses(self) -> Indices:
        """Per row, the position of its response, or of its slack."""
        return self.matrix.indices[self.matrix.data < 0]

    @cached_property
    def value_subjects(self) -> Indices:
        """Per position in the values, the subject of its rows."""
        subjects, links = np.zeros(self.matrix.shape[1], int), self.matrix.tocoo()
        subjects[links.col] = self.subjects[links.row]
        return subjects

    @cached_property
    def spans(self) -> Mask:
        """The rows that are constraints over several elements."""
        return self.responders == COORDINATOR

    @cached_property
    def tied(self) -> Mask:
        """The rows that give the coupler its arguments, in the order of those."""
        return self.setters == self.coupler

    @cached_property
    def row_bounds(self) -> tuple[Vector, Vector]:
        """The limits of each spanning constraint. Zero for links."""
        lower, upper = np.zeros((2, self.rows))
        slacks = self.responses[self.spans] - (self.matrix.shape[1] - self.hosts.size)
        lower[self.spans], upper[self.spans] = self.lower[slacks], self.upper[slacks]
        return lower, upper

    @cached_property
    def crowding(self) -> int:
        """The most elements that meet in one row, or in the coupling functions."""
        in_rows = self.matrix[~self.tied][:, : self.matrix.shape[1] - self.hosts.size].getnnz(
            axis=1
        )
        return int(max(in_rows.max(initial=1), np.unique(self.responders[self.tied]).size))

    def rows_of(self, at: Indices) -> Indices:
        return self._transposed.indices[self._entries_of(at)]

    @cached_property
    def row_counts(self) -> Indices:
        """Per position in the values, the number of rows that it is in."""
        return np.diff(self._transposed.indptr)

    def _entries_of(self, at: Indices) -> Indices:
        return ranges(self._transposed.indptr[at], self.row_counts[at])

    def holders(self, rows: Indices) -> list[int]:
        """The elements with a slot in any of these rows."""
        starts = np.cumsum([slots.size for slots in self.slots])
        elements = np.unique(np.searchsorted(starts, self.matrix[rows].indices, side="right"))
        return list(elements[elements < starts.size].tolist())

    @cached_property
    def links(self) -> dict[str, Indices]:
        """Each link's rows, by its name."""
        rows: dict[str, list[int]] = {}
        for row, name in enumerate(self.names):
            rows.setdefault(name, []).append(row)
        return {name: np.array(own) for name, own in rows.items()}

    def penalty(self, at: Indices, values: Vector, multipliers: Vector, weights: Vector) -> Penalty:
        """All rows' penalties as seen from the positions `at`, with the other values held fixed."""
        columns = self._transposed[at]
        position, rows, sign = rows_of(columns), columns.indices, columns.data

        def total(terms: Vector) -> Vector:
            return np.bincount(position, terms, minlength=at.size)

        stiffness = weights[rows] ** 2
        shortfall = total(stiffness * sign * (self.matrix[rows] @ values)) / total(stiffness)
        return Penalty(
            values[at] - shortfall, -total(sign * multipliers[rows]), total(stiffness) ** 0.5
        )

    def with_nearest_free_values(self, values: Vector) -> Vector:
        """With the free values where they leave the least inconsistency."""
        values = values.copy()
        if self.free.size:
            nearest = self.penalty(self.free, values, np.zeros(self.rows), np.ones(self.rows))
            values[self.free] = np.clip(nearest.minimizer(), self.lower, self.upper)
        return values

    def settle(self, host: int, values: Vector, multipliers: Vector, weights: Vector) -> None:
        """Give the host's free values their best value, which has a closed form."""
        hosted = np.flatnonzero(self.hosts == host)
        if hosted.size:
            best = self.penalty(self.free[hosted], values, multipliers, weights).minimizer()
            values[self.free[hosted]] = np.clip(best, self.lower[hosted], self.upper[hosted])
