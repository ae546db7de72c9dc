"""Does the user's difference step work on this code, and if not, how noisy is it?"""

from dataclasses import dataclass

import numpy as np

from openmdao_atc.codes.noise import quantum
from openmdao_atc.codes.site import Site, is_still
from openmdao_atc.numerics.arrays import Mask, Matrix, Vector, largest

#: Less noise than this share of an output is that of double precision.
CLEAN = 1e-12
# In scales: a move that shows a slope through a few digits, and one that shows no curvature.
_WIDE, _NARROW = 3e-3, 1e-6
# The relative errors to which differences must predict a second short move, and a wide one.
_SHORT_MISS, _WIDE_MISS = 1e-4, 0.1
# The relative error that curvature may add to that, per scale that the user's step is long.
_TRUNCATION = 10.0
# A line along which no digit changes is made this much longer, up to so many times.
_LONGER, _LENGTHENINGS = 30.0, 3


@dataclass(frozen=True)
class Diagnosis:
    """Per output."""

    noise: Vector
    #: It is rounded to some digit, so its noise can be read off any few values.
    is_rounded: Mask
    #: What it changes by over the inputs' scales.
    variation: Vector
    #: The user's steps have given the slopes.
    steps_work: bool


def examine(site: Site, steps: Vector, scales: Vector, watched: Mask, thorough: bool) -> Diagnosis:
    """A clean code takes two runs, besides those of the user's differences."""
    short, near = site.along(site.inward(np.abs(steps)))
    wide, far = site.along(site.inward(np.maximum(_WIDE * scales, 3 * np.abs(steps))))
    for _ in range(_LENGTHENINGS):
        if far[watched].any() or not watched.any():
            break
        wide, far = site.along(site.inward(_LONGER * np.abs(wide)))
    variation = np.nan_to_num(np.abs(far)) / largest(wide / scales)
    noise = quantum(np.array([0 * near, near, far])) / 2 * watched
    is_rounded, is_lively = noise > 0, watched & (far != 0)
    if (is_still(near, watched) & is_lively).any():
        misses_short = misses_wide = is_still(near, watched) & is_lively
    else:
        slopes = np.array([site.slope(k, step) for k, step in enumerate(steps)]).T
        # A long step misses by its curvature, and works all the same.
        allowed = _SHORT_MISS + min(_TRUNCATION * largest(steps / scales), _WIDE_MISS)
        least = variation * largest(short / scales)
        misses_short = watched & _misses(slopes, short, near, allowed, least)
        misses_wide = watched & _misses(slopes, wide, far, _WIDE_MISS, 0.0)
    if (misses_short & ~is_rounded).any() or thorough:
        move = site.inward(np.minimum(np.abs(steps), _NARROW * scales))
        while (
            largest(move / scales) < _WIDE / _LONGER
            and is_still(site.along(move)[1], is_lively & ~is_rounded).any()
        ):
            move = site.inward(_LONGER * np.abs(move))
        noise = np.maximum(noise, site.noise_along(move)[0] * watched)
    if (misses_wide & (noise <= CLEAN * variation)).any() or thorough:
        # A loose solver is smooth over a short way. Over too long a one, anything looks like noise.
        found, ranges = site.noise_along(wide / 3)
        noise = np.maximum(noise, found * watched * (found < _WIDE_MISS * ranges))
    if _LONGER * largest(short / scales) < largest(wide / scales):
        # A count that stands at a whole number may jump within the shortest step.
        is_jump = watched & (np.abs(near - far) < np.abs(far) / 2)
        noise = np.maximum(noise, np.where(is_jump, np.abs(near) / 2, 0.0))
    is_rounded &= noise <= 2 * quantum(np.array([0 * near, near, far]))
    return Diagnosis(noise, is_rounded, variation, not misses_short.any())


def _misses(
    slopes: Matrix, move: Vector, change: Vector, share: float, least: Vector | float
) -> Mask:
    terms = np.maximum(np.abs(slopes) @ np.abs(move), least)
    return np.abs(change - slopes @ move) > share * terms
