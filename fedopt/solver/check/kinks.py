"""Follows a kink down, by a proximal bundle method on finite differences.

Tangent planes from both sides of a kink show the directions that run along it, which no
interpolating quadratic finds. BFGS's update learns the scaling, and the curvature along the kink.
"""

import math

import numpy as np

from fedopt.solver.check.aim import Aim
from fedopt.solver.check.balance import weigh_slopes
from fedopt.solver.check.cuts import Cut, propose
from fedopt.solver.check.walk import Walk
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.pool import Pool
from fedopt.solver.parts.verdict import Reason, Verdict
from fedopt.support.arrays import Floats

# Of a step. A step ends on a kink, so its cut is taken aside, by differences that seldom cross it.
_ASIDE, _DIFFERENCE = 1e-2, 1e-5
_FIRST_STEP = 10.0  # In the walk's steps.
_MOST_BEND = 3.0  # That one update takes in. Across a kink it is as large as the step is short.
_ROUGH = 0.01  # A least difference, in the walk's steps, that leaves the corner's place open.
_STRETCHES = (30.0, 1e3, 3e4)
_MOST_DESCENTS = 4
_EVALUATIONS_PER_AXIS = 250


def follow_kink(pool: Pool, steps: Floats, aim: Aim) -> Rounds[Verdict]:
    """Goes on from the pool's best point, until it is a minimum or a descent gains nothing."""
    walk = Walk(pool, steps, aim)
    last_evaluation = pool.nfev + _EVALUATIONS_PER_AXIS * len(steps)
    within_tolerance = 0.01 * walk.steepness * (aim.tolerances / aim.sizes).min()
    least = max(0.01 * aim.enough, within_tolerance, 3 * walk.noise)
    for _ in range(_MOST_DESCENTS):
        before, descent = walk.lowest, _Descent(walk)
        while pool.nfev < last_evaluation and (yield from descent.step(least)):
            pass
        has_gained = before - walk.lowest > 100 * least
        if (jump := (yield from weigh_slopes(walk))) is None:
            is_rough = walk.least_difference > _ROUGH
            reason = Reason.WITHIN_ROUGHNESS if is_rough else Reason.AT_A_KINK
            return Verdict(reason, pool.best, np.linalg.norm(steps, axis=0))
        kinked = aim.moved_by(jump[None] @ steps)
        if not has_gained or pool.nfev >= last_evaluation:
            break
    return Verdict.of_doubt(Reason.KINK, pool.best, kinked)


class _Descent:
    """`_axes` is the root of BFGS's inverse Hessian."""

    def __init__(self, walk: Walk) -> None:
        self._walk, self._cuts = walk, list[Cut]()
        self._axes = math.sqrt(_FIRST_STEP / (walk.steepness * walk.span)) * np.eye(walk.size)

    def step(self, least: float) -> Rounds[bool]:
        """False if it cannot go on, or has less than `least` to gain."""
        walk = self._walk
        place, height = walk.best_place(), walk.lowest
        if not self._cuts:
            return (yield from self._add_cut(place, _FIRST_STEP * np.eye(walk.size)))
        if not np.isfinite(self._axes).all() or np.linalg.cond(self._axes) > 1e12:
            return False
        step, gain, weights = propose(self._cuts, place, height, self._axes)
        for stretch in _STRETCHES:  # Beside a steep kink, a gentle slope gains only on a long step.
            if gain < least:
                far = propose(self._cuts, place, height, stretch * self._axes)
                if far.gain > 3 * least:
                    (step, gain, weights), self._axes = far, stretch * self._axes
        recent = len(weights) - 3 * walk.size - 3
        self._cuts = [cut for k, cut in enumerate(self._cuts) if weights[k] > 0 or k >= recent]
        end = place + step @ self._axes
        (reached,) = yield from walk.values(end[None])
        if gain < least:
            return False
        if np.isnan(reached) or not (yield from self._add_cut(end, math.hypot(*step) * self._axes)):
            self._axes *= 0.3
            return True
        self._learn(*self._cuts[-2:])
        if height - reached > 0.5 * gain:
            self._axes *= math.sqrt(3)
        return True

    def _add_cut(self, place: Floats, steps: Floats) -> Rounds[bool]:
        """False if a point fails."""
        walk = self._walk
        _, lengths, axes = np.linalg.svd(steps)
        differences = np.maximum(_DIFFERENCE * lengths, walk.least_difference)
        aside = np.maximum(_ASIDE * lengths, 30 * differences)
        place = place + (aside * walk.turns.uniform(-1, 1, walk.size)) @ axes
        walk.forget(but=place)
        values = yield from walk.values(np.vstack((place, place + differences[:, None] * axes)))
        if np.isnan(values).any():
            return False
        gradient = (values[1:] - values[0]) / differences @ axes
        self._cuts.append(
            Cut(place, values[0], gradient, 3 * walk.noise / differences @ np.abs(axes))
        )
        return True

    def _learn(self, old: Cut, new: Cut) -> None:
        step = np.linalg.solve(self._axes.T, new.place - old.place)
        jump, square = self._axes @ (new.gradient - old.gradient), float(step @ step)
        if (bend := float(step @ jump) / square) > _MOST_BEND:
            jump -= (jump - step) * (bend - _MOST_BEND) / (bend - 1)
            bend = _MOST_BEND
        if bend > 1e-3:
            change = np.outer(step / math.sqrt(bend) - jump / bend, step / square)
            self._axes += change @ self._axes
