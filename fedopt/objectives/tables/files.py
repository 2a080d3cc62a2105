"""Opens a file, whatever its name, by what its first bytes say that it is."""

import gzip
import re
import zlib
from collections.abc import Sequence
from pathlib import Path

from fedopt.errors import SetupError
from fedopt.objectives.tables.sheets import Sheet
from fedopt.objectives.tables.text import text_sheets
from fedopt.support.settings import read_bytes

_GZIP = b"\x1f\x8b\x08"
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_OTHER_FORMATS = {
    rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01[\0\x01]": ("a Stata file", "`export delimited`"),
    rb"\$FL[23]@": ("an SPSS file", "`SAVE TRANSLATE /TYPE=CSV /FIELDNAMES`"),
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": ("a SAS file", "`PROC EXPORT`"),
    rb"(RDX[23]\n)?X\n\0\0\0[\x02\x03]": ("an R data file", "`write.csv`"),
    rb"PAR1\x15": ("a Parquet file", "pandas' `read_parquet` and `to_csv`"),
}


def open_sheets(
    path: Path, words: Sequence[str], sheet_name: str | None, isolated: bool
) -> list[Sheet]:
    """Every view of the file that might hold the table. `words` are expected to be in it."""
    data = _contents(path)
    for mark, (kind, export) in _OTHER_FORMATS.items():
        if re.match(mark, data):
            raise SetupError(f"{path} is {kind}. Save it as CSV, with {export}.")
    if data.startswith(_WORKBOOKS):
        from fedopt.objectives.tables.workbooks import workbook_sheets

        return workbook_sheets(str(path), data, sheet_name, isolated)
    return text_sheets(str(path), data, words, isolated)


def _contents(path: Path) -> bytes:
    data = read_bytes(path)
    try:
        return gzip.decompress(data) if data.startswith(_GZIP) else data
    except (OSError, EOFError, zlib.error) as error:
        raise SetupError(f"cannot unpack {path} ({error}). Copy it again.") from None
