"""A workbook's sheets, and the cells in them that only seem to have a value."""

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from xml.etree import ElementTree

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetVisibleEnum

from fedopt.errors import SetupError
from fedopt.objectives.tables.blocks import Block, in_blocks
from fedopt.objectives.tables.cells import label
from fedopt.objectives.tables.sheets import Sheet
from fedopt.support.settings import suggest

_UNCALCULATED = re.compile(
    rb'<c r="([A-Z]+)(\d+)"[^>]*><f(?:[^>]*/>|[^>]*>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)


@dataclass(frozen=True)
class _Page(Sheet):
    """Its cells start at the sheet's column number `left`, counted from 0."""

    place: str
    data: bytes
    page: CalamineSheet
    left: int

    def blocks(self) -> Iterator[Block]:
        return in_blocks(
            (row, [v if isinstance(v, float) else str(v).strip() for v in values[self.left :]])
            for row, values in enumerate(self._grid, 1)
        )

    def why_empty(self, position: int, row: int) -> str | None:
        column = self.left + position
        if any(left <= column <= right for left, right in self._merged.get(row, ())):
            return "a merged cell (unmerge it, and fill every row)"
        if (row, column) in self._uncalculated:
            return "a formula with no result (open the workbook in a spreadsheet, and save it)"
        return None

    @cached_property
    def _grid(self) -> Sequence[Sequence[object]]:
        return self.page.to_python(skip_empty_area=False)

    @cached_property
    def _merged(self) -> dict[int, list[tuple[int, int]]]:
        spans: dict[int, list[tuple[int, int]]] = {}
        for (top, left), (bottom, right) in self.page.merged_cell_ranges or ():
            for row in range(top, min(bottom + 1, len(self._grid))):
                spans.setdefault(row + 1, []).append((left, right))
        return spans

    @cached_property
    def _uncalculated(self) -> set[tuple[int, int]]:
        """Calamine gives results and no formulas, so this looks into an xlsx file itself."""
        try:
            found = _UNCALCULATED.findall(_sheet_xml(self.data, self.page.name))
        except (zipfile.BadZipFile, ElementTree.ParseError, KeyError):
            return set()
        return {(int(row), _column_number(letters)) for letters, row in found}


def workbook_sheets(place: str, data: bytes, name: str | None, isolated: bool) -> list[Sheet]:
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
        if name is not None:
            names = [other for other in book.sheet_names if label(other) == label(name)]
            if not names:
                raise SetupError(
                    f"{place} has no sheet {name!r}. {suggest(name, book.sheet_names)}"
                )
        pages = list(map(book.get_sheet_by_name, names))
    except CalamineError as error:
        raise SetupError(
            f"cannot open {place} as a workbook ({error}). Save it as xlsx or CSV, with no "
            "password."
        ) from None
    sheets: list[Sheet] = [
        _Page(f"{place}, sheet {page.name!r}", data, page, 0 if isolated else page.start[1])
        for page in pages
        if page.start is not None
    ]
    if not sheets:
        raise SetupError(f"{place} is empty. Export the table again.")
    return sheets


def _sheet_xml(data: bytes, name: str) -> bytes:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).findall(".//{*}sheet")
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        targets = {link.get("Id"): link.get("Target", "") for link in links}
        ids = {s.get("name"): v for s in sheets for k, v in s.items() if k.endswith("}id")}
        return archive.read("xl/" + targets[ids[name]].removeprefix("/xl/"))


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1])) - 1
