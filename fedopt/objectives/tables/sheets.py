"""A file seen as rows of cells: a workbook's sheet, or text split at one separator."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import chain, islice

from fedopt.errors import SetupError
from fedopt.objectives.tables.blocks import Block, Row
from fedopt.objectives.tables.cells import Cell

_HEAD_ROWS = 200


class Sheet(ABC):
    place: str
    separator: str | None = None

    @abstractmethod
    def blocks(self) -> Iterator[Block]:
        """All rows, empty ones too, and with cells that are still to be tidied."""

    def tidy(self, cell: Cell) -> Cell:
        return cell

    def is_quoted(self, row: int) -> bool:
        return False

    def why_empty(self, position: int, row: int) -> str | None:
        """What a cell is that has no value although a person sees one."""
        return None

    def where(self, row: int, column: str | None = None) -> str:
        return f"{self.place}, row {row}" + ("" if column is None else f", column {column!r}")

    def error(self, row: int, problem: str, column: str | None = None) -> SetupError:
        return SetupError(f"{self.where(row, column)}: {problem}")

    def tidy_rows(self) -> Iterator[Row]:
        for row, raw in chain.from_iterable(self.blocks()):
            cells = list(map(self.tidy, raw))
            if any(cell != "" for cell in cells):
                yield row, cells

    def head(self) -> list[Row]:
        """The first rows, as far as this separator can split them."""
        rows = []
        try:
            for row in islice(self.tidy_rows(), _HEAD_ROWS):
                rows.append(row)
        except SetupError:
            pass
        return rows
