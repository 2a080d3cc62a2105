"""The last round's readings as one table, for a method under constraints."""

import math

import numpy as np

from fedopt.errors import SetupError
from fedopt.solver.parts.constraints import Constraints, Readings
from fedopt.solver.parts.driver import Round, Rounds, in_batches, key_of
from fedopt.solver.parts.model import fit_scale
from fedopt.support.arrays import Floats

# A constraint this large stands for infinity, and fails its point.
_HUGE = 1e100


class Readout:
    """`table` has a column for each point of the last round, all NaN if the point failed.

    Row 0 is the cost, less its least, in a unit that stays as long as two points are repeated.
    Then come the levels, and the parties' own rows in the order in which they appeared. `lower`
    and `upper` are the limits of those.
    """

    def __init__(self, constraints: Constraints) -> None:
        self.lower, self.upper = constraints.level_lower, constraints.level_upper
        self.level_count = len(self.lower)
        self.table: Floats = np.zeros((1 + self.level_count, 0))
        self.points: Floats = np.zeros((0, 0))
        self.unit = 0.0  # What the last round told for a difference of 1 in the cost.
        self.first_cost = math.nan  # That of the run's first point that worked, as row 0 has it.
        self.unbroken: Floats | None = None  # The latest point at which every row held.
        self._columns: dict[bytes, int] = {}

    def __contains__(self, point: Floats) -> bool:
        return key_of(point) in self._columns

    def columns(self, points: Floats) -> list[int]:
        return [self._columns[key_of(point)] for point in points]

    def at(self, points: Floats) -> Floats:
        """The columns of points that the last round held."""
        return self.table[:, self.columns(points)]

    def broken(self, points: Floats) -> Floats:
        """By how much each of those points, one per row, is outside each row's limits."""
        rows = self.at(points)[1:].T
        broken: Floats = np.abs(rows - np.clip(rows, self.lower, self.upper))
        return broken

    def links(self) -> Floats:
        """The cheapest and the dearest point. A round that holds them keeps the cost's unit."""
        lows, highs = (np.nan_to_num(self.table[0], nan=fill) for fill in (np.inf, -1.0))
        links: Floats = self.points[[lows.argmin(), highs.argmax()]]
        return links

    def measure(self, points: Floats, batch: int | None) -> Rounds[Floats]:
        """Runs rounds until one holds all the points, which may repeat. Returns their columns."""
        distinct = {key_of(point): point for point in points}
        if not distinct.keys() <= self._columns.keys():
            order = sorted(distinct, key=lambda key: key not in self._columns)
            repeated = np.array([self._columns[k] for k in order if k in self._columns], np.intp)
            yield from in_batches(Round(np.array([distinct[k] for k in order]), repeated), batch)
        return self.at(points)

    def take(self, asked: Round, readings: Readings) -> Floats:
        """Returns the cost as it was told, with NaN at each point where anything failed."""
        rows = self._in_order(readings)
        works = (np.abs(rows) < _HUGE).all(axis=0) & (readings.cost < 1e200)
        cost = np.where(works & (readings.cost > -math.inf), readings.cost, math.nan)
        rises = cost - np.fmin.reduce(cost)
        before = self.table[0, asked.repeated]
        self._follow_scale(before, rises[: len(before)])
        self.unit = self.unit or float(np.fmax.reduce(rises, initial=0.0))
        self.table = np.vstack((rises / (self.unit or 1.0), rows))
        shifts = (self.table[0, : len(before)] - before)[before.argsort()]
        # By the lowest repeated point, since a high one has lost the digits.
        self.first_cost += next(iter(shifts[~np.isnan(shifts)]), math.nan)
        if math.isnan(self.first_cost):
            self.first_cost = self.table[0, np.isnan(cost).argmin()]
        self.table[:, np.isnan(cost)] = math.nan
        self.points = asked.points
        self._columns = {key_of(point): column for column, point in enumerate(asked.points)}
        for point in asked.points[(self.broken(asked.points) == 0).all(axis=1)][-1:]:
            self.unbroken = point
        return cost

    def _follow_scale(self, before: Floats, now: Floats) -> None:
        shared = ~np.isnan(before + now)
        if shared.any() and (old := np.ptp(before[shared])) > 0 < (new := np.ptp(now[shared])):
            self.unit = float(new / old * fit_scale(before[shared] / old, now[shared] / new))

    def _in_order(self, readings: Readings) -> Floats:
        """Also notes the limits of rows that are new."""
        known = np.count_nonzero(self.lower[self.level_count :] == 0)
        counts = np.array([len(readings.equalities), len(readings.inequalities)])
        more = counts - (known, len(self.lower) - self.level_count - known)
        if len(readings.levels) != self.level_count or more.min() < 0:
            raise SetupError("tell() needs every row that was declared, or told before.")
        self.lower = np.concatenate((self.lower, np.repeat((0.0, -math.inf), more)))
        self.upper = np.concatenate((self.upper, np.zeros(more.sum())))
        own = np.empty((counts.sum(), len(readings.cost)))
        is_equality = self.lower[self.level_count :] == 0
        own[is_equality], own[~is_equality] = readings.equalities, readings.inequalities
        return np.concatenate((readings.levels, own))
