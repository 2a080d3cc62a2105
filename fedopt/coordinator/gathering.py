"""Collects a round's totals and own constraints, over as many queries as they need.

One query is enough unless a constraint wakes, or the answer would be too large for a message.
"""

from collections.abc import Sequence

import numpy as np

from fedopt.errors import RefusalError
from fedopt.privacy import ring
from fedopt.privacy.ring import LANE_BYTES
from fedopt.protocol.extras import (
    MOST_LANES,
    NO_EXTRAS,
    VALUES_PER_LANE,
    Extras,
    announced,
    calls_in,
)
from fedopt.support.arrays import Floats
from fedopt.support.limits import MAX_OWN_CONSTRAINTS

_FEWEST_CELLS, _MOST_CELLS = 64, 8192
# Honest tags all share their cells this often less than once in 2**36 rounds.
_MOST_FRUITLESS = 6


class Gathering:
    """`totals` and `own` get a row of values for each total, and for each of `tags`."""

    def __init__(self, points: int, totals: int, tags: Sequence[bytes], is_stencil: bool) -> None:
        self._points, self._total_count, self._is_stencil = points, totals, is_stencil
        self._unlisted = self._fruitless = 0
        self.tags = tuple(tags)
        self.totals: list[Floats] = []
        self.own: list[Floats] = []
        self.queries = 0

    @property
    def done(self) -> bool:
        has_all = (len(self.totals), len(self.own)) == (self._total_count, len(self.tags))
        return self.queries > 0 and has_all and not self._unlisted

    def wanted(self) -> Extras:
        """As much of what is missing as fits an answer."""
        if not (self.tags or self._unlisted or self._total_count or self._is_stencil):
            return NO_EXTRAS
        cells = 0
        if self.tags or self._unlisted:  # Enough that two tags seldom meet in one.
            cells = min(max(16 * self._unlisted**2, _FEWEST_CELLS), _MOST_CELLS)
        room = MOST_LANES - 1 - self._points - cells
        totals = range(len(self.totals), self._total_count)[: room // self._points]
        room -= len(totals) * self._points
        own = range(len(self.own), len(self.tags))[: room * VALUES_PER_LANE // self._points]
        return Extras(self._is_stencil, False, cells, totals, own, self.tags)

    def take(self, extras: Extras, summed: bytes) -> None:
        """Reads the sum of the answers to a query, whose masks have cancelled."""
        self.queries += 1
        self._unlisted, points = calls_in(summed) or 0, self._points
        if not (extras.totals or extras.cells):
            return
        first, last = points * LANE_BYTES, points * (1 + len(extras.totals)) + extras.cells
        lanes = ring.unpack(summed[first : (last + 1) * LANE_BYTES])
        sums = [np.nan if lane is None else ring.to_float(lane) for lane in lanes]
        self.totals.extend(np.reshape(sums[: len(lanes) - extras.cells], (-1, points)))
        own = np.frombuffer(summed, "<f8", len(extras.own) * points, last * LANE_BYTES)
        self.own.extend(own.reshape(-1, points))
        if extras.cells and self._unlisted:
            self._list(lanes[-extras.cells :])

    def _list(self, cells: Sequence[int | None]) -> None:
        listed = len(self.tags)
        self.tags = tuple(dict.fromkeys([*self.tags, *filter(None, map(announced, cells))]))
        found = len(self.tags) - listed
        self._unlisted = max(self._unlisted - found, 0)
        self._fruitless = 0 if found else self._fruitless + 1
        if self._fruitless >= _MOST_FRUITLESS:
            raise RefusalError(
                "a party calls for room for a constraint, and never names it. It is faulty; mend "
                "it and run the same command again."
            )
        if len(self.tags) > MAX_OWN_CONSTRAINTS:
            raise RefusalError(
                f"more than {MAX_OWN_CONSTRAINTS} of the parties' own constraints are awake. Have "
                "them return fewer, and start again with --new-run."
            )
