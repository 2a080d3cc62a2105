"""How a setting names a number for each record: a column, a test on a column, or a constant."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fedopt.objectives.tables.cells import name_key
from fedopt.objectives.tables.records import Column, Records, labels_of
from fedopt.support.arrays import Floats
from fedopt.support.settings import Section

_INTERCEPT_NAMES = frozenset({"intercept", "(intercept)", "const", "constant"})


@dataclass(frozen=True)
class Term:
    column: Column | None = None
    above: float | None = None
    constant: float = 1.0

    def values(self, records: Records) -> Floats:
        if self.column is None:
            return np.full(len(records.rows), self.constant)
        values = records.values[self.column]
        return values if self.above is None else (values > self.above).astype(float)


def read_term(section: Section, key: str) -> Term:
    value = section.values.get(key)
    if isinstance(value, str):
        return Term(Column(value))
    if isinstance(value, int | float) and math.isfinite(value):
        return Term(constant=float(value))
    if not isinstance(value, dict):
        problem = "missing" if value is None else f"{value!r} names no column"
        raise section.error(key, f"{problem}. Set it to a column's name, in quotes.")
    test = section.section(key).allow("column", "is", "above")
    if ("is" in test) == ("above" in test):
        raise section.error(key, "needs either is = [values that count as 1] or above = number.")
    if "is" in test:
        return Term(Column(test.get("column", str), levels=labels_of(test, "is")))
    return Term(Column(test.get("column", str)), above=test.get("above", float))


def read_column_term(section: Section, key: str) -> Term:
    """A term for which a constant would be a mistake, such as a column's position."""
    term = read_term(section, key)
    if term.column is None:
        raise section.error(key, "must be a column's name, in quotes, not a number.")
    return term


def read_features(section: Section, variables: Sequence[str]) -> dict[str, Term]:
    """What each variable multiplies: unless the section says otherwise, the column of its name."""
    stated = section.section("variables").allow(*variables)
    features = {}
    for name in variables:
        if name in stated:
            features[name] = read_term(stated, name)
        else:
            features[name] = Term() if name_key(name) in _INTERCEPT_NAMES else Term(Column(name))
    return features
