"""Keeps the history and the journal up to date, at moments when no party waits for it."""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fedopt.coordinator.history import History
from fedopt.coordinator.journal import Journal, StoredRound
from fedopt.protocol.rows import changes, to_bytes
from fedopt.solver.interface import Solver
from fedopt.support.arrays import Floats

_BATCH_SECONDS = 0.05


class Answered(NamedTuple):
    number: int
    rows: Sequence[bytes]
    told: Floats
    least: float
    seconds: list[float]


class Recorder:
    """Fast rounds are written in batches. Parties repeat their answers to any that a kill loses."""

    def __init__(self, journal: Journal, history: History) -> None:
        self._journal, self._history = journal, history
        self.pending: Answered | None = None
        self._has_unwritten = False
        self._write_at = 0.0

    def catch_up(self, solver: Solver, *, write: bool = False) -> None:
        if answered := self.pending:
            self.pending = None
            self._add(answered, solver.radius)
        if self._has_unwritten and (write or time.monotonic() >= self._write_at):
            self._has_unwritten, self._write_at = False, time.monotonic() + _BATCH_SECONDS
            self._journal.facts.best = np.asarray(solver.result()["x"], dtype=float).tolist()
            write = True
        if write:
            self._journal.flush()

    def _add(self, answered: Answered, radius: float) -> None:
        number, rows, told, least, seconds = answered
        history = self._history
        kept, fresh = changes(rows, history.rows)
        history.add(rows, fresh, told, least)
        stored = StoredRound(number, kept, fresh, to_bytes(told), least)
        self._journal.add_round(
            stored, history.nfev, radius, history.improvement, to_bytes(seconds)
        )
        self._has_unwritten = True
