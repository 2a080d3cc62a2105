"""Opens a text table or a workbook, and finds the table's header and rows in it."""

import csv
import io
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TypeAlias

from fedopt.errors import SetupError
from fedopt.objectives.tables.cells import Cell, is_number, label, name_key
from fedopt.support.settings import suggest, unicode_encoding

Row: TypeAlias = tuple[int, list[Cell]]
"""A row's number, as an editor or a spreadsheet shows it, and its cells."""

_HEAD_ROWS = 200
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# A semicolon comes first, so that a single column may hold decimal commas. A space comes last,
# because it splits titles and names too.
_SEPARATORS = ";\t,| "
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850", "cp866", "koi8_r", "latin_1"),
)


@dataclass(frozen=True)
class Sheet:
    """One way to see a file as rows: a workbook's sheet, or text split at one separator."""

    place: str
    rows: Callable[[], Iterator[Row]]
    separator: str | None = None

    def error(self, row: int, problem: str, column: str | None = None) -> SetupError:
        cell = f"row {row}" if column is None else f"row {row}, column {column!r}"
        return SetupError(f"{self.place}, {cell}: {problem}")

    def head(self) -> list[Row]:
        """The first rows, as far as this separator can split them."""
        rows = []
        try:
            for row in islice(self.rows(), _HEAD_ROWS):
                rows.append(row)
        except SetupError:
            pass
        return rows


@dataclass(frozen=True)
class Layout:
    """Where a table lies. Without a header in the file, `header_row` is 0."""

    sheet: Sheet
    header_row: int
    header: Sequence[Cell]
    positions: dict[str, int]


def open_sheets(path: Path, words: Sequence[str], sheet_name: str | None) -> list[Sheet]:
    """Every view of the file that might hold the table. `words` are expected to be in it."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise SetupError(f"cannot read {path}: {error.strerror}. Check the path.") from None
    if data.startswith(_WORKBOOK_MARKS):
        return _workbook_sheets(path, data, sheet_name)
    encoding = _encoding(path, data, words)
    return [
        Sheet(str(path), partial(_text_rows, path, data, encoding, separator), separator)
        for separator in _SEPARATORS
    ]


def find_layout(sheets: Sequence[Sheet], wanted: Sequence[str], names: Sequence[str]) -> Layout:
    """The table with the wanted columns. `names` stand in for a header that the file lacks."""
    layouts = [layout for sheet in sheets if (layout := _under_header(sheet, wanted))]
    if not layouts and names:
        layouts = _without_header(sheets, wanted, names)
    if not layouts:
        raise _no_header_error(sheets, wanted)
    if len(layouts) > 1 and layouts[0].sheet.separator is None:
        raise SetupError(
            f"{layouts[0].sheet.place} and {layouts[1].sheet.place} both have the columns. "
            'Choose one with sheet = "name".'
        )
    return layouts[0]


def _workbook_sheets(path: Path, data: bytes, sheet_name: str | None) -> list[Sheet]:
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
        if sheet_name is not None:
            names = [name for name in book.sheet_names if label(name) == label(sheet_name)]
            if not names:
                hint = suggest(sheet_name, book.sheet_names)
                raise SetupError(f"{path} has no sheet {sheet_name!r}. {hint}")
        pages = [book.get_sheet_by_name(name) for name in names]
    except CalamineError as error:
        raise SetupError(
            f"cannot open {path} as a workbook ({error}). Save it as xlsx or CSV, with no password."
        ) from None
    return [
        Sheet(
            f"{path}, sheet {page.name!r}",
            partial(_workbook_rows, page.to_python(), page.start[0] + 1),
        )
        for page in pages
        if page.start is not None
    ] or [Sheet(str(path), partial(_workbook_rows, [], 1))]


def _workbook_rows(grid: Sequence[Sequence[object]], first: int) -> Iterator[Row]:
    for row, values in enumerate(grid, first):
        cells = [v if isinstance(v, float) else str(v).strip() for v in values]
        if any(cell != "" for cell in cells):
            yield row, cells


def _encoding(path: Path, data: bytes, words: Sequence[str]) -> str:
    """Digits are the same in all code pages, so the right one is that which shows our words."""
    encoding = unicode_encoding(data)
    text = _decoded(data, encoding)
    if (text is None and encoding != "utf-8") or "\0" in (text or data[:4096].decode("latin_1")):
        raise SetupError(f"{path} is damaged, or is not a table. Save it as CSV or xlsx.")
    if text is not None:
        return encoding
    keys = [name_key(word) for word in words if not word.isascii()]
    telling = b"\n".join(islice((ln for ln in data.splitlines() if not ln.isascii()), 5000))

    def words_shown(code_page: str) -> int:
        text = _decoded(telling, code_page)
        if text is None or _decoded(data, code_page) is None:
            return -1
        return sum(map(name_key(text).__contains__, keys))

    return max(_CODE_PAGES, key=words_shown)


def _decoded(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return None


def _text_rows(path: Path, data: bytes, encoding: str, separator: str) -> Iterator[Row]:
    lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(data), encoding)
    if separator == " ":
        lines = (line.expandtabs().strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    row = 1
    try:
        for fields in reader:
            cells: list[Cell] = [field.strip().strip("\ufeff\x1a") for field in fields]
            if any(cells):
                yield row, cells
            row = reader.line_num + 1
    except csv.Error as error:
        raise SetupError(
            f"{path}, row {row}: a quotation mark is out of place ({error}). Close or remove it."
        ) from None


def _under_header(sheet: Sheet, wanted: Sequence[str]) -> Layout | None:
    keys = {name_key(name) for name in wanted}
    for row, cells in sheet.head():
        if keys <= set(map(name_key, cells)):
            return Layout(sheet, row, cells, _positions(sheet, row, cells, wanted))
    return None


def _positions(
    sheet: Sheet, row: int, header: Sequence[Cell], wanted: Sequence[str]
) -> dict[str, int]:
    """Each wanted column's index. Names that only spelling tells apart must match exactly."""
    namesakes = Counter(map(name_key, wanted))
    positions = {}
    for name in wanted:
        near = [i for i, cell in enumerate(header) if name_key(cell) == name_key(name)]
        if len(near) > 1 or namesakes[name_key(name)] > 1:
            near = [i for i in near if header[i] == name]
        if len(near) != 1:
            problem = "this name does not single out one column. Give each its own name."
            raise sheet.error(row, problem, name)
        positions[name] = near[0]
    return positions


def _without_header(
    sheets: Sequence[Sheet], wanted: Sequence[str], names: Sequence[str]
) -> list[Layout]:
    """The views with the most numbers in them; the rows' lengths are checked later."""
    counts = [
        sum(
            is_number(cell)
            for _, cells in sheet.head()
            if len(cells) >= len(names)
            for cell in cells
        )
        for sheet in sheets
    ]
    if not any(counts):
        counts = [sum(is_number(c) for _, cells in s.head() for c in cells) for s in sheets]
    is_text = sheets[0].separator is not None
    return [
        Layout(sheet, 0, names, _positions(sheet, 1, names, wanted))
        for sheet, count in zip(sheets, counts, strict=True)
        if count == max(counts) or (count and not is_text)
    ]


def _no_header_error(sheets: Sequence[Sheet], wanted: Sequence[str]) -> SetupError:
    """Explains what the likeliest header lacks."""
    keys = {name_key(name) for name in wanted}
    rows = [(sheet, row, cells) for sheet in sheets for row, cells in sheet.head()]
    if not rows:
        next(sheets[0].rows(), None)  # Raises if the first row could not be split.
        return SetupError(f"{sheets[0].place} is empty. Export the table again.")
    sheet, row, cells = max(
        rows, key=lambda r: (len(keys & set(map(name_key, r[2]))), r[0].separator != " ", len(r[2]))
    )
    present = set(map(name_key, cells))
    if not keys & present and any(map(is_number, cells)):
        return SetupError(
            f"{sheet.place}: no row names the columns {', '.join(wanted)}. If the file has no "
            'header, list all its columns in order: columns = ["first", "second", ...].'
        )
    absent = [name for name in wanted if name_key(name) not in present]
    spare = [str(cell) for cell in cells if cell != "" and name_key(cell) not in keys]
    hint = suggest(absent[0], spare or map(str, cells))
    return sheet.error(
        row,
        f"the header has no column {', '.join(map(repr, absent))}. {hint} "
        'To give a variable another column, write variable = "column" under [objective.variables].',
    )
