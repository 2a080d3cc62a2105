"""Holds the kept points, their model and their frame in step, from one round to the next."""

import math
from collections import deque

import numpy as np
from scipy.linalg.lapack import dsyevd

from fedopt.solver.dfop.frame import Frame, stretch_factors
from fedopt.solver.dfop.initial import FirstSet
from fedopt.solver.dfop.kept_points import KeptPoints
from fedopt.solver.dfop.radii import Radii
from fedopt.solver.options import RESOLUTION, Options
from fedopt.solver.parts.model import QuadraticModel, fit_scale
from fedopt.support.arrays import Floats

# A value this many times above all of the set's would wreck the model, so it counts as failed.
WILD = 1e3


class Fit:
    """After every method, `model` interpolates `kept.values`, up to a constant."""

    def __init__(self, options: Options, first: FirstSet, sizes: Floats | float = 0.0) -> None:
        self.frame = Frame(first.axes, options.lower, options.upper)
        self.kept = KeptPoints(first, self.frame, options.max_npt)
        self.model = QuadraticModel(len(first.axes))
        self.model.update(self.kept.set, self.kept.values)
        self.fewest_points = options.min_npt
        self.gain = first.gain / (float(np.ptp(first.values)) or 1.0)  # Since the run began.
        self.errors = deque([math.inf] * 3, maxlen=3)  # Of the latest predictions.
        self._doubt = 0.0  # Their running geometric mean, as a curvature.
        self._points_since_reshaping = math.inf
        # A small set sees too little of the Hessian to judge whether it is stale.
        self._may_forget = not options.plain and options.max_npt > 2 * len(first.axes)
        self._options, self._first_steps = options, np.maximum(self.frame.extents(), sizes)

    @property
    def is_out_of_range(self) -> bool:
        """Whether the values have shrunk so much faster than the model that it may overflow."""
        return not abs(self.model.hessian.trace()) < 1e100

    def gradient(self) -> Floats:
        return self.model.gradient_at(self.kept.best_offset)

    def rescale_to(self, told: Floats) -> tuple[list[float], float]:
        """Takes the members' values from a new round, and brings the model to their scale.

        Returns the new points' rises above the best member, and the model's factor. Rises are in
        units of the round's range, so that no size of objective can overflow.
        """
        kept, count = self.kept, len(self.kept)
        lowest = int(told[:count].argmin())
        if math.isnan(told[lowest]):
            return self.rescale_to(_with_members_filled_in(kept.values, told))
        if told[lowest] < told[kept.best]:  # By rounding, or an objective that is not repeatable.
            kept.best = lowest
        rises = told - told[lowest]
        members, fresh = rises[:count], rises[count:].tolist()
        # max() passes over a NaN that does not come first.
        unit = max([members.item(members.argmax()), *[-rise for rise in fresh]])
        unit = unit or max([0.0, *fresh]) or 1.0
        members /= unit
        factor = fit_scale(kept.values, members)
        kept.values, kept.rows = members, np.arange(count)
        self.model.rescale(factor)
        self._doubt *= factor
        self.gain *= factor
        self.errors = deque([error * factor for error in self.errors], maxlen=3)
        return [rise / unit for rise in fresh], factor

    def is_wild(self, rise: float, step: Floats) -> bool:
        if rise <= WILD:
            return False
        return not rise <= WILD * step.dot(step) / self.kept.squared_distances().max()

    def note_error(self, rise: float, step: Floats) -> None:
        """Compares a new point's rise with the model's prediction."""
        midway = self.kept.best_offset + 0.5 * step
        error = abs(rise - float(step.dot(self.model.gradient_at(midway))))
        error += 1e-15  # Values are in units of their range, and no better than its rounding.
        self._points_since_reshaping += 1
        self.errors.append(error)
        curvature = error / (float(step.dot(step)) + 1e-300)
        self._doubt = self._doubt**0.8 * curvature**0.2 if self._doubt else curvature

    def refit(self) -> None:
        self.model.update(self.kept.set, self.kept.values, forget=self._may_forget)

    def adjust_coordinates(self, radii: Radii) -> None:
        """Reshapes the frame about once in n points, and keeps the base near the best point."""
        period = 1.2 * (len(self._first_steps) + 2)
        if self._options.plain or self._points_since_reshaping < period:
            self._shift_base_if_far(radii.delta)
        else:
            self._learn_scaling(radii)
            self._points_since_reshaping = 0

    def _shift_base_if_far(self, radius: float) -> None:
        """Rounding errors in the inverse grow with the fourth power of the base's distance."""
        shift = self.kept.best_offset
        if shift.dot(shift) > 100 * radius * radius:
            shift = shift.copy()
            self.model.shift_base(shift)
            self.kept.set.shift_base(shift)

    def _learn_scaling(self, radii: Radii) -> None:
        """Reshapes the frame so that the model's Hessian is nearer to the identity."""
        options, frame, model = self._options, self.frame, self.model
        model.shift_base(self.kept.best_offset)
        widest = self._widest_moves(radii.delta)
        curvatures, directions, _ = dsyevd(model.hessian)
        # Curvature that the slope dwarfs is as good as unknown.
        slope = math.sqrt(model.gradient.dot(model.gradient))
        doubt = 0.7 * self._doubt + 1e-3 * slope / radii.delta
        self._follow(frame.stretch(directions, stretch_factors(curvatures, doubt)))
        self._follow(frame.narrow_to(widest))
        self._follow(frame.widen_to(self._finest_moves(radii.rho)))
        self.kept.rebuild()
        # The worse the conditioning has proved, the more points it takes to hold the Hessian.
        self.fewest_points = options.min_npt + int(3 * len(curvatures) * frame.anisotropy())

    def keep_above_rounding(self, rho: float) -> None:
        """Widens the frame where steps of length ρ would be lost in the rounding of x."""
        change = self.frame.widen_to(self._finest_moves(rho))
        if change is not None:
            self.model.shift_base(self.kept.best_offset)
            self._follow(change)
            self.kept.rebuild()

    def _widest_moves(self, radius: float) -> Floats:
        """A flat direction is stretched only up to the variables' sizes, or x would wander."""
        sizes = 2 * np.maximum(self._first_steps, np.abs(self.kept.best_point))
        widest: Floats = np.maximum(sizes / radius, self.frame.extents())
        return widest.clip(max=(self._options.upper - self._options.lower) / radius)

    def _finest_moves(self, rho: float) -> Floats:
        """The second term keeps the frame itself far from singular."""
        return RESOLUTION / rho * np.abs(self.kept.best_point) + 1e-10 * self.frame.extents()

    def _follow(self, change: Floats | None) -> None:
        if change is not None:
            self.model.change_coordinates(change)


def _with_members_filled_in(before: Floats, told: Floats) -> Floats:
    """A member that fails this time gets its last value, on this round's scale."""
    count = len(before)
    known = ~np.isnan(told[:count])
    if np.count_nonzero(known) < 2:  # Nothing can be compared with the new points.
        return np.concatenate((before, np.full(len(told) - count, np.nan)))
    old, new = before[known], told[:count][known]
    guesses = new[old.argmin()] + fit_scale(old, new) * (before - old.min())
    return np.concatenate((np.where(known, told[:count], guesses), told[count:]))
