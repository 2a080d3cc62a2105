"""Whether a point on a kink is a minimum, judged by the gradients on all sides of it."""

import math

import numpy as np
from scipy.optimize import nnls

from fedopt.solver.check.walk import Walk
from fedopt.solver.parts.driver import Rounds
from fedopt.support.arrays import Floats

_RADIUS, _DIFFERENCE = 0.3, 3e-3  # In the walk's steps.
_BALANCED, _EXACT = 1e-3, 1e-8
_SHARP = 0.02
# Past this ratio of the slopes to their change over a variable's size, a way down could hide.
_HEAVY = 100.0


def weigh_slopes(walk: Walk) -> Rounds[Floats | None]:
    """None if the best point is surely a minimum; else the way in which the slope jumps most.

    Some mixture of the gradients must vanish. That proves enough at a corner, and where the sides
    are convex. A penalty on a curved equality has a concave side, and balances all along its kink.
    """
    size, centre = walk.size, walk.best_place()
    gradients, bends = np.zeros((0, size)), np.zeros((0, size))
    rest = np.ones(size)
    for _ in range(5 * size + 10):
        away = _unit(walk.turns.normal(size=size))
        away = away if len(gradients) < size + 2 else _unit(0.3 * away - _unit(rest))
        frame = np.linalg.qr(walk.turns.normal(size=(size, size)))[0]
        place = centre + _RADIUS * away
        walk.forget(but=place)
        values = yield from walk.values(place + _DIFFERENCE * np.vstack((0 * away, frame, -frame)))
        ahead, behind = (values[1:] - values[0]).reshape(2, size)
        slopes = (ahead - behind) / 2
        if not np.abs(ahead + behind).max() <= 1e-4 * np.linalg.norm(slopes) + 10 * walk.noise:
            continue  # The points failed, or lay on two sides of the kink.
        gradients = np.vstack((gradients, slopes @ frame))
        bends = np.vstack((bends, ahead + behind))
        rest = _shortest_mixture(_unit(gradients))
        if len(gradients) >= size + 2 and _is_proof(walk, gradients, bends, math.hypot(*rest)):
            return None
    if not len(gradients):
        return np.ones(size)
    jump: Floats = np.linalg.svd(_unit(gradients) - _unit(gradients).mean(axis=0))[2][0]
    return jump


def _is_proof(walk: Walk, gradients: Floats, bends: Floats, imbalance: float) -> bool:
    units = _unit(gradients)
    is_corner = np.linalg.svd(units - units.mean(axis=0), compute_uv=False)[-1] > _SHARP
    is_convex = bends.min() > -1e-3 * bends.max() - 10 * walk.noise
    is_linear = np.abs(bends).max() <= 10 * walk.noise
    if (is_corner and imbalance < _EXACT) or (is_linear and imbalance < 1e-3 * _EXACT):
        return True
    # The median, since points that just touch the kink show a bend that is not there.
    change = (np.median(bends.max(axis=1)) - 10 * walk.noise) / (_DIFFERENCE * walk.span)
    is_light = np.linalg.norm(gradients, axis=1).min() < _HEAVY * change
    return bool(imbalance < _BALANCED and is_convex and is_light)


def _unit(vectors: Floats) -> Floats:
    units: Floats = vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)
    return units


def _shortest_mixture(vectors: Floats) -> Floats:
    system = np.vstack((vectors.T, np.ones(len(vectors))))
    weights = nnls(system, np.eye(len(system))[-1], maxiter=50 * len(vectors))[0]
    mixture: Floats = weights @ vectors / weights.sum()
    return mixture
