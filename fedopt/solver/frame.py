"""The solver's own coordinates, in which the trust region is a ball."""

from __future__ import annotations

import numpy as np

from fedopt.arrays import Floats
from fedopt.solver.trust_step import Limits


class Frame:
    """A step d moves the user's variables by `axes @ d`."""

    def __init__(self, lengths: Floats, lower: Floats, upper: Floats) -> None:
        self.axes: Floats = np.diag(lengths)
        self.inverse: Floats = np.diag(1 / lengths)
        self._lower, self._upper = lower, upper
        self._is_bounded = bool(np.isfinite(lower).any() or np.isfinite(upper).any())

    def limits(self, point: Floats) -> Limits | None:
        """The box, as seen by a step from `point`."""
        if not self._is_bounded:
            return None
        return Limits(self.axes, self._lower - point, self._upper - point)

    def move(self, point: Floats, step: Floats) -> Floats:
        """The end of a step, inside the box, and exactly on a bound that it all but reaches."""
        moved: Floats = point + self.axes.dot(step)
        if self._is_bounded:
            slack = 1e-10 * np.abs(self.axes).dot(np.abs(step))
            np.copyto(moved, self._lower, where=moved <= self._lower + slack)
            np.copyto(moved, self._upper, where=moved >= self._upper - slack)
        return moved

    def steps(self, origin: Floats, points: Floats) -> Floats:
        """The steps that lead from `origin` to one point, or to each row of several."""
        steps: Floats = (points - origin).dot(self.inverse.T)
        return steps

    def extents(self) -> Floats:
        """How far a step of length 1 can move each variable."""
        extents: Floats = np.sqrt(np.einsum("ij,ij->i", self.axes, self.axes))
        return extents

    def stretch(self, directions: Floats, factors: Floats) -> Floats:
        """Stretches orthonormal columns by `factors`. Returns M, with old step = M @ new step."""
        matrix: Floats = (directions * factors).dot(directions.T)
        self.axes = self.axes.dot(matrix)
        self.inverse = (directions / factors).dot(directions.T).dot(self.inverse)
        return matrix
