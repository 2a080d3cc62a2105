"""The coordinator's record of a run. It resumes from it, and reports are made from it.

A journal holds only what the coordinator knows anyway: the terms, the points, and the sums.
"""

import contextlib
import itertools
import json
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple, NotRequired, TypedDict

import numpy as np

from fedopt.errors import StateError
from fedopt.protocol.rows import from_bytes
from fedopt.support.arrays import Floats
from fedopt.support.database import Database, Format, Statement

FORMAT = Format(
    "journal",
    application_id=0x66644A4C,
    version=2,
    schema="""
    CREATE TABLE facts (name TEXT PRIMARY KEY, json TEXT);
    CREATE TABLE rounds (
        number INTEGER PRIMARY KEY, kept BLOB, fresh BLOB, told BLOB, least REAL,
        time REAL, nfev INTEGER, radius REAL, improvement REAL, seconds BLOB,
        tags BLOB DEFAULT x'', queries INTEGER DEFAULT 1);
    CREATE TABLE public (point BLOB, value REAL);
    CREATE TABLE events (time REAL, kind TEXT, party TEXT, seconds REAL)
    """,
    migrations={
        1: """
        ALTER TABLE rounds ADD tags BLOB DEFAULT x'';
        ALTER TABLE rounds ADD queries INTEGER DEFAULT 1
        """
    },
)

_SLOW_SECONDS = 0.25
_SET_FACT = "INSERT OR REPLACE INTO facts VALUES (?, ?)"
_ADD_ROUND = (
    "INSERT INTO rounds (number, kept, fresh, told, least, tags, queries,"
    " time, nfev, radius, improvement, seconds) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
)


class StoredRound(NamedTuple):
    """The points as changes to the round before, and the table of what was measured there.

    If `kept` is empty, `fresh` is a stencil. `least` is F's least value in the round; NaN where
    noise hides it. `tags` stand for the own constraints in the table.
    """

    number: int
    kept: bytes
    fresh: bytes
    told: bytes
    least: float
    tags: bytes = b""
    queries: int = 1


class Event(NamedTuple):
    """`kind` is started, resumed, joined or rejoined.

    `seconds` is how long the party that rejoined, or the coordinator that resumed, was silent.
    """

    time: float
    kind: str
    party: str
    seconds: float


class Progress(TypedDict):
    """`spent` has the points of each stage. `front` has a sweep's best x, and if it has converged.

    `share` is the stored rounds' part of a record-level budget, and `posed` is the next round's.
    """

    spent: list[int]
    front: list[tuple[list[float], bool]]
    share: float
    posed: float


def no_progress() -> Progress:
    return Progress(spent=[], front=[], share=0.0, posed=0.0)


class Restart(TypedDict):
    """The solver began afresh at `x`, after that round.

    Since then it has dropped the rounds in those ranges, which ended a run under earlier limits.
    """

    after: int
    x: list[float] | None
    progress: NotRequired[Progress]
    dropped: NotRequired[list[tuple[int, int]]]


@dataclass
class Facts:
    """What holds for the whole run. Give a field a new value to have `flush` store it.

    `code` has the fingerprints of f and of a game's method. `nonce` and `offers` are in
    hexadecimal. `sunk` says that a value fell out of range, and `untold` who lacks the result.
    Release 1 kept no `progress` and no `public_source`, the fingerprint of f's code alone.
    """

    terms: dict[str, Any] = field(default_factory=dict)
    fingerprint: str = ""
    code: list[str] = field(default_factory=list)
    nonce: str = ""
    offers: str = ""
    protection: list[str] = field(default_factory=list)
    noise: dict[str, str] = field(default_factory=dict)
    best: list[float] = field(default_factory=list)
    restart: Restart = field(default_factory=lambda: Restart(after=0, x=None))
    progress: Progress | None = None
    public_source: str | None = None
    sunk: bool = False
    result: dict[str, Any] | None = None
    untold: list[str] = field(default_factory=list)


class Journal:
    """Additions wait in memory until `flush`. A lost round is simply asked for again."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self._db = Database(path, FORMAT)
        self._unwritten: list[Statement] = []
        self._written_at = time.monotonic()
        self.facts = _read_facts(self._db)
        self._stored_facts = dict(vars(self.facts))

    def last_round(self) -> int:
        return int(self._db.value("SELECT max(number) FROM rounds") or 0)

    def last_activity(self) -> float | None:
        latest: float | None = self._db.value(
            "SELECT max(time) FROM (SELECT time FROM rounds UNION ALL SELECT time FROM events)"
        )
        return latest

    def rounds(self) -> Iterator[StoredRound]:
        query = "SELECT number, kept, fresh, told, least, tags, queries FROM rounds ORDER BY number"
        for number, kept, fresh, told, least, tags, queries in self._db.stream(query):
            yield StoredRound(number, kept, fresh, told, _number(least), tags, queries)

    def radii(self) -> list[float]:
        rows = self._db.rows("SELECT radius FROM rounds ORDER BY number")
        return [_number(radius) for (radius,) in rows]

    def public_values(self) -> dict[bytes, float]:
        return {point: _number(value) for point, value in self._db.stream("SELECT * FROM public")}

    def add_round(
        self, stored: StoredRound, nfev: int, radius: float, improvement: float, seconds: bytes
    ) -> None:
        row = (*stored, time.time(), nfev, radius, improvement, seconds)
        self._unwritten.append((_ADD_ROUND, row))

    def add_public(self, point_digest: bytes, value: float) -> None:
        self._unwritten.append(("INSERT INTO public VALUES (?, ?)", (point_digest, value)))

    def add_event(self, kind: str, party: str = "", seconds: float = 0.0) -> None:
        row = (time.time(), kind, party, seconds)
        self._unwritten.append(("INSERT INTO events VALUES (?, ?, ?, ?)", row))

    def clear(self) -> None:
        """Forgets a run that never completed a round."""
        self.facts, self._stored_facts = Facts(), {}
        self._db.write(*[(f"DELETE FROM {table}", ()) for table in ("facts", "public", "events")])

    def flush(self, *, sync: bool = False) -> None:
        for name, value in vars(self.facts).items():
            if value is not self._stored_facts.get(name):
                self._stored_facts[name] = value
                self._unwritten.append((_SET_FACT, (name, json.dumps(value, default=_jsonable))))
        if self._unwritten:
            unwritten, self._unwritten = self._unwritten, []
            slow = time.monotonic() - self._written_at > _SLOW_SECONDS
            self._db.write(*unwritten, sync=sync or slow)
            self._written_at = time.monotonic()

    def close(self) -> None:
        self._db.close()


def set_aside(path: Path) -> Path | None:
    """Renames an earlier journal, so that a new run loses nothing."""
    if not path.exists():
        return None
    Journal(path).close()  # Refuses any other kind of file, and folds the log into this one.
    if Path(f"{path}-wal").exists():
        raise StateError(f"another process is reading {path}. Try again when it has ended.")
    names = (path.with_name(f"{path.stem}.{n}{path.suffix}") for n in itertools.count(1))
    return path.rename(next(name for name in names if not name.exists()))


@dataclass(frozen=True)
class JournalRecord:
    """A finished or running journal, as a report needs it. Each array has a row per round.

    `improvement` is how far F has fallen from its value at the start, and is NaN where noise hides
    that. `seconds` has a column per party: its response time.
    """

    facts: Facts
    events: list[Event]
    time: Floats
    nfev: Floats
    radius: Floats
    improvement: Floats
    seconds: Floats


def read_journal(path: Path) -> JournalRecord:
    with contextlib.closing(Database(path, FORMAT, read_only=True)) as db:
        facts = _read_facts(db)
        rows = db.rows(
            "SELECT time, nfev, radius, improvement, seconds FROM rounds ORDER BY number"
        )
        events = [Event(*row) for row in db.rows("SELECT * FROM events")]
    if not facts.terms:
        raise StateError(f"{path} holds no run yet. Start the coordinator first.")
    when, nfev, radius, improvement = np.array([row[:4] for row in rows], float).reshape(-1, 4).T
    seconds = from_bytes(b"".join(row[4] for row in rows))
    return JournalRecord(
        facts=facts,
        events=events,
        time=when,
        nfev=nfev,
        radius=radius,
        improvement=improvement,
        seconds=seconds.reshape(len(rows), len(facts.terms["parties"])),
    )


def _read_facts(db: Database) -> Facts:
    stored = dict(db.rows("SELECT * FROM facts"))
    return Facts(**{f.name: json.loads(stored[f.name]) for f in fields(Facts) if f.name in stored})


def _number(stored: float | None) -> float:
    return math.nan if stored is None else stored  # SQLite stores NaN as NULL.


def _jsonable(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)
