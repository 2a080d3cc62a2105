"""DFOp's iteration. `Search.run` is the paper's Algorithm 1."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fedopt.arrays import Floats
from fedopt.solver.batch import other_radii, probing_steps
from fedopt.solver.geometry import geometry_step
from fedopt.solver.initial import FirstSet
from fedopt.solver.interface import Status
from fedopt.solver.options import RESOLUTION, Options
from fedopt.solver.radii import ACCEPTABLE, PAPER, TUNED, Radii
from fedopt.solver.rounds import RecentPoints, Round, Rounds
from fedopt.solver.surrogate import Surrogate
from fedopt.solver.trust_step import Limits, trust_step
from fedopt.solver.walls import Walls

# A variable that has gone this many first steps, with no bound ahead, shows there is no minimum.
RUNAWAY = 1e17
# Without a learnt scaling, curvatures this far apart make the search stall unnoticed.
BEYOND_PLAIN = 1e10


class Step(NamedTuple):
    """A step from the best point, and the decrease that the model predicts for it."""

    vector: Floats
    length: float
    decrease: float


class Search:
    def __init__(self, options: Options, first: FirstSet) -> None:
        self.options = options
        self.surrogate = Surrogate(options, first)
        self.sample, self.frame = self.surrogate.sample, self.surrogate.frame
        self.radii = Radii(PAPER if options.plain else TUNED)
        self.iterations = 0
        self._size = len(first.steps)
        self._walls = Walls(self._size)
        self._recent = RecentPoints(first.points, 4 * options.max_npt + 50)
        self._points_since_reshaping = math.inf
        self._failures = 0  # At the present ρ.
        reach = RUNAWAY * np.maximum(first.steps, options.rhobeg)
        self._horizon = (
            np.where(options.lower > -np.inf, -np.inf, first.points[0] - reach),
            np.where(options.upper < np.inf, np.inf, first.points[0] + reach),
        )
        self._is_too_skewed = options.plain and first.skew() > BEYOND_PLAIN
        self._hit_wall = False  # In the last round.

    def run(self) -> Rounds[Status]:
        """The paper's Algorithm 1, from its first model on."""
        radii = self.radii
        while not self._has_run_away():
            self._prepare_iteration()
            step = self._trust_region_step(radii.delta)
            is_short = step.length < 0.5 * radii.rho or not step.decrease > 0
            was_at_rho = radii.delta <= radii.rho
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
                if improved or ratio > 0 or not was_at_rho or self._is_feeling_for_a_wall():
                    continue
            if not self._reduce_rho():
                return (yield from self._finish(step))
        return Status.UNBOUNDED

    def _has_run_away(self) -> bool:
        if self.iterations % 8:  # Rarely true, so not worth a look each time.
            return False
        point = self.sample.best_point
        return bool(np.count_nonzero((point < self._horizon[0]) | (point > self._horizon[1])))

    def _prepare_iteration(self) -> None:
        self.iterations += 1
        self._hit_wall = False
        if self.options.plain or self._points_since_reshaping < 1.2 * (self._size + 2):
            self.surrogate.shift_base_if_far(self.radii.delta)
        else:
            self.surrogate.learn_scaling(self.radii)
            self._points_since_reshaping = 0

    def _limits(self) -> Limits | None:
        box = self.frame.limits(self.sample.best_point)
        return self._walls.added_to(box, self.sample, self.radii.delta)

    def _trust_region_step(self, radius: float) -> Step:
        gradient, hessian = self.surrogate.gradient(), self.surrogate.model.hessian
        vector = trust_step(gradient, hessian, radius, self._limits())
        decrease = -float(vector.dot(gradient)) - 0.5 * float(hessian.dot(vector).dot(vector))
        return Step(vector, math.sqrt(vector.dot(vector)), decrease)

    def _try_step(self, step: Step) -> Rounds[tuple[Step, float]]:
        """Returns the paper's RATIO, for the best of the steps tried if there are several."""
        steps, batch = [step], self.options.batch
        if batch > 1:
            radii = other_radii(step.length, self.radii.delta, batch // 4)
            steps += [s for s in map(self._trust_region_step, radii) if s.decrease > 0]
        vectors = [step.vector for step in steps]
        decreases = yield from self._evaluate(vectors, None, 1 * step.vector)
        best = max(range(len(steps)), key=decreases.__getitem__)
        if decreases[best] <= 0:
            best = min(range(len(steps)), key=lambda index: steps[index].length)
        return steps[best], decreases[best] / steps[best].decrease

    def _model_is_accurate(self, step: Step) -> bool:
        """Whether recent errors are too small to hide a decrease at the distance ρ."""
        if not step.length > 0:
            return self._rests_on_bounds()
        direction = step.vector / step.length
        curvature = float(self.surrogate.model.hessian.dot(direction).dot(direction))
        return max(self.surrogate.errors) <= 3.0 * 0.125 * curvature * self.radii.rho**2

    def _rests_on_bounds(self) -> bool:
        """Whether leaving the best point along any axis costs more than the model errs."""
        slopes = np.abs(self.surrogate.gradient().dot(self.frame.inverse))
        moves = self.radii.rho / np.linalg.norm(self.frame.inverse, axis=0)
        return bool(max(self.surrogate.errors) <= 0.5 * (slopes * moves).min())

    def _improve_geometry(self) -> Rounds[bool]:
        """Drops far points while there are enough; then tries to bring the farthest one near."""
        sample, radii = self.sample, self.radii
        while True:
            distances = sample.squared_distances()
            index = int(distances.argmax())
            distance = math.sqrt(distances[index])
            if distance <= radii.far:
                return False
            if len(sample) <= self.surrogate.fewest_points or not sample.drop(index):
                break
        radius = max(min(0.1 * distance, 0.5 * radii.delta), radii.rho)
        step = geometry_step(sample.set, sample.best, index, radius, self._limits())
        decreases = yield from self._evaluate([step], index, 0 * step)
        return decreases[0] > -math.inf

    def _is_feeling_for_a_wall(self) -> bool:
        """A few failures for each variable show which way a wall runs; ρ waits for them."""
        return self._hit_wall and self._failures <= 2 * self._size

    def _reduce_rho(self) -> bool:
        """False if ρ has reached its final value along every axis."""
        relative = max(self.options.relative_last_step, 8 * RESOLUTION * math.sqrt(self._size))
        last = np.maximum(self.options.last_steps, relative * np.abs(self.sample.best_point))
        excess = self.radii.rho * float((self.frame.extents() / last).max())
        if excess <= 1.01:
            return False
        self.radii.refine(excess)
        self.surrogate.keep_above_rounding(self.radii.rho)
        self._failures = 0
        return True

    def _finish(self, step: Step) -> Rounds[Status]:
        """Tries the last step if it was too short to try before, and judges the end."""
        is_blocked = self._failures > 0 and self._is_held_by_a_wall()
        if step.length < 0.5 * self.radii.rho and step.decrease > 0:
            point = self.frame.move(self.sample.best_point, step.vector)
            if self._recent.add(point):
                yield Round(np.concatenate((self.sample.points, point[None])), self.sample.rows)
        return Status.STALLED if is_blocked or self._is_too_skewed else Status.CONVERGED

    def _is_held_by_a_wall(self) -> bool:
        far = 30 * self.radii.rho
        box = self.frame.limits(self.sample.best_point)
        free = trust_step(self.surrogate.gradient(), self.surrogate.model.hessian, far, box)
        return bool(free.dot(free) > 0.5 * far * far)

    def _evaluate(
        self, steps: list[Floats], evict: int | None, around: Floats
    ) -> Rounds[list[float]]:
        """Runs a round, and returns each step's decrease on the scale that the model had before.

        The first step replaces member `evict`, if one is named. Spare places in the batch go to
        points near the step `around`. A point that fails, or was tried before, gives -inf.
        """
        sample = self.sample
        if (spare := min(self.options.batch, self.options.max_npt - 1) - len(steps)) > 0:
            radius = max(0.5 * self.radii.delta, 0.5 * self.radii.rho)
            steps = steps + probing_steps(sample, around, radius, spare, self._limits())
        points = [self.frame.move(sample.best_point, step) for step in steps]
        fresh = [index for index, point in enumerate(points) if self._recent.add(point)]
        decreases = [-math.inf] * len(steps)
        if not fresh:
            return decreases
        told = yield Round(np.concatenate((sample.points, [points[i] for i in fresh])), sample.rows)
        predictions = [self.surrogate.predict(steps[index]) for index in fresh]
        first_row, near = len(sample), max(0.1 * self.radii.delta, self.radii.rho)
        rises, factor = self.surrogate.rescale_to(told)
        usable = []
        for row, (index, rise) in enumerate(zip(fresh, rises.tolist(), strict=True)):
            failed = self.surrogate.is_wild(rise, steps[index])
            self._walls.record(points[index], failed=failed)
            self._failures += failed
            self._hit_wall |= failed
            if not failed:
                self.surrogate.note_error(abs(rise - factor * predictions[row]), steps[index])
                decreases[index] = -rise / factor
                usable.append((index, rise, first_row + row))
        for index, rise, row in usable:
            target = evict if index == 0 and evict != sample.best else None
            sample.admit(
                points[index], rise, row, near=near, room=self.options.max_npt, evict=target
            )
        self.surrogate.refit()
        self._points_since_reshaping += len(usable)
        return decreases
