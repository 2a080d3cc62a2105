"""Follows the floor of a valley that curves away from every straight line."""

import numpy as np

from fedopt.solver.check.aim import Aim, Finding, WayDown
from fedopt.solver.check.axes import measure_cross
from fedopt.solver.check.curvature import MOST_PAIRED, LocalQuadratic
from fedopt.solver.check.newton import search_line, try_lowest_point
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.pool import Pool
from fedopt.solver.parts.verdict import Reason, Verdict
from fedopt.support.arrays import Floats

_ALONG = 0.01  # In the variables' sizes.
_ACROSS = 0.03  # An axis this much shorter than the longest runs across the valley.
_AFAR = 1.6  # Far enough to change the sign of a variable.
_MIXTURES = 12
_CORRECTIONS = 6
_LEVEL = 1e-4  # Of the rise that the corrections began from.


def follow_valley(
    pool: Pool, x: Floats, steps: Floats, aim: Aim, negligible: float
) -> Rounds[Finding]:
    """`steps` rise alike, and along the longest the rise is steeper than a quadratic's."""
    spans = aim.spans(steps)
    is_across = spans < _ACROSS * spans.max()
    accuracy = np.linalg.norm(steps, axis=0)
    if (yield from _mixtures_lead_down(pool, x, steps[~is_across], aim, negligible)):
        return WayDown(pool.best)
    if not is_across.any():
        return Verdict(Reason.MINIMUM, x, accuracy)
    along = _ALONG / spans.max() * steps[spans.argmax()]
    across = steps[is_across]
    across = across * aim.spans(aim.reach) / aim.spans(across).max()
    tops, floors = np.zeros((2, 2))
    for side, step in enumerate((along, -along)):
        _, tops[side], floors[side] = yield from to_the_floor(
            pool, x, step, across, aim, enough=1e-3 * _LEVEL
        )
    is_level = (np.abs(floors) <= np.minimum(_LEVEL * tops, pool.gain) + negligible).all()
    lowest = np.nan_to_num(0.5 * (floors[1] - floors[0]) / floors.sum()).clip(-1, 1) * along
    if not is_level and (np.abs(lowest) > aim.reach).any():
        yield from to_the_floor(pool, x, lowest, across, aim)
    if pool.value(x) > negligible and (np.abs(pool.best - x) > aim.reach).any():
        return WayDown(pool.best)
    if not is_level:
        return Verdict(Reason.MINIMUM, x, accuracy)
    if tops.min() < 1e3 * min(negligible, max(np.abs(floors).max(), pool.floor)):
        # It is straight, and may be level much farther.
        if (yield from turns_into_saddles(pool, x, along, across, aim, negligible)):
            return WayDown(pool.best)
        return Verdict(Reason.MINIMUM, x, np.maximum(accuracy, 2 * np.abs(along)))
    variables = aim.moved_by(steps[~is_across])
    accuracy[variables] = np.inf
    return Verdict(Reason.NOT_UNIQUE, x, accuracy, variables, steps[~is_across])


def _mixtures_lead_down(
    pool: Pool, x: Floats, flat: Floats, aim: Aim, negligible: float
) -> Rounds[bool]:
    """A saddle of higher order falls only between the axes, where no quadratic sees it."""
    if len(flat) < 2:
        return False
    mixtures = pool.turns.normal(size=(_MIXTURES, len(flat))) @ flat
    mixtures *= _ALONG / aim.spans(mixtures)[:, None]
    rises = yield from pool.rises(x, aim.ends(x, mixtures))
    return bool((rises < -negligible).any())


def unless_an_axis_falls(pool: Pool, verdict: Verdict, aim: Aim) -> Rounds[Finding]:
    """With no scaling learnt, one stiff variable in each of the check's axes hides the others."""
    if verdict.reason is not Reason.MINIMUM:
        return verdict
    x, steps = pool.best, _ALONG * np.diag(aim.sizes)
    rises = yield from pool.rises(x, aim.ends(x, np.vstack((steps, -steps))))
    return WayDown(pool.best) if (rises < -30 * pool.floor).any() else verdict


def turns_into_saddles(
    pool: Pool, x: Floats, along: Floats, across: Floats, aim: Aim, negligible: float
) -> Rounds[bool]:
    """Whether a way down leaves a line of minima farther on, as where two terms coincide."""
    if len(aim.moved_by(along[None])) < 2 or not 1 < len(across) <= MOST_PAIRED:
        return False
    way = along / aim.spans(along)
    evenest = -float(x @ way / (way @ way))  # There the two terms have the same sign.
    for step in np.outer((_AFAR, -_AFAR, evenest), way):
        yield from to_the_floor(pool, x, step, across, aim, is_wary=True)
        if pool.value(x) > 100 * negligible:
            return True
    return False


def to_the_floor(
    pool: Pool,
    x: Floats,
    step: Floats,
    across: Floats,
    aim: Aim,
    *,
    enough: float = 0.0,
    is_wary: bool = False,
) -> Rounds[tuple[Floats, float, float]]:
    """Takes a step, then Newton's among the axes `across`. Gives the end, and the rise after each.

    They do without the mixed curvatures while that works, unless `is_wary`, and stop below the
    share `enough` of the first rise.
    """
    end = aim.ends(x, step[None])[0]
    top = floor = yield from pool.rise(x, end)
    for _ in range(_CORRECTIONS if top < np.inf else 0):
        pool.keep(pool.is_among(np.array((x, end))))
        cross = yield from measure_cross(pool, end, across, aim, signal=300.0)
        if cross.level.all() or np.isnan(cross.rises).any():
            break
        model = LocalQuadratic(pool, cross, aim)
        if is_wary and len(across) <= MOST_PAIRED:
            yield from model.measure_pairs()
        trial = yield from try_lowest_point(pool, model)
        end = trial.x
        if trial.surprise > 0.3 or not trial.is_inside:
            end = yield from search_line(pool, model, trial.step)
        before, floor = floor, (yield from pool.rise(x, end))
        is_done = before - floor < 0.1 * abs(floor) and (is_wary or trial.surprise < 0.3)
        if is_done or floor < (enough * top or -1e3 * pool.floor):
            break
        is_wary = is_wary or trial.surprise > 0.3
    return end, top, floor
