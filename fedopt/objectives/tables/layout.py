"""Finds a table's header in a file, and the wanted columns in the header."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from fedopt.errors import SetupError
from fedopt.objectives.tables.blocks import Row
from fedopt.objectives.tables.cells import Cell, is_number, name_key
from fedopt.objectives.tables.sheets import Sheet
from fedopt.objectives.tables.text import SeparateLines
from fedopt.support.settings import suggest


@dataclass(frozen=True)
class Layout:
    """Where a table lies. Without a header in the file, `header_row` is 0."""

    sheet: Sheet
    header_row: int
    header: Sequence[Cell]
    positions: dict[str, int]


def find_layout(
    sheets: Sequence[Sheet], wanted: Sequence[str], names: Sequence[str], isolated: bool, fix: str
) -> Layout:
    """The table with the wanted columns. `names` stand in for a header that the file lacks.

    `fix` says how to name another column.
    """
    found = [(s, *header) for s in sheets if (header := _header(s, wanted, names, isolated))]
    if not found and names:
        unnamed = _by_width(sheets, len(names)) if isolated else _with_most_numbers(sheets, names)
        found = [(sheet, 0, list(names)) for sheet in unnamed]
    if not found:
        raise _no_header_error(sheets, wanted, fix)
    if len(found) > 1 and sheets[0].separator is None:
        raise SetupError(
            f"{found[0][0].place} and {found[1][0].place} both have the columns. "
            'Choose one with sheet = "name".'
        )
    # Isolated, no row below the header may have a say, even if it looks like another header.
    sheet, row, cells = min(found, key=lambda place: place[1]) if isolated else found[0]
    return Layout(sheet, row, cells, _positions(sheet, row or 1, cells, wanted))


def _header(
    sheet: Sheet, wanted: Sequence[str], names: Sequence[str], isolated: bool
) -> Row | None:
    keys = {name_key(name) for name in wanted}
    for row, cells in sheet.head()[: 1 if isolated and names else None]:
        present = list(map(name_key, cells))
        if keys <= set(present):
            lacks_first_name = present == list(map(name_key, names[1:]))
            return row, [names[0], *cells] if lacks_first_name else cells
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


def _by_width(sheets: Sequence[Sheet], width: int) -> Sequence[Sheet]:
    first = sheets[0]
    return [replace(first, width=width)] if isinstance(first, SeparateLines) else sheets


def _with_most_numbers(sheets: Sequence[Sheet], names: Sequence[str]) -> Sequence[Sheet]:
    """The rows' lengths are checked later."""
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
        sheet
        for sheet, count in zip(sheets, counts, strict=True)
        if count == max(counts) or (count and not is_text)
    ]


def _no_header_error(sheets: Sequence[Sheet], wanted: Sequence[str], fix: str) -> SetupError:
    """Explains what the likeliest header lacks."""
    keys = {name_key(name) for name in wanted}
    rows = [(sheet, row, cells) for sheet in sheets for row, cells in sheet.head()]
    if not rows:
        next(sheets[0].tidy_rows(), None)  # Raises if the first row could not be split.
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
    listed = ", ".join(map(repr, absent))
    return sheet.error(row, f"the header has no column {listed}. {hint} {fix}")
