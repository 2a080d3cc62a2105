"""Steers round regions where the objective fails, by a plane between good and failed points."""

from collections import deque

import numpy as np
from scipy.optimize import nnls

from fedopt.solver.dfop.kept_points import KeptPoints
from fedopt.solver.parts.region import Region
from fedopt.support.arrays import Floats

# Failures within this many radii of the best point limit the step.
NEAR = 10.0


class FailedRegion:
    def __init__(self, size: int) -> None:
        self._failed: deque[Floats] = deque(maxlen=4 * size + 4)
        # Good points that have left the set still show where the edge is not.
        self._passed: deque[Floats] = deque(maxlen=4 * size + 4)
        self._patience = 3 * size
        self._count = self._retried = 0  # Failures at the present ρ, and at the last retry.

    def start_counting(self) -> None:
        self._count = self._retried = 0

    def needs_another_try(self) -> bool:
        """A few failures for each variable show which way an edge runs; ρ waits for them."""
        is_news, self._retried = self._count > self._retried, self._count
        return is_news and self._count <= self._patience

    def is_near(self, kept: KeptPoints, radius: float) -> bool:
        if not self._failed:
            return False
        steps = kept.frame.steps(kept.best_point, np.array(self._failed))
        return bool(np.linalg.norm(steps, axis=1).min() <= NEAR * radius)

    def record(self, point: Floats, *, failed: bool) -> None:
        if failed:
            self._failed.append(point)
            self._count += 1
        elif self._failed:
            self._passed.append(point)

    def added_to(self, box: Region | None, kept: KeptPoints, radius: float) -> Region | None:
        """The limits on a step from the best point, with one more row if failures are near."""
        if not self.is_near(kept, radius):
            return box
        origin, frame = kept.best_point, kept.frame
        bad = frame.steps(origin, np.array(self._failed)) / radius
        distances = np.linalg.norm(bad, axis=1)
        good = frame.steps(origin, np.array([*kept.points, *self._passed])) / radius
        for reach in (30 * NEAR, NEAR, 3.0):  # A curved edge is flat only from near by.
            near_good = good[np.linalg.norm(good, axis=1) <= reach]
            plane = _separating_plane(near_good, bad[distances <= reach])
            if plane is not None:
                edge = Region.of_rows(
                    plane[0][None], np.array([-np.inf]), np.array([plane[1] * radius])
                )
                return edge if box is None else box.cut_by(edge)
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
