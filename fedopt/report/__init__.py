"""One self-contained HTML page on a run, made from the coordinator's journal alone."""

from pathlib import Path

from fedopt.coordinator.journal import read_journal
from fedopt.errors import SetupError
from fedopt.report.page import render

_START = b"<!doctype html>"


def write_report(journal: Path, output: Path) -> None:
    page = render(read_journal(journal))
    if output.exists() and output.samefile(journal):
        raise SetupError(f"{output} is the journal itself. Give the report another name.")
    try:
        if output.is_file() and output.suffix.lower() not in (".html", ".htm"):
            _check_is_a_page(output)
        output.write_text(page, encoding="utf-8", errors="replace")
    except OSError as error:
        raise SetupError(f"cannot write {output}: {error.strerror}. Check the path.") from None


def _check_is_a_page(path: Path) -> None:
    """A slip in the name must not cost a study or a key."""
    with path.open("rb") as file:
        if file.read(len(_START)) not in (_START, b""):
            raise SetupError(f"{path} exists and is no report. Give the report another name.")
