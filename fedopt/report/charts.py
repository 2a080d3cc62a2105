"""Line charts with no script. Lines stretch with the page; labels are HTML, to stay legible."""

import math

import numpy as np

from fedopt.report.markup import Html, number, tag
from fedopt.support.arrays import Floats

_CHART_BUCKETS = 200
_SPARK_BUCKETS = 30
_MOST_DOTS = 30


def chart(title: str, values: Floats, step: str, *, log: bool = False) -> Html:
    """`values` against step 1, 2, ...; empty if none can be drawn."""
    with np.errstate(divide="ignore", invalid="ignore"):
        heights = np.log10(values) if log else values
    shown = heights[np.isfinite(heights)]
    if not shown.size:
        return Html()
    levels = ticks(shown.min(), shown.max(), whole=log)
    low, span, last = levels[0], levels[-1] - levels[0], max(len(values) - 1, 1)
    marks = []
    for level in levels:
        label = tag("span", _power(level) if log else number(level))
        marks.append(tag("div", label, css="level", style=f"bottom:{(level - low) / span:.1%}"))
    for count in ticks(1, len(values), whole=True):
        if 1 <= count <= len(values):
            place = f"left:{(count - 1) / last:.1%}"
            marks.append(tag("span", f"{count:,.0f}", css="step", style=place))
    plot = tag("div", *marks, _line((heights - low) / span, _CHART_BUCKETS, title), css="plot")
    return tag("figure", tag("figcaption", title), plot, tag("div", step, css="axis"))


def sparkline(values: Floats, top: float, description: str) -> Html:
    return tag("div", _line(values / (top or 1), _SPARK_BUCKETS, description), css="spark")


def _line(heights: Floats, buckets: int, description: str) -> Html:
    """Heights from 0 to 1. Each bucket keeps its extremes, so that no spike is thinned away."""
    known = np.flatnonzero(np.isfinite(heights))
    kept = {*known[:1], *known[-1:]}
    for bucket in np.array_split(known, buckets):
        if bucket.size:
            kept |= {bucket[heights[bucket].argmin()], bucket[heights[bucket].argmax()]}
    last = max(len(heights) - 1, 1)
    points = [f"{1000 * i / last:.0f},{1000 * (1 - heights[i]):.0f}" for i in sorted(kept)]
    shapes = [tag("polyline", points=" ".join(points))]
    if len(points) <= _MOST_DOTS:
        shapes.append(tag("path", css="dots", d="".join(f"M{point}h0" for point in points)))
    frame = {"viewBox": "0 0 1000 1000", "preserveAspectRatio": "none"}
    return tag("svg", *shapes, role="img", aria_label=description, **frame)


def ticks(low: float, high: float, whole: bool) -> list[float]:
    """Two to seven round numbers that enclose the range."""
    least = 1.0 if whole else 1e-4 * max(abs(low), abs(high), 1e-300)
    rough = max((high - low) / 5, least)
    decade = 10.0 ** math.floor(math.log10(rough))
    gap = next(size * decade for size in (1, 2, 5, 10) if size * decade >= rough)
    first = math.floor(low / gap)
    return [k * gap for k in range(first, max(math.ceil(high / gap), first + 1) + 1)]


def _power(exponent: float) -> Html:
    return tag("span", "10", tag("sup", number(exponent)))
