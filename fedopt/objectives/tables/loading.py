"""A table whose loss and columns are set in party.toml, for a study that lists its variables."""

from collections.abc import Mapping, Sequence

import numpy as np

from fedopt.objectives.logs import log
from fedopt.objectives.tables.objective import TableObjective, fingerprint_of, persons_in
from fedopt.objectives.tables.own_loss import load_own_loss
from fedopt.objectives.tables.policy import TablePolicy
from fedopt.objectives.tables.records import FILE_KEYS, Records
from fedopt.objectives.tables.regression import NO_COX_UNDER_GAUSSIAN, PARAMETERS, Regression
from fedopt.objectives.tables.terms import (
    Term,
    categories,
    complete_records,
    read_column_term,
    read_features,
    read_term,
    tell_coding,
)
from fedopt.support.settings import Section, suggest

_SHARED_KEYS = (
    *FILE_KEYS,
    *("loss", "function", "variables", "person", "constant_outcome", "own_loss"),
)
# For each loss, the settings that name columns.
_ROLES = dict.fromkeys(PARAMETERS, ("outcome", "weight", "offset")) | {
    "poisson": ("outcome", "weight", "offset", "exposure"),
    "cox": ("time", "event", "offset"),
}
_REQUIRED_ROLES = ("outcome", "time", "event")
# Fewer rows than this may well all have one outcome.
_SURPRISINGLY_CONSTANT = 10


def load_table(
    section: Section, variables: Sequence[str], *, per_record: bool, policy: TablePolicy
) -> TableObjective:
    """The objective that party.toml's `[objective]` describes with `table = "file"`."""
    if "function" in section:
        return load_own_loss(section, variables, per_record, policy)
    regression = _read_regression(section, variables, per_record)
    roles = _read_roles(section, regression.loss)
    features = read_features(section, [v for v in variables if v != section.values.get("sigma")])
    if regression.loss == "cox":
        _refuse_intercept(section, features)
    stated = section.section("variables")
    policy.check_columns(v for v, term in features.items() if term.column and v not in stated)
    policy.tell_party(per_record)
    terms = [*roles.values(), *features.values()]
    records = complete_records(section, terms, per_record)
    regression.check(records, roles, '{{ column = "{}", above = {:g} }}'.format)
    records.finish()
    tell_coding(records)
    if not section.get("constant_outcome", bool, False):
        _check_outcome_varies(records, roles.get("event") or roles["outcome"])
    policy.check_counts(records, categories(records, terms))
    data = {role: term.values(records) for role, term in roles.items()}
    design = np.array([features.get(v, Term(constant=0.0)).values(records) for v in variables])
    parameters = [section.values.get(key) for key in PARAMETERS[regression.loss]]
    settings, persons = [[regression.loss, list(data), parameters], per_record], persons_in(records)
    return TableObjective(
        model=regression.model(design, data),
        rows=len(records.rows),
        per_record=per_record,
        persons=persons,
        fingerprint=fingerprint_of(settings, [design.T, *data.values(), persons]),
        declared_loss=_declared_loss(section, regression.loss),
    )


def _read_regression(section: Section, variables: Sequence[str], per_record: bool) -> Regression:
    keys = {name: (*_ROLES[name], *PARAMETERS[name]) for name in PARAMETERS}
    section.allow(*_SHARED_KEYS, *dict.fromkeys(key for own in keys.values() for key in own))
    if "loss" not in section:
        raise section.error("loss", f"missing. Choose one of {', '.join(keys)}, or set function.")
    name = section.choice("loss", keys)
    for key in section.values:
        if key not in (*_SHARED_KEYS, *keys[name]):
            raise section.error(key, f"{name} has no such setting, only {', '.join(keys[name])}.")
    if name == "cox" and per_record:
        raise section.error("loss", NO_COX_UNDER_GAUSSIAN)
    sigma = section.values.get("sigma")
    if name != "least-squares" or not isinstance(sigma, str):
        return Regression.read(section, name)
    if sigma not in variables:
        hint = suggest(sigma, variables)
        raise section.error("sigma", f"must be a number, or a variable of the study. {hint}")
    return Regression.read(section, name, variables.index(sigma))


def _read_roles(section: Section, loss: str) -> dict[str, Term]:
    roles = {key: read_column_term(section, key) for key in _ROLES[loss] if key in _REQUIRED_ROLES}
    roles |= {key: read_term(section, key) for key in _ROLES[loss] if key in section}
    if roles.get("weight", Term()).constant < 0:
        raise section.error("weight", "cannot be negative.")
    if roles.get("exposure", Term()).constant <= 0:
        raise section.error("exposure", "must be above 0.")
    return roles


def _declared_loss(section: Section, loss: str) -> str:
    if section.get("own_loss", bool, False):
        return ""
    return f"{loss} without sigma" if loss == "least-squares" and "sigma" not in section else loss


def _refuse_intercept(section: Section, features: Mapping[str, Term]) -> None:
    for name, term in features.items():
        if term.column is None and term.constant:
            raise section.error(
                "loss",
                f"Cox's model has no intercept. Remove {name!r} from the study, or set "
                f"{name} = 0 under [objective.variables] if other parties use it.",
            )


def _check_outcome_varies(records: Records, outcome: Term) -> None:
    values = outcome.values(records)
    if outcome.column is None or len(values) < 2 or values.min() < values.max():
        return
    raw = np.unique(records.values[outcome.column]).tolist()
    problem = f"{records.sheet.place}: {outcome.name!r} gives {values[0]:g} in every row."
    if len(raw) > 1:
        problem += f" It holds {raw[0]:g} to {raw[-1]:g}: above = {raw[0]:g} would split it."
    problem += " If it is right as it is, set constant_outcome = true."
    if len(raw) > 1 or len(values) >= _SURPRISINGLY_CONSTANT:
        records.findings.object(problem)
    else:
        log.warning("%s", problem)
