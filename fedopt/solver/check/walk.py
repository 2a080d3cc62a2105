"""The objective in coordinates along some steps, continued beyond the region."""

import numpy as np

from fedopt.solver.check.aim import Aim
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.pool import Pool
from fedopt.support.arrays import Floats

# The rise beyond a limit, beside the usual slope. Steeper than any, it keeps a convex objective so.
_WALL = 10.0


class Walk:
    """A *place* p stands for the pool's first best point + p @ steps.

    Beyond the region the value is that of the nearest point, and rises with the distance to it.
    So a limit is only one more kink.
    """

    def __init__(self, pool: Pool, steps: Floats, aim: Aim) -> None:
        self._pool, self._steps, self._aim, self._start = pool, steps, aim, pool.best
        self.turns = pool.turns
        self.lowest = 0.0  # The least value so far. That at the start is 0.
        distances = np.linalg.norm((pool.points - pool.best) / aim.sizes, axis=1)
        above = (pool.values > 0) & (distances > 0)
        slopes = pool.values[above] / distances[above]
        self.steepness = float(np.median(slopes)) if len(slopes) else 1.0
        self.size, self.span = len(steps), float(aim.spans(steps).mean())

    @property
    def noise(self) -> float:
        return max(self._pool.floor, 1e-15 * self.steepness)

    @property
    def least_difference(self) -> float:
        """The distance over which a slope shows to about three digits."""
        return 2e3 * self.noise / (self.steepness * self.span)

    def best_place(self) -> Floats:
        moved, sizes = self._pool.best - self._start, self._aim.sizes
        place: Floats = moved / sizes @ np.linalg.pinv(self._steps / sizes)
        return place

    def points(self, places: Floats) -> Floats:
        return self._aim.ends(self._start, places @ self._steps)

    def values(self, places: Floats) -> Rounds[Floats]:
        points = self.points(places)
        beyond = (self._start + places @ self._steps - points) / self._aim.sizes
        best = self._pool.best
        values: Floats = self.lowest + (yield from self._pool.rises(best, points))
        self.lowest -= self._pool.value(best)
        values += _WALL * self.steepness * np.abs(beyond).sum(axis=1)
        return values

    def forget(self, but: Floats) -> None:
        """Drops the points that are no longer needed, so that rounds stay small."""
        self._pool.keep(self._pool.is_among(self.points(but[None])))
