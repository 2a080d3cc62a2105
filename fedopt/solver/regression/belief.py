"""The slope and the Hessian at the present point, from all noisy rounds: a Kalman filter.

So the change in slope over each step corrects the Hessian, most of all along its flat directions,
where steps are long and a round of curvature sees least.
"""

import numpy as np

from fedopt.solver.noisy.design import Slope
from fedopt.solver.regression.probing import Bend
from fedopt.support.arrays import Floats


class Belief:
    """Its state is the gradient, and then the Hessian's upper triangle."""

    def __init__(self, bend: Bend, slope: Slope) -> None:
        self.x, self._size, self._axes = slope.x, len(slope.x), bend.axes
        self._upper = np.triu_indices(self._size)
        entries, errors = self._measured(bend)
        self._mean = np.r_[slope.gradient, entries]
        across = np.zeros((self._size, len(entries)))
        self._covariance = np.block([[slope.covariance, across], [across.T, errors]])

    @property
    def slope(self) -> Slope:
        own = slice(self._size)
        return Slope(self.x, self._mean[own], self._covariance[own, own])

    @property
    def bend(self) -> Bend:
        """In the axes of the last round of curvature, where its errors are about alike."""
        hessian = np.zeros((self._size, self._size))
        hessian[self._upper] = hessian.T[self._upper] = self._mean[self._size :]
        values, vectors = np.linalg.eigh(self._axes @ hessian @ self._axes.T)
        axes, errors = vectors.T @ self._axes, self._covariance[self._size :, self._size :]
        columns = (axes @ self._times(axis) for axis in axes)
        variances = [np.sum(column @ errors * column) for column in columns]
        return Bend(values, axes, np.sqrt(np.maximum(variances, 1e-300) / (self._size + 1)))

    def see_slope(self, slope: Slope) -> None:
        self._see(slice(self._size), slope.gradient, slope.covariance)

    def see_bend(self, bend: Bend) -> None:
        self._axes = bend.axes
        self._see(slice(self._size, None), *self._measured(bend))

    def move(self, step: Floats, drift: float, growth: float) -> None:
        """Over the step the Hessian changes by a factor of `growth`, give or take `drift` of it."""
        size, hessian, times = self._size, self.bend.hessian, self._times(step)
        pull = hessian @ step
        along = np.outer(pull, pull) / max(float(pull @ step), 1e-300)
        shapes = np.array([hessian[self._upper], along[self._upper]])
        change = (drift * growth) ** 2 * (shapes.T @ shapes + self._scatter(hessian) / (2 * size))

        def moved(states: Floats) -> Floats:
            slopes, entries = states[:size], states[size:]
            return np.concatenate([slopes + (1 + growth) / 2 * times @ entries, growth * entries])

        def changed(entries: Floats) -> Floats:
            return np.concatenate([times @ entries / 2, entries])

        self.x, self._mean = self.x + step, moved(self._mean)
        self._covariance = moved(moved(self._covariance).T) + changed(changed(change).T)
        # The change need not be even along the way.
        self._covariance[:size, :size] += times @ change @ times.T / 12

    def _see(self, part: slice, seen: Floats, errors: Floats) -> None:
        gain = np.linalg.solve(self._covariance[part, part] + errors, self._covariance[part]).T
        self._mean = self._mean + gain @ (seen - self._mean[part])
        left = self._covariance - gain @ self._covariance[part]
        self._covariance = (left + left.T) / 2

    def _measured(self, bend: Bend) -> tuple[Floats, Floats]:
        """A round's entries and their covariance. The centre's error is in all of the diagonal."""
        back = np.linalg.inv(bend.axes)
        unit = back * bend.noise @ back.T
        errors = self._scatter(unit) + np.outer(unit[self._upper], unit[self._upper])
        return (back * bend.values @ back.T)[self._upper], errors

    def _scatter(self, matrix: Floats) -> Floats:
        """The entries' covariance, if each has a variance of 1 where `matrix` is the identity."""
        rows, columns = matrix[self._upper[0]], matrix[self._upper[1]]
        first, second = self._upper
        scatter: Floats = rows[:, first] * columns[:, second] + rows[:, second] * columns[:, first]
        return scatter

    def _times(self, step: Floats) -> Floats:
        """The map from the entries to the Hessian times a step."""
        first, second = self._upper
        times, entries = np.zeros((self._size, len(first))), np.arange(len(first))
        times[first, entries], times[second, entries] = step[second], step[first]
        return times
