"""Reads the wanted columns of a table, and keeps account of the rows that are left out."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from fedopt.objectives.tables.blocks import Block
from fedopt.objectives.tables.cells import few, label, name_key
from fedopt.objectives.tables.columns import UNREADABLE, Column, ColumnReader
from fedopt.objectives.tables.decimals import Decimals
from fedopt.objectives.tables.files import open_sheets
from fedopt.objectives.tables.findings import Findings
from fedopt.objectives.tables.layout import Layout, find_layout
from fedopt.objectives.tables.rows import DataRows
from fedopt.support.arrays import Floats, Mask
from fedopt.support.settings import Section, suggest

FILE_KEYS = ("table", "sheet", "columns", "decimal", "missing", "skip_rows")


class Fixes(NamedTuple):
    """How the settings name another column, and make a category of {column} with its {value}."""

    other_column: str
    category: str


class Records:
    """The rows still kept: their numbers in the file, and their values, with NaN for none."""

    def __init__(
        self, section: Section, columns: Sequence[Column], *, isolated: bool, fixes: Fixes
    ) -> None:
        """If `isolated`, how a row is read depends on the settings, the header and it alone."""
        columns = list(dict.fromkeys(columns))
        missing = labels_of(section, "missing")
        self._layout = _locate(section, columns, missing, isolated, fixes.other_column)
        self.sheet = self._layout.sheet
        self.findings = Findings(self.sheet, isolated)
        numeric = {c.name: self._layout.positions[c.name] for c in columns if c.is_numeric}
        decimals = Decimals(_decimal_setting(section), self.findings, numeric)
        readers = [ColumnReader(column, self.sheet, decimals, missing) for column in columns]
        positions = tuple(numeric.values())
        data = DataRows(self._layout, self.findings, positions, _skipped(section, isolated))
        parts = [
            self._read(block, iter(block.numbers(positions, decimals.marks)), readers, fixes)
            for block in decimals.settled(data.blocks(decimals))
        ]
        rows, *values = np.concatenate([np.zeros((len(columns) + 1, 0)), *parts], axis=1)
        self.rows = rows.astype(np.int64)
        self.values = dict(zip(columns, values, strict=True))
        self.seen = {reader.column: list(reader.seen) for reader in readers}
        self._object_to_sum_row()

    def keep(self, kept: Mask) -> None:
        if not kept.all():
            self.rows = self.rows[kept]
            self.values = {column: values[kept] for column, values in self.values.items()}

    def drop_incomplete(self, columns: Iterable[Column]) -> None:
        kept = np.ones(len(self.rows), dtype=bool)
        for column in dict.fromkeys(columns):
            gaps = np.isnan(self.values[column])
            position, rows = self._layout.positions[column.name], self.rows[gaps].tolist()
            for cause, some in groupby(rows, partial(self.sheet.why_empty, position)):
                reason = f"no value in {column.name!r}" + (f", which is {cause}" if cause else "")
                self.findings.drop(some, reason)
            kept &= ~gaps
        self.keep(kept)

    def require(self, name: str, values: Floats, valid: Mask, rule: str) -> None:
        """Rejects the rows whose `values`, one for each row still kept, are not valid."""
        if not valid.all():
            problem = f"{values[~valid][0]:g} is not allowed. {rule}"
            reason = f"a value of {name!r} that is not allowed"
            self.findings.reject(self.rows[~valid].tolist(), reason, problem, name)
            self.keep(valid)

    def finish(self) -> None:
        """The last checks, and the party's log."""
        if not len(self.rows):
            reasons = "; ".join(self.findings.reasons()) or "it holds no data"
            self.findings.object(f"{self.sheet.place} has no complete row: {reasons}.")
        for column, values in self.values.items():
            other = np.isfinite(values) & (values != 0) & (values != 1)
            if column.is_numeric and self.seen[column] and other.any():
                self.findings.object(
                    f"{self.sheet.where(self.rows[other][0], column.name)}: {values[other][0]:g} "
                    f"is a number, but the column also holds {few(self.seen[column])}. Use one."
                )
        self.findings.tell_party(len(self.rows))

    def _read(
        self, block: Block, plain: Iterator[Floats], readers: Sequence[ColumnReader], fixes: Fixes
    ) -> Floats:
        """The rows' numbers, then each column's values; of the rows that can be read."""
        table = np.empty((1 + len(readers), len(block.rows)))
        table[0] = np.fromiter(block.rows, float, len(block.rows))
        for values, reader in zip(table[1:], readers, strict=True):
            name, position = reader.column.name, self._layout.positions[reader.column.name]
            values[:] = reader.read(
                block, position, next(plain) if reader.column.is_numeric else None
            )
            if places := np.flatnonzero(values == UNREADABLE).tolist():
                cells = block.column(position)
                problem = reader.explain(cells[places[0]], cells, fixes.category)
                rows = [block.rows[place] for place in places]
                self.findings.reject(rows, f"a bad value in {name!r}", problem, name)
        bad = table == UNREADABLE
        return table[:, ~bad.any(axis=0)] if bad.any() else table

    def _object_to_sum_row(self) -> None:
        """A spreadsheet's AutoSum leaves a last row that has no label."""
        numeric = [values for column, values in self.values.items() if column.is_numeric]
        with np.errstate(all="ignore"):
            are_sums = all(
                len(v) and math.isclose(v[-1], np.nansum(v[:-1]), rel_tol=1e-6) for v in numeric
            )
        if are_sums and any(len(np.unique(v[:-1])) > 3 and v[-1] for v in numeric):
            row = int(self.rows[-1])
            fix = "Delete it" if self.findings.isolated else f"Set skip_rows = [{row}]"
            problem = f"this is the sum of the rows above. {fix}, or move it up if it is a record."
            self.findings.object(f"{self.sheet.where(row)}: {problem}")


def labels_of(section: Section, key: str) -> frozenset[str]:
    """A setting that lists cell values, or gives just one."""
    values = section.values.get(key, [])
    values = values if isinstance(values, list) else [values]
    if not all(isinstance(value, str | int | float) for value in values):
        raise section.error(key, 'must list numbers or text, as in [-9, "unknown"].')
    return frozenset(map(label, values))


def _locate(
    section: Section, columns: Sequence[Column], missing: Iterable[str], isolated: bool, fix: str
) -> Layout:
    wanted = list(dict.fromkeys(column.name for column in columns))
    names = section.list_of("columns", str) if "columns" in section else []
    for name in wanted if names else ():
        if name_key(name) not in map(name_key, names):
            raise section.error("columns", f"does not list {name!r}. {suggest(name, names)}")
    words = [*wanted, *missing, *(text for column in columns for text in column.labels)]
    sheets = open_sheets(section.path("table"), words, section.get("sheet", str, None), isolated)
    return find_layout(sheets, wanted, names, isolated, fix)


def _decimal_setting(section: Section) -> str | None:
    decimal = section.get("decimal", str, None)
    if decimal not in (None, ".", ","):
        raise section.error("decimal", 'must be "." or ",".')
    return decimal


def _skipped(section: Section, isolated: bool) -> frozenset[int]:
    skipped = frozenset(section.list_of("skip_rows", int) if "skip_rows" in section else ())
    if skipped and isolated:
        raise section.error(
            "skip_rows",
            "one more row would renumber the others, which Gaussian privacy does not allow. "
            "Delete those rows from the file. Broken ones are dropped in any case.",
        )
    return skipped
