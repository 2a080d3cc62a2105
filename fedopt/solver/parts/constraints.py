"""What a solver knows of its constraints at the start, and what it is told of them each round."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fedopt.solver.options import Options
from fedopt.solver.parts.linear import TOLERANCE, nearest_feasible, strictly_inside
from fedopt.solver.parts.region import Region
from fedopt.support.arrays import Floats, Indices, Mask


class Constraints(NamedTuple):
    """The public constraints, apart from the bounds.

    Linear ones are known exactly: `row_lower <= matrix @ x <= row_upper`. Each of the others
    limits a *level*, which is measured at every point: a public function, or a total.
    """

    matrix: Floats
    row_lower: Floats
    row_upper: Floats
    keep_feasible: Mask  # The linear inequalities that no point may break.
    level_lower: Floats
    level_upper: Floats
    # For each row as the user gave them, its place among the linear rows and then the levels.
    order: Indices

    @classmethod
    def none(cls, size: int) -> Constraints:
        """For a run whose only constraints are the parties' own."""
        empty = np.zeros(0)
        return cls(np.zeros((0, size)), empty, empty, empty > 0, empty, empty, np.arange(0))

    def region(self, lower: Floats, upper: Floats) -> Region:
        return Region(lower, upper, self.matrix, self.row_lower, self.row_upper)

    def free_region(self, options: Options) -> Region:
        """The bounds and the linear rows, for the variables that can move."""
        x0, free = options.x0, options.free
        matrix, lower, upper = self.region(x0, x0).section(free.nonzero()[0], x0)[2:]
        # x0 satisfies the rows, but for the rounding of the fixed variables' terms.
        used = matrix @ x0[free]
        shift = (used - np.clip(used, lower, upper)) * self.matrix[:, ~free].any(axis=1)
        return Region(options.lower, options.upper, matrix, lower + shift, upper + shift)

    def start_from(self, x0: Floats, lower: Floats, upper: Floats) -> Floats:
        """The point nearest to x0, in the variables' sizes, that the linear rows allow."""
        region = self.region(lower, upper)
        allowed = TOLERANCE * (np.abs(self.matrix) @ np.abs(x0)) * ~self.keep_feasible
        if np.all(region.excess(x0) <= allowed):
            return x0
        units = np.minimum(np.maximum(np.abs(x0), 1.0), upper - lower + (upper == lower))
        start = nearest_feasible(x0, region, units)
        start = region.clip(
            np.where(np.abs(start) < TOLERANCE * np.abs(start - x0).max(), 0, start)
        )
        return strictly_inside(start, region, self.keep_feasible, np.abs(start) + 1e-3 * units)

    def violation(self, x: Floats, levels: Floats) -> float:
        """`maxcv`: by how much x, which has these levels, breaks the worst constraint."""
        values = np.concatenate((self.matrix @ x, levels))
        below = np.concatenate((self.row_lower, self.level_lower)) - values
        above = values - np.concatenate((self.row_upper, self.level_upper))
        return float(np.maximum(below, above).max(initial=0.0))


class Readings(NamedTuple):
    """One round's values, with a column for each point. A NaN anywhere fails its point.

    The cost has an unknown shift and positive scale of its own in each round. Levels are exact.
    Each of the parties' own rows has an unknown positive scale that is constant through the run.
    Own rows keep their places: those that appear later are appended, with a value at every point.
    """

    cost: Floats
    levels: Floats
    equalities: Floats  # Each must be 0.
    inequalities: Floats  # Each must be at most 0. Those still dormant are absent.

    @classmethod
    def of_public(cls, cost: Floats, levels: Floats | None = None) -> Readings:
        absent = np.zeros((0, len(cost)))
        return cls(cost, absent if levels is None else levels, absent, absent)
