"""Keeps the history and the journal up to date, at moments when no party waits for it."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fedopt.coordinator.history import History
from fedopt.coordinator.journal import Journal, StoredRound, no_progress
from fedopt.coordinator.progress import advanced, share_left
from fedopt.protocol.rows import changes, to_bytes
from fedopt.solver.interface import Solver
from fedopt.support.arrays import Floats
from fedopt.support.batching import Batching


class Answered(NamedTuple):
    number: int
    rows: Sequence[bytes]
    stencil: bytes
    table: Floats
    least: float
    tags: Sequence[bytes]
    queries: int
    seconds: list[float]
    stage: int
    share: float


class Recorder:
    """Fast rounds are written in batches. Parties repeat their answers to any that a kill loses."""

    def __init__(self, journal: Journal, history: History) -> None:
        self._journal, self._history = journal, history
        self.pending: Answered | None = None
        self._has_unwritten = False
        self._commits = Batching()
        self._new_points: Counter[int] = Counter()
        self._new_share = 0.0

    @property
    def last_rows(self) -> Sequence[bytes]:
        return self.pending.rows if self.pending else self._history.rows

    def catch_up(self, solver: Solver, *, write: bool = False) -> None:
        if answered := self.pending:
            self.pending = None
            self._add(answered, solver.radius)
        if self._has_unwritten and (write or self._commits.is_due()):
            self._has_unwritten = False
            self._note_progress(solver)
            write = True
        if write:
            self._journal.flush()

    def _note_progress(self, solver: Solver) -> None:
        facts, result = self._journal.facts, solver.result()
        facts.best = np.asarray(result["x"], dtype=float).tolist()
        progress = facts.progress or no_progress()
        facts.progress = advanced(progress, self._new_points, self._new_share, result)
        facts.progress["posed"] = solver.share * share_left(facts.restart)
        self._new_points, self._new_share = Counter(), 0.0

    def _add(self, answered: Answered, radius: float) -> None:
        number, rows, stencil, table, least, tags, queries, seconds, stage, share = answered
        history, before = self._history, self._history.nfev
        kept, fresh = (b"", stencil) if stencil else changes(rows, history.rows)
        stored = StoredRound(number, kept, fresh, to_bytes(table), least, b"".join(tags), queries)
        history.add(rows, table, stored)
        self._new_points[stage] += history.nfev - before
        self._new_share += share
        self._journal.add_round(
            stored, history.nfev, radius, history.improvement, to_bytes(seconds)
        )
        self._has_unwritten = True
