"""The points of a front so far, and where the next one belongs.

Between two points the curve is taken to be the parabola with their tangents, with both axes scaled
to the front's extent. The points that are still wanted are shared among those stretches so that the
longest gap is least.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Generic, Protocol, TypeVar

import numpy as np

from openmdao_atc.numerics.arrays import Matrix, Vector

# A gap of this many times the mean is mended, by moving a point from where they are densest.
_UNEVEN = 1.4
# A stretch that rises by this many times what its slopes account for has a jump, which is no curve.
_JUMP = 2.0
# A flat optimum's level is known only to the root of `tol`, so this share of the range is no gap.
_NARROW = 1e-3
# Beside a jump, a stretch of this share of the mean gap is not worth a solve.
_NEGLIGIBLE = 0.25
# In distances of the nearest point, how far off another may be to help predict.
_NEAR = 4.5
_PLACES = np.linspace(0.0, 1.0, 65)[:, None]


class Point(Protocol):
    @property
    def level(self) -> float: ...

    @property
    def cost(self) -> float:
        """The objective, which is minimized."""

    @property
    def slope(self) -> float:
        """Of the cost against the level. NaN where it is not known."""

    @property
    def errors(self) -> tuple[float, float]:
        """What the level and the cost are known to."""


P = TypeVar("P", bound=Point)


@dataclass(frozen=True)
class _Stretch:
    #: Levels along it from its loose end, and the distances to them.
    levels: Vector
    distances: Vector
    length: float
    #: Some of it has no point of the front.
    is_broken: bool


class Front(Generic[P]):
    def __init__(self, drops_dominated: bool) -> None:
        self._drops_dominated = drops_dominated
        #: By rising level.
        self.points: list[P] = []
        #: Ranges of levels that are known to have no point, each with the slope at its upper end.
        self._barren: list[tuple[float, float, float]] = []
        self._failed: list[float] = []

    @property
    def width(self) -> float:
        return self.points[-1].level - self.points[0].level

    def add(self, point: P, asked: float) -> bool:
        """Take in what a solve at that level has found. False if it adds nothing."""
        if asked > point.level:
            self._barren.append((point.level, asked, 0.0))
        for other in reversed(self.points):
            if self._covers(other, point):
                self._barren.append((other.level, point.level, point.slope))
                return False
        self._barren = [own for own in self._barren if not self._refutes(point, *own[:2])]
        beaten = [other for other in self.points if self._covers(point, other)]
        self._barren += [(point.level, other.level, other.slope) for other in beaten]
        kept = [other for other in self.points if not self._covers(point, other)]
        self.points = sorted([*kept, point], key=lambda own: own.level)
        return True

    def near(self, level: float) -> list[P]:
        """Those that can tell of the curve at that level, by their distance along it."""
        places = np.r_[0.0, np.cumsum([own.distances[-1] for own in self._stretches()])]
        here = np.interp(level, [own.level for own in self.points], places)
        for stretch, end in zip(self._stretches(), places[1:]):
            if stretch.levels[-1] <= level <= stretch.levels[0]:
                here = end - np.interp(-level, -stretch.levels, stretch.distances)
        distances = np.abs(places - here)
        order = np.argsort(distances, kind="stable")
        return [self.points[k] for k in order if distances[k] <= _NEAR * distances.min()]

    def note_failure(self, level: float) -> None:
        self._failed.append(level)

    def next_level(self, wanted: int) -> float | None:
        """None once there are so many points, evenly spread, or no place is left for one."""
        stretches = self._stretches()
        lengths = np.array([own.length for own in stretches])
        if not lengths.any():
            return None
        gap = lengths.sum() / (wanted - 1)
        is_open = [not (own.is_broken and own.length < _NEGLIGIBLE * gap) for own in stretches]
        missing = wanted - len(self.points)
        if missing <= 0:
            if lengths.max() <= _UNEVEN * gap or all(self._mergers(lengths) >= lengths.max()):
                return None
            missing = 1
        parts, lengths = np.ones(lengths.size, int), lengths * is_open
        if not lengths.any():
            return None
        for _ in range(missing):
            parts[(lengths / parts).argmax()] += 1
        # From the loose end on, so that each solve starts next to the last.
        k = np.flatnonzero(parts > 1)[-1]
        return self._level_in(stretches[k], 1 / parts[k])

    def thin(self, wanted: int) -> None:
        """Drop the points that are least missed, but never an end."""
        while len(self.points) > wanted:
            lengths = np.array([own.length for own in self._stretches()])
            del self.points[1 + int(self._mergers(lengths).argmin())]

    def breaks(self) -> list[bool]:
        """Per pair of neighbours, whether the front has a gap between them."""
        return [own.is_broken for own in self._stretches()]

    def _covers(self, one: P, other: P) -> bool:
        """Whether it is as good in both respects, as far as anyone can tell."""
        of_level, of_cost = np.maximum(one.errors, other.errors)
        is_level = abs(one.level - other.level) <= of_level
        is_tighter = one.level < other.level and self._drops_dominated
        if is_level:
            margin = of_cost
        elif other.slope < 0:  # A gain that its slope confirms counts, even within the error.
            margin = 0.0
        else:
            margin = min(one.errors[1], other.errors[1])
        return bool((is_level or is_tighter) and one.cost <= other.cost + margin)

    def _refutes(self, point: P, low: float, high: float) -> bool:
        return low + point.errors[0] < point.level < high - point.errors[0]

    def _mergers(self, lengths: Vector) -> Vector:
        """Per inner point, the stretch that its loss would leave. A branch's best is dearest."""
        return lengths[:-1] + lengths[1:] + lengths.sum() * np.array(self.breaks()[1:])

    def _level_in(self, stretch: _Stretch, share: float) -> float:
        low, high = stretch.levels[-1], stretch.levels[0]
        if failed := [level for level in self._failed if low < level < high]:
            ends = np.sort([low, *failed, high])
            k = int(np.diff(ends).argmax())
            return float(ends[k : k + 2].mean())
        return float(np.interp(share * stretch.distances[-1], stretch.distances, stretch.levels))

    def _stretches(self) -> list[_Stretch]:
        if len(self.points) < 2:
            return []
        extent = np.array([self.width, np.ptp([own.cost for own in self.points]) or 1.0])
        return [self._stretch(tight, loose, extent) for tight, loose in pairwise(self.points)]

    def _stretch(self, tight: P, loose: P, extent: Vector) -> _Stretch:
        first, slope = tight.level, tight.slope
        for low, high, of_high in sorted(self._barren):
            if low <= first + tight.errors[0] and first < high < loose.level:
                first, slope = high, min(loose.slope, of_high)
        is_broken = first > tight.level + max(tight.errors[0], _NARROW * extent[0])
        slopes = np.array([loose.slope, slope if is_broken else tight.slope])
        if is_broken and loose.slope < 0:  # The looser branch begins where it starts to gain.
            first = max(first, loose.level + (tight.cost - loose.cost) / loose.slope)
        first = min(first, loose.level - loose.errors[0])
        start, end = np.array([[loose.level, loose.cost], [first, tight.cost]]) / extent
        chord, slopes = end - start, slopes * extent[0] / extent[1]
        slopes = np.where(np.isfinite(slopes), slopes, chord[1] / chord[0])
        curve = _parabola(start, end, slopes)
        distances = np.r_[0.0, np.cumsum(np.hypot(*np.diff(curve, axis=0).T))]
        explained = _JUMP * abs(chord[0]) * np.hypot(1.0, np.abs(slopes).max())
        length = min(distances[-1], explained)
        if is_broken and not slopes.any():  # A stair.
            length = abs(chord[0])
        failures = sum(first < level < loose.level for level in self._failed)
        is_broken = bool(is_broken or failures > 0 or explained < distances[-1])
        return _Stretch(curve[:, 0] * extent[0], distances, length / 4**failures, is_broken)


def _parabola(start: Vector, end: Vector, slopes: Vector) -> Matrix:
    """Points of the arc with these tangents. Where an inflection rules one out, of the chord."""
    chord, corner = end - start, (start + end) / 2
    if slopes[0] != slopes[1]:
        share = (chord[1] / chord[0] - slopes[1]) / (slopes[0] - slopes[1])
        if 0 <= share <= 1:
            corner = start + share * chord[0] * np.array([1.0, slopes[0]])
    return (1 - _PLACES) ** 2 * start + 2 * _PLACES * (1 - _PLACES) * corner + _PLACES**2 * end
