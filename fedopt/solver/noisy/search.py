"""The search under record-level noise: a trust-region Newton method on measured slopes.

Each round measures the gradient at one point, from pairs of points around it. One model is fitted
to all rounds. Lengths are in the norm of its Hessian, so they do not depend on the user's units.
"""

import math
from typing import NamedTuple

import numpy as np

from fedopt.solver.interface import Status
from fedopt.solver.noisy.design import Slope, spread_design, whitener
from fedopt.solver.noisy.gauge import LANES, Gauge
from fedopt.solver.noisy.limits import Limits
from fedopt.solver.noisy.model import SlopeModel
from fedopt.solver.noisy.plan import FIRST_SHARE, MAX_FRAMES, Plan
from fedopt.solver.parts.driver import Round, Rounds
from fedopt.support.arrays import Floats, Indices, Mask

# The first points lie this far from the start, in units of the variables' scales.
_FIRST_SPREAD = 0.3
_MOST_FAILURES_AT_START = 6
_EXPANSION = 4.0
# A detour is at most this part of the distance travelled. It grows, up to _BOLDEST times, while
# each fit shortens lengths to less than _FLATTER of what they were.
_FARTHEST_DETOUR = 0.25
_BOLDEST = 3.0
_FLATTER = 0.92
# Detours are this bold until the slopes show each curvature, with this much χ² to spare.
_IN_DOUBT, _SPARE = 4.0, 4.0
# A minimum that is in doubt by this part of the way to it is no success, unless units are ample.
# With under half as many the curvature is a guess too, and the part allowed shrinks with them.
_ROUGH, _AMPLE_UNITS = 0.2, 400.0


class Search:
    def __init__(
        self, start: Floats, limits: Limits, plan: Plan, noise: float, clip: float
    ) -> None:
        self.best = self._start = start
        self._scales = limits.scales
        self._limits = limits
        self.prices = np.full(len(limits.strict), math.nan)
        self.doubted: Indices = np.zeros(0, dtype=np.intp)
        self.is_rough = False
        self._plan = plan
        self._noise = noise
        self._gauge = Gauge(len(start), noise, clip)
        # This only places points, which every party sees. It hides nothing.
        self._turns = np.random.default_rng(0)
        # A batch's spread is its radius times √frames: the length of a unit's differences grows
        # with it. One is wanted for the next batch, and one was used in the last.
        self._wanted_spread = self._used_spread = _FIRST_SPREAD
        self._radius = 0.0
        self._boldness = 1.0
        # A point at which the sum had a value, and whether some other point has had none.
        self._safe = start
        self._met_failure = False
        self._retreated_in: int | None = None

    def run(self) -> Rounds[Status]:
        if not len(self._start):
            return Status.CONVERGED
        if self._plan.rounds_left < 2:
            return Status.MAXFEV
        model = yield from self._find_a_slope()
        if model is None:
            return Status.NO_FINITE_VALUE
        if model.sees_a_slope():
            self._plan_first_step(model)
            while self._plan.rounds_left:
                yield from self._take_a_step(model)
            status = self._finish(model)
        else:
            status = self._stay_at_start()
        if status is Status.CONVERGED:
            self.doubted = self._in_doubt(model)
            status = Status.STALLED if len(self.doubted) else status
        if status is Status.CONVERGED and self._limits.has_rows:
            gradient = model.slope.gradient + model.hessian @ (self.best - model.slope.x)
            self.prices = self._limits.prices(self.best, gradient)
        return status

    def _find_a_slope(self) -> Rounds[SlopeModel | None]:
        """Stays at the start, and spends ever more, until a slope stands out from the noise."""
        model: SlopeModel | None = None
        share, shape = FIRST_SHARE, np.diag(self._scales**-2.0)
        while self._plan.rounds_left and not (model and model.sees_a_slope()):
            widest = max(self._wanted_spread, _FIRST_SPREAD) if self._gauge.is_readable else 0.5
            seen = yield from self._measure(self._start, shape, widest, share, settled=False)
            if seen is None:
                if model is None and self._plan.rounds >= _MOST_FAILURES_AT_START:
                    break
            elif not self._gauge.is_overloaded or self._plan.rounds_left < 2:
                if model is None:
                    model = SlopeModel(self._scales, seen, self._limits)
                else:
                    model.absorb(seen, self._start)
                if self._wanted_spread < 2 * self._used_spread:
                    share = 2 * self._plan.share
        return model

    def _plan_first_step(self, model: SlopeModel) -> None:
        """A few spreads long, so that a unit's loss changes by about one clip."""
        self._radius = min(4 * self._wanted_spread, max(2 * self._used_spread, 1.0))
        before = model.hessian
        model.aim_at(self._radius)
        self._radius *= self._follow_metric(before, model.hessian)

    def _take_a_step(self, model: SlopeModel) -> Rounds[None]:
        old, hessian = model.slope, model.hessian
        if len(self._in_doubt(model, _SPARE)):
            self._boldness = _IN_DOUBT
        exploring = self._plan.may_explore(is_paying=self._boldness > 1)
        target = model.next_point(self._radius)
        centre = self._stray_from(target, model) if exploring else target
        share = self._plan.share_for(model.signal_to_noise(), exploring=exploring)
        spread = self._wanted_spread
        seen = yield from self._measure(centre, hessian, self._widest(model, centre), share)
        if seen is None or self._gauge.is_overloaded:
            self._retreat(model, centre, spread)
            return
        trial = _judge(model, target, seen)
        hopeful = exploring and trial.length < 0.9 * self._radius
        model.absorb(seen, old.x if trial.overshot else target, hopeful=hopeful)
        if not trial.overshot:
            self._safe = centre
        self.best = self._safe if self._met_failure else model.slope.x
        is_flatter = self._follow_metric(hessian, model.hessian) < _FLATTER
        self._boldness = min(max(self._boldness * (2 if is_flatter else 0.5), 1.0), _BOLDEST)
        if trial.length:
            stretch = model.length(target - old.x) / trial.length
            # A step that is lost in the noise says nothing against the model.
            least = min(self._radius, model.uncertainty() / stretch)
            most = self._radius if self._retreated_in == self._plan.rounds - 1 else math.inf
            self._radius = stretch * min(max(trial.new_radius(self._radius), least), most)

    def _in_doubt(self, model: SlopeModel, spare: float = 0.0) -> Indices:
        """The variables of a step along which the curvature may be far too high."""
        if (wanted := model.wanted_certainty(self._used_spread) + spare) > 0:
            step, certainty = model.least_certain()
            effects = np.abs(step) * np.sqrt(np.diag(model.hessian))
            if certainty < wanted:
                return np.flatnonzero(effects > 0.2 * effects.max())
        return np.zeros(0, dtype=np.intp)

    def _retreat(self, model: SlopeModel, centre: Floats, spread: float) -> None:
        """From a point that failed or was far steeper than expected, to one known to work."""
        self.best = self._safe
        model.move_to(self._safe)
        distance = model.length(centre - self._safe)
        if distance > self._used_spread:  # The step was at fault, not the spread.
            self._wanted_spread = spread
        self._radius = distance / 3 or self._radius
        self._boldness = 1.0
        self._retreated_in = self._plan.rounds

    def _stray_from(self, target: Floats, model: SlopeModel) -> Floats:
        """A point near `target`: only moves that are longer than the noise show the curvature."""
        wanted = min(
            2 * model.last_noise(),
            _FARTHEST_DETOUR * model.length(target - self._start),
            self._radius,
        )
        wanted *= self._boldness
        missing = math.sqrt(max(wanted**2 - model.length(target - model.slope.x) ** 2, 0.0))
        direction = self._turns.normal(size=len(target))
        detour = missing / np.linalg.norm(direction) * direction @ whitener(model.hessian)
        return self._limits.centre_near(target + detour)

    def _widest(self, model: SlopeModel, centre: Floats) -> float:
        """The radius r at which a pair's cubic error, ∝ r², starts to outweigh its noise, ∝ 1/r.

        The loss is taken to be far from quadratic over the distance travelled, or over the
        distance in which a typical unit's slope doubles, whichever is longer.
        """
        variables = len(centre)
        doubling = self._gauge.summed_lengths / (self._used_spread * math.sqrt(2 * variables))
        extent = max(model.length(centre - self._start), doubling)
        balanced = math.cbrt(self._noise * extent * math.sqrt(variables / (2 * MAX_FRAMES)))
        return min(1.1 * balanced, 0.6 * extent) or self._used_spread

    def _measure(
        self, centre: Floats, hessian: Floats, widest: float, share: float, *, settled: bool = True
    ) -> Rounds[Slope | None]:
        """One round. Where the clip has room for more than `widest`, it is filled with frames."""
        frames = min(math.ceil((1.5 * self._wanted_spread / widest) ** 2), self._plan.most_frames())
        radius = min(self._wanted_spread / math.sqrt(frames), widest)
        design = spread_design(centre, hessian, radius, frames, self._limits, self._turns)
        self._plan.begin_round(share)
        values = yield Round(design.points())
        self._plan.end_round(len(values))
        noise = self._noise / math.sqrt(self._plan.share)
        self._gauge.read(values, noise)
        is_lost = np.isnan(values[-LANES]) or self._gauge.has_lost_the_units
        seen = None if is_lost else design.slope(values, noise, hessian)
        self._met_failure |= bool(is_lost or np.isnan(values).any())
        self._used_spread = radius * math.sqrt(frames)
        widening = 0.5 if seen is None else self._gauge.widening(settled=settled)
        self._wanted_spread = self._used_spread * widening
        return seen

    def _follow_metric(self, before: Floats, after: Floats) -> float:
        """Restates the spreads in a new Hessian's norm, and returns the factor."""
        growth = math.sqrt(np.trace(np.linalg.solve(before, after)) / len(after))
        self._wanted_spread *= growth
        self._used_spread *= growth
        return growth

    def _finish(self, model: SlopeModel) -> Status:
        last = model.next_point(self._radius)
        travelled = model.length(last - self._start)
        is_level = model.signal_to_noise() < 10
        if is_level and travelled < model.uncertainty():
            return self._stay_at_start()
        # No round checks the last step, so it is left out if the objective is known to fail.
        if not self._met_failure:
            drifted = self._has_only_drifted(model, last) & ~self._limits.region.matrix.any(axis=0)
            self.best = np.where(is_level & drifted, self._start, last)
        left = model.length(model.next_point(travelled) - model.slope.x)
        if is_level or left < 0.1 * travelled:
            plenty = self._gauge.units_over_noise / _AMPLE_UNITS
            allowed = _ROUGH * min(2 * plenty, 1) * travelled
            self.is_rough = plenty < 1 and math.hypot(model.uncertainty(), left) > allowed
            return Status.BUDGET_SPENT if self.is_rough else Status.CONVERGED
        return Status.MAXFEV if self._plan.is_out_of_evaluations else Status.BUDGET_SPENT

    def _has_only_drifted(self, model: SlopeModel, x: Floats) -> Mask:
        """Variables that went far, but to no more effect than noise: the loss may ignore them."""
        moves = np.abs(x - self._start)
        effects = moves * np.sqrt(np.diag(model.hessian))
        noise = model.uncertainty() / math.sqrt(len(x))
        drifted: Mask = (moves > 4 * self._scales) & (effects < 6 * noise)
        return drifted

    def _stay_at_start(self) -> Status:
        """With enough units to have shown any real slope, the start is a minimum."""
        self.best = self._start
        is_minimum = self._gauge.is_ample and self._retreated_in is None
        return Status.CONVERGED if is_minimum else Status.BUDGET_TOO_SMALL


class _Trial(NamedTuple):
    """A step's length, the slopes along it at its two ends, and the error of the second."""

    length: float
    before: float
    after: float
    error: float

    @property
    def overshot(self) -> bool:
        """Rounds have no common level, so the slopes must tell whether the loss rose."""
        return self.after > -0.7 * self.before + 2 * self.error

    def new_radius(self, radius: float) -> float:
        if self.overshot:
            return self.length / 2
        if self.after < 0.3 * self.before - self.error:
            return max(radius, _EXPANSION * self.length)
        if self.after < self.error:
            return max(radius, 1.5 * self.length)
        return max(radius / 2, self.length)


def _judge(model: SlopeModel, target: Floats, seen: Slope) -> _Trial:
    """The step to `target`, from a slope that may have been measured on a detour."""
    step, detour = target - model.slope.x, seen.x - target
    after, error = seen.along(step)
    return _Trial(
        length=model.length(step),
        before=model.slope.along(step)[0],
        after=after - float(step @ model.hessian @ detour),
        error=error + model.length(step) * model.length(detour) / math.sqrt(len(step)),
    )
