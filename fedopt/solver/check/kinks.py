"""Follows a kink down, by BFGS on finite differences, as Lewis and Overton do with gradients.

Across a kink the gradient jumps. BFGS shrinks the space along each jump, which leaves the
directions that run along the kink. No interpolating quadratic finds those.
"""

import math

import numpy as np

from fedopt.solver.check.aim import Aim
from fedopt.solver.check.balance import weigh_slopes
from fedopt.solver.check.walk import Walk
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.pool import Pool
from fedopt.solver.parts.verdict import Reason, Verdict
from fedopt.support.arrays import Floats

_DIFFERENCE = 1e-4  # Of a step: short enough that it seldom crosses the kink.
_MOST_TRIALS = 14
_MOST_DESCENTS = 4
_EVALUATIONS_PER_AXIS = 250


def follow_kink(pool: Pool, steps: Floats, aim: Aim) -> Rounds[Verdict]:
    """Goes on from the pool's best point, first by `steps`, until a fresh descent gains nothing."""
    walk = Walk(pool, steps, aim)
    last_evaluation = pool.nfev + _EVALUATIONS_PER_AXIS * len(steps)
    within_tolerance = 0.01 * walk.steepness * (aim.tolerances / aim.sizes).min()
    least = max(0.01 * aim.enough, within_tolerance, 30 * walk.noise / _DIFFERENCE)
    for number in range(_MOST_DESCENTS):
        before = pool.gain
        descent = _Descent(walk, 0.03 if number else 1.0)
        while pool.nfev < last_evaluation and (yield from descent.step(least)):
            pass
        if number and pool.gain - before < 100 * least:
            break
    if (jump := (yield from weigh_slopes(walk))) is None:
        return Verdict(Reason.AT_A_KINK, pool.best, np.linalg.norm(steps, axis=0))
    return Verdict.of_doubt(Reason.KINK, pool.best, aim.moved_by(jump[None] @ steps))


class _Descent:
    """`_axes` is the root of BFGS's inverse Hessian, scaled to give its step the length 1."""

    def __init__(self, walk: Walk, scale: float) -> None:
        self._walk, self._axes = walk, scale * np.eye(walk.size)
        self._place = walk.best_place() + scale * walk.turns.uniform(
            -0.5, 0.5, walk.size
        )  # Off it.
        self._slopes: Floats | None = None
        self._small_steps = 0

    def step(self, least: float) -> Rounds[bool]:
        """False if it cannot go on, or has twice had less than `least` to gain."""
        slopes = (yield from self._measure_slopes()) if self._slopes is None else self._slopes
        gain = math.hypot(*slopes)
        self._small_steps = self._small_steps + 1 if gain < least else 0
        if not gain > 0 or self._small_steps > 1 or np.linalg.cond(self._axes) > 1e13:
            return False
        heading = -slopes / gain
        if not (length := (yield from self._search_line(heading @ self._axes, gain))):
            return False
        self._place = self._place + length * heading @ self._axes
        after = yield from self._measure_slopes()
        jump, change = (after - slopes) / gain, np.eye(len(slopes))
        if (bend := heading @ jump) > 0:
            change += np.outer(heading * math.sqrt(length / bend) - jump / bend, heading)
        change *= math.hypot(*(change @ after)) / gain
        self._axes, self._slopes = change @ self._axes, change @ after
        return True

    def _measure_slopes(self) -> Rounds[Floats]:
        self._walk.forget(but=self._place)
        places = np.vstack((self._place, self._place + _DIFFERENCE * self._axes))
        values = yield from self._walk.values(places)
        return (values[1:] - float(values[0])) / _DIFFERENCE

    def _search_line(self, move: Floats, gain: float) -> Rounds[float]:
        """A multiple of `move` that leads down, to where the slope has eased from -`gain`."""
        walk, short, long, length = self._walk, 0.0, math.inf, 1.0
        for _ in range(_MOST_TRIALS):
            here, there = yield from walk.values(self._place + np.outer((0, length), move))
            if there < here:
                lengths = (length, length * (1 + _DIFFERENCE))
                there, ahead = yield from walk.values(self._place + np.outer(lengths, move))
                if ahead - there > -0.5 * gain * length * _DIFFERENCE:
                    return length
                short = length
            else:
                long = length
            length = 0.5 * (short + long) if long < math.inf else 3 * short
        return short
