"""What one cell of a table means: a number, yes or no, a missing value, or text."""

import math
import re
import unicodedata
from typing import TypeAlias

Cell: TypeAlias = str | float
"""Text without outer spaces, or a number that a workbook stores as one."""

MISSING = frozenset(
    {"", "?", ".", "na", "n/a", "n.a.", "<na>", "nan", "null", "\\n"}
    | {"#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"}
)
YES_NO = dict.fromkeys(("yes", "y", "true", "ja", "wahr", "oui", "vrai", "sí", "si"), 1.0)
YES_NO |= dict.fromkeys(("no", "n", "false", "nein", "falsch", "non", "faux"), 0.0)

# Not NFKC, which would turn 10² into 102.
_PLAIN = str.maketrans("−–－＋．，\u00a0\u202f\u2009’dD", "---+.,   'ee")


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?P<gap>[{thousands} '])\d{{3}}(?:(?P=gap)\d{{3}})*"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def number(cell: Cell, decimal: str) -> float | None:
    """The finite number in a cell, read with this decimal mark; None if there is none."""
    if isinstance(cell, str):
        match = _NUMBER[decimal].fullmatch(cell.translate(_PLAIN))
        if match is None:
            return None
        digits = match[0].replace(match["gap"], "") if match["gap"] else match[0]
        cell = float(digits.replace(",", "."))
    return cell if math.isfinite(cell) else None


def is_number(cell: Cell) -> bool:
    return any(number(cell, decimal) is not None for decimal in _NUMBER)


def label(cell: Cell) -> str:
    """A cell as a category or an id, where letter case and 12 against 12.0 do not count."""
    text = " ".join(unicodedata.normalize("NFC", str(cell)).casefold().split())
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", text)


def name_key(name: Cell) -> str:
    """A column's name, where letter case, spaces and the marks that replace them do not count."""
    return re.sub(r"^#|[\s_.\-\ufeff\u200b]", "", unicodedata.normalize("NFKC", label(name)))
