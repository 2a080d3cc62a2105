import contextlib
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from fedopt.support.database import Database, Format

FORMAT = Format("list", 1, 1, "CREATE TABLE items (item)")
READER = f"""
import os, sys
from pathlib import Path
from fedopt.support.database import Database, Format
if os.getuid() == 0:  # Root may write anywhere.
    os.setuid(65534)
for path in sorted(Path(sys.argv[1]).glob("*.db")):
    print(path.stem, Database(path, {FORMAT!r}, read_only=True).value("SELECT * FROM items"))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
def test_a_file_in_a_read_only_folder_is_read_whole(tmp_path):
    with tempfile.TemporaryDirectory() as name:
        folder, live = Path(name), tmp_path / "live"
        with contextlib.closing(Database(live, FORMAT)) as db:
            db.write(("INSERT INTO items VALUES (7)", ()))
            for copy, parts in (("copied", ["", "-wal"]), ("killed", ["", "-wal", "-shm"])):
                for part in parts:
                    shutil.copyfile(f"{live}{part}", folder / f"{copy}.db{part}")
        shutil.copyfile(live, folder / "closed.db")
        for path in [*folder.iterdir(), folder]:
            path.chmod(0o555)
        read = subprocess.check_output([sys.executable, "-c", READER, folder], text=True)
    assert read == "closed 7\ncopied 7\nkilled 7\n"


def test_a_sync_reaches_the_disk_on_macos_too(tmp_path):
    with contextlib.closing(Database(tmp_path / "file", FORMAT)) as db:
        assert db.value("PRAGMA fullfsync") == 1
