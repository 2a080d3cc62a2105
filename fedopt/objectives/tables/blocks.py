"""A few thousand rows of a table, whose plain numbers are converted all at once."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import islice, repeat
from typing import TypeAlias

import numpy as np

from fedopt.objectives.tables.cells import YES_NO, Cell, plain_numbers
from fedopt.support.arrays import Floats

Row: TypeAlias = tuple[int, list[Cell]]
"""A row's number, as an editor or a spreadsheet shows it, and its cells."""

ROWS_PER_BLOCK = 2048


class Block(ABC):
    """`length` is every row's number of cells, or 0 if they differ. `text` holds all cells."""

    rows: Sequence[int]
    length: int
    text: str

    def __init__(self) -> None:
        self._converted: dict[tuple[tuple[int, ...], str], Floats] = {}

    @abstractmethod
    def cells(self, index: int) -> list[Cell]: ...

    @abstractmethod
    def column(self, position: int) -> Sequence[Cell]: ...

    def __iter__(self) -> Iterator[Row]:
        return ((row, self.cells(index)) for index, row in enumerate(self.rows))

    def pick(self, position: int, indices: Sequence[int]) -> list[Cell]:
        if len(indices) < len(self.rows) // 8:
            return [self.cells(index)[position] for index in indices]
        return list(map(self.column(position).__getitem__, indices))

    def numbers(self, positions: tuple[int, ...], marks: str) -> Floats:
        """A row of values for each position: NaN for a gap, inf where it takes a closer look."""
        if (positions, marks) not in self._converted:
            self._converted[positions, marks] = self._convert(positions, marks)
        return self._converted[positions, marks]

    def _convert(self, positions: Sequence[int], marks: str) -> Floats:
        columns = [plain_numbers(self.column(position), marks) for position in positions]
        return np.reshape(columns, (len(positions), len(self.rows)))


class Cells(Block):
    def __init__(self, rows: Sequence[Row]) -> None:
        super().__init__()
        self.rows, self._cells = zip(*rows, strict=True)
        self.length = _only(map(len, self._cells))
        self.text = "\n".join(map(_joined, self._cells))

    def cells(self, index: int) -> list[Cell]:
        return list(self._cells[index])

    def column(self, position: int) -> Sequence[Cell]:
        return self._columns[position]

    @cached_property
    def _columns(self) -> list[Sequence[Cell]]:
        return list(zip(*self._cells, strict=False))


class Lines(Block):
    """Lines of text without quotation marks. Most are never split by Python."""

    def __init__(self, text: str, first_row: int, separator: str) -> None:
        super().__init__()
        self.text, self._separator = text.removesuffix("\n"), separator
        self._lines = self.text.split("\n")
        self.rows = range(first_row, first_row + len(self._lines))
        self.length = _only(
            count + 1 for count in set(map(str.count, self._lines, repeat(separator)))
        )

    def cells(self, index: int) -> list[Cell]:
        return list(self._lines[index].split(self._separator))

    def column(self, position: int) -> Sequence[Cell]:
        return self._all_cells[position :: self.length]

    @cached_property
    def _all_cells(self) -> list[str]:
        return self.text.replace("\n", self._separator).split(self._separator)

    def _convert(self, positions: Sequence[int], marks: str) -> Floats:
        first = self.cells(0)
        places = [
            i for i, position in enumerate(positions) if str(first[position]).lower() not in YES_NO
        ]
        values = np.full((len(positions), len(self.rows)), np.inf)
        for lines in self._spelt_for_numpy(marks) if places and self.length > 1 else ():
            try:
                used = [positions[place] for place in places]
                read = np.loadtxt(lines, float, None, self._separator, usecols=used, ndmin=2)
            except ValueError:
                continue
            has_plus = "+" in self.text and re.search(r"(?i)\+[n?]", self.text) is not None
            is_signed_nan = np.isnan(read) & (np.signbit(read) | has_plus)
            values[places] = np.where(is_signed_nan, np.inf, read).T
            return values
        return super()._convert(positions, marks)

    def _spelt_for_numpy(self, marks: str) -> Iterator[list[str]]:
        """With decimal points, and nan for NA; if that is not enough, for empty cells too."""
        text, gap = self.text, self._separator
        if "," in marks and gap == ",":
            return
        if "," in marks:
            text = (text if "." in marks else text.replace(".", "!")).replace(",", ".")
        if "N" in text or "?" in text:
            text = text.replace("NA", "nan").replace("?", "nan")
        yield self._lines if text is self.text else text.split("\n")
        text = f"\n{text}\n"
        for before, after in ((gap, gap), (gap, gap), (gap, "\n"), ("\n", gap)):
            text = text.replace(before + after, f"{before}nan{after}")
        yield text[1:-1].split("\n")


def in_blocks(rows: Iterable[Row]) -> Iterator[Block]:
    remaining = iter(rows)
    while some := list(islice(remaining, ROWS_PER_BLOCK)):
        yield Cells(some)


def _only(lengths: Iterable[int]) -> int:
    distinct = set(lengths)
    return distinct.pop() if len(distinct) == 1 else 0


def _joined(cells: Sequence[Cell]) -> str:
    try:
        return "\t".join(cells)  # type: ignore[arg-type]
    except TypeError:  # A workbook's numbers.
        return "\t".join(cell for cell in cells if isinstance(cell, str))
