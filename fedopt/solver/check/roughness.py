"""Measures noise and rounding from points of one round, so that its shift and scale cancel."""

import math

import numpy as np

from fedopt.solver.check.aim import Aim
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.pool import Pool
from fedopt.support.arrays import Floats

# Unevenly spaced, so that no wave of the objective's can pass between them.
_PLACES = np.array([0.27, 0.35, 0.46, 0.53, 0.64, 0.75, 0.82, 0.91, 1.0])
_DEGREE = 4
_MOST_HALVINGS, _SURE_AFTER = 14, 6


def measure_roughness(
    pool: Pool, x: Floats, steps: Floats, aim: Aim, matters: float = 0.0
) -> Rounds[float]:
    """The standard deviation of what no smooth curve explains, within `steps` of the member x.

    Its points lie on a ray from x, which crosses no kink that passes through x. A result above
    `matters` needs a second ray to agree.
    """
    steps = np.minimum(1.0, 0.1 / aim.spans(steps))[:, None] * steps
    first = yield from _along_a_ray(pool, x, steps, aim)
    if first is None:
        return (yield from _last_digit(pool)) / math.sqrt(12)
    if first <= matters:
        return first
    second = yield from _along_a_ray(pool, x, steps, aim)
    if second is None:
        return first
    return min(math.hypot(first, second) / math.sqrt(2), 4 * first, 4 * second)


def _along_a_ray(pool: Pool, x: Floats, steps: Floats, aim: Aim) -> Rounds[float | None]:
    """None if values repeat, as they do when they have few digits."""
    signs = pool.turns.choice((-1.0, 1.0), len(steps))
    signs = np.where(aim.room(x, signs[:, None] * steps) < 1, -signs, signs)
    ray = (signs * pool.turns.uniform(0.5, 1.0, len(steps)))[None] @ steps / math.sqrt(len(steps))
    ray *= min(aim.room(x, ray)[0], 1.0)
    rises = yield from pool.rises(x, aim.region.clip(x + _PLACES[:, None] * ray))
    places, rises = _PLACES[~np.isnan(rises)], rises[~np.isnan(rises)]
    if len(rises) < _DEGREE + 3:
        return 0.0
    if len(np.unique(rises)) < len(rises) - 1:
        return None
    terms = np.vander(places - places.mean(), _DEGREE + 1)
    rest = rises - terms @ np.linalg.lstsq(terms, rises, rcond=None)[0]
    return math.hypot(*rest) / math.sqrt(len(rest) - _DEGREE - 1)


def _last_digit(pool: Pool) -> Rounds[float]:
    """The least jump between the two lowest values: halving the way finds nothing in between."""
    if not pool.values.any():
        return 0.0
    low, high = pool.best, pool.points[np.where(pool.values > 0, pool.values, np.inf).argmin()]
    streak: list[bool] = []
    for _ in range(_MOST_HALVINGS):
        middle = 0.5 * (low + high)
        rise = yield from pool.rise(low, middle)
        jump = pool.value(high) - pool.value(low)
        streak = [*streak, rise == 0] if rise in (0, jump) else []
        # Midpoints that all side with the lower end may only be creeping up on a steep wall.
        if len(streak) >= _SURE_AFTER and not all(streak):
            return abs(jump)
        if rise == math.inf:
            break
        low, high = (middle, high) if rise == 0 else (low, middle)
    return 0.0
