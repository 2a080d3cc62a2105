"""A quadratic model, and the paper's update of it to one round's values."""

import numpy as np

from fedopt.solver.parts.interpolation import InterpolationSet, row_products
from fedopt.support.arrays import Floats


class QuadraticModel:
    """Q(y) = gradient·y + ½ y·hessian·y, for an offset y from its set's base point.

    There is no constant term: each round has its own level, so only differences mean anything.
    """

    def __init__(self, size: int) -> None:
        self.gradient: Floats = np.zeros(size)
        self.hessian: Floats = np.zeros((size, size))

    def values(self, offsets: Floats) -> Floats:
        """Q at each row of `offsets`."""
        slopes = offsets.dot(self.hessian)
        slopes *= 0.5
        slopes += self.gradient
        return row_products(slopes, offsets)

    def gradient_at(self, offset: Floats) -> Floats:
        gradient: Floats = self.gradient + self.hessian.dot(offset)
        return gradient

    def rescale(self, factor: float) -> None:
        self.gradient *= factor
        self.hessian *= factor

    def update(self, points: InterpolationSet, values: Floats, *, forget: bool = False) -> None:
        """The paper's update: the least change of the Hessian that interpolates `values`.

        Every value may differ from the last round's, so the whole residual vector is used.
        With `forget`, a stale Hessian is first shrunk by the factor that leaves least to change.
        """
        anchor = values.argmin()
        values = values - values[anchor]
        predicted = self.values(points.offsets)
        predicted -= predicted[anchor]
        if forget and (factor := _best_shrinkage(points, predicted, values)) < 1:
            self.rescale(factor)
            predicted *= factor
        change = points.interpolate(values - predicted, 1e-10 * values.item(values.argmax()))
        self.gradient += change.gradient
        self.hessian += points.hessian(change.weights)

    def shift_base(self, shift: Floats) -> None:
        self.gradient = self.gradient_at(shift)

    def change_coordinates(self, matrix: Floats) -> None:
        """Rewrites the model for new offsets y', where y = matrix @ y'."""
        hessian = matrix.T.dot(self.hessian).dot(matrix)
        self.gradient = self.gradient.dot(matrix)
        self.hessian = 0.5 * (hessian + hessian.T)


def _best_shrinkage(points: InterpolationSet, predicted: Floats, values: Floats) -> float:
    """The θ >= 0 that minimises ‖∇²D‖ for the D that interpolates values - θ predicted."""
    weights = points.weights(predicted)
    size = float(weights.dot(predicted))
    return max(float(weights.dot(values)) / size, 0.0) if size > 0 else 1.0


def fit_scale(before: Floats, now: Floats) -> float:
    """The factor by which values at the same points grew between two rounds; 1 if unknown."""
    anchor = before.argmin()
    old, new = before - before[anchor], now - now[anchor]
    agreement, size = float(old.dot(new)), float(old.dot(old))
    return agreement / size if agreement > 0 and size > 0 else 1.0
