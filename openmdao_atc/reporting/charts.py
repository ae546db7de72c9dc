"""The axes and coordinates of a line plot, in pixels. `templates/charts.html` draws it."""

import math
from dataclasses import dataclass

import numpy as np

from openmdao_atc.numerics.arrays import Indices, Vector
from openmdao_atc.reporting.digest import Lines

#: The edges of the plotting area.
LEFT, RIGHT, TOP, BOTTOM = 76, 516, 10, 210
#: With more rounds than this, markers merge into a thick line.
_MAX_MARKERS = 60
#: The span of larger values would overflow.
_HUGE = 1e300


@dataclass(frozen=True)
class Polyline:
    y: Vector
    #: SVG path data, with a gap wherever a value is missing.
    path: str
    #: The points that get a marker.
    marked: Indices


@dataclass(frozen=True)
class LineChart:
    x: Vector
    #: Each tick's place and label.
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    tol_y: float | None
    lines: list[Polyline]
    #: Where each trial begins.
    trials: Vector


def line_chart(plot: Lines) -> LineChart | None:
    """None if no value is finite."""
    heights = np.clip([values for _, values in plot.series], -_HUGE, _HUGE)
    if np.isnan(heights).all():
        return None
    low, high = np.nanmin(heights), np.nanmax(heights)
    if plot.tol is None:
        ticks = _ticks(low, high, whole=False)
        labels = _labels(ticks)
    else:
        heights = np.log10(heights)
        ticks = _ticks(math.log10(min(low, plot.tol)), math.log10(max(high, plot.tol)), whole=True)
        labels = [f"1e{tick:.0f}" if tick else "1" for tick in ticks]
    first, last = plot.rounds[0] - 0.25, plot.rounds[-1] + 0.25
    numbers = np.array([n for n in _ticks(first, last, whole=True) if first <= n <= last])

    def x(rounds: Vector) -> Vector:
        return LEFT + (RIGHT - LEFT) * (rounds - first) / (last - first)

    def y(values: Vector) -> Vector:
        return BOTTOM - (BOTTOM - TOP) * ((values - ticks[0]) / (ticks[-1] - ticks[0]))

    return LineChart(
        x=x(plot.rounds),
        x_ticks=[(at, f"{n:.0f}") for at, n in zip(x(numbers), numbers)],
        y_ticks=list(zip(y(ticks), labels)),
        tol_y=None if plot.tol is None else float(y(np.log10(plot.tol))),
        lines=[_polyline(x(plot.rounds), y(own)) for own in heights],
        trials=np.maximum(x(plot.trials - 0.5), LEFT),
    )


def curve_chart(limits: Vector, objectives: Vector, gaps: list[bool]) -> LineChart:
    across, up = (_ticks(own.min(), own.max(), whole=False) for own in (limits, objectives))

    def x(values: Vector) -> Vector:
        return np.interp(values, across[[0, -1]], [LEFT, RIGHT])

    def y(values: Vector) -> Vector:
        return np.interp(values, up[[0, -1]], [BOTTOM, TOP])

    steps = zip([True, *gaps], x(limits), y(objectives))
    path = "".join(f"{'M' if is_new else 'L'}{a:.1f} {b:.1f}" for is_new, a, b in steps)
    return LineChart(
        x=x(limits),
        x_ticks=list(zip(x(across), _labels(across))),
        y_ticks=list(zip(y(up), _labels(up))),
        tol_y=None,
        lines=[Polyline(y(objectives), path, np.arange(limits.size))],
        trials=np.zeros(0),
    )


def _labels(ticks: Vector) -> list[str]:
    digits = max(4, math.ceil(math.log10(np.abs(ticks).max() / (ticks[1] - ticks[0]))) + 1)
    return [f"{tick:.{digits}g}" for tick in ticks]


def _ticks(low: float, high: float, whole: bool) -> Vector:
    """Two or more round values that enclose the range."""
    if high - low <= 1e-9 * abs(high) + 1 / _HUGE:
        margin = 1.0 if whole else max(abs(high) / 10, 1e-12)
        low, high = low - margin, high + margin
    rough = max((high - low) / 6, 1.0 if whole else 0.0)
    decade = 10.0 ** math.floor(math.log10(rough))
    step = next(m * decade for m in (1, 2, 5, 10) if m * decade >= rough * (1 - 1e-9))
    return step * np.arange(math.floor(low / step), math.ceil(high / step) + 1)


def _polyline(x: Vector, y: Vector) -> Polyline:
    padded = np.pad(~np.isnan(y), 1)
    has_previous, is_drawn, has_next = padded[:-2], padded[1:-1], padded[2:]
    path = "".join(
        f"{'L' if has_previous[k] else 'M'}{x[k]:.1f} {y[k]:.1f}" for k in np.flatnonzero(is_drawn)
    )
    is_marked = (y.size <= _MAX_MARKERS) | ~(has_previous | has_next)
    return Polyline(y, path, np.flatnonzero(is_drawn & is_marked))
