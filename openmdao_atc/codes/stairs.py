"""Outputs that move in steps, so that a code's usual differences give slopes of zero.

That is an output with few digits on a large offset, or one that reads a truncated count. A zero in
the Jacobian is tested with a move toward the bounds. Where that shows stairs, a secant over several
of them gives the slope, and half of a stair's height is noise.
"""

from dataclasses import dataclass

import numpy as np

from openmdao_atc.codes.noise import quantum
from openmdao_atc.codes.site import Site
from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.numerics.arrays import Mask, Matrix, Vector
from openmdao_atc.numerics.retry import retry

# Runs per code that test single zeros. A sparse Jacobian would otherwise take one per output.
_PROBES = 2
# In scales: how far an input without a bound is moved, and the range that is as good as no bound.
_UNBOUNDED_MOVE, _NO_BOUND = 2.0, 1e6
# The share of a wide move that shows the slope at its end. A longer one would often climb a stair.
_BESIDE = 1e-4
# A slope there that is so many times the move's mean is a stair's edge.
_STEEPER = 30.0
# A change is a jump if it outlasts so many halvings of its interval. With few, a ramp would.
_HALVINGS = 8
# A usual difference is kept if it climbs more stairs than this, since it is then the more local.
_CLIMBED = 3.0
# In a flight's length: where a stair's height is read, unevenly so as not to fall in step with it.
_POSITIONS = np.array([-1.0, -0.37, 0.0, 0.41, 1.0])
# The secant spans this many flights each way. Over one, a stair more or less would halve it.
_SECANT = 3.0
# The shares of the way to a bound that a wide move goes. Codes often fail at the bound itself, and
# equal shares could cancel.
_WIDE_SHARES = (0.85, 0.97)
# The share that a move the other way goes, where the first finds no stair.
_OTHER_WAY = 0.9
# A last digit that is below this share of a stair is no stair. It allows for one decimal place.
_NEXT_DIGIT = 0.09


@dataclass
class _Flight:
    """The stairs along one input."""

    #: A move that climbs one or two.
    length: float
    #: Per output, the height of a stair where it was found. Zero where there is none.
    heights: Vector


class Stairs:
    def __init__(self, watched: Mask) -> None:
        self._watched = watched
        self._flights: dict[int, _Flight] = {}
        #: Per output and input, whether a wide move has tested it.
        self._is_tested: Mask = np.zeros((0, 0), bool)
        self._probes = 0
        #: Per output, at the last site.
        self.noise = np.zeros(watched.size)
        self._secants: dict[int, tuple[Mask, Vector]] = {}

    @property
    def inputs(self) -> list[int]:
        """Those that have stairs."""
        return list(self._flights)

    def find(
        self, site: Site, is_zero: Mask, may_move: Mask, steps: Vector, scales: Vector
    ) -> None:
        """Test the zeros that these difference `steps` have left in the Jacobian."""
        if self._is_tested.shape != is_zero.shape:
            self._is_tested = np.zeros(is_zero.shape, bool)
        is_zero = is_zero & self._watched[:, None] & may_move
        below, above = _room(site, scales)
        shares = np.random.default_rng(0).uniform(*_WIDE_SHARES, site.x.size) * may_move
        goes_up = above >= -below
        move = shares * np.where(goes_up, above, below)

        is_still = (is_zero == may_move).all(axis=1) & (is_zero & ~self._is_tested).any(axis=1)
        # Two inputs may cancel, or the nearest stair may lie on the other side.
        is_turned = np.cumsum(may_move) % 2 == 1
        for own in (move, shares * np.where(goes_up ^ is_turned, above, below)):
            if is_still.any() and own.any():
                is_still &= ~self._probe(site, own, is_still, steps, scales)

        is_count = _may_be_count(site)
        while self._probes < _PROBES and (untested := is_zero & ~self._is_tested).any():
            counts = (untested & is_count).sum(axis=1)
            if self._probes and not counts.any():
                break
            moved = untested[np.lexsort((untested.sum(axis=1), counts))[-1]]
            rows = np.asarray(is_zero[:, moved].all(axis=1))
            self._probe(site, move * moved, rows, steps, scales)

    def measure(self, site: Site, changes: Matrix, scales: Vector) -> None:
        """Take the secants and the noise here. `changes` are those over the usual steps."""
        self.noise, self._secants = np.zeros(site.y.size), {}
        below, above = _room(site, scales)
        for k, flight in self._flights.items():
            rows = (flight.heights > 0) & (changes[:, k] <= _CLIMBED * flight.heights)
            if rows.any():
                heights = _heights(site, k, flight, rows, (below[k], above[k]))
                self.noise = np.maximum(self.noise, rows * heights / 2)
                ends = _SECANT * flight.length * np.array([-1.0, 0.0, 1.0])
                moves, values = _line(site, k, np.clip(ends, below[k], above[k]))
                if moves.size > 1:
                    self._secants[k] = rows, (values[-1] - values[0]) / (moves[-1] - moves[0])

    def mended(self, slopes: Matrix) -> Matrix:
        """With the secants in the place of the usual differences."""
        for k, (rows, secants) in self._secants.items():
            slopes[rows, k] = secants[rows]
        return slopes

    def _probe(self, site: Site, move: Vector, rows: Mask, steps: Vector, scales: Vector) -> Mask:
        """Make a move on which these outputs have no slope. Returns those that it changes."""
        self._probes += 1
        self._is_tested |= np.outer(rows, move != 0)
        try:
            share, far = retry(lambda share: site.far(share * move))
        except AnalysisFailure:
            return np.zeros_like(rows)
        move = share * move
        changed = rows & (far != site.y)
        if not changed.any():
            return changed
        # One that has a slope out there is merely flat here, as beside a kink.
        beside = site.far((1 - _BESIDE) * move)
        rise = 0 * far if beside is None else np.abs(beside - far)
        suspects = changed & ~((rise > 0) & (rise < _STEEPER * _BESIDE * np.abs(far - site.y)))
        for k in np.flatnonzero(move).tolist() if suspects.any() else ():
            self._find_flight(site, k, move[k], suspects, steps[k], scales)
        return changed

    def _find_flight(
        self, site: Site, k: int, move: float, rows: Mask, step: float, scales: Vector
    ) -> None:
        below, above = _room(site, scales)
        for end in (move, _OTHER_WAY * (below[k] if move > 0 else above[k])):
            values = _line(site, k, np.array([0.0, end]))[1]
            for row in np.flatnonzero(rows & (values[0] != values[-1])).tolist():
                rows = rows & (np.arange(rows.size) != row)
                if height := _jump(site, k, end, row, step):
                    tread = abs(end * height / (values[-1, row] - values[0, row]))
                    flight = self._flights.setdefault(k, _Flight(0.0, np.zeros(rows.size)))
                    flight.length, flight.heights[row] = max(flight.length, tread), height
            if not rows.any():
                return


def zeros_to_test(is_zero: Mask, watched: Mask, lower: Vector, is_chosen: Mask) -> Mask:
    """The zeros to test in a code that has shown all its digits, where most are mere sparsity.

    Those are whole rows, whole columns, and those of an input that starts where a count would: at a
    whole number, or half-way between two.
    """
    starts_as_count = np.isfinite(lower) & (2 * lower == np.rint(2 * lower))
    is_still = np.all(is_zero | is_chosen, axis=1, keepdims=True)
    return is_zero & (is_still | is_zero[watched].all(axis=0) | starts_as_count)


def _room(site: Site, scales: Vector) -> tuple[Vector, Vector]:
    """Per input, the longest move down and the longest up."""
    below, above = site.lower - site.x, site.upper - site.x
    return (
        np.where(-below < _NO_BOUND * scales, below, -_UNBOUNDED_MOVE * scales),
        np.where(above < _NO_BOUND * scales, above, _UNBOUNDED_MOVE * scales),
    )


def _may_be_count(site: Site) -> Mask:
    """Per input, whether its bounds are whole numbers. It only ranks the zeros that are tested."""
    bounds = np.array([site.lower, site.upper])
    return (np.isfinite(bounds) & (bounds == np.rint(bounds))).all(axis=0) & (site.lower >= 0)


def _line(site: Site, k: int, moves: Vector) -> tuple[Vector, Matrix]:
    """In rising order, those moves of one input after which the code answers, and its outputs."""
    unit = np.arange(site.x.size) == k
    answers = {move: site.far(move * unit) if move else site.y for move in np.unique(moves)}
    found = {move: y for move, y in answers.items() if y is not None}
    return np.array(list(found)), np.array(list(found.values()))


def _jump(site: Site, k: int, move: float, row: int, step: float) -> float:
    """By bisection, the height of a stair of that output. Zero for a ramp, and for a flag."""
    moves, values = _line(site, k, np.array([0.0, move]))
    (left, right), (at_left, at_right) = moves, values[:, row]
    seen, lasted = {at_left, at_right}, 0
    while lasted < _HALVINGS:
        middle = (left + right) / 2
        y = site.far(middle * (np.arange(site.x.size) == k))
        if y is None or right - left < step / 2**_HALVINGS:
            return 0.0
        lasted = lasted + 1 if y[row] in (at_left, at_right) else 0
        seen.add(y[row])
        if abs(y[row] - at_left) >= abs(at_right - y[row]):
            right, at_right = middle, y[row]
        else:
            left, at_left = middle, y[row]
    is_flag = len(seen) == 2 and at_left * at_right <= 0
    return 0.0 if is_flag else float(abs(at_right - at_left))


def _heights(site: Site, k: int, flight: _Flight, rows: Mask, room: tuple[float, float]) -> Vector:
    """Per output, that of a stair here. The flight's length is fitted to the stairs on the way."""
    while True:
        values = _line(site, k, np.clip(flight.length * _POSITIONS, *room))[1]
        rises = np.abs(np.diff(values, axis=0))
        if rises[:, rows].any(axis=0).all() or flight.length >= max(-room[0], room[1]):
            break
        flight.length *= 2
    if len(values) == _POSITIONS.size and rises[:, rows].all():
        flight.length /= 2
    least = np.min(rises, axis=0, where=rises > 0, initial=np.inf)
    # A rounded output's stair is its last digit, which may have moved by a place.
    digit = quantum(values) if len(values) > 1 else 0 * site.y
    return np.where(
        digit > _NEXT_DIGIT * flight.heights, digit, np.where(least < np.inf, least, 0.0)
    )
