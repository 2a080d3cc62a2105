"""What one cell of a table means: a number, yes or no, a missing value, or text."""

import math
import re
import unicodedata
from collections.abc import Sequence
from itertools import compress
from typing import TypeAlias, cast

import numpy as np

from fedopt.support.arrays import Floats

Cell: TypeAlias = str | float
"""Text, or a number that a workbook stores as one."""

MISSING = frozenset(
    {"", "?", ".", "na", "n/a", "n.a.", "<na>", "nan", "null", "\\n"}
    | {"#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"}
)
YES_NO = dict.fromkeys(("yes", "y", "true", "t", "ja", "wahr", "oui", "vrai", "sí", "si"), 1.0)
YES_NO |= dict.fromkeys(("no", "n", "false", "f", "nein", "falsch", "non", "faux"), 0.0)

# Not NFKC, which would turn 10² into 102.
_PLAIN = str.maketrans("−–－＋．，\u00a0\u202f\u2009’dD", "---+.,   'ee")


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?P<gap>[{thousands} '])\d{{3}}(?:(?P=gap)\d{{3}})*"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_DIGIT, _OTHER = 1, 2


def number(cell: Cell, decimal: str) -> float | None:
    """The finite number in a cell, read with this decimal mark; None if there is none."""
    if isinstance(cell, str):
        match = _NUMBER[decimal].fullmatch(cell.translate(_PLAIN))
        if match is None:
            return None
        digits = match[0].replace(match["gap"], "") if match["gap"] else match[0]
        cell = float(digits.replace(",", "."))
    return cell if math.isfinite(cell) else None


def plain_numbers(cells: Sequence[Cell], marks: str) -> Floats:
    """`number` for many cells at once; inf unless a cell is just digits, a mark, sign or e."""
    values = np.full(len(cells), np.inf)
    kinds = np.full(256, _OTHER, dtype=np.uint8)
    kinds[list(f"{marks}+-eE \n".encode())], kinds[list(b"0123456789")] = 0, _DIGIT
    try:
        text = "\n".join(cast(Sequence[str], cells))
        letters = np.frombuffer(f"\n{text}".encode(errors="replace"), dtype=np.uint8)
        plain = np.bitwise_or.reduceat(kinds[letters], np.flatnonzero(letters == 10)) == _DIGIT
        if len(plain) == len(cells):
            pointed = text.replace(",", ".").split("\n") if "," in marks else cells
            values[plain] = np.fromiter(map(float, compress(pointed, plain.tolist())), float)
    except (TypeError, ValueError):  # A workbook's numbers, or a cell such as 2024-05-01.
        pass
    return values


def is_number(cell: Cell) -> bool:
    return any(number(cell, decimal) is not None for decimal in _NUMBER)


def label(cell: Cell) -> str:
    """A cell as a category or an id, where letter case and 12 against 12.0 do not count."""
    text = " ".join(unicodedata.normalize("NFC", str(cell)).casefold().split())
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", text)


def name_key(name: Cell) -> str:
    """A column's name, where letter case, spaces and the marks that replace them do not count."""
    return re.sub(r"^#|[\s_.\-\ufeff\u200b]", "", unicodedata.normalize("NFKC", label(name)))


def few(items: Sequence[object]) -> str:
    shown = ", ".join(map(repr, items[:8])) or "no row"
    return shown if len(items) <= 8 else f"{shown}, ... ({len(items)} in all)"
