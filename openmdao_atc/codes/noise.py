"""The noise in a code's outputs, from its values alone. Each row of an array is one run."""

import numpy as np

from openmdao_atc.numerics.arrays import Matrix, Vector

#: Where along a line the noise is measured. Even spacing could fall in step with rounding.
POSITIONS = np.array([0.0, 1.0, 2.19, 3.07, 4.31, 5.13, 6.23])
# How nearly whole a multiple must be, and the largest multiple that a float can show to be so.
_WHOLE, _LARGEST_MULTIPLE = 1e-5, 1e9
# A power of two must be so many times the power of ten that fits: a few multiples of ten are often
# even by chance.
_BINARY_MARGIN = 30.0
# Where a quartic leaves so many times less than a cubic, the rest was curvature and no noise.
_EXPLAINED = 5.0


def quantum(values: Matrix) -> Vector:
    """Per output, the power of ten or of two that it is rounded to, or else zero."""
    differences = np.abs(np.nan_to_num(values[1:] - values[0]))
    most, found = differences.max(axis=0), np.zeros(values.shape[1])
    at = np.flatnonzero(most > 1e-290)
    for base, margin in ((10.0, 1.0), (2.0, _BINARY_MARGIN)):
        count = int(np.log(_LARGEST_MULTIPLE) / np.log(base))
        unit = base ** np.floor(np.log(most[at] * (1 + _WHOLE)) / np.log(base))
        for _ in range(count):
            multiples = differences[:, at] / unit
            fits = (np.abs(multiples - np.rint(multiples)) < _WHOLE).all(axis=0)
            fits &= (multiples == 0).all(axis=0, where=multiples < 0.5)
            found[at] = np.where(fits & (unit > margin * found[at]), unit, found[at])
            unit = unit / base
    return found


def scatter(positions: Vector, values: Matrix) -> Vector:
    """Per output, twice the deviation from a smooth curve, after Moré and Wild (2011).

    What a higher degree would explain is no noise.
    """
    changes = np.nan_to_num(values - values[0])

    def deviation(degree: int) -> Vector:
        basis = np.linalg.qr(np.vander(positions / positions.max(), degree + 1))[0]
        left = changes - basis @ (basis.T @ changes)
        return np.sqrt((left**2).sum(axis=0) / (positions.size - degree - 1))

    return 2 * np.minimum(deviation(3), _EXPLAINED * deviation(4))
