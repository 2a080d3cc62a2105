"""Steps that keep the set well poised: the job of the paper's BIGLAG and BIGDEN."""

import math

from fedopt.solver.parts.interpolation import InterpolationSet
from fedopt.solver.parts.region import Region
from fedopt.solver.parts.trust_step import within_limits
from fedopt.support.arrays import Floats


def geometry_step(
    points: InterpolationSet, centre: int, index: int, radius: float, limits: Region | None = None
) -> Floats:
    """A step from member `centre`, within `radius` and the limits, to replace member `index`.

    That member's Lagrange function is large along its gradient, or along the line through the
    member (BIGLAG). The step with the largest denominator in the inverse's update wins (BIGDEN).
    """
    origin = points.offsets[centre]
    gradient, towards = points.lagrange_gradient(index, origin), points.offsets[index] - origin
    steepest = _with_length(gradient, radius)
    # Half the way to the member is within any convex limits that hold both ends.
    nearer = _with_length(towards, min(radius, 0.5 * math.sqrt(towards.dot(towards))))
    steps = [steepest, -steepest, nearer, -nearer]
    if limits is not None:
        steps[:2] = within_limits(steepest, limits), within_limits(-steepest, limits)
        steps = steps if limits.holds(-nearer) else steps[:3]
    return max(steps, key=lambda step: points.denominator(index, points.examine(centre, step)))


def _with_length(vector: Floats, length: float) -> Floats:
    norm = math.sqrt(vector.dot(vector))
    return vector * (length / norm) if norm > 0 else vector
