"""The extra points of a round, when it may hold several new ones."""

import math

import numpy as np

from fedopt.solver.dfop.kept_points import KeptPoints
from fedopt.solver.parts.region import Region
from fedopt.solver.parts.trust_step import within_limits
from fedopt.support.arrays import Floats


def other_radii(length: float, radius: float, batch: int) -> list[float]:
    """Radii that the next rounds would try after this step's success or failure."""
    longer = [2.5 * radius] if length > 0.9 * radius else []
    return [*longer, 0.4 * length][: batch // 3]


def probing_steps(
    kept: KeptPoints, around: Floats, radius: float, count: int, limits: Region | None
) -> list[Floats]:
    """Steps to points at `radius` from the step `around`, which measure the gradient there.

    Their directions are orthogonal, and start with those that now rest on the farthest members.
    """
    size, centre = len(around), kept.best_offset + around
    farthest = np.argsort(-kept.set.squared_distances(centre))[: min(count, size)]
    gradients = np.array([kept.set.lagrange_gradient(index, centre) for index in farthest])
    basis = np.linalg.qr(gradients.T)[0].T
    blocks = [basis, -basis]
    while sum(map(len, blocks)) < count and len(blocks) <= size:
        gap = len(blocks) - 1
        blocks.append((basis[:-gap] + basis[gap:]) / math.sqrt(2))
    moves = radius * np.concatenate(blocks)[:count]
    if limits is None:
        return list(around + moves)
    return [_farther_side(around, move, limits) for move in moves]


def _farther_side(around: Floats, move: Floats, limits: Region) -> Floats:
    steps = [within_limits(around + side, limits) for side in (move, -move)]
    first, second = (abs(move.dot(step - around)) for step in steps)
    return steps[0] if first >= 0.7 * second else steps[1]
