"""Lay charts out in pixels. `assets/parts.html` turns the layout into SVG, escaping every name on the way."""

import math
from dataclasses import dataclass

import numpy as np

from atlascore.findings import Chart, Series

WIDTH, HEIGHT = 520, 320
LEFT, RIGHT, TOP, BOTTOM = 66, 505, 14, 272

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#b58900", "#56b4e9", "#6f4c9b", "#444444")
_QUIET = "#9aa5b1"
_MOST_NAMES = 40  # Beyond this, only marked points are named. Every point has its tooltip.
_LETTER, _LINE = 5.8, 11.0  # Rough size of a name's letters, in pixels.


@dataclass(frozen=True)
class Axis:
    """A range of values, and the pixels of its two ends."""

    low: float
    high: float
    start: float
    end: float

    @classmethod
    def holding(cls, values: list[float], start: float, end: float) -> "Axis":
        """Span the values, with a margin."""
        low, high = (min(values), max(values)) if values else (0.0, 1.0)
        margin = 0.06 * (high - low if high - low > 1e-6 * abs(high) else abs(high) or 1.0)
        return cls(low - margin, high + margin, start, end)

    @property
    def per_pixel(self) -> float:
        """How much of the range one pixel covers."""
        return (self.high - self.low) / abs(self.end - self.start)

    def at_scale(self, per_pixel: float) -> "Axis":
        """Widen the range about its middle."""
        middle, half = (self.low + self.high) / 2, per_pixel * abs(self.end - self.start) / 2
        return Axis(middle - half, middle + half, self.start, self.end)

    def pixel(self, value: float) -> float:
        """Give a value's position."""
        return round(self.start + (value - self.low) / (self.high - self.low) * (self.end - self.start), 1)

    def ticks(self, *, whole: bool) -> list[tuple[float, str]]:
        """Give the position and text of a few round values."""
        rough = (self.high - self.low) / 7
        power = 10.0 ** math.floor(math.log10(rough))
        step = max(next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough), float(whole))
        values = (n * step for n in range(math.ceil(self.low / step), math.floor(self.high / step) + 1))
        return [(self.pixel(value), f"{value:,.7g}") for value in values]


@dataclass(frozen=True)
class Mark:
    """One point in pixels. `label` is drawn beside it, and `tip` is shown on hovering."""

    x: float
    y: float
    label: str
    tip: str


@dataclass(frozen=True)
class Trace:
    """A series in pixels. Bars are `bar_width` wide."""

    name: str
    style: str
    colour: str
    marks: list[Mark]
    bar_width: float


@dataclass(frozen=True)
class Layout:
    """A chart in pixels. Bars rise from `base`."""

    traces: list[Trace]
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    base: float
    labels: list[tuple[float, float, str]]


def lay_out(chart: Chart) -> Layout:
    """Place a chart's points, leaving out those that are not finite."""
    points = [_points(series) for series in chart.series]
    xs, ys = [x for part in points for x, _, _ in part], [y for part in points for _, y, _ in part]
    whole_x = all(x == int(x) for x in xs)
    whole_y = all(y == int(y) for y in ys) and len(set(ys)) > 2  # Scores can be 0 and 1 by chance.
    bars = [n for n, series in enumerate(chart.series) if series.style == "bars" and points[n]]
    places = sorted({point[0] for n in bars for point in points[n]})
    gap = float(np.diff(places).min()) if len(places) > 1 else 1.0
    if bars:
        xs, ys = [*xs, places[0] - gap / 2, places[-1] + gap / 2], [*ys, 0]
    across, up = Axis.holding(xs, LEFT, RIGHT), Axis.holding(ys, BOTTOM, TOP)
    if chart.equal_axes:
        per_pixel = max(across.per_pixel, up.per_pixel)
        across, up = across.at_scale(per_pixel), up.at_scale(per_pixel)

    few = len({point for part in points for point in part if point[2]}) <= _MOST_NAMES
    side_by_side = sum(len(points[n]) for n in bars) > len(places)
    bar_width = 0.8 * gap / across.per_pixel / (len(bars) if side_by_side else 1)
    traces = []
    for n, (series, colour) in enumerate(zip(chart.series, _colours(chart), strict=True)):
        shift = (bars.index(n) - (len(bars) - 1) / 2) * bar_width if side_by_side and n in bars else 0
        shown = series.style == "marked" or (few and series.style != "bars")
        marks = [
            Mark(across.pixel(x) + shift, up.pixel(y), name * shown, f"{name or series.name} ({x:.4g}, {y:.4g})")
            for x, y, name in points[n]
        ]
        traces.append(Trace(series.name, series.style, colour, marks, bar_width))
    categories = {across.pixel(x): name for n in bars for x, _, name in points[n] if name}
    fitting = 0 < sum(len(name) + 2 for name in categories.values()) <= 64
    x_ticks = list(categories.items()) if fitting else across.ticks(whole=whole_x)
    return Layout(traces, x_ticks, up.ticks(whole=whole_y), up.pixel(0), _labels(traces))


def _labels(traces: list[Trace]) -> list[tuple[float, float, str]]:
    """Put each name where it covers no point and no other name, marked points first. Some may find no room."""
    marks = [mark for trace in sorted(traces, key=lambda trace: trace.style != "marked") for mark in trace.marks]
    taken = [(mark.x - 3, mark.y - 3, mark.x + 3, mark.y + 3) for mark in marks]
    labels: dict[str, tuple[float, float, str]] = {}
    for mark in (mark for mark in marks if mark.label and mark.label not in labels):
        width = _LETTER * len(mark.label)
        for right, down in ((8, 4), (-8 - width, 4), (4, 15), (-4 - width, -7), (4, -7), (-4 - width, 15)):
            x, y = round(mark.x + right, 1), mark.y + down
            free = all(x + width < x0 or x > x1 or y < y0 or y - _LINE > y1 for x0, y0, x1, y1 in taken)
            if free and LEFT < x < WIDTH - width:
                taken.append((x, y - _LINE, x + width, y))
                labels[mark.label] = x, y, mark.label
                break
    return list(labels.values())


def _points(series: Series) -> list[tuple[float, float, str]]:
    names = series.names or [""] * len(series.x)
    points = zip(series.x, series.y, names, strict=True)
    return [(float(x), float(y), name) for x, y, name in points if math.isfinite(x) and math.isfinite(y)]


def _colours(chart: Chart) -> list[str]:
    """Give each name a colour. Beside named series, those without a name are a quiet background."""
    names = list(dict.fromkeys(series.name for series in chart.series if series.name))
    if not names:
        return [_COLOURS[series.style == "marked"] for series in chart.series]
    return [_COLOURS[names.index(series.name) % len(_COLOURS)] if series.name else _QUIET for series in chart.series]
