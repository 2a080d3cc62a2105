"""The kept points, a model of the cost and of each constraint on them, and their frame."""

import math
from collections import deque
from copy import deepcopy

import numpy as np

from fedopt.solver.constrained.space import PlaneFrame, Space
from fedopt.solver.constrained.start import FirstPoints
from fedopt.solver.dfop.frame import stretch_factors
from fedopt.solver.dfop.initial import FirstSet
from fedopt.solver.dfop.kept_points import KeptPoints
from fedopt.solver.dfop.radii import Radii
from fedopt.solver.dfop.recent import RecentPoints
from fedopt.solver.options import RESOLUTION, Options
from fedopt.solver.parts.constrained_step import MOST_DOUBT
from fedopt.solver.parts.driver import Rounds
from fedopt.solver.parts.interpolation import InterpolationSet
from fedopt.solver.parts.merit import LocalProblem, Merit
from fedopt.solver.parts.model import QuadraticModel
from fedopt.solver.parts.readout import Readout
from fedopt.support.arrays import Floats, Mask

# A change this many times the set's whole range would wreck a model, so it fails its point.
WILD = 1e4
# The set keeps one more point for every so many predictions: a long run is a hard one.
GROWTH = 10
# How far from the plane, in first steps, a row's size is measured.
_ACROSS = 1e-2
# A variable that starts small in a wide box may have far to go: its first axis is this share of the
# box, up to this many first steps.
_BOX_SHARE, _MOST_FIRST_STEPS = 0.05, 5.0


class Fit:
    """Model 0 is the cost's, and the rest follow the readout's rows. `kept.best` is the centre.

    `riders` are where earlier searches ended infeasible. Every round holds them, though no model
    rests on them.
    """

    def __init__(
        self, options: Options, space: Space, readout: Readout, first: FirstPoints, riders: Floats
    ) -> None:
        self.space, self.readout, self.riders = space, readout, riders
        self.frame, size = PlaneFrame(first.axes, space), first.axes.shape[1]
        self._first_sizes = np.maximum(options.first_steps, self.frame.extents())
        if options.sizes_are_guessed and np.array_equal(first.points[0], options.x0[options.free]):
            widths = np.nan_to_num(options.upper - options.lower, posinf=0.0)
            self.frame.widen_to(
                np.minimum(_BOX_SHARE * widths, _MOST_FIRST_STEPS * options.first_steps)
            )
        self.recent = RecentPoints(4 * options.max_npt + 200)
        for point in first.points:
            self.recent.add(point)
        full, ranks = (size + 1) * (size + 2) // 2, np.arange(len(first.points))
        laid = FirstSet(first.points, ranks.astype(float), ranks, first.axes)
        self.kept = KeptPoints(laid, self.frame, min(options.max_npt, full))
        self.origin = options.x0[options.free]
        self.models: list[QuadraticModel] = []
        self.merit: Merit
        self.is_singular = False
        self._misses: deque[tuple[Floats, float]] = deque(maxlen=3)  # With their steps' lengths.
        self._predictions = self._reshaped_at = 0
        self._across = np.zeros((0, len(first.axes)))
        self._options = options

    @property
    def centre(self) -> Floats:
        return self.kept.best_point

    @property
    def fewest_points(self) -> int:
        if self._options.first_npt == self._options.max_npt:  # The user fixed it.
            return self._options.max_npt
        return math.ceil(1.7 * len(self.frame.inverse)) + 1 + self._predictions // GROWTH

    def at_centre(self) -> Floats:
        return self.readout.at(self.centre[None])[:, 0]

    def violation(self) -> float:
        """At the centre, as a distance in the frame's steps."""
        return float(self.merit.violation(self.at_centre()[1:]))

    def ceiling(self) -> float:
        """A violation to keep below, lest the cost draw the search back to a rider."""
        ends = self.merit.violation(self.readout.at(self.riders)[1:])
        return 0.5 * float(ends.min(initial=np.inf))

    def rises(self, table: Floats) -> Floats:
        """The merit of each of the readout's columns, less that of the first."""
        merits = self.merit(table[0] - table[0, 0], table[1:])
        rises: Floats = merits - merits[0]
        return rises

    def sizes(self) -> Floats:
        """Each variable's size: its own, or near 0 that of its first steps."""
        first = 2 * self._first_sizes
        if self._options.sizes_are_guessed:
            first = np.minimum(first, np.maximum(0.01 * first, 1.0))
        sizes: Floats = np.maximum(np.abs(self.centre), first)
        return sizes

    def span(self) -> float:
        """The length of a step that moves the variables by about their sizes."""
        spans = np.sort(self.sizes() / self.frame.extents())
        return float(min(spans[(np.isfinite(spans).sum() - 1) // 2], 10 * spans[0]))

    def finest(self) -> float:
        """The length of the last steps."""
        return float((self._options.tolerances(self.centre) / self.frame.extents()).min())

    def gain(self) -> float:
        """How far the cost has moved. From an infeasible start, it may have risen."""
        return float(abs(self.readout.first_cost - self.at_centre()[0]))

    def enough(self) -> float:
        """What may be left to gain, by `ftol`."""
        return 0.3 * self._options.ftol * self.gain()

    def measure(self, points: Floats) -> Rounds[Floats]:
        """Evaluates points beside the kept, and models any row that appears."""
        company = self.kept.points, self.riders, self._across
        yield from self.readout.measure(np.concatenate((*company, points)), self._options.batch)
        if len(self.readout.lower) and self.space.is_equality.any() and not len(self._across):
            self._across = self.space.points_off_the_plane(self.centre, _ACROSS * self.space.units)
            if len(self._across):
                return (yield from self.measure(points))
        self.is_singular |= bool(np.isnan(self.readout.at(self.kept.points)).any())
        known = len(self.models)
        if len(self.readout.table) > known:
            self.models += [
                QuadraticModel(len(self.frame.inverse)) for _ in self.readout.table[known:]
            ]
            self.refit(since=known)
            reach = math.sqrt(np.median(self.kept.squared_distances()))
            self.merit = Merit.of(self.problem(), reach, self.merit if known else None)
        return self.readout.at(points)

    def refit(self, since: int = 0) -> None:
        table = self.readout.at(self.kept.points)
        for model, values in zip(self.models[since:], table[since:], strict=True):
            model.update(self.kept.set, values, forget=not self._options.plain)
            self.is_singular |= self.kept.set.is_singular

    def problem(self, models: list[QuadraticModel] | None = None) -> LocalProblem:
        """Around the centre."""
        models = models or self.models
        hessians = np.array([model.hessian for model in models])
        slopes = np.array([model.gradient for model in models]) + hessians @ self.kept.best_offset
        is_idle = self._idle_rows()
        slopes[1:][is_idle] = hessians[1:][is_idle] = 0.0
        lower = np.where(is_idle, -np.inf, self.readout.lower)
        upper = np.where(is_idle, np.inf, self.readout.upper)
        doubts = np.zeros(len(models))
        for miss, length in self._misses:
            doubts[: len(miss)] = np.maximum(doubts[: len(miss)], miss / length)
        doubts = np.fmin(doubts / np.linalg.norm(slopes, axis=1) + 1e-7, MOST_DOUBT)
        rows = self.at_centre()[1:], slopes[1:], hessians[1:], lower, upper, doubts[1:]
        return LocalProblem(slopes[0], hessians[0], *rows)

    def _idle_rows(self) -> Mask:
        """Rows that the linear equalities already satisfy, so that all they show is rounding."""
        rows, readout = self.readout.at(self.kept.points)[1:], self.readout
        across = np.abs(readout.at(self._across)[1:] - rows[:, :1]) / _ACROSS
        noise = 1e-13 * np.fmax.reduce(across, axis=1, initial=0.0) + 1e-15 * np.abs(rows[:, 0])
        broken = readout.broken(self.kept.points[:1])[0]
        is_idle: Mask = (broken <= 10 * noise) & (np.ptp(rows, axis=1) < noise)
        return is_idle

    def are_independent(self, points: Floats) -> bool:
        """Whether they are distinct, and fix a slope in every direction."""
        steps = self.frame.steps(points[0], points)
        is_spanned = np.linalg.matrix_rank(steps) == steps.shape[1]
        return bool(is_spanned) and len(np.unique(points, axis=0)) == len(points)

    def refined_by(self, points: Floats) -> list[QuadraticModel]:
        """Copies of the models that interpolate other points of the last round instead."""
        others = InterpolationSet(self.frame.steps(self.centre, points))
        models = deepcopy(self.models)
        for model, values in zip(models, self.readout.at(points), strict=True):
            model.shift_base(self.kept.best_offset)
            model.update(others, values)
            model.shift_base(-self.kept.best_offset)
        return models

    def is_wild(self, step: Floats, column: Floats) -> bool:
        table = self.readout.at(self.kept.points)
        ranges, rises = np.ptp(table, axis=1), column - table[:, self.kept.best]
        changes = np.append(rises[0], np.abs(rises[1:]) * ~self._idle_rows())
        stretch = max(step.dot(step) / self.kept.squared_distances().max(), 1.0)
        is_wild = (changes > WILD * stretch * ranges) & (ranges > 0)
        return bool(np.isnan(rises[0]) or is_wild.any())

    def note_error(self, problem: LocalProblem, step: Floats, column: Floats) -> None:
        """Compares a new point's values with what the models predicted."""
        predicted = np.append(self.at_centre()[0] + problem.rise(step), problem.rows(step))
        self._misses.append((np.abs(column - predicted), math.sqrt(step.dot(step))))
        self._predictions += 1

    def recent_errors(self) -> Floats:
        """Of the Lagrangian's latest predictions, and in a second row their steps' lengths."""
        weights = np.append(1.0, np.abs(self.merit.multipliers))
        pairs = [(weights[: len(miss)].dot(miss), length) for miss, length in self._misses]
        return np.array(pairs or [(math.inf, 1.0)]).T

    def admit(self, point: Floats, may_lead: bool, near: float, evict: int | None = None) -> None:
        """If it `may_lead`, the region holds it and its merit is lower, it becomes the centre."""
        kept = self.kept
        rises = self.rises(self.readout.at(np.vstack((self.centre, kept.points, point))))[1:]
        rises /= np.ptp(rises) or 1.0
        kept.values = np.abs(rises[:-1])
        kept.admit(
            point,
            rises[-1] if may_lead and self.space.holds(point) else abs(rises[-1]),
            0,
            near,
            evict,
        )

    def adjust_coordinates(self, radii: Radii) -> None:
        """Reshapes the frame about once in n points, and keeps the base near the centre."""
        shift, frame = self.kept.best_offset.copy(), self.frame
        is_due = self._predictions - self._reshaped_at >= 1.2 * (len(shift) + 2)
        if not is_due and shift.dot(shift) <= 100 * radii.delta**2:
            return
        problem = self.problem()
        for model in self.models:
            model.shift_base(shift)
        if is_due and not self._options.plain:
            self._learn_scaling(problem, radii)
        self._reshaped_at = self._predictions if is_due else self._reshaped_at
        finest = RESOLUTION / radii.rho * np.abs(self.centre) + 1e-10 * frame.extents()
        self._follow(frame.widen_to(finest))
        self.kept.rebuild()

    def widen_narrow_axes(self) -> bool:
        """Beside a level direction, the other axes can shrink until no curvature shows."""
        least = 0.01 * self.sizes() / self.span()
        if np.linalg.norm(self.frame.inverse * least, 2) < 3:
            return False
        for model in self.models:
            model.shift_base(self.kept.best_offset)
        self._follow(self.frame.widen_to(least))
        self.kept.rebuild()
        return True

    def _learn_scaling(self, problem: LocalProblem, radii: Radii) -> None:
        """Reshapes the frame so that the Lagrangian's Hessian is nearer to the identity."""
        frame, options = self.frame, self._options
        sizes = 2 * np.maximum(self._first_sizes, np.abs(self.centre))
        widest = np.maximum(sizes / radii.delta, frame.extents())
        widest = widest.clip(max=(options.upper - options.lower) / radii.delta)
        hessian = problem.lagrangian(self.merit.multipliers)
        if np.isfinite(hessian).all():
            curvatures, directions = np.linalg.eigh(hessian)
            errors, lengths = self.recent_errors()
            # Curvature that the slope dwarfs is as good as unknown.
            slope = np.linalg.norm(problem.gradient) / self.span()
            doubt = float(0.7 * np.median(errors / lengths**2) + 0.1 * slope)
            self._follow(frame.stretch(directions, stretch_factors(curvatures, doubt)))
            self._follow(frame.narrow_to(widest))

    def _follow(self, change: Floats | None) -> None:
        if change is not None:
            for model in self.models:
                model.change_coordinates(change)
