"""A party's durable record of its runs, its evaluations, its answers and what they cost.

Every commit survives a kill. Waiting for the disk as well would dominate fast rounds, so those are
covered by a reservation, synced ahead of them, that is forfeited if the machine itself goes down.
"""

import math
import time
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from fedopt.support.database import Database, Format, Statement

VALUE_EPSILON = "value-epsilon"
RHO = "rho"
UNPROTECTED = "none"

FORMAT = Format(
    "ledger",
    application_id=0x66644C47,
    version=1,
    schema="""
    CREATE TABLE runs (
        id INTEGER PRIMARY KEY, started REAL, study TEXT, fingerprint TEXT, objective TEXT,
        coordinator_nonce BLOB, offer BLOB, contribution BLOB, unit TEXT, allowance REAL,
        forfeited REAL DEFAULT 0, void_through INTEGER DEFAULT 0,
        abandoned INTEGER DEFAULT 0, status INTEGER, x BLOB);
    CREATE TABLE points (
        id INTEGER PRIMARY KEY, run INTEGER, round INTEGER, tag INTEGER, x BLOB, value);
    CREATE INDEX points_by_tag ON points (tag);
    CREATE TABLE answers (
        id INTEGER PRIMARY KEY, digest BLOB, charge REAL, scale REAL,
        shift BLOB, factor REAL, lanes BLOB);
    CREATE TABLE reservation (run INTEGER, last_round INTEGER, ceiling REAL, boot TEXT)
    """,
)

_SLOW_SECONDS = 0.25
_RESERVED_ROUNDS = 1024
_RESERVED_SHARE = 0.05
# An answer's id is its run and its round, which spares an index and its page on each commit.
_OF_RUN = "answers.id BETWEEN runs.id << 32 AND ((runs.id + 1) << 32) - 1"
_SPENT = f"runs.forfeited + (SELECT total(charge) FROM answers WHERE {_OF_RUN})"
_SHED_RECORDS = "UPDATE points SET value = x'' WHERE run = ? AND length(value)"
_RELEASE: Statement = ("DELETE FROM reservation", ())


@dataclass
class Run:
    """One run as the party knows it. `allowance` is the ρ that a Gaussian run may spend."""

    id: int
    started: float
    study: str
    fingerprint: str
    objective: str
    coordinator_nonce: bytes
    offer: bytes
    contribution: bytes
    unit: str
    allowance: float
    abandoned: bool
    status: int | None
    x: bytes | None
    spent: float
    rounds: int
    last_round: int


class Evaluation(NamedTuple):
    order: int
    value: Any


class Draw(NamedTuple):
    """Enough to give an answer again: its fixed-point η and its 1 + γ, or else its lanes."""

    shift: int = 0
    factor: float = 1.0
    lanes: bytes | None = None


class Charge(NamedTuple):
    """An answer's cost, its Laplace scale, and the budget that was left before it."""

    cost: float = 0.0
    scale: float = 0.0
    left: float = math.inf


class Ledger:
    def __init__(self, path: Path | None, *, read_only: bool = False) -> None:
        self._db = Database(path, FORMAT, read_only=read_only)
        self._unwritten: list[Statement] = []
        self._written_at = time.monotonic()
        self._reserved = (0, 0, 0.0)
        if not read_only:
            self._settle_reservation()
        self._spent = dict(self._db.rows(f"SELECT unit, total({_SPENT}) FROM runs GROUP BY unit"))
        self._last_point: int = self._db.value("SELECT max(id) FROM points") or 0
        self.distinct_points: int = self._db.value("SELECT count(DISTINCT x) FROM points")
        self.last_scale: float = self._db.value("SELECT max(scale) FROM answers") or 0.0

    def spent(self, unit: str) -> float:
        return float(self._spent.get(unit, 0.0))

    def runs(self) -> list[Run]:
        rows = self._db.rows(
            "SELECT id, started, study, fingerprint, objective, coordinator_nonce, offer,"
            f" contribution, unit, allowance, abandoned, status, x, {_SPENT},"
            f" (SELECT count(*) FROM answers WHERE {_OF_RUN}),"
            " max(void_through, coalesce("
            f"   (SELECT max(id) FROM answers WHERE {_OF_RUN}) & 0xFFFFFFFF, 0))"
            " FROM runs ORDER BY id"
        )
        return [Run(*row) for row in rows]

    def open_run(self, **columns: Any) -> Run:
        columns["started"] = time.time()
        marks = ", ".join("?" * len(columns))
        self._write(
            (f"INSERT INTO runs ({', '.join(columns)}) VALUES ({marks})", [*columns.values()])
        )
        return self.runs()[-1]

    def abandon(self, run: Run) -> None:
        self._write(("UPDATE runs SET abandoned = 1 WHERE id = ?", (run.id,)))

    def finish(self, run: Run, status: int, x: bytes) -> None:
        self._write(("UPDATE runs SET status = ?, x = ? WHERE id = ?", (status, x, run.id)))
        run.status, run.x = status, x

    def look_up(self, run: Run, point: bytes) -> tuple[Evaluation | None, bool]:
        """This run's evaluation of a point, and whether any run has seen the point."""
        rows = self._db.rows(
            "SELECT run, id, value FROM points WHERE tag = ? AND x = ?", zlib.crc32(point), point
        )
        for run_id, order, value in rows:
            if run_id == run.id and value != b"":
                # SQLite stores NaN as NULL.
                return Evaluation(order, math.nan if value is None else value), True
        return None, bool(rows)

    def add_evaluation(
        self, run: Run, round_number: int, point: bytes, value: float | bytes, *, novel: bool
    ) -> Evaluation:
        """Stored by the next `flush` or `charge`."""
        self._last_point += 1
        self.distinct_points += novel
        row = (self._last_point, run.id, round_number, zlib.crc32(point), point, value)
        self._unwritten.append(("INSERT INTO points VALUES (?, ?, ?, ?, ?, ?)", row))
        return Evaluation(self._last_point, value)

    def flush(self) -> None:
        if self._unwritten:
            self._write(sync=self._is_slow())

    def answered_points(self, run: Run) -> list[tuple[int, bytes]]:
        """Each point that an answer may have covered, with the round that brought it."""
        return self._db.rows(
            "SELECT min(round), x FROM points WHERE run = ? AND round <= ?"
            " GROUP BY x ORDER BY min(id)",
            run.id,
            run.last_round,
        )

    def earlier_draw(self, run: Run, round_number: int, digest: bytes) -> Draw | None:
        query = "SELECT shift, factor, lanes FROM answers WHERE id = ? AND digest = ?"
        for shift, factor, lanes in self._db.rows(query, run.id << 32 | round_number, digest):
            return Draw(int.from_bytes(shift, "little", signed=True), factor, lanes)
        return None

    def charge(
        self, run: Run, round_number: int, digest: bytes, draw: Draw, charge: Charge
    ) -> None:
        """Records an answer and its cost. Only then may the answer leave."""
        cost, scale, left = charge
        shift = draw.shift.to_bytes(draw.shift.bit_length() // 8 + 1, "little", signed=True)
        row = (run.id << 32 | round_number, digest, cost, scale, shift, draw.factor, draw.lanes)
        insert = ("INSERT INTO answers VALUES (?, ?, ?, ?, ?, ?, ?)", row)
        if run.unit == RHO or self._is_slow():
            # Per-record losses are bulky, and the solver never returns to a point under noise.
            shed = [(_SHED_RECORDS, (run.id,))] if run.unit == RHO else []
            self._write(insert, *shed, _RELEASE)
            self._reserved = (0, 0, 0.0)
        else:
            self._reserve(run, round_number, cost, left)
            self._write(insert, sync=False)
        run.spent += cost
        run.rounds += 1
        run.last_round = round_number
        self._spent[run.unit] = self.spent(run.unit) + cost
        self.last_scale = max(self.last_scale, scale)

    def release_reservation(self) -> None:
        self._write(_RELEASE)

    def close(self) -> None:
        self._db.close()

    def _is_slow(self) -> bool:
        return time.monotonic() - self._written_at > _SLOW_SECONDS

    def _write(self, *statements: Statement, sync: bool = True) -> None:
        unwritten, self._unwritten = self._unwritten, []
        self._db.write(*unwritten, *statements, sync=sync)
        self._written_at = time.monotonic()

    def _reserve(self, run: Run, round_number: int, cost: float, left: float) -> None:
        run_id, last_round, ceiling = self._reserved
        if run_id == run.id and round_number <= last_round and run.spent + cost <= ceiling:
            return
        block = max(cost, min(_RESERVED_ROUNDS * cost, _RESERVED_SHARE * left))
        reserved = (run.id, round_number + _RESERVED_ROUNDS, run.spent + block)
        self._write(_RELEASE, ("INSERT INTO reservation VALUES (?, ?, ?, ?)", (*reserved, _boot())))
        self._reserved = reserved

    def _settle_reservation(self) -> None:
        """After a reboot, answers may have left that the disk never saw: assume that they did."""
        for run_id, last_round, ceiling, boot in self._db.rows("SELECT * FROM reservation"):
            if boot and boot == _boot():
                self._write(_RELEASE)
                continue
            spent = self._db.value(f"SELECT {_SPENT} FROM runs WHERE id = ?", run_id)
            forfeit = "UPDATE runs SET forfeited = forfeited + ?, void_through = ? WHERE id = ?"
            unsettled = ceiling - spent if ceiling > spent else 0.0
            self._write((forfeit, (unsettled, last_round, run_id)), _RELEASE)


def _boot() -> str:
    """Names this boot of the machine; empty where the system does not say."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text()
    except OSError:
        return ""
