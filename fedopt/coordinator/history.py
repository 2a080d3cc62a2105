"""What the rounds so far add up to: counts, and what the noise lets be known of F."""

import math
from collections.abc import Sequence

import numpy as np

from fedopt.coordinator.sums import point_digest
from fedopt.protocol.rows import split, to_bytes
from fedopt.support.arrays import Floats


class History:
    """`comparable` says that rounds differ only by a shift, so that differences chain up."""

    def __init__(self) -> None:
        self.comparable = False
        self.rounds = 0
        self.improvement = math.nan
        self.rows: Sequence[bytes] = []
        self._seen: set[bytes] = set()
        self._told: Floats = np.zeros(0)
        self._least = math.nan
        self._least_below_start = math.nan

    @property
    def nfev(self) -> int:
        return len(self._seen)

    def add(self, rows: Sequence[bytes], fresh: bytes, told: Floats, least: float) -> None:
        self._seen.update(map(point_digest, split(fresh, len(rows[0]))))
        if self.comparable:
            self._chain(rows, told)
        self.rows, self._told, self._least = rows, told, least
        self.rounds += 1

    def value_at(self, x: Floats) -> float:
        """F(x), if no noise hides the level and x was in the last round; otherwise NaN."""
        row = to_bytes(x + 0.0)
        if math.isnan(self._least) or row not in self.rows:
            return math.nan
        return self._least + float(self._told[self.rows.index(row)])

    def _chain(self, rows: Sequence[bytes], told: Floats) -> None:
        if self.rounds == 0:
            self._least_below_start = self.improvement = float(told[0])
            return
        # The least point of the round before loses no digits, and is nearly always kept.
        link = next((old for old in self._told.argsort() if self.rows[old] in rows), None)
        fall = math.nan if link is None else told[rows.index(self.rows[link])] - self._told[link]
        self._least_below_start += float(fall)
        self.improvement = max(self._least_below_start, self.improvement)
