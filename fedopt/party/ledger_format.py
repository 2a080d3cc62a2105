"""The ledger's tables, their rows, and how a file of an earlier format gets them.

Under Gaussian a point's `value` is empty. Its units' losses are in `losses` until the round is
answered: a table of their own, because only emptying a whole table leaves no trace of its rows.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from fedopt.support.database import Format

FORMAT = Format(
    "ledger",
    application_id=0x66644C47,
    version=2,
    schema="""
    CREATE TABLE runs (
        id INTEGER PRIMARY KEY, started REAL, study TEXT, fingerprint TEXT, objective TEXT,
        coordinator_nonce BLOB, offer BLOB, contribution BLOB, unit TEXT, allowance REAL,
        forfeited REAL DEFAULT 0, void_through INTEGER DEFAULT 0,
        abandoned INTEGER DEFAULT 0, status INTEGER, x BLOB,
        disagreement REAL, forfeited_points INTEGER DEFAULT 0, basis TEXT, source TEXT);
    CREATE TABLE points (
        id INTEGER PRIMARY KEY, run INTEGER, round INTEGER, tag INTEGER, x BLOB, value,
        step REAL DEFAULT 0);
    CREATE INDEX points_by_tag ON points (tag);
    CREATE TABLE losses (point INTEGER PRIMARY KEY, units BLOB);
    CREATE TABLE answers (
        id INTEGER PRIMARY KEY, digest BLOB, charge REAL, scale REAL,
        shift BLOB, factor REAL, lanes BLOB, lanes_digest BLOB);
    CREATE TABLE reservation (
        run INTEGER, last_round INTEGER, ceiling REAL, boot TEXT, points INTEGER DEFAULT 0)
    """,
    migrations={
        # Old values left without dither, so their step is 0. Old answers have no `lanes_digest`,
        # so one that is not stored whole is never given again.
        1: """
        ALTER TABLE runs ADD disagreement REAL;
        ALTER TABLE runs ADD forfeited_points INTEGER DEFAULT 0;
        ALTER TABLE runs ADD basis TEXT;
        ALTER TABLE runs ADD source TEXT;
        ALTER TABLE points ADD step REAL DEFAULT 0;
        ALTER TABLE answers ADD lanes_digest BLOB;
        ALTER TABLE reservation ADD points INTEGER DEFAULT 0;
        CREATE TABLE losses (point INTEGER PRIMARY KEY, units BLOB);
        INSERT INTO losses SELECT points.id, value FROM points JOIN runs ON runs.id = run
            WHERE unit = 'rho' AND length(value) AND status IS NULL AND NOT abandoned;
        UPDATE points SET value = x'' WHERE typeof(value) = 'blob'
        """
    },
)


@dataclass
class Run:
    """One run as the party knows it. `allowance` is the ρ that a Gaussian run may spend.

    `basis` is the study's fingerprint without its limits, and `source` the objective's code's.
    """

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
    disagreement: float | None
    basis: str | None
    source: str | None
    evaluations: int
    spent: float
    rounds: int
    last_round: int


class Evaluation(NamedTuple):
    """`step` is the width of the value's dither."""

    order: int
    value: Any
    step: float


class Draw(NamedTuple):
    """Enough to give an answer again: its fixed-point η and its 1 + γ, or else its lanes.

    `lanes_digest` shows whether the lanes made again from the first two are those that were sent.
    """

    shift: int = 0
    factor: float = 1.0
    lanes: bytes | None = None
    lanes_digest: bytes | None = None


class Charge(NamedTuple):
    """An answer's cost, its Laplace scale, and the budget that was left before it."""

    cost: float = 0.0
    scale: float = 0.0
    left: float = math.inf
