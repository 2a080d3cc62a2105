"""The solver's own coordinates, in which the trust region is a ball."""

import math

import numpy as np

from fedopt.solver.parts.region import Region
from fedopt.support.arrays import Floats

DAMPED_POWER = 0.37


class Frame:
    """A step d moves the user's variables by `axes @ d`."""

    def __init__(self, axes: Floats, lower: Floats, upper: Floats) -> None:
        self.axes = axes
        self._first_lengths = lengths = self.extents()
        self.inverse: Floats = np.linalg.inv(axes / lengths[:, None]) / lengths
        self._region = Region.of_box(lower, upper)
        self.is_bounded = bool(np.isfinite(lower).any() or np.isfinite(upper).any())

    def limits(self, point: Floats) -> Region | None:
        """The box, as seen by a step from `point`."""
        if not self.is_bounded:
            return None
        return self._region.steps_along(point, self.axes)

    def move(self, point: Floats, step: Floats) -> Floats:
        """The end of a step, inside the box, and exactly on a bound that it all but reaches."""
        change: Floats = self.axes.dot(step)
        if not self.is_bounded:
            return point + change
        return self._region.move(point, change, 1e-10 * np.abs(self.axes).dot(np.abs(step)))

    def steps(self, origin: Floats, points: Floats) -> Floats:
        """The steps that lead from `origin` to one point, or to each row of several."""
        steps: Floats = (points - origin).dot(self.inverse.T)
        return steps

    def extents(self) -> Floats:
        """How far a step of length 1 can move each variable."""
        extents: Floats = np.sqrt(np.einsum("ij,ij->i", self.axes, self.axes))
        return extents

    def anisotropy(self) -> float:
        """About log10 of the frame's condition number, relative to its first shape."""
        forward = (self.axes / self._first_lengths[:, None]).ravel()
        backward = (self.inverse * self._first_lengths).ravel()
        return 0.5 * math.log10(forward.dot(forward) * backward.dot(backward) / forward.size)

    def stretch(self, directions: Floats, factors: Floats) -> Floats:
        """Stretches orthonormal columns by `factors`. Returns M, with old step = M @ new step."""
        matrix: Floats = (directions * factors).dot(directions.T)
        self.axes = self.axes.dot(matrix)
        self.inverse = (directions / factors).dot(directions.T).dot(self.inverse)
        return matrix

    def narrow_to(self, widths: Floats) -> Floats | None:
        """Shortens directions in which a unit step moves variables by well over `widths`."""
        relative = self.axes / widths[:, None]
        if not np.vdot(relative, relative) > len(widths):
            return None
        _, lengths, directions = np.linalg.svd(relative)
        return self.stretch(directions.T, np.minimum(math.sqrt(len(widths)) / lengths, 1.0))

    def widen_to(self, widths: Floats) -> Floats | None:
        """Lengthens directions in which moves of `widths` come to more than a unit step."""
        relative = self.inverse * widths
        if not np.vdot(relative, relative) > 1:
            return None
        directions, lengths, _ = np.linalg.svd(relative)
        return self.stretch(directions, np.maximum(lengths, 1.0))


def stretch_factors(curvatures: Floats, doubt: float) -> Floats:
    """How to stretch a Hessian's eigenvectors so that it comes nearer to the identity.

    The full power -½ would amplify the model's errors, which then feed on themselves. So the
    power is damped, the more the rounder the model already is, and curvatures below the model's
    `doubt` count as equal.
    """
    sizes = np.abs(curvatures)
    ordered = np.sort(sizes)
    floor = doubt + 0.02 * ordered[(len(sizes) - 1) // 2] + 1e-10 * ordered[-1]
    logs = np.log(sizes + (floor + 1e-300))
    logs -= logs.sum() / len(logs)
    spread = math.sqrt(logs.dot(logs) / len(logs))
    factors: Floats = np.exp(logs * (-DAMPED_POWER * spread / (spread + 1)))
    return factors.clip(1 / 30, 5.0)
