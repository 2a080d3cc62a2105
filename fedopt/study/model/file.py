"""Reads study.toml's `[model]`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fedopt.errors import SetupError
from fedopt.objectives.tables.cells import label
from fedopt.objectives.tables.regression import PARAMETERS, Regression
from fedopt.study.model.definition import SITE, Model, factor_name
from fedopt.study.model.formula import INTERCEPT, Term, coefficients, expand
from fedopt.study.model.syntax import Node, parse
from fedopt.study.model.values import Levels, evaluate, is_test
from fedopt.support.settings import Section, suggest

_KEYS = ("formula", "loss", "filter", "weight", "columns")
# Least squares finds its own σ.
_PARAMETERS = PARAMETERS | {"least-squares": ()}


def read_model(section: Section, roster: Sequence[str]) -> Model:
    section.allow(*_KEYS, *dict.fromkeys(key for keys in _PARAMETERS.values() for key in keys))
    formula, row_filter, weight = (_parsed(section, key) for key in ("formula", "filter", "weight"))
    if formula is None or formula.signs != ["~"]:
        raise section.error("formula", 'needs the form "outcome ~ term + term".')
    regression = _read_regression(section, is_survival=formula.operands[0].calls("Surv"))
    named = [name for node in (formula, row_filter, weight) if node for name in node.columns]
    levels, ranges = _read_columns(section.section("columns"), named)
    settings: dict[str, Any] = {"formula": str(formula), "loss": regression.loss}
    settings |= {"filter": str(row_filter or ""), "weight": str(weight or "")}
    settings |= {key: getattr(regression, key) for key in _PARAMETERS[regression.loss]}
    settings |= {f"columns.{name}.levels": list(each) for name, each in levels.items()}
    settings |= {f"columns.{name}.range": list(each) for name, each in ranges.items()}
    model = Model(
        regression=regression,
        roles={"weight": weight} if weight else {},
        strata=(),
        filter=row_filter,
        coefficients=(),
        levels={**levels, str(SITE): tuple(roster)},
        ranges=ranges,
        settings=settings,
    )
    for key, node in (("filter", row_filter), ("weight", weight)):
        with section.blame(key):
            if node:
                evaluate(node, model.imagined_data, levels)
    if row_filter and not is_test(row_filter):
        raise section.error("filter", f"must be a test, such as {row_filter} == 1.")
    with section.blame("formula"):
        model = _with_formula(model, *formula.operands)
        _check(model)
    return model


def _parsed(section: Section, key: str) -> Node | None:
    text = section.get(key, str, None)
    with section.blame(key):
        return None if text is None else parse(text)


def _read_regression(section: Section, is_survival: bool) -> Regression:
    if "loss" not in section and not is_survival:
        raise section.error("loss", f"missing. Choose one of {', '.join(_PARAMETERS)}.")
    loss = section.choice("loss", _PARAMETERS, "cox")
    if is_survival != (loss == "cox"):
        raise section.error("loss", '"cox" and an outcome of Surv(time, event) go together.')
    for key in section.values:
        if key not in (*_KEYS, *_PARAMETERS[loss]) or (key, loss) == ("weight", "cox"):
            raise section.error(key, f"a {loss} model has no such setting.")
    return Regression.read(section, loss)


def _read_columns(
    table: Section, named: Sequence[str]
) -> tuple[Levels, dict[str, tuple[float, float]]]:
    levels, ranges = {}, {}
    for name in table.values:
        if name not in named:
            raise table.error(name, f"the model does not use this column. {suggest(name, named)}")
        entry = table.section(name).allow("levels", "range")
        if len(entry.values) != 1:
            raise entry.error("", "needs either levels = [...] or range = [least, most].")
        if "levels" in entry:
            levels[name] = _read_levels(entry)
            continue
        ends = entry.list_of("range", float)
        if len(ends) != 2 or not 0 < ends[1] - ends[0] < math.inf:
            raise entry.error("range", "must be two finite numbers, the least first.")
        ranges[name] = ends[0], ends[1]
    return levels, ranges


def _read_levels(entry: Section) -> tuple[str, ...]:
    given = entry.get("levels", list)
    levels = tuple(str(each).upper() if isinstance(each, bool) else str(each) for each in given)
    are_plain = all(isinstance(each, str | int | float) for each in given)
    if not are_plain or not "".join(levels).isprintable():
        raise entry.error("levels", 'must list numbers or printable text, as in ["F", "M"].')
    if len(set(map(label, levels))) < max(len(levels), 2):
        raise entry.error("levels", "needs two or more, which differ by more than letter case.")
    return levels


def _with_formula(model: Model, left: Node, right: Node) -> Model:
    is_cox, terms = model.regression.loss == "cox", expand(right)
    if is_cox and len(left.operands) not in (1, 2):
        raise SetupError(f"{left}: write Surv(time, event), or Surv(time) if none is censored.")
    roles = (
        dict(zip(("time", "event"), left.operands, strict=False)) if is_cox else {"outcome": left}
    )
    offsets, strata = _take(terms, "offset"), _take(terms, "strata")
    if strata and not is_cox:
        raise SetupError("strata() is for Cox's model. Put that column in as a factor.")
    if SITE in right.walk() and is_cox:
        raise SetupError("in Cox's model each party is a stratum already. Leave site() out.")
    if any(SITE in term and len(term) > 1 for term in terms):
        raise SetupError("site() stands alone: a slope of a site's own would not be masked.")
    if offsets:
        summed = Node("chain", " ".join("+" * (len(offsets) - 1)), offsets)
        roles["offset"] = summed if len(offsets) > 1 else offsets[0]
    # Cox's baseline hazard stands for the intercept.
    terms = list(dict.fromkeys([INTERCEPT, *terms])) if is_cox else terms
    found = coefficients(terms, list(right.walk()), partial(_levels_of, model))[is_cox:]
    return replace(model, roles={**roles, **model.roles}, strata=strata, coefficients=tuple(found))


def _take(terms: list[Term], function: str) -> tuple[Node, ...]:
    """Removes the terms that call a function, and returns its arguments."""
    arguments: list[Node] = []
    for term in [term for term in terms if any(part.calls(function) for part in term)]:
        call, *others = term
        if others or not call.operands or (function == "offset" and len(call.operands) > 1):
            raise SetupError(f"write + {function}(column), as a term of its own.")
        arguments += call.operands
        terms.remove(term)
    return tuple(arguments)


def _levels_of(model: Model, part: Node) -> dict[int, str] | None:
    """A factor's levels by index, less those that the filter rules out; None for a number."""
    name = factor_name(part, model.levels)
    if name is None and part.calls("factor", "as.factor", "C"):
        column = (part.columns or ["NAME"])[0]
        raise SetupError(f"{part}: declare the levels, as columns.{column}.levels = [...].")
    if name is None:
        return {0: "FALSE", 1: "TRUE"} if is_test(part) else None
    levels, tests = dict(enumerate(model.levels[name])), []
    if model.filter:
        tests = list(model.filter.operands) if "&" in model.filter.signs else [model.filter]
    for test in [test for test in tests if test.columns == [name]]:
        passes = evaluate(test, {name: np.arange(float(len(model.levels[name])))}, model.levels)
        levels = {index: level for index, level in levels.items() if passes[index]}
    return levels


def _check(model: Model) -> None:
    names = [coefficient.name for coefficient in model.coefficients]
    if not names:
        raise SetupError("has nothing to fit. Add a term.")
    if twice := [name for name in names if names.count(name) > 1]:
        raise SetupError(f"two coefficients have the name {twice[0]}. Rename a column or a level.")
    for role, node in model.roles.items():
        name = factor_name(node, model.levels)
        if name is None or role != model.regression.binary_role or len(model.levels[name]) != 2:
            evaluate(node, model.imagined_data, model.levels)
        if role in ("outcome", "time", "event") and node in model.parts:
            raise SetupError(f"{node} is on both sides.")
    for node in model.strata:
        model.values(node, model.imagined_data)
    if model.imagined_features.shape[1] < len(names) and not model.without_range:
        raise SetupError("a term has no value in most of its declared range. Mend that range.")
