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
from fedopt.party.ledger import Ledger


def copy_of(version, tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "formats" / version, tmp_path / version)
    port = str(free_port())
    for study in folder.rglob("study.toml"):
        study.write_text(study.read_text().replace(":7460", f":{port}"))
    return folder


@pytest.fixture
def stored(tmp_path):
    return copy_of("1", tmp_path)


def ledger_of(folder, capsys):
    assert main(["ledger", str(folder / "party.toml"), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    ("version", "account", "journalled", "answer"),
    [
        ("1", (12, 16, 0.08348159034729137), (12, "CHYW-W35H-F7JS-RODK-HAGW-UZZG"), [1, 1]),
        ("2", (8, 10, 0.06261444399225309), (6, "BLBK-ACZ3-MI4D-UE54-F7U4-2PO3"), [-1, 1, 1.5]),
    ],
)
def test_a_stored_run_opens_whole_and_resumes(
    version, account, journalled, answer, tmp_path, capsys
):
    stored = copy_of(version, tmp_path)
    [before] = ledger_of(stored / "south", capsys)["runs"]
    assert (before["rounds"], before["points"], before["spent"]) == account
    journal = read_journal(stored / "coordinator" / "state" / "study.journal")
    assert (len(journal.time), journal.facts.fingerprint) == journalled
    with ThreadPoolExecutor() as pool:
        parties = [pool.submit(fedopt.run_party, file) for file in stored.rglob("party.toml")]
        result = fedopt.run_coordinator(stored / "coordinator" / "study.toml", deadline=200)
    assert result.x == pytest.approx(answer, abs=1e-4)
    assert [party.result().rounds for party in parties] == [result.rounds] * 2
    [after] = ledger_of(stored / "south", capsys)["runs"]
    assert after["spent"] > before["spent"]


def columns_of(path):
    query = (
        "SELECT tables.name, columns.* FROM sqlite_master AS tables,"
        " pragma_table_info(tables.name) AS columns ORDER BY 1, 2"
    )
    with contextlib.closing(sqlite3.connect(path)) as db:
        return db.execute(query).fetchall()


def test_a_ledger_is_migrated_by_its_party_alone_and_to_the_tables_of_a_new_one(stored, capsys):
    path = stored / "south" / "state" / "south" / "ledger.sqlite"
    contents, before = path.read_bytes(), ledger_of(stored / "south", capsys)
    assert path.read_bytes() == contents
    for each in (path, stored / "new.sqlite"):
        Ledger(each).close()
    assert columns_of(path) == columns_of(stored / "new.sqlite")
    assert ledger_of(stored / "south", capsys) == before


def test_migration_keeps_only_the_losses_of_a_round_in_progress(stored):
    path = stored / "south" / "state" / "south" / "ledger.sqlite"
    with contextlib.closing(sqlite3.connect(path)) as db, db:
        db.execute("PRAGMA secure_delete=OFF")
        db.execute("UPDATE runs SET unit = 'rho'")
        db.execute("UPDATE points SET value = ?", [b"answered" * 999])
        db.execute("UPDATE points SET value = x''")
        db.execute("UPDATE points SET value = ? WHERE id = 16", [b"pending"])
        [point] = db.execute("SELECT x FROM points WHERE id = 16").fetchone()
    assert b"answered" in path.read_bytes()
    with contextlib.closing(Ledger(path)) as ledger:
        assert ledger.look_up(ledger.runs()[0], point)[0].value == b"pending"
        assert not any(b"answered" in file.read_bytes() for file in path.parent.iterdir())


@pytest.mark.parametrize("change", ["user_version = 99", "application_id = 7"])
def test_a_newer_or_foreign_file_is_refused_untouched(stored, change):
    ledger = stored / "south" / "state" / "south" / "ledger.sqlite"
    with contextlib.closing(sqlite3.connect(ledger)) as db:
        db.execute(f"PRAGMA {change}")
    contents = ledger.read_bytes()
    with pytest.raises(fedopt.StateError, match=r"Upgrade fedopt|is not a fedopt ledger"):
        fedopt.run_party(stored / "south" / "party.toml")
    assert ledger.read_bytes() == contents
