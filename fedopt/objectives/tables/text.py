"""Text as a table: its encoding, its lines and their cells."""

import codecs
import csv
import io
import re
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

from fedopt.errors import SetupError
from fedopt.objectives.tables.blocks import ROWS_PER_BLOCK, Block, Cells, Lines, in_blocks
from fedopt.objectives.tables.cells import Cell, name_key
from fedopt.objectives.tables.sheets import Sheet
from fedopt.support.settings import unicode_encoding

# A semicolon comes first, so that a single column may hold decimal commas. A space comes last,
# because it splits titles and names too.
_SEPARATORS = ";\t,| "
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850", "cp866", "koi8_r", "latin_1"),
)
_NOT_UTF_8 = re.compile("[\udc80-\udcff]")


@dataclass(frozen=True)
class TextSheet(Sheet):
    """`expected` has the keys of the words that the settings lead one to expect in the cells."""

    place: str
    data: bytes
    encoding: str
    expected: frozenset[str]
    separator: str = ""

    def blocks(self) -> Iterator[Block]:
        lines, row = self._lines(), 1
        while some := list(islice(lines, ROWS_PER_BLOCK)):
            text = _unquoted("".join(some), self.separator)
            if text is not None:
                yield Lines(text, row, self.separator)
                row += len(some)
            else:
                row = yield from self._split_with_care(some, lines, row)

    def _split_with_care(
        self, some: list[str], later: Iterator[str], first: int
    ) -> Generator[Block, None, int]:
        """Returns the next row's number. A quoted cell may run on into the `later` lines."""
        reader = _split(chain(some, later), self.separator)
        rows, row = [], first
        try:
            while reader.line_num < len(some):
                rows.append((row, next(reader)))
                row = first + reader.line_num
        except csv.Error as error:
            yield from in_blocks(rows)
            problem = f"a quotation mark is out of place ({error}). Close or remove it."
            raise self.error(row, problem) from None
        yield Cells(rows)
        return row

    def tidy(self, cell: Cell) -> Cell:
        text = str(cell).replace("\x1a", "")
        if text.isascii():
            return text.strip()
        if _NOT_UTF_8.search(text):
            text = self._in_a_code_page(text.encode(errors="surrogateescape"))
        return text.replace("\ufeff", "").strip()

    def is_quoted(self, row: int) -> bool:
        return next(islice(self._lines(), row - 1, None), "").startswith('"')

    def _lines(self) -> Iterator[str]:
        errors = "surrogateescape" if self.encoding.startswith("utf-8") else "replace"
        return io.TextIOWrapper(io.BytesIO(self.data), self.encoding, errors)

    def _in_a_code_page(self, cell: bytes) -> str:
        """The one in which the cell is an expected word. Digits are the same in all."""
        for code_page in _CODE_PAGES if self.expected else ():
            if name_key(text := cell.decode(code_page, "replace")) in self.expected:
                return text
        try:
            return cell.decode("cp1252")
        except UnicodeDecodeError:
            return cell.decode("latin_1")


@dataclass(frozen=True)
class SeparateLines(TextSheet):
    """Each line is split by itself, so that a stray quotation mark spoils no other.

    With a `width`, a line's separator is the first that gives it so many cells.
    """

    width: int = 0

    def blocks(self) -> Iterator[Block]:
        if not self.width:
            return super().blocks()
        return in_blocks(enumerate(map(self._fitted, self._lines()), 1))

    def _split_with_care(
        self, some: list[str], later: Iterator[str], first: int
    ) -> Generator[Block, None, int]:
        yield Cells([(row, _cells(line, self.separator)) for row, line in enumerate(some, first)])
        return first + len(some)

    def _fitted(self, line: str) -> list[Cell]:
        for separator in _SEPARATORS:
            cells = _cells(line, separator)
            if len(cells) >= self.width and not any(map(self.tidy, cells[self.width :])):
                return cells
        return [line]


def text_sheets(place: str, data: bytes, words: Sequence[str], isolated: bool) -> list[Sheet]:
    encoding = unicode_encoding(data[:8] if isolated else data)
    if not isolated and not _is_text(data, encoding):
        raise SetupError(f"{place} is damaged, or is not a table. Save it as CSV or xlsx.")
    expected = frozenset(name_key(word) for word in words if not word.isascii())
    kind = SeparateLines if isolated else TextSheet
    return [kind(place, data, encoding, expected, separator) for separator in _SEPARATORS]


def _is_text(data: bytes, encoding: str) -> bool:
    if encoding.startswith("utf-8"):
        return b"\0" not in data
    try:
        return "\0" not in codecs.decode(data, encoding)
    except UnicodeDecodeError:
        return False


def _unquoted(text: str, separator: str) -> str | None:
    """Lines less the quotes around plain cells; None if they take a CSV reader to split."""
    if separator == " ":
        return None
    if '"' not in text:
        return text
    parts = f"\n{text}\n".split('"')
    inside, outside = "".join(parts[1::2]), '"'.join(parts[::2]).replace("\n", separator)
    are_whole_cells = (
        outside.count(f'{separator}"') == outside.count(f'"{separator}') == len(parts) // 2
    )
    is_plain = len(parts) % 2 and are_whole_cells and separator not in inside and "\n" not in inside
    return text.replace('"', "") if is_plain else None


def _split(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.expandtabs().strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)


def _cells(line: str, separator: str) -> list[Any]:
    """A line that cannot be split is one cell."""
    line = line.removesuffix("\n")
    if '"' not in line:
        return line.split(None if separator == " " else separator)
    try:
        return list(next(_split([line], separator)))
    except csv.Error:
        return [line]
