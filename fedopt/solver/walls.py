"""Steers round regions where the objective fails, by a plane between good and failed points."""

from __future__ import annotations

from collections import deque

import numpy as np
from scipy.optimize import nnls

from fedopt.arrays import Floats
from fedopt.solver.sample import Sample
from fedopt.solver.trust_step import Limits


class Walls:
    def __init__(self, size: int) -> None:
        self._failed: deque[Floats] = deque(maxlen=4 * size + 4)
        # Good points that have left the set still show where the wall is not.
        self._passed: deque[Floats] = deque(maxlen=4 * size + 4)

    def record(self, point: Floats, *, failed: bool) -> None:
        if failed:
            self._failed.append(point)
        elif self._failed:
            self._passed.append(point)

    def added_to(self, box: Limits | None, sample: Sample, radius: float) -> Limits | None:
        """The limits on a step from the best point, with one more row if failures are near."""
        if not self._failed:
            return box
        origin, frame = sample.best_point, sample.frame
        bad = frame.steps(origin, np.array(self._failed)) / radius
        distances = np.linalg.norm(bad, axis=1)
        if distances.min() > 10:
            return box
        good = frame.steps(origin, np.array([*sample.points, *self._passed])) / radius
        for reach in (30 * 10, 10, 3.0):  # A curved wall is flat only from near by.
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
    return normal, float(last_good + 0.5 * (first_bad - last_good))


def _with_row(box: Limits | None, normal: Floats, level: float) -> Limits:
    if box is None:
        return Limits(normal[None], np.array([-np.inf]), np.array([level]))
    rows = np.concatenate((box.rows, normal[None]))
    return Limits(rows, np.append(box.lower, -np.inf), np.append(box.upper, level))
