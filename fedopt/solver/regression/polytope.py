"""Where the minimum of a convex loss can still be, given planes that lie below it."""

import numpy as np
from scipy.optimize import linprog

from fedopt.support.arrays import Floats

_PLANES_PER_VARIABLE = 20
# Each side keeps this share of the mean weight, so that the middle stays clear of it.
_LEAST_WEIGHT = 0.1
_FEWEST_STEPS, _MOST_STEPS = 10, 200


class Polytope:
    """The points of a box around 0 at which no plane is above the `best` point's value.

    The rows of `axes` span an ellipsoid around its `middle`, of about its own size and shape.
    No point of the box is more than `gap` below the best.
    """

    def __init__(self, size: int, half_width: float, gap: float) -> None:
        self.best, self.middle, self.axes = np.zeros(size), np.zeros(size), np.eye(size)
        self.gap = gap
        # Inside, normals @ (u - best) <= slack. The box's sides come first.
        self._normals = np.vstack([self.axes, -self.axes])
        self._slack = np.full(2 * size, half_width)

    @property
    def _is_plane(self) -> Floats:
        return (np.arange(len(self._slack)) >= 2 * len(self.best)).astype(float)

    def cut(self, points: Floats, rises: Floats, slopes: Floats, error: float) -> bool:
        """Adds a plane through each point, less the `error`. False if they leave no room."""
        below = np.sum(slopes * (points - self.best), axis=1) - rises + error
        self._normals, self._slack = np.vstack([self._normals, slopes]), np.r_[self._slack, below]
        if (least := rises.min()) < 0:
            lowest, rises = points[rises.argmin()], rises - least
            self._slack += least * self._is_plane - self._normals @ (lowest - self.best)
            self.best = lowest
        # A slope taken across a kink can put its plane above a value. It is lowered.
        heights = (self._normals @ (points - self.best).T - rises).max(axis=1, initial=0.0)
        self._slack += 2 * np.maximum(heights - self._slack, 0.0) * self._is_plane
        normals = self._normals @ self.axes.T
        lowest_step = self._bound(normals)
        if lowest_step is not None:
            self._round_off(normals, lowest_step / 2)
        return lowest_step is not None

    def _bound(self, normals: Floats) -> Floats | None:
        """Sets the gap, and returns the step along the axes to where the planes are lowest."""
        sizes = np.where(self._is_plane, self.gap, np.linalg.norm(normals, axis=1))
        rows = np.c_[normals / sizes[:, None], -self._is_plane]
        found = linprog(np.eye(rows.shape[1])[-1], rows, self._slack / sizes, bounds=(None, None))
        if not (found.success and found.fun < 0):
            return None
        self.gap *= -found.fun
        step: Floats = found.x[:-1]
        return step if (normals @ step / 2 < self._slack).all() else None

    def _round_off(self, normals: Floats, step: Floats) -> None:
        """Newton's method on a barrier that weights each side by its leverage, as Vaidya's does.

        With equal weights, many planes that are alike would crowd out the few that matter.
        """
        mean = len(step) / len(normals)
        weights = np.full(len(normals), mean)
        for count in range(_MOST_STEPS):
            scaled = normals / (self._slack - normals @ step)[:, None]
            root = np.linalg.inv(np.linalg.qr(scaled * np.sqrt(weights)[:, None], mode="r")).T
            whitened = scaled @ root.T
            weights = weights * np.sum(whitened**2, axis=1) + _LEAST_WEIGHT * mean
            push = weights @ whitened / 2
            step = step - push @ root / (1 + np.max(-whitened @ push, initial=0.0))
            if count >= _FEWEST_STEPS and np.linalg.norm(push) < 0.025:
                break
        self.middle, self.axes = self.best + step @ self.axes, root @ self.axes
        order = np.argsort(np.where(self._is_plane, -weights, -np.inf), kind="stable")
        kept = order[: _PLANES_PER_VARIABLE * len(step)]
        self._normals, self._slack = self._normals[kept], self._slack[kept]
