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

    Steps are sought where that member's Lagrange function is large (BIGLAG). Of those, the one
    with the largest denominator in the update of the inverse is taken (BIGDEN).
    """
    function = points.lagrange_function(index)
    origin = points.offsets[centre]
    hessian = points.hessian(function.weights)
    gradient = function.gradient + hessian.dot(origin)
    steps = [trust_step(sign * gradient, sign * hessian, radius, limits) for sign in (1.0, -1.0)]
    # The way to the old member is within convex limits, so this step always exists.
    towards = points.offsets[index] - origin
    steps.append(towards * min(0.5, radius / math.sqrt(towards.dot(towards))))
    sizes = [points.denominators(points.examine(centre, step))[index] for step in steps]
    return steps[np.argmax(sizes)]
