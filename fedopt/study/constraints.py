"""Reads one of study.toml's [[constraints]]."""

import math
from collections.abc import Sequence

from fedopt.objectives.function import FileFunction
from fedopt.study.terms import Constraint, Kind, check_name
from fedopt.support.settings import Section, suggest

_FORMS = ("coefficients", "function", "total")


def read_constraint(entry: Section, names: Sequence[str], kind: Kind) -> Constraint:
    entry.allow(*_FORMS, "lower", "upper", "keep_feasible")
    for key in ("function", "total", "keep_feasible"):
        if key in entry and kind == Kind.GAME:
            raise entry.error(key, "is not for a game, which takes coefficients and limits.")
    if sum(form in entry for form in _FORMS) != 1 or not ("lower" in entry or "upper" in entry):
        raise entry.error(
            "",
            "needs lower or upper, and one of coefficients = { name = 1.0, ... }, "
            'function = "file.py:name" and total = "name".',
        )
    lower, upper = entry.get("lower", float, -math.inf), entry.get("upper", float, math.inf)
    if lower > upper or lower == math.inf or upper == -math.inf:
        raise entry.error("lower", f"{lower:g} to {upper:g} holds no number. Swap or mend them.")
    keep_feasible = entry.get("keep_feasible", bool, False)
    if "coefficients" in entry:
        return Constraint(_read_coefficients(entry, names), lower, upper, keep_feasible)
    if keep_feasible:
        raise entry.error(
            "keep_feasible",
            "is only for coefficients: nothing else is known before a point is evaluated.",
        )
    if "function" in entry:
        return Constraint((), lower, upper, function=FileFunction(entry, "function"))
    total = entry.get("total", str)
    with entry.blame("total"):
        return Constraint((), lower, upper, total=check_name(total))


def _read_coefficients(entry: Section, names: Sequence[str]) -> tuple[float, ...]:
    terms = entry.section("coefficients")
    if not terms.values:
        raise entry.error("", "needs coefficients = { name = 1.0, ... }, and lower or upper.")
    for name in terms.values:
        if name not in names:
            raise terms.error(name, f"no such variable. {suggest(name, names)}")
        if math.isinf(terms.get(name, float)):
            raise terms.error(name, "must be finite.")
    return tuple(terms.get(name, float, 0.0) for name in names)
