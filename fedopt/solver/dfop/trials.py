"""Turns steps into a round, and the round's answer into an updated model."""

import math

import numpy as np

from fedopt.solver.dfop.failures import FailedRegion
from fedopt.solver.dfop.fit import Fit
from fedopt.solver.dfop.recent import RecentPoints
from fedopt.solver.parts.driver import Round, Rounds, in_batches
from fedopt.support.arrays import Floats


class Trials:
    def __init__(self, fit: Fit, failures: FailedRegion, recent: RecentPoints) -> None:
        self._fit, self._kept, self._failures = fit, fit.kept, failures
        self._recent = recent

    def evaluate(
        self, steps: list[Floats], near: float, evict: int | None = None
    ) -> Rounds[list[float]]:
        """Runs a round, and returns each step's decrease on the scale that the model had before.

        A point that fails, or was tried before, gives -inf. The first step replaces member
        `evict`, if one is named. Members within `near` of the best point count as equally near.
        """
        fit, kept = self._fit, self._kept
        points = [kept.frame.move(kept.best_point, step) for step in steps]
        fresh = [index for index, point in enumerate(points) if self._is_new(point)]
        decreases = [-math.inf] * len(steps)
        if not fresh:
            return decreases
        told = yield Round(np.concatenate((kept.points, [points[i] for i in fresh])), kept.rows)
        rises, factor = fit.rescale_to(told)
        usable = []
        for row, (index, rise) in enumerate(zip(fresh, rises, strict=True), len(kept)):
            failed = fit.is_wild(rise, steps[index])
            self._failures.record(points[index], failed=failed)
            if not failed:
                fit.note_error(rise, steps[index])
                decreases[index] = -rise / factor
                usable.append((index, rise, row))
        fit.gain -= min([0.0, *(rise for _, rise, _ in usable)])
        for index, rise, row in usable:
            kept.admit(points[index], rise, row, near, None if index else evict)
        fit.refit()
        return decreases

    def probe(self, points: Floats, batch: int) -> Rounds[Floats]:
        """The rises of points that the model does not take in."""
        kept = self._kept
        told = yield from in_batches(Round(np.concatenate((kept.points, points)), kept.rows), batch)
        return np.array(self._fit.rescale_to(told)[0])

    def _is_new(self, point: Floats) -> bool:
        # A member can outstay the memory of recent points.
        return self._recent.add(point) and not self._kept.holds(point)
