"""Measures as much of a model's mixed curvature as it takes to trust it."""

import math
from typing import NamedTuple

from fedopt.solver.check.curvature import MOST_PAIRED, LocalQuadratic
from fedopt.solver.parts.driver import Rounds
from fedopt.support.arrays import Floats

# An error of the Hessian below this share of its least eigenvalue cannot hide a saddle.
TRUSTED = 0.6
# The orders of rise below which the objective is not smooth, and above which it is flat.
KINKED, FLAT = 1.5, 2.3
_EXACT, _WARY = 0.03, 0.2


class Fit(NamedTuple):
    error: float  # Of the Hessian, as a share of its least eigenvalue; infinite if that is 0.
    bias: float = 0.0  # Of the slopes, in steps, from terms above the quadratic.
    order: float = 2.0  # As from `LocalQuadratic.worst_miss`.
    miss: float = 0.0


def complete(model: LocalQuadratic, known: Floats, *, is_wary: bool) -> Rounds[Fit]:
    """`known` are members of the pool that may stand in for some of the pairs' points.

    `is_wary` wants more tests, and smaller misses, before it does without the pairs.
    """
    size = len(model.curved)
    pairs = max(size * (size - 1) / 2 - len(known), 0.0)
    error = yield from model.test(2)
    limit = _WARY if is_wary else TRUSTED
    will_do = error < _EXACT or (size > 6 and error < limit and _will_do(model, error, pairs))
    if will_do and (error >= _EXACT or (is_wary and size > 2)):
        error = yield from model.test(4)
        will_do = error < limit and _will_do(model, error, pairs)
    if will_do:
        return Fit(_share(error, model))
    if size > MOST_PAIRED or (pairs > 20 and error > 0.3 * size):
        order, miss = yield from model.worst_miss()
        if order < KINKED or order > FLAT + 1:
            return Fit(math.inf, error / size, order, miss)
    if size > MOST_PAIRED:
        yield from model.measure_products()
        return Fit(_share(_EXACT, model) + TRUSTED / 2)
    yield from model.infer_pairs(known)
    error = yield from model.test(0)
    share = _share(error, model)
    if share < _EXACT or (size > 6 and share < _WARY and _will_do(model, share, 0)):
        return Fit(share)
    yield from model.measure_pairs()
    error = yield from model.test(0)
    fit = Fit(_share(error, model), error / max(size, 1))
    return fit if error < _EXACT else Fit(*fit[:2], *(yield from model.worst_miss()))


def _will_do(model: LocalQuadratic, error: float, pairs: float) -> bool:
    """Whether Newton's steps, with this error in the Hessian, end the run before pairs would."""
    size = len(model.curved)
    share = (2 * error / math.sqrt(size)) ** (1 + pairs // (2 * size + 3))
    return size > MOST_PAIRED or model.is_negligible(model.lowest_point(), share)


def _share(error: float, model: LocalQuadratic) -> float:
    lowest = model.lowest_curvature()
    return error / lowest if lowest > 1e-3 else math.inf
