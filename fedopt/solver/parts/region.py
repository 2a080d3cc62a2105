"""Where points, or steps, may lie: a box, cut by linear rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fedopt.support.arrays import Floats, Indices, Mask


class Region(NamedTuple):
    """`lower <= x <= upper` and `row_lower <= matrix @ x <= row_upper`."""

    lower: Floats
    upper: Floats
    matrix: Floats
    row_lower: Floats
    row_upper: Floats

    @classmethod
    def of_box(cls, lower: Floats, upper: Floats) -> Region:
        return cls(lower, upper, np.zeros((0, len(lower))), np.zeros(0), np.zeros(0))

    @classmethod
    def of_rows(cls, matrix: Floats, lower: Floats, upper: Floats) -> Region:
        endless = np.full(matrix.shape[1], np.inf)
        return cls(-endless, endless, matrix, lower, upper)

    def holds(self, x: Floats) -> bool:
        used = self.matrix.dot(x)
        return not (
            np.count_nonzero((used < self.row_lower) | (used > self.row_upper))
            or np.count_nonzero((x < self.lower) | (x > self.upper))
        )

    def excess(self, x: Floats) -> Floats:
        """How far x, or each row of several, is beyond each row's limits; 0 within them."""
        used = x.dot(self.matrix.T)
        beyond: Floats = np.maximum(np.maximum(self.row_lower - used, used - self.row_upper), 0.0)
        return beyond

    def clip(self, points: Floats) -> Floats:
        """Into the box. The rows are not looked at."""
        return np.clip(points, self.lower, self.upper)

    def with_rows(self, wanted: Mask) -> Region:
        return Region(self.lower, self.upper, *(part[wanted] for part in self[2:]))

    def cut_by(self, other: Region) -> Region:
        lower, upper = np.maximum(self.lower, other.lower), np.minimum(self.upper, other.upper)
        return Region(lower, upper, *map(np.concatenate, zip(self[2:], other[2:], strict=True)))

    def as_rows(self) -> tuple[Floats, Floats, Floats]:
        """Each finite bound as a row, then the rows; with their lower and upper limits."""
        bounded = np.isfinite(self.lower) | np.isfinite(self.upper)
        if not bounded.any():
            return self[2:]
        return (
            np.concatenate((np.eye(len(bounded))[bounded], self.matrix)),
            np.concatenate((self.lower[bounded], self.row_lower)),
            np.concatenate((self.upper[bounded], self.row_upper)),
        )

    def steps_along(self, x: Floats, axes: Floats) -> Region:
        """The steps s that keep `x + axes @ s` inside, as rows alone."""
        box = Region.of_rows(axes, self.lower - x, self.upper - x)
        if not len(self.matrix):
            return box
        _, _, matrix, lower, upper = self.steps_from(x, np.ones(len(x)))
        return box.cut_by(Region.of_rows(matrix.dot(axes), lower, upper))

    def steps_from(self, x: Floats, units: Floats) -> Region:
        """The steps s that keep `x + units * s` inside. Always holds s = 0, despite rounding."""
        used = self.matrix @ x
        return Region(
            np.minimum((self.lower - x) / units, 0.0),
            np.maximum((self.upper - x) / units, 0.0),
            self.matrix * units,
            np.minimum(self.row_lower - used, 0.0),
            np.maximum(self.row_upper - used, 0.0),
        )

    def within(self, reach: float | Floats) -> Region:
        """The part that is at most `reach` from the origin, in each variable."""
        return self._replace(
            lower=np.maximum(self.lower, -reach), upper=np.minimum(self.upper, reach)
        )

    def section(self, variables: Indices, x: Floats) -> Region:
        """What is left for `variables` while the others stay as they are in x."""
        others = x.copy()
        others[variables] = 0.0
        used = self.matrix @ others
        return Region(
            self.lower[variables],
            self.upper[variables],
            self.matrix[:, variables],
            self.row_lower - used,
            self.row_upper - used,
        )

    def move(self, x: Floats, step: Floats, rounding: Floats | None = None) -> Floats:
        """`x + step`, exactly on each bound that it reaches up to rounding."""
        moved = x + step
        if rounding is None:
            rounding = 1e-13 * (np.abs(x) + np.abs(step))
        moved = np.where(moved <= self.lower + rounding, self.lower, moved)
        return np.where(moved >= self.upper - rounding, self.upper, moved)
