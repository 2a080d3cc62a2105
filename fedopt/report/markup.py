"""Builds HTML in which every plain string is escaped, and formats numbers and times for it."""

import html
import math
import time
from collections.abc import Iterable, Sequence

UNKNOWN = "–"


class Html(str):
    """Markup, as opposed to text."""


def join(parts: Iterable[str]) -> Html:
    return Html("".join(part if isinstance(part, Html) else html.escape(part) for part in parts))


def tag(name: str, *children: str, css: str = "", **attributes: str) -> Html:
    pairs = {"class": css, **attributes}.items()
    listed = "".join(f' {k.replace("_", "-")}="{html.escape(v)}"' for k, v in pairs if v)
    return Html(f"<{name}{listed}>{join(children)}</{name}>")


def note(text: str) -> Html:
    return tag("p", text, css="note")


def section(title: str, *children: str) -> Html:
    return tag("section", tag("h2", title), *children)


def table(columns: dict[str, Sequence[str]]) -> Html:
    return grid(list(columns), zip(*columns.values(), strict=True))


def grid(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> Html:
    """Each row's first cell names it."""
    head = tag("tr", *(tag("th", heading) for heading in headings))
    body = (tag("tr", tag("th", first), *(tag("td", c) for c in rest)) for first, *rest in rows)
    return tag("div", tag("table", tag("thead", head), tag("tbody", *body)), css="scroll")


def number(value: float, digits: int = 7) -> str:
    if math.isnan(value):
        return UNKNOWN
    return f"{value + 0.0:.{digits}g}".replace("inf", "∞").replace("-", "−")


def duration(seconds: float) -> str:
    for size, unit in ((172_800, "days"), (7200, "h"), (120, "min")):
        if seconds >= size:
            return f"{2 * seconds / size:.1f} {unit}"
    return f"{seconds:.1f} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def moment(timestamp: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(timestamp))
