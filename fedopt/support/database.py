"""Versioned SQLite files that one process writes and any may read."""

import contextlib
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

from fedopt.errors import StateError

Statement: TypeAlias = tuple[str, Sequence[Any]]


@dataclass(frozen=True)
class Format:
    """`migrations` has, for each earlier version, the SQL that makes it the next."""

    name: str
    application_id: int
    version: int
    schema: str
    migrations: Mapping[int, str] = field(default_factory=dict)


@contextlib.contextmanager
def sole_use(path: Path | None) -> Iterator[None]:
    """Keeps other processes off a state file. The OS drops the lock if this process dies."""
    if path is None:
        yield
        return
    with _explained(path):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        # SQLite's lock works the same on every system.
        lock = sqlite3.connect(f"{path}.lock", timeout=1.0, isolation_level=None)
    with contextlib.closing(lock):
        with _explained(path):
            lock.execute("PRAGMA journal_mode=OFF")
            lock.execute("BEGIN EXCLUSIVE")
        yield


class Database:
    """Without a path, a nameless file that vanishes with the process."""

    def __init__(self, path: Path | None, form: Format, *, read_only: bool = False) -> None:
        self.path = path
        with _explained(path):
            if path is not None and not path.exists():
                if read_only:
                    raise FileNotFoundError
                path.touch(mode=0o600)  # SQLite would make it readable by everyone.
            self._connection = _open_to_read(path) if path and read_only else _open(path)
            try:
                self._check_format(form, read_only)
            except BaseException:
                self._connection.close()
                raise

    def _check_format(self, form: Format, read_only: bool) -> None:
        run = self._connection.execute
        if not read_only and self.value("SELECT count(*) FROM sqlite_master") == 0:
            run("PRAGMA page_size=1024")  # Each commit writes whole pages.
            run("PRAGMA journal_mode=WAL")
            self._connection.executescript(
                f"BEGIN; {form.schema}; PRAGMA application_id={form.application_id};"
                f"PRAGMA user_version={form.version}; COMMIT"
            )
        if self.value("PRAGMA application_id") != form.application_id:
            raise StateError(f"{self.path} is not a fedopt {form.name}. Check the path.")
        version = self.value("PRAGMA user_version")
        if version != form.version and version not in form.migrations:
            raise StateError(
                f"{self.path} is a {form.name} of format {version}, and this fedopt reads format "
                f"{form.version}. Upgrade fedopt."
            )
        if version != form.version:
            self._migrate(form, version, read_only)
        run = self._connection.execute
        run("PRAGMA secure_delete=ON")
        run("PRAGMA synchronous=NORMAL")
        run("PRAGMA cache_size=-512")
        run("PRAGMA wal_autocheckpoint=4000")  # Each checkpoint waits for the disk twice.
        if read_only:
            run("PRAGMA query_only=ON")
            run("BEGIN")  # One consistent view of a file that is still being written.

    def _migrate(self, form: Format, version: int, read_only: bool) -> None:
        """All or nothing. A reader works on a copy, since an older release may be writing."""
        if read_only:
            self._connection = _nameless_copy(self._connection)
        steps = ";".join(form.migrations[each] for each in range(version, form.version))
        self._connection.executescript(
            f"BEGIN; {steps}; PRAGMA user_version={form.version}; COMMIT"
        )
        if not read_only:
            self._connection.execute("VACUUM")  # Earlier releases left deleted rows in free pages.
            self.erase_deleted()

    def rows(self, query: str, *parameters: Any) -> list[Any]:
        try:
            return self._connection.execute(query, parameters).fetchall()
        except sqlite3.Error as error:
            raise _state_error(self.path, error) from None

    def stream(self, query: str, *parameters: Any) -> Iterator[Any]:
        with _explained(self.path):
            yield from self._connection.execute(query, parameters)

    def value(self, query: str, *parameters: Any) -> Any:
        rows = self.rows(query, *parameters)
        return rows[0][0] if rows else None

    def write(self, *statements: Statement, sync: bool = True) -> None:
        """One transaction. It always survives a kill; with `sync`, a power cut too."""
        run = self._connection.execute
        try:
            if sync:
                run("PRAGMA synchronous=FULL")
            with self._connection:  # It rolls back. Its own commit would be compiled each time.
                run("BEGIN")
                for statement in statements:
                    run(*statement)
                run("COMMIT")
            if sync:
                run("PRAGMA synchronous=NORMAL")
        except sqlite3.Error as error:
            raise _state_error(self.path, error) from None

    def erase_deleted(self) -> None:
        """Deleted rows are overwritten in the file, but stay in its log until that is emptied."""
        self.rows("PRAGMA wal_checkpoint(TRUNCATE)")

    def close(self) -> None:
        self._connection.close()


def _open(path: Path | None) -> sqlite3.Connection:
    connection = sqlite3.connect(path or "", isolation_level=None)
    connection.execute("PRAGMA fullfsync=ON")  # On macOS a plain sync ends in the drive's cache.
    return connection


def _open_to_read(path: Path) -> sqlite3.Connection:
    """Even a reader needs an index beside the file, which it cannot make in a read-only folder."""
    if os.access(path.parent, os.W_OK) or Path(f"{path}-shm").exists():
        return _open(path)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(shutil.copyfile(path, Path(folder, "copy")))
        with contextlib.suppress(FileNotFoundError):
            shutil.copyfile(f"{path}-wal", f"{copy}-wal")
        return _nameless_copy(_open(copy))


def _nameless_copy(original: sqlite3.Connection) -> sqlite3.Connection:
    with contextlib.closing(original):
        original.backup(copy := _open(None))
    return copy


@contextlib.contextmanager
def _explained(path: Path | None) -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, OSError) as error:
        raise _state_error(path, error) from None


def _state_error(path: Path | None, error: sqlite3.Error | OSError) -> StateError:
    if isinstance(error, FileNotFoundError):
        return StateError(f"{path} does not exist. Check the path; a run creates this file.")
    code = getattr(error, "sqlite_errorcode", None)
    if code == sqlite3.SQLITE_BUSY:
        return StateError(f"another process is using {path}. Stop it, or use other state.")
    if code in (sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CORRUPT):
        return StateError(f"{path} is damaged, or is not a fedopt file. Check the path.")
    return StateError(
        f"cannot use {path or 'a temporary file'}: {error}. Check the free disk space and the "
        "permissions, then run the same command again."
    )
