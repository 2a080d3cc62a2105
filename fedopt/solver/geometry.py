"""Steps that keep the set well poised: the job of the paper's BIGLAG and BIGDEN."""

from __future__ import annotations

import math

import numpy as np

from fedopt.arrays import Floats
from fedopt.solver.interpolation import InterpolationSet
from fedopt.solver.trust_step import Limits, trust_step


def geometry_step(
    points: InterpolationSet, centre: int, index: int, radius: float, limits: Limits | None = None
) -> Floats:
    """A step from member `centre`, within `radius` and the limits, to replace member `index`.

    That member's Lagrange function grows fast along its gradient, and along the line to the
    member itself (BIGLAG). Of the steps either way on both, the one with the largest denominator
    in the update of the inverse is taken (BIGDEN).
    """
    origin = points.offsets[centre]
    towards = points.offsets[index] - origin
    steepest = _with_length(points.lagrange_gradient(index, origin), radius)
    # Half the way to the old member is within convex limits, so a step always exists.
    towards = _with_length(towards, min(radius, 0.5 * math.sqrt(towards.dot(towards))))
    steps = np.array((steepest, -steepest, towards, -towards))
    if limits is not None:
        steps = np.array([within_limits(step, limits) for step in steps])
    step: Floats = steps[points.denominators_of_steps(centre, index, steps).argmax()]
    return step


def within_limits(step: Floats, limits: Limits) -> Floats:
    """The allowed step nearest to `step`."""
    if limits.allow(step):
        return step
    return trust_step(-step, np.eye(len(step)), math.sqrt(step.dot(step)), limits)


def _with_length(vector: Floats, length: float) -> Floats:
    norm = math.sqrt(vector.dot(vector))
    return vector * (length / norm) if norm > 0 else vector
