"""The commands that look back: ledger, audit and report."""

import contextlib
import datetime
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fedopt.cli.running import loaded_for_simulation
from fedopt.cli.terminal import Outcome
from fedopt.deployment import default_journal
from fedopt.party.budget import describe_budget, statement
from fedopt.party.file import PartyFile
from fedopt.party.ledger import RHO, VALUE_EPSILON, Ledger
from fedopt.party.ledger_format import Run
from fedopt.privacy.gaussian import Gaussian
from fedopt.protocol.offers import VALUE_EPSILON_NOTICE
from fedopt.protocol.rows import numbers
from fedopt.solver.interface import Status
from fedopt.support.columns import table


def ledger(file: Path, points: bool) -> Outcome:
    settings = PartyFile.read(file)
    with contextlib.closing(_open_ledger(settings)) as book:
        account = statement(settings.privacy, book)
        runs = [_describe_run(settings, book, run) for run in book.runs()]
    lines = [f"{settings.name}: {describe_budget(account)}."]
    columns = ("run", "started", "study", "state", "rounds", "points", "spent", "unit")
    if runs:
        lines.append(table([columns, *([run[column] for column in columns] for run in runs)]))
    if any(run["unit"] == VALUE_EPSILON for run in runs):
        lines.append(VALUE_EPSILON_NOTICE)
    for run in runs:
        answered = run["answered"] if points else run.pop("answered")
        if points and answered:
            rows = [(each["round"], " ".join(map(repr, each["x"]))) for each in answered]
            lines += [f"Points of run {run['run']}:", table([("round", "x"), *rows])]
    return Outcome("\n".join(lines), {"party": settings.name, **account, "runs": runs})


def audit(study: Path, parties: Sequence[Path], seed: int | None) -> Outcome:
    from fedopt.audit.rows import describe_rows, read_rows
    from fedopt.audit.scores import audit, format_audit

    with loaded_for_simulation(study, parties) as (agreed, members):
        findings = audit(agreed, members, seed)
        rows = read_rows(agreed, members, seed)
    return Outcome(f"{format_audit(findings)}\n\n{describe_rows(rows)}", findings | {"rows": rows})


def report(file: Path, output: Path) -> Outcome:
    from fedopt.report import write_report

    write_report(default_journal(file) if file.suffix.lower() == ".toml" else file, output)
    return Outcome(f"Wrote {output}.", {"report": str(output)})


def read_budget(settings: PartyFile) -> dict[str, Any]:
    with contextlib.closing(_open_ledger(settings)) as book:
        return statement(settings.privacy, book)


def _open_ledger(settings: PartyFile) -> Ledger:
    """Read-only, so that it works beside a running party."""
    settings.check_not_renamed()
    exists = settings.ledger_path.exists()
    return Ledger(settings.ledger_path, read_only=True) if exists else Ledger(None)


def _describe_run(settings: PartyFile, book: Ledger, run: Run) -> dict[str, Any]:
    spent, unit = run.spent, run.unit
    if unit == RHO and isinstance(settings.privacy, Gaussian):
        spent, unit = settings.privacy.epsilon_of(spent), "epsilon"
    state = "abandoned" if run.abandoned else "unfinished"
    started = datetime.datetime.fromtimestamp(run.started).astimezone()
    answered = [{"round": first, "x": numbers(x)} for first, x in book.answered_points(run)]
    return {
        "run": run.id,
        "started": started.isoformat(timespec="seconds"),
        "study": run.study,
        "fingerprint": run.fingerprint,
        "state": state if run.status is None else Status(run.status).name.lower(),
        "rounds": run.rounds,
        "points": len(answered),
        "spent": spent,
        "unit": unit,
        "answered": answered,
    }
