"""How a setting names a number for each record: a column, a test on a column, or a constant."""

import logging
import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from fedopt.objectives.logs import log
from fedopt.objectives.tables.cells import few, is_number, name_key
from fedopt.objectives.tables.columns import Column
from fedopt.objectives.tables.objective import person_column
from fedopt.objectives.tables.policy import two_valued
from fedopt.objectives.tables.records import Fixes, Records, labels_of
from fedopt.support.arrays import Floats
from fedopt.support.settings import Section

_INTERCEPT_NAMES = frozenset({"intercept", "(intercept)", "const", "constant"})
_FIXES = Fixes(
    other_column='To give a variable another column, write variable = "column" under '
    "[objective.variables].",
    category='For a category, use {{ column = "{column}", is = ["{value}"] }} in its place.',
)


@dataclass(frozen=True)
class Term:
    column: Column | None = None
    above: float | None = None
    constant: float = 1.0

    @property
    def name(self) -> str:
        return "" if self.column is None else self.column.name

    def values(self, records: Records) -> Floats:
        if self.column is None:
            return np.full(len(records.rows), self.constant)
        values: Floats = records.values[self.column]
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
        return Term(Column(test.get("column", str), ones=labels_of(test, "is")))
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


def complete_records(section: Section, terms: Iterable[Term], per_record: bool) -> Records:
    columns = [term.column for term in terms if term.column is not None]
    columns += person_column(section, per_record)
    records = Records(section, columns, isolated=per_record, fixes=_FIXES)
    records.drop_incomplete(columns)
    return records


def categories(records: Records, terms: Collection[Term]) -> dict[str, Floats]:
    """The groups that the terms can tell apart in each column, where those are few."""
    groups: dict[str, Floats] = {}
    for term in terms:
        for name, values in two_valued({term.name: term.values(records)}).items():
            codes = 2 * groups.get(name, 0) + (values == values[0])
            groups[name] = np.unique(codes, return_inverse=True)[1].astype(float)
    return groups


def tell_coding(records: Records) -> None:
    """Shows what each `is` matched, and objects where this table seems to spell it otherwise."""
    for column, seen in records.seen.items():
        if column.ones is None:
            continue
        ones = [text for text in seen if text in column.ones]
        zeros = [text for text in seen if text not in column.ones]
        level = logging.INFO if ones else logging.WARNING
        log.log(level, "  %r is 1 for %s; 0 for %s", column.name, few(ones), few(zeros))
        named = {t for other in records.seen if other.name == column.name for t in other.labels}
        unnamed = [text for text in seen if text not in named]
        alike = any(_are_alike(text, wanted) for text in unnamed for wanted in column.ones)
        if not ones and (alike or len(unnamed) == len(seen) == 2):
            records.findings.object(
                f"{records.sheet.place}: no row has {few(sorted(column.ones))} in "
                f"{column.name!r}, which holds {few(seen)}. Put this table's spelling in "
                "is = [...]; or, if it has no such row, set that variable to 0."
            )


def _are_alike(text: str, other: str) -> bool:
    return not is_number(text) and (text.startswith(other) or other.startswith(text))
