"""Plots as inline SVG."""

import math
from html import escape

import numpy as np

from openmdao_atc.numerics.arrays import Vector
from openmdao_atc.reporting.digest import COLOURS, Bars, Lines, shorten

_WIDTH, _HEIGHT = 540, 250
_LEFT, _RIGHT, _TOP, _BOTTOM = 76, 516, 10, 210
#: With more rounds than this, markers merge into a thick line.
_MAX_MARKERS = 60
#: The span of larger values would overflow.
_HUGE = 1e300


def chart(plot: Lines | Bars) -> str:
    body = _lines(plot) if isinstance(plot, Lines) else _bars(plot)
    return (
        f"<figure><figcaption><b>{escape(plot.title)}</b> "
        f'<span class="note">{escape(plot.label)}</span></figcaption>{body}</figure>'
    )


def svg(width: float, height: float, label: str, parts: list[str]) -> str:
    return (
        f'<svg viewBox="0 0 {width:.0f} {height:.0f}" width="{width:.0f}" role="img" '
        f'aria-label="{escape(label)}">{"".join(parts)}</svg>'
    )


def text(x: float, y: float, content: str, anchor: str = "middle", attributes: str = "") -> str:
    return (
        f'<text x="{x:.1f}" y="{y:.1f}" dy=".35em" text-anchor="{anchor}" {attributes}>'
        f"{escape(content)}</text>"
    )


def _ticks(low: float, high: float, whole: bool) -> Vector:
    """Two or more round values that enclose the range."""
    if high - low <= 1e-9 * abs(high) + 1 / _HUGE:
        margin = 1.0 if whole else max(abs(high) / 10, 1e-12)
        low, high = low - margin, high + margin
    rough = max((high - low) / 6, 1.0 if whole else 0.0)
    decade = 10.0 ** math.floor(math.log10(rough))
    step = next(m * decade for m in (1, 2, 5, 10) if m * decade >= rough * (1 - 1e-9))
    return step * np.arange(math.floor(low / step), math.ceil(high / step) + 1)


def _lines(plot: Lines) -> str:
    levels = np.clip([values for _, values in plot.series], -_HUGE, _HUGE)
    if np.isnan(levels).all():
        return '<p class="note">No finite value to plot.</p>'
    low, high = np.nanmin(levels), np.nanmax(levels)
    if plot.tol is None:
        ticks = _ticks(low, high, whole=False)
        digits = max(4, math.ceil(math.log10(np.abs(ticks).max() / (ticks[1] - ticks[0]))) + 1)
        labels = [f"{tick:.{digits}g}" for tick in ticks]
    else:
        levels = np.log10(levels)
        ticks = _ticks(math.log10(min(low, plot.tol)), math.log10(max(high, plot.tol)), whole=True)
        labels = [f"1e{tick:.0f}" if tick else "1" for tick in ticks]
    first, last = plot.rounds[0] - 0.25, plot.rounds[-1] + 0.25

    def x(number: float) -> float:
        return _LEFT + (_RIGHT - _LEFT) * (number - first) / (last - first)

    def y(level: float) -> float:
        return _BOTTOM - (_BOTTOM - _TOP) * ((level - ticks[0]) / (ticks[-1] - ticks[0]))

    def rule(level: float, kind: str) -> str:
        return f'<path class="{kind}" d="M{_LEFT} {y(level):.1f}H{_RIGHT}"/>'

    parts = [text((_LEFT + _RIGHT) / 2, _BOTTOM + 31, "round")]
    for tick, label in zip(ticks, labels):
        parts += [rule(tick, "grid"), text(_LEFT - 6, y(tick), label, "end")]
    numbers = [n for n in _ticks(first, last, whole=True) if first <= n <= last]
    parts += [text(x(number), _BOTTOM + 14, f"{number:.0f}") for number in numbers]
    if plot.tol is not None:
        level = math.log10(plot.tol)
        parts += [rule(level, "tol"), text(_RIGHT + 4, y(level), "tol", "start")]

    keys: list[str] = []
    for (name, values), heights, colour in zip(plot.series, levels, COLOURS):
        drawn = np.pad(~np.isnan(heights), 1)
        path, markers = [], []
        for k in np.flatnonzero(drawn[1:-1]):
            across, up = f"{x(plot.rounds[k]):.1f}", f"{y(heights[k]):.1f}"
            path.append(f"{'L' if drawn[k] else 'M'}{across} {up}")
            if heights.size <= _MAX_MARKERS or not (drawn[k] or drawn[k + 2]):
                markers.append(
                    f'<circle cx="{across}" cy="{up}" r="3" fill="{colour}"><title>'
                    f"{escape(name)}, round {plot.rounds[k]:.0f}: {values[k]:.7g}</title></circle>"
                )
        line = f'<path class="line" stroke="{colour}" d="{"".join(path)}"/>'
        # In reverse, so that the first series lies on top.
        parts.insert(len(parts) - len(keys), line + "".join(markers))
        keys.append(f'<span><i style="background:{colour}"></i>{escape(shorten(name, 40))}</span>')
    legend = "" if plot.tol is None else f'<div class="legend">{"".join(keys)}</div>'
    return svg(_WIDTH, _HEIGHT, plot.title, parts) + legend


def _bars(plot: Bars) -> str:
    left, room, pitch = 170, 310, 22
    longest = max((value for _, value in plot.bars), default=0.0) or 1.0
    parts = []
    for k, (name, value) in enumerate(plot.bars):
        length, middle = room * (value / longest), pitch * (k + 0.5)
        amount = f"{value:.0f}" if value >= 100 else f"{value:.3g}"
        parts.append(
            f"<g><title>{escape(name)}</title>{text(left - 6, middle, shorten(name, 24), 'end')}"
            f'<rect x="{left}" y="{middle - 7}" width="{length:.1f}" height="14" '
            f'fill="{COLOURS[0]}"/>{text(left + length + 5, middle, amount, "start")}</g>'
        )
    return svg(_WIDTH, pitch * max(len(parts), 1), plot.title, parts)
