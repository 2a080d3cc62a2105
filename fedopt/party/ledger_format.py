"""The ledger's tables, and how a file of an earlier format gets them.

Under Gaussian a point's `value` is empty. Its units' losses are in `losses` until the round is
answered: a table of their own, because only emptying a whole table leaves no trace of its rows.
"""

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
