"""How the cells of one column become numbers."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fedopt.objectives.tables.blocks import Block
from fedopt.objectives.tables.cells import (
    MISSING,
    YES_NO,
    Cell,
    few,
    is_number,
    label,
    number,
)
from fedopt.objectives.tables.decimals import Decimals
from fedopt.objectives.tables.sheets import Sheet
from fedopt.support.arrays import Floats

UNREADABLE = math.inf
_LIKELY_CAUSES = {
    r"\d{4}-\d\d-\d\d.*|\d\d?[./]\d\d?[./]\d{2,4}": "is a date. Give a number, such as of days",
    r"[<>≤≥]=? ?-?[\d.,]+": "is a limit, not a value. Put the number to be used in its place",
    r"[$€£] ?-?[\d.,]+|-?[\d.,]+ ?([%$€£]|[a-zA-Zµ/]+)": "has a unit. Leave only the number",
}


@dataclass(frozen=True)
class Column:
    """A column and how to read it: as numbers, unless one of the following is given.

    Args:
        ones: 1 for these labels, and 0 for any other.
        levels: each level's labels. A cell becomes its level's index.
        is_id: each label gets a number of its own.
    """

    name: str
    ones: frozenset[str] | None = None
    levels: tuple[frozenset[str], ...] | None = None
    is_id: bool = False

    @property
    def is_numeric(self) -> bool:
        return self.ones is None and self.levels is None and not self.is_id

    @property
    def labels(self) -> frozenset[str]:
        return frozenset().union(self.ones or (), *self.levels or ())


class ColumnReader:
    """Gives NaN for a missing value. `seen` has the labels met, other than numbers as numbers."""

    def __init__(
        self, column: Column, sheet: Sheet, decimals: Decimals, missing: frozenset[str]
    ) -> None:
        self.column, self._sheet, self._decimals, self._missing = column, sheet, decimals, missing
        self.seen: dict[str, int] = {}
        self._labels = column.labels
        self._missing_numbers = [
            value for text in missing for mark in ".," if (value := number(text, mark)) is not None
        ]
        levels = list(enumerate(column.levels or ()))
        self._level_of: dict[Cell, int] = {text: i for i, texts in levels for text in texts}
        # T is the level "yes", and 0,5 the level 0.5, unless that fits two levels.
        meanings = {(_meaning(text), i) for i, texts in levels for text in texts}
        for meaning, index in meanings:
            if meaning is not None and sum(other == meaning for other, _ in meanings) == 1:
                self._level_of[meaning] = index

    def read(self, block: Block, position: int, plain: Floats | None) -> Floats:
        """For a column of numbers, `plain` has those that need no closer look."""
        if plain is None:
            return self._each(block.column(position))
        unsure, values = np.isinf(plain), plain.copy()
        for code in self._missing_numbers:
            unsure |= plain == code
        if unsure.any():
            values[unsure] = self._each(block.pick(position, np.flatnonzero(unsure).tolist()))
        return values

    def explain(self, cell: Cell, among: Sequence[Cell], category_fix: str) -> str:
        """Why a cell is unreadable, with advice that fits the cells around it."""
        cell = self._sheet.tidy(cell)
        if self.column.levels is not None:
            return (
                f"{cell!r} is not one of the levels {few(sorted(self._labels))}. Give your "
                f"spellings under [objective.levels], or add it to missing = [...]."
            )
        if is_number(cell):
            return self._decimals.misfit(cell)
        for pattern, cause in _LIKELY_CAUSES.items():
            if re.fullmatch(pattern, str(cell)):
                return f"{cell!r} {cause}."
        found = [c for c in dict.fromkeys(map(self._sheet.tidy, among)) if label(c) not in MISSING]
        if any(map(is_number, found)):
            return (
                f"{cell!r} is not a plain, finite number. Correct it, or add it to "
                "missing = [...] if it means no value."
            )
        fix = category_fix.format(column=self.column.name, value=cell)
        return f"{cell!r} is not a number, and the column holds {few(found)}. {fix}"

    def _each(self, cells: Sequence[Cell]) -> Floats:
        values = {cell: self._value(self._sheet.tidy(cell)) for cell in dict.fromkeys(cells)}
        return np.fromiter(map(values.__getitem__, cells), float, len(cells))

    def _value(self, cell: Cell) -> float:
        column, value = self.column, None
        if column.is_numeric:
            value = self._decimals.read(cell)
            if value is not None and not self._missing:
                return value
        text = label(cell)
        if text in self._missing or (text in MISSING and text not in self._labels):
            return math.nan
        if value is not None:
            return math.nan if label(value) in self._missing else value
        if column.is_numeric and text not in YES_NO:
            return UNREADABLE
        code = self.seen.setdefault(text, len(self.seen))
        if column.levels is not None:
            return self._level(text)
        if column.ones is not None:
            return float(text in column.ones)
        return float(code) if column.is_id else YES_NO[text]

    def _level(self, text: str) -> float:
        meaning = _meaning(text)
        key = text if text in self._level_of or meaning is None else meaning
        return self._level_of.get(key, UNREADABLE)


def _meaning(text: str) -> float | None:
    readings = {number(text, mark) for mark in ".,"} - {None}
    return YES_NO.get(text, readings.pop() if len(readings) == 1 else None)
