"""One self-contained HTML page on a run, made from the coordinator's journal alone."""

from pathlib import Path

from fedopt.coordinator.journal import read_journal
from fedopt.errors import SetupError
from fedopt.report.page import render


def write_report(journal: Path, output: Path) -> None:
    page = render(read_journal(journal))
    if output.exists() and output.samefile(journal):
        raise SetupError(f"{output} is the journal itself. Give the report another name.")
    try:
        output.write_text(page, encoding="utf-8", errors="replace")
    except OSError as error:
        raise SetupError(f"cannot write {output}: {error.strerror}. Check the path.") from None
