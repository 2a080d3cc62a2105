"""Rows of values as aligned text."""

import math
from collections.abc import Iterable, Sequence
from typing import Any


def table(rows: Iterable[Sequence[Any]]) -> str:
    cells = [[f"{c:.9g}" if isinstance(c, float) else str(c) for c in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def known_digits(value: float, accuracy: float) -> float:
    """The value up to its first uncertain digit. It stays whole if the accuracy says nothing."""
    if not 0 < accuracy < math.inf:
        return value
    return round(value, -math.floor(math.log10(accuracy))) + 0.0


def plus_or_minus(accuracy: float) -> str:
    if math.isinf(accuracy):
        return "not determined"
    return f"± {accuracy:.1g}" if accuracy > 0 else ""
