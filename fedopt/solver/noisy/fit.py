"""The most probable Hessian, given noisy gradients at several points.

The Hessian is kept as logarithms, so it stays positive definite: a common size, a stretch for
each axis, and a symmetric matrix for the rest. The last two have heavy-tailed priors around zero.
Noise alone then leaves the user's scaling as it is, while clear evidence can change it by orders
of magnitude, along the axes first.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from fedopt.support.arrays import Floats

# The widths of the priors, and the most that one fit may move a parameter: natural logarithms.
_SIZE_WIDTH = 1.5
_STRETCH_WIDTH = 1.5
_LARGEST_MOVE = 2.0
# An eigenvalue off the axes also picks a direction, so it pays for each variable.
_PRICE_PER_VARIABLE = 0.4
# Keeps the Hessian far enough from singular to be factorised.
_LARGEST_LOG_EIGENVALUE = 11.0


class Evidence(NamedTuple):
    """For each round: its offset from one point, its gradient, and that gradient's precision."""

    offsets: Floats
    gradients: Floats
    weights: Floats

    def gradient(self, hessian: Floats) -> Floats:
        """The weighted least-squares gradient at the point that the offsets start from."""
        moved = self.gradients - self.offsets @ hessian
        total = np.einsum("kij,kj->i", self.weights, moved)
        return np.asarray(np.linalg.solve(self.weights.sum(axis=0), total))

    def misfit(self, hessian: Floats) -> tuple[float, Floats]:
        """Half the weighted sum of squared errors, and its derivative by the Hessian."""
        errors = self.gradients - self.offsets @ hessian - self.gradient(hessian)
        pulls = np.einsum("kij,kj->ki", self.weights, errors)
        derivative = pulls.T @ self.offsets
        return float(np.sum(pulls * errors)) / 2, -(derivative + derivative.T) / 2


class Curvature:
    """H = D exp(E) D, where D² is the diagonal matrix of exp(size + stretches) / scales²."""

    def __init__(self, scales: Floats, size: float) -> None:
        self._scales = scales
        self._logs = np.zeros(1 + len(scales) + len(scales) ** 2)
        self._logs[0] = np.log(size)

    @property
    def hessian(self) -> Floats:
        return self._expand(self._logs)[0]

    def fit(self, evidence: Evidence, *, hopeful: bool) -> None:
        """Refits. `hopeful` lowers the curvature wherever the evidence does not object.

        Too high a curvature never shows itself, since it keeps steps shorter than the noise.
        """
        variables = len(self._scales)
        reach = np.full(len(self._logs), _LARGEST_MOVE)
        reach[1 + variables :] *= 2 / variables
        self._logs = minimize(
            self._cost,
            self._logs,
            args=(evidence, self._logs[0] - (1.0 if hopeful else 0.0)),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(self._logs - reach, self._logs + reach),
            options={"maxiter": 40, "ftol": 1e-5},
        ).x

    def _expand(self, logs: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The Hessian, the diagonal of D, and the eigenvalues and eigenvectors of E."""
        variables = len(self._scales)
        diagonal = np.exp((logs[0] + logs[1 : 1 + variables]) / 2) / self._scales
        rest = logs[1 + variables :].reshape(variables, variables)
        values, vectors = np.linalg.eigh((rest + rest.T) / 2)
        values = values.clip(-_LARGEST_LOG_EIGENVALUE, _LARGEST_LOG_EIGENVALUE)
        root = diagonal[:, None] * vectors * np.exp(values / 2)
        return root @ root.T, diagonal, values, vectors

    def _cost(self, logs: Floats, evidence: Evidence, likely_size: float) -> tuple[float, Floats]:
        """The negative log posterior, and its gradient."""
        hessian, diagonal, values, vectors = self._expand(logs)
        misfit, by_hessian = evidence.misfit(hessian)
        by_axis = np.sum(by_hessian * hessian, axis=1)
        frame = diagonal[:, None] * vectors
        by_rest = frame.T @ by_hessian @ frame * _divided_exponentials(values)

        size_error = (logs[0] - likely_size) / _SIZE_WIDTH
        stretch_cost, by_stretch = _heavy_tail(logs[1 : 1 + len(values)], _STRETCH_WIDTH, 1.0)
        rest_cost, by_value = _heavy_tail(values, 1.0, 1 + _PRICE_PER_VARIABLE * len(values))
        gradient = (
            [by_axis.sum() + size_error / _SIZE_WIDTH],
            by_axis + by_stretch,
            (vectors @ (by_rest + np.diag(by_value)) @ vectors.T).ravel(),
        )
        return misfit + size_error**2 / 2 + stretch_cost + rest_cost, np.concatenate(gradient)


def _heavy_tail(logs: Floats, width: float, price: float) -> tuple[float, Floats]:
    """The negative log density of a Student prior, and its gradient."""
    cost = price * float(np.log1p((logs / width) ** 2).sum())
    return cost, 2 * price * logs / (width**2 + logs**2)


def _divided_exponentials(values: Floats) -> Floats:
    """(e^a − e^b) / (a − b) for all pairs: the derivative of exp(E) in E's eigenvectors."""
    half_gaps = np.maximum(np.abs(values[:, None] - values) / 2, 1e-30)
    divided: Floats = np.exp((values[:, None] + values) / 2) * np.sinh(half_gaps) / half_gaps
    return divided
