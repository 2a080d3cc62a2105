"""Names the rows of a study's constraints, to which its prices belong."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np


class Row(NamedTuple):
    """`coefficients` is empty unless the row is linear, and `total` unless it limits one."""

    label: str
    lower: float
    upper: float
    coefficients: tuple[float, ...] = ()
    total: str = ""


def constraint_rows(
    terms: Mapping[str, Any], count: int, show: Callable[[float], str] = "{:g}".format
) -> list[Row]:
    """`count` is how many there are, since the terms do not say how many values a function has."""
    constraints = terms.get("constraints", [])
    functions = sum(str(each[0]).startswith("function") for each in constraints)
    further = max(count - len(constraints), 0)
    if further and functions > 1:
        return [Row(f"row {at}", np.nan, np.nan) for at in range(1, count + 1)]
    rows = []
    for limited, lower, upper, *_ in constraints:
        if isinstance(limited, list):
            pairs = [pair for pair in zip(limited, terms["variables"], strict=True) if pair[0]]
            label = " + ".join(
                name if size == 1 else f"{show(size)} {name}" for size, name in pairs
            )
            label = label.replace("+ -", "- ").replace("+ −", "− ")
            rows.append(Row(label, float(lower), float(upper), tuple(limited)))
        elif limited.startswith("total"):
            rows.append(Row(limited, float(lower), float(upper), total=limited.partition(" ")[2]))
        else:
            limits = [np.resize(np.array(side, float), further + 1) for side in (lower, upper)]
            for at, (low, high) in enumerate(np.transpose(limits).tolist()):
                rows.append(Row(limited.strip() + f"[{at}]" * bool(further), low, high))
    return rows
