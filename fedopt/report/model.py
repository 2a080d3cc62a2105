"""The report's sections on a fitted model: its formula, its table and a forest plot."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from fedopt.report.charts import ticks
from fedopt.report.markup import UNKNOWN, Html, join, note, number, section, table, tag
from fedopt.study.model import summary
from fedopt.study.model.definition import RATIOS
from fedopt.study.model.syntax import parse

# An interval this many times as long as the median one would squeeze all others into dots.
_OUTLYING = 12.0
_FARTHEST_LOGARITHM = 20.0


def model(terms: Mapping[str, Any], result: Mapping[str, Any]) -> Html:
    parts = [tag("p", tag("code", terms["model.formula"]), css="formula")]
    parts += [tag("p", line) for line in summary.conditions(terms)]
    if "table" not in result:
        return section("Model", *parts)
    (_, names), *figures = summary.columns(terms, result).items()
    shown = {_heading(name): list(map(_typeset, cells)) for name, cells in figures}
    parts.append(table({"Term": names, **shown}))
    parts += [tag("p", line) for line in summary.tests(terms, result)]
    filtered = parse(terms["model.filter"]).columns if "model.filter" in terms else []
    references = [
        f"{name} = {levels[0]}"
        for name, levels in summary.declared_levels(terms).items()
        if name not in filtered  # The filter may rule its first level out.
    ]
    if references:
        parts.append(note(f"First levels: {', '.join(references)}."))
    title = "Model" if result.get("success") else "Model, where the fit stopped"
    return join([section(title, *parts), _forest(terms, result["table"])])


def _heading(name: str) -> str:
    return name if len(name) == 1 else name.capitalize()


def _typeset(cell: str) -> str:
    return UNKNOWN if cell == summary.UNKNOWN else cell.replace("-", "−").replace("inf", "∞")


def _forest(terms: Mapping[str, Any], every: Sequence[Mapping[str, Any]]) -> Html:
    rows = [r for r in every if r["term"] != "(Intercept)" and r["lower"] < r["upper"]]
    if not rows:
        return Html()
    ratio = RATIOS.get(terms["model.loss"])
    marks = _axis(rows, is_logarithm=bool(ratio))
    low, high = min(marks), max(marks)

    def place(value: float) -> float:
        return min(max((value - low) / (high - low), 0.0), 1.0)

    def line(row: Mapping[str, Any]) -> Html:
        left, right = place(row["lower"]), place(row["upper"])
        cut = " cut-left" * (row["lower"] < low) + " cut-right" * (row["upper"] > high)
        shapes = [
            tag("i", css="none", style=f"left:{place(0):.2%}"),
            tag("i", css=f"span{cut}", style=f"left:{left:.2%};width:{right - left:.2%}"),
        ]
        if low <= row["estimate"] <= high:
            shapes.append(tag("i", css="dot", style=f"left:{place(row['estimate']):.2%}"))
        return join([tag("span", row["term"]), tag("div", *shapes)])

    labels = (
        tag("span", text, css="step", style=f"left:{place(at):.2%}") for at, text in marks.items()
    )
    scale = join([tag("span"), tag("div", *labels, css="scale")])
    what = f"{ratio}s, on a logarithmic scale" if ratio else "estimates"
    plot = tag("div", *map(line, rows), scale, css="forest", role="img", aria_label=what)
    remark = f"{what.capitalize()}, with 95% intervals. Each is per unit of its own term."
    return section("Forest plot", plot, note(remark))


def _axis(rows: Sequence[Mapping[str, Any]], is_logarithm: bool) -> dict[float, str]:
    """Labelled places that enclose 0 and all intervals but the outlying."""
    lengths = sorted(row["upper"] - row["lower"] for row in rows)
    longest = _OUTLYING * lengths[3 * len(lengths) // 4 - (len(lengths) > 3)]
    ends = [
        r[end] for r in rows if r["upper"] - r["lower"] <= longest for end in ("lower", "upper")
    ]
    low, high = min(0.0, *ends), max(0.0, *ends)
    if not is_logarithm:
        return {at: number(at) for at in ticks(low, high, whole=False)}
    low, high = max(low, -_FARTHEST_LOGARITHM), min(high, _FARTHEST_LOGARITHM)
    if high - low < math.log(3):
        ratios = [at for at in ticks(math.exp(low), math.exp(high), whole=False) if at > 0]
    else:
        base = 2.0 if high - low < math.log(100) else 10.0
        ratios = [base**k for k in ticks(low / math.log(base), high / math.log(base), whole=True)]
    return {math.log(at): number(at, 4) for at in ratios}
