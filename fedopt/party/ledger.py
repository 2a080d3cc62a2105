"""A party's durable record of its runs, its evaluations, its answers and what they cost.

Every commit survives a kill. Waiting for the disk as well would dominate fast rounds, so those are
covered by a reservation, synced ahead of them, that is forfeited if the machine itself goes down.
"""

import math
import time
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from fedopt.party.ledger_format import FORMAT, Charge, Draw, Evaluation, Run
from fedopt.privacy.ring import LARGEST_VALUE
from fedopt.support.database import Database, Statement

VALUE_EPSILON = "value-epsilon"
RHO = "rho"
UNPROTECTED = "none"

_SLOW_SECONDS = 0.25
_RESERVED_ROUNDS = 1024
_RESERVED_POINTS = 256
_RESERVED_SHARE = 0.05
_TAG_SLOTS = 2**18
# An answer's id is its run and its round, which spares an index and its page on each commit.
_OF_RUN = "answers.id BETWEEN runs.id << 32 AND ((runs.id + 1) << 32) - 1"
_SPENT = f"runs.forfeited + (SELECT total(charge) FROM answers WHERE {_OF_RUN})"
_DROP_UNUSED_RUNS = (
    "DELETE FROM runs WHERE status IS NULL AND NOT void_through"
    " AND id NOT IN (SELECT DISTINCT run FROM points)"
)
_SOUND_POINTS = (
    "FROM points WHERE run = ? AND length(value)"
    f" AND (typeof(value) = 'blob' OR abs(value) <= {LARGEST_VALUE})"
)
_RESERVED = "run, last_round, ceiling, points, boot"
_RELEASE: Statement = ("DELETE FROM reservation", ())


class _Reservation(NamedTuple):
    """How far a run's rounds and spending, and the ledger's points, may go without a sync."""

    run: int = 0
    last_round: int = 0
    ceiling: float = 0.0
    points: int = 0


class Ledger:
    def __init__(self, path: Path | None, *, read_only: bool = False) -> None:
        self._db = Database(path, FORMAT, read_only=read_only)
        self._unwritten: list[Statement] = []
        self._written_at = time.monotonic()
        self._reserved = _Reservation()
        self.has_unpaid_points = False
        if not read_only:
            self._settle_reservation()
        self._spent = dict(self._db.rows(f"SELECT unit, total({_SPENT}) FROM runs GROUP BY unit"))
        self._last_point: int = self._db.value("SELECT max(id) FROM points") or 0
        self.distinct_points: int = self._count_points()
        # Nearly every point is new, and an empty slot says so without a query.
        self._tag_slots = bytearray(_TAG_SLOTS)
        for (tag,) in self._db.stream("SELECT tag FROM points"):
            self._tag_slots[tag % _TAG_SLOTS] = 1
        self.last_scale: float = self._db.value("SELECT max(scale) FROM answers") or 0.0

    def spent(self, unit: str) -> float:
        return float(self._spent.get(unit, 0.0))

    def runs(self) -> list[Run]:
        rows = self._db.rows(
            "SELECT id, started, study, fingerprint, objective, coordinator_nonce, offer,"
            " contribution, unit, allowance, abandoned, status, x, disagreement, basis, source,"
            f" coalesce(evaluations, 0), {_SPENT},"
            f" (SELECT count(*) FROM answers WHERE {_OF_RUN}),"
            " max(void_through, coalesce("
            f"   (SELECT max(id) FROM answers WHERE {_OF_RUN}) & 0xFFFFFFFF, 0))"
            " FROM runs LEFT JOIN (SELECT run, count(*) AS evaluations FROM points GROUP BY run)"
            " ON run = id ORDER BY id"
        )
        return [Run(*row) for row in rows]

    def open_run(self, **columns: Any) -> Run:
        """Earlier runs that never evaluated anything go, so that welcomes cannot fill the disk."""
        columns["started"] = time.time()
        marks = ", ".join("?" * len(columns))
        insert = f"INSERT INTO runs ({', '.join(columns)}) VALUES ({marks})"
        self._write_and_erase((_DROP_UNUSED_RUNS, ()), (insert, [*columns.values()]))
        return self.runs()[-1]

    def amend(self, run: Run, **columns: Any) -> None:
        settings = ", ".join(f"{name} = ?" for name in columns)
        self._write((f"UPDATE runs SET {settings} WHERE id = ?", [*columns.values(), run.id]))
        vars(run).update(columns)

    def abandon(self, run: Run) -> None:
        self._write_and_erase(("UPDATE runs SET abandoned = 1 WHERE id = ?", (run.id,)))

    def finish(self, run: Run, status: int, x: bytes) -> None:
        update = "UPDATE runs SET status = ?, x = ? WHERE id = ?"
        self._write_and_erase((update, (status, x, run.id)))
        run.status, run.x = status, x

    def look_up(self, run: Run, point: bytes) -> tuple[Evaluation | None, bool]:
        """This run's evaluation of a point, and whether any run has seen the point."""
        if not self._tag_slots[(tag := zlib.crc32(point)) % _TAG_SLOTS]:
            return None, False
        rows = self._db.rows(
            "SELECT run, id, coalesce(units, value), step FROM points"
            " LEFT JOIN losses ON point = id WHERE tag = ? AND x = ?",
            tag,
            point,
        )
        for run_id, order, value, step in rows:
            if run_id == run.id and value != b"":
                # SQLite stores NaN as NULL.
                return Evaluation(order, math.nan if value is None else value, step), True
        return None, bool(rows)

    def sound_values(self, run: Run, most: int = -1) -> list[float | bytes]:
        """What is stored of a run's first points that did not fail. Gaussian runs keep nothing."""
        query = f"SELECT value {_SOUND_POINTS} ORDER BY id LIMIT ?"
        return [value for (value,) in self._db.rows(query, run.id, most)]

    def sample_points(self, run: Run) -> list[tuple[bytes, float | bytes]]:
        """The last, the middle and the first of the run's points that did not fail."""
        count = self._db.value(f"SELECT count(*) {_SOUND_POINTS}", run.id)
        query = f"SELECT x, value {_SOUND_POINTS} ORDER BY id LIMIT 1 OFFSET ?"
        places = sorted({count - 1, count // 2, 0}, reverse=True) if count else []
        return [self._db.rows(query, run.id, place)[0] for place in places]

    def add_evaluation(
        self,
        run: Run,
        round_number: int,
        point: bytes,
        value: float | bytes,
        step: float,
        *,
        novel: bool,
    ) -> Evaluation:
        """Stored by the next `flush` or `charge`."""
        order = self._last_point = self._last_point + 1
        self.distinct_points += novel
        self.has_unpaid_points = True
        run.evaluations += 1
        if run.unit == RHO:
            self._unwritten.append(("INSERT INTO losses VALUES (?, ?)", (order, value)))
        kept = b"" if run.unit == RHO else value
        self._tag_slots[(tag := zlib.crc32(point)) % _TAG_SLOTS] = 1
        row = (order, run.id, round_number, tag, point, kept, step)
        self._unwritten.append(("INSERT INTO points VALUES (?, ?, ?, ?, ?, ?, ?)", row))
        return Evaluation(order, value, step)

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
        query = "SELECT shift, factor, lanes, lanes_digest FROM answers WHERE id = ? AND digest = ?"
        for shift, *rest in self._db.rows(query, run.id << 32 | round_number, digest):
            return Draw(int.from_bytes(shift, "little", signed=True), *rest)
        return None

    def charge(
        self,
        run: Run,
        round_number: int,
        digest: bytes,
        draw: Draw,
        charge: Charge,
        points_left: float,
    ) -> None:
        """Records an answer and its cost. Only then may the answer leave."""
        cost, scale, left = charge
        shift = draw.shift.to_bytes(draw.shift.bit_length() // 8 + 1, "little", signed=True)
        row = (run.id << 32 | round_number, digest, cost, scale, shift, *draw[1:])
        insert = ("INSERT INTO answers VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row)
        if run.unit == RHO or self._is_slow():
            write = self._write_and_erase if run.unit == RHO else self._write
            write(insert, _RELEASE)
            self._reserved = _Reservation()
        else:
            self._reserve(run, round_number, cost, left, points_left)
            self._write(insert, sync=False)
        self.has_unpaid_points = False
        run.spent += cost
        run.rounds += 1
        run.last_round = round_number
        self._spent[run.unit] = self.spent(run.unit) + cost
        self.last_scale = max(self.last_scale, scale)

    def release_reservation(self) -> None:
        self._write(_RELEASE)
        self._reserved = _Reservation()

    def close(self) -> None:
        self._db.close()

    def _is_slow(self) -> bool:
        return time.monotonic() - self._written_at > _SLOW_SECONDS

    def _write(self, *statements: Statement, sync: bool = True) -> None:
        unwritten, self._unwritten = self._unwritten, []
        self._db.write(*unwritten, *statements, sync=sync)
        self._written_at = time.monotonic()

    def _write_and_erase(self, *statements: Statement) -> None:
        """The units' losses serve one round only: the solver returns to no point under noise."""
        self._write(*statements, ("DELETE FROM losses", ()))
        self._db.erase_deleted()

    def _count_points(self) -> int:
        forfeited = self._db.value("SELECT total(forfeited_points) FROM runs")
        return int(self._db.value("SELECT count(DISTINCT x) FROM points") + forfeited)

    def _reserve(
        self, run: Run, round_number: int, cost: float, left: float, points_left: float
    ) -> None:
        run_id, last_round, ceiling, points = self._reserved
        covers_round = run_id == run.id and round_number <= last_round
        if covers_round and run.spent + cost <= ceiling and self.distinct_points <= points:
            return
        reserved = _Reservation(
            run.id,
            round_number + _RESERVED_ROUNDS,
            run.spent + max(cost, min(_RESERVED_ROUNDS * cost, _RESERVED_SHARE * left)),
            self.distinct_points + int(min(_RESERVED_POINTS, _RESERVED_SHARE * points_left)),
        )
        insert = f"INSERT INTO reservation ({_RESERVED}) VALUES (?, ?, ?, ?, ?)"
        self._write(_RELEASE, (insert, (*reserved, _boot())))
        self._reserved = reserved

    def _settle_reservation(self) -> None:
        """After a reboot, answers may have left that the disk never saw: assume that they did."""
        for *columns, boot in self._db.rows(f"SELECT {_RESERVED} FROM reservation"):
            if boot and boot == _boot():
                self._write(_RELEASE)
                continue
            run_id, last_round, ceiling, points = columns
            spent = self._db.value(f"SELECT {_SPENT} FROM runs WHERE id = ?", run_id)
            unsettled = ceiling - spent if ceiling > spent else 0.0
            lost_points = max(points - self._count_points(), 0)
            forfeit = (
                "UPDATE runs SET forfeited = forfeited + ?,"
                " forfeited_points = forfeited_points + ?, void_through = ? WHERE id = ?"
            )
            self._write((forfeit, (unsettled, lost_points, last_round, run_id)), _RELEASE)


def _boot() -> str:
    """Names this boot of the machine; empty where the system does not say."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text()
    except OSError:
        return ""
