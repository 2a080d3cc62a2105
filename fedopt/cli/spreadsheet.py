"""A result's table as a CSV file that a spreadsheet opens safely."""

import csv
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fedopt.errors import SetupError

_START = "term,estimate"
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_destination(path: Path) -> None:
    """Before a run, so that a slip costs neither the run nor a party's table."""
    if not path.absolute().parent.is_dir():
        raise SetupError(f"cannot write {path}: there is no such folder.")
    if path.exists() and not _is_earlier_result(path):
        raise SetupError(f"{path} exists and is not an earlier result. Give --csv another name.")


def write_table(path: Path, names: Sequence[str], result: Mapping[str, Any]) -> None:
    rows = result.get("table") or _plain_rows(names, result)
    try:
        # With the mark, Excel reads it as UTF-8.
        with path.open("w", encoding="utf-8-sig", newline="") as file:
            writer = csv.writer(file)
            is_t = "degrees_of_freedom" in result
            writer.writerow("t" if name == "z" and is_t else name for name in rows[0])
            writer.writerows(map(_cell, row.values()) for row in rows)
    except OSError as error:
        raise SetupError(f"cannot write {path}: {error.strerror}.") from None


def _plain_rows(names: Sequence[str], result: Mapping[str, Any]) -> list[dict[str, Any]]:
    columns = {"term": names, "estimate": result["x"]}
    if "standard_errors" in result:
        columns["standard_error"] = result["standard_errors"]
    return [{key: values[i] for key, values in columns.items()} for i in range(len(names))]


def _cell(value: str | float) -> str:
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(_FORMULA_STARTS) else value
    return repr(float(value)) if math.isfinite(value) else ""


def _is_earlier_result(path: Path) -> bool:
    try:
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            return file.read(len(_START)) in (_START, "")
    except OSError:
        return False
