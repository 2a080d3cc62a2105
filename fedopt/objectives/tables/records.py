"""Reads the complete records of a table, and tells the party which rows it left out."""

import logging
import math
import re
from array import array
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from fedopt.errors import SetupError
from fedopt.objectives.logs import log
from fedopt.objectives.tables.cells import MISSING, YES_NO, Cell, is_number, label, name_key, number
from fedopt.objectives.tables.sheets import Layout, Row, Sheet, find_layout, open_sheets
from fedopt.support.arrays import Floats
from fedopt.support.settings import Section, suggest

FILE_KEYS = ("table", "sheet", "columns", "decimal", "missing", "skip_rows")
_RECORD = re.compile(r"\d[,;\t|] ?-?\d")
_MEASUREMENT = re.compile(r"[<>≤≥~]? ?-?\d[\d.,]*(%| |$)")  # Such as <0.5 or 12 kg.
_SUMMARY_LABELS = frozenset(
    {"total", "totals", "subtotal", "grand total", "sum", "mean", "average", "summe", "gesamt"}
)


@dataclass(frozen=True)
class Column:
    """A column and how to read it: as numbers, as 1 where it has one of `levels`, or as ids."""

    name: str
    levels: frozenset[str] | None = None
    is_id: bool = False

    @property
    def is_numeric(self) -> bool:
        return self.levels is None and not self.is_id


@dataclass(frozen=True)
class Records:
    sheet: Sheet
    rows: NDArray[np.int64]
    values: dict[Column, Floats]

    def require(self, column: Column, valid: NDArray[np.bool_], rule: str) -> None:
        if not valid.all():
            first = int(np.argmin(valid))
            problem = f"{self.values[column][first]:g} is not allowed. {rule}"
            raise self.sheet.error(int(self.rows[first]), problem, column.name)


def labels_of(section: Section, key: str) -> frozenset[str]:
    """A setting that lists cell values, or gives just one."""
    values = section.values.get(key, [])
    values = values if isinstance(values, list) else [values]
    if not all(isinstance(value, str | int | float) for value in values):
        raise section.error(key, 'must list numbers or text, as in [-9, "unknown"].')
    return frozenset(map(label, values))


def read_records(section: Section, columns: Sequence[Column]) -> Records:
    """The rows of the section's table that have a value in each of these columns."""
    columns = list(dict.fromkeys(columns))
    reader = _Reader(section, _locate(section, columns), columns)
    every = reader.read()
    _refuse_sum_row(every)
    records = reader.complete(every)
    reader.tell_party(records)
    return records


def _locate(section: Section, columns: Sequence[Column]) -> Layout:
    wanted = list(dict.fromkeys(column.name for column in columns))
    names = section.list_of("columns", str) if "columns" in section else []
    for name in wanted if names else ():
        if name_key(name) not in map(name_key, names):
            raise section.error("columns", f"does not list {name!r}. {suggest(name, names)}")
    words = [*wanted, *labels_of(section, "missing")]
    words += [level for column in columns for level in column.levels or ()]
    sheets = open_sheets(section.path("table"), words, section.get("sheet", str, None))
    return find_layout(sheets, wanted, names)


class _Reader:
    def __init__(self, section: Section, layout: Layout, columns: Sequence[Column]) -> None:
        self.layout = layout
        self.sheet = layout.sheet
        self.columns = columns
        self.numeric = {c.name: layout.positions[c.name] for c in columns if c.is_numeric}
        self.missing = labels_of(section, "missing")
        self.skipped = set(section.list_of("skip_rows", int) if "skip_rows" in section else ())
        self.dropped: dict[str, list[int]] = defaultdict(list)
        self.seen: dict[Column, dict[str, int]] = {column: {} for column in columns}
        if "decimal" in section:
            self.decimal, self.decimal_source = section.get("decimal", str), "the setting"
            if self.decimal not in (".", ","):
                raise section.error("decimal", 'must be "." or ",".')
        else:
            self.decimal, self.decimal_source = self._find_decimal()

    def read(self) -> Records:
        """Every row of data, with NaN for its missing values."""
        self.dropped.clear()
        parsers = [
            (c.name, self.layout.positions[c.name], lru_cache(1024)(partial(self._value, c)))
            for c in self.columns
        ]
        rows, flat = array("q"), array("d")
        for row, cells in self._data_rows():
            rows.append(row)
            for name, position, parse in parsers:
                value = parse(cells[position])
                if value is None:
                    raise self._not_a_number(row, name, cells[position])
                flat.append(value)
        by_column = np.asarray(flat).reshape(-1, len(self.columns)).T
        return Records(self.sheet, np.array(rows), dict(zip(self.columns, by_column, strict=True)))

    def complete(self, every: Records) -> Records:
        kept = np.ones(len(every.rows), dtype=bool)
        for column, values in every.values.items():
            if (gaps := np.isnan(values)).any():
                self.dropped[f"no value in {column.name!r}"] = every.rows[gaps].tolist()
                kept &= ~gaps
        if not kept.any():
            reasons = "; ".join(self._reasons()) or "it holds no data"
            raise SetupError(f"{self.sheet.place} has no complete row: {reasons}.")
        columns = {column: values[kept] for column, values in every.values.items()}
        records = Records(self.sheet, every.rows[kept], columns)
        self._refuse_words_among_numbers(records)
        return records

    def tell_party(self, records: Records) -> None:
        dropped = len(set().union(*self.dropped.values()))
        log.info("%s: %d rows used, %d dropped", self.sheet.place, len(records.rows), dropped)
        for reason in self._reasons():
            log.info("  %s", reason)
        for column, seen in self.seen.items():
            if column.levels is not None:
                ones = [text for text in seen if text in column.levels]
                zeros = [text for text in seen if text not in column.levels]
                level = logging.INFO if ones else logging.WARNING
                log.log(level, "  %r is 1 for %s; 0 for %s", column.name, _few(ones), _few(zeros))

    def _reasons(self) -> list[str]:
        return [
            f"{reason}: row {rows[0]}" if len(rows) == 1 else f"{reason}: rows {_few(rows)}"
            for reason, rows in self.dropped.items()
        ]

    def _data_rows(self) -> Iterator[Row]:
        first: Row | None = None
        for row, cells in self.sheet.rows():
            if row <= self.layout.header_row:
                continue
            if reason := self._why_not_data(row, cells, at_top=first is None):
                self.dropped[reason].append(row)
                continue
            first = first or (row, cells)
            self._check_shape(row, cells, first)
            yield row, cells

    def _why_not_data(self, row: int, cells: list[Cell], at_top: bool) -> str | None:
        if row in self.skipped:
            return "listed in skip_rows"
        if cells == self.layout.header:
            return "the header again"
        short = len(cells) < len(self.layout.header)
        if short or len(self.layout.positions) > 1:
            filled = [cell for cell in cells if cell != ""]
            # One cell may also be a whole record, written with another separator.
            if len(filled) == 1 and not _is_value(filled[0]) and not _RECORD.search(str(filled[0])):
                return "a note"
        if short and str(cells[0]).startswith("#"):
            return "a note"
        if at_top and not short and not any(map(_is_value, cells)):
            texts = [
                text for i in self.numeric.values() if (text := label(cells[i])) not in MISSING
            ]
            if texts and not any(map(_MEASUREMENT.match, texts)):
                return "units or names, not values"
        return None

    def _check_shape(self, row: int, cells: list[Cell], first: Row) -> None:
        """A row of another length may have its values under the wrong names."""
        header = self.layout.header
        named = len(header)
        while header[named - 1] == "":
            named -= 1
        if len(cells) < named or any(cell != "" for cell in cells[len(header) :]):
            source = "the header has" if self.layout.header_row else "`columns` lists"
            expected = f"{source} {named}"
        elif len(cells) != len(first[1]):
            expected = f"row {first[0]} has {len(first[1])}"
        else:
            self._refuse_summary(row, cells)
            return
        raise self.sheet.error(
            row,
            f"{len(cells)} cells, but {expected}. Look for a missing separator, or for one "
            f"inside a value that has no quotes. To leave the row out, set skip_rows = [{row}].",
        )

    def _refuse_summary(self, row: int, cells: list[Cell]) -> None:
        position, text = next((i, cell) for i, cell in enumerate(cells) if cell != "")
        is_summary = isinstance(text, str) and text.casefold().rstrip(":") in _SUMMARY_LABELS
        if is_summary and position not in self.layout.positions.values():
            raise self.sheet.error(
                row,
                f"{text!r} looks like a summary, not a record. Set skip_rows = [{row}], "
                "or reword that cell if it is a record.",
            )

    def _find_decimal(self) -> tuple[str, str]:
        """The mark of the first number that only one mark can explain, and where that is."""
        doubt = None
        for row, cells in self._data_rows():
            for name, position in self.numeric.items():
                cell = cells[position]
                if isinstance(cell, float) or ("." not in cell and "," not in cell):
                    continue
                with_point, with_comma = number(cell, "."), number(cell, ",")
                if (with_point is None) != (with_comma is None):
                    return "," if with_point is None else ".", f"row {row}, column {name!r}"
                # Where commas separate the cells, 1.234 has a decimal point.
                if with_point != with_comma and ("," in cell or self.sheet.separator != ","):
                    doubt = doubt or self.sheet.error(
                        row,
                        f"{cell!r} may be {with_point:g} or {with_comma:g}. "
                        'Set decimal = "." or decimal = ",".',
                        name,
                    )
        if doubt:
            raise doubt
        return ".", "the default"

    def _value(self, column: Column, cell: Cell) -> float | None:
        """NaN for a missing value, and None for text where a number must be."""
        if column.is_numeric and not self.missing:
            value = number(cell, self.decimal)
            if value is not None:
                return value
        text, seen = label(cell), self.seen[column]
        if text in self.missing or (text in MISSING and text not in (column.levels or ())):
            return math.nan
        if column.is_numeric and text not in YES_NO:
            value = number(cell, self.decimal)
            return math.nan if value is not None and label(value) in self.missing else value
        code = seen.setdefault(text, len(seen))
        if column.levels is not None:
            return float(text in column.levels)
        return float(code) if column.is_id else YES_NO[text]

    def _not_a_number(self, row: int, name: str, cell: Cell) -> SetupError:
        if is_number(cell):
            problem = (
                f"{cell!r} does not fit the decimal mark {self.decimal!r} of "
                f"{self.decimal_source}. Use one mark throughout."
            )
        else:
            problem = (
                f"{cell!r} is not a plain, finite number. Correct it; or add it to missing = [...] "
                f'if it means no value; for a category, use {{ column = "{name}", is = [...] }}.'
            )
        return self.sheet.error(row, problem, name)

    def _refuse_words_among_numbers(self, records: Records) -> None:
        for column, values in records.values.items():
            if column.is_numeric and self.seen[column]:
                rule = (
                    f"The column also holds {_few(list(self.seen[column]))}: use only yes and no."
                )
                records.require(column, (values == 0) | (values == 1), rule)


def _refuse_sum_row(records: Records) -> None:
    """A spreadsheet's AutoSum leaves a last row that has no label."""
    numeric = [values for column, values in records.values.items() if column.is_numeric]
    varied = any(len(np.unique(values[:-1])) > 3 and values[-1] for values in numeric)
    if varied and all(math.isclose(v[-1], np.nansum(v[:-1]), rel_tol=1e-6) for v in numeric):
        row = int(records.rows[-1])
        problem = f"this is the sum of the rows above. Set skip_rows = [{row}], or move it up."
        raise records.sheet.error(row, problem)


def _is_value(cell: Cell) -> bool:
    return is_number(cell) or label(cell) in YES_NO


def _few(items: Sequence[object]) -> str:
    shown = ", ".join(map(repr, items[:8])) or "no row"
    return shown if len(items) <= 8 else f"{shown}, ... ({len(items)} in all)"
