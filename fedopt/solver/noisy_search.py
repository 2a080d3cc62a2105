"""The search under record-level noise: a trust-region Newton method on measured slopes.

Each round measures the gradient at one point, from pairs of points around it. One model is fitted
to all rounds. Lengths are in the norm of its Hessian, so they do not depend on the user's units.
"""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import TypeAlias, TypeVar

import numpy as np

from fedopt.arrays import Floats
from fedopt.solver.interface import Status
from fedopt.solver.noisy_design import Box, Slope, spread_design, whitener
from fedopt.solver.noisy_gauge import Gauge
from fedopt.solver.noisy_model import Model
from fedopt.solver.noisy_plan import FIRST_SHARE, MAX_FRAMES, Plan

T = TypeVar("T")
Rounds: TypeAlias = Generator[Floats, Floats, T]
"""Yields each round's points, is sent their values, and returns a T."""

# The first points lie this far from the start, in units of the variables' scales.
_FIRST_SPREAD = 0.3
_MOST_FAILURES_AT_START = 6
_EXPANSION = 4.0
_BALANCE = 1.1
_WIDEST = 0.6
_FARTHEST_DETOUR = 0.25


class Search:
    def __init__(
        self, start: Floats, scales: Floats, box: Box, plan: Plan, noise: float, clip: float
    ) -> None:
        self.best = self._start = start
        self._scales = scales
        self._box = box
        self._plan = plan
        self._noise = noise
        self._gauge = Gauge(len(start), noise, clip)
        # This only places points, which every party sees. It hides nothing.
        self._turns = np.random.default_rng(0)
        # A batch's spread is its radius times √frames: the length of a unit's differences grows
        # with it. One is wanted for the next batch, and one was used in the last.
        self._wanted_spread = self._used_spread = _FIRST_SPREAD
        self._radius = 0.0
        self._met_failure = False

    def run(self) -> Rounds[Status]:
        if not len(self._start):
            return Status.CONVERGED
        if self._plan.rounds_left < 2:
            return Status.MAXFEV
        model = yield from self._find_a_slope()
        if model is None:
            return Status.NO_FINITE_VALUE
        if not model.sees_a_slope():
            return self._stay_at_start()
        self._plan_first_step(model)
        while self._plan.rounds_left:
            yield from self._take_a_step(model)
        return self._finish(model)

    def _find_a_slope(self) -> Rounds[Model | None]:
        """Stays at the start, and spends ever more, until a slope stands out from the noise."""
        model: Model | None = None
        share, shape = FIRST_SHARE, np.diag(self._scales**-2.0)
        while self._plan.rounds_left and not (model and model.sees_a_slope()):
            widest = max(self._wanted_spread, _FIRST_SPREAD) if self._gauge.is_readable else 0.5
            seen = yield from self._measure(self._start, shape, widest, share, settled=False)
            if seen is None:
                if model is None and self._plan.rounds >= _MOST_FAILURES_AT_START:
                    break
            elif not self._gauge.is_overloaded or self._plan.rounds_left < 2:
                if model is None:
                    model = Model(self._scales, seen, self._box)
                else:
                    model.absorb(seen, self._start)
                if self._wanted_spread < 2 * self._used_spread:
                    share = 2 * self._plan.share
        return model

    def _plan_first_step(self, model: Model) -> None:
        """A few spreads long, so that a unit's loss changes by about one clip."""
        self._radius = min(4 * self._wanted_spread, max(2 * self._used_spread, 1.0))
        before = model.hessian
        model.aim_at(self._radius)
        self._radius *= self._follow_metric(before, model.hessian)

    def _take_a_step(self, model: Model) -> Rounds[None]:
        old, hessian, exploring = model.slope, model.hessian, self._plan.is_exploring
        target = model.next_point(self._radius)
        centre = self._stray_from(target, model) if exploring else target
        share = self._plan.share_for(model.signal_to_noise())
        seen = yield from self._measure(centre, hessian, self._widest(model, centre), share)
        if seen is None or self._gauge.is_overloaded:
            self._radius = model.length(centre - old.x) / 3 or self._radius
            return
        step = target - old.x
        before, (after, error) = old.along(step)[0], seen.along(step)
        after -= float(step @ hessian @ (centre - target))
        error += model.length(step) * model.length(centre - target) / math.sqrt(len(step))
        overshot = after > -0.7 * before + 2 * error
        model.absorb(seen, old.x if overshot else target, hopeful=exploring)
        self.best = model.slope.x
        self._follow_metric(hessian, model.hessian)
        if length := model.length(step):
            radius = self._radius * length / math.sqrt(step @ hessian @ step)
            radius = length / 2 if overshot else _new_radius(radius, length, before, after, error)
            # A step that is lost in the noise says nothing against the model.
            self._radius = max(radius, model.uncertainty())

    def _stray_from(self, target: Floats, model: Model) -> Floats:
        """A point near `target`: only moves that are longer than the noise show the curvature."""
        wanted = min(
            2 * model.last_noise(),
            _FARTHEST_DETOUR * model.length(target - self._start),
            self._radius,
        )
        missing = math.sqrt(max(wanted**2 - model.length(target - model.slope.x) ** 2, 0.0))
        direction = self._turns.normal(size=len(target))
        detour = missing / np.linalg.norm(direction) * direction @ whitener(model.hessian)
        return self._box.clip(target + detour)

    def _widest(self, model: Model, centre: Floats) -> float:
        """The radius r at which a pair's cubic error, ∝ r², starts to outweigh its noise, ∝ 1/r.

        The loss is taken to be far from quadratic over the distance travelled, or over the
        distance in which a typical unit's slope doubles, whichever is longer.
        """
        variables = len(centre)
        doubling = self._gauge.summed_lengths / (self._used_spread * math.sqrt(2 * variables))
        extent = max(model.length(centre - self._start), doubling)
        balanced = math.cbrt(self._noise * extent * math.sqrt(variables / (2 * MAX_FRAMES)))
        return min(_BALANCE * balanced, _WIDEST * extent) or self._used_spread

    def _measure(
        self, centre: Floats, hessian: Floats, widest: float, share: float, *, settled: bool = True
    ) -> Rounds[Slope | None]:
        """One round. Where the clip has room for more than `widest`, it is filled with frames."""
        frames = min(math.ceil((1.5 * self._wanted_spread / widest) ** 2), self._plan.most_frames())
        radius = min(self._wanted_spread / math.sqrt(frames), widest)
        design = spread_design(centre, hessian, radius, frames, self._box, self._turns)
        self._plan.begin_round(share)
        values = yield design.points()
        self._plan.end_round(len(values))
        noise = self._noise / math.sqrt(self._plan.share)
        self._gauge.read(values, noise)
        seen = design.slope(values, noise, hessian)
        self._met_failure |= bool(np.isnan(values).any())
        self._used_spread = radius * math.sqrt(frames)
        widening = 0.3 if seen is None else self._gauge.widening(settled=settled)
        self._wanted_spread = self._used_spread * widening
        return seen

    def _follow_metric(self, before: Floats, after: Floats) -> float:
        """Restates the spreads in a new Hessian's norm, and returns the factor."""
        growth = math.sqrt(np.trace(np.linalg.solve(before, after)) / len(after))
        self._wanted_spread *= growth
        self._used_spread *= growth
        return growth

    def _finish(self, model: Model) -> Status:
        last = model.next_point(self._radius)
        travelled = model.length(last - self._start)
        if travelled < model.uncertainty():
            return self._stay_at_start()
        # No round checks the last step, so it is left out if the objective is known to fail.
        if not self._met_failure:
            self.best = last
        to_go = model.length(model.next_point(travelled) - model.slope.x)
        if model.signal_to_noise() < 10 or to_go < 0.1 * travelled:
            return Status.CONVERGED
        return Status.MAXFEV if self._plan.is_out_of_evaluations else Status.BUDGET_SPENT

    def _stay_at_start(self) -> Status:
        """With enough units to have shown any real slope, the start is a minimum."""
        self.best = self._start
        return Status.CONVERGED if self._gauge.is_ample else Status.BUDGET_TOO_SMALL


def _new_radius(radius: float, length: float, before: float, after: float, error: float) -> float:
    """From the slopes along an accepted step at its two ends, and the error of the second."""
    if after < 0.3 * before - error:
        return max(radius, _EXPANSION * length)
    if after < error:
        return max(radius, 1.5 * length)
    return max(radius / 2, length)
