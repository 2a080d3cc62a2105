"""Where a noisy round's points lie, and the slope that its answer shows."""

import math
from typing import NamedTuple

import numpy as np

from fedopt.solver.noisy.gauge import LANES
from fedopt.solver.noisy.limits import Limits
from fedopt.support.arrays import Floats

# Each further frame is this much smaller, which keeps all points distinct.
_SMALLER = 0.97


class Slope(NamedTuple):
    """An estimate of the gradient at x, with the covariance of its error."""

    x: Floats
    gradient: Floats
    covariance: Floats

    def along(self, step: Floats) -> tuple[float, float]:
        """The gradient times `step`, and the standard deviation of that."""
        return float(self.gradient @ step), math.sqrt(
            max(float(step @ self.covariance @ step), 0.0)
        )


class Design(NamedTuple):
    """Pairs of points on either side of a centre, one pair per row of `plus` and `minus`."""

    centre: Floats
    plus: Floats
    minus: Floats
    keeps_to_rows: bool = False  # Then a move along one axis may not be allowed.

    def points(self) -> Floats:
        return np.vstack((self.plus, self.minus, self.centre, self._twins()))

    def slope(self, values: Floats, noise: float, hessian: Floats) -> Slope | None:
        """The least-squares gradient at the centre, or None if too many points failed."""
        ends = np.array([self.plus, self.minus])
        heights = values[:-LANES].reshape(2, -1)
        # The centre stands in for an end that failed.
        failed = np.isnan(heights)
        ends[failed] = self.centre
        heights = np.where(failed, values[-LANES:].mean(), heights)
        spans, middles = ends[0] - ends[1], ends.mean(axis=0) - self.centre
        # Curvature adds to the rise of a pair only if a bound or a failure has made it lopsided.
        rises = heights[0] - heights[1] - np.sum(middles @ hessian * spans, axis=1)
        worked = np.isfinite(rises)
        sizes = np.abs(self.plus - self.minus).max(axis=0)
        rows = spans[worked] / sizes
        if len(rows) < len(sizes) or np.linalg.matrix_rank(rows) < len(sizes):
            return None
        solve = np.linalg.pinv(rows) / sizes[:, None]
        return Slope(self.centre, solve @ rises[worked], 2 * noise**2 * solve @ solve.T)

    def _twins(self) -> Floats:
        """Copies of the centre for the gauge, moved towards a point that is within the limits."""
        ends = np.array([self.plus[0], self.minus[0]]) - self.centre
        inwards = ends[np.abs(ends).max(axis=1).argmax()]
        axis = np.abs(inwards).argmax()
        nudge = max(1e-12 * abs(inwards[axis]), 2 * np.spacing(abs(self.centre[axis])))
        way = inwards if self.keeps_to_rows else inwards * (np.arange(len(inwards)) == axis)
        twins: Floats = self.centre + np.outer(np.arange(1, LANES), nudge / abs(way[axis]) * way)
        return twins


def spread_design(
    x: Floats,
    hessian: Floats,
    radius: float,
    frames: int,
    limits: Limits,
    turns: np.random.Generator,
) -> Design:
    """Randomly turned frames of pairs, each point about `radius` from x in the Hessian's norm.

    A variable too near a bound for that gets pairs along its own axis, cut off at the bound.
    """
    stiffness = np.sqrt(np.diag(hessian))
    # Closer points than this would differ by little more than rounding.
    radius = max(radius, 1e-10 * float((np.abs(x) * stiffness).max()))
    reach = radius * np.linalg.norm(whitener(hessian), axis=0)
    box = limits.region
    roomy = (box.lower <= x - reach) & (x + reach <= box.upper)
    frame = radius * whitener(hessian[np.ix_(roomy, roomy)])
    plus, minus = [], []
    for number in range(1, frames + 1):
        steps = np.diag(radius / stiffness)
        steps[np.ix_(roomy, roomy)] = np.linalg.qr(turns.normal(size=frame.shape))[0] @ frame
        high, low = (limits.points_near(ends, 1 / stiffness) for ends in (x + steps, x - steps))
        inset = (high - low) * (1 - _SMALLER**number) / 2
        plus.append(high - inset)
        minus.append(low + inset)
    return Design(x, np.vstack(plus), np.vstack(minus), bool(limits.strict.any()))


def whitener(hessian: Floats) -> Floats:
    """Rows that are orthonormal in the Hessian's inner product."""
    return np.asarray(np.linalg.inv(np.linalg.cholesky(hessian)), dtype=np.float64)
