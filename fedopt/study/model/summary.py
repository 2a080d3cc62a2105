"""A fitted model in words and figures, from a study's terms and its result."""

import math
import re
from collections.abc import Mapping
from typing import Any

from fedopt.study.model.definition import RATIOS, factor_name
from fedopt.study.model.syntax import parse
from fedopt.study.model.values import Levels

UNKNOWN = "-"
_KINDS = {
    "least-squares": "Linear regression",
    "logistic": "Logistic regression",
    "poisson": "Poisson regression",
    "cox": "Cox regression, with each party a stratum",
    "huber": "Huber regression",
    "quantile": "Quantile regression",
}


def kind(terms: Mapping[str, Any]) -> str:
    at = f" at {terms['model.quantile']:g}" if "model.quantile" in terms else ""
    if terms["model.loss"] == "huber":
        at = f", linear for residuals beyond ±{terms['model.threshold'] * terms['model.sigma']:g}"
    return _KINDS[terms["model.loss"]] + at


def conditions(terms: Mapping[str, Any]) -> list[str]:
    wordings = {"model.filter": "Rows where {}.", "model.weight": "Weighted by {}."}
    wordings["public"] = "Penalised by {}, so errors are a posterior's, and p is no test."
    lines = [wording.format(terms[key]) for key, wording in wordings.items() if key in terms]
    left = parse(terms["model.formula"]).operands[0]
    event = left.operands[-1] if left.calls("Surv") else left
    if name := factor_name(event, levels := declared_levels(terms)):
        lines.insert(0, f"An event is {name} = {levels[name][1]}.")
    return lines


def declared_levels(terms: Mapping[str, Any]) -> Levels:
    found = (re.fullmatch(r"model\.columns\.(.+)\.levels", key) for key in terms)
    return {match[1]: tuple(terms[match[0]]) for match in found if match}


def columns(terms: Mapping[str, Any], result: Mapping[str, Any]) -> dict[str, list[str]]:
    """The table, by its headings."""
    rows = result["table"]
    shown = {
        "term": [row["term"] for row in rows],
        "estimate": [_figure(row["estimate"], row["standard_error"]) for row in rows],
    }
    has_errors = any(math.isfinite(row["standard_error"]) for row in rows)
    if has_errors:
        shown["std. error"] = [_figure(row["standard_error"]) for row in rows]
        z = [f"{row['z']:.2f}".replace("nan", UNKNOWN) for row in rows]
        shown["t" if "degrees_of_freedom" in result else "z"] = z
        shown["p"] = [_chance(row["p"]) for row in rows]
        shown["95% interval"] = [_interval(row["lower"], row["upper"]) for row in rows]
    if ratio := RATIOS.get(terms["model.loss"]):
        shown[ratio] = [_ratio(row) for row in rows]
    return shown


def counts(result: Mapping[str, Any]) -> dict[str, str]:
    names = {"rows": "rows used", "dropped": "dropped", "events": "events"}
    known = [key for key in names if result.get(key) is not None]
    return {names[key]: f"{result[key]:,.12g}" for key in known}


def tests(terms: Mapping[str, Any], result: Mapping[str, Any]) -> list[str]:
    lines = []
    if math.isfinite(result.get("sigma", math.nan)):
        degrees = f"{result['degrees_of_freedom']:,} degrees of freedom"
        lines.append(f"Residual standard error {result['sigma']:.6g} on {degrees}.")
    if test := result.get("likelihood_ratio"):
        kept = [n for n in terms["variables"] if n == "(Intercept)" or n.startswith("site()")]
        null = "no terms" if not kept else "the intercept alone"
        null = "the sites' intercepts alone" if set(kept) - {"(Intercept)"} else null
        p = _chance(test["p"])
        lines.append(
            f"Likelihood ratio against {null}: {test['statistic']:.2f} on "
            f"{test['degrees_of_freedom']} df, p {'< ' + p[1:] if '<' in p else '= ' + p}."
        )
    return lines


def _figure(value: float, precision: float = math.nan) -> str:
    """Four digits, or as many as it takes to show the first two of `precision`."""
    if math.isnan(value):
        return UNKNOWN
    digits = 4
    if precision > 0 and math.isfinite(value / precision):
        digits = min(max(4, 2 + math.ceil(math.log10(abs(value) / precision or 1))), 12)
    if 10**digits <= abs(value) < 1e12:
        return f"{value:.0f}"
    return f"{value:#.{digits}g}".rstrip(".")


def _interval(lower: float, upper: float) -> str:
    if math.isnan(lower):
        return UNKNOWN
    return " to ".join(_figure(end, upper - lower) for end in (lower, upper))


def _ratio(row: Mapping[str, Any]) -> str:
    lower, upper = row["ratio_lower"], row["ratio_upper"]
    # As for the intercept beside a raw year: it would only widen the table.
    is_absurd = upper < 1e-9 or lower > 1e9
    interval = "" if math.isnan(lower) or is_absurd else f" ({_interval(lower, upper)})"
    return _figure(row["ratio"], upper - lower) + interval


def _chance(p: float) -> str:
    if math.isnan(p):
        return UNKNOWN
    return "<2e-16" if p < 2e-16 else f"{p:.3f}" if p >= 0.01 else f"{p:#.2g}"
