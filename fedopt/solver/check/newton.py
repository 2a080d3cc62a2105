"""Steps from a checked model, and what their outcome says about the objective."""

import math
from typing import NamedTuple

import numpy as np

from fedopt.solver.check.aim import Aim
from fedopt.solver.check.completion import Fit
from fedopt.solver.check.curvature import FARTHEST_STEP, LocalQuadratic, order_of_rise
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.pool import Pool
from fedopt.support.arrays import Floats

_MOST_TRIALS, _MOST_POLISHED = 30, 4


class Trial(NamedTuple):
    x: Floats  # The end of the step, or its start if it did not gain.
    step: Floats  # In the model's coordinates.
    surprise: float  # The error of the predicted gain, as a share of it.

    @property
    def is_inside(self) -> bool:
        return math.hypot(*self.step) < 0.9 * FARTHEST_STEP

    def share_left(self, fit: Fit) -> float:
        """How much of the step's length is still between x and the minimum."""
        return min(2 * fit.error / math.sqrt(len(self.step)) + 2 * self.surprise, 1.0)


def try_lowest_point(pool: Pool, model: LocalQuadratic) -> Rounds[Trial]:
    step = model.lowest_point()
    if not (gain := model.gain(step)) > 0 or model.is_lost_in_rounding(step):
        return Trial(model.x, step, 1.0)
    end = model.end(step)
    rise = yield from pool.rise(model.x, end)
    surprise = max(abs(rise + gain) - 4 * pool.floor, 0.0) / gain
    return Trial(end, step, surprise) if rise < 0 or not surprise else Trial(model.x, step, 1.0)


def polish(pool: Pool, model: LocalQuadratic, fit: Fit, trial: Trial) -> Rounds[Trial]:
    """More steps with the same Hessian, at half the points of a pass, while they shrink fast."""
    for _ in range(_MOST_POLISHED):
        share = trial.share_left(fit)
        if share > 0.1 or model.is_negligible(trial.step, share):
            break
        if not (yield from model.move_to(trial.x)):
            break
        length, trial = math.hypot(*trial.step), (yield from try_lowest_point(pool, model))
        shrinkage = math.hypot(*trial.step) / length
        trial = trial._replace(surprise=max(trial.surprise, shrinkage))
    return trial


def search_line(pool: Pool, model: LocalQuadratic, step: Floats) -> Rounds[Floats]:
    """Goes on along a step while that gains, or draws back until it does. Gives the lowest end."""
    last = yield from pool.rise(model.x, model.end(step))
    is_gaining = last < 0
    for _ in range(_MOST_TRIALS):
        tried = (4.0 if is_gaining else 0.2) * step
        if model.is_lost_in_rounding(tried) or (not is_gaining and model.is_negligible(tried, 1.0)):
            break
        rise = yield from pool.rise(model.x, model.end(tried))
        if is_gaining and rise >= last:
            break
        step, last = tried, rise
        if not is_gaining and rise < 0:
            break
    return model.end(step) if last < 0 else model.x


def crosses_a_kink(pool: Pool, model: LocalQuadratic, step: Floats, aim: Aim) -> Rounds[bool]:
    """A step that fell short of its prediction may have met one beyond the model's points."""
    x, move = pool.best, step @ model.steps
    span = 50 * max(aim.spans(x - model.x), aim.spans(model.steps).min())
    if model.gain(step) < model.unit or span > 0.1:
        return False
    move *= span / aim.spans(move)
    if aim.room(x, np.array((move, -move))).min() < 1:
        return False
    for share in (1.0, 0.5):
        if not 0.7 < (yield from order_of_rise(pool, x, share * move, aim, model.unit)) < 1.5:
            return False
    return True
