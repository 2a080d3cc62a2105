"""Turns steps into a round, and the round's answer into an updated model."""

from __future__ import annotations

import math

import numpy as np

from fedopt.arrays import Floats
from fedopt.solver.rounds import RecentPoints, Round, Rounds
from fedopt.solver.surrogate import Surrogate
from fedopt.solver.walls import Walls


class Evaluator:
    def __init__(self, surrogate: Surrogate, walls: Walls, recent: RecentPoints) -> None:
        self._surrogate, self._sample, self._walls = surrogate, surrogate.sample, walls
        self._recent = recent

    def evaluate(
        self, steps: list[Floats], near: float, evict: int | None = None
    ) -> Rounds[list[float]]:
        """Runs a round, and returns each step's decrease on the scale that the model had before.

        A point that fails, or was tried before, gives -inf. The first step replaces member
        `evict`, if one is named. Members within `near` of the best point count as equally near.
        """
        surrogate, sample = self._surrogate, self._sample
        points = [sample.frame.move(sample.best_point, step) for step in steps]
        fresh = [index for index, point in enumerate(points) if self._is_new(point)]
        decreases = [-math.inf] * len(steps)
        if not fresh:
            return decreases
        told = yield Round(np.concatenate((sample.points, [points[i] for i in fresh])), sample.rows)
        rises, factor = surrogate.rescale_to(told)
        usable = []
        for row, (index, rise) in enumerate(zip(fresh, rises, strict=True), len(sample)):
            failed = surrogate.is_wild(rise, steps[index])
            self._walls.record(points[index], failed=failed)
            if not failed:
                surrogate.note_error(rise, steps[index])
                decreases[index] = -rise / factor
                usable.append((index, rise, row))
        for index, rise, row in usable:
            sample.admit(points[index], rise, row, near, None if index else evict)
        surrogate.refit()
        return decreases

    def _is_new(self, point: Floats) -> bool:
        # A member can outstay the memory of recent points.
        return self._recent.add(point) and not self._sample.holds(point)
