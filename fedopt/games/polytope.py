"""The feasible set of a game: a box, cut by shared linear constraints."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from fedopt.arrays import Floats

Indices: TypeAlias = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Polytope:
    """`lower <= x <= upper` and `row_lower <= matrix @ x <= row_upper`."""

    lower: Floats
    upper: Floats
    matrix: Floats
    row_lower: Floats
    row_upper: Floats

    def steps_from(self, x: Floats, units: Floats) -> Polytope:
        """The steps s that keep `x + units * s` inside. Always holds s = 0, despite rounding."""
        used = self.matrix @ x
        return Polytope(
            np.minimum((self.lower - x) / units, 0.0),
            np.maximum((self.upper - x) / units, 0.0),
            self.matrix * units,
            np.minimum(self.row_lower - used, 0.0),
            np.maximum(self.row_upper - used, 0.0),
        )

    def within(self, reach: float | Floats) -> Polytope:
        """The part that is at most `reach` from the origin, in each variable."""
        return replace(
            self, lower=np.maximum(self.lower, -reach), upper=np.minimum(self.upper, reach)
        )

    def section(self, variables: Indices, x: Floats) -> Polytope:
        """What is left for `variables` while the others stay as they are in x."""
        others = x.copy()
        others[variables] = 0.0
        used = self.matrix @ others
        return Polytope(
            self.lower[variables],
            self.upper[variables],
            self.matrix[:, variables],
            self.row_lower - used,
            self.row_upper - used,
        )

    def move(self, x: Floats, step: Floats) -> Floats:
        """`x + step`, exactly on each bound that it reaches up to rounding."""
        moved = x + step
        rounding = 1e-13 * (np.abs(x) + np.abs(step))
        moved = np.where(moved <= self.lower + rounding, self.lower, moved)
        return np.where(moved >= self.upper - rounding, self.upper, moved)
