"""What the rounds so far add up to: counts, and what the noise lets be known of F."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from fedopt.coordinator.journal import StoredRound
from fedopt.coordinator.sums import point_digest
from fedopt.protocol.rows import as_points, as_rows, split, to_bytes
from fedopt.support.arrays import Floats


class History:
    """`comparable` says that rounds differ only by a shift, so that differences chain up.

    `uses` has the variables of each party. `rounds` counts queries.
    """

    def __init__(self, uses: Iterable[Sequence[int]], size: int) -> None:
        self.comparable = False
        self.rounds = 0
        self.improvement = math.nan
        self.rows: Sequence[bytes] = []
        self._seen: set[bytes] = set()
        parts = {tuple(sorted(used)) for used in uses}
        if size in map(len, parts):  # Nobody is busier than a party that uses every variable.
            parts.clear()
        self._seen_in_part: dict[tuple[int, ...], set[bytes]] = {part: set() for part in parts}
        self._told: Floats = np.zeros(0)
        self._least = math.nan
        self._least_below_start = math.nan

    @property
    def nfev(self) -> int:
        return len(self._seen)

    @property
    def busiest_nfev(self) -> int:
        """The most distinct points of its own variables that any party has evaluated."""
        return max(map(len, self._seen_in_part.values()), default=self.nfev)

    def add(self, rows: Sequence[bytes], table: Floats, stored: StoredRound) -> None:
        fresh = split(stored.fresh, len(rows[0])) if stored.kept else rows
        self._seen.update(map(point_digest, fresh))
        if fresh and self._seen_in_part:
            points = as_points(fresh)
            for part, seen in self._seen_in_part.items():
                seen.update(as_rows(points[:, part]))
        told = table if table.ndim == 1 else table[0]
        if stored.tags:  # A lower cost is no improvement where it breaks a constraint.
            self.comparable, self.improvement = False, math.nan
        if self.comparable:
            self._chain(rows, told)
        self.rows, self._told, self._least = rows, told, stored.least
        self.rounds += stored.queries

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
        kept = set(rows)
        link = next((old for old in self._told.argsort() if self.rows[old] in kept), None)
        fall = math.nan if link is None else told[rows.index(self.rows[link])] - self._told[link]
        self._least_below_start += float(fall)
        self.improvement = max(self._least_below_start, self.improvement)
