"""A smooth surface fitted to more points than it can pass through.

It is Bayesian regression in kernel form, so its cost follows the number of points. Cubic and
quartic terms are fitted too, with small priors, lest they bias the slopes.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from fedopt.support.arrays import Floats

_FIFTH_ORDER = 0.02  # Beside the cubic or quartic terms. It counts as noise.


class Prior(NamedTuple):
    """Sizes are at distance 1, in units of the noise."""

    hessian: Floats
    lengths: Floats  # Of each axis, from 0 to 1. Higher terms are large along the long ones.
    cubic: float = 1.0
    quartic: float = 1.0
    relative: float = 0.01  # A value's noise grows by this share of its rise.

    @property
    def quadratic(self) -> float:
        """The size of the Hessian's error."""
        return float(np.abs(self.hessian).max() + 10.0) / 4 / math.sqrt(min(len(self.hessian), 4))

    def kernel(self, one: Floats, other: Floats) -> Floats:
        plain, long = one @ other.T, ((one * self.lengths**2) @ other.T) ** 2
        higher = self.cubic**2 * plain + self.quartic**2 * long
        kernel: Floats = (self.quadratic * plain) ** 2 + higher * long
        return kernel

    def mean(self, offsets: Floats) -> Floats:
        mean: Floats = 0.5 * ((offsets @ self.hessian) * offsets).sum(axis=1)
        return mean


class Surface:
    """Around the origin, for values in units of their noise."""

    def __init__(self, offsets: Floats, values: Floats, prior: Prior) -> None:
        self.prior, self._offsets, size = prior, offsets, offsets.shape[1]
        fifth = _FIFTH_ORDER * max(prior.cubic, prior.quartic) / size
        fifth = fifth * np.linalg.norm(offsets, axis=1) ** 5
        variances = 1 + (prior.relative * values) ** 2 + fifth**2
        kernel = prior.kernel(offsets, offsets)
        kernel[np.diag_indices(len(values))] += variances + 1e-11 * kernel.diagonal()
        factor = np.linalg.cholesky(kernel)
        # The level and the slopes have no prior: they are fitted by generalised least squares.
        columns = np.column_stack((np.ones(len(values)), offsets, values - prior.mean(offsets)))
        whitened = solve_triangular(factor, columns, lower=True, check_finite=False)
        linear, target = whitened[:, :-1], whitened[:, -1]
        precision = linear.T @ linear + 1e-12 * np.eye(size + 1)
        covariance = np.linalg.inv(precision)
        terms = covariance @ (target @ linear)
        misses = target - linear @ terms
        self._weights = solve_triangular(factor, misses, lower=True, trans="T", check_finite=False)
        self.level, self.gradient, self.covariance = float(terms[0]), terms[1:], covariance[1:, 1:]
        change = 2 * prior.quadratic**2 * (offsets.T * self._weights) @ offsets
        self.hessian: Floats = prior.hessian + change
        self.evidence = -0.5 * (misses @ misses + np.linalg.slogdet(precision)[1])
        self.evidence -= np.log(factor.diagonal()).sum()
        # Only points whose error is mostly noise tell how large the noise is.
        near = variances < 2
        self.freedom = max(float(near.sum()) - (size + 1) * (size + 2) / 2, 0.0)
        self.scatter = math.sqrt((self._weights**2 * variances)[near].sum() / (self.freedom or 1))

    @classmethod
    def most_probable(cls, offsets: Floats, values: Floats, prior: Prior) -> Surface:
        """Tries larger or smaller cubic terms, and then quartic ones."""
        best = cls(offsets, values, prior)
        for name in ("cubic", "quartic"):
            for factor in (2.5, 0.4):
                size = min(max(factor * getattr(best.prior, name), 0.02), 1e3)
                changed: dict[str, Any] = {name: size}
                other = cls(offsets, values, best.prior._replace(**changed))
                if other.evidence > best.evidence:
                    best = other
                    break
        return best

    def rises(self, offsets: Floats) -> Floats:
        curved = self.prior.kernel(offsets, self._offsets) @ self._weights
        rises: Floats = offsets @ self.gradient + self.prior.mean(offsets) + curved
        return rises

    def gradient_at(self, offset: Floats) -> Floats:
        nudges = 1e-3 * np.eye(len(offset))
        return (self.rises(offset + nudges) - self.rises(offset - nudges)) / 2e-3

    def bends(self, directions: Floats) -> Floats:
        """The second difference over each row."""
        return self.rises(directions) + self.rises(-directions)
