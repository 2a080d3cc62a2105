"""DFOp's iteration. `Search.run` is the paper's Algorithm 1."""

import math
from typing import NamedTuple

import numpy as np

from fedopt.solver.check.aim import aim_at
from fedopt.solver.check.kink_signs import CRAWLING, kink_probes, show_a_kink
from fedopt.solver.dfop.batch import other_radii, probing_steps
from fedopt.solver.dfop.failures import FailedRegion
from fedopt.solver.dfop.fit import Fit
from fedopt.solver.dfop.geometry import geometry_step
from fedopt.solver.dfop.handover import Handover
from fedopt.solver.dfop.initial import FirstSet
from fedopt.solver.dfop.radii import ACCEPTABLE, BOUNDED, PAPER, TUNED, Radii
from fedopt.solver.dfop.recent import RecentPoints
from fedopt.solver.dfop.trials import Trials
from fedopt.solver.interface import Status
from fedopt.solver.options import Options
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.region import Region
from fedopt.solver.parts.trust_step import trust_step
from fedopt.support.arrays import Floats

# Small errors do not vouch for a model that rests on a point more than this many ρ away.
VOUCHES = 1e3
_PATIENCE = 30  # Points for each variable, before short steps are taken for a sign of a kink.


class Horizon(NamedTuple):
    """A search whose best point leaves this box ends as unbounded."""

    lower: Floats
    upper: Floats


class Step(NamedTuple):
    """A step from the best point, and what the model says of it."""

    vector: Floats
    length: float
    decrease: float
    curvature: float


class Search:
    def __init__(
        self,
        options: Options,
        first: FirstSet,
        recent: RecentPoints,
        horizon: Horizon,
        handover: Handover,
    ) -> None:
        self.options = options
        self.fit = Fit(options, first, options.first_steps)
        self.kept, self.frame = self.fit.kept, self.fit.frame
        tuned = BOUNDED if self.frame.is_bounded else TUNED
        self.radii = Radii(PAPER if options.plain else tuned)
        self.iterations = 0
        self._failures = FailedRegion(len(first.axes))
        self._trials = Trials(self.fit, self._failures, recent)
        self._batch = min(options.batch, options.max_npt - 1)
        self._horizon, self._handover = horizon, handover
        self.is_final = False  # Whether ρ has reached its final value.
        self.is_on_a_kink = False
        self._next_probe = math.inf if options.plain else _PATIENCE * len(first.axes) / self._batch
        self._first_best = self.kept.best_point.copy()

    @property
    def has_moved(self) -> bool:
        return not np.array_equal(self.kept.best_point, self._first_best)

    @property
    def has_left_a_level_start(self) -> bool:
        """Whether one point lies so far below the rest that their differences were only noise."""
        if self.iterations > len(self.kept) or self.fit.errors[-1] < 0.5:
            return False
        others = np.delete(self.kept.values, self.kept.best)
        return bool(np.ptp(others) < 1e-9 * (others.min() - self.kept.values[self.kept.best]))

    def run(self) -> Rounds[Status | None]:
        """The paper's Algorithm 1, from its first model on. None if it needs a fresh set."""
        radii = self.radii
        while not self._has_run_away():
            if self.kept.set.is_singular or self.fit.is_out_of_range or self.has_left_a_level_start:
                return None
            self.iterations += 1
            self._tidy_set()
            if self.iterations >= self._next_probe and (yield from self._crawls_on_a_kink()):
                return Status.CONVERGED
            step = self._trust_region_step(radii.delta)
            if self._is_ready(step):
                return Status.CONVERGED
            is_short, was_at_rho = self._is_short(step), radii.delta <= radii.rho
            if is_short:
                ratio = -math.inf
                radii.after_short_step()
            else:
                step, ratio = yield from self._try_step(step)
                radii.after_step(step.length, ratio)
            if ratio > ACCEPTABLE:
                continue
            if not (is_short and self._model_is_accurate(step)):
                improved = yield from self._improve_geometry()
                if improved or ratio > 0 or not was_at_rho or self._failures.needs_another_try():
                    continue
            if self._is_fine_enough(step):
                return Status.CONVERGED
            if not self._reduce_rho():
                return (yield from self._finish(step))
        return Status.UNBOUNDED

    def _crawls_on_a_kink(self) -> Rounds[bool]:
        x = self.kept.best_point
        aim = aim_at(self.options, x)
        if aim.spans(self.radii.delta * self.frame.extents()) < CRAWLING:
            self._next_probe *= 1.5
            points = kink_probes(x, aim, self.iterations)
            if len(points):
                self.is_on_a_kink = show_a_kink(
                    (yield from self._trials.probe(points, self._batch))
                )
        return self.is_on_a_kink

    def _is_ready(self, step: Step) -> bool:
        """Whether the model is so sure of its minimum that the check may as well begin."""
        fit, radii = self.fit, self.radii
        if step.length > 0.9 * radii.delta or self._failures.is_near(self.kept, radii.delta):
            return False
        if self._handover.is_little(self._share_left(step)):
            return True
        if not fit.errors[-1] < 1e-9 * step.curvature * radii.rho**2:
            return False
        moves = 0.1 * step.length * self.frame.extents()
        return self._handover.is_near(moves, self.kept.best_point, 1.0)

    def _is_fine_enough(self, step: Step) -> bool:
        steps = self.radii.rho * self.frame.extents()
        is_near = self._handover.is_near(steps, self.kept.best_point, self._share_left(step))
        return is_near and not self._failures.is_near(self.kept, self.radii.rho)

    def _share_left(self, step: Step) -> float:
        fit = self.fit
        return (step.decrease + max(fit.errors)) / fit.gain if fit.gain > 0 else math.inf

    def _has_run_away(self) -> bool:
        point = self.kept.best_point
        return bool(np.count_nonzero((point < self._horizon.lower) | (point > self._horizon.upper)))

    def _tidy_set(self) -> None:
        if self._batch > 2:  # Near points are then plentiful.
            self.kept.drop_far_points(self.radii.far, self.fit.fewest_points)
        self.fit.adjust_coordinates(self.radii)

    def _limits(self) -> Region | None:
        box = self.frame.limits(self.kept.best_point)
        return self._failures.added_to(box, self.kept, self.radii.delta)

    def _trust_region_step(self, radius: float) -> Step:
        gradient, hessian = self.fit.gradient(), self.fit.model.hessian
        vector = trust_step(gradient, hessian, radius, self._limits())
        square, bend = float(vector.dot(vector)), float(hessian.dot(vector).dot(vector))
        decrease = -float(vector.dot(gradient)) - 0.5 * bend
        return Step(vector, math.sqrt(square), decrease, bend / square if square else 0.0)

    def _is_short(self, step: Step) -> bool:
        return step.length < self.radii.short or not step.decrease > 0

    def _try_step(self, step: Step) -> Rounds[tuple[Step, float]]:
        """Returns the paper's RATIO, and the step that it is for: a batch tries several radii."""
        if self._batch == 1:
            (decrease,) = yield from self._trials.evaluate([step.vector], self.radii.near)
            return step, decrease / step.decrease
        others = other_radii(step.length, self.radii.delta, self._batch)
        steps = [step, *(s for s in map(self._trust_region_step, others) if s.decrease > 0)]
        vectors = self._fill_batch([each.vector for each in steps], step.vector)
        decreases = yield from self._trials.evaluate(vectors, self.radii.near)
        chosen = max(range(len(steps)), key=decreases.__getitem__)
        if decreases[chosen] <= 0:
            chosen = min(range(len(steps)), key=lambda index: steps[index].length)
        return steps[chosen], decreases[chosen] / steps[chosen].decrease

    def _fill_batch(self, steps: list[Floats], around: Floats) -> list[Floats]:
        spare = self._batch - len(steps)
        if spare <= 0:
            return steps
        radius = 0.5 * self.radii.delta
        return steps + probing_steps(self.kept, around, radius, spare, self._limits())

    def _model_is_accurate(self, step: Step) -> bool:
        """Whether recent errors are too small to hide a decrease at the distance ρ."""
        error, rho = max(self.fit.errors), self.radii.rho
        if self.kept.squared_distances().max() > (VOUCHES * rho) ** 2:
            return False
        if step.length > 0:
            return error <= 0.375 * step.curvature * rho * rho
        # In a corner of the box, it is the slope along each edge that holds the point.
        slopes = np.abs(self.fit.gradient().dot(self.frame.inverse))
        moves = rho / np.linalg.norm(self.frame.inverse, axis=0)
        return bool(error <= 0.5 * (slopes * moves).min())

    def _improve_geometry(self) -> Rounds[bool]:
        """Replaces the farthest point by a near one. False if none is far, or the try fails."""
        kept, radii = self.kept, self.radii
        index, distance = kept.drop_far_points(radii.far, self.fit.fewest_points)
        if distance <= radii.far:
            return False
        if self._next_batch_will_do():
            return True
        radius = max(min(0.1 * distance, 0.5 * radii.delta), radii.rho)
        step = geometry_step(kept.set, kept.best, index, radius, self._limits())
        steps = self._fill_batch([step], 0 * step) if self._batch > 1 else [step]
        decreases = yield from self._trials.evaluate(steps, radii.near, evict=index)
        return decreases[0] > -math.inf

    def _next_batch_will_do(self) -> bool:
        """A batch's probing points displace far ones, which saves a round; but not reliably."""
        if self._batch == 1 or self.iterations % 4 == 0:
            return False
        return not self._is_short(self._trust_region_step(self.radii.delta))

    def _reduce_rho(self) -> bool:
        """False if ρ has reached its final value along every axis."""
        last = self._handover.last_steps(self.kept.best_point)
        excess = self.radii.rho * float((self.frame.extents() / last).max())
        if excess <= 1.01:
            return False
        self.radii.refine(excess)
        self.fit.keep_above_rounding(self.radii.rho)
        self._failures.start_counting()
        return True

    def _finish(self, step: Step) -> Rounds[Status]:
        """Tries the last step if it was too short to try before, and judges the end."""
        self.is_final = True
        is_stalled = self._is_held_by_failures()
        if self._is_short(step) and step.decrease > 0:
            yield from self._trials.evaluate([step.vector], self.radii.near)
        return Status.STALLED if is_stalled else Status.CONVERGED

    def _is_held_by_failures(self) -> bool:
        """Whether points near by fail, and the model would go much farther if they did not."""
        if not self._failures.is_near(self.kept, self.radii.rho):
            return False
        far, box = 30 * self.radii.rho, self.frame.limits(self.kept.best_point)
        free = trust_step(self.fit.gradient(), self.fit.model.hessian, far, box)
        return bool(free.dot(free) > 0.5 * far * far)
