"""The stencil of a likelihood fit, and the convex quadratic that it gives."""

from typing import NamedTuple

import numpy as np

from fedopt.solver.parts.stencil import Stencil, pairs_of
from fedopt.support.arrays import Floats, Mask


class Scale(NamedTuple):
    """The error of a value, and the rise in the loss that stands for one unit of log-likelihood.

    `per_row` is about the most curvature that one row has; infinite for a quadratic.
    """

    rounding: float
    unit: float
    per_row: float


def stencil_along(axes: Floats, mirrored: bool) -> Stencil:
    together = np.ones((len(axes), len(axes)), dtype=bool)
    return Stencil(axes, np.full(len(axes), -1.0), pairs_of(together), mirrored)


class Bowl(NamedTuple):
    """The loss near x along its principal directions, which are the rows of `turn @ frame`.

    The `frame` has a curvature of 1 every way at the start, so `bends` says how much is left of
    it. A direction that has lost next to all is not `live`: its rows are fitted perfectly.
    """

    x: Floats
    frame: Floats
    turn: Floats
    slopes: Floats
    bends: Floats
    live: Mask

    @property
    def directions(self) -> Floats:
        return self.turn @ self.frame

    @property
    def step(self) -> Floats:
        return -(self.slopes[self.live] / self.bends[self.live]) @ self.directions[self.live]

    @property
    def gain(self) -> float:
        """What Newton's step promises."""
        return float(np.sum(self.slopes[self.live] ** 2 / self.bends[self.live]) / 2)

    @property
    def covariance(self) -> Floats:
        live = self.directions[self.live]
        return live.T / self.bends[self.live] @ live

    @property
    def running_off(self) -> Mask:
        """The variables that owe some of their uncertainty at the start to a dead direction.

        A live direction leaks into the dead ones, the more the nearer its bend is to theirs.
        """
        squares = self.directions**2
        left, bends = self.bends[~self.live].max(initial=0.0), self.bends[self.live]
        leaks = np.minimum(1e-11 / bends**2, 1e-6) + np.minimum(3 * left / bends, 0.1) ** 2
        moved: Mask = squares[~self.live].sum(axis=0) > leaks @ squares[self.live]
        return moved
