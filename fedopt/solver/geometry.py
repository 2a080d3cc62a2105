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

    That member's Lagrange function grows fastest along its gradient (BIGLAG). Of the steps
    either way, the one with the larger denominator in the update of the inverse is taken (BIGDEN).
    """
    origin = points.offsets[centre]
    towards = points.offsets[index] - origin
    gradient = points.lagrange_gradient(index, origin)
    steepest = _with_length(gradient if gradient.dot(gradient) > 0 else towards, radius)
    steps = [steepest, -steepest]
    if limits is not None and not (limits.allow(steps[0]) and limits.allow(steps[1])):
        # Half the way to the old member is within convex limits, so a step always exists.
        steps.append(_with_length(towards, min(radius, 0.5 * math.sqrt(towards.dot(towards)))))
        steps = [within_limits(step, limits) for step in steps]
    return max(steps, key=lambda step: points.denominator(index, points.examine(centre, step)))


def within_limits(step: Floats, limits: Limits) -> Floats:
    """The allowed step nearest to `step`."""
    if limits.allow(step):
        return step
    return trust_step(-step, np.eye(len(step)), math.sqrt(step.dot(step)), limits)


def _with_length(vector: Floats, length: float) -> Floats:
    norm = math.sqrt(vector.dot(vector))
    return vector * (length / norm) if norm > 0 else vector
