"""Which mark is a table's decimal one: by the setting, by the file, or cell by cell."""

from collections.abc import Iterator, Mapping

from fedopt.objectives.tables.blocks import Block, Lines
from fedopt.objectives.tables.cells import Cell, number
from fedopt.objectives.tables.findings import Findings


class Decimals:
    """The file's mark is that of its first number that only one mark can explain.

    Isolated rows must not follow another row's mark. Each of their cells takes the mark that
    explains it, and where both do, as in 1.234, the one that it has.
    """

    def __init__(self, setting: str | None, findings: Findings, numeric: Mapping[str, int]) -> None:
        self._findings, self._sheet, self._numeric = findings, findings.sheet, numeric
        self._by_cell = setting is None and findings.isolated
        self._mark, self._source = setting, "the setting"
        self._doubts: dict[str, str] = {}  # For each mark, a cell in which it may be thousands.

    @property
    def marks(self) -> str:
        """Those that a cell may have, the preferred one first."""
        if not self._by_cell:
            return self._mark or "."
        return "." if self._sheet.separator == "," else ",."

    def read(self, cell: Cell) -> float | None:
        if not self._by_cell:
            return number(cell, self.marks)
        first, second = ",." if "," in str(cell) and "," in self.marks else ".,"
        value = number(cell, first)
        return number(cell, second) if value is None else value

    def misfit(self, cell: Cell) -> str:
        return (
            f"{cell!r} does not fit the decimal mark {self.marks!r} of {self._source}. "
            "Use one mark throughout."
        )

    def settled(self, blocks: Iterator[Block]) -> Iterator[Block]:
        """The same blocks, each held back until it is known how to read it."""
        waiting = []
        for block in blocks:
            waiting.append(block)
            if self._mark is None or self._by_cell:
                self._look_at(block)
            if self._mark or self._by_cell or not self._doubts:
                yield from waiting
                waiting.clear()
        for mark, doubt in self._doubts.items():
            if self._mark is None or (self._by_cell and mark != self._mark):
                self._findings.object(f'{doubt} Set decimal = "." or decimal = ",".')

    def _look_at(self, block: Block) -> None:
        open_marks = {".", ","} - {self._mark} - (self._doubts.keys() if self._mark else set())
        if isinstance(block, Lines):
            open_marks -= {self._sheet.separator}
        if not any(mark in block.text for mark in open_marks):
            return
        columns = {name: block.column(position) for name, position in self._numeric.items()}
        texts = {name: "".join(map(str, cells)) for name, cells in columns.items()}
        names = [name for name, text in texts.items() if any(mark in text for mark in open_marks)]
        was_open = self._mark is None
        for index, row in enumerate(block.rows if names else ()):
            for name in names:
                self._note(self._sheet.tidy(columns[name][index]), row, name)
            if was_open and self._mark:
                return self._look_at(block) if self._by_cell else None
        # Where commas separate the cells, 1.234 has a decimal point.
        if names and self._sheet.separator == "," and not self._mark and not self._doubts:
            self._mark, self._source = ".", "the rows above"

    def _note(self, cell: Cell, row: int, name: str) -> None:
        if isinstance(cell, float) or ("." not in cell and "," not in cell):
            return
        with_point, with_comma = number(cell, "."), number(cell, ",")
        if (with_point is None) != (with_comma is None):
            if self._mark is None:
                self._mark = "," if with_point is None else "."
                self._source = f"row {row}, column {name!r}"
        elif with_point != with_comma and ("," in cell or self._sheet.separator != ","):
            doubt = f"{cell!r} may be {with_point:g} or {with_comma:g}."
            taken = "," if "," in cell and self._sheet.separator != "," else "."
            self._doubts.setdefault(taken, f"{self._sheet.where(row, name)}: {doubt}")
