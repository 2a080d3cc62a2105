"""Steers round regions where the objective fails, by a plane between good and failed points."""

from __future__ import annotations

from collections import deque

import numpy as np
from scipy.optimize import nnls

from fedopt.arrays import Floats
from fedopt.solver.sample import Sample
from fedopt.solver.trust_step import Limits

# Failures within this many radii of the best point limit the step.
NEAR = 10.0


class Walls:
    def __init__(self, size: int) -> None:
        self._failed: deque[Floats] = deque(maxlen=4 * size + 4)
        # Good points that have left the set still show where the wall is not.
        self._passed: deque[Floats] = deque(maxlen=4 * size + 4)
        self._patience = 3 * size
        self._count = self._retried = 0  # Failures at the present ρ, and at the last retry.

    def start_counting(self) -> None:
        self._count = self._retried = 0

    def needs_another_try(self) -> bool:
        """A few failures for each variable show which way a wall runs; ρ waits for them."""
        is_news, self._retried = self._count > self._retried, self._count
        return is_news and self._count <= self._patience

    def is_near(self, sample: Sample, radius: float) -> bool:
        if not self._failed:
            return False
        steps = sample.frame.steps(sample.best_point, np.array(self._failed))
        return bool(np.linalg.norm(steps, axis=1).min() <= NEAR * radius)

    def record(self, point: Floats, *, failed: bool) -> None:
        if failed:
            self._failed.append(point)
            self._count += 1
        elif self._failed:
            self._passed.append(point)

    def added_to(self, box: Limits | None, sample: Sample, radius: float) -> Limits | None:
        """The limits on a step from the best point, with one more row if failures are near."""
        if not self.is_near(sample, radius):
            return box
        origin, frame = sample.best_point, sample.frame
        bad = frame.steps(origin, np.array(self._failed)) / radius
        distances = np.linalg.norm(bad, axis=1)
        good = frame.steps(origin, np.array([*sample.points, *self._passed])) / radius
        for reach in (30 * NEAR, NEAR, 3.0):  # A curved wall is flat only from near by.
            near_good = good[np.linalg.norm(good, axis=1) <= reach]
            plane = _separating_plane(near_good, bad[distances <= reach])
            if plane is not None:
                return _with_row(box, plane[0], plane[1] * radius)
        return box


def _separating_plane(good: Floats, bad: Floats) -> tuple[Floats, float] | None:
    """The normal and level of the widest gap: it lies between the hulls' nearest points."""
    if not len(bad):
        return None
    is_bad = np.arange(len(good) + len(bad)) >= len(good)
    signed = np.concatenate((-good, bad)).T
    # Two heavy rows make each hull's weights add up to 1.
    system = np.vstack((signed, 1e3 * is_bad, 1e3 * ~is_bad))
    target = np.concatenate((np.zeros(len(signed)), (1e3, 1e3)))
    try:
        normal = signed.dot(nnls(system, target)[0])
    except (RuntimeError, ValueError):  # No convergence, or no finite system.
        return None
    last_good, first_bad = good.dot(normal).max(), bad.dot(normal).min()
    if not last_good < first_bad:
        return None
    # Staying on the safe side of the gap wastes fewer points than its middle.
    return normal, float(last_good + 0.25 * (first_bad - last_good))


def _with_row(box: Limits | None, normal: Floats, level: float) -> Limits:
    if box is None:
        return Limits(normal[None], np.array([-np.inf]), np.array([level]))
    rows = np.concatenate((box.rows, normal[None]))
    return Limits(rows, np.append(box.lower, -np.inf), np.append(box.upper, level))
