"""Keeps the sample, its model and their frame in step, from one round to the next."""

from __future__ import annotations

import math
from collections import deque

import numpy as np
from scipy.linalg.lapack import dsyevd

from fedopt.arrays import Floats
from fedopt.solver.frame import Frame, stretch_factors
from fedopt.solver.initial import FirstSet
from fedopt.solver.model import QuadraticModel, fit_scale
from fedopt.solver.options import RESOLUTION, Options
from fedopt.solver.radii import Radii
from fedopt.solver.sample import Sample

# A value this many times above all of the set's would wreck the model, so it counts as failed.
WILD = 1e3


class Surrogate:
    """After every method, `model` interpolates `sample.values`, up to a constant."""

    def __init__(self, options: Options, first: FirstSet) -> None:
        self.frame = Frame(first.steps, options.lower, options.upper)
        self.sample = Sample(first, self.frame)
        self.model = QuadraticModel(len(first.steps))
        self.model.update(self.sample.set, self.sample.values)
        self.fewest_points = options.min_npt
        self.errors = deque([math.inf] * 3, maxlen=3)  # Of the latest predictions.
        self._doubt = 0.0  # Their running geometric mean, as a curvature.
        self._options, self._first_steps = options, first.steps

    def gradient(self) -> Floats:
        return self.model.gradient_at(self.sample.best_offset)

    def predict(self, step: Floats) -> float:
        """The model's change over a step from the best point."""
        midway = self.sample.best_offset + 0.5 * step
        return float(step.dot(self.model.gradient_at(midway)))

    def rescale_to(self, told: Floats) -> tuple[Floats, float]:
        """Takes the members' values from a new round, and brings the model to their scale.

        Returns the new points' rises above the best member, and the model's factor. Rises are in
        units of the round's range, so that no size of objective can overflow.
        """
        sample, count = self.sample, len(self.sample)
        if math.isnan(told[:count].sum()):
            told = _with_members_filled_in(sample.values, told)
        rises = told - told[sample.best]
        lowest = int(rises[:count].argmin())
        unit = max(rises[:count].max(), -np.fmin.reduce(rises)) or np.fmax.reduce(rises) or 1.0
        rises /= unit
        if rises[lowest] < 0:  # Rounding, or an objective that is not quite repeatable.
            sample.best = lowest
        factor = fit_scale(sample.values, rises[:count])
        sample.values, sample.rows = rises[:count], np.arange(count)
        self.model.rescale(factor)
        self._doubt *= factor
        self.errors = deque([error * factor for error in self.errors], maxlen=3)
        return rises[count:], factor

    def is_wild(self, rise: float, step: Floats) -> bool:
        if rise <= WILD:
            return False
        return not rise <= WILD * step.dot(step) / self.sample.squared_distances().max()

    def note_error(self, error: float, step: Floats) -> None:
        self.errors.append(error)
        curvature = error / (float(step.dot(step)) + 1e-300) + 1e-300
        self._doubt = self._doubt**0.8 * curvature**0.2 if self._doubt else curvature

    def refit(self) -> None:
        self.model.update(self.sample.set, self.sample.values, forget=not self._options.plain)

    def shift_base_if_far(self, radius: float) -> None:
        """Rounding errors in the inverse grow with the fourth power of the base's distance."""
        shift = self.sample.best_offset
        if shift.dot(shift) > 100 * radius * radius:
            shift = shift.copy()
            self.model.shift_base(shift)
            self.sample.set.shift_base(shift)

    def learn_scaling(self, radii: Radii) -> None:
        """Reshapes the frame so that the model's Hessian is nearer to the identity."""
        options, frame, model = self._options, self.frame, self.model
        model.shift_base(self.sample.best_offset)
        sizes = 2.0 * np.maximum(self._first_steps, np.abs(self.sample.best_point))
        widest = np.minimum(sizes, options.upper - options.lower) / radii.delta
        widest = np.maximum(widest, frame.extents())
        curvatures, directions, _ = dsyevd(model.hessian)
        # Curvature that the slope dwarfs is as good as unknown.
        doubt = (
            0.7 * self._doubt + 0.001 * math.sqrt(model.gradient.dot(model.gradient)) / radii.delta
        )
        self._follow(frame.stretch(directions, stretch_factors(curvatures, doubt)))
        self._follow(frame.narrow_to(widest))
        self._follow(frame.widen_to(self._finest_moves(radii.rho)))
        self.sample.rebuild()
        # The worse the conditioning has proved, the more points it takes to hold the Hessian.
        self.fewest_points = options.min_npt + int(3 * len(sizes) * frame.anisotropy())

    def keep_above_rounding(self, rho: float) -> None:
        """Widens the frame where steps of length ρ would be lost in the rounding of x."""
        change = self.frame.widen_to(self._finest_moves(rho))
        if change is not None:
            self.model.shift_base(self.sample.best_offset)
            self._follow(change)
            self.sample.rebuild()

    def _finest_moves(self, rho: float) -> Floats:
        return RESOLUTION / rho * np.abs(self.sample.best_point) + 1e-10 * self.frame.extents()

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
