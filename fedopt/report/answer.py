"""The report's sections on what a run found: x, a sweep's front, a game's regrets and prices."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fedopt.coordinator.journal import JournalRecord
from fedopt.report.charts import chart
from fedopt.report.markup import UNKNOWN, Html, grid, join, note, number, section, table, tag
from fedopt.study.labels import constraint_rows
from fedopt.support.columns import known_digits, plus_or_minus

_NORMAL_95 = 1.959964
_MOST_FRONT_CHARTS = 6


def answer(record: JournalRecord) -> Html:
    result = record.facts.result or {}
    parts = [_front(record.facts.terms, result) if "front" in result else _point(record, result)]
    if isinstance(result.get("regrets"), dict):
        parts.append(_regrets(result["regrets"]))
    if record.facts.terms.get("constraints"):
        parts.append(_constraints(record, result))
    return join(parts)


def _point(record: JournalRecord, result: Mapping[str, Any]) -> Html:
    names, x = record.facts.terms["variables"], record.facts.best

    def setting(key: str) -> list[Any]:
        return [record.facts.terms.get(f"variables.{name}.{key}") for name in names]

    columns: dict[str, Sequence[str]] = {"Variable": names}
    accuracy = result.get("accuracy", [math.nan] * len(x))
    columns["Value"] = [
        tag("b", number(known_digits(value, error)), title=repr(value))
        for value, error in zip(x, accuracy, strict=True)
    ]
    if "standard_errors" not in result and any(map(plus_or_minus, accuracy)):
        columns["Accuracy"] = list(map(plus_or_minus, accuracy))
    remark = ""
    if not all(map(math.isnan, errors := result.get("standard_errors", []))):
        columns["Standard error"] = [number(error, 4) for error in errors]
        columns["95% interval"] = list(map(_interval, x, errors))
        remark = note(
            "Standard errors and intervals come from the inverse Hessian. They hold if the "
            "objective is a negative log-likelihood."
        )
    if any(setting("owner")):
        columns["Player"] = [tag("span", owner, css="name") for owner in setting("owner")]
    columns["Start"] = [number(start) for start in setting("start")]
    bounds = list(map(_range, setting("lower"), setting("upper")))
    if set(bounds) != {UNKNOWN}:
        columns["Bounds"] = bounds
    title = "Answer" if result.get("success") else "Best point so far"
    return section(title, table(columns), remark)


def _interval(value: float, error: float) -> str:
    if not error > 0:
        return UNKNOWN
    # Enough digits to tell the ends apart.
    digits = 4 + max(0, math.floor(math.log10(max(abs(value) / error, 1))) - 1)
    return " to ".join(number(value + side * _NORMAL_95 * error, digits) for side in (-1, 1))


def _range(lower: float | str, upper: float | str) -> str:
    """The terms spell an infinite end as text."""
    low, high = float(lower), float(upper)
    if low == high:
        return f"= {number(low)}"
    if not math.isfinite(low):
        return f"≤ {number(high)}" if math.isfinite(high) else UNKNOWN
    return f"≥ {number(low)}" if math.isinf(high) else f"{number(low)} to {number(high)}"


def _front(terms: Mapping[str, Any], result: Mapping[str, Any]) -> Html:
    names, front = terms["variables"], np.array(result["front"], dtype=float)
    stages = zip(result["weights"], front, result["converged"], strict=True)
    rows = [
        [
            str(stage),
            " : ".join(number(weight, 3) for weight in weights),
            *(tag("b", number(value)) for value in x),
            "yes" if converged else "no",
        ]
        for stage, (weights, x, converged) in enumerate(stages, 1)
    ]
    charts = map(chart, names[:_MOST_FRONT_CHARTS], front.T, ["stage"] * len(names))
    return section(
        "Pareto front",
        grid(["Stage", "Weights", *names, "Converged"], rows),
        note(
            f"Weights are in the order {' : '.join(terms['parties'])}. The front is given in x; "
            "each party can evaluate its own cost at these points."
        ),
        tag("div", *charts, css="charts"),
    )


def _regrets(regrets: Mapping[str, float]) -> Html:
    return section(
        "Regrets",
        table({"Player": list(regrets), "Regret": [number(r, 2) for r in regrets.values()]}),
        note(
            "What a player could gain by moving alone, nearby, on a scale from 0 to 1 that its "
            "noise does not affect. At an equilibrium all are near 0. A dash means not measured."
        ),
    )


def _constraints(record: JournalRecord, result: Mapping[str, Any]) -> Html:
    prices, totals = result.get("prices", []), result.get("totals", {})
    rows = constraint_rows(record.facts.terms, len(prices), number)
    cells = []
    for row, price in zip(rows, prices or [math.nan] * len(rows), strict=True):
        value = totals.get(row.total, math.nan)
        if row.coefficients:
            value = np.dot(row.coefficients, record.facts.best)
        cells.append([row.label, number(value), _range(row.lower, row.upper), number(price, 5)])
    remark = "A price is how fast the objective would fall if the limit rose."
    if "maxcv" in result:
        remark = f"The largest violation is {number(result['maxcv'], 2)}. {remark}"
    if "mixed" in record.facts.noise.values():
        remark += " Mixed noise hides the objective's scale, and so the prices."
    is_game = record.facts.terms["kind"] == "game"
    listed = grid(["Constraint", "Value", "Limit", "Price"], cells)
    return section("Shared constraints", listed, "" if is_game else note(remark))
