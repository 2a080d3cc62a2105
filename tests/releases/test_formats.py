import contextlib
import json
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from lab import free_port

import fedopt
from fedopt.cli import main
from fedopt.coordinator.journal import read_journal


@pytest.fixture
def stored(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "formats" / "1", tmp_path / "1")
    port = str(free_port())
    for study in folder.rglob("study.toml"):
        study.write_text(study.read_text().replace(":7460", f":{port}"))
    return folder


def ledger_of(folder, capsys):
    assert main(["ledger", str(folder / "party.toml"), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_a_run_stored_in_format_1_opens_whole_and_resumes(stored, capsys):
    [before] = ledger_of(stored / "south", capsys)["runs"]
    assert (before["rounds"], before["points"], before["spent"]) == (12, 16, 0.08348159034729137)
    journal = read_journal(stored / "coordinator" / "state" / "study.journal")
    assert (len(journal.time), journal.facts.fingerprint) == (12, "CHYW-W35H-F7JS-RODK-HAGW-UZZG")
    with ThreadPoolExecutor() as pool:
        parties = [pool.submit(fedopt.run_party, file) for file in stored.rglob("party.toml")]
        result = fedopt.run_coordinator(stored / "coordinator" / "study.toml", deadline=200)
    assert result.x == pytest.approx([1, 1], abs=1e-4)
    assert [party.result().rounds for party in parties] == [result.rounds] * 2
    [after] = ledger_of(stored / "south", capsys)["runs"]
    assert after["spent"] > before["spent"]


@pytest.mark.parametrize("change", ["user_version = 2", "application_id = 7"])
def test_a_newer_or_foreign_file_is_refused_untouched(stored, change):
    ledger = stored / "south" / "state" / "south" / "ledger.sqlite"
    with contextlib.closing(sqlite3.connect(ledger)) as db:
        db.execute(f"PRAGMA {change}")
    contents = ledger.read_bytes()
    with pytest.raises(fedopt.StateError, match=r"Upgrade fedopt|is not a fedopt ledger"):
        fedopt.run_party(stored / "south" / "party.toml")
    assert ledger.read_bytes() == contents
