"""How far a variable can plausibly move, wherever its zero lies.

A value is only a guess at that length. It is a good one for a thickness, and useless for a date. So
the guess stands only while it is within `_OVERSTATED` of a length that has no origin:

- the width of its bounds, or the distance that it has moved;
- the move that changes a function by that function's distance from its limit, or by as much as
  another variable does;
- the distance over which slopes change.

Otherwise the shortest of those takes its place.
"""

from contextlib import suppress
from typing import Protocol

import numpy as np

from openmdao_atc.errors import AnalysisFailure
from openmdao_atc.nlp.influence import distances
from openmdao_atc.nlp.program import NOISES, Limits, Point
from openmdao_atc.numerics.arrays import Mask, Vector, peaks
from openmdao_atc.numerics.triplets import Triplets

# A guess may be this many times a measured length. Any fewer, and powers would refute their base.
_OVERSTATED = 30.0
# The share of its length that a probe moves a variable by, and the most probes.
_STRIDE, _PROBES = 1e-2, 6
# Lengths pass from variable to variable along a chain of at most so many functions.
_SWEEPS = 30
# A function that is all but on its limit would give a length of nothing. So none is measured below
# both of these shares, of the variable's `ref` and of its value.
_OF_NOMINAL, _OF_VALUE = 1e-3, 1e-4


class Functions(Protocol):
    """The objective and the constraints. Both methods raise `AnalysisFailure` where they fail."""

    def evaluate(self, x: Vector) -> Vector: ...

    def linearize(self) -> Triplets:
        """At the point that was evaluated last."""


def is_overstated(guesses: Vector, lengths: Vector) -> Mask:
    return guesses > _OVERSTATED * lengths


def measure_lengths(
    functions: Functions,
    limits: Limits,
    base: Point,
    guesses: Vector,
    moved: Vector,
    objective_unit: float,
    probed: Mask,
    closeness: float = 0.0,
) -> Vector:
    """Per variable, its guess, or a shorter length that refutes it.

    It takes one evaluation, in which the `probed` variables move. Only where that shows a guess to
    be far too long does it take derivatives as well. A function is on its limit, and so gives no
    length, within the share `closeness` of both the variables' guesses and their `ref`.
    """
    width, extents = limits.width, distances(base.values, limits.row_lower, limits.row_upper)
    near = closeness * (abs(base.jacobian) @ np.minimum(guesses, limits.nominal))
    extents *= extents > NOISES * base.noise + near
    extents[0] = objective_unit
    least = np.maximum(moved, np.minimum(_OF_NOMINAL * limits.nominal, _OF_VALUE * guesses))

    def verdict(measured: Vector) -> Vector:
        measured = np.minimum(np.maximum(measured, least), width)
        return np.where(is_overstated(guesses, measured), measured, guesses)

    known = np.minimum(moved, guesses)
    lengths = verdict(_from_slopes(base.jacobian, extents, known, np.minimum(guesses, width)))
    finest = np.maximum(moved, _STRIDE * least)  # Curvature is surer than a distance from a limit.
    random, stride = np.random.default_rng(0), _STRIDE
    for _ in range(_PROBES):
        is_open = probed & is_overstated(lengths, finest)
        if not is_open.any():
            break
        step = stride * lengths * is_open * random.uniform(0.5, 1.0, lengths.size)
        step *= np.where(limits.upper - base.x >= base.x - limits.lower, 1.0, -1.0)
        with suppress(AnalysisFailure), np.errstate(over="ignore", invalid="ignore"):
            shares = _straight_shares(functions, base, extents, lengths, step, stride)
            if (shares == 1).all():
                break
            lengths = np.where(is_open, np.maximum(shares * lengths, finest), lengths)
            # Those that were measured against the ones that have shrunk follow them.
            by_slopes = _from_slopes(base.jacobian, extents, np.minimum(known, lengths), lengths)
            lengths = np.minimum(lengths, verdict(by_slopes))
            continue
        stride *= _STRIDE
    return np.where(is_overstated(guesses, lengths), lengths, guesses)


def _from_slopes(jacobian: Triplets, extents: Vector, known: Vector, most: Vector) -> Vector:
    """The median, over a variable's functions, of the move that makes it their largest term.

    Lengths grow from what is `known`, so that two dates don't vouch for each other. A variable that
    none reaches gets infinity.
    """
    moving = jacobian.values != 0
    rows, columns = jacobian.rows[moving], jacobian.columns[moving]
    slopes, lengths = np.abs(jacobian.values[moving]), known
    for _ in range(_SWEEPS):
        if (lengths >= most).all():
            break
        terms = slopes * lengths[columns]
        first = peaks(rows, terms, extents.size)[rows]
        second = peaks(rows, terms * (terms < first), extents.size)[rows]
        others = np.maximum(np.where(terms < first, first, second), extents[rows])
        with np.errstate(over="ignore"):
            found = _medians(columns[others > 0], (others / slopes)[others > 0], lengths.size)
        grows = (found > _OVERSTATED * lengths) | (found * _OVERSTATED >= most)
        grown = np.where(grows, np.minimum(np.maximum(found, lengths), most), lengths)
        if not (grown > 2 * lengths).any():
            lengths = grown
            break
        lengths = grown
    return np.where(lengths > 0, lengths, np.inf)


def _medians(groups: Vector, values: Vector, count: int) -> Vector:
    """Per group, the upper one, or zero if it is empty."""
    scales = np.bincount(groups, minlength=count)
    ordered = np.r_[values[np.lexsort((values, groups))], 0.0]
    return ordered[np.where(scales > 0, np.cumsum(scales) - (scales + 1) // 2, -1)]


def _straight_shares(
    functions: Functions, base: Point, extents: Vector, lengths: Vector, step: Vector, stride: float
) -> Vector:
    """Per variable, the share of its length over which its slopes last. 1 if that is enough."""
    step = (base.x + step) - base.x
    missed = np.abs(functions.evaluate(base.x + step) - base.values - base.jacobian @ step)
    scales = np.maximum(extents, abs(base.jacobian) @ lengths)
    rounding = 100 * np.finfo(float).eps * np.abs(base.values) + NOISES * base.noise
    is_bent = (missed > _OVERSTATED * stride**2 * scales + rounding) & (scales > 0)
    if not is_bent.any():
        return np.ones(lengths.size)
    change = (functions.linearize() + base.jacobian.scaled(-1.0)).merged()
    terms = abs(base.jacobian).scaled(1.0, lengths)
    own = (terms + change.scaled(0.0)).merged().values
    curvatures = (
        np.abs((change + terms.scaled(0.0)).merged().values) * lengths[change.columns] / stride
    )
    rows, columns = change.rows, change.columns
    # A variable that goes too far also changes the slopes of those that it multiplies, but less.
    at = is_bent[rows] & (curvatures > 0.01 * peaks(rows, curvatures, scales.size)[rows])
    at &= (curvatures > 0.3 * _OVERSTATED * scales[rows]) & (step[columns] != 0)
    rest = np.maximum(extents[rows], scales[rows] - own)
    shares = np.ones(lengths.size)
    # Where the square term has caught up with the linear one, or with the rest of the function.
    caught_up = np.maximum(own[at] / curvatures[at], np.sqrt(rest[at] / curvatures[at]))
    np.minimum.at(shares, columns[at], caught_up)
    return shares
