"""A model of a kinked objective: the highest of some of its tangent planes."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from fedopt.support.arrays import Floats

_HALVINGS = 12


class Cut(NamedTuple):
    """A tangent plane. `blur` is the error of its gradient."""

    place: Floats
    height: float
    gradient: Floats
    blur: Floats


class Proposal(NamedTuple):
    step: Floats
    gain: float
    weights: Floats  # Of the cuts. Those above 0 hold the step back.


def propose(cuts: list[Cut], place: Floats, height: float, axes: Floats) -> Proposal:
    """The s that minimises the model at `place + s @ axes`, plus ½‖s‖².

    A cut that passes above `height` shows a concave side. As Hare and Sagastizábal do, it then
    adds to the objective a bowl around `place` that is steep enough to bring all cuts below.
    """
    places, heights, gradients, blurs = map(np.array, zip(*cuts, strict=True))
    offsets = places - place
    squares = (offsets**2).sum(axis=1) + 1e-300
    gaps = height - heights + (offsets * gradients).sum(axis=1)
    bowl = max(float((-4 * (gaps + np.abs(offsets * blurs).sum(axis=1)) / squares).max()), 0.0)
    return _proximal_step((gradients + bowl * offsets) @ axes.T, np.abs(gaps + bowl * squares / 2))


def _proximal_step(slopes: Floats, gaps: Floats) -> Proposal:
    """It is the shortest step to some gain: that at which the cuts' weights add up to 1."""
    best = Proposal(np.zeros(slopes.shape[1]), 0.0, np.ones(len(gaps)))
    high = float(((slopes**2).sum(axis=1) + gaps).min())
    low = 1e-16 * high
    for _ in range(_HALVINGS if low else 0):
        gain = math.sqrt(low) * math.sqrt(high)
        found = _shortest_step(slopes, gaps, gain)
        if found and found.weights.sum() <= 1:
            low, best = gain, found
        else:
            high = gain
    return best


def _shortest_step(slopes: Floats, gaps: Floats, gain: float) -> Proposal | None:
    """Lawson and Hanson's least distance programme. None if no step gains so much."""
    rows = np.column_stack((slopes / math.sqrt(gain), 1 - gaps / gain))
    lengths = np.linalg.norm(rows, axis=1) + 1e-300
    system, target = rows.T / lengths, np.eye(rows.shape[1])[-1]
    try:
        shares = nnls(system, target, maxiter=50 * len(rows))[0]
    except (RuntimeError, ValueError):  # No convergence, or no finite system.
        return None
    rest = target - system @ shares
    if rest[-1] < 1e-9:
        return None
    return Proposal(math.sqrt(gain) * rest[:-1] / rest[-1], gain, shares / lengths / rest[-1])
