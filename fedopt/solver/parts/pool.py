"""Points that stay in every round for as long as they are to be compared."""

import math

import numpy as np

from fedopt.solver.parts.driver import Round, Rounds, in_batches, key_of
from fedopt.support.arrays import Floats, Indices, Mask

EPSILON = float(np.finfo(float).eps)


class Pool:
    """`values` all come from the last round. The least is 0, and their unit stays as it was given.

    Args:
        rows: Where each point stood in the last round.
        batch: The most new points in a round; None for no limit.
        gain: How far the least value is below the one that the run began with.
    """

    def __init__(
        self, points: Floats, values: Floats, rows: Indices, batch: int | None, gain: float = 0.0
    ) -> None:
        self.gain = gain
        self.points, self.values, self.rows = points, values - values.min(), rows
        self.rounding = 0.0  # Of the least value, as far as its own size shows it.
        self.noise = 0.0  # The values' standard deviation, once it has been measured.
        self.turns = np.random.default_rng(0)  # This only places points. It hides nothing.
        self.is_warped = False  # Whether rounds have differed by more than a shift and a scale.
        self.nfev = 0
        self._batch = batch
        self._unit = 0.0  # What the last round told for a difference of 1.
        self._failed: set[bytes] = set()
        self._dropped: set[bytes] = set()
        self._stand_ins: dict[bytes, Floats] = {}

    @property
    def best(self) -> Floats:
        point: Floats = self.points[self.values.argmin()]
        return point

    @property
    def floor(self) -> float:
        """The error of a value near the least."""
        return max(self.noise, self.rounding)

    def rises(self, centre: Floats, points: Floats) -> Rounds[Floats]:
        """How far each point lies above the member `centre`; NaN if it fails. New ones join."""
        held = self._places()
        points = np.array([self._unasked(point, centre) for point in points])
        asked = {key_of(point): point for point in points}
        self._dropped -= asked.keys()
        fresh = [p for key, p in asked.items() if key not in held and key not in self._failed]
        if fresh:
            self.nfev += len(fresh)
            whole = np.concatenate((self.points, fresh))
            self._take(whole, (yield from in_batches(Round(whole, self.rows), self._batch)))
            held = self._places()
        values = np.append(self.values, math.nan)
        rises: Floats = values[[held.get(key_of(point), -1) for point in points]]
        return rises - float(self.values[held[self._key(centre)]])

    def rise(self, centre: Floats, point: Floats) -> Rounds[float]:
        """The same for one point, with infinity if it fails."""
        (rise,) = yield from self.rises(centre, point[None])
        return math.inf if math.isnan(rise) else float(rise)

    def value(self, member: Floats) -> float:
        return float(self.values[self.is_among(member[None])][0])

    def is_among(self, points: Floats) -> Mask:
        keys = set(map(self._key, points))
        return np.array([key_of(member) in keys for member in self.points])

    def keep(self, wanted: Mask) -> None:
        """Drops the rest for good, but for the lowest and the highest, which fix the unit."""
        wanted = wanted.copy()
        wanted[[self.values.argmin(), self.values.argmax()]] = True
        self._dropped.update(map(key_of, self.points[~wanted]))
        self.points, self.values = self.points[wanted], self.values[wanted]
        self.rows = self.rows[wanted]

    def _key(self, point: Floats) -> bytes:
        return key_of(self._stand_ins.get(key_of(point), point))

    def _unasked(self, point: Floats, centre: Floats) -> Floats:
        """A point that has left never returns. One a hair nearer to the centre stands in for it."""
        stand_in = self._stand_ins.get(key_of(point), point)
        while key_of(stand_in) in self._dropped and not np.array_equal(stand_in, centre):
            stand_in = np.nextafter(stand_in, centre)
            self._stand_ins[key_of(point)] = stand_in
        return stand_in

    def _places(self) -> dict[bytes, int]:
        return {key_of(point): place for place, point in enumerate(self.points)}

    def _take(self, points: Floats, told: Floats) -> None:
        """A member that fails this time keeps its last value."""
        count = len(self.values)
        values = np.concatenate((self.values, np.full(len(told) - count, math.nan)))
        shared = np.flatnonzero(~np.isnan(told[:count]))
        if len(shared):
            anchor = shared[self.values[shared].argmin()]
            before, now = self.values[shared] - self.values[anchor], told - told[anchor]
            if before.any() and now[shared].any():
                self._unit = float(np.ptp(now[shared]) / before.max())
                self.is_warped |= _is_warped(before, now[shared] / (self._unit or 1.0))
            self._unit = self._unit or float(np.nanmax(np.abs(now)))
            restated = now / (self._unit or 1.0) + self.values[anchor]
            values = np.where(np.isfinite(restated), restated, values)
            self.rounding = EPSILON * abs(np.nanmin(told)) / self._unit if self._unit else 0.0
        worked = ~np.isnan(values)
        self._failed.update(map(key_of, points[~worked]))
        self.points, self.rows = points[worked], np.flatnonzero(worked)
        self.values = values[worked] - values[worked].min()
        self.gain -= float(values[worked].min())


def _is_warped(before: Floats, now: Floats) -> bool:
    """Values that have kept their order but not their proportions. Noise would keep neither."""
    if len(before) < 8 or not np.abs(now - before).max() > 0.03 * before.max():
        return False
    return bool((np.diff(now[before.argsort()]) >= 0).all())
