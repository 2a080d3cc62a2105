"""The objective in coordinates along some steps, continued beyond the region."""

import numpy as np

from fedopt.solver.check.aim import Aim
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.pool import Pool
from fedopt.support.arrays import Floats


class Walk:
    """A *place* p stands for the pool's first best point + p @ steps.

    Beyond the region the value is that of the nearest point, and rises with the distance to it.
    So a limit is only one more kink.
    """

    def __init__(self, pool: Pool, steps: Floats, aim: Aim) -> None:
        self._pool, self._steps, self._aim, self._start = pool, steps, aim, pool.best
        self.turns = pool.turns
        distances = np.linalg.norm((pool.points - pool.best) / aim.sizes, axis=1)
        self.steepness = float(np.median(pool.values[distances > 0] / distances[distances > 0]))
        self.size, self.span = len(steps), float(aim.spans(steps).mean())

    @property
    def noise(self) -> float:
        return max(self._pool.floor, 1e-15 * self.steepness)

    def best_place(self) -> Floats:
        moved, sizes = self._pool.best - self._start, self._aim.sizes
        place: Floats = moved / sizes @ np.linalg.pinv(self._steps / sizes)
        return place

    def points(self, places: Floats) -> Floats:
        return self._aim.ends(self._start, places @ self._steps)

    def values(self, places: Floats) -> Rounds[Floats]:
        points = self.points(places)
        beyond = (self._start + places @ self._steps - points) / self._aim.sizes
        rises = yield from self._pool.rises(self._pool.best, points)
        values: Floats = rises + self.steepness * np.linalg.norm(beyond, axis=1)
        return values

    def forget(self, but: Floats) -> None:
        """Drops the points that are no longer needed, so that rounds stay small."""
        self._pool.keep(self._pool.is_among(self.points(but[None])))
