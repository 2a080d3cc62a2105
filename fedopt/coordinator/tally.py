"""What the rounds so far add up to: counts, and what the noise lets be known of F."""

from __future__ import annotations

import math
from collections.abc import Sequence

from fedopt.arrays import Floats
from fedopt.coordinator.sums import point_digest
from fedopt.protocol.rows import to_bytes


class Tally:
    """`comparable` says that rounds differ only by a shift, so that differences chain up."""

    def __init__(self) -> None:
        self.comparable = False
        self.rounds = 0
        self.improvement = math.nan
        self.rows: Sequence[bytes] = []
        self._seen: set[bytes] = set()
        self._values: dict[bytes, float] = {}
        self._least = math.nan
        self._least_below_start = math.nan

    @property
    def nfev(self) -> int:
        return len(self._seen)

    def add(self, rows: Sequence[bytes], told: Floats, least: float) -> None:
        before = self._values
        self._seen.update(point_digest(row) for row in rows if row not in before)
        values = told.tolist() if told.ndim == 1 else [math.nan] * len(rows)
        self._values = dict(zip(rows, values, strict=True))
        if self.comparable:
            self._chain(before)
        self.rows, self._least = rows, least
        self.rounds += 1

    def value_at(self, x: Floats) -> float:
        """F(x), if no noise hides the level and x was in the last round; otherwise NaN."""
        return self._least + self._values.get(to_bytes(x + 0.0), math.nan)

    def _chain(self, before: dict[bytes, float]) -> None:
        if self.rounds == 0:
            self._least_below_start = self.improvement = next(iter(self._values.values()))
            return
        # The least point of the round before loses no digits, and is nearly always kept.
        shared = [(old, row) for row, old in before.items() if row in self._values and old == old]
        old, row = min(shared, default=(math.nan, b""))
        self._least_below_start += self._values.get(row, math.nan) - old
        self.improvement = max(self._least_below_start, self.improvement)
