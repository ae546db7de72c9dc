"""The trust radius, in the variables' scales. After Nocedal and Wright (2006), algorithm 4.1."""

#: At the start. From a radius of 1, the first step could take any variable to zero.
FIRST_RADIUS = 0.5
# Below this, differences of values are mostly rounding.
_SMALLEST = 1e-8
# Scales follow the variables, so longer steps add little but failed analyses.
_LARGEST = 4.0
# The reduction ratios below which the radius shrinks, and above which it may grow.
_POOR, _GOOD = 0.1, 0.3
# A step counts as held by the radius beyond this share of it.
_HELD = 0.7
# A ratio this near to 1 may be of a linear program, whose answer can be far away.
_EXACT = 0.05
# A radius below this grows faster, since only a past failure has made it so small.
_SMALL = 0.2


def shrunk(radius: float, most: float) -> float:
    return max(min(radius, most), _SMALLEST)


def next_radius(radius: float, length: float, fraction: float, ratio: float) -> float:
    """After a step of this length, which was that fraction of the QP's and had that ratio."""
    if fraction < 1:
        radius = shrunk(radius, max(2 * length, radius / 4))
    elif ratio < _POOR:  # The line search guards short steps, so this never goes below one scale.
        radius = shrunk(radius, max(length / 2, radius / 4, 1.0))
    elif ratio > _GOOD and length > _HELD * radius:
        is_exact = abs(ratio - 1) < _EXACT
        grown = radius * (4 if is_exact or radius < _SMALL else 2)
        radius = min(grown, _LARGEST * (8 if is_exact else 1))
    return shrunk(radius, max(_LARGEST, 4 * length))
