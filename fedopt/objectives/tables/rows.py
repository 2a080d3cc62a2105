"""Tells a table's rows of data from its notes, units, repeated headers and broken lines."""

import re
from collections.abc import Collection, Iterator

import numpy as np

from fedopt.objectives.tables.blocks import Block, in_blocks
from fedopt.objectives.tables.cells import MISSING, YES_NO, Cell, is_number, label
from fedopt.objectives.tables.decimals import Decimals
from fedopt.objectives.tables.findings import Findings
from fedopt.objectives.tables.layout import Layout

_RECORD = re.compile(r"\d[,;\t|] ?-?\d")
_MEASUREMENT = re.compile(r"[<>≤≥~]? ?-?\d[\d.,]*(%| |$)")  # Such as <0.5 or 12 kg.
_SUMMARY_LABELS = frozenset(
    {"total", "totals", "subtotal", "grand total", "sum", "mean", "average", "summe", "gesamt"}
)
_SUMMARY_WORDS = [a for a in _SUMMARY_LABELS if sum(b in a for b in _SUMMARY_LABELS) == 1]


class DataRows:
    """`numeric` has the positions of the columns that must hold numbers."""

    def __init__(
        self, layout: Layout, findings: Findings, numeric: tuple[int, ...], skipped: Collection[int]
    ) -> None:
        self._layout, self._findings = layout, findings
        self._numeric, self._skipped = numeric, skipped
        self._header = list(layout.header)
        self._named = max(i for i, name in enumerate(self._header, 1) if name != "")
        self._first: tuple[int, int] | None = None  # The first row of data, and its length.
        self._usual_length = -1
        # R's write.table quotes its header, and gives the column of row names no name.
        sheet, row = layout.sheet, layout.header_row
        self._may_have_names = row > 0 and sheet.separator != "," and sheet.is_quoted(row)

    def blocks(self, decimals: Decimals) -> Iterator[Block]:
        sheet, top = self._layout.sheet, self._layout.header_row
        for block in sheet.blocks():
            if self._is_all_data(block, decimals.marks):
                yield block
                continue
            tidied = ((row, list(map(sheet.tidy, cells))) for row, cells in block if row > top)
            yield from in_blocks(
                (row, kept) for row, cells in tidied if (kept := self._examine(row, cells))
            )

    def _is_all_data(self, block: Block, marks: str) -> bool:
        """A short cut, which must pass no row that `_examine` would drop or change."""
        if block.length != self._usual_length or any(row in block.rows for row in self._skipped):
            return False
        if any(any(block.column(extra)) for extra in range(len(self._header), block.length)):
            return False
        letters = block.text.encode(errors="ignore").translate(None, b"0123456789.,;-\t\n\x1a")
        text = letters.decode().replace("\ufeff", "").casefold()
        if any(word in text for word in _SUMMARY_WORDS):
            return False
        # A row with a number where one belongs is no note, header or empty row.
        has_number = np.isfinite(block.numbers(self._numeric, marks)).any(axis=0)
        return bool(has_number.all()) and not any(is_number(self._header[i]) for i in self._numeric)

    def _examine(self, row: int, cells: list[Cell]) -> list[Cell] | None:
        if all(cell == "" for cell in cells):
            return None
        if what := self._other_than_data(row, cells):
            self._findings.ignore(row, what)
            return None
        length = len(cells)
        if self._may_have_names and length == len(self._header) + 1 and cells[-1] != "":
            cells = cells[1:]
        elif not self._check_length(row, cells):
            return None
        elif length >= len(self._header):
            self._usual_length = length
        if not self._findings.isolated:
            self._first = self._first or (row, length)
            if length != self._first[1]:
                self._reject_length(row, length, "row {} has {}".format(*self._first))
        return cells if self._check_no_summary(row, cells) else None

    def _other_than_data(self, row: int, cells: list[Cell]) -> str | None:
        if row in self._skipped:
            return "listed in skip_rows"
        if cells == self._header:
            return "the header again"
        short = len(cells) < len(self._header)
        if short or len(self._layout.positions) > 1:
            filled = [cell for cell in cells if cell != ""]
            # One cell may also be a whole record, written with another separator.
            if len(filled) == 1 and not _is_value(filled[0]) and not _RECORD.search(str(filled[0])):
                return "a note"
        if short and str(cells[0]).startswith("#"):
            return "a note"
        at_top = self._first is None and not self._findings.isolated
        return (
            "units or names, not values" if at_top and not short and self._is_units(cells) else None
        )

    def _is_units(self, cells: list[Cell]) -> bool:
        texts = [text for i in self._numeric if (text := label(cells[i])) not in MISSING]
        # T and F are also tonnes and Fahrenheit, so they alone make no row of values.
        has_value = any(_is_value(cell) and label(cell) not in ("t", "f") for cell in cells)
        are_values = all(text in YES_NO for text in texts) or any(map(_MEASUREMENT.match, texts))
        return not has_value and not are_values

    def _check_length(self, row: int, cells: list[Cell]) -> bool:
        """A row of another length may have its values under the wrong names."""
        extra = cells[len(self._header) :]
        # Alone, a row cannot show whether it ends with a separator or begins with a name.
        doubtful = bool(extra) and self._may_have_names and self._findings.isolated
        if len(cells) >= self._named and not doubtful and all(cell == "" for cell in extra):
            return True
        source = "the header has" if self._layout.header_row else "`columns` lists"
        self._reject_length(row, len(cells), f"{source} {self._named}")
        return False

    def _reject_length(self, row: int, length: int, expected: str) -> None:
        problem = (
            f"{length} cells, but {expected}. Look for a missing separator or quotation mark, or "
            f"for a separator inside a value that has no quotes. {self._how_to_skip(row)}"
        )
        if length == len(self._header) + 1 and self._layout.header_row and self._first is None:
            problem += (
                " If each row starts with a name that the header lacks, list the header after a "
                f'name for it: columns = ["row", "{self._header[0]}", ...].'
            )
        self._findings.reject([row], "too many or too few cells", problem)

    def _check_no_summary(self, row: int, cells: list[Cell]) -> bool:
        position, text = next((i, cell) for i, cell in enumerate(cells) if cell != "")
        is_summary = isinstance(text, str) and text.casefold().rstrip(":") in _SUMMARY_LABELS
        if not is_summary or position in self._layout.positions.values():
            return True
        problem = f"{text!r} looks like a summary. Reword that cell if the row is a record."
        self._findings.reject([row], "a summary", f"{problem} {self._how_to_skip(row)}")
        return False

    def _how_to_skip(self, row: int) -> str:
        return "" if self._findings.isolated else f"To leave it out, set skip_rows = [{row}]."


def _is_value(cell: Cell) -> bool:
    return is_number(cell) or label(cell) in YES_NO
